//! Pausing, draining, and closing in awkward states.

use actix_pool::{Cause, Event, JobError, Lease, PoolState, Refusal, WorkerContext};
use tokio::runtime::Handle;
use tokio::time::{Instant, sleep};

use crate::rig::*;
use crate::support::*;

#[test]
fn after_two_pauses_nothing_starts_until_one_resume() {
    run_paused(async || {
        for (builder, mode) in each_dispatch() {
            let pool = started(builder.workers(2)).await;
            let (held, notes) = (occupy(&pool, 2).await, send_notes(&pool, 6));
            let mut events = pool.events();
            pool.pause();
            pool.pause();
            pool.do_send(Note(notes.clone(), 6));
            pool.job(Note(notes.clone(), 7)).priority(1).do_send();
            pool.job(Note(notes.clone(), 8)).key("key").do_send();
            held.release().await;
            sleep(HOUR).await;
            assert_eq!((notes.count(), pool.state()), (0, PoolState::Paused), "{mode}");
            pool.resume();
            pool.wait_idle().await;
            assert_each_ran_once(&notes, 9);
            pool.resume();
            assert_eq!(news(&mut events), [Event::Paused, Event::Resumed], "{mode}");
        }
    });
}

#[test]
fn a_paused_pool_with_a_backlog_neither_spins_nor_ticks() {
    run_paused(async || {
        let pool = started(local().elastic(2..=4)).await;
        pool.pause();
        let notes = send_notes(&pool, 10);
        settle().await;
        // A spin would keep the clock from jumping, and each tick would end one of the runtime's parks.
        let parks = || Handle::current().metrics().worker_park_count(0);
        let before = parks();
        sleep(HOUR).await;
        assert!(parks() - before <= 5, "{} wake-ups", parks() - before);
        assert_eq!(notes.count(), 0);
    });
}

#[test]
fn a_job_sent_after_a_pause_never_starts_on_a_racing_thread() {
    run(async || {
        let pool = started(builder().workers(2)).await;
        for _ in 0..100 {
            pool.pause();
            let notes = send_notes(&pool, 3);
            until(|| pool.stats().idle == 2).await;
            assert_eq!(notes.count(), 0);
            pool.resume();
            notes.reaches(3).await;
        }
        assert_at_rest(pool.close().await.stats);
    });
}

#[test]
fn workers_that_come_and_go_in_a_pause_start_and_lose_nothing() {
    run_paused(async || {
        let pool = started(local().workers(2).steal(false)).await;
        pool.pause();
        let notes = send_notes(&pool, 8);
        pool.resize(0).await.unwrap();
        pool.resize(3).await.unwrap();
        settle().await;
        assert_eq!(notes.count(), 0);
        pool.resume();
        pool.wait_idle().await;
        assert_each_ran_once(&notes, 8);
    });
}

#[test]
fn closing_a_paused_pool_finishes_its_backlog() {
    run(async || {
        let pool = started(builder().workers(2)).await;
        pool.pause();
        let notes = send_notes(&pool, 50);
        let closed = pool.close();
        pool.pause();
        assert_at_rest(closed.await.stats);
        assert_each_ran_once(&notes, 50);
    });
}

#[test]
fn stopping_a_paused_pool_starts_nothing() {
    run(async || {
        let pool = started(builder().workers(2)).await;
        pool.pause();
        let notes = send_notes(&pool, 50);
        assert_eq!((pool.stop().await.unstarted.len(), notes.count()), (50, 0));
    });
}

#[test]
fn closing_with_no_workers_starts_one_only_if_jobs_wait() {
    run(async || {
        for jobs in [0, 20] {
            let census = Census::new();
            let pool = started(counted_builder(&census).workers(0).bounds(0..=0)).await;
            pool.pause();
            let notes = send_notes(&pool, jobs);
            assert_at_rest(pool.close().await.stats);
            assert_each_ran_once(&notes, jobs);
            assert_eq!(census.made(), jobs.min(1));
        }
    });
}

#[test]
fn a_close_finishes_the_backlog_although_the_last_worker_is_leaving() {
    run_paused(async || {
        for leased in [false, true] {
            let pool = started(local().workers(usize::from(!leased))).await;
            pool.grow_for(usize::from(leased), Lease::absolute(SECOND)).await.unwrap();
            (0..5).for_each(|_| pool.do_send(Nap(SECOND)));
            pool.job(Echo(0)).delay(HOUR).do_send();
            settle().await;
            drop(pool.resize(0));
            assert_eq!(pool.close().await.stats.succeeded, 6);
        }
    });
}

#[test]
fn a_drain_refuses_jobs_until_the_pool_is_idle_and_then_reopens() {
    run_paused(async || {
        let pool = started(local().workers(1)).await;
        let (held, notes) = (occupy(&pool, 1).await, send_notes(&pool, 3));
        let (mut drained, again) = (pool.drain(), pool.drain());
        assert_eq!(pool.send(Echo(0)).await, Err(JobError::Refused(Refusal::Draining)));
        assert_eq!(pool.try_send(Echo(0)).unwrap_err().reason, Refusal::Draining);
        assert!(stays_pending(&mut drained).await);
        held.release().await;
        drained.await;
        assert_eq!((notes.count(), pool.state()), (3, PoolState::Open));
        assert_eq!(pool.send(Echo(1)).await, Ok(1));
        again.await;
    });
}

#[test]
fn a_drain_reopens_although_its_future_is_dropped() {
    run_paused(async || {
        let pool = started(local().workers(1)).await;
        drop(pool.drain());
        pool.try_send(Nap(SECOND)).unwrap();
        drop(pool.drain());
        assert_eq!(pool.state(), PoolState::Draining);
        sleep(2 * SECOND).await;
        assert_eq!(pool.state(), PoolState::Open);
    });
}

