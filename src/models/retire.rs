//! Send against retire.

use std::time::Duration;

use super::explore;
use super::rig::{Rig, TRY, ask, keyed, tell};
use crate::engine::Engine;
use crate::worker_set::Bounds;
use crate::{Dispatch, Retirement};

/// A job is sent to worker 0 while that retires. Without stealing, only the protocol moves it on.
fn send_against_retire(send: fn(&std::sync::Arc<Engine>)) {
    explore(3, move || {
        let mut rig = Rig::new(2, |config| (config.dispatch, config.steal) = (Dispatch::RoundRobin, false));
        rig.settle();
        let sender = rig.spawn(send);
        rig.engine.control.retire(0, Retirement::Resized);
        rig.workers[0].run();
        sender.join().unwrap();
        rig.settle();
        assert_eq!(rig.ran(), [1]);
        assert_eq!(rig.engine.control.stats().workers, 1);
    });
}

/// Detects: a push that asks whether the mailbox is open before it takes the lock.
#[test]
fn a_job_for_a_retiring_worker_runs_once() {
    send_against_retire(|engine| assert!(tell(engine, 1, TRY)));
}

/// Detects: a job that is tied to a worker whose mailbox has closed.
#[test]
fn a_keyed_job_for_a_retiring_worker_runs_once() {
    send_against_retire(|engine| drop(ask(engine, 1, keyed())));
}

/// An elastic pool whose only worker is spare as soon as it is idle.
fn eager_to_shrink() -> Rig {
    Rig::new(1, |config| {
        (config.elastic, config.idle_timeout) = (true, Duration::ZERO);
        config.bounds = Bounds { min: 0, max: 1 };
    })
}

/// Detects: a sender that finds no idle worker and does not call the supervisor.
#[test]
fn a_job_runs_although_the_last_worker_retires_as_idle() {
    explore(2, || {
        let mut rig = eager_to_shrink();
        rig.workers[0].run();
        let sender = rig.spawn(|engine| tell(engine, 1, TRY));
        rig.supervise();
        rig.workers[0].run();
        rig.supervise();
        assert!(sender.join().unwrap());
        rig.settle();
        assert_eq!(rig.ran(), [1]);
    });
}

/// Detects: a supervisor that asks to hear of the next idle worker only after it has let go of the idle list.
#[test]
fn a_worker_that_goes_idle_while_the_supervisor_looks_is_retired() {
    explore(3, || {
        let mut rig = eager_to_shrink();
        assert!(tell(&rig.engine, 1, TRY));
        assert!(rig.beside_last_worker(Rig::supervise));
        rig.settle();
        assert_eq!((rig.ran(), rig.engine.control.stats().workers), (vec![1], 0));
    });
}

/// Detects: a thief that drops the jobs which its closed mailbox turns away.
#[test]
fn jobs_that_are_stolen_in_bulk_survive_the_thiefs_retirement() {
    explore(2, || {
        let mut rig = Rig::new(2, |_| {});
        assert!((0..40).all(|name| tell(&rig.engine, name, TRY)));
        rig.workers[1].gets_stuck = true;
        rig.beside_last_worker(|rig| rig.engine.control.retire(1, Retirement::Resized));
        rig.settle();
        assert_eq!(rig.ran().len() + usize::from(rig.workers[1].is_busy), 40);
    });
}
