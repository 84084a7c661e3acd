//! Answers of the server that look like "stored" and are not, and what a refusal leaves behind.

use actix_pool::nats::Error;
use actix_pool::{Backoff, Retry};
use async_nats::jetstream::stream;
use futures::StreamExt;
use futures::future::join_all;

use crate::fixture::*;
use crate::support::{HOUR, run};

/// Waits until the queue's jobs have had so many deliveries in all, or have left it.
async fn delivered(nats: &Fixture, times: u64) {
    eventually(async || {
        nats.consumer().await.delivered.consumer_sequence >= times || nats.count(JOBS).await == 0
    })
    .await;
}

/// Leaves the dead-letter stream with one message, and no room.
async fn fill_dead_letters(nats: &Fixture) {
    nats.change_stream(DEAD, |config| config.max_messages = 1).await;
    nats.store("dead", &[], "filler").await;
}

/// Queues the first job, which is not JSON, and gives the id of its dead letter.
async fn queue_bad_job(nats: &Fixture, payload: &str) -> String {
    nats.publish_raw(&[], payload).await;
    format!("1-{}", nats.stream(JOBS).await.get_raw_message(1).await.unwrap().time.unix_timestamp_nanos())
}

/// A payload that leaves no room for a dead letter's headers.
fn largest(nats: &Fixture, letter: &str) -> String {
    letter.repeat(nats.client.max_payload())
}

/// The payload of each dead letter, wherever it is kept, sorted.
async fn dead_payloads(nats: &Fixture) -> Vec<String> {
    let dead = nats.stream(DEAD).await;
    let mut payloads = Vec::new();
    for sequence in 1..=dead.cached_info().state.last_sequence {
        let Ok(mut message) = dead.get_raw_message(sequence).await else { continue };
        if message.subject.as_str() == "actix-pool.work.dead" {
            if let Some(at) = message.headers.get("Actix-Pool-Payload-At") {
                let Ok(kept) = dead.get_raw_message(at.as_str().parse().unwrap()).await else { continue };
                message = kept;
            }
            payloads.push(String::from_utf8(message.payload.into()).unwrap());
        }
    }
    payloads.sort();
    payloads
}

