//! Send against close and stop.

use std::time::Duration;

use super::explore;
use super::rig::{Rig, TRY, ask, no_options, outcome, tell};
use crate::engine::Terms;
use crate::job::RawOptions;
use crate::{Cause, JobError, Refusal};

fn send_against_close(terms: Terms) {
    explore(3, move || {
        let mut rig = Rig::new(1, |_| {});
        rig.settle();
        let sender = rig.spawn(move |engine| tell(engine, 1, terms));
        rig.engine.control.close(Duration::MAX);
        rig.workers[0].run();
        let accepted = sender.join().unwrap();
        rig.settle();
        assert_eq!(rig.ran().len(), usize::from(accepted));
        assert!(rig.engine.control.is_empty_for_good());
    });
}

/// Detects: a job that is counted by an addition, which does not fail when a flag has been raised.
#[test]
fn a_job_that_races_a_close_is_refused_or_runs() {
    send_against_close(TRY);
}

/// Detects: a seal that is raised although a job has been accepted since the counts were read.
#[test]
fn a_job_from_inside_that_races_the_end_of_a_close_is_refused_or_runs() {
    send_against_close(Terms { bounded: false, insider: true, ..TRY });
}

/// Detects: a close that looks for rest before it raises its signal.
#[test]
fn a_close_that_races_the_last_job_completes() {
    explore(2, || {
        let mut rig = Rig::new(1, |_| {});
        assert!(tell(&rig.engine, 1, TRY));
        rig.beside_last_worker(|rig| rig.engine.control.close(Duration::MAX));
        rig.settle();
        assert_eq!(rig.ran(), [1]);
        assert!(rig.engine.control.is_empty_for_good());
    });
}

fn send_against_stop(options: fn() -> RawOptions) {
    explore(3, move || {
        let mut rig = Rig::new(1, |_| {});
        rig.settle();
        let sender = rig.spawn(move |engine| ask(engine, 1, options()));
        rig.engine.control.stop(Cause::Requested);
        rig.workers[0].run();
        let record = sender.join().unwrap();
        rig.settle();
        let stats = rig.engine.control.stats();
        let expected = match outcome(&record) {
            Some(Ok(())) => (1, 0, 0),
            Some(Err(JobError::Stopped(_))) => (0, 1, 0),
            Some(Err(JobError::Refused(Refusal::Closed(_)))) => (0, 0, 1),
            other => panic!("the caller hears {other:?}"),
        };
        assert_eq!((stats.succeeded, stats.failed, stats.refused), expected);
        assert_eq!(rig.ran().len() as u64, stats.succeeded);
        assert!(rig.engine.control.is_empty_for_good());
    });
}

/// Detects: a stop that does not seal the backlog.
#[test]
fn a_job_that_races_a_stop_ends_once() {
    send_against_stop(no_options);
}

/// Detects: a sender that does not look for a stop once its job is at the gates.
#[test]
fn a_delayed_job_that_races_a_stop_ends_once() {
    send_against_stop(|| {
        let mut options = no_options();
        options.rare().delay = Some(Duration::from_secs(3600));
        options
    });
}

/// Detects: an urgent job that takes a queued job's permit, and puts that job at a gate which the stop has searched.
#[test]
fn a_job_whose_permit_is_taken_as_the_pool_stops_ends() {
    explore(3, || {
        let mut rig = Rig::new(0, |config| config.category_limits.push(("db".into(), 1)));
        let limited = |priority| {
            let mut options = no_options();
            (options.rare().category, options.priority) = (Some("db".into()), Some(priority));
            options
        };
        let queued = ask(&rig.engine, 1, limited(0));
        let urgent = rig.spawn(move |engine| ask(engine, 2, limited(1)));
        rig.engine.control.stop(Cause::Requested);
        let urgent = urgent.join().unwrap();
        rig.settle();
        assert!(outcome(&queued).is_some() && outcome(&urgent).is_some());
    });
}
