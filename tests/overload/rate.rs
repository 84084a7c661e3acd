//! The rate limit of a running pool.

use actix_pool::StartError;
use tokio::time::sleep;

use crate::kit::*;
use crate::support::*;

#[test]
fn a_limit_is_set_changed_and_lifted_for_the_jobs_that_wait() {
    run_paused(async || {
        for tenant in [None, Some("a")] {
            let (pool, log) = (started(local(2)).await, Log::new());
            pool.pause();
            for number in 0..8 {
                let job = pool.job(log.task(number));
                if let Some(tenant) = tenant { job.tenant(tenant) } else { job }.do_send();
            }
            pool.set_rate_limit(1, HOUR).unwrap();
            pool.resume();
            sleep(30 * MS).await;
            pool.set_rate_limit(10, SECOND).unwrap();
            sleep(220 * MS).await;
            pool.set_rate_limit(1, SECOND).unwrap();
            sleep(SECOND).await;
            pool.lift_rate_limit();
            finish(&pool).await;
            assert_eq!(log.times(), [0, 100, 200, 1200, 1250, 1250, 1250, 1250]);
        }
    });
}

#[test]
fn a_new_limit_stops_a_worker_in_the_middle_of_a_run_of_plain_jobs() {
    run_paused(async || {
        let pool = started(local(1)).await;
        let job = |limits: bool| {
            let pool = pool.clone();
            run_on_worker(move |_, _| limits.then(|| pool.set_rate_limit(1, HOUR).unwrap()))
        };
        [false, true, false, false, false].into_iter().for_each(|limits| pool.do_send(job(limits)));
        sleep(SECOND).await;
        assert_eq!(pool.stats().succeeded, 3);
    });
}

#[test]
fn lifting_it_lets_an_elastic_pool_grow_and_waiting_senders_in() {
    run_paused(async || {
        let (pool, log) =
            (started(local(0).elastic(0..=4).capacity(0).rate_limit(1, HOUR)).await, Log::new());
        let replies = Vec::from_iter((0..5).map(|_| pool.send(log.task(0).taking(SECOND))));
        sleep(2 * SECOND).await;
        let error = pool.set_rate_limit(0, SECOND).unwrap_err();
        assert!(matches!(error, StartError::Invalid { setting: "rate_limit", .. }));
        sleep(SECOND).await;
        pool.lift_rate_limit();
        futures::future::try_join_all(replies).await.unwrap();
        assert_eq!(log.times(), [0, 3000, 3000, 3000, 3000]);
    });
}
