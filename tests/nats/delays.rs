//! Jobs that run later. They need nats-server 2.12, so these tests run on the newest.

use std::time::{Duration, SystemTime};

use actix_pool::nats::Error;
use futures::future::join_all;
use futures::{StreamExt, TryStreamExt};
use serde_json::json;

use crate::fixture::*;
use crate::server::Server;
use crate::support::{HOUR, MS, SECOND, run};

async fn delay(nats: &Fixture, text: &str, delay: Duration) {
    nats.queue.job(&echo(text)).delay(delay).publish().await.unwrap();
}

#[test]
fn a_delayed_job_runs_no_sooner_than_its_time_with_its_labels_and_its_reply() {
    run(async || {
        let nats = Fixture::newest().await;
        let _pool = nats.serve_details(nats.source(1));
        let job = || nats.queue.job(&echo("later")).tenant("acme").header("Trace", "t1");
        let due = SystemTime::now() + 1500 * MS;
        for job in [job().id("a").at(due), job().id("b").delay(1500 * MS)] {
            let sent = SystemTime::now();
            assert_eq!(job.request(HOUR).await.unwrap(), Ok("later".into()));
            assert!(SystemTime::now() >= due.max(sent));
        }
        assert!(SystemTime::now() >= due + 1500 * MS);
        for (delivered, id) in nats.details.take().into_iter().zip(["a", "b"]) {
            assert_eq!((delivered.id.as_deref(), delivered.tenant.as_deref()), (Some(id), Some("acme")));
            assert_eq!((delivered.attempt, delivered.headers), (1, vec![("Trace".into(), "t1".into())]));
        }
        eventually(async || nats.count(DELAYED).await == 0).await;
        assert_eq!(nats.warnings.take(), [""; 0]);
    });
}

#[test]
fn delayed_jobs_are_no_lag_until_they_are_due() {
    run(async || {
        let nats = Fixture::newest().await;
        join_all((0..500).map(|_| delay(&nats, "far", 400 * 24 * HOUR))).await;
        assert_eq!(nats.queue.lag().await.unwrap(), 0);
        delay(&nats, "near", MS).await;
        eventually(async || nats.queue.lag().await.unwrap() == 1).await;
        let counts = nats.queue.admin().counts().await.unwrap();
        assert_eq!((counts.ready, counts.delayed, counts.oldest.is_some()), (1, 500, true));

        // A pool with no worker still moves it, where any consumer of the queue can see it.
        let idle = nats.pool().workers(0).start().unwrap();
        actix::spawn(idle.serve(nats.queue.source()));
        eventually(async || nats.count(JOBS).await == 1).await;
        idle.resize(1).await.unwrap();
        nats.emptied().await;
        assert_eq!(nats.runs.take(), [echo("near")]);
    });
}

#[test]
fn delayed_jobs_outlive_the_server_the_producer_and_the_workers() {
    run(async || {
        for signal in ["INT", "KILL"] {
            let mut nats = Fixture::newest().await;
            let serving = nats.serve(nats.queue.source());
            for (text, after) in [("soon", 2 * SECOND), ("in days", 72 * HOUR)] {
                delay(&nats, text, after).await;
            }
            stop(serving).await;
            nats.server.restart(signal);
            let queue = nats.warnings.queue().open(nats.server.client().await).await.unwrap();
            let _pool = nats.serve(queue.source());
            nats.runs.reaches(1).await;
            assert_eq!(nats.runs.take(), [echo("soon")]);
            eventually(async || queue.admin().counts().await.unwrap().delayed == 1).await;
        }
    });
}

#[test]
fn a_cluster_runs_its_delayed_jobs_though_a_member_is_killed() {
    run(async || {
        let mut nats = Fixture::on_cluster(Server::newest_cluster, 3 * SECOND).await;
        // It asks for no replicas, and is the one that makes the stream of delayed jobs.
        let producer = nats.reopen().await.unwrap();
        for number in 0..20 {
            producer.job(&echo(&number.to_string())).delay(2 * SECOND).publish().await.unwrap();
        }
        let leader = nats.stream(DELAYED).await.cached_info().cluster.clone().unwrap().leader.unwrap();
        let mut members = Vec::from_iter([&mut nats.server].into_iter().chain(&mut nats.peers));
        let names =
            join_all(members.iter().map(async |member| member.client().await.server_info().server_name))
                .await;
        members[names.iter().position(|name| *name == leader).unwrap()].stop("KILL");

        let _pool = nats.serve(nats.queue.source());
        let mut ran = std::collections::HashSet::new();
        eventually(async || {
            ran.extend(nats.runs.take().iter().map(|job| format!("{job:?}")));
            ran.len() == 20
        })
        .await;
    });
}

