//! Cancel against finish.

use super::explore;
use super::rig::{Rig, ask, keyed, no_options, outcome};
use crate::JobError;
use crate::job::RawOptions;

/// A job is cancelled at any moment from before its start until after that of the next.
fn cancel_against_finish(options: fn() -> RawOptions) {
    explore(3, move || {
        let mut rig = Rig::new(1, |_| {});
        let [first, next] = [1, 2].map(|name| ask(&rig.engine, name, options()));
        let cancelled = rig.beside_last_worker(|rig| rig.engine.jobs.cancel(&first, JobError::Cancelled));
        rig.settle();
        assert_eq!(outcome(&first), Some(if cancelled { Err(JobError::Cancelled) } else { Ok(()) }));
        assert_eq!(outcome(&next), Some(Ok(())));
        let stats = rig.engine.control.stats();
        assert_eq!((stats.ended, stats.failed), (2, u64::from(cancelled)));
        assert_eq!((stats.waiting, stats.running, stats.idle), (0, 0, 1));
    });
}

/// Detects: a canceller that does not look at the phase again once it has the record's lock.
#[test]
fn a_cancelled_job_ends_once_and_spares_the_next() {
    cancel_against_finish(no_options);
}

/// Detects: a worker that lets go of a cancelled attempt and does not free its key.
#[test]
fn a_cancelled_job_frees_its_key() {
    cancel_against_finish(keyed);
}
