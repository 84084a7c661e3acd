//! One copy of a message for each worker.

use actix_pool::{Cause, JobError, JobOptions, Retry, WorkerContext};
use futures::FutureExt;

use crate::kit::*;
use crate::support::*;

#[test]
fn a_broadcast_gives_every_workers_reply_in_the_order_of_their_ids() {
    run(async || {
        let pool = started(builder().workers(3)).await;
        assert_eq!(pool.broadcast(WhoAreYou).await, [Ok(0), Ok(1), Ok(2)]);
        pool.resize(0).await.unwrap();
        assert_eq!(pool.broadcast(WhoAreYou).await, []);
        pool.close().await;
    });
}

#[test]
fn a_busy_workers_copy_waits_for_it_and_passes_the_capacity() {
    run_paused(async || {
        let pool = started(local(3).capacity(0)).await;
        let gate = occupy(&pool, 2).await;
        let mut replies = pool.broadcast(Count);
        settle().await;
        assert_eq!(((&mut replies).now_or_never(), pool.stats().waiting), (None, 2));
        gate.open();
        assert_eq!(replies.await, [Ok(1), Ok(1), Ok(1)]);
    });
}

#[test]
fn a_crash_costs_one_copy_and_a_retry_stays_on_its_worker() {
    run_paused(async || {
        let options = JobOptions::<Task>::new().retry(Retry::attempts(2));
        let (pool, log) = (started(local(3).options(options)).await, Log::new());
        let picky = run_on_worker(|_, ctx| assert!(ctx.worker_id() != Some(1), "{BOOM}"));
        assert_eq!(pool.broadcast(picky).await, [Ok(()), Err(panicked()), Ok(())]);
        assert_eq!(pool.broadcast(log.task(0).acting(&[Act::Panic])).await, vec![Ok(Ok(2)); 3]);
        let mut starts = log.take(|start| (start.worker, start.attempt));
        starts.sort_unstable();
        assert_eq!(starts, [(0, 1), (0, 2), (1, 1), (1, 2), (2, 1), (2, 2)]);
    });
}

#[test]
fn a_retiring_worker_runs_its_copy_before_it_leaves() {
    for builder in [local(2), local(2).rate_limit(1, SECOND)] {
        run_paused(async move || {
            let pool = started(builder).await;
            let gate = occupy(&pool, 2).await;
            let (replies, retired) = (pool.broadcast(WhoAreYou), pool.resize(0));
            gate.open();
            assert_eq!((replies.await, retired.await), (vec![Ok(0), Ok(1)], Ok(())));
        });
    }
}

#[test]
fn a_broadcast_takes_its_types_timeout_but_not_its_key_or_id() {
    run_paused(async || {
        let options = JobOptions::<Nap>::new().timeout(SECOND).key(1).id("nap");
        let (pool, log) = (started(local(3).options(options)).await, Log::new());
        assert_eq!((pool.broadcast(Nap(HOUR)).await, log.now()), (vec![Err(JobError::TimedOut); 3], 1000));
    });
}

#[test]
fn a_dropped_broadcast_still_runs() {
    run_paused(async || {
        let pool = started(local(2)).await;
        drop(pool.broadcast(Count));
        assert_eq!(pool.broadcast(Count).await, [Ok(2), Ok(2)]);
    });
}

#[test]
fn stop_answers_every_copy_that_waits() {
    run_paused(async || {
        let pool = started(local(2)).await;
        pool.pause();
        let replies = pool.broadcast(Count);
        assert_at_rest(pool.stop().await.stats);
        assert_eq!(replies.await, vec![Err(JobError::Stopped(Cause::Requested)); 2]);
    });
}

#[test]
fn a_retiring_worker_that_is_paused_or_crashes_leaves_without_running_its_copy() {
    run_paused(async || {
        for paused in [true, false] {
            let pool = started(local(1)).await;
            if paused {
                pool.pause();
            } else {
                pool.job(Log::new().task(0).taking(SECOND).acting(&[Act::Panic])).do_send();
            }
            settle().await;
            let (replies, retired) = (pool.broadcast(Count), pool.resize(0));
            assert_eq!((replies.await, retired.await), (vec![Err(JobError::WorkerStopped)], Ok(())));
        }
    });
}
