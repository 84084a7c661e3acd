//! Why jobs wait, and for how long they have.

use actix_pool::WaitCause::{self, *};
use actix_pool::{Backoff, Pool, Retry, Share};
use tokio::time::sleep;

use crate::kit::*;
use crate::support::*;

/// Each cause, with its jobs and the seconds that the oldest has waited.
fn causes(pool: &Pool<Worker>) -> Vec<(WaitCause, usize, Option<u64>)> {
    let snapshot = pool.snapshot();
    assert_eq!(snapshot.waiting.iter().map(|group| group.jobs).sum::<usize>(), snapshot.stats.waiting);
    snapshot
        .waiting
        .iter()
        .map(|group| (group.cause, group.jobs, group.oldest.map(|age| age.as_secs())))
        .collect()
}

#[test]
fn each_gate_counts_its_jobs_and_their_age_until_they_leave_it() {
    run_paused(async || {
        let (pool, log, gate) = (started(local(2).category_limit("db", 1)).await, Log::new(), Gate::new());
        let retry = Retry::attempts(2).backoff(Backoff::fixed(100 * SECOND));
        pool.job(log.task(0).acting(&[Act::Fail])).retry(retry).do_send();
        sleep(SECOND).await;
        pool.job(Hold(gate.clone())).key(1).do_send();
        settle().await;
        pool.job(Hold(gate.clone())).category("db").do_send();
        gate.reached_by(2).await;
        for round in 0..4 {
            pool.job(Echo(0)).key(1).id(format!("key {round}")).do_send();
            sleep(SECOND).await;
            pool.job(Echo(0)).delay(100 * SECOND).id(format!("delay {round}")).do_send();
            sleep(SECOND).await;
            pool.job(Echo(0)).category("db").priority(round).id(format!("limit {round}")).do_send();
            sleep(SECOND).await;
            pool.job(Echo(0)).priority(round).id(format!("ready {round}")).do_send();
            sleep(SECOND).await;
        }
        let backoff = (Backoff, 1, Some(17));
        let expected =
            [(Ready, 4, Some(13)), (Key, 4, Some(16)), (Delay, 4, Some(15)), backoff, (Limit, 4, Some(14))];
        assert_eq!(causes(&pool), expected);

        assert!(["key 0", "delay 0", "limit 0"].iter().all(|id| pool.cancel(id)));
        let expected = [expected[0], (Key, 3, Some(12)), (Delay, 3, Some(11)), backoff, (Limit, 3, Some(10))];
        assert_eq!(causes(&pool), expected);

        sleep(200 * SECOND).await;
        // The oldest is now the job whose backoff ended after 100 s.
        assert_eq!(causes(&pool), [(Ready, 8, Some(117)), (Key, 3, Some(212)), (Limit, 3, Some(210))]);
        gate.open();
        finish(&pool).await;
        assert_eq!(causes(&pool), []);
    });
}

#[test]
fn a_pause_or_a_rate_holds_the_jobs_that_would_be_ready_and_a_plain_one_has_no_age() {
    run_paused(async || {
        let pool = started(local(2).rate_limit(1, HOUR)).await;
        (0..5).for_each(|number| pool.do_send(Echo(number)));
        sleep(SECOND).await;
        assert_eq!(causes(&pool), [(Rate, 4, None)]);
        assert_eq!(pool.snapshot().diagnosis, "All 2 workers are idle; 4 jobs are held by a rate.");
        pool.pause();
        pool.job(Echo(0)).delay(HOUR).do_send();
        assert_eq!(causes(&pool), [(Delay, 1, Some(0)), (Pause, 4, None)]);
        let expected =
            "The pool is paused; all 2 workers are idle; 5 jobs wait, 4 of them held by the pause.";
        assert_eq!(pool.snapshot().diagnosis, expected);
        pool.stop().await;
        assert_eq!(causes(&pool), []);
    });
}

#[test]
fn an_open_breaker_holds_the_jobs_that_have_met_it_and_those_that_will() {
    run_paused(async || {
        let pool = started(local(1).breaker(1, Backoff::fixed(HOUR))).await;
        pool.send(Crash).await.unwrap_err();
        pool.do_send(Echo(0));
        sleep(5 * SECOND).await;
        pool.do_send(Echo(1));
        assert_eq!(causes(&pool), [(Breaker, 2, Some(5))]);
        assert!(pool.snapshot().diagnosis.starts_with("The breaker is open; "));
    });
}

#[test]
fn a_job_that_its_key_ties_to_a_busy_worker_is_told_apart_from_a_pool_with_no_worker_to_spare() {
    run_paused(async || {
        let (pool, gate) = (started(local(2)).await, Gate::new());
        let homes = futures::future::try_join_all((0..3).map(|key| pool.job(WhoAreYou).key(key).send()));
        let homes = homes.await.unwrap();
        assert_eq!(homes[0], homes[2]);
        pool.job(Hold(gate)).key(0).do_send();
        pool.job(Echo(0)).key(2).do_send();
        sleep(3 * SECOND).await;
        let expected = format!(
            "1 of 2 workers is busy, and worker {} has been busy for 3.0 s in `Hold`; 1 job is ready but tied to a busy worker.",
            homes[0]
        );
        assert_eq!(pool.snapshot().diagnosis, expected);
    });
}

#[test]
fn the_counts_stay_exact_where_the_oldest_is_too_hard_to_find() {
    run_paused(async || {
        let pool = started(local(0)).await;
        for key in 0..1000 {
            (0..3).for_each(|_| pool.job(Echo(0)).key(key).priority(key % 2).do_send());
        }
        assert_eq!(causes(&pool), [(Ready, 1000, None), (Key, 2000, None)]);
    });
}

#[test]
fn the_busiest_categories_come_first() {
    run_paused(async || {
        let pool = started(local(0)).await;
        for jobs in 1..=20 {
            (0..jobs).for_each(|_| pool.job(Echo(0)).category(format!("c{jobs}")).do_send());
        }
        let listed = pool.snapshot().categories.into_iter().map(|(name, of)| (name.to_string(), of.waiting));
        assert!(listed.eq((13..=20).rev().map(|jobs| (format!("c{jobs}"), jobs))));
    });
}

#[test]
fn the_busiest_tenants_come_first_and_their_limits_and_rates_are_causes() {
    run_paused(async || {
        let share = |name: &str| match name {
            "limited" => Share::weight(1).limit(2),
            "slow" => Share::weight(1).rate_limit(1, HOUR),
            _ => Share::weight(1),
        };
        let pool = started(local(4).tenants(share)).await;
        for (tenant, jobs) in [("slow", 4), ("limited", 9), ("", 3)] {
            (0..jobs).for_each(|_| pool.job(Nap(HOUR)).tenant(tenant).do_send());
            settle().await;
        }
        assert_eq!(causes(&pool), [(Ready, 2, None), (Limit, 7, None), (Rate, 3, None)]);
        let tenants = pool.snapshot().tenants;
        assert_eq!(
            Vec::from_iter(tenants.iter().map(|tenant| (
                tenant.name.as_deref(),
                tenant.waiting,
                tenant.running
            ))),
            [(Some("limited"), 7, 2), (Some("slow"), 3, 1), (None, 2, 1)]
        );
    });
}