#[test]
fn a_drain_takes_jobs_from_jobs_and_keeps_waiting_senders_for_later() {
    run_paused(async || {
        let (pool, notes) = (started(local().workers(1).capacity(1)).await, Record::new());
        let (held, child) = (occupy(&pool, 1).await, Note(notes.clone(), 0));
        pool.do_send(run_on_worker(|_, ctx| ctx.pool().do_send(child)));
        let waits_for_room = pool.send(Note(notes.clone(), 1));
        let drained = pool.drain();
        held.release().await;
        drained.await;
        waits_for_room.await.unwrap();
        assert_eq!(notes.take(), [0, 1]);
    });
}

#[test]
fn a_pool_that_closes_in_a_drain_does_not_reopen() {
    run_paused(async || {
        let pool = started(local().workers(1)).await;
        pool.do_send(Nap(SECOND));
        let (drained, closed) = (pool.drain(), pool.close());
        drained.await;
        assert_eq!(pool.try_send(Echo(0)).unwrap_err().reason, Refusal::Closed(Cause::Requested));
        assert_eq!(closed.await.stats.succeeded, 1);
    });
}

#[test]
fn the_state_follows_each_call_at_once() {
    run_paused(async || {
        let pool = started(local().workers(1)).await;
        let held = occupy(&pool, 1).await;
        assert_eq!(pool.state(), PoolState::Open);
        drop(pool.drain());
        assert_eq!(pool.state(), PoolState::Draining);
        pool.pause();
        assert_eq!(pool.state(), PoolState::Paused);
        drop(pool.close());
        assert_eq!(pool.state(), PoolState::Closing);
        let stopped = pool.stop();
        assert_eq!(pool.state(), PoolState::Stopping);
        held.release().await;
        stopped.await;
        assert_eq!(pool.state(), PoolState::Closed);
    });
}

#[test]
fn closed_waits_for_the_end_without_causing_or_delaying_it() {
    run_paused(async || {
        let pool = started(local().workers(1)).await;
        let mut closed = pool.closed();
        assert!(stays_pending(&mut closed).await);
        pool.do_send(Nap(SECOND));
        drop(pool);
        let report = closed.await;
        assert_eq!((report.cause, report.stats.succeeded, report.stats.workers), (Cause::Requested, 1, 0));
    });
}

#[test]
fn a_timed_close_that_finishes_in_time_is_an_ordinary_close() {
    run_paused(async || {
        let (pool, start) = (started(local().workers(1)).await, Instant::now());
        (0..3).for_each(|_| pool.do_send(Nap(SECOND)));
        let report = pool.close_within(HOUR).await;
        assert_eq!((report.stats.succeeded, start.elapsed()), (3, 3 * SECOND));
        assert_eq!((report.unstarted.len(), report.cancelled, report.abandoned), (0, 0, 0));
    });
}

#[test]
fn a_timed_close_aborts_at_the_earliest_limit_and_reports_what_is_left() {
    run_paused(async || {
        let (pool, start) = (started(local().workers(1)).await, Instant::now());
        let [done, cut, unstarted] = [60 * MS; 3].map(|nap| pool.send(Nap(nap)));
        drop(pool.close_within(HOUR));
        let mut report = pool.close_within(100 * MS).await;
        assert_eq!(start.elapsed(), 100 * MS);
        assert_eq!((report.unstarted.len(), report.cancelled, report.abandoned), (1, 1, 0));
        assert!(report.unstarted[0].take_message::<Nap>().is_some());
        assert_eq!((done.await, cut.await), (Ok(0), Err(JobError::Cancelled)));
        assert_eq!(unstarted.await, Err(JobError::Stopped(Cause::Requested)));
    });
}

#[test]
fn a_timed_close_returns_without_a_job_that_ignores_cancellation() {
    run(async || {
        let (census, gate) = (Census::new(), Gate::new());
        let pool = started(counted_builder(&census).workers(1)).await;
        let blocked = pool.send(Block(gate.clone()));
        gate.reached_by(1).await;
        pool.do_send(Echo(0));
        let start = Instant::now();
        let report = pool.close_within(100 * MS).await;
        assert!(start.elapsed() >= 100 * MS);
        assert_eq!((report.abandoned, report.unstarted.len(), pool.state()), (1, 1, PoolState::Closed));
        assert_eq!(blocked.await, Err(JobError::Cancelled));
        gate.open();
        until(|| census.alive() == 0).await;
        assert_at_rest(pool.stats());
    });
}

#[test]
fn a_timed_close_does_not_wait_for_a_worker_that_never_starts() {
    run_paused(async || {
        let (pool, start) = (slow_to_start(HOUR).workers(1).start().unwrap(), Instant::now());
        pool.do_send(Echo(0));
        let report = pool.close_within(SECOND).await;
        assert_eq!((report.unstarted.len(), report.abandoned, start.elapsed()), (1, 0, SECOND));
    });
}

#[test]
fn many_wait_for_the_pool_to_be_idle_and_none_hears_early() {
    run_paused(async || {
        let pool = started(local().workers(1)).await;
        let held = occupy(&pool, 1).await;
        let mut waits: Vec<_> = (0..40).map(|_| pool.wait_idle()).step_by(2).collect();
        for wait in &mut waits {
            assert!(stays_pending(wait).await);
        }
        held.release().await;
        futures::future::join_all(waits).await;
    });
}
