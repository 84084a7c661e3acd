//! Threads, descriptors and memory go back to where they were.

use actix::prelude::*;
use futures::executor::block_on;

use crate::process::*;
use crate::support::*;

fn holdings() -> (usize, usize) {
    (thread_count(), descriptor_count())
}

/// Makes and drops a hundred pools, each with a worker's timer and one of its own still set.
async fn hundred_pools_leave_nothing() {
    // Tokio keeps a few descriptors for the whole process, from its first runtime on.
    std::thread::spawn(|| drop(actix_rt::Runtime::new())).join().unwrap();
    let (census, descriptors) = (Census::new(), descriptor_count());
    for round in 0..100 {
        let pool = counted_builder(&census).workers(2).elastic(1..=2).max_lifetime(HOUR).name("gone");
        let pool = if round % 2 == 0 { pool } else { pool.blocking().outlive_system() };
        let pool = pool.job_timeout(HOUR).start().unwrap();
        pool.send(run_on_worker(|_, ctx| _ = ctx.run_interval(HOUR, |_, _| {}))).await.unwrap();
        assert!(!threads_named("gone").is_empty());
        let closed = pool.closed();
        drop(pool);
        closed.await;
    }
    until(|| threads_named("gone").is_empty() && descriptor_count() == descriptors).await;
    assert_eq!(census.alive(), 0);
}

#[test]
fn a_hundred_dropped_pools_leave_no_thread_or_descriptor_in_actix() {
    alone(|| run(hundred_pools_leave_nothing));
}

#[test]
fn a_hundred_dropped_pools_leave_no_thread_or_descriptor_on_a_plain_thread() {
    alone(|| watched(|| block_on(hundred_pools_leave_nothing())));
}

#[test]
fn an_ended_pool_holds_no_thread_or_descriptor_though_its_handle_is_kept() {
    alone(|| {
        run(async || {
            let before = holdings();
            for end in [actix_pool::Pool::close, actix_pool::Pool::stop, actix_pool::Pool::abort] {
                let pool = started(builder().workers(3)).await;
                assert_eq!(thread_count(), before.0 + 4);
                end(&pool).await;
                until(|| holdings() == before).await;
                assert_eq!(pool.stats().workers, 0);
            }
        });
    });
}

#[test]
fn a_thread_ends_with_its_last_worker_and_crashes_add_none() {
    alone(|| {
        run(async || {
            let pool = started(builder().workers(1)).await;
            let before = holdings();
            pool.resize(6).await.unwrap();
            assert_eq!(thread_count(), before.0 + 5);
            pool.resize(1).await.unwrap();
            for _ in 0..5 {
                pool.send(Crash).await.unwrap_err();
                let mut events = pool.events();
                pool.send(run_on_worker(|_, _| Arbiter::current())).await.unwrap().stop();
                next_event(&mut events, |event| matches!(event, actix_pool::Event::WorkerCrashed { .. }))
                    .await;
            }
            pool.send(Count).await.unwrap();
            until(|| holdings() == before).await;
        });
    });
}

#[test]
fn a_pool_on_the_current_arbiter_takes_no_thread_or_descriptor() {
    alone(|| {
        run(async || {
            let before = holdings();
            let pool = started(builder().workers(100).on_current_arbiter()).await;
            pool.job(Count).timeout(HOUR).send().await.unwrap();
            assert_eq!(holdings(), before);
        });
    });
}

/// Keeping anything at all for each job would take a pointer's worth.
#[track_caller]
fn assert_flat(before: isize, jobs: u64) {
    let grown = bytes_held() - before;
    assert!(grown < jobs as isize, "{grown} more bytes are held after {jobs} jobs");
}

#[test]
fn an_endless_chain_of_jobs_holds_nothing_for_those_that_have_ended() {
    const JOBS: u64 = 20_000;
    alone(|| {
        run(async || {
            let pool = started(builder().workers(2).on_current_arbiter()).await;
            pool.do_send(Chain);
            until(|| pool.stats().ended > 1000).await;
            let (before, ended) = (bytes_held(), pool.stats().ended);
            until(|| pool.stats().ended > ended + JOBS).await;
            assert_flat(before, JOBS);
            pool.stop().await;
        });
    });
}

#[test]
fn replies_crashes_withdrawals_and_dropped_waits_leave_nothing_behind() {
    const ROUNDS: u64 = 2000;
    alone(|| {
        run(async || {
            let pool = started(builder().workers(2).on_current_arbiter()).await;
            let rounds = async |rounds| {
                for _ in 0..rounds {
                    drop((pool.send(Count), pool.wait_idle(), pool.closed()));
                    pool.send(Crash).await.unwrap_err();
                    pool.addr().send(Count).await.unwrap();
                }
            };
            rounds(100).await;
            let before = bytes_held();
            rounds(ROUNDS).await;
            assert_flat(before, 3 * ROUNDS);
        });
    });
}

#[test]
fn a_crowd_of_tenants_that_each_send_one_job_leaves_nothing_behind() {
    let tenants = std::env::var("TENANTS").map_or(30_000, |count| count.parse().unwrap());
    alone(|| {
        run(async move || {
            let pool = started(builder().workers(2).shed_after(HOUR).on_current_arbiter()).await;
            pool.job(Count).tenant("first").send().await.unwrap();
            let before = bytes_held();
            for tenant in 0..tenants {
                let job = pool.job(Count).tenant(tenant.to_string());
                if tenant % 2 == 0 { job.key(0) } else { job }.do_send();
            }
            pool.wait_idle().await;
            assert_eq!((pool.stats().succeeded, pool.stats().tenants), (tenants + 1, 0));
            // The table of keys takes a fixed 64 KiB, and the lists that jobs arrive in 24.
            assert_flat(before + (64 + 24) * 1024, tenants);
        });
    });
}
