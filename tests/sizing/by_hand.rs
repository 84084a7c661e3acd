//! `resize`, `grow`, `shrink`, the bounds and the capacity.

use actix_pool::{Refusal, Retirement, SizeError};
use futures::future::join_all;
use tokio::time::{Instant, sleep};

use crate::rig::*;
use crate::support::*;

#[test]
fn a_change_of_size_is_complete_once_workers_are_built_or_dropped() {
    run(async || {
        let census = Census::new();
        let pool = started(counted_builder(&census).workers(2)).await;
        let counts = || (census.alive(), pool.stats().workers, pool.stats().size);
        pool.resize(5).await.unwrap();
        assert_eq!(counts(), (5, 5, 5));
        pool.shrink(4).await.unwrap();
        assert_eq!(counts(), (1, 1, 1));
        pool.grow(2).await.unwrap();
        assert_eq!(counts(), (3, 3, 3));
        assert_eq!(occupy(&pool, 3).await.release().await.len(), 3);
        pool.resize(0).await.unwrap();
        assert_eq!(counts(), (0, 0, 0));
        pool.close().await;
    });
}

#[test]
fn changes_take_effect_in_call_order_without_being_awaited() {
    run_paused(async || {
        let pool = started(local().workers(2)).await;
        let changes = [pool.resize(9), pool.shrink(8), pool.grow(3), pool.shrink(1)];
        assert_eq!(pool.stats().size, 3);
        assert!(join_all(changes).await.iter().all(Result::is_ok));
        assert_eq!(pool.stats().workers, 3);
    });
}

#[test]
fn growing_waits_for_a_slow_start() {
    run_paused(async || {
        let (pool, start) = (started(slow_to_start(SECOND).workers(0)).await, Instant::now());
        pool.grow(2).await.unwrap();
        assert_eq!(start.elapsed(), SECOND);
    });
}

#[test]
fn shrinking_does_not_wait_for_a_worker_that_never_starts() {
    run_paused(async || {
        let (pool, start) = (slow_to_start(HOUR).workers(2).start().unwrap(), Instant::now());
        settle().await;
        pool.resize(0).await.unwrap();
        assert_eq!((pool.stats().workers, start.elapsed()), (0, MS));
    });
}

#[test]
fn shrinking_takes_idle_workers_first() {
    run_paused(async || {
        let pool = started(local().workers(4)).await;
        let (held, mut events) = (occupy(&pool, 2).await, pool.events());
        pool.shrink(2).await.unwrap();
        assert_eq!((pool.stats().workers, pool.stats().running), (2, 2));
        assert_eq!(retirements(&mut events), [Retirement::Resized; 2]);
        held.release().await;
    });
}

#[test]
fn shrinking_while_all_are_busy_finishes_running_and_waiting_jobs() {
    run_paused(async || {
        for (builder, mode) in each_dispatch() {
            let pool = started(builder.workers(4)).await;
            let (held, notes) = (occupy(&pool, 4).await, send_notes(&pool, 20));
            let mut shrunk = pool.resize(1);
            assert!(stays_pending(&mut shrunk).await, "{mode}");
            assert_eq!((pool.stats().workers, pool.stats().size), (4, 1), "{mode}");
            assert_eq!(held.release().await, [0, 1, 2, 3]);
            shrunk.await.unwrap();
            pool.wait_idle().await;
            assert_each_ran_once(&notes, 20);
            assert_eq!(pool.stats().workers, 1, "{mode}");
        }
    });
}

#[test]
fn growing_again_keeps_the_workers_that_were_about_to_retire() {
    run_paused(async || {
        let census = Census::new();
        let pool = started(counted_builder(&census).on_current_arbiter().workers(3)).await;
        let held = occupy(&pool, 3).await;
        let shrunk = pool.resize(0);
        pool.resize(3).await.unwrap();
        shrunk.await.unwrap();
        held.release().await;
        assert_eq!(occupy(&pool, 3).await.release().await, [0, 1, 2]);
        assert_eq!(census.made(), 3);
    });
}

#[test]
fn with_no_workers_jobs_wait_in_order() {
    run_paused(async || {
        for (builder, mode) in each_dispatch() {
            let pool = started(builder.workers(0)).await;
            let notes = send_notes(&pool, 5);
            assert!(stays_pending(&mut pool.wait_idle()).await, "{mode}");
            pool.grow(1).await.unwrap();
            pool.wait_idle().await;
            assert_eq!(notes.take(), [0, 1, 2, 3, 4], "{mode}");
        }
    });
}

#[test]
fn resizing_under_load_runs_each_job_once() {
    run(async || {
        for steal in [true, false] {
            let (pool, notes) = (started(builder().workers(2).threads(3).steal(steal)).await, Record::new());
            let (sender, record) = (pool.clone(), notes.clone());
            let sending = std::thread::spawn(move || {
                (0..3000).for_each(|number| sender.do_send(Note(record.clone(), number)));
            });
            for size in [5, 0, 3, 1, 6, 2].repeat(4) {
                drop(pool.resize(6 - size));
                pool.resize(size).await.unwrap();
            }
            sending.join().unwrap();
            pool.wait_idle().await;
            assert_each_ran_once(&notes, 3000);
            assert_at_rest(pool.close().await.stats);
        }
    });
}

#[test]
fn a_shrink_after_the_backlog_waits_for_earlier_jobs_only() {
    run_paused(async || {
        for (builder, mode) in each_dispatch() {
            let pool = started(builder.workers(3)).await;
            (0..9).for_each(|_| pool.do_send(Nap(SECOND)));
            let shrunk = pool.shrink_after_backlog(2);
            (0..9).for_each(|_| pool.do_send(Nap(SECOND)));
            sleep(2 * SECOND - MS).await;
            assert_eq!(pool.stats().size, 3, "{mode}");
            sleep(2 * MS).await;
            assert_eq!((pool.stats().size, pool.stats().running), (1, 3), "{mode}");
            shrunk.await.unwrap();
            assert_eq!(pool.close().await.stats.succeeded, 18);
        }
    });
}