#[test]
fn a_cluster_keeps_jobs_whose_dead_letters_it_refused_and_takes_them_once_there_is_room() {
    run(async || {
        let nats = Fixture::replicated().await;
        nats.change_stream(DEAD, |config| {
            config.max_messages = 1;
            // So that the test cannot pass by waiting until the ids are forgotten.
            config.duplicate_window = HOUR;
        })
        .await;
        nats.publish(["a", "b", "c"].map(|text| Job::Panic(text.into()))).await;
        let _pool = nats.serve(nats.source(1));
        // One is stored at once. The others are refused, repeated, and come a third time.
        delivered(&nats, 7).await;
        assert_eq!((nats.count(JOBS).await, nats.count(DEAD).await), (2, 1));

        nats.change_stream(DEAD, |config| config.max_messages = -1).await;
        nats.emptied().await;
        assert_eq!(
            dead_payloads(&nats).await,
            ["a", "b", "c"].map(|text| format!(r#"{{"panic":"{text}"}}"#))
        );
        assert_eq!(nats.runs.count(), 3);
    });
}

#[test]
fn a_job_that_a_cluster_refused_is_not_called_stored_when_it_is_sent_again() {
    run(async || {
        let nats = Fixture::replicated().await;
        nats.change_stream(JOBS, |config| config.max_messages = 1).await;
        nats.publish([echo("fills the queue")]).await;
        let job = || nats.queue.job(&echo("refused")).id("order-17");
        for _ in 0..2 {
            let sent = job().publish().await;
            assert!(matches!(sent, Err(Error::Broker(_))), "{sent:?}");
        }
        let asked = job().request(HOUR).await;
        assert!(matches!(asked, Err(Error::Broker(_))), "{asked:?}");

        nats.change_stream(JOBS, |config| config.max_messages = -1).await;
        // Whether the id is still in the way depends on the server's version.
        match job().publish().await {
            Ok(stored) => assert_eq!((stored.sequence, nats.count(JOBS).await), (2, 2)),
            Err(error) => assert!(error.to_string().contains("duplicate_window"), "{error}"),
        }
    });
}

#[test]
fn all_who_send_one_id_to_a_cluster_at_once_are_told_where_the_job_is() {
    run(async || {
        let nats = Fixture::replicated().await;
        let sent = join_all((0..20).map(|_| nats.queue.job(&echo("once")).id(17).publish())).await;
        let stored = Vec::from_iter(sent.into_iter().map(Result::unwrap));
        assert!(stored.iter().all(|stored| stored.sequence == 1), "{stored:?}");
        assert_eq!(stored.iter().filter(|stored| !stored.duplicate).count(), 1);
    });
}

#[test]
fn a_cluster_takes_large_dead_letters_as_soon_as_both_parts_fit() {
    run(async || {
        let nats = Fixture::replicated().await;
        nats.change_stream(DEAD, |config| config.max_messages = 1).await;
        let payloads = ["a", "b"].map(|letter| largest(&nats, letter));
        for payload in &payloads {
            nats.publish_raw(&[], payload.clone()).await;
        }
        let _pool = nats.serve(nats.source(1));
        delivered(&nats, 4).await;
        for (room, left) in [(2, 1), (4, 0)] {
            nats.change_stream(DEAD, |config| config.max_messages = room).await;
            eventually(async || nats.count(JOBS).await <= left).await;
        }
        assert!(dead_payloads(&nats).await == payloads);
    });
}

#[test]
fn a_dead_letter_that_is_there_already_is_not_stored_twice() {
    run(async || {
        let nats = Fixture::new().await;
        let id = queue_bad_job(&nats, "bad").await;
        nats.store("dead", &[("Nats-Msg-Id", &id)], "bad").await;
        let _pool = nats.serve(nats.source(1));
        nats.emptied().await;
        assert_eq!(dead_payloads(&nats).await, ["bad"]);
    });
}

#[test]
fn a_large_dead_letter_that_is_there_already_leaves_no_second_payload() {
    run(async || {
        let nats = Fixture::new().await;
        let payload = largest(&nats, "x");
        let id = queue_bad_job(&nats, &payload).await;
        let at = nats.store("dead.payload", &[], payload.clone()).await.to_string();
        nats.store("dead", &[("Nats-Msg-Id", &id), ("Actix-Pool-Payload-At", &at)], "").await;
        let _pool = nats.serve(nats.source(1));
        nats.emptied().await;
        assert_eq!(nats.count(DEAD).await, 2);
        assert!(dead_payloads(&nats).await == [payload]);
    });
}

#[test]
fn a_dead_letter_that_was_purged_before_its_job_left_is_stored_again() {
    run(async || {
        let nats = Fixture::new().await;
        let id = queue_bad_job(&nats, "bad").await;
        nats.store("dead", &[("Nats-Msg-Id", &id)], "bad").await;
        nats.stream(DEAD).await.purge().await.unwrap();
        let _pool = nats.serve(nats.source(1));
        nats.emptied().await;
        assert_eq!(dead_payloads(&nats).await, ["bad"]);
        let letter = nats.stream(DEAD).await.get_raw_message(2).await.unwrap();
        assert_eq!(header(&letter.headers, "Nats-Msg-Id"), format!("{id}-1"));
    });
}

#[test]
fn a_dead_letter_whose_payload_has_gone_is_stored_again() {
    run(async || {
        let nats = Fixture::new().await;
        let payload = largest(&nats, "x");
        let id = queue_bad_job(&nats, &payload).await;
        let at = nats.store("dead.payload", &[], payload.clone()).await;
        nats.store("dead", &[("Nats-Msg-Id", &id), ("Actix-Pool-Payload-At", &at.to_string())], "").await;
        nats.stream(DEAD).await.delete_message(at).await.unwrap();
        let _pool = nats.serve(nats.source(1));
        nats.emptied().await;
        assert!(dead_payloads(&nats).await == [payload]);
    });
}

#[test]
fn another_letter_with_the_same_id_does_not_stand_in_for_a_job_s_own() {
    run(async || {
        let nats = Fixture::new().await;
        let id = queue_bad_job(&nats, "bad").await;
        nats.store("dead", &[("Nats-Msg-Id", &id)], "other").await;
        let _pool = nats.serve(nats.source(1));
        nats.emptied().await;
        assert_eq!(dead_payloads(&nats).await, ["bad", "other"]);
    });
}

#[test]
fn a_job_with_no_attempt_left_waits_for_room_and_not_for_its_backoff() {
    run(async || {
        let nats = Fixture::new().await;
        fill_dead_letters(&nats).await;
        nats.publish([Job::Panic("!".into())]).await;
        let retry = Retry::attempts(1).backoff(Backoff::exponential(HOUR, HOUR));
        let _pool = nats.serve(nats.queue.source().retry(retry));
        nats.warnings.of(&["stays in the queue"]).await;
        nats.change_stream(DEAD, |config| config.max_messages = -1).await;
        assert_eq!(header(&nats.dead_letter(2).await.headers, "Actix-Pool-Failure"), "failed");
    });
}

#[test]
fn an_undecodable_job_that_waits_for_room_is_not_taken_for_lost() {
    run(async || {
        let nats = Fixture::new().await;
        fill_dead_letters(&nats).await;
        nats.publish_raw(&[], "bad").await;
        let _pool = nats.serve(nats.source(1));
        delivered(&nats, 3).await;
        nats.change_stream(DEAD, |config| config.max_messages = -1).await;
        assert_eq!(header(&nats.dead_letter(2).await.headers, "Actix-Pool-Failure"), "undecodable");
    });
}

#[test]
fn a_job_that_no_server_listens_for_yet_is_sent_again_for_a_while() {
    run(async || {
        let nats = Fixture::new().await;
        nats.jetstream.delete_stream(JOBS).await.unwrap();
        let client = nats.jetstream.client();
        assert!(matches!(nats.queue.publish(&echo("in vain")).await, Err(Error::Broker(_))));

        // The queue has the same connection, so the first try comes before anybody listens.
        let mut sending = std::pin::pin!(nats.queue.job(&echo("early")).publish());
        assert!(futures::poll!(&mut sending).is_pending());
        let mut listener = client.subscribe("actix-pool.work.jobs").await.unwrap();
        tokio::spawn(async move {
            let inbox = listener.next().await.unwrap().reply.unwrap();
            client.publish(inbox, format!(r#"{{"stream":"{JOBS}","seq":7}}"#).into()).await.unwrap();
        });
        assert_eq!(sending.await.unwrap().sequence, 7);
    });
}

#[test]
fn a_job_that_another_stream_took_is_not_called_stored() {
    run(async || {
        let nats = Fixture::new().await;
        nats.jetstream.delete_stream(JOBS).await.unwrap();
        let subjects = vec!["actix-pool.work.jobs".into()];
        let other = stream::Config { name: "other".into(), subjects, ..Default::default() };
        nats.jetstream.create_stream(other).await.unwrap();
        let sent = nats.queue.publish(&echo("astray")).await;
        assert!(matches!(&sent, Err(Error::Broker(why)) if why.to_string().contains("`other`")), "{sent:?}");
    });
}

#[test]
fn serve_warns_if_it_ends_unheard_and_only_then() {
    run(async || {
        let mut nats = Fixture::new().await;
        for server_goes in [false, true] {
            let serving = nats.serve(nats.queue.source());
            nats.queue.request(&echo("done"), HOUR).await.unwrap().unwrap();
            if server_goes {
                nats.server.stop("KILL");
            }
            stop(serving).await;
            let warned =
                nats.warnings.take().iter().any(|warning| warning.contains("may be delivered again"));
            assert_eq!(warned, server_goes);
        }
    });
}

#[test]
fn a_job_stays_queued_while_its_letter_would_push_its_payload_out() {
    run(async || {
        let nats = Fixture::new().await;
        nats.change_stream(DEAD, |config| {
            (config.max_messages, config.discard) = (1, stream::DiscardPolicy::Old)
        })
        .await;
        let payload = largest(&nats, "x");
        nats.publish_raw(&[], payload.clone()).await;
        let _pool = nats.serve(nats.source(1));
        delivered(&nats, 2).await;
        nats.change_stream(DEAD, |config| config.max_messages = -1).await;
        nats.emptied().await;
        assert!(dead_payloads(&nats).await == [payload]);
    });
}
