//! A call of gathered jobs against cancels, and the wait for more against a close.

use std::time::Duration;

use super::explore;
use super::rig::{Rig, TRY, ask, no_options, outcome, tell};
use super::worker::{Note, Scribe};
use crate::JobError;
use crate::engine::Config;
use crate::job::{Gathering, RawOptions};

fn gather(config: &mut Config, wait: Duration) {
    let gathering = Gathering::new::<Scribe, Note>(2, wait);
    config.gatherings.push(gathering);
    config.users.options.push((gathering.message_type, RawOptions::NONE));
}

/// Detects: a call that interrupts its worker when its only job is cancelled, while others may still join.
#[test]
fn a_cancel_spares_the_other_job_of_its_call() {
    explore(3, || {
        let mut rig = Rig::new(1, |config| gather(config, Duration::ZERO));
        let [first, second] = [1, 2].map(|name| ask(&rig.engine, name, no_options()));
        let cancelled = rig.beside_last_worker(|rig| rig.engine.jobs.cancel(&first, JobError::Cancelled));
        rig.settle();
        assert_eq!(outcome(&first), Some(if cancelled { Err(JobError::Cancelled) } else { Ok(()) }));
        assert_eq!(outcome(&second), Some(Ok(())));
        let stats = rig.engine.control.stats();
        assert_eq!((stats.waiting, stats.running, stats.busy, stats.idle), (0, 0, 0, 1));
    });
}

/// Detects: a gate that holds a job once the pool is closing.
#[test]
fn no_job_waits_for_more_in_a_pool_that_closes() {
    explore(3, || {
        let mut rig = Rig::new(1, |config| gather(config, Duration::MAX));
        let sender = rig.spawn(|engine| tell(engine, 1, TRY));
        rig.engine.jobs.begin_closing(None);
        let accepted = sender.join().unwrap();
        rig.settle();
        assert_eq!(rig.ran().len(), usize::from(accepted));
    });
}
