//! Settings that make no sense, and users' functions that panic.

use std::time::Duration;

use actix_pool::{Backoff, JobError, JobInfo, JobQueue, Refusal, Scaler, Share, StartError};

use crate::kit::*;
use crate::support::*;

struct OldestFirst;

impl JobQueue for OldestFirst {
    fn push(&self, _: JobInfo) {}

    fn pop(&self) -> Option<JobInfo> {
        None
    }
}

#[test]
fn a_setting_that_makes_no_sense_is_named() {
    let builders = [
        ("shed_after", builder().shed_after(Duration::ZERO)),
        ("breaker", builder().breaker(0, Backoff::fixed(SECOND))),
        ("breaker", builder().breaker(1, Backoff::fixed(Duration::MAX))),
        ("scaler", builder().scaler(Scaler::adaptive())),
        ("tenants", builder().tenants(|_| Share::default()).queue(OldestFirst)),
    ];
    for (name, builder) in builders {
        assert!(
            matches!(builder.start(), Err(StartError::Invalid { setting, .. }) if setting == name),
            "{name}"
        );
    }
}

#[test]
fn a_bad_share_or_a_panic_refuses_that_job_alone_and_names_the_cause() {
    run_paused(async || {
        let pool = started(local(1).tenants(|name| match name {
            "weight" => Share::weight(0),
            "limit" => Share::weight(1).limit(0),
            "rate" => Share::weight(1).rate_limit(0, SECOND),
            "period" => Share::weight(1).rate_limit(1, Duration::ZERO),
            "panicked" => panic!("{BOOM}"),
            _ => Share::weight(usize::MAX).rate_limit(usize::MAX, Duration::MAX),
        }))
        .await;
        for cause in ["weight", "limit", "rate", "period", "panicked"] {
            let refused = pool.job(Echo(1)).tenant(cause).try_send().unwrap_err();
            assert!(matches!(refused.reason, Refusal::Invalid(text) if text.contains(cause)), "{refused}");
        }
        let unnamed = pool.job(Echo(1)).tenant_by(|_| -> String { panic!("{BOOM}") }).send().await;
        assert_eq!(unnamed, Err(JobError::Refused(Refusal::Invalid("the tenant_by function panicked"))));
        assert_eq!(pool.job(Echo(1)).tenant("extreme").send().await, Ok(1));
    });
}

#[test]
fn with_a_queue_of_ones_own_a_tenant_is_only_a_name() {
    run_paused(async || {
        let (pool, log) = (started(local(1).queue(OldestFirst).shed_after(Duration::MAX)).await, Log::new());
        (0..6).for_each(|number| {
            pool.job(log.task(number).taking(MS)).tenant(["a", "b"][number / 3]).do_send()
        });
        finish(&pool).await;
        assert_eq!(log.order(), [0, 1, 2, 3, 4, 5]);
    });
}
