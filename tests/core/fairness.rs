//! No job is left behind: not on a blocked thread, in a busy worker's mailbox, or outside a pool with a free worker.

use actix::prelude::*;
use actix_pool::{
    Backoff, Dispatch, JobError, JobOptions, Lease, Overflow, Pool, Refusal, Retry, WorkerContext,
};
use futures::future::join_all;
use tokio::time::sleep;

use crate::support::*;

#[test]
fn a_job_leaves_a_crowded_thread_that_another_job_blocks() {
    run(async || {
        let pool = started(builder().workers(32).threads(2)).await;
        for _ in 0..10 {
            let (warm, gate) = (Gate::new(), Gate::new());
            let held: Vec<_> = (0..32).map(|_| pool.send(Hold(warm.clone()))).collect();
            warm.reached_by(32).await;
            warm.open();
            join_all(held).await;
            until(|| pool.stats().idle == 32).await;

            let (blocker, quick) = (pool.send(Block(gate.clone())), pool.send(Echo(1)));
            assert_eq!(quick.await, Ok(1));
            gate.open();
            blocker.await.unwrap();
        }
    });
}

/// Blocks its thread at the first gate, and then waits at the second.
#[derive(Message)]
#[rtype(result = "()")]
struct BlockThenHold(Gate, Gate);

impl Handler<BlockThenHold> for Worker {
    type Result = ResponseFuture<()>;
    fn handle(&mut self, BlockThenHold(first, second): BlockThenHold, _: &mut Context<Self>) -> Self::Result {
        first.pass_blocking();
        Box::pin(async move { second.pass().await })
    }
}

#[test]
fn a_job_sent_while_every_thread_is_blocked_runs_on_the_first_that_is_free() {
    run(async || {
        for freed in [0, 1, 0, 1] {
            let pool = started(builder().workers(4).threads(2)).await;
            let (blocks, hold) = ([Gate::new(), Gate::new()], Gate::new());
            for block in &blocks {
                pool.do_send(BlockThenHold(block.clone(), hold.clone()));
                block.reached_by(1).await;
            }
            let quick = pool.send(Echo(1));
            blocks[freed].open();
            assert_eq!(quick.await, Ok(1));
            blocks.iter().chain([&hold]).for_each(Gate::open);
            assert_at_rest(pool.close().await.stats);
        }
    });
}

#[test]
fn a_job_leaves_a_shared_thread_that_a_spawned_task_blocks() {
    run(async || {
        let pool = started(builder().workers(4).threads(2).dispatch(Dispatch::RoundRobin)).await;
        let gate = Gate::new();
        let blocks = gate.clone();
        pool.do_send(run_on_worker(|_, _| drop(actix::spawn(async move { blocks.pass_blocking() }))));
        gate.reached_by(1).await;
        for number in 0..4 {
            assert_eq!(pool.send(Echo(number)).await, Ok(number));
        }
        gate.open();
        assert_at_rest(pool.close().await.stats);
    });
}

/// Blocks its thread at the first gate, yields once, and blocks it at the second.
#[derive(Message)]
#[rtype(result = "()")]
struct BlockTwice(Gate, Gate);

impl Handler<BlockTwice> for Worker {
    type Result = ResponseFuture<()>;
    fn handle(&mut self, BlockTwice(first, second): BlockTwice, _: &mut Context<Self>) -> Self::Result {
        Box::pin(async move {
            first.pass_blocking();
            tokio::task::yield_now().await;
            second.pass_blocking();
        })
    }
}

#[test]
fn a_job_leaves_a_blocked_thread_for_one_that_is_busy_but_yields() {
    run(async || {
        for yielder in [0, 1] {
            let pool = started(builder().workers(4).threads(2).dispatch(Dispatch::RoundRobin)).await;
            until(|| pool.stats().idle == 4).await;
            let (blocks, last) = ([Gate::new(), Gate::new()], Gate::new());
            for block in &blocks {
                pool.do_send(BlockTwice(block.clone(), last.clone()));
                block.reached_by(1).await;
            }
            let quick = pool.send(Echo(1));
            until(|| pool.stats().idle == 0).await;
            blocks[yielder].open();
            assert_eq!(quick.await, Ok(1));
            blocks.iter().chain([&last]).for_each(Gate::open);
            assert_at_rest(pool.close().await.stats);
        }
    });
}

/// Sleeps for a millisecond, after it has pushed another like it.
#[derive(Message)]
#[rtype(result = "()")]
struct Chain;

