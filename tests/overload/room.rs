//! Tenants share the room.

use actix_pool::{JobError, Overflow, Refusal, Share};

use crate::kit::*;
use crate::support::*;

#[test]
fn the_capacity_stays_exact_however_many_tenants_come() {
    run_paused(async || {
        let pool = started(local(1).capacity(20)).await;
        let _gate = occupy(&pool, 1).await;
        let accepted = |tenant: usize| {
            (0..30).filter(|_| pool.job(Echo(0)).tenant(tenant.to_string()).try_send().is_ok()).count()
        };
        assert_eq!([0, 1, 2, 3].map(accepted), [16, 3, 1, 0]);
        assert_eq!(pool.stats().waiting, 20);
    });
}

#[test]
fn jobs_that_are_held_count_against_their_own_tenant() {
    run_paused(async || {
        let pool = started(local(1).capacity(10).tenants(|_| Share::default())).await;
        let _gate = occupy(&pool, 1).await;
        for tenant in ["", "named"] {
            let held = Vec::from_iter((0..30).map(|_| pool.job(Echo(0)).tenant(tenant).delay(HOUR).send()));
            assert_eq!(pool.stats().waiting, 8);
            let other = pool.job(Echo(0)).tenant("other").submit().await.unwrap();
            assert!(other.cancel());
            drop(held);
        }
    });
}

#[test]
fn a_tenant_at_its_limit_gets_no_place_for_a_worker_that_it_cannot_use() {
    run_paused(async || {
        let (pool, log) =
            (started(local(4).capacity(5).tenants(|_| Share::weight(1).limit(1))).await, Log::new());
        let replies =
            Vec::from_iter((0..20).map(|_| pool.job(log.task(0).taking(SECOND)).tenant("a").send()));
        settle().await;
        assert_eq!((pool.stats().running, pool.stats().waiting), (1, 4));
        pool.job(log.task(1)).tenant("b").send().await.unwrap().unwrap();
        assert_eq!(log.now(), 1);
        assert!(futures::future::try_join_all(replies).await.is_ok());
    });
}

#[test]
fn senders_of_one_key_keep_their_order_across_tenants() {
    run_paused(async || {
        let (pool, log) = (started(local(1).capacity(6)).await, Log::new());
        let send = |number, tenant| pool.job(log.task(number).taking(MS)).tenant(tenant).key(0).send();
        let replies =
            Vec::from_iter((0..20).map(|number| send(number, if number == 15 { "b" } else { "a" })));
        futures::future::try_join_all(replies).await.unwrap();
        assert_eq!(log.order(), Vec::from_iter(0..20));
    });
}

#[test]
fn a_flood_drops_its_own_oldest_jobs_or_is_refused_and_others_lose_nothing() {
    run_paused(async || {
        for (overflow, loss) in
            [(Overflow::DropOldest, JobError::Dropped), (Overflow::Refuse, JobError::Refused(Refusal::Full))]
        {
            let (pool, letters) = with_letters(local(1).capacity(10).overflow(overflow)).await;
            let gate = occupy(&pool, 1).await;
            let first = pool.job(Echo(1)).tenant("quiet").send();
            (0..50).for_each(|_| pool.job(Echo(0)).tenant("noisy").do_send());
            let second = pool.job(Echo(2)).tenant("late").send();
            gate.open();
            assert_eq!((first.await, second.await), (Ok(1), Ok(2)));
            assert_eq!(reasons(&letters), vec![loss; 43]);
        }
    });
}

#[test]
fn a_lone_tenant_that_fills_its_part_gets_the_extra_workers() {
    run_paused(async || {
        let (pool, log) = (started(local(1).capacity(100).overflow(Overflow::Grow(3))).await, Log::new());
        let replies = (0..200).map(|_| pool.job(log.task(0).taking(10 * MS)).tenant("a").send());
        futures::future::try_join_all(replies).await.unwrap();
        assert_eq!(log.running.peak(), 4);
    });
}
