//! Which jobs share a call, and how they are counted.

use actix_pool::{Dispatch, Order, PoolSupervisor, StartError};
use futures::future::join_all;
use tokio::time::Instant;

use crate::kit::*;
use crate::support::*;

#[test]
fn a_worker_takes_what_waits_up_to_the_most_and_each_caller_gets_its_own_reply() {
    run_paused(async || {
        for (dispatch, steal) in
            [(Dispatch::LeastLoaded, true), (Dispatch::RoundRobin, false), (Dispatch::Shared, true)]
        {
            let (pool, calls) = store(|pool| pool.gather(4).dispatch(dispatch).steal(steal)).await;
            assert_eq!(outcomes(&pool, 0..10).await, Vec::from_iter((0..10).map(|row| Ok(2 * row))));
            assert_eq!(calls.take(), [vec![0, 1, 2, 3], vec![4, 5, 6, 7], vec![8, 9]]);
            assert_eq!(pool.close().await.stats.succeeded, 10);
        }
    });
}

#[test]
fn a_lone_job_is_not_delayed() {
    run_paused(async || {
        let ((pool, _), start) = (store(|pool| pool.gather(4)).await, Instant::now());
        assert_eq!((pool.send(Row(1)).await, start.elapsed()), (Ok(2), CALL));
    });
}

#[test]
fn every_verb_and_the_address_are_gathered_but_not_a_broadcast() {
    run_paused(async || {
        let (pool, calls) = store(|pool| pool.gather(9)).await;
        pool.pause();
        pool.do_send(Row(0));
        pool.try_send(Row(1)).ok().unwrap();
        drop(pool.submit(Row(2)).await.ok().unwrap());
        let (broadcast, request) = (pool.broadcast(Row(3)), pool.addr().send(Row(4)));
        until(|| pool.stats().waiting == 5).await;
        pool.resume();
        assert_eq!((request.await, broadcast.await.len()), (Ok(8), 1));
        assert_eq!(calls.take(), [vec![0, 1, 2, 4], vec![3]]);
    });
}

#[test]
fn jobs_of_other_types_are_passed_and_keep_their_order() {
    run_paused(async || {
        let (pool, calls) = store(|pool| pool.gather(3)).await;
        for number in 0..4 {
            pool.do_send(Row(number));
            pool.job(Other(10 + number)).priority(number as i32 % 2 - 1).do_send();
        }
        pool.wait_idle().await;
        assert_eq!(calls.take(), [vec![0, 1, 2], vec![11], vec![3], vec![13], vec![10], vec![12]]);
    });
}

#[test]
fn the_newest_join_first_where_the_pool_takes_those_first() {
    run_paused(async || {
        let (pool, calls) = store(|pool| pool.gather(2).order(Order::Lifo)).await;
        outcomes(&pool, 0..4).await;
        assert_eq!(calls.take(), [[3, 2], [1, 0]]);
    });
}

#[test]
fn each_job_runs_and_yet_they_take_one_worker() {
    run_paused(async || {
        let (pool, calls) = store(|pool| pool.gather(8).elastic(1..=2)).await;
        let replies = send(&pool, 0..8);
        calls.reaches(1).await;
        let stats = pool.stats();
        assert_eq!((stats.running, stats.busy, stats.waiting), (8, 1, 0));
        pool.set_capacity(0);
        let start = Instant::now();
        assert_eq!((pool.send(Row(9)).await, start.elapsed()), (Ok(18), CALL));
        join_all(replies).await;
        assert_at_rest(pool.stats());
    });
}

#[test]
fn each_job_counts_towards_a_workers_end() {
    run_paused(async || {
        let (pool, calls) = store(|pool| pool.gather(4).max_jobs(6)).await;
        outcomes(&pool, 0..12).await;
        assert_eq!(sizes(&calls), [4, 2, 4, 2]);
    });
}

#[test]
fn settings_that_make_no_sense_are_named() {
    let builder = || PoolSupervisor::from_fn(|actix_pool::Gathered(rows): actix_pool::Gathered<u8>| rows);
    let faults =
        [builder().gather(0), builder().gather_within(2, SECOND).shed_after(SECOND)].map(|builder| {
            match builder.start() {
                Err(StartError::Invalid { setting, .. }) => setting,
                other => panic!("{other:?}"),
            }
        });
    assert_eq!(faults, ["gather", "gather_within"]);
}

#[test]
fn an_elastic_pool_grows_by_calls_and_not_by_jobs() {
    run_paused(async || {
        let (pool, calls) = store(|pool| pool.gather(20).workers(0).elastic(0..=32)).await;
        outcomes(&pool, 0..50).await;
        assert_eq!((pool.stats().workers, sizes(&calls)), (3, vec![20, 20, 10]));
    });
}