impl Handler<Chain> for Worker {
    type Result = ResponseFuture<()>;
    fn handle(&mut self, _: Chain, ctx: &mut Context<Self>) -> Self::Result {
        ctx.pool().do_send(Chain);
        Box::pin(sleep(MS))
    }
}

#[test]
fn a_job_behind_a_long_one_is_stolen_though_the_thief_has_jobs_of_its_own() {
    // The thief's own jobs are in its mailbox, or else tied to it.
    for builder in [builder(), builder().options(JobOptions::<Chain>::new().key(1))] {
        run_paused(async || {
            let pool = started(builder.workers(2).on_current_arbiter()).await;
            let gate = Gate::new();
            pool.do_send(Chain);
            pool.do_send(Hold(gate.clone()));
            gate.reached_by(1).await;
            sleep(10 * MS).await;
            // A burst that is long enough to reach both mailboxes.
            let burst = join_all((0..200).map(|number| pool.send(Echo(number))));
            let replies = tokio::time::timeout(SECOND, burst).await.expect("no job starves");
            assert_eq!(replies, (0..200).map(Ok).collect::<Vec<_>>());
            pool.abort().await;
        });
    }
}

#[test]
fn a_busy_worker_leaves_a_job_that_has_not_been_overtaken_in_its_mailbox() {
    run_paused(async || {
        let pool = started(builder().workers(2).dispatch(Dispatch::RoundRobin).on_current_arbiter()).await;
        sleep(MS).await;
        let workers = join_all((0..200).map(|_| pool.send(Nap(SECOND)))).await;
        assert_eq!(workers, (0..200).map(|number| Ok(number % 2)).collect::<Vec<_>>());
    });
}

#[test]
fn a_job_that_backs_off_keeps_no_sender_from_the_worker_it_has_freed() {
    run_paused(async || {
        let pool = started(builder().workers(1).capacity(0).on_current_arbiter()).await;
        pool.job(Crash).retry_crashes(Retry::attempts(2).backoff(Backoff::fixed(HOUR))).do_send();
        let reply = tokio::time::timeout(SECOND, pool.send(Echo(1))).await;
        assert_eq!(reply, Ok(Ok(1)));
        assert_eq!(pool.stop().await.unstarted.len(), 1);
    });
}

#[test]
fn a_job_that_gets_no_permit_keeps_no_sender_from_the_worker_it_was_meant_for() {
    run_paused(async || {
        let builder = builder().workers(2).capacity(0).category_limit("scarce", 1);
        let pool = started(builder.on_current_arbiter()).await;
        pool.job(Nap(HOUR)).category("scarce").key(1).do_send();
        sleep(MS).await;
        pool.job(Echo(1)).category("scarce").key(2).try_send().unwrap();
        assert_eq!(tokio::time::timeout(SECOND, pool.send(Echo(2))).await, Ok(Ok(2)));
    });
}

#[test]
fn a_retiring_workers_last_job_neither_takes_a_place_nor_leaves_one() {
    run_paused(async || {
        for timeout in [HOUR, SECOND] {
            let pool = started(builder().workers(1).capacity(0).on_current_arbiter()).await;
            let (first, last, gate) = (Gate::new(), Gate::new(), Gate::new());
            pool.do_send(Hold(first.clone()));
            first.reached_by(1).await;
            let lease = pool.grow_for(1, Lease::absolute(HOUR)).await.unwrap();
            pool.job(Detached(last.clone())).timeout(timeout).do_send();
            last.reached_by(1).await;
            let dismissed = lease.dismiss();
            first.open();
            sleep(2 * SECOND).await;

            pool.try_send(Hold(gate.clone())).unwrap();
            let next = pool.send(Echo(1));
            last.open();
            dismissed.await;
            assert_eq!((pool.stats().running, pool.stats().waiting), (1, 0));
            assert_eq!(pool.try_send(Count).unwrap_err().reason, Refusal::Full);
            gate.open();
            assert_eq!(next.await, Ok(1));
        }
    });
}

/// Waits at the gate in a `Response::fut`, which keeps its worker past a timeout.
#[derive(Message)]
#[rtype(result = "()")]
struct Detached(Gate);

impl Handler<Detached> for Worker {
    type Result = Response<()>;
    fn handle(&mut self, Detached(gate): Detached, _: &mut Context<Self>) -> Response<()> {
        Response::fut(async move { gate.pass().await })
    }
}

