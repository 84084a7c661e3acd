//! Many jobs in one call.

use actix_pool::{Cause, Dispatch, JobError, JobOptions, Refusal, WorkerContext};
use futures::FutureExt;

use crate::support::*;
use crate::{local, settle};

fn notes(record: &Record<usize>, count: usize) -> impl Iterator<Item = Note> + use<> {
    let record = record.clone();
    (0..count).map(move |n| Note(record.clone(), n))
}

#[test]
fn each_of_many_jobs_runs_once_under_every_dispatch() {
    run(async || {
        for dispatch in [Dispatch::LeastLoaded, Dispatch::RoundRobin, Dispatch::Shared] {
            let (pool, record) = (started(builder().workers(3).dispatch(dispatch)).await, Record::new());
            pool.try_send_all(notes(&record, 1500)).unwrap();
            assert_at_rest(pool.close().await.stats);
            let mut ran = record.take();
            ran.sort_unstable();
            assert_eq!(ran, Vec::from_iter(0..1500));
        }
    });
}

#[test]
fn one_call_reaches_every_idle_worker() {
    run(async || {
        for steal in [true, false] {
            let (pool, gate) = (started(builder().workers(4).steal(steal)).await, Gate::new());
            // A worker that has started may not be idle yet. Without stealing, a job could then wait behind another.
            until(|| pool.stats().idle == 4).await;
            pool.try_send_all(vec![Hold(gate.clone()); 4]).unwrap();
            gate.reached_by(4).await;
            gate.open();
            assert_eq!(pool.close().await.stats.succeeded, 4);
        }
    });
}

#[test]
fn what_has_no_room_comes_back_in_order() {
    run_paused(async || {
        // On both sides of the 512 that are queued together.
        for capacity in [0, 5, 511, 512, 513] {
            let pool = local(0).capacity(capacity).start().unwrap();
            let refused = pool.try_send_all((0..1200).map(Echo)).unwrap_err();
            let left = 1200 - capacity;
            assert_eq!((refused.reason, refused.message.size_hint()), (Refusal::Full, (left, Some(left))));
            assert!(refused.message.eq((capacity..1200).map(Echo)));
            assert_eq!((pool.stats().waiting, pool.stats().refused), (capacity, 1));
        }
    });
}

#[test]
fn an_endless_iterator_stops_at_the_capacity_and_can_go_on() {
    run_paused(async || {
        let pool = local(0).capacity(3).start().unwrap();
        let rest = pool.try_send_all((0..).map(Echo)).unwrap_err().message;
        pool.set_capacity(5);
        assert_eq!(pool.try_send_all(rest).unwrap_err().message.next(), Some(Echo(5)));
    });
}

#[test]
fn a_closed_pool_hands_everything_back() {
    run_paused(async || {
        let pool = local(1).start().unwrap();
        pool.close().await;
        let jobs = || (0..3).map(Echo);
        for refused in [pool.try_send_all(jobs()).unwrap_err(), pool.submit_all(jobs()).await.unwrap_err()] {
            assert_eq!(refused.reason, Refusal::Closed(Cause::Requested));
            assert!(refused.message.eq(jobs()));
        }
    });
}

#[test]
fn submit_all_waits_for_room_and_keeps_the_order() {
    run_paused(async || {
        let (pool, record) = (started(local(1).capacity(2)).await, Record::new());
        pool.pause();
        let sending = actix::spawn(pool.submit_all(notes(&record, 600)));
        settle().await;
        assert_eq!((pool.stats().accepted, sending.is_finished()), (2, false));
        pool.resume();
        sending.await.unwrap().unwrap();
        assert_eq!(pool.close().await.stats.refused, 0);
        assert_eq!(record.take(), Vec::from_iter(0..600));
    });
}

#[test]
fn submit_all_hands_the_rest_back_when_the_wait_ends_badly() {
    run_paused(async || {
        for reason in [Refusal::TimedOut, Refusal::Closed(Cause::Requested)] {
            let pool = local(0).capacity(2).room_timeout(SECOND).start().unwrap();
            let sending = tokio::spawn(pool.submit_all((0..5).map(Echo)));
            settle().await;
            if reason != Refusal::TimedOut {
                pool.close();
            }
            let refused = sending.await.unwrap().unwrap_err();
            assert_eq!(refused.reason, reason);
            assert!(refused.message.eq((2..5).map(Echo)));
        }
    });
}

#[test]
fn dropping_submit_all_keeps_the_accepted_and_sends_no_more() {
    run_paused(async || {
        let (pool, record) = (local(0).capacity(2).start().unwrap(), Record::new());
        assert!(pool.submit_all(notes(&record, 9)).now_or_never().is_none());
        pool.close().await;
        assert_eq!(record.take(), [0, 1]);
    });
}

#[test]
fn a_job_sends_many_past_the_capacity_of_a_closing_pool() {
    run_paused(async || {
        let (pool, record) = (started(local(1).capacity(1)).await, Record::new());
        let children = notes(&record, 700);
        let parent = pool.send(run_on_worker(move |_, ctx| ctx.pool().try_send_all(children).is_ok()));
        pool.close().await;
        assert_eq!((parent.await, record.take()), (Ok(true), Vec::from_iter(0..700)));
    });
}

#[test]
fn many_jobs_keep_their_types_options_and_fail_as_dead_letters() {
    run_paused(async || {
        let letters = Record::new();
        let limited = local(1).capacity(2).options(JobOptions::<Nap>::new().timeout(SECOND));
        let pool = started(limited.on_dead_letter(letters.hook())).await;
        pool.pause();
        let rest = pool.try_send_all([HOUR, MS, 2 * MS, 3 * MS].map(Nap)).unwrap_err().message;
        assert_eq!(rest.map(|nap| nap.0).collect::<Vec<_>>(), [2 * MS, 3 * MS]);
        assert_eq!(pool.close().await.stats.succeeded, 1);
        assert_eq!(Vec::from_iter(letters.take().into_iter().map(|l| l.reason)), [JobError::TimedOut]);
    });
}

#[test]
fn submit_all_gives_other_tasks_a_turn_though_there_is_always_room() {
    run_paused(async || {
        let (pool, record) = (local(0).capacity(2000).start().unwrap(), Record::new());
        let mut sending = Box::pin(pool.submit_all(notes(&record, 2000)));
        assert!((&mut sending).now_or_never().is_none());
        assert_eq!(pool.stats().accepted, 512);
        assert!(sending.await.is_ok());
        assert_eq!(pool.stats().accepted, 2000);
    });
}
