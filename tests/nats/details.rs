//! What crosses the queue beside a job: its attempt, its headers and its tenant, and the rules for its failures.

use std::time::Duration;

use actix_pool::nats::{Delivered, Error};
use actix_pool::{Backoff, JobError, JobOptions, Retry, Share};
use futures::StreamExt;

use crate::fixture::*;
use crate::support::{BOOM, HOUR, MS, Record, run};

#[test]
fn a_handler_learns_its_attempt_across_processes_and_a_return_is_none() {
    run(async || {
        let nats = Fixture::new().await;
        nats.publish([Job::FailUntil(3)]).await;
        let idle = nats.pool().workers(0).start().unwrap();
        let serving = actix::spawn(idle.serve(nats.source(9).prefetch(1)));
        eventually(async || idle.stats().waiting == 1).await;
        stop((idle, serving)).await;

        // Each of these pools stops at its first failure.
        for _ in 0..2 {
            let pool = nats.pool().options(JobOptions::<Delivered<Job>>::new().stop_on_failure());
            drop(pool.start().unwrap().serve(nats.source(9).with_details()).await);
        }
        nats.lose_deliveries(1).await;
        let _pool = nats.serve_details(nats.source(9));
        nats.emptied().await;
        assert_eq!(Vec::from_iter(nats.details.take().iter().map(|delivered| delivered.attempt)), [1, 2, 4]);
    });
}

#[test]
fn a_handler_reads_the_labels_that_its_producer_set() {
    run(async || {
        let nats = Fixture::new().await;
        let _pool = nats.serve_details(nats.source(1));
        let headers =
            [("baggage", "a=1%20é"), ("baggage", "b: 2"), ("empty", ""), ("traceparent", "00-ab-cd-01")];
        let job = nats.queue.job(&echo("")).id(" 17\n").tenant("Nats-é\r\n");
        headers
            .iter()
            .fold(job, |job, (name, value)| job.header(*name, *value))
            .request(HOUR)
            .await
            .unwrap()
            .unwrap();
        let delivered = nats.details.take().remove(0);
        assert_eq!(delivered.headers, headers.map(|(name, value)| (name.into(), value.into())));
        assert_eq!((delivered.header("baggage"), delivered.header("Baggage")), (Some("a=1%20é"), None));
        assert_eq!(
            (delivered.id.as_deref(), delivered.tenant.as_deref()),
            (Some(" 17\n"), Some("Nats-é\r\n"))
        );
    });
}

#[test]
fn a_header_that_would_not_come_back_the_same_or_would_steer_the_server_is_refused() {
    run(async || {
        let nats = Fixture::new().await;
        let long = "x".repeat(8192);
        let names = ["", "a b", "a:b", "a\r\nb", "é", "Nats-Rollup", "X-Nats-Msg-Id", "Actix-Pool-Version"];
        let values =
            ["a\r\nNats-Rollup: all", "a\n", " a", "a\u{a0}", "\0", "see Nats-Expected-Stream: x", &long];
        for (name, value) in names.map(|name| (name, "a")).into_iter().chain(values.map(|value| ("a", value)))
        {
            let sent = nats.queue.job(&echo("")).header(name, value).publish().await;
            assert!(matches!(sent, Err(Error::Invalid { setting: "header", .. })), "{name:?}: {value:?}");
        }
        let sent = nats.queue.job(&echo("")).tenant(&long).publish().await;
        assert!(matches!(sent, Err(Error::Invalid { setting: "tenant", .. })));
        assert_eq!(nats.count(JOBS).await, 0);
    });
}

#[test]
fn a_failure_that_does_not_pass_retry_if_is_final_at_once() {
    run(async || {
        for is_the_pools in [false, true] {
            let (nats, asked) = (Fixture::new().await, Record::new());
            let hears = asked.clone();
            let test = move |failure: Result<&Result<String, String>, &JobError>, attempt| {
                hears.push((failure.cloned().map_err(JobError::clone), attempt));
                failure != Ok(&Err("run 2".into()))
            };
            let (pool, source) = match is_the_pools {
                true => (nats.pool().options(JobOptions::<Job>::new().retry_if(test)), nats.source(9)),
                // The source's own wins.
                false => (
                    nats.pool().options(JobOptions::<Job>::new().retry_if(|_, _| false)),
                    nats.source(9).retry_if(test),
                ),
            };
            actix::spawn(pool.start().unwrap().serve(source));
            assert_eq!(nats.queue.request(&Job::FailUntil(9), HOUR).await.unwrap(), Err("run 2".into()));
            assert_eq!(asked.take(), [1, 2].map(|attempt| (Ok(Err(format!("run {attempt}"))), attempt)));
            assert_eq!(header(&nats.dead_letter(1).await.headers, "Actix-Pool-Failure"), "failed");
        }
    });
}

#[test]
fn a_retry_if_that_panics_makes_the_failure_final_and_harms_nothing_else() {
    run(async || {
        let nats = Fixture::new().await;
        let _pool = nats.serve(nats.source(9).retry_if(|failure, _| match failure {
            Err(JobError::Panicked(_)) => panic!("{BOOM}"),
            _ => true,
        }));
        assert!(matches!(
            nats.queue.request(&Job::Panic("!".into()), HOUR).await,
            Err(Error::DeadLettered(_))
        ));
        assert_eq!(nats.runs.count(), 1);
        nats.round_trip().await;
    });
}