#[test]
fn the_queue_of_one_key_keeps_no_sender_from_the_free_workers() {
    run_paused(async || {
        let (pool, gate) =
            (started(builder().workers(4).capacity(4).on_current_arbiter()).await, Gate::new());
        (0..10).for_each(|_| pool.job(Hold(gate.clone())).key(1).do_send());
        gate.reached_by(1).await;
        let accepted = (0..10).filter(|_| pool.try_send(Hold(gate.clone())).is_ok()).count();
        assert_eq!(accepted, 3);
        gate.reached_by(4).await;
    });
}

#[test]
fn with_no_capacity_a_keyed_job_too_needs_a_free_worker() {
    run_paused(async || {
        let (pool, gate) =
            (started(builder().workers(1).capacity(0).on_current_arbiter()).await, Gate::new());
        pool.do_send(Hold(gate.clone()));
        gate.reached_by(1).await;
        assert_eq!(pool.job(Echo(1)).key(1).try_send().unwrap_err().reason, Refusal::Full);
        let reply = pool.job(Echo(2)).key(1).send();
        gate.open();
        assert_eq!(reply.await, Ok(2));
    });
}

#[test]
fn a_pool_beyond_its_capacity_drops_one_job_for_one() {
    run_paused(async || {
        let letters = Record::new();
        let builder = builder().workers(0).overflow(Overflow::DropOldest).on_dead_letter(letters.hook());
        let pool = started(builder.on_current_arbiter()).await;
        (0..100).for_each(|number| pool.do_send(Echo(number)));
        pool.set_capacity(4);
        pool.do_send(Echo(100));
        let dropped: Vec<_> = letters.take().iter_mut().map(|letter| letter.take_message()).collect();
        assert_eq!((dropped, pool.stats().waiting), (vec![Some(Echo(0))], 100));
    });
}

#[test]
fn a_dropped_jobs_hook_that_sends_does_not_drop_the_whole_pool() {
    run_paused(async || {
        let letters = Record::new();
        let handle = std::sync::Arc::new(std::sync::OnceLock::<Pool<Worker>>::new());
        let pool = handle.clone();
        let options = JobOptions::<Echo>::new().on_end(move |_| pool.get().unwrap().do_send(Count));
        let builder = builder().workers(0).capacity(1000).overflow(Overflow::DropOldest).options(options);
        let pool = handle
            .get_or_init(|| builder.on_dead_letter(letters.hook()).on_current_arbiter().start().unwrap());
        (0..=1000).for_each(|number| pool.do_send(Echo(number)));
        let dropped = letters.take().iter().filter(|letter| letter.reason == JobError::Dropped).count();
        assert!((1..100).contains(&dropped), "{dropped}");
        assert_eq!(pool.stats().waiting, 1000);
        pool.stop().await;
    });
}

/// The ids of the workers that run four jobs, which `send` sends to a pool of two while both are busy.
async fn workers_of_four(dispatch: Dispatch, send: impl FnOnce(&Pool<Worker>, Vec<Tell>)) -> Vec<usize> {
    let pool = started(builder().workers(2).dispatch(dispatch).steal(false).on_current_arbiter()).await;
    let ids = Record::new();
    pool.do_send(Nap(SECOND));
    send(&pool, vec![Tell(ids.clone()); 4]);
    pool.close().await;
    let mut ids = ids.take();
    ids.sort_unstable();
    ids
}

/// Adds its worker's id to the record.
#[derive(Clone, Message)]
#[rtype(result = "()")]
struct Tell(Record<usize>);

impl Handler<Tell> for Worker {
    type Result = ();
    fn handle(&mut self, Tell(ids): Tell, ctx: &mut Context<Self>) {
        ids.push(ctx.worker_id().unwrap());
    }
}

#[test]
fn without_stealing_jobs_that_a_job_pushes_follow_the_dispatch() {
    run_paused(async || {
        for dispatch in [Dispatch::LeastLoaded, Dispatch::RoundRobin] {
            let ids = workers_of_four(dispatch, |pool, jobs| {
                pool.do_send(run_on_worker(|_, ctx| {
                    jobs.into_iter().for_each(|job| ctx.pool().do_send(job))
                }));
            });
            assert_eq!(ids.await, [0, 0, 1, 1], "{dispatch:?}");
        }
    });
}

#[test]
fn without_stealing_many_jobs_at_once_follow_the_dispatch() {
    run_paused(async || {
        for dispatch in [Dispatch::LeastLoaded, Dispatch::RoundRobin] {
            let ids = workers_of_four(dispatch, |pool, jobs| {
                pool.do_send(Nap(SECOND));
                assert!(pool.try_send_all(jobs).is_ok());
            });
            assert_eq!(ids.await, [0, 0, 1, 1], "{dispatch:?}");
        }
    });
}
