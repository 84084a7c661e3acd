//! A queue that release 0.1.0 left behind, and one that its workers share with ours.
//!
//! `version-1.json` holds the settings and the messages that it stored on nats-server 2.9.10, byte for byte.
//! Never change that file. Its dead-letter stream was limited to 600 bytes a message, so one letter is in two parts.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::time::SystemTime;

use actix_pool::nats::DeadJob;
use async_nats::jetstream::consumer::PullConsumer;
use futures::StreamExt;
use serde_json::{Value, json};

use crate::fixture::*;
use crate::server::Server;
use crate::support::{HOUR, MS, SECOND, run};

fn version_1() -> Value {
    serde_json::from_str(include_str!("version-1.json")).unwrap()
}

/// The streams and the consumer as that release makes them, with no message.
async fn released_queue(server: Server) -> Fixture {
    let (mut nats, stored) = (Fixture::on(server, |queue| queue).await, version_1());
    for config in stored["streams"].as_array().unwrap() {
        let name = config["name"].as_str().unwrap();
        nats.delete(name).await;
        nats.api(&format!("STREAM.CREATE.{name}"), config.clone()).await;
    }
    let consumer = json!({ "stream_name": JOBS, "config": stored["consumer"] });
    nats.api(&format!("CONSUMER.CREATE.{JOBS}.workers"), consumer).await;
    nats.queue = nats.reopen().await.unwrap();
    assert_eq!(nats.warnings.take(), [""; 0]);
    nats
}

/// Stores the messages of one stream, past any client that might tidy them. `subject` replaces their own.
async fn restore(nats: &Fixture, tail: &str, subject: Option<&str>) {
    let mut socket = TcpStream::connect(nats.server.url().trim_start_matches("nats://")).unwrap();
    socket.write_all(b"CONNECT {\"headers\":true,\"verbose\":false}\r\n").unwrap();
    let mut count = 0;
    for message in version_1()["messages"].as_array().unwrap() {
        let [own, headers, payload] =
            ["subject", "headers", "payload"].map(|key| message[key].as_str().unwrap());
        if own.starts_with(&format!("actix-pool.work.{tail}")) {
            let (subject, sizes) = (subject.unwrap_or(own), (headers.len(), headers.len() + payload.len()));
            match sizes {
                (0, all) => write!(socket, "PUB {subject} {all}\r\n{payload}\r\n").unwrap(),
                (head, all) => {
                    write!(socket, "HPUB {subject} {head} {all}\r\n{headers}{payload}\r\n").unwrap()
                }
            }
            count += 1;
        }
    }
    socket.write_all(b"PING\r\n").unwrap();
    assert!(BufReader::new(&socket).lines().any(|line| line.unwrap() == "PONG"));
    eventually(async || nats.count(&format!("actix-pool_work_{tail}")).await == count).await;
}

