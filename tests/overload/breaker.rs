//! The breaker keeps an outage from costing jobs.

use std::time::Duration;

use actix::prelude::*;
use actix_pool::{Backoff, Event, JobError, Pool, PoolBuilder, Refusal, Retry, Share};
use tokio::time::{Instant, sleep};

use crate::alarms;
use crate::kit::*;
use crate::support::*;

/// A call of a service that is down until then.
#[derive(Clone, Message)]
#[rtype(result = "Result<(), ()>")]
struct Call {
    back_at: Instant,
    calls: Record<(bool, Instant)>,
}

impl Handler<Call> for Worker {
    type Result = ResponseFuture<Result<(), ()>>;

    fn handle(&mut self, call: Call, _: &mut Context<Self>) -> Self::Result {
        let is_up = call.back_at <= Instant::now();
        call.calls.push((is_up, Instant::now()));
        Box::pin(async move {
            sleep(10 * MS).await;
            is_up.then_some(()).ok_or(())
        })
    }
}

/// A pool of one worker whose breaker is open, for a second at a time.
async fn opened(builder: PoolBuilder<Worker>, log: &Log) -> Pool<Worker> {
    let pool = started(builder.breaker(1, Backoff::fixed(SECOND))).await;
    assert_eq!(pool.send(log.task(9).acting(&[Act::Panic])).await, Err(panicked()));
    assert!(pool.stats().breaker_open && log.order() == [9]);
    pool
}

#[test]
fn an_outage_of_minutes_costs_no_job_and_few_calls_and_work_resumes_within_a_backoff() {
    run_paused(async || {
        let longest = Duration::from_secs(10);
        let builders = [
            local(8),
            local(0).elastic(0..=8).idle_timeout(SECOND),
            local(8).category_limit("db", 3).rate_limit(500, SECOND),
            local(8).category_limit("db", 3).tenants(|_| Share::weight(1).limit(2).rate_limit(100, SECOND)),
        ];
        for builder in builders {
            let pool = started(builder.breaker(5, Backoff::exponential(100 * MS, longest))).await;
            let (mut events, call) =
                (pool.events(), Call { back_at: Instant::now() + 300 * SECOND, calls: Record::new() });
            for number in 0..100 {
                let job = pool
                    .job(call.clone())
                    .retry(Retry::attempts(3).backoff(Backoff::fixed(SECOND)))
                    .category("db");
                if number % 4 == 0 { job.key(number % 8) } else { job }.do_send();
            }
            let stats = pool.close().await.stats;
            let calls = call.calls.take();
            let in_vain = calls.iter().take_while(|(was_up, _)| !was_up).count();
            assert_eq!((stats.succeeded, stats.breaker_open), (100, false));
            assert!(
                in_vain <= 55 && calls[in_vain].1 <= call.back_at + longest + 10 * MS,
                "{in_vain} in vain"
            );
            assert_eq!(alarms(&mut events), [Event::BreakerOpened, Event::BreakerClosed]);
        }
    });
}

#[test]
fn only_failures_in_a_row_open_it_and_cancels_and_broadcasts_do_not_count() {
    run_paused(async || {
        let (pool, log) = (started(local(1).breaker(2, Backoff::fixed(HOUR))).await, Log::new());
        let job = |act| pool.job(log.task(0).acting(act)).timeout(SECOND);
        for act in [&[Act::Panic], &[Act::Fail], &[Act::Hang]] {
            let _ = job(act).send().await;
        }
        assert!(running(job(&[Act::Hang]).send()).await.cancel());
        pool.broadcast(Crash).await;
        assert!(!pool.stats().breaker_open);
        assert_eq!(job(&[Act::Fail]).fail_on_err().send().await, Ok(Err(1)));
        assert_eq!((pool.broadcast(Echo(1)).await, pool.stats().breaker_open), (vec![Ok(1)], true));
    });
}

#[test]
fn one_probe_runs_at_a_time_and_is_a_job_with_the_fewest_attempts() {
    run_paused(async || {
        let log = Log::new();
        let pool = opened(local(3), &log).await;
        for number in 0..3 {
            pool.job(log.task(number).taking(2 * SECOND).acting(&[Act::Fail]))
                .retry(Retry::attempts(2))
                .do_send();
        }
        finish(&pool).await;
        assert_eq!(log.timeline(), [(0, 1000), (1, 4000), (2, 7000), (0, 10_000), (1, 12_000), (2, 12_000)]);
    });
}

#[test]
fn a_probe_that_is_cancelled_is_replaced_at_once_and_a_late_job_probes_at_once() {
    run_paused(async || {
        let log = Log::new();
        let pool = opened(local(1), &log).await;
        sleep(5 * SECOND).await;
        let probe = running(pool.send(log.task(0).acting(&[Act::Hang]))).await;
        let next = pool.send(log.task(1));
        sleep(5 * SECOND).await;
        assert!(probe.cancel() && next.await.is_ok());
        assert_eq!((log.timeline(), pool.stats().breaker_open), (vec![(0, 5000), (1, 10_000)], false));
    });
}

#[test]
fn the_capacity_holds_while_it_is_open_and_even_none_lets_a_probe_in() {
    run_paused(async || {
        for capacity in [0, 3] {
            let log = Log::new();
            let pool = opened(local(4).capacity(capacity), &log).await;
            let replies = Vec::from_iter((0..10).map(|number| pool.send(log.task(number))));
            sleep(SECOND / 2).await;
            assert_eq!(pool.try_send(Echo(0)).unwrap_err().reason, Refusal::Full);
            assert_eq!(pool.stats().waiting, capacity.max(1));
            futures::future::try_join_all(replies).await.unwrap();
            assert_eq!(log.times(), [1000; 10]);
        }
    });
}

#[test]
fn deadlines_a_stop_and_a_timed_close_do_not_wait_for_it() {
    run_paused(async || {
        for limit in [None, Some(20 * MS)] {
            let log = Log::new();
            let pool = opened(local(1), &log).await;
            pool.do_send(Echo(1));
            assert_eq!(pool.job(Echo(2)).deadline(10 * MS).send().await, Err(JobError::Expired));
            let report = limit.map_or_else(|| pool.stop(), |limit| pool.close_within(limit)).await;
            assert!(report.unstarted.len() == 1 && log.now() <= 30);
        }
    });
}

#[test]
fn a_pause_holds_the_probe_back_too() {
    run_paused(async || {
        let log = Log::new();
        let pool = opened(local(1), &log).await;
        (0..3).for_each(|number| pool.do_send(log.task(number)));
        settle().await;
        pool.pause();
        sleep(10 * SECOND).await;
        pool.resume();
        finish(&pool).await;
        assert_eq!(log.times(), [10_001; 3]);
    });
}

#[test]
fn a_tenant_whose_jobs_always_fail_does_not_keep_the_breaker_open_for_another() {
    run_paused(async || {
        let pool =
            started(builder().on_current_arbiter().workers(1).breaker(1, Backoff::fixed(SECOND))).await;
        (0..50).for_each(|_| pool.job(Crash).tenant("broken").do_send());
        let start = Instant::now();
        sleep(MS).await;
        pool.job(Count).tenant("sound").send().await.unwrap();
        assert!(start.elapsed() < 3 * SECOND);
    });
}
