//! The shared queue, and a user's own router.

use actix::{AsyncContext, WrapFuture};
use actix_pool::{Dispatch, PoolBuilder, WorkerContext};

use crate::kit::*;
use crate::support::*;

/// Routes each task to the worker that its number names.
fn by_number(workers: usize) -> PoolBuilder<Worker> {
    local(workers).router(|message, _| message.downcast_ref::<Task>().map(|task| task.number))
}

#[test]
fn a_shared_queue_starts_jobs_in_one_order_on_whichever_worker_is_free() {
    run_paused(async || {
        let (pool, log) = (started(local(3).dispatch(Dispatch::Shared).steal(false)).await, Log::new());
        pool.do_send(log.task(0).taking(HOUR));
        (1..=20).for_each(|number| pool.do_send(log.task(number).taking(MS)));
        finish(&pool).await;
        let expected = (0..=20).map(|number: usize| (number, number.saturating_sub(1) as u128 / 2));
        assert_eq!(log.timeline(), Vec::from_iter(expected));
    });
}

#[test]
fn a_routers_choice_is_binding_with_stealing_off_however_the_job_is_sent() {
    run_paused(async || {
        let (pool, log) = (started(by_number(3).steal(false)).await, Log::new());
        let task = || log.task(2).taking(SECOND);
        pool.do_send(task());
        pool.recipient().do_send(task());
        pool.job(task()).timeout(HOUR).do_send();
        pool.try_send_all([task()]).unwrap();
        finish(&pool).await;
        assert_eq!(log.take(|start| (start.worker, start.at)), [(2, 0), (2, 1000), (2, 2000), (2, 3000)]);
    });
}

#[test]
fn an_idle_worker_steals_a_routed_job() {
    run_paused(async || {
        let (pool, log) = (started(by_number(2)).await, Log::new());
        (0..2).for_each(|_| pool.do_send(log.task(1).taking(SECOND)));
        finish(&pool).await;
        assert_eq!(log.times(), [0, 0]);
    });
}

#[test]
fn a_router_sees_each_workers_load() {
    run_paused(async || {
        let seen = Record::new();
        let record = seen.clone();
        let builder = local(2).steal(false).router(move |_, workers| {
            record.push(Vec::from_iter(workers.iter().map(|worker| (worker.id, worker.load))));
            Some(1)
        });
        let pool = started(builder).await;
        let _gate = occupy(&pool, 1).await;
        (0..2).for_each(|number| pool.do_send(Echo(number)));
        assert_eq!(seen.take(), [0, 1, 2].map(|load| [(0, 0), (1, load)]));
    });
}

#[test]
fn a_job_runs_though_its_router_declines_panics_or_names_no_worker() {
    run_paused(async || {
        let builder = local(3).steal(false).router(|message, _| match message.downcast_ref()? {
            Echo(9) => panic!("{BOOM}"),
            Echo(worker) => Some(*worker),
        });
        let pool = started(builder).await;
        pool.resize(1).await.unwrap();
        for number in [0, 1, 2, 3, 9, usize::MAX] {
            assert_eq!(pool.send(Echo(number)).await, Ok(number));
        }
        assert_eq!(pool.send(Count).await, Ok(1));
    });
}

#[test]
fn a_key_outranks_the_router() {
    run_paused(async || {
        let (pool, log) = (started(by_number(3).steal(false)).await, Log::new());
        (0..3).for_each(|number| pool.job(log.task(number)).key(1).do_send());
        finish(&pool).await;
        let workers = log.take(|start| start.worker);
        assert_eq!(workers, [workers[0]; 3]);
    });
}

#[test]
fn a_shared_queue_keeps_one_order_for_jobs_from_inside_and_outside() {
    run_paused(async || {
        let (pool, log) = (started(local(2).dispatch(Dispatch::Shared)).await, Log::new());
        let gate = occupy(&pool, 1).await;
        let pushed = [log.task(0), log.task(1)];
        let parent = run_on_worker(|worker, ctx| {
            pushed.into_iter().for_each(|task| ctx.pool().do_send(task));
            ctx.wait(tokio::time::sleep(HOUR).into_actor(worker));
        });
        pool.send(parent).await.unwrap();
        (2..4).for_each(|number| pool.do_send(log.task(number)));
        gate.open();
        log.starts.reaches(4).await;
        assert_eq!(log.order(), [0, 1, 2, 3]);
    });
}

#[test]
fn a_routers_choice_holds_for_a_job_of_a_limited_category() {
    run_paused(async || {
        let (pool, log) = (started(by_number(3).steal(false).category_limit("few", 2)).await, Log::new());
        (0..2).for_each(|_| pool.job(log.task(1).taking(SECOND)).category("few").do_send());
        finish(&pool).await;
        assert_eq!(log.take(|start| (start.worker, start.at)), [(1, 0), (1, 1000)]);
    });
}
