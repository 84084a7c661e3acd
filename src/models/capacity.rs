//! The capacity count, and senders that wait for room.

use super::explore;
use super::rig::{Rig, TRY, ask, keyed, no_options, outcome, tell};
use crate::engine::{Target, Terms};
use crate::{JobError, Overflow};

/// Detects: a job that is counted although another was accepted since the room was judged.
#[test]
fn two_senders_never_share_the_last_place() {
    explore(3, || {
        let rig = Rig::new(0, |config| config.capacity = 2);
        assert!(tell(&rig.engine, 1, TRY));
        let rival = rig.spawn(|engine| tell(engine, 2, TRY));
        assert_ne!(tell(&rig.engine, 3, TRY), rival.join().unwrap());
        assert_eq!(rig.engine.control.stats().waiting, 2);
    });
}

/// Detects: a free worker that is still counted as a place once it has a job.
#[test]
fn without_capacity_one_free_worker_lets_in_one_job() {
    explore(2, || {
        let mut rig = Rig::new(1, |config| config.capacity = 0);
        rig.workers[0].gets_stuck = true;
        let rival = rig.spawn(|engine| tell(engine, 1, TRY));
        let accepted = rig.beside_last_worker(|rig| tell(&rig.engine, 2, TRY));
        assert_ne!(accepted, rival.join().unwrap());
        rig.settle();
        let stats = rig.engine.control.stats();
        assert_eq!((stats.running, stats.waiting), (1, 0));
    });
}

/// Detects: a sender that adds up the two counts of places without the roster's lock.
#[test]
fn a_busy_worker_that_retires_and_is_called_back_never_seems_free() {
    explore(2, || {
        let mut rig = Rig::new(1, |config| config.capacity = 0);
        rig.workers[0].gets_stuck = true;
        assert!(tell(&rig.engine, 1, TRY));
        rig.settle();
        let sender = rig.spawn(|engine| tell(engine, 2, TRY));
        drop([0, 1].map(|size| rig.engine.control.resize(Target::Exactly(size))));
        assert!(!sender.join().unwrap());
    });
}

/// Detects: a sender that takes the place of a job which started before it could be dropped.
#[test]
fn without_capacity_a_job_gets_in_only_by_dropping_one() {
    explore(2, || {
        let mut rig = Rig::new(1, |config| {
            (config.capacity, config.overflow, config.times_all) = (0, Overflow::DropOldest, true);
        });
        rig.workers[0].gets_stuck = true;
        assert!(tell(&rig.engine, 1, TRY));
        rig.beside_last_worker(|rig| tell(&rig.engine, 2, TRY));
        rig.settle();
        let stats = rig.engine.control.stats();
        assert_eq!((stats.running, stats.waiting), (1, 0));
    });
}

/// Detects: a sender that joins the line and does not look for room again.
#[test]
fn a_waiting_sender_gets_the_room_that_a_start_makes() {
    explore(3, || {
        let mut rig = Rig::new(1, |config| config.capacity = 1);
        rig.workers[0].gets_stuck = true;
        assert!(tell(&rig.engine, 1, TRY));
        // A keyed job has no use for a free worker, only for room to wait.
        rig.beside_last_worker(|rig| ask(&rig.engine, 2, keyed()));
        rig.settle();
        let stats = rig.engine.control.stats();
        assert_eq!((stats.running, stats.waiting), (1, 1));
    });
}

/// Detects: a job that ends unstarted and does not serve the line.
#[test]
fn room_passes_over_a_sender_who_gives_up() {
    explore(3, || {
        let rig = Rig::new(0, |config| config.capacity = 1);
        let [first, second, third] = [1, 2, 3].map(|name| ask(&rig.engine, name, no_options()));
        let makes_room = rig.spawn(move |engine| engine.jobs.cancel(&first, JobError::Cancelled));
        rig.engine.jobs.take_back(&second);
        assert!(makes_room.join().unwrap());
        assert!(matches!(outcome(&second), Some(Err(_))));
        assert!(third.number() > 0);
        assert_eq!(rig.engine.control.stats().waiting, 1);
    });
}

/// Detects: a `submit` that resolves while another thread has yet to queue its job.
#[test]
fn a_job_that_has_waited_for_room_stays_ahead_of_its_senders_next() {
    explore(3, || {
        let mut rig = Rig::new(1, |config| config.capacity = 1);
        rig.engine.status.pause();
        let [first, second] = [1, 2].map(|name| ask(&rig.engine, name, no_options()));
        let makes_room = rig.spawn(move |engine| engine.jobs.cancel(&first, JobError::Cancelled));
        let send_next = || assert!(tell(&rig.engine, 3, Terms { bounded: false, ..TRY }));
        let resolved = second.has_its_place(&second.state.lock());
        resolved.then(send_next);
        assert!(makes_room.join().unwrap());
        (!resolved).then(send_next);
        rig.engine.jobs.resume();
        rig.settle();
        assert_eq!(rig.workers[0].ran(), [2, 3]);
    });
}
