//! An idle pool costs nothing.

use std::collections::BTreeMap;

use actix_pool::{Pool, PoolBuilder};

use crate::process::*;
use crate::support::*;

/// Waits until all of a pool's threads sleep at once: two looks in a row find them asleep and unmoved.
async fn asleep(prefix: &str) -> BTreeMap<String, Activity> {
    let mut last = BTreeMap::new();
    until(|| {
        let before = std::mem::replace(&mut last, threads_named(prefix));
        before == last && last.values().all(|thread| thread.asleep)
    })
    .await;
    last
}

/// Waits for a spell, by the clock of another pool, in which none of a pool's threads wakes.
///
/// The last job may have left a timer that follows up its worker's wake-up, and fires once. A pool
/// that ticks has no such spell.
async fn quiet_spell(prefix: &str) -> BTreeMap<String, Activity> {
    let clock = started(builder().workers(1)).await;
    loop {
        let before = asleep(prefix).await;
        clock.send(Nap(200 * MS)).await.unwrap();
        if threads_named(prefix) == before {
            return before;
        }
    }
}

#[test]
fn the_threads_of_an_idle_pool_sleep_and_never_wake() {
    alone(|| {
        run(async || {
            let builders = [
                builder(),
                builder().threads(1),
                builder().elastic(2..=4).job_timeout(HOUR),
                builder().blocking().outlive_system(),
            ];
            let mut pools = Vec::new();
            for (index, builder) in builders.into_iter().enumerate() {
                let pool = started(builder.workers(2).name(format!("z{index}"))).await;
                pool.do_send(Crash);
                pool.send(Count).await.unwrap();
                pool.wait_idle().await;
                pools.push(pool);
            }
            let quiet = quiet_spell("z").await;
            assert!(
                ["z0-0", "z0-1", "z0-supervisor", "z1-0", "z3-io", "z3-system"]
                    .iter()
                    .all(|name| quiet.contains_key(*name))
            );
            assert!(pools.iter().all(|pool| pool.stats().running == 0));
        });
    });
}

#[test]
fn a_plain_job_wakes_neither_the_supervisor_nor_a_second_worker() {
    alone(|| {
        run(async || {
            let pool = started(builder().workers(3).name("z")).await;
            let before = asleep("z").await;
            pool.send(Count).await.unwrap();
            let after = asleep("z").await;
            let woken: Vec<_> = after.keys().filter(|name| after[*name] != before[*name]).collect();
            assert!(woken.len() == 1 && woken[0] != "z-supervisor", "{woken:?}");
        });
    });
}

/// Checks that a pool whose workers share threads has a quiet spell after `prepare`.
fn goes_quiet(builder: PoolBuilder<Worker>, prepare: fn(&Pool<Worker>)) {
    alone(move || {
        run(async move || {
            let pool = started(builder.workers(4).threads(2).name("z")).await;
            asleep("z").await;
            pool.send(Count).await.unwrap();
            prepare(&pool);
            assert!(quiet_spell("z").await.contains_key("z-supervisor"));
        });
    });
}

#[test]
fn a_job_withdrawn_before_its_turn_under_a_rate_limit_leaves_the_pool_asleep() {
    goes_quiet(builder().rate_limit(1, HOUR), |pool| drop(pool.send(Count)));
}

#[test]
fn a_paused_pool_with_a_backlog_on_shared_threads_goes_to_sleep() {
    goes_quiet(builder(), |pool| {
        pool.pause();
        pool.do_send(Count);
    });
}

#[test]
fn a_pool_with_a_delayed_job_on_shared_threads_goes_to_sleep() {
    goes_quiet(builder(), |pool| pool.job(Count).delay(HOUR).do_send());
}
