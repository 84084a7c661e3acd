//! Which worker gets a job, and that none waits while a worker is idle.

use actix_pool::{Dispatch, Pool};
use futures::future::try_join_all;

use crate::kit::*;
use crate::support::*;

const MODES: [Dispatch; 3] = [Dispatch::LeastLoaded, Dispatch::RoundRobin, Dispatch::Shared];

/// Sends so many jobs at once, and gives the worker of each.
fn workers_of(pool: &Pool<Worker>, jobs: usize) -> impl Future<Output = Vec<usize>> + use<> {
    let replies = try_join_all((0..jobs).map(|_| pool.send(WhoAreYou)));
    async { replies.await.unwrap() }
}

#[test]
fn round_robin_gives_each_worker_its_turn() {
    on_every_layout(async |layout| {
        let pool = started(layout.of(builder().workers(3).dispatch(Dispatch::RoundRobin).steal(false))).await;
        let workers = workers_of(&pool, 30).await;
        assert_eq!(sorted(workers[..3].to_vec()), [0, 1, 2]);
        assert_eq!(workers, workers[..3].repeat(10));
    });
}

#[test]
fn without_stealing_a_job_waits_for_its_own_worker() {
    run_paused(async || {
        for builder in [local(2), local(2).elastic(2..=2)] {
            let pool = started(builder.dispatch(Dispatch::RoundRobin).steal(false)).await;
            let gate = occupy(&pool, 1).await;
            let workers = workers_of(&pool, 10);
            settle().await;
            assert_eq!((pool.stats().waiting, pool.stats().idle), (5, 1));
            gate.open();
            assert_eq!(workers.await.into_iter().sum::<usize>(), 5);
        }
    });
}

#[test]
fn least_loaded_does_not_take_a_worker_that_waits_for_its_turn_to_be_free() {
    run_paused(async || {
        let pool = started(local(2).steal(false).rate_limit(1, HOUR)).await;
        pool.send(Count).await.unwrap();
        let mut replies = Vec::new();
        for _ in 0..6 {
            settle().await;
            replies.push(pool.send(WhoAreYou));
        }
        assert_eq!(sorted(try_join_all(replies).await.unwrap()), [0, 0, 0, 1, 1, 1]);
    });
}

#[test]
fn least_loaded_counts_the_running_job_and_sends_short_jobs_to_the_other_worker() {
    on_every_layout(async |layout| {
        let (pool, gate) = (started(layout.of(builder().workers(2).steal(false))).await, Gate::new());
        let held = pool.send(Hold(gate.clone()));
        gate.reached_by(1).await;
        let mut workers = Vec::new();
        for _ in 0..100 {
            workers.push(pool.send(WhoAreYou).await.unwrap());
        }
        gate.open();
        assert_eq!(workers, [1 - held.await.unwrap(); 100]);
    });
}

#[test]
fn least_loaded_evens_out_the_mailboxes_of_busy_workers() {
    run_paused(async || {
        let pool = started(local(3).steal(false)).await;
        let gate = occupy(&pool, 3).await;
        let workers = workers_of(&pool, 12);
        gate.open();
        assert_eq!(sorted(workers.await), [[0; 4], [1; 4], [2; 4]].concat());
    });
}

#[test]
fn twenty_short_jobs_finish_behind_a_gated_one() {
    on_every_layout(async |layout| {
        for dispatch in MODES {
            let (pool, gate) =
                (started(layout.of(builder().workers(2).dispatch(dispatch))).await, Gate::new());
            let held = pool.send(Hold(gate.clone()));
            let short = workers_of(&pool, 20).await;
            gate.reached_by(1).await;
            assert_eq!((short.len(), pool.stats().running), (20, 1), "{dispatch:?}");
            gate.open();
            held.await.unwrap();
        }
    });
}

#[test]
fn a_worker_that_comes_free_takes_the_jobs_behind_one_that_blocks() {
    run(async || {
        for dispatch in MODES {
            let (pool, blocked) = (started(builder().workers(2).dispatch(dispatch)).await, Gate::new());
            let blocker = pool.send(Block(blocked.clone()));
            blocked.reached_by(1).await;
            let gate = occupy(&pool, 1).await;
            let short = workers_of(&pool, 200);
            gate.open();
            let short = short.await;
            blocked.open();
            assert_eq!(short, [1 - blocker.await.unwrap(); 200], "{dispatch:?}");
        }
    });
}

#[test]
fn as_many_jobs_as_workers_always_run_at_once() {
    on_every_layout(async |layout| {
        for dispatch in MODES {
            let pool = layout.of(builder().workers(4).dispatch(dispatch)).start().unwrap();
            for round in 0..25 {
                (0..round % 5).for_each(|_| pool.do_send(Count));
                assert_eq!(meet(&pool, 4).await, [0, 1, 2, 3], "{dispatch:?}");
            }
        }
    });
}

#[test]
fn no_job_waits_in_a_large_pool_while_a_worker_is_idle() {
    run(async || {
        for dispatch in MODES {
            let pool = builder().workers(200).threads(2).dispatch(dispatch).start().unwrap();
            assert_eq!(meet(&pool, 200).await, numbers(200), "{dispatch:?}");
            pool.close().await;
        }
    });
}

#[test]
fn the_jobs_of_a_crashed_worker_that_is_slow_to_come_back_go_to_the_others() {
    run_paused(async || {
        let census = Census::new();
        let factory = move |_| {
            let is_replacement = (census.token(), census.made() > 2).1;
            async move {
                if is_replacement {
                    std::future::pending::<()>().await;
                }
                Ok::<_, String>(Worker::default())
            }
        };
        let builder = actix_pool::PoolSupervisor::async_builder(factory).workers(2);
        let pool = started(builder.dispatch(Dispatch::RoundRobin).on_current_arbiter()).await;
        pool.do_send(Crash);
        let workers = workers_of(&pool, 10).await;
        assert_eq!(workers, [workers[0]; 10]);
    });
}

#[test]
fn senders_on_many_threads_each_keep_their_order() {
    watched(|| {
        let (pool, order) = (builder().workers(1).start().unwrap(), Record::new());
        std::thread::scope(|scope| {
            for sender in 0..4 {
                let (pool, order) = (&pool, &order);
                scope.spawn(move || (0..500).for_each(|n| pool.do_send(Note(order.clone(), 4 * n + sender))));
            }
        });
        futures::executor::block_on(pool.close());
        let order = order.take();
        assert!((0..4).all(|sender| order.iter().filter(|number| *number % 4 == sender).is_sorted()));
        assert_eq!(sorted(order), numbers(2000));
    });
}
