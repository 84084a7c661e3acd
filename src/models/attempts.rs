//! A timeout against a finish, a retry against a shutdown, and what one attempt frees for the next job.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use super::explore;
use super::rig::{Rig, TRY, ask, keyed, no_options, outcome, tell};
use super::worker::Note;
use crate::clock::Nanos;
use crate::job::RawOptions;
use crate::{Backoff, Cause, JobError, Retry};

/// Detects: a timer that interrupts whatever its worker runs, and does not ask for the attempt that was overdue.
#[test]
fn a_timeout_that_races_a_finish_ends_that_job_once_and_spares_the_next() {
    static HAS_TIMED_OUT: AtomicBool = AtomicBool::new(false);
    explore(5, || {
        let mut rig = Rig::new(1, |_| {});
        let first = ask(&rig.engine, 1, RawOptions { timeout: Some(Duration::ZERO), ..no_options() });
        let next = ask(&rig.engine, 2, no_options());
        rig.beside_last_worker(|rig| rig.engine.jobs.check_timeout(0, Nanos::NEVER));
        rig.settle();
        let timed_out = outcome(&first) == Some(Err(JobError::TimedOut));
        HAS_TIMED_OUT.fetch_or(timed_out, Relaxed);
        assert!(timed_out || outcome(&first) == Some(Ok(())));
        assert_eq!((outcome(&next), rig.ran()), (Some(Ok(())), vec![1, 2]));
        let stats = rig.engine.control.stats();
        assert_eq!((stats.ended, stats.failed, stats.running, stats.idle), (2, u64::from(timed_out), 0, 1));
    });
    assert!(HAS_TIMED_OUT.load(Relaxed), "no schedule lets the timeout win");
}

/// A job's first attempt fails while the pool is shut down. `check` gets its outcome.
fn retry_against(backoff: Duration, end: fn(&Rig), check: fn(Result<(), JobError>)) {
    explore(2, move || {
        let mut rig = Rig::new(1, |_| {});
        let mut options = no_options();
        options.set_retry::<Note>(Retry::attempts(2).backoff(Backoff::fixed(backoff)), false);
        let job = ask(&rig.engine, 1, options);
        rig.workers[0].fails_next = true;
        rig.beside_last_worker(|rig| end(rig));
        rig.settle();
        check(outcome(&job).expect("the job has ended"));
        assert!(rig.engine.control.is_empty_for_good() && rig.engine.control.stats().ended == 1);
    });
}

/// Detects: a worker that does not look for a stop once its job backs off at the gates.
#[test]
fn a_retry_that_races_a_stop_ends_once() {
    let stop = |rig: &Rig| rig.engine.control.stop(Cause::Requested);
    retry_against(Duration::from_secs(3600), stop, |outcome| {
        assert!(matches!(outcome, Err(JobError::Stopped(_) | JobError::NoReply)), "{outcome:?}");
    });
    retry_against(Duration::ZERO, stop, |_| {});
}

/// Detects: a retry that is given up because the pool is closing.
#[test]
fn a_retry_that_races_a_close_runs() {
    let close = |rig: &Rig| rig.engine.control.close(Duration::MAX);
    retry_against(Duration::ZERO, close, |outcome| assert_eq!(outcome, Ok(())));
}

/// Detects: a job that is let in for a free worker, while the next sender still counts on its key.
#[test]
fn two_senders_of_one_key_never_both_get_in_for_a_free_worker() {
    explore(2, || {
        let rig = Rig::new(2, |config| (config.capacity, config.key_affinity) = (1, false));
        assert!(tell(&rig.engine, 1, TRY));
        let send = |engine: &std::sync::Arc<_>| super::rig::tell_with(engine, 2, keyed(), TRY);
        let rival = rig.spawn(send);
        assert_ne!(send(&rig.engine), rival.join().unwrap());
    });
}
