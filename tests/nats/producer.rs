//! Opening a queue, publishing, and waiting for replies.

use std::collections::HashMap;
use std::io;
use std::time::Duration;

use actix_pool::nats::{Error, Queue};
use async_nats::jetstream::consumer::pull;
use futures::StreamExt;

use crate::fixture::*;
use crate::support::{HOUR, MS, run};

#[test]
fn each_request_gets_its_own_reply_and_the_queue_empties() {
    run(async || {
        let nats = Fixture::new().await;
        let _pools = [nats.serve(nats.queue.source()), nats.serve(nats.queue.source())];
        let requests = (0..50).map(|n| nats.queue.request(&echo(&n.to_string()), Duration::MAX));
        for (n, reply) in futures::future::join_all(requests).await.into_iter().enumerate() {
            assert_eq!(reply.unwrap(), Ok(n.to_string()));
        }
        nats.emptied().await;
        assert_eq!((nats.runs.count(), nats.count(DEAD).await, nats.count(NOTES).await), (50, 0, 0));
    });
}

#[test]
fn a_job_outlives_its_request_s_time_limit() {
    run(async || {
        let nats = Fixture::new().await;
        assert!(matches!(nats.queue.request(&echo("late"), 200 * MS).await, Err(Error::TimedOut)));
        let _pool = nats.serve(nats.queue.source());
        nats.runs.reaches(1).await;
        assert_eq!(nats.runs.take(), [echo("late")]);
    });
}

#[test]
fn a_job_with_a_known_id_is_stored_once() {
    run(async || {
        let nats = Fixture::new().await;
        let job = || nats.queue.job(&echo("once")).id(17);
        let (first, second) = (job().publish().await.unwrap(), job().publish().await.unwrap());
        assert_eq!((first.duplicate, second.duplicate, second.sequence), (false, true, first.sequence));
        assert!(matches!(job().request(HOUR).await, Err(Error::Duplicate)));
        assert_eq!(nats.queue.lag().await.unwrap(), 1);
    });
}

#[test]
fn any_text_is_an_id_of_its_own_and_alters_no_header() {
    run(async || {
        let nats = Fixture::new().await;
        let ids =
            ["a", " a", "a ", "a\n", "a\r", "a%0A", "é", "Nats-Expected-Stream: x", "a\r\nNats-Rollup: all"];
        for duplicate in [false, true] {
            for id in ids {
                let stored = nats.queue.job(&echo("")).id(id).publish().await.unwrap();
                assert_eq!(stored.duplicate, duplicate, "{id:?}");
            }
        }
        for id in [String::new(), "x".repeat(1025)] {
            let refused = nats.queue.job(&echo("")).id(id).publish().await;
            assert!(matches!(refused, Err(Error::Invalid { setting: "id", .. })));
        }
        assert_eq!(nats.count(JOBS).await, ids.len() as u64);
    });
}

#[test]
fn a_job_at_the_size_limit_is_stored_and_one_byte_more_is_a_clear_error() {
    run(async || {
        let nats = Fixture::new().await;
        nats.change_stream(JOBS, |config| config.max_message_size = 2000).await;
        let small = Queue::builder("work").open(nats.client.clone()).await.unwrap();
        let large = Queue::builder("large").open(nats.client.clone()).await.unwrap();
        for (queue, most) in [(small, 2000), (large, nats.client.max_payload())] {
            let publish = |letters| queue.publish(&echo(&"x".repeat(letters)));
            let Err(Error::TooLarge { size, limit, .. }) = publish(most).await else { panic!("it fitted") };
            assert_eq!(limit, most);
            let fits = most - (size - limit);
            assert!(matches!(publish(fits + 1).await, Err(Error::TooLarge { .. })));
            assert_eq!(publish(fits).await.unwrap().sequence, 1);
        }
    });
}

