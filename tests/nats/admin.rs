//! An operator's calls: counts, and listing, replaying and deleting dead letters.

use std::task::Poll;
use std::time::SystemTime;

use actix_pool::nats::{DeadJob, Error, QueueAdmin, QueueCounts};
use actix_pool::{Backoff, Retry};
use serde_json::json;

use crate::fixture::*;
use crate::support::{HOUR, run};

/// Stores dead letters whose jobs echo their numbers, from 1.
async fn bury(nats: &Fixture, letters: u64) {
    for number in 1..=letters {
        nats.store("dead", &[("Actix-Pool-Reason", "why")], format!(r#"{{"echo":"{number}"}}"#)).await;
    }
}

/// Makes a dead letter in two parts of a job with no room for one more header.
async fn bury_largest(nats: &Fixture) -> String {
    let payload = format!(r#"{{"panic":"{}"}}"#, "x".repeat(nats.client.max_payload() - 12));
    nats.publish_raw(&[], payload.clone()).await;
    let serving = nats.serve(nats.source(1));
    nats.emptied().await;
    stop(serving).await;
    payload
}

fn sequences(letters: Result<Vec<DeadJob>, Error>) -> Vec<u64> {
    letters.unwrap().iter().map(|letter| letter.sequence).collect()
}

#[test]
fn the_counts_tell_ready_active_and_dead_jobs_apart_and_give_the_oldest_ones_age() {
    run(async || {
        let nats = Fixture::new().await;
        let admin: QueueAdmin = nats.queue.admin();
        assert_eq!(admin.counts().await.unwrap(), QueueCounts::default());
        bury_largest(&nats).await;

        let before = SystemTime::now();
        nats.publish([Job::FailUntil(9), Job::Hold(0)]).await;
        let retry = Retry::attempts(2).backoff(Backoff::fixed(HOUR));
        let _pool = nats.serve(nats.queue.source().retry(retry).fail_on_err().prefetch(0));
        nats.gate.reached_by(1).await;
        let after = SystemTime::now();
        nats.publish(["a", "b", "c"].map(echo)).await;
        eventually(async || admin.counts().await.unwrap().ready == 3).await;
        let at_least = after.elapsed().unwrap();
        // From a task that must be `Send`, as a web page's would be.
        let counts = tokio::spawn(async move { admin.counts().await }).await.unwrap().unwrap();
        assert_eq!((counts.ready, counts.active, counts.delayed, counts.dead), (3, 2, 0, 1));
        assert!((at_least..=before.elapsed().unwrap()).contains(&counts.oldest.unwrap()), "{counts:?}");
    });
}

#[test]
fn a_dead_letter_is_listed_whole_and_replayed_with_its_labels_and_all_its_attempts() {
    run(async || {
        let (nats, began) = (Fixture::new().await, SystemTime::now());
        let _pool = nats.serve_details(nats.source(2));
        let job =
            nats.queue.job(&Job::FailUntil(4)).id("é 17").tenant("acme").header("a", "1").header("a", "2");
        job.request(HOUR).await.unwrap().unwrap_err();
        let admin = nats.queue.admin();
        let letter = admin.dead_letters(0, 9).await.unwrap().remove(0);
        assert_eq!((letter.sequence, letter.failure.as_str(), letter.deliveries), (1, "failed", 2));
        assert!(
            letter.reason.ends_with(r#"{"Err":"run 2"}"#)
                && (began..SystemTime::now()).contains(&letter.time)
        );
        assert_eq!(letter.payload.unwrap(), br#"{"fail_until":4}"#);
        let first = nats.details.take().remove(0);
        assert_eq!((&letter.id, &letter.tenant, &letter.headers), (&first.id, &first.tenant, &first.headers));

        assert_eq!([admin.replay(1).await.unwrap(), admin.replay(1).await.unwrap()], [true, false]);
        nats.emptied().await;
        let again = nats.details.take();
        assert_eq!((&again[0], again.len(), nats.count(DEAD).await), (&first, 2, 0));
    });
}

#[test]
fn pages_go_either_way_past_gaps_and_payloads() {
    run(async || {
        let nats = Fixture::new().await;
        let admin = nats.queue.admin();
        assert_eq!(sequences(admin.latest_dead_letters(5).await), [0; 0]);
        bury(&nats, 40).await;
        for sequence in [1, 4].into_iter().chain(7..=38).chain([40]) {
            assert!(admin.delete(sequence).await.unwrap());
        }
        let payload = bury_largest(&nats).await;
        for (after, page) in [(0, &[2, 3, 5][..]), (5, &[6, 39, 42]), (42, &[]), (u64::MAX, &[])] {
            assert_eq!(sequences(admin.dead_letters(after, 3).await), page);
        }
        assert_eq!(sequences(admin.dead_letters(0, 0).await), [0; 0]);
        assert_eq!(sequences(admin.latest_dead_letters(4).await), [42, 39, 6, 5]);
        let handle = admin.clone();
        let all = tokio::spawn(async move { handle.latest_dead_letters(usize::MAX).await }).await.unwrap();
        assert_eq!(sequences(all), [42, 39, 6, 5, 3, 2]);
        assert!(admin.latest_dead_letters(1).await.unwrap()[0].payload == Some(payload.into()));
    });
}

#[test]
fn a_page_of_large_letters_ends_early() {
    run(async || {
        let nats = Fixture::new().await;
        for _ in 0..18 {
            nats.store("dead", &[], "x".repeat(1_000_000)).await;
        }
        assert_eq!(nats.queue.admin().dead_letters(0, usize::MAX).await.unwrap().len(), 17);
    });
}

#[test]
fn deleting_takes_a_letter_with_its_payload_and_nothing_else() {
    run(async || {
        let nats = Fixture::new().await;
        let admin = nats.queue.admin();
        bury_largest(&nats).await;
        bury(&nats, 2).await;
        let forged = nats.store("dead", &[("Actix-Pool-Payload-At", "3")], "").await;
        for no_letter in [0, 1, 99, u64::MAX] {
            assert!(!admin.delete(no_letter).await.unwrap() && !admin.replay(no_letter).await.unwrap());
        }
        assert!(admin.delete(2).await.unwrap() && admin.delete(forged).await.unwrap());
        assert_eq!((sequences(admin.dead_letters(0, 9).await), nats.count(DEAD).await), (vec![3, 4], 2));
        assert_eq!(admin.delete_all().await.unwrap(), 2);
        assert_eq!((nats.count(DEAD).await, nats.count(JOBS).await), (0, 0));
    });
}

#[test]
fn a_job_of_the_largest_size_is_replayed_whole() {
    run(async || {
        let nats = Fixture::new().await;
        let payload = bury_largest(&nats).await;
        assert!(nats.queue.admin().replay(2).await.unwrap());
        assert!(nats.stream(JOBS).await.get_raw_message(2).await.unwrap().payload == payload);
        assert_eq!(nats.count(DEAD).await, 0);
    });
}

#[test]
fn replaying_all_ends_though_the_jobs_die_again_and_keeps_their_versions() {
    run(async || {
        let nats = Fixture::new().await;
        let _pool = nats.serve(nats.source(1));
        for _ in 0..20 {
            nats.publish_raw(&[("Actix-Pool-Version", "2")], r#"{"echo":"new"}"#).await;
        }
        nats.emptied().await;
        let admin = nats.queue.admin();
        assert_eq!(tokio::spawn(async move { admin.replay_all().await }).await.unwrap().unwrap(), 20);
        nats.emptied().await;
        assert_eq!((nats.count(DEAD).await, nats.runs.count()), (20, 0));
    });
}

#[test]
fn a_replay_that_is_dropped_at_any_step_loses_nothing_and_repeats_nothing() {
    run(async || {
        let nats = Fixture::new().await;
        let admin = nats.queue.admin();
        bury(&nats, 12).await;
        let mut steps = 0;
        loop {
            steps += 1;
            let (mut replay, mut left) = (Box::pin(admin.replay_all()), steps);
            let cut_short = std::future::poll_fn(|cx| {
                left -= 1;
                let polled = replay.as_mut().poll(cx).map(Some);
                if polled.is_pending() && left == 0 { Poll::Ready(None) } else { polled }
            });
            if cut_short.await.is_some_and(|replayed| replayed.is_ok()) {
                break;
            }
        }
        assert!(steps > 5, "{steps}");
        let _pool = nats.serve(nats.source(1));
        nats.emptied().await;
        assert_eq!(nats.runs.take(), Vec::from_iter((1..=12).map(|number| echo(&number.to_string()))));
    });
}

#[test]
fn a_replay_that_a_cluster_refuses_keeps_the_letter_and_works_once_there_is_room() {
    run(async || {
        let nats = Fixture::replicated().await;
        nats.change_stream(JOBS, |config| (config.max_messages, config.duplicate_window) = (1, HOUR)).await;
        bury(&nats, 3).await;
        let admin = nats.queue.admin();
        for _ in 0..2 {
            assert!(matches!(admin.replay_all().await, Err(Error::Broker(_))));
            assert_eq!((nats.count(JOBS).await, nats.count(DEAD).await), (1, 2));
        }
        nats.change_stream(JOBS, |config| config.max_messages = -1).await;
        assert_eq!(admin.replay_all().await.unwrap(), 2);
        assert_eq!((nats.count(JOBS).await, nats.count(DEAD).await), (3, 0));
    });
}

#[test]
fn a_letter_that_cannot_be_replayed_stays_and_holds_up_no_other() {
    run(async || {
        let nats = Fixture::new().await;
        nats.store("dead", &[("Actix-Pool-Payload-At", "99")], "").await;
        nats.store("dead", &[], "x".repeat(3000)).await;
        bury(&nats, 1).await;
        nats.alter(JOBS, json!({ "max_msg_size": 2000 })).await;
        let admin = nats.queue.admin();
        assert!(admin.replay(1).await.unwrap_err().to_string().contains("has been removed"));
        assert!(matches!(admin.replay_all().await, Err(Error::TooLarge { limit: 2000, .. })));
        let left = admin.dead_letters(0, 9).await.unwrap();
        assert_eq!((left.len(), &left[0].payload, nats.count(JOBS).await), (2, &None, 1));

        nats.alter(DEAD, json!({ "deny_delete": true })).await;
        assert!(matches!(admin.replay(2).await, Err(Error::Invalid { setting: "deny_delete", .. })));
        assert!(matches!(admin.delete(2).await, Err(Error::Broker(_))));
    });
}
