//! Panics, timeouts, cancels and wrong replies, in a call of several jobs.

use actix::ResponseFuture;
use actix_pool::{Backoff, JobError, JobInfo, Middleware, Retry};
use futures::future::join_all;
use tokio::time::Instant;

use crate::kit::*;
use crate::support::*;

#[test]
fn a_panic_a_timeout_or_a_wrong_count_fails_the_jobs_of_that_call_and_no_others() {
    run_paused(async || {
        for (bad, error, restarts) in [
            (POISON, JobError::Panicked(BOOM.to_owned()), 1),
            (ENDLESS, JobError::TimedOut, 0),
            (MISCOUNTED, JobError::WrongReplyCount { jobs: 2, replies: 1 }, 0),
        ] {
            let (pool, _) = store(|pool| pool.gather(2).job_timeout(SECOND)).await;
            let expected = [Ok(2), Ok(4), Err(error.clone()), Err(error), Ok(8), Ok(10)];
            assert_eq!(outcomes(&pool, [1, 2, bad, 3, 4, 5]).await, expected);
            let stats = pool.close().await.stats;
            assert_eq!((stats.succeeded, stats.failed, stats.restarts), (4, 2, restarts));
        }
    });
}

#[test]
fn with_retries_a_poisonous_job_takes_no_other_with_it() {
    run_paused(async || {
        for bad in [POISON, ENDLESS] {
            let (pool, calls) = store(|pool| pool.gather(9).job_timeout(SECOND)).await;
            let replies = [1, bad, 2].map(|row| pool.job(Row(row)).retry_crashes(Retry::attempts(2)).send());
            assert!(matches!(join_all(replies).await[..], [Ok(2), Err(_), Ok(4)]));
            assert_eq!(sizes(&calls), [3, 1, 1, 1]);
        }
    });
}

#[test]
fn a_job_that_is_cancelled_or_runs_out_of_time_in_the_call_ends_alone() {
    run_paused(async || {
        let (pool, calls) = store(|pool| pool.gather(9)).await;
        let jobs = [
            pool.job(Row(0)).id("first"),
            pool.job(Row(1)).timeout(MS),
            pool.job(Row(2)).deadline(MS),
            pool.job(Row(3)),
        ];
        let replies = jobs.map(|job| job.send());
        calls.reaches(1).await;
        assert!(pool.cancel("first"));
        let expected = [Err(JobError::Cancelled), Err(JobError::TimedOut), Err(JobError::TimedOut), Ok(6)];
        assert_eq!(join_all(replies).await, expected);
        assert_at_rest(pool.stats());
    });
}

#[test]
fn the_call_is_stopped_when_its_last_job_is_cancelled() {
    run_paused(async || {
        let ((pool, calls), start) = (store(|pool| pool.gather(9)).await, Instant::now());
        [ENDLESS, 1].into_iter().for_each(|row| pool.job(Row(row)).id(row).do_send());
        calls.reaches(1).await;
        assert!(pool.cancel("1") && pool.cancel("777"));
        assert_eq!((outcomes(&pool, 2..4).await, start.elapsed()), (vec![Ok(4), Ok(6)], CALL));
    });
}

#[test]
fn an_abort_cancels_every_job_of_the_call() {
    run_paused(async || {
        let (pool, calls) = store(|pool| pool.gather(9)).await;
        let replies = send(&pool, [ENDLESS, 1, 2]);
        calls.reaches(1).await;
        assert_eq!(pool.abort().await.cancelled, 3);
        assert_eq!(join_all(replies).await, vec![Err(JobError::Cancelled); 3]);
    });
}

#[test]
fn a_call_that_fails_is_one_failure_to_the_breaker() {
    run_paused(async || {
        let (pool, _) = store(|pool| pool.gather(9).breaker(2, Backoff::fixed(HOUR))).await;
        for is_open in [false, true] {
            outcomes(&pool, [POISON, 1, 2]).await;
            assert_eq!(pool.stats().breaker_open, is_open);
        }
    });
}

/// Holds each job up for a moment, and notes each one's end.
struct Slow(Record<(u64, Option<JobError>)>);

impl Middleware for Slow {
    fn before(&self, _: &JobInfo) -> Option<ResponseFuture<()>> {
        Some(Box::pin(tokio::time::sleep(CALL)))
    }

    fn after(&self, job: &JobInfo, outcome: Result<(), &JobError>) -> Option<ResponseFuture<()>> {
        self.0.push((job.number, outcome.err().cloned()));
        None
    }
}

#[test]
fn middleware_sees_each_job_and_one_that_ends_before_the_handler_is_left_out() {
    run_paused(async || {
        let (ends, start) = (Record::new(), Instant::now());
        let (pool, calls) = store(|pool| pool.gather(9).middleware(Slow(ends.clone()))).await;
        let replies =
            [pool.job(Row(0)).deadline(MS), pool.job(Row(1)), pool.job(Row(2))].map(|job| job.send());
        assert_eq!(join_all(replies).await, [Err(JobError::TimedOut), Ok(2), Ok(4)]);
        assert_eq!((calls.take(), start.elapsed()), (vec![vec![1, 2]], 4 * CALL));
        assert_eq!(ends.take(), [(2, None), (3, None), (1, Some(JobError::TimedOut))]);
    });
}

#[test]
fn the_breaker_counts_a_failed_call_whose_first_job_was_cancelled() {
    run_paused(async || {
        let (pool, calls) = store(|pool| pool.gather(9).breaker(1, Backoff::fixed(HOUR))).await;
        pool.job(Row(0)).id("first").do_send();
        let reply = pool.send(Row(POISON));
        calls.reaches(1).await;
        assert!(pool.cancel("first") && reply.await.is_err() && pool.stats().breaker_open);
    });
}