#[test]
fn a_job_that_is_not_json_is_a_clear_error() {
    run(async || {
        let nats = Fixture::new().await;
        let queue = Queue::builder("work").open(nats.client.clone()).await.unwrap();
        assert!(matches!(queue.publish(&HashMap::from([((1, 2), 3)])).await, Err(Error::Encode(_))));
    });
}

#[test]
fn a_full_queue_refuses_new_jobs_and_keeps_its_old_ones() {
    run(async || {
        let nats = Fixture::new().await;
        nats.change_stream(JOBS, |config| config.max_messages = 1).await;
        nats.publish([echo("old")]).await;
        assert!(matches!(nats.queue.publish(&echo("new")).await, Err(Error::Broker(_))));
        assert_eq!(nats.stream(JOBS).await.cached_info().state.first_sequence, 1);
    });
}

#[test]
fn an_oversized_reply_is_reported_and_its_job_is_done() {
    run(async || {
        let nats = Fixture::new().await;
        let _pool = nats.serve(nats.queue.source());
        let reply = nats.queue.request(&Job::Letters(nats.client.max_payload()), HOUR).await;
        assert!(matches!(reply, Err(Error::BadReply(reason)) if reason.contains("the limit is")));
        nats.emptied().await;
        assert_eq!((nats.runs.count(), nats.count(DEAD).await), (1, 0));
    });
}

#[test]
fn senseless_settings_are_named_and_make_nothing() {
    run(async || {
        let nats = Fixture::new().await;
        let named = |name: &str| Queue::<Job>::builder(name);
        let names = ["", "a.b", "*", ">", "a b", "a\r\nPUB x 0", "../a", "é", &"x".repeat(65)];
        let others = [
            (named("a").ack_wait(Duration::ZERO), "ack_wait"),
            (named("a").duplicate_window(Duration::ZERO), "duplicate_window"),
            (named("a").replicas(0), "replicas"),
            (named("a").replicas(usize::MAX), "replicas"),
        ];
        for (builder, expected) in names.map(|name| (named(name), "name")).into_iter().chain(others) {
            let opened = builder.open(nats.client.clone()).await;
            assert!(
                matches!(opened, Err(Error::Invalid { setting, .. }) if setting == expected),
                "{opened:?}"
            );
        }
        assert_eq!(nats.jetstream.stream_names().count().await, 3);
    });
}

#[test]
fn the_longest_settings_work() {
    run(async || {
        let nats = Fixture::new().await;
        let builder = Queue::builder("x".repeat(64)).ack_wait(Duration::MAX).duplicate_window(Duration::MAX);
        let queue = builder.open(nats.client.clone()).await.unwrap();
        let _pool = nats.serve(queue.source().prefetch(usize::MAX).retry(actix_pool::Retry::forever()));
        assert_eq!(queue.job(&echo("a")).id("a").request(Duration::MAX).await.unwrap(), Ok("a".into()));
    });
}

#[test]
fn a_consumer_that_would_strand_jobs_is_refused() {
    run(async || {
        let nats = Fixture::new().await;
        let jobs = nats.stream(JOBS).await;
        jobs.delete_consumer("workers").await.unwrap();
        let limited =
            pull::Config { durable_name: Some("workers".into()), max_deliver: 3, ..Default::default() };
        jobs.create_consumer(limited).await.unwrap();
        let opened = Queue::<Job>::builder("work").open(nats.client.clone()).await;
        assert!(matches!(opened, Err(Error::Invalid { setting: "max_deliver", .. })));
    });
}

#[test]
fn an_error_passes_as_an_io_error_and_keeps_its_kind_and_itself() {
    run(async || {
        let nats = Fixture::new().await;
        let ask = async |id| -> io::Result<_> { Ok(nats.queue.job(&echo("")).id(id).request(MS).await?) };
        assert_eq!(ask("unserved").await.unwrap_err().kind(), io::ErrorKind::TimedOut);
        let error = ask("").await.unwrap_err();
        assert_eq!(error.kind(), io::ErrorKind::InvalidInput);
        assert!(matches!(error.downcast(), Ok(Error::Invalid { setting: "id", .. })));
    });
}
