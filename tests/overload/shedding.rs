//! Shedding bounds the wait under lasting overload, and costs nothing otherwise.

use std::time::Duration;

use actix_pool::{Backoff, Event, JobError, Order, Pool, PoolBuilder, Refusal, Retry};
use futures::future::join_all;
use tokio::time::{Instant, sleep};

use crate::alarms;
use crate::kit::*;
use crate::support::*;

const WAIT: Duration = Duration::from_millis(100);

/// Does 400 jobs of 10 ms in a second.
fn shedding() -> PoolBuilder<Worker> {
    local(4).shed_after(WAIT)
}

/// Sends 1,000 jobs a second for 5 s. Gives how each ended, and how long its caller waited.
async fn overload(
    pool: &Pool<Worker>,
    log: &Log,
    tenant: fn(usize) -> &'static str,
) -> Vec<(Option<JobError>, Duration)> {
    let mut callers = Vec::new();
    for number in 0..5000 {
        let (reply, sent) =
            (pool.job(log.task(number).taking(10 * MS)).tenant(tenant(number)).send(), Instant::now());
        callers.push(actix::spawn(async move { (reply.await.err(), sent.elapsed()) }));
        sleep(MS).await;
    }
    join_all(callers).await.into_iter().map(Result::unwrap).collect()
}

#[test]
fn under_lasting_overload_every_caller_hears_soon_and_the_workers_stay_busy() {
    run_paused(async || {
        for builder in [shedding(), shedding().capacity(8), shedding().order(Order::Lifo)] {
            let (pool, log) = (started(builder).await, Log::new());
            let mut events = pool.events();
            let heard = overload(&pool, &log, |_| "").await;
            let longest = heard.iter().map(|(_, waited)| *waited).max().unwrap();
            let errors = Vec::from_iter(heard.into_iter().filter_map(|(error, _)| error));
            assert!(longest <= 4 * WAIT && errors.len() <= 3000, "{longest:?}, {} errors", errors.len());
            assert!(
                errors
                    .iter()
                    .all(|error| matches!(error, JobError::Shed | JobError::Refused(Refusal::TimedOut)))
            );
            finish(&pool).await;
            let (shed, stats) = (errors.len() as u64, pool.stats());
            assert_eq!((stats.shed, stats.failed + stats.refused, stats.overloaded), (shed, shed, false));
            assert_eq!(alarms(&mut events), [Event::Overloaded, Event::OverloadEnded { shed }]);
        }
    });
}

#[test]
fn only_the_tenant_that_floods_is_shed() {
    run_paused(async || {
        let (pool, log) = (started(shedding()).await, Log::new());
        let heard = overload(&pool, &log, |number| if number % 20 == 0 { "quiet" } else { "noisy" }).await;
        assert!(heard.iter().step_by(20).all(|(error, waited)| error.is_none() && *waited <= 20 * MS));
        assert!(heard.iter().all(|(_, waited)| *waited <= 4 * WAIT) && pool.stats().shed > 2500);
    });
}

#[test]
fn bursts_that_clear_in_three_times_the_wait_lose_nothing() {
    run_paused(async || {
        let (pool, log) = (started(shedding()).await, Log::new());
        let mut events = pool.events();
        for _ in 0..3 {
            (0..120).for_each(|_| pool.do_send(log.task(0).taking(10 * MS)));
            finish(&pool).await;
        }
        assert_eq!((log.now(), pool.stats().succeeded, alarms(&mut events)), (900, 360, vec![]));
    });
}

#[test]
fn callers_hear_although_every_worker_hangs_and_the_pool_recovers() {
    run_paused(async || {
        let ((pool, letters), log) = (with_letters(shedding()).await, Log::new());
        let gate = occupy(&pool, 4).await;
        pool.do_send(Echo(1));
        let broadcast = pool.broadcast(Echo(2));
        assert_eq!((pool.send(Echo(3)).await, log.now()), (Err(JobError::Shed), 301));
        gate.open();
        assert_eq!((broadcast.await, pool.send(Echo(4)).await), (vec![Ok(2); 4], Ok(4)));
        let mut letter = letters.take().pop().unwrap();
        assert_eq!((letter.take_message(), letter.reason), (Some(Echo(1)), JobError::Shed));
    });
}

#[test]
fn a_delay_a_backoff_and_a_pause_are_no_waiting() {
    run_paused(async || {
        let (pool, log) = (started(shedding()).await, Log::new());
        let retry = Retry::attempts(2).backoff(Backoff::fixed(HOUR));
        for _ in 0..40 {
            pool.job(log.task(0).taking(10 * MS)).delay(HOUR).do_send();
            pool.job(log.task(0).acting(&[Act::Fail])).retry(retry).do_send();
        }
        finish(&pool).await;
        pool.pause();
        (0..100).for_each(|_| pool.do_send(log.task(0).taking(10 * MS)));
        sleep(HOUR).await;
        pool.resume();
        assert_eq!(pool.close().await.stats.succeeded, 180);
    });
}

#[test]
fn a_slow_key_beside_free_workers_is_no_overload() {
    run_paused(async || {
        let (pool, log) = (started(shedding().key_affinity(false)).await, Log::new());
        (0..20).for_each(|_| pool.job(log.task(0).taking(WAIT)).key(0).do_send());
        for _ in 0..40 {
            pool.do_send(log.task(1));
            sleep(WAIT / 2).await;
        }
        assert_eq!(pool.close().await.stats.succeeded, 60);
    });
}
