//! `Stateful` is a worker like any other.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use actix::prelude::*;
use actix_pool::{JobError, JobOptions, PoolSupervisor, Retry, Stateful};
use futures::future::join_all;
use futures::{StreamExt, stream};

use crate::kit::*;
use crate::support::*;

#[test]
fn a_handler_has_the_state_to_itself_across_its_awaits_on_any_kind_of_thread() {
    run(async || {
        for host in HOSTS {
            let (builder, fates) = ledgers();
            let pool = started(host(builder)).await;
            (0..50).for_each(|_| pool.do_send(Post(1)));
            let balances = join_all((0..50).map(|_| pool.send(Post(1)))).await;
            assert_eq!(balances, Vec::from_iter((51..=100).map(Ok)));
            assert_eq!(fates.take(), [Fate::Built]);
            assert_at_rest(pool.close().await.stats);
        }
    });
}

#[test]
fn each_worker_has_a_state_of_its_own_and_runs_one_job_at_a_time() {
    run_paused(async || {
        let (pool, gate) = (started(ledgers().0.on_current_arbiter().workers(2)).await, Gate::new());
        let held = join_all((0..5).map(|_| pool.send(Hold(gate.clone()))));
        settle().await;
        assert_eq!(gate.arrivals(), 2);
        gate.open();
        assert_eq!(held.await, vec![Ok(0); 5]);
        assert_eq!(pool.broadcast(Post(7)).await, [Ok(7), Ok(7)]);
    });
}

#[test]
fn jobs_come_through_an_address_a_recipient_a_stream_and_a_source() {
    run(async || {
        let pool = started(ledgers().0).await;
        assert_eq!(pool.addr().send(Post(1)).await, Ok(1));
        assert_eq!(pool.recipient().send(Post(1)).await, Ok(2));
        assert_eq!(pool.map(stream::iter([Post(1), Post(1)]), 2).collect::<Vec<_>>().await, [Ok(3), Ok(4)]);
        _ = pool.serve(stream::iter([Post(10), Post(20)])).await;
        assert_eq!(pool.send(Post(0)).await, Ok(34));
    });
}

#[test]
fn priorities_and_keys_steer_its_jobs() {
    run_paused(async || {
        let pool = started(ledgers().0.on_current_arbiter()).await;
        pool.pause();
        let replies = [pool.send(Post(1)), pool.job(Post(10)).priority(1).send()];
        pool.resume();
        assert_eq!(join_all(replies).await, [Ok(11), Ok(10)]);

        let keyed = JobOptions::<Post>::new().key("account");
        let pool = started(ledgers().0.on_current_arbiter().workers(4).options(keyed)).await;
        assert_eq!(join_all((0..8).map(|_| pool.send(Post(1)))).await, Vec::from_iter((1..=8).map(Ok)));
    });
}

#[test]
fn the_context_gives_the_worker_the_job_its_progress_and_the_pool() {
    run(async || {
        let (pool, gate) = (started(ledgers().0).await, Gate::new());
        let half_way = gate.clone();
        let job = with_ledger(async move |_, job| {
            job.progress().set(0.5);
            half_way.pass().await;
            job.pool().do_send(Post(5));
            (job.worker_id(), job.job().and_then(|job| job.id).map(|id| id.to_string()), job.is_cancelled())
        });
        let handle = pool.job(job).id("audit").submit().await.unwrap();
        gate.reached_by(1).await;
        assert_eq!(handle.info().progress, 0.5);
        // A job that is pushed from inside gets into a pool that is closing.
        let closed = pool.close();
        gate.open();
        assert_eq!(handle.await, Ok((Some(0), Some("audit".to_owned()), false)));
        assert_eq!(closed.await.stats.succeeded, 2);
    });
}

#[test]
fn a_reply_that_is_an_error_keeps_the_state_for_the_retry() {
    run_paused(async || {
        let (builder, fates) = ledgers();
        let pool = started(builder.on_current_arbiter()).await;
        let job = with_ledger(async |ledger, _| {
            ledger.balance += 1;
            if ledger.balance < 3 { Err(()) } else { Ok(ledger.balance) }
        });
        assert_eq!(pool.job(job).retry(Retry::attempts(5)).send().await, Ok(Ok(3)));
        assert_eq!(fates.take(), [Fate::Built]);
    });
}

#[test]
fn the_state_may_come_from_a_factory_that_waits_and_fails() {
    run_paused(async || {
        let tries = AtomicUsize::new(0);
        let factory = move |_| {
            let earlier = tries.fetch_add(1, SeqCst);
            async move {
                settle().await;
                let mut ledger = Ledger::open(&Record::new());
                ledger.balance = earlier;
                if earlier < 2 { Err("no connection") } else { Ok(Stateful::new(ledger)) }
            }
        };
        let pool = PoolSupervisor::async_builder(factory).on_current_arbiter().workers(1).start().unwrap();
        assert_eq!(pool.send(Post(0)).await, Ok(2));

        let hopeless = PoolSupervisor::try_builder(|_| Err::<Stateful<Ledger>, _>("no file"));
        let pool = hopeless.on_current_arbiter().workers(1).start().unwrap();
        assert_eq!(pool.send(Post(0)).await, Err(JobError::StartFailed("no file".to_owned())));
    });
}

#[test]
fn under_blocking_a_handler_may_drive_a_runtime_of_its_own() {
    run(async || {
        let pool = started(ledgers().0.blocking()).await;
        let job = with_ledger(async |_, _| {
            tokio::time::sleep(MS).await;
            tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(async { 7 })
        });
        assert_eq!(pool.send(job).await, Ok(7));
    });
}

#[test]
fn outside_a_pool_it_is_an_actor_that_takes_one_message_at_a_time() {
    run(async || {
        let fates = Record::new();
        let addr = Stateful::new(Ledger::open(&fates)).on_retire(Ledger::close).start();
        assert_eq!(join_all((0..8).map(|_| addr.send(Post(1)))).await, Vec::from_iter((1..=8).map(Ok)));
        let ask = with_ledger(async |_, job| (job.worker_id(), job.job().is_some(), job.is_cancelled()));
        assert_eq!(addr.send(ask).await, Ok((None, false, false)));
        drop(addr);
        fates.reaches(2).await;
        assert_eq!(fates.take(), [Fate::Built, Fate::Dropped(8)]);
    });
}

#[test]
fn a_message_to_the_workers_own_address_waits_for_the_job_that_has_the_state() {
    #[derive(Message)]
    #[rtype(result = "Addr<Stateful<Ledger>>")]
    struct Address;

    impl Handler<Address> for Stateful<Ledger> {
        type Result = MessageResult<Address>;
        fn handle(&mut self, _: Address, ctx: &mut Context<Self>) -> Self::Result {
            MessageResult(ctx.address())
        }
    }

    run_paused(async || {
        let (pool, gate) = (started(ledgers().0.on_current_arbiter()).await, Gate::new());
        let own = pool.send(Address).await.unwrap();
        let held = pool.send(Hold(gate.clone()));
        gate.reached_by(1).await;
        let posted = own.send(Post(1));
        settle().await;
        gate.open();
        assert_eq!((held.await, posted.await), (Ok(0), Ok(1)));
    });
}
