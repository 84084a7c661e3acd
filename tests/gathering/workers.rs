//! Every kind of worker gathers, on real threads.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use actix::Handler;
use actix_pool::{
    AsyncHandler, Backoff, Gathered, Input, JobContext, JobError, Pool, PoolSupervisor, Retry, Stateful,
};
use futures::future::join_all;

use crate::kit::Row;
use crate::support::*;

/// Each reply is the size of its call.
fn size_for_each<T>(Gathered(rows): Gathered<T>) -> Vec<usize> {
    vec![rows.len(); rows.len()]
}

async fn three_and_then_one<W, M>(pool: Pool<W>, job: impl Fn() -> M)
where
    W: actix::Actor<Context = actix::Context<W>> + Handler<M>,
    M: actix::Message<Result = usize> + Send + 'static,
{
    pool.pause();
    let replies = [(); 4].map(|()| pool.send(job()));
    pool.resume();
    assert_eq!(join_all(replies).await, [Ok(3), Ok(3), Ok(3), Ok(1)]);
}

struct Counter;

impl AsyncHandler<Gathered<Row>> for Counter {
    async fn handle(&mut self, rows: Gathered<Row>, _: &JobContext<Self>) -> Vec<usize> {
        tokio::task::yield_now().await;
        size_for_each(rows)
    }
}

impl AsyncHandler<Row> for Counter {
    async fn handle(&mut self, _: Row, _: &JobContext<Self>) -> usize {
        1
    }
}

#[test]
fn states_and_functions_gather() {
    run(async || {
        let state = PoolSupervisor::builder(|| Stateful::new(Counter));
        three_and_then_one(started(state.workers(1).gather(3)).await, || Row(0)).await;
        let function = PoolSupervisor::from_fn(size_for_each::<u8>).blocking();
        three_and_then_one(started(function.workers(1).gather(3)).await, || Input::new(0)).await;
        let function = PoolSupervisor::from_async_fn(async |rows: Gathered<u8>| size_for_each(rows));
        three_and_then_one(started(function.workers(1).gather(3)).await, || Input::new(0)).await;
        let both = PoolSupervisor::builder(|| {
            Stateful::new(()).with_fn(|(), rows: Gathered<u8>| size_for_each(rows))
        });
        three_and_then_one(started(both.workers(1).gather(3)).await, || Input::new(0)).await;
    });
}

#[test]
fn a_function_that_miscounts_fails_a_lone_job_too() {
    run(async || {
        let pool = started(PoolSupervisor::from_fn(|_: Gathered<u8>| vec![1, 2]).gather(3)).await;
        let error = pool.send(Input::new(0)).await.unwrap_err();
        assert_eq!(error, JobError::WrongReplyCount { jobs: 1, replies: 2 });
        assert_eq!(pool.close().await.stats.restarts, 0);
    });
}

#[test]
fn callers_hear_of_a_timeout_or_an_abort_while_the_handler_blocks() {
    run(async || {
        let gate = Gate::new();
        let held = gate.clone();
        let function = move |rows: Gathered<u8>| {
            held.pass_blocking();
            size_for_each(rows)
        };
        let pool = started(PoolSupervisor::from_fn(function).workers(1).gather_within(3, HOUR)).await;
        let [first, second, third] =
            [HOUR, 20 * MS, HOUR].map(|time| pool.job(Input::new(0)).timeout(time).send());
        assert_eq!(second.await, Err(JobError::TimedOut));
        gate.reached_by(1).await;
        let aborted = pool.abort();
        assert_eq!([first.await, third.await], [Err(JobError::Cancelled), Err(JobError::Cancelled)]);
        gate.open();
        assert_eq!(aborted.await.cancelled, 2);
    });
}

#[test]
fn under_many_senders_no_caller_gets_anothers_reply() {
    run(async || {
        let pool = PoolSupervisor::from_fn(|Gathered(rows): Gathered<usize>| rows);
        let pool = started(pool.workers(3).gather_within(16, MS).capacity(40)).await;
        let sender = |sender: usize| {
            let pool = pool.clone();
            std::thread::spawn(move || {
                let rows = sender * 2000..(sender + 1) * 2000;
                let replies = join_all(rows.clone().map(|row| pool.send(Input::new(row))));
                assert!(futures::executor::block_on(replies).into_iter().eq(rows.map(Ok)));
            })
        };
        [0, 1, 2, 3].map(sender).into_iter().for_each(|sender| sender.join().unwrap());
        assert_eq!(pool.close().await.stats.succeeded, 8000);
    });
}

#[test]
fn a_breaker_that_opens_while_calls_are_being_filled_closes_again() {
    run(async || {
        for _ in 0..8 {
            let calls = AtomicUsize::new(0);
            let service = move |Gathered(rows): Gathered<()>| {
                vec![(calls.fetch_add(1, Ordering::SeqCst) >= 30).then_some(()).ok_or(()); rows.len()]
            };
            let backoff = Backoff::fixed(Duration::ZERO);
            let pool =
                started(PoolSupervisor::from_fn(service).workers(4).gather(300).breaker(2, backoff)).await;
            pool.pause();
            (0..3000).for_each(|_| {
                pool.job(Input::<(), Result<(), ()>>::new(())).retry(Retry::forever()).do_send()
            });
            assert_eq!(pool.close().await.stats.succeeded, 3000);
        }
    });
}
