//! The histories that have failed, cut down.

use crate::support::*;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use actix::{ActorContext, AsyncContext};
use actix_pool::{Backoff, PoolSupervisor, Restart, WorkerContext};
use tokio::time::Instant;

#[test]
fn a_cancelled_job_leaves_no_tenant_behind_when_the_pool_begins_to_share() {
    run_paused(async || {
        let pool = started(builder().on_current_arbiter().workers(1)).await;
        pool.pause();
        drop(pool.send(Count));
        pool.job(Count).tenant("a").id("only").do_send();
        assert!(pool.cancel("only"));
        assert_eq!(pool.stats().tenants, 0);
    });
}

#[test]
fn a_broadcast_that_waits_for_a_crashed_worker_takes_no_free_one() {
    run_paused(async || {
        let restart = Restart::default().crash_backoff(Backoff::fixed(HOUR));
        let pool = builder().on_current_arbiter().workers(2).capacity(0).restart(restart);
        let pool = started(pool).await;
        let crash_on_first = run_on_worker(|_, ctx| assert!(ctx.worker_id() != Some(0), "{BOOM}"));
        (0..3).for_each(|_| drop(pool.broadcast(crash_on_first.clone())));
        tokio::time::sleep(SECOND).await;
        assert_eq!((pool.stats().waiting, pool.stats().idle), (1, 1));
        assert!(pool.try_send(Count).is_ok());
    });
}

#[test]
fn a_worker_that_cannot_be_rebuilt_gives_up_its_place_in_line_for_a_turn() {
    run_paused(async || {
        let built = AtomicBool::new(false);
        let factory = move |id| (id != 1 || !built.swap(true, SeqCst)).then(Worker::default).ok_or("gone");
        let restart = Restart::default().start_attempts(usize::MAX).start_backoff(Backoff::fixed(9 * HOUR));
        let pool = PoolSupervisor::try_builder(factory).on_current_arbiter().workers(2).restart(restart);
        let pool = started(pool).await;
        // Worker 1 stops while it is in line.
        let stop_soon = run_on_worker(|_, ctx| {
            if ctx.worker_id() == Some(1) {
                ctx.run_later(SECOND, |_, ctx| ctx.stop());
            }
        });
        pool.broadcast(stop_soon).await;
        pool.set_rate_limit(1, HOUR).unwrap();
        let start = Instant::now();
        (0..4).for_each(|_| pool.do_send(Count));
        pool.wait_idle().await;
        assert!(start.elapsed() < 3 * HOUR + SECOND, "{:?}", start.elapsed());
    });
}