#[test]
fn many_sources_move_each_due_job_once() {
    run(async || {
        let nats = Fixture::newest().await;
        let _pools = [(); 3].map(|()| nats.serve(nats.queue.source()));
        let sent = futures::stream::iter(0..1000).map(|_| nats.queue.job(&echo("")).delay(MS).publish());
        sent.buffer_unordered(64).try_collect::<Vec<_>>().await.unwrap();
        eventually(async || nats.count(DELAYED).await == 0).await;
        nats.emptied().await;
        assert_eq!(nats.runs.count(), 1000);
    });
}

#[test]
fn a_move_that_was_not_acknowledged_adds_no_second_job() {
    run(async || {
        let nats = Fixture::newest().await;
        delay(&nats, "once", MS).await;
        eventually(async || nats.queue.lag().await.unwrap() == 1).await;
        let due = nats.stream(DELAYED).await.get_raw_message(2).await.unwrap();
        let id = format!("due-2-{}", due.time.unix_timestamp_nanos());
        nats.publish_raw(&[("Nats-Msg-Id", &id)], due.payload).await;
        let _pool = nats.serve(nats.queue.source());
        eventually(async || nats.count(DELAYED).await == 0).await;
        assert_eq!(nats.stream(JOBS).await.cached_info().state.last_sequence, 1);
    });
}

#[test]
fn a_delayed_job_with_a_known_id_is_stored_once_even_when_its_time_has_passed() {
    run(async || {
        let nats = Fixture::newest().await;
        let job = |at| nats.queue.job(&echo("once")).id("order-17").at(at).publish();
        assert!(!job(SystemTime::now() + HOUR).await.unwrap().duplicate);
        assert!(job(SystemTime::UNIX_EPOCH - HOUR).await.unwrap().duplicate);
        assert_eq!(nats.count(DELAYED).await, 1);
    });
}

#[test]
fn a_due_job_waits_for_room_in_a_full_queue() {
    run(async || {
        let nats = Fixture::newest().await;
        nats.alter(JOBS, json!({ "max_msgs": 1 })).await;
        nats.publish([Job::Hold(0)]).await;
        let _pool = nats.serve(nats.queue.source());
        delay(&nats, "due", MS).await;
        nats.warnings.of(&["cannot queue a job that is due"]).await;
        nats.gate.open();
        nats.runs.reaches(2).await;
        assert_eq!(nats.runs.take(), [Job::Hold(0), echo("due")]);
    });
}

#[test]
fn a_full_stream_of_delayed_jobs_refuses_new_ones_and_drops_none() {
    run(async || {
        let nats = Fixture::on(Server::newest(""), |queue| queue.max_bytes(100_000)).await;
        let producers = join_all((0..4).map(|_| nats.reopen())).await;
        let (job, due) = (echo(&"x".repeat(4000)), SystemTime::now() + 3 * SECOND);
        let sent = producers.iter().flatten().cycle().take(40).map(|queue| queue.job(&job).at(due).publish());
        let (stored, refused): (Vec<_>, Vec<_>) = join_all(sent).await.into_iter().partition(Result::is_ok);
        assert!(!stored.is_empty() && !refused.is_empty(), "{stored:?} {refused:?}");
        assert!(
            refused
                .iter()
                .all(|sent| sent.as_ref().is_err_and(|error| error.to_string().contains("is full")))
        );
        let _pool = nats.serve(nats.queue.source());
        eventually(async || nats.count(DELAYED).await == 0).await;
        nats.emptied().await;
        assert_eq!(nats.runs.count(), stored.len());
    });
}

#[test]
fn a_stream_that_would_drop_delayed_jobs_is_given_none() {
    run(async || {
        for (name, changes) in [
            ("max_age", json!({ "max_age": 3_600_000_000_000_u64 })),
            ("max_msgs_per_subject", json!({ "max_msgs_per_subject": 1 })),
            ("allow_msg_schedules", json!({ "allow_msg_schedules": false })),
            ("subject_transform", json!({ "subject_transform": { "src": ">", "dest": "other.>" } })),
        ] {
            let nats = Fixture::newest().await;
            delay(&nats, "", HOUR).await;
            nats.remake(DELAYED, changes).await;
            let sent = nats.reopen().await.unwrap().job(&echo("")).delay(HOUR).publish().await;
            assert!(matches!(sent, Err(Error::Invalid { setting, .. }) if setting == name), "{sent:?}");
        }
    });
}

