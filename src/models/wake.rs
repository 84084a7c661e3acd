//! Send against park and wake.

use super::explore;
use super::rig::{Rig, TRY, tell};
use crate::{Dispatch, Retirement};

/// A job is sent while the last worker runs out of jobs. Any other worker is busy.
fn send_against_park(workers: usize, dispatch: Dispatch, steal: bool) {
    explore(3, move || {
        let mut rig = Rig::new(workers, |config| (config.dispatch, config.steal) = (dispatch, steal));
        rig.workers[..workers - 1].iter_mut().for_each(|worker| worker.is_busy = true);
        assert!(rig.beside_last_worker(|rig| tell(&rig.engine, 1, TRY)));
        rig.settle();
        assert_eq!(rig.ran(), [1]);
    });
}

/// Detects: a last look that trusts the mailbox's length and takes no lock.
#[test]
fn a_job_in_its_own_mailbox_wakes_a_parking_worker() {
    send_against_park(1, Dispatch::LeastLoaded, false);
}

/// Detects: a last look that trusts the count of loaded mailboxes and takes no lock.
#[test]
fn a_job_in_a_busy_workers_mailbox_wakes_a_parking_thief() {
    send_against_park(2, Dispatch::RoundRobin, true);
}

/// Detects: a sender that calls for a worker before its job is in the backlog.
#[test]
fn a_job_in_the_backlog_wakes_a_parking_worker() {
    send_against_park(1, Dispatch::Shared, true);
}

/// Detects: a worker that stops being idle and does not pass its claim on.
#[test]
fn a_wake_up_that_a_retiring_worker_cannot_use_goes_to_another() {
    explore(3, || {
        let mut rig = Rig::new(2, |config| config.dispatch = Dispatch::Shared);
        rig.settle();
        let sender = rig.spawn(|engine| tell(engine, 1, TRY));
        rig.engine.control.retire(1, Retirement::Resized);
        rig.workers[1].run();
        assert!(sender.join().unwrap());
        rig.settle();
        assert_eq!(rig.ran(), [1]);
    });
}

/// Detects: a sender that decides that the pool is paused before it has listed the mailbox.
#[test]
fn a_job_sent_as_the_pool_resumes_wakes_a_thief() {
    explore(3, || {
        let mut rig = Rig::new(2, |config| config.dispatch = Dispatch::RoundRobin);
        rig.workers[0].is_busy = true;
        rig.settle();
        rig.engine.status.pause();
        let sender = rig.spawn(|engine| tell(engine, 1, TRY));
        rig.engine.jobs.resume();
        rig.workers[1].run();
        assert!(sender.join().unwrap());
        rig.settle();
        assert_eq!(rig.ran(), [1]);
    });
}
