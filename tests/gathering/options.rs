//! Keys, priorities, limits, rates and tenants count each job of a call.

use actix_pool::Share;
use tokio::time::{Instant, sleep};

use crate::kit::*;
use crate::support::*;

#[test]
fn a_call_has_one_job_of_a_key_and_keys_keep_their_order() {
    run_paused(async || {
        for (affinity, tenant) in [(true, None), (false, None), (true, Some("a")), (false, Some("a"))] {
            let (pool, calls) = store(|pool| pool.gather(9).key_affinity(affinity)).await;
            for row in 0..6 {
                let job = pool.job(Row(row)).key(row % 2);
                if let Some(name) = tenant { job.tenant(name) } else { job }.do_send();
            }
            pool.wait_idle().await;
            assert_eq!(calls.take(), [[0, 1], [2, 3], [4, 5]]);
        }
    });
}

#[test]
fn the_most_urgent_jobs_go_first() {
    run_paused(async || {
        let (pool, calls) = store(|pool| pool.gather(2)).await;
        [1, 3, 0, 2].into_iter().for_each(|row| pool.job(Row(row)).priority(row as i32).do_send());
        pool.wait_idle().await;
        assert_eq!(calls.take(), [[3, 2], [1, 0]]);
    });
}

#[test]
fn each_job_takes_a_permit_of_its_category_and_of_its_tenant() {
    run_paused(async || {
        let (pool, calls) = store(|pool| pool.gather(9).category_limit("few", 2)).await;
        (0..4).for_each(|row| pool.job(Row(row)).category("few").do_send());
        pool.wait_idle().await;
        assert_eq!(sizes(&calls), [2, 2]);

        let (pool, calls) = store(|pool| pool.gather(9).tenants(|_| Share::weight(1).limit(3))).await;
        (0..10).for_each(|row| pool.job(Row(row)).tenant((row % 2).to_string()).do_send());
        pool.wait_idle().await;
        assert_eq!(sizes(&calls), [6, 4]);
    });
}

#[test]
fn each_job_takes_a_turn_under_the_rate_limit() {
    run_paused(async || {
        let ((pool, calls), start) =
            (store(|pool| pool.gather(9).rate_limit(1, SECOND)).await, Instant::now());
        outcomes(&pool, 0..3).await;
        assert_eq!((sizes(&calls), start.elapsed()), (vec![1, 1, 1], 2 * SECOND + CALL));
    });
}

#[test]
fn tenants_share_the_places_in_calls_by_weight() {
    run_paused(async || {
        let (pool, calls) =
            store(|pool| pool.gather(10).workers(2).tenants(|name| Share::weight(name.len()))).await;
        (0..4000).for_each(|row| pool.job(Row(row % 2)).tenant(["a", "bbb"][row % 2]).do_send());
        calls.reaches(200).await;
        let rows = calls.take().concat();
        let part = rows.iter().sum::<usize>() as f64 / rows.len() as f64;
        assert!((0.72..0.78).contains(&part) && rows.len() >= 2000, "{part} of {}", rows.len());
    });
}

#[test]
fn a_tenant_pays_for_the_time_of_its_calls_and_not_for_each_job_in_them() {
    run_paused(async || {
        let (pool, calls) = store(|pool| pool.gather(10).workers(2)).await;
        (0..2000).for_each(|_| pool.job(Row(0)).tenant("bulk").do_send());
        sleep(5 * CALL + MS).await;
        calls.take();
        (0..200).for_each(|_| pool.job(Other(1)).tenant("single").do_send());
        sleep(50 * CALL).await;
        let calls = Vec::from_iter(calls.take().iter().map(|call| call[0]));
        assert!(calls[..3].contains(&1) && (45..=55).contains(&calls.iter().sum::<usize>()), "{calls:?}");
    });
}

#[test]
fn an_empty_elastic_pool_grows_for_a_call_although_a_tenants_limit_holds_most_of_its_jobs() {
    run_paused(async || {
        let limited = |_: &str| Share::weight(1).limit(1);
        let (pool, calls) = store(|pool| pool.gather(9).workers(0).elastic(0..=4).tenants(limited)).await;
        outcomes(&pool, 0..3).await;
        assert_eq!(sizes(&calls), [1, 1, 1]);
    });
}
