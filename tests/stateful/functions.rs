//! A state and one function, blocking or async.

use std::convert::Infallible;

use actix_pool::{Input, JobError, Pool, PoolSupervisor, Stateful, StatefulFn};
use futures::future::join_all;

use crate::kit::Fate::*;
use crate::kit::*;
use crate::support::*;

#[test]
fn a_blocking_function_keeps_its_state_until_it_panics() {
    run(async || {
        let fates = Record::new();
        let record = fates.clone();
        let worker = move || {
            Stateful::new(Ledger::open(&record)).on_retire(Ledger::close).with_fn(|ledger, amount| {
                ledger.balance += amount;
                assert!(amount < HALF_WAY, "{BOOM}");
                ledger.balance
            })
        };
        let pool: Pool<StatefulFn<Ledger, usize, usize>> =
            started(PoolSupervisor::builder(worker).workers(1)).await;
        let replies = join_all([1, 2, HALF_WAY, 4].map(|amount| pool.send(Input::new(amount)))).await;
        assert_eq!(replies, [Ok(1), Ok(3), Err(JobError::Panicked(BOOM.to_owned())), Ok(4)]);
        pool.close().await;
        assert_eq!(fates.take(), [Built, Dropped(3 + HALF_WAY), Built, Closed(4), Dropped(4)]);
    });
}

#[test]
fn a_blocking_function_may_run_an_executor_past_tokios_budget() {
    run(async || {
        let worker = || {
            Stateful::new(0).with_fn(|steps, more: usize| {
                for _ in 0..more {
                    futures::executor::block_on(tokio::task::coop::consume_budget());
                    *steps += 1;
                }
                *steps
            })
        };
        let pool = started(PoolSupervisor::builder(worker).workers(1)).await;
        assert_eq!(pool.send(Input::new(1_000)).await, Ok(1_000));
    });
}

#[test]
fn an_async_function_keeps_its_state_until_it_times_out() {
    async fn post_slowly(ledger: &mut Ledger, amount: u32) -> usize {
        ledger.balance += amount as usize;
        tokio::time::sleep(SECOND * amount).await;
        ledger.balance
    }

    run_paused(async || {
        let fates = Record::new();
        let record = fates.clone();
        let builder = PoolSupervisor::async_builder(move |_| {
            let record = record.clone();
            async move {
                settle().await;
                let state = Stateful::new(Ledger::open(&record)).on_retire(Ledger::close);
                Ok::<_, Infallible>(state.with_async_fn(post_slowly))
            }
        });
        let pool = started(builder.on_current_arbiter().workers(1).job_timeout(10 * SECOND)).await;
        let replies = join_all([1, 2, 20, 4].map(|amount| pool.send(Input::new(amount)))).await;
        assert_eq!(replies, [Ok(1), Ok(3), Err(JobError::TimedOut), Ok(4)]);
        pool.close().await;
        assert_eq!(fates.take(), [Built, Dropped(23), Built, Closed(4), Dropped(4)]);
    });
}