#[test]
fn its_jobs_run_with_their_ids_their_replies_and_their_notes() {
    run(async || {
        let nats = released_queue(Server::start()).await;
        restore(&nats, "jobs", None).await;
        // A note is named after its job's place and time, which are new.
        let stored_at = nats.stream(JOBS).await.get_raw_message(1).await.unwrap().time.unix_timestamp_nanos();
        restore(&nats, "notes", Some(&format!("actix-pool.work.notes.1-{stored_at}"))).await;
        nats.lose_deliveries(1).await;
        assert!(nats.queue.job(&echo("again")).id(" Nats-17\n").publish().await.unwrap().duplicate);

        let mut replies =
            nats.client.subscribe("actix-pool.work.reply.8Z5osgxrRofnxtbz8alBdb").await.unwrap();
        let _pool = nats.serve_details(nats.source(2));
        assert_eq!(replies.next().await.unwrap().payload, r#"{"Ok":"asked"}"#);
        nats.emptied().await;
        let mut ran =
            Vec::from_iter(nats.details.take().into_iter().map(|ran| (ran.job, ran.attempt, ran.id)));
        ran.sort_by_key(|ran| format!("{ran:?}"));
        let id = Some(" Nats-17\n".into());
        // The note has one failure, so the second is the last.
        assert_eq!(ran, [(echo("asked"), 1, None), (echo("café"), 1, id), (Job::FailUntil(9), 2, None)]);
        assert_eq!(header(&nats.dead_letter(1).await.headers, "Actix-Pool-Job-Version"), "1");
    });
}

#[test]
fn its_dead_letters_are_listed_whole_and_replayed_as_they_were_published() {
    run(async || {
        let nats = released_queue(Server::start()).await;
        restore(&nats, "dead", None).await;
        let admin = nats.queue.admin();
        let letters = admin.dead_letters(0, 9).await.unwrap();
        let large = format!(r#"{{"echo":"{}"}}"#, "x".repeat(450));
        let expected = [
            (1, "failed", 2, r#"error: {"Err":"5% Nats-é"}"#, r#"{"fail_until":0}"#),
            (2, "undecodable", 1, "at line 1 column 1", "not json"),
            (3, "unknown-version", 1, "not version 2", r#"{"echo":"new"}"#),
            (5, "failed", 2, r#"error: {"Err":"too long"}"#, &large),
        ];
        assert_eq!((letters.len(), admin.counts().await.unwrap().dead), (4, 4));
        for (letter, (sequence, failure, deliveries, reason, payload)) in letters.iter().zip(expected) {
            assert_eq!(
                (letter.sequence, &*letter.failure, letter.deliveries),
                (sequence, failure, deliveries)
            );
            assert!(letter.reason.ends_with(reason) && letter.payload == Some(payload.into()), "{letter:?}");
        }
        assert_eq!(letters[0].id.as_deref(), Some("order é 16"));
        assert_eq!(letters[1].headers, ["t1", "t2"].map(|value| ("Trace".into(), value.into())));

        assert_eq!((admin.replay_all().await.unwrap(), nats.count(DEAD).await), (4, 0));
        let _pool = nats.serve_details(nats.source(1));
        nats.emptied().await;
        let ran = Vec::from_iter(nats.details.take().into_iter().map(|ran| (ran.job, ran.id)));
        assert_eq!(ran, [(Job::FailUntil(0), letters[0].id.clone()), (echo(&"x".repeat(450)), None)]);
        let essence =
            |letter: &DeadJob| (letter.failure.clone(), letter.headers.clone(), letter.payload.clone());
        let mut again = Vec::from_iter(admin.dead_letters(0, 9).await.unwrap().iter().map(essence));
        again.sort();
        assert_eq!(again, Vec::from_iter(letters[1..3].iter().map(essence)));
    });
}

#[test]
fn a_new_queue_has_the_settings_that_its_workers_expect() {
    run(async || {
        let new = Fixture::on(Server::start(), |queue| queue.ack_wait(30 * SECOND)).await;
        let old = released_queue(Server::start()).await;
        old.alter(DEAD, json!({ "max_msg_size": -1 })).await;
        let streams = [JOBS, DEAD, NOTES].map(|stream| format!("STREAM.INFO.{stream}"));
        for part in streams.into_iter().chain([format!("CONSUMER.INFO.{JOBS}.workers")]) {
            assert_eq!(new.api(&part, json!({})).await["config"], old.api(&part, json!({})).await["config"]);
        }
    });
}

/// Its worker takes whatever the consumer `workers` delivers, and runs it if it is JSON of version 1.
#[test]
fn its_workers_get_a_delayed_job_no_sooner_than_its_time_and_as_any_other_job() {
    run(async || {
        let nats = released_queue(Server::newest("")).await;
        let workers: PullConsumer = nats.stream(JOBS).await.get_consumer("workers").await.unwrap();
        let mut delivered = workers.messages().await.unwrap();
        let mover = nats.pool().workers(0).start().unwrap();
        actix::spawn(mover.serve(nats.queue.source()));

        let due = SystemTime::now() + 1500 * MS;
        nats.queue.job(&echo("far")).delay(72 * HOUR).publish().await.unwrap();
        nats.queue.job(&echo("near")).id(17).tenant("acme").header("a", "1").at(due).publish().await.unwrap();
        let job = delivered.next().await.unwrap().unwrap();
        assert!(SystemTime::now() >= due);
        assert_eq!(job.payload, r#"{"echo":"near"}"#);
        assert_eq!(header(job.headers.as_ref().unwrap(), "Actix-Pool-Version"), "1");
        job.double_ack().await.unwrap();
        eventually(async || nats.count(DELAYED).await == 1).await;
        nats.emptied().await;
    });
}