#[test]
fn the_consumer_of_due_jobs_is_made_again_and_one_that_would_take_them_early_is_not_used() {
    run(async || {
        let nats = Fixture::newest().await;
        delay(&nats, "far", HOUR).await;
        let unfiltered = json!({ "stream_name": DELAYED, "config": { "durable_name": "movers", "ack_policy": "explicit" } });
        nats.stream(DELAYED).await.delete_consumer("movers").await.unwrap();
        nats.api(&format!("CONSUMER.CREATE.{DELAYED}.movers"), unfiltered).await;
        let _pool = nats.serve(nats.queue.source());
        nats.warnings.of(&["no delayed job runs until the setting `filter_subject`"]).await;
        let schedule =
            [("Nats-Schedule", "@at 2020-01-01T00:00:00Z"), ("Nats-Schedule-Target", "actix-pool.work.due")];
        nats.store("delayed.from-another-language", &schedule, r#"{"echo":"near"}"#).await;
        nats.stream(DELAYED).await.delete_consumer("movers").await.unwrap();
        nats.runs.reaches(1).await;
        eventually(async || nats.count(DELAYED).await == 1).await;
        assert_eq!(nats.runs.take(), [echo("near")]);
    });
}

#[test]
fn a_time_that_the_server_would_take_for_past_is_refused() {
    run(async || {
        let nats = Fixture::newest().await;
        for too_long in [300 * 365 * 24 * HOUR, Duration::MAX] {
            let sent = nats.queue.job(&echo("")).delay(too_long).publish().await;
            assert!(matches!(sent, Err(Error::Invalid { setting: "delay", .. })), "{sent:?}");
        }
    });
}

#[test]
fn an_older_server_gives_a_clear_error_unless_the_job_is_due_already() {
    run(async || {
        let nats = Fixture::on(Server::without_schedules(), |queue| queue).await;
        let job = || nats.queue.job(&echo(""));
        for later in [job().delay(HOUR), job().at(SystemTime::now() + HOUR)] {
            let error = later.publish().await.unwrap_err();
            assert!(
                matches!(error, Error::Invalid { setting: "delay", .. })
                    && error.to_string().contains("2.12")
            );
        }
        for now in [job().delay(Duration::ZERO), job().at(SystemTime::now())] {
            now.publish().await.unwrap();
        }
        assert_eq!((nats.count(JOBS).await, nats.jetstream.stream_names().count().await), (2, 3));
    });
}

#[test]
fn a_job_that_falls_due_in_a_full_account_runs_once_there_is_room() {
    run(async || {
        let account = "A { jetstream { max_file: 100KB }, users: [{ user: a, password: test }] }";
        let server = Server::newest(&format!("accounts {{ {account} }}\nno_auth_user: a"));
        let nats = Fixture::on(server, |queue| queue).await;
        let (job, due) = (echo(&"x".repeat(20_000)), SystemTime::now() + SECOND);
        nats.queue.job(&job).at(due).publish().await.unwrap();
        while nats.queue.publish(&echo(&"x".repeat(5000))).await.is_ok() {}
        // The server says nothing of a schedule that it could not carry out.
        eventually(async || SystemTime::now() > due + SECOND).await;
        let _pool = nats.serve(nats.queue.source());
        eventually(async || nats.count(DELAYED).await == 0).await;
        nats.emptied().await;
        assert_eq!(nats.runs.take().iter().filter(|ran| **ran == job).count(), 1);
    });
}

#[test]
fn the_largest_delayed_job_can_be_read_back_within_the_server_s_limit() {
    run(async || {
        let nats = Fixture::newest().await;
        let job = |letters| nats.queue.job(&echo(&"x".repeat(letters))).delay(HOUR).publish();
        let most = nats.client.max_payload();
        let Err(Error::TooLarge { size, limit, .. }) = job(most).await else { panic!("it was stored") };
        job(most - (size - limit) - 16).await.unwrap();
        let read = nats.api(&format!("STREAM.MSG.GET.{DELAYED}"), json!({ "seq": 1 })).await;
        assert!((most - 2048..most).contains(&read.to_string().len()));
    });
}

#[test]
fn a_due_job_that_has_become_too_large_is_a_dead_letter_and_can_be_replayed() {
    run(async || {
        let (nats, large) = (Fixture::newest().await, "x".repeat(2000));
        delay(&nats, &large, MS).await;
        nats.alter(JOBS, json!({"max_msg_size": 1000})).await;
        let _pool = nats.serve(nats.source(1));
        nats.dead_letter(1).await;
        eventually(async || nats.count(DELAYED).await == 0).await;
        nats.alter(JOBS, json!({"max_msg_size": -1})).await;
        nats.reopen().await.unwrap().admin().replay_all().await.unwrap();
        nats.runs.reaches(1).await;
    });
}
