//! A failure that names its own backoff.

use actix_pool::{Backoff, JobError, JobOptions, Retry};

use crate::kit::*;
use crate::support::*;

#[test]
fn a_failures_own_delay_is_kept_and_none_or_a_panic_leaves_the_usual_one() {
    run_paused(async || {
        let options = JobOptions::<Task>::new().retry_after(|failure| match failure {
            Ok(Err(1)) => Some(HOUR),
            Err(JobError::TimedOut) => Some(MS),
            Ok(Err(3)) => panic!("{BOOM}"),
            _ => None,
        });
        let (pool, log) = (started(local(1).options(options)).await, Log::new());
        let task = log.task(0).acting(&[Act::Fail, Act::Hang, Act::Fail, Act::Panic]);
        let job = pool.job(task).timeout(10 * MS).retry(Retry::attempts(5).backoff(Backoff::fixed(SECOND)));
        assert_eq!(job.send().await, Ok(Ok(5)));
        assert_eq!(log.times(), [0, 3_600_000, 3_600_011, 3_601_011, 3_602_011]);
    });
}

#[test]
fn it_gives_no_further_attempt_and_does_not_outlast_a_deadline() {
    run_paused(async || {
        let (pool, log) = (started(local(1)).await, Log::new());
        let job = || pool.job(log.task(0).acting(&[Act::Fail])).retry_after(|_| Some(HOUR));
        assert_eq!(job().send().await, Ok(Err(1)));
        assert_eq!(job().retry(Retry::attempts(2)).retry_if(|_, _| false).send().await, Ok(Err(1)));
        assert_eq!(job().retry(Retry::attempts(2)).deadline(SECOND).send().await, Err(JobError::Expired));
        assert_eq!(log.now(), 1000);
    });
}