#[test]
fn a_final_failure_runs_no_more_while_its_dead_letter_waits_for_room() {
    run(async || {
        let nats = Fixture::new().await;
        nats.change_stream(DEAD, |config| config.max_messages = 1).await;
        nats.store("dead", &[], "filler").await;
        nats.publish([Job::FailUntil(9)]).await;
        let _pool = nats.serve(nats.source(9).retry_if(|_, _| false));
        eventually(async || nats.consumer().await.delivered.consumer_sequence >= 2).await;
        nats.change_stream(DEAD, |config| config.max_messages = -1).await;
        nats.emptied().await;
        assert_eq!((nats.runs.count(), nats.count(DEAD).await), (1, 2));
    });
}

#[test]
fn a_failure_names_its_own_delay() {
    run(async || {
        for is_the_pools in [false, true] {
            let nats = Fixture::new().await;
            let mut signs = nats.client.subscribe("$JS.ACK.>").await.unwrap();
            let delay = |failure: Result<&Result<String, String>, &JobError>| match failure {
                Ok(Err(run)) if run == "run 1" => Some(7 * MS),
                Ok(Err(run)) if run == "run 2" => None,
                Ok(Err(run)) if run == "run 3" => panic!("{BOOM}"),
                _ => Some(Duration::MAX),
            };
            let source = nats.source(9).retry(Retry::attempts(9).backoff(Backoff::fixed(3 * MS)));
            let (pool, source) = match is_the_pools {
                true => (nats.pool().options(JobOptions::<Job>::new().retry_after(delay)), source),
                false => (nats.pool(), source.retry_after(delay)),
            };
            actix::spawn(pool.start().unwrap().serve(source));
            nats.publish([Job::FailUntil(9)]).await;
            for delay in [7 * MS, 3 * MS, 3 * MS, 30 * 24 * HOUR] {
                let sign = signs.next().await.unwrap().payload;
                assert_eq!(sign, format!(r#"-NAK {{"delay":{}}}"#, delay.as_nanos()));
            }
        }
    });
}

#[test]
fn a_named_delay_gives_a_job_no_more_attempts() {
    run(async || {
        let nats = Fixture::new().await;
        let _pool = nats.serve(nats.source(2).retry_after(|_| Some(MS)));
        assert_eq!(nats.queue.request(&Job::FailUntil(9), HOUR).await.unwrap(), Err("run 2".into()));
    });
}

#[test]
fn a_job_s_tenant_reaches_the_pool_and_wins_over_its_type_s() {
    run(async || {
        let (nats, names) = (Fixture::new().await, Record::new());
        let hears = names.clone();
        let pool = nats.pool().options(JobOptions::<Job>::new().tenant("of the type")).tenants(move |name| {
            hears.push(name.to_owned());
            Share::weight(1)
        });
        actix::spawn(pool.start().unwrap().serve(nats.source(1)));
        for (sent, heard) in [("Nats-é\r\n", "Nats-é\r\n"), ("", "of the type")] {
            names.take();
            let failed = nats.queue.job(&Job::FailUntil(9)).tenant(sent).request(HOUR).await;
            assert!(failed.unwrap().is_err());
            assert_eq!(names.take(), [heard]);
        }
        // The source's own options still hold beside a tenant.
        assert_eq!(nats.count(DEAD).await, 2);
    });
}

#[test]
fn a_tenant_at_its_limit_leaves_the_other_workers_to_other_tenants() {
    run(async || {
        let nats = Fixture::new().await;
        for number in 0..3 {
            nats.queue.job(&Job::Hold(number)).tenant("flood").publish().await.unwrap();
        }
        let pool = nats.pool().workers(2).tenants(|_| Share::weight(1).limit(1));
        actix::spawn(pool.start().unwrap().serve(nats.source(1).prefetch(8)));
        nats.gate.reached_by(1).await;
        nats.queue.job(&echo("other")).tenant("other").request(HOUR).await.unwrap().unwrap();
        assert_eq!(nats.runs.take(), [Job::Hold(0), echo("other")]);
    });
}

#[test]
fn a_shed_job_goes_back_to_the_queue_with_all_its_attempts() {
    run(async || {
        let nats = Fixture::new().await;
        nats.publish([Job::Hold(0), echo("shed")]).await;
        let pool = nats.pool().shed_after(10 * MS).start().unwrap();
        actix::spawn(pool.serve(nats.source(1).prefetch(1).with_details()));
        nats.gate.reached_by(1).await;
        eventually(async || pool.stats().shed >= 2).await;
        nats.gate.open();
        nats.emptied().await;
        let ran = Vec::from_iter(nats.details.take().into_iter().map(|ran| (ran.job, ran.attempt)));
        assert_eq!((ran, nats.count(DEAD).await), (vec![(Job::Hold(0), 1), (echo("shed"), 1)], 0));
    });
}

#[test]
fn so_does_one_that_is_shed_between_two_of_the_pool_s_own_retries() {
    run(async || {
        let nats = Fixture::new().await;
        nats.publish([Job::FailUntil(2), Job::Hold(0)]).await;
        let retry = Retry::attempts(2).backoff(Backoff::fixed(500 * MS));
        let pool = nats.pool().shed_after(10 * MS).options(JobOptions::<Job>::new().retry(retry));
        let pool = pool.start().unwrap();
        actix::spawn(pool.serve(nats.source(1).prefetch(1)));
        nats.gate.reached_by(1).await;
        eventually(async || pool.stats().shed >= 1).await;
        nats.gate.open();
        nats.emptied().await;
        assert_eq!((pool.stats().succeeded, nats.count(DEAD).await), (2, 0));
    });
}
