//! Each setting of a stream or a consumer that bears on the queue: refused, logged, or kept to.

use actix_pool::nats::Error;
use serde_json::{Value, json};

use crate::fixture::*;
use crate::server::Server;
use crate::support::{HOUR, SECOND, run};

const SECOND_NS: u64 = 1_000_000_000;

/// A part of the queue, the setting that is to be named, and what an operator has made it with.
type Case = (&'static str, &'static str, Value);

/// Leaves a queue as it is first made, but for one part.
async fn arrange(nats: &Fixture, (part, _, changes): &Case) {
    for stream in [JOBS, DEAD, NOTES] {
        nats.delete(stream).await;
    }
    nats.reopen().await.unwrap();
    if changes["sealed"] == true {
        nats.alter(part, changes.clone()).await;
    } else {
        nats.remake(part, changes.clone()).await;
    }
    nats.warnings.take();
}

async fn assert_refused(nats: &Fixture, cases: impl IntoIterator<Item = Case>) {
    for case in cases {
        arrange(nats, &case).await;
        let opened = nats.reopen().await;
        let Err(Error::Invalid { setting, problem, .. }) = &opened else {
            panic!("{case:?} gave {opened:?}")
        };
        assert!(*setting == case.1 && problem.contains(case.0), "{case:?} gave {opened:?}");
    }
}

async fn assert_logged(nats: &Fixture, cases: impl IntoIterator<Item = Case>) {
    for case in cases {
        arrange(nats, &case).await;
        let opened = nats.reopen().await;
        let warnings = nats.warnings.take();
        let names = |warning: &String| warning.contains(&format!("`{}`", case.1)) && warning.contains(case.0);
        assert!(opened.is_ok() && warnings.iter().any(names), "{case:?} gave {opened:?} and {warnings:?}");
    }
}

#[test]
fn a_setting_that_would_lose_or_strand_jobs_is_an_error_that_names_it() {
    run(async || {
        let nats = Fixture::new().await;
        for stream in [JOBS, DEAD, NOTES] {
            let cases = [
                (stream, "retention", json!({ "retention": "interest" })),
                (stream, "subjects", json!({ "subjects": ["elsewhere"] })),
                (stream, "no_ack", json!({ "no_ack": true })),
                (stream, "sealed", json!({ "sealed": true })),
                (
                    stream,
                    "mirror",
                    json!({ "subjects": [], "mirror": { "name": "other" }, "duplicate_window": 0 }),
                ),
            ];
            assert_refused(&nats, cases).await;
        }
        for stream in [JOBS, DEAD] {
            let cases = [
                (stream, "discard", json!({ "discard": "old", "max_msgs": 10 })),
                (stream, "discard", json!({ "discard": "old", "max_bytes": 1 << 20 })),
                (stream, "max_msgs_per_subject", json!({ "max_msgs_per_subject": 10 })),
            ];
            assert_refused(&nats, cases).await;
        }
        let cases = [
            (JOBS, "retention", json!({ "retention": "limits" })),
            (DEAD, "subjects", json!({ "subjects": ["actix-pool.work.dead"] })),
            (NOTES, "discard_new_per_subject", json!({ "discard": "new", "discard_new_per_subject": true })),
            ("workers", "headers_only", json!({ "headers_only": true })),
            ("workers", "max_deliver", json!({ "max_deliver": 3 })),
            ("workers", "deliver_subject", json!({ "deliver_subject": "pushed", "max_waiting": 0 })),
        ];
        assert_refused(&nats, cases).await;
    });
}

#[test]
fn so_is_one_that_only_later_servers_allow() {
    run(async || {
        let renamed = json!({ "subject_transform": { "src": ">", "dest": "other.>" } });
        let cases = [
            (DEAD, "allow_msg_counter", json!({ "allow_msg_counter": true, "discard": "old" })),
            (NOTES, "subject_transform", renamed),
            ("workers", "backoff", json!({ "backoff": [SECOND_NS] })),
            ("workers", "filter_subject", json!({ "filter_subject": "actix-pool.work.other" })),
            ("workers", "filter_subject", json!({ "filter_subjects": ["a", "b"] })),
            (
                "workers",
                "priority_groups",
                json!({ "priority_groups": ["a"], "priority_policy": "overflow" }),
            ),
        ];
        assert_refused(&Fixture::newest().await, cases).await;
    });
}

#[test]
fn a_setting_that_only_slows_or_weakens_the_queue_is_a_warning_that_names_it() {
    run(async || {
        let nats = Fixture::new().await;
        for stream in [JOBS, DEAD] {
            let cases = [
                (stream, "discard", json!({ "discard": "old" })),
                (stream, "max_age", json!({ "max_age": 3600 * SECOND_NS })),
                (stream, "storage", json!({ "storage": "memory" })),
                (stream, "allow_rollup_hdrs", json!({ "allow_rollup_hdrs": true })),
            ];
            assert_logged(&nats, cases).await;
        }
        let cases = [
            (DEAD, "deny_delete", json!({ "deny_delete": true })),
            (DEAD, "deny_purge", json!({ "deny_purge": true })),
            (NOTES, "deny_purge", json!({ "deny_purge": true })),
            (NOTES, "max_age", json!({ "max_age": 3600 * SECOND_NS })),
            ("workers", "max_ack_pending", json!({ "max_ack_pending": 1000 })),
            ("workers", "max_waiting", json!({ "max_waiting": 4 })),
            ("workers", "ack_wait", json!({ "ack_wait": 1_000_000 })),
            ("workers", "replay_policy", json!({ "replay_policy": "original" })),
            ("workers", "inactive_threshold", json!({ "inactive_threshold": 3600 * SECOND_NS })),
            ("workers", "mem_storage", json!({ "mem_storage": true })),
        ];
        assert_logged(&nats, cases).await;
    });
}