#[test]
fn a_shrink_after_an_empty_backlog_is_immediate() {
    run_paused(async || {
        let pool = started(local().workers(2)).await;
        drop(pool.shrink_after_backlog(1));
        assert_eq!(pool.stats().size, 1);
    });
}

#[test]
fn a_shrink_after_the_backlog_goes_ahead_when_that_is_cancelled() {
    run_paused(async || {
        let pool = started(local().workers(2)).await;
        pool.pause();
        let plain = pool.submit(Echo(0)).await.unwrap();
        let delayed = pool.job(Echo(1)).delay(9 * HOUR).submit().await.unwrap();
        let mut shrunk = pool.shrink_after_backlog(1);
        plain.cancel();
        assert!(stays_pending(&mut shrunk).await);
        delayed.cancel();
        assert!(!stays_pending(&mut shrunk).await);
        assert_eq!(pool.stats().workers, 1);
    });
}

#[test]
fn a_shrink_that_still_waits_for_the_backlog_learns_of_a_stop() {
    run_paused(async || {
        let pool = started(local().workers(2)).await;
        pool.pause();
        pool.do_send(Echo(0));
        let shrunk = pool.shrink_after_backlog(1);
        assert_eq!(pool.stop().await.unstarted.len(), 1);
        assert_eq!(shrunk.await, Err(SizeError::Closed));
    });
}

#[test]
fn passing_a_bound_names_it_and_changes_nothing() {
    run_paused(async || {
        let pool = started(local().workers(3).bounds(2..=4)).await;
        for change in [pool.resize(1), pool.shrink(2), pool.shrink(9), pool.shrink_after_backlog(2)] {
            assert_eq!(change.await, Err(SizeError::BelowMin(2)));
        }
        for change in [pool.resize(5), pool.grow(2)] {
            assert_eq!(change.await, Err(SizeError::AboveMax(4)));
        }
        assert_eq!(pool.stats().size, 3);
        assert_eq!((pool.resize(2).await, pool.resize(4).await), (Ok(()), Ok(())));
        assert!(SizeError::BelowMin(2).to_string().contains("minimum of 2"));
        assert!(SizeError::AboveMax(4).to_string().contains("maximum of 4"));
    });
}

#[test]
fn new_bounds_bring_the_size_within_them() {
    run_paused(async || {
        let pool = started(local().workers(3)).await;
        for (bounds, size) in [(5..=9, 5), (0..=9, 5), (1..=2, 2)] {
            pool.set_bounds(bounds).await.unwrap();
            assert_eq!(pool.stats().workers, size);
        }
        let (min, max) = (7, 6);
        assert_eq!(pool.set_bounds(min..=max).await, Err(SizeError::EmptyBounds));
        assert_eq!(pool.grow(1).await, Err(SizeError::AboveMax(2)));
    });
}

#[test]
fn the_default_size_keeps_within_the_bounds() {
    run_paused(async || {
        for size in [1, 500] {
            assert_eq!(started(local().bounds(size..=size)).await.stats().workers, size);
        }
    });
}

#[test]
fn a_larger_capacity_lets_waiting_senders_in() {
    run_paused(async || {
        let pool = started(local().workers(0).capacity(1)).await;
        let _replies = [0, 1, 2, 3].map(|number| pool.send(Echo(number)));
        assert_eq!(pool.stats().waiting, 1);
        pool.set_capacity(3);
        assert_eq!((pool.stats().waiting, pool.stats().capacity), (3, 3));
    });
}

#[test]
fn a_smaller_capacity_refuses_new_jobs_and_keeps_the_old() {
    run_paused(async || {
        let pool = started(local().workers(0)).await;
        let notes = send_notes(&pool, 5);
        pool.set_capacity(2);
        assert_eq!(pool.try_send(Echo(0)).unwrap_err().reason, Refusal::Full);
        pool.close().await;
        assert_each_ran_once(&notes, 5);
    });
}

#[test]
fn a_closing_pool_refuses_changes_of_size() {
    run_paused(async || {
        let pool = started(local().workers(2)).await;
        let (held, closed) = (occupy(&pool, 1).await, pool.close());
        let lease = pool.grow_for(1, actix_pool::Lease::idle(HOUR));
        for change in [pool.resize(0), pool.grow(1), pool.shrink_after_backlog(1), pool.set_bounds(0..=1)] {
            assert_eq!(change.await, Err(SizeError::Closed));
        }
        assert_eq!(lease.await.unwrap_err(), SizeError::Closed);
        held.release().await;
        assert_at_rest(closed.await.stats);
    });
}

/// Blocks its thread at the gate when it stops.
struct SlowToLeave(Gate);

impl actix::Actor for SlowToLeave {
    type Context = actix::Context<Self>;
    fn stopped(&mut self, _: &mut Self::Context) {
        self.0.pass_blocking();
    }
}

#[test]
fn a_worker_that_has_begun_to_leave_is_not_called_back() {
    run(async || {
        let gate = Gate::new();
        let exit = gate.clone();
        let builder = actix_pool::PoolSupervisor::builder(move || SlowToLeave(exit.clone()));
        let pool = started(builder.workers(1).threads(2)).await;
        let shrunk = pool.resize(0);
        gate.reached_by(1).await;
        pool.grow(1).await.unwrap();
        assert_eq!((pool.stats().size, pool.stats().workers), (1, 2));
        gate.open();
        shrunk.await.unwrap();
    });
}