#[test]
fn so_is_a_weakness_that_only_later_servers_have() {
    run(async || {
        let cases = [
            (JOBS, "allow_msg_ttl", json!({ "allow_msg_ttl": true })),
            (JOBS, "persist_mode", json!({ "persist_mode": "async" })),
            (DEAD, "subject_transform", json!({ "subject_transform": { "src": ">", "dest": "other.>" } })),
            ("workers", "pause_until", json!({ "pause_until": "2200-01-01T00:00:00Z" })),
        ];
        assert_logged(&Fixture::newest().await, cases).await;
    });
}

#[test]
fn less_than_was_asked_for_is_a_warning() {
    run(async || {
        let nats = Fixture::new().await;
        nats.alter("workers", json!({ "num_replicas": 1 })).await;
        nats.warnings.queue().replicas(3).duplicate_window(HOUR).open(nats.client.clone()).await.unwrap();
        let warnings = nats.warnings.take();
        let naming = |setting| warnings.iter().filter(|warning| warning.contains(setting)).count();
        assert_eq!([naming("`num_replicas`"), naming("`duplicate_window`")], [4, 1], "{warnings:?}");
    });
}

#[test]
fn harmless_settings_pass_in_silence() {
    run(async || {
        let nats = Fixture::newest().await;
        let jobs = json!({
            "max_msgs": 100, "max_bytes": 1 << 20, "max_msgs_per_subject": 50, "discard_new_per_subject": true,
            "max_consumers": 1, "compression": "s2", "first_seq": 1000, "allow_direct": true, "allow_atomic": true,
            "deny_delete": true, "deny_purge": true, "republish": { "src": ">", "dest": "copy.>" },
            "subjects": ["actix-pool.*.jobs"],
        });
        nats.remake(JOBS, jobs).await;
        nats.remake(DEAD, json!({ "retention": "workqueue" })).await;
        let queue = nats.reopen().await.unwrap();
        nats.alter("workers", json!({ "filter_subject": "actix-pool.work.jobs", "sample_freq": "100" }))
            .await;
        nats.reopen().await.unwrap();
        let _pool = nats.serve(queue.source());
        assert_eq!(queue.request(&echo("fine"), HOUR).await.unwrap(), Ok("fine".into()));
        assert_eq!(nats.warnings.take(), [""; 0]);
    });
}

/// Runs 200 jobs of `letters` bytes on 64 workers.
async fn run_many(nats: &Fixture, letters: usize) {
    nats.publish(std::iter::repeat_n(echo(&"x".repeat(letters)), 200)).await;
    let pool = nats.pool().workers(64).threads(1).start().unwrap();
    actix::spawn(pool.serve(nats.queue.source()));
    nats.emptied().await;
    assert_eq!(nats.runs.count(), 200);
}

#[test]
fn fetches_keep_to_the_servers_limits() {
    run(async || {
        let limits =
            "jetstream { limits { max_request_batch: 25, max_ack_pending: 40, duplicate_window: 10s } }";
        let nats = Fixture::on(Server::configured(limits), |queue| queue.duplicate_window(HOUR)).await;
        nats.warnings.of(&["`duplicate_window`"]).await;
        run_many(&nats, 1).await;
        assert_eq!(nats.warnings.take(), [""; 0]);
    });
}

#[test]
fn fetches_keep_to_the_consumers_limits_and_end_on_them_in_silence() {
    run(async || {
        let cases = [
            json!({ "max_batch": 3 }),
            json!({ "max_expires": SECOND_NS / 10 }),
            json!({ "max_bytes": 10_000 }),
            // Less than one job.
            json!({ "max_bytes": 500 }),
        ];
        for limits in cases {
            let mut nats = Fixture::new().await;
            nats.remake("workers", limits.clone()).await;
            nats.queue = nats.reopen().await.unwrap();
            run_many(&nats, 1000).await;
            assert_eq!(nats.warnings.take(), [""; 0], "{limits}");
        }
    });
}

#[test]
fn fetches_follow_limits_that_are_set_under_a_running_worker() {
    run(async || {
        let nats = Fixture::new().await;
        let pool = nats.pool().workers(64).threads(1).start().unwrap();
        actix::spawn(pool.serve(nats.queue.source()));
        nats.pulled().await;
        nats.alter("workers", json!({ "max_batch": 2, "max_expires": SECOND_NS })).await;
        nats.publish((0..200).map(|_| echo(""))).await;
        nats.emptied().await;
        assert_eq!(nats.runs.count(), 200);
    });
}

#[test]
fn a_source_that_finds_no_place_to_wait_says_so_and_takes_the_first_that_is_free() {
    run(async || {
        let nats = Fixture::with_ack_wait(30 * SECOND).await;
        nats.remake("workers", json!({ "max_waiting": 1 })).await;
        let first = nats.serve(nats.queue.source());
        nats.pulled().await;
        let _second = nats.serve(nats.queue.source());
        nats.warnings.of(&["Exceeded MaxWaiting"]).await;
        stop(first).await;
        nats.round_trip().await;
    });
}
