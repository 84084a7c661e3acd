//! At least once: retries, keeping jobs alive, giving them back, and taking no more than a share.

use std::num::NonZeroUsize;
use std::time::{Duration, Instant};

use actix_pool::{Backoff, Event, Retry};
use futures::StreamExt;

use crate::fixture::*;
use crate::support::{HOUR, MS, SECOND, next_event, run};

/// Puts one job at the gate and three behind it, in a source that allows each a single attempt.
async fn hold_four(nats: &Fixture) -> Serving {
    nats.publish((0..4).map(Job::Hold)).await;
    let serving = nats.serve(nats.source(1).prefetch(3));
    nats.gate.reached_by(1).await;
    eventually(async || serving.0.stats().waiting == 3).await;
    serving
}

#[test]
fn a_job_is_acknowledged_only_after_it_has_succeeded() {
    run(async || {
        let nats = Fixture::new().await;
        let (pool, serving) = hold_four(&nats).await;
        assert_eq!((nats.count(JOBS).await, nats.queue.lag().await.unwrap()), (4, 4));
        let closed = pool.close();
        nats.gate.open();
        closed.await;
        drop(serving.await.unwrap());
        nats.emptied().await;
        assert_eq!(nats.runs.take(), [0, 1, 2, 3].map(Job::Hold));
    });
}

#[test]
fn an_err_reply_is_a_success_unless_it_is_made_a_failure() {
    run(async || {
        let nats = Fixture::new().await;
        let _pool = nats.serve(nats.queue.source());
        assert_eq!(nats.queue.request(&Job::FailUntil(9), HOUR).await.unwrap(), Err("run 1".into()));
        nats.emptied().await;
        assert_eq!(nats.count(DEAD).await, 0);
    });
}

#[test]
fn a_failed_job_comes_again_after_its_backoff_and_only_the_last_attempt_replies() {
    run(async || {
        let nats = Fixture::new().await;
        let retry = Retry::attempts(3).backoff(Backoff::exponential(100 * MS, HOUR));
        let (pool, _serving) = nats.serve(nats.queue.source().retry(retry).fail_on_err());
        let began = Instant::now();
        assert_eq!(nats.queue.request(&Job::FailUntil(3), HOUR).await.unwrap(), Ok("run 3".into()));
        assert!(began.elapsed() >= 290 * MS, "it did not back off for 100 ms and then 200 ms");
        assert_eq!((pool.stats().failed, pool.stats().dead_letters), (2, 0));
        eventually(async || nats.count(NOTES).await == 0).await;
    });
}

#[test]
fn jobs_that_back_off_do_not_block_the_queue() {
    run(async || {
        let nats = Fixture::new().await;
        // More than the 1,000 pending jobs at which a consumer stops by default.
        let failing = (0..1100).map(|_| nats.queue.publish(&Job::FailUntil(usize::MAX)));
        futures::future::try_join_all(failing).await.unwrap();
        let retry = Retry::attempts(2).backoff(Backoff::fixed(Duration::MAX));
        let _pool = nats.serve(nats.queue.source().retry(retry).fail_on_err());
        assert_eq!(nats.queue.request(&echo("past"), HOUR).await.unwrap(), Ok("past".into()));
        assert_eq!((nats.runs.count(), nats.count(DEAD).await), (1101, 0));
    });
}

#[test]
fn jobs_that_run_or_wait_in_a_paused_pool_are_kept_alive() {
    run(async || {
        let nats = Fixture::with_ack_wait(2 * SECOND).await;
        let (pool, _serving) = hold_four(&nats).await;
        pool.pause();
        let _rival = nats.serve(nats.source(1));
        // Six rounds take twice the ack wait.
        let signs = nats.client.subscribe("$JS.ACK.>").await.unwrap().take(6 * 4);
        assert!(signs.all(async |sign| sign.payload == "+WPI").await);
        assert_eq!(nats.consumer().await.delivered.consumer_sequence, 4);
        pool.resume();
        nats.gate.open();
        nats.emptied().await;
        assert_eq!(nats.runs.count(), 4);
    });
}

#[test]
fn a_busy_or_full_pool_leaves_the_rest_of_the_queue_to_others() {
    run(async || {
        for (prefetch, capacity, taken) in [(None, 100, 2), (Some(3), 100, 5), (Some(100), 1, 3)] {
            let nats = Fixture::new().await;
            nats.publish((0..20).map(Job::Hold)).await;
            let busy = nats.pool().workers(2).capacity(capacity).start().unwrap();
            let source = prefetch.into_iter().fold(nats.queue.source(), |source, jobs| source.prefetch(jobs));
            actix::spawn(busy.serve(source));
            eventually(async || busy.stats().accepted >= taken).await;
            let other = nats.pool().workers(20).start().unwrap();
            actix::spawn(other.serve(nats.queue.source()));
            eventually(async || busy.stats().accepted + other.stats().accepted == 20).await;
            assert_eq!(busy.stats().accepted, taken);
            nats.gate.open();
            nats.emptied().await;
        }
    });
}

#[test]
fn stop_finishes_the_running_job_and_gives_the_others_back_at_once() {
    run(async || {
        let nats = Fixture::new().await;
        let (pool, serving) = hold_four(&nats).await;
        let stopped = pool.stop();
        let other = nats.pool().workers(3).start().unwrap();
        actix::spawn(other.serve(nats.source(1)));
        // Side by side, so none of them is under suspicion.
        nats.gate.reached_by(4).await;
        nats.gate.open();
        assert!(stopped.await.unstarted.is_empty());
        drop(serving.await.unwrap());
        nats.emptied().await;
        assert_eq!((nats.runs.count(), nats.count(DEAD).await), (4, 0));
    });
}

#[test]
fn abort_gives_back_the_running_job_too() {
    run(async || {
        let nats = Fixture::new().await;
        hold_four(&nats).await.0.abort().await;
        nats.gate.open();
        let _other = nats.serve(nats.source(1));
        nats.emptied().await;
        assert_eq!((nats.runs.count(), nats.count(DEAD).await), (5, 0));
    });
}

#[test]
fn dropping_serve_gives_back_the_unstarted_jobs() {
    run(async || {
        let nats = Fixture::new().await;
        let (_pool, serving) = hold_four(&nats).await;
        serving.abort();
        assert!(serving.await.is_err());
        nats.gate.open();
        let (other, _serving) = nats.serve(nats.source(1));
        eventually(async || other.stats().succeeded == 3).await;
        assert_eq!(nats.runs.count(), 4);
    });
}

#[test]
fn being_given_back_costs_a_job_no_attempt() {
    run(async || {
        let nats = Fixture::new().await;
        nats.publish([Job::FailUntil(2)]).await;
        for _ in 0..4 {
            let pool = nats.pool().workers(0).start().unwrap();
            let serving = actix::spawn(pool.serve(nats.source(2).prefetch(1)));
            eventually(async || pool.stats().waiting == 1).await;
            stop((pool, serving)).await;
        }
        let _pool = nats.serve(nats.source(2));
        nats.emptied().await;
        assert_eq!((nats.runs.count(), nats.count(DEAD).await), (2, 0));
    });
}

#[test]
fn jobs_whose_deliveries_were_lost_run_one_at_a_time_and_then_the_pool_fills_again() {
    run(async || {
        let nats = Fixture::new().await;
        nats.publish((0..3).map(Job::Hold)).await;
        for _ in 0..5 {
            nats.lose_deliveries(3).await;
        }
        let pool = nats.pool().workers(4).start().unwrap();
        actix::spawn(pool.serve(nats.source(2)));
        nats.gate.reached_by(1).await;
        nats.publish([echo("after")]).await;
        assert_eq!((nats.count(NOTES).await, pool.stats().accepted), (1, 1));
        nats.gate.open();
        nats.emptied().await;
        assert_eq!((nats.runs.count(), nats.count(DEAD).await), (4, 0));
    });
}

#[test]
fn an_idle_source_serves_on_after_the_server_restarts() {
    run(async || {
        let mut nats = Fixture::with_ack_wait(SECOND).await;
        let _pool = nats.serve(nats.queue.source());
        eventually(async || nats.consumer().await.num_waiting == 1).await;
        nats.server.restart("INT");
        eventually(async || nats.client.statistics().connects.load(std::sync::atomic::Ordering::SeqCst) > 1)
            .await;
        assert_eq!(nats.queue.request(&echo("back"), HOUR).await.unwrap(), Ok("back".into()));
    });
}

#[test]
fn serve_ends_with_the_pool_though_the_server_has_gone() {
    run(async || {
        let mut nats = Fixture::new().await;
        let serving = hold_four(&nats).await;
        nats.server.stop("KILL");
        let pool = serving.0.clone();
        drop(pool.stop());
        nats.gate.open();
        stop(serving).await;
        assert_eq!(pool.stats().succeeded, 1);
    });
}

#[test]
fn serve_ends_when_the_client_closes() {
    run(async || {
        let nats = Fixture::new().await;
        let (pool, serving) = nats.serve(nats.queue.source());
        eventually(async || nats.consumer().await.num_waiting == 1).await;
        nats.client.drain().await.unwrap();
        drop(serving.await.unwrap());
        assert_eq!(pool.send(echo("open")).await, Ok(Ok("open".into())));
    });
}

#[test]
fn the_scaler_follows_the_lag_up_and_down() {
    run(async || {
        let nats = Fixture::new().await;
        nats.publish((0..9).map(Job::Hold)).await;
        let scaler = nats.queue.scaler(10 * MS, NonZeroUsize::new(4).unwrap());
        let pool = nats.pool().workers(0).bounds(0..=8).scaler(scaler).start().unwrap();
        let mut events = pool.events();
        actix::spawn(pool.serve(nats.queue.source()));
        nats.gate.reached_by(3).await;
        assert_eq!(pool.stats().size, 3);
        nats.gate.open();
        next_event(&mut events, |event| matches!(event, Event::Resized { to: 0, .. })).await;
        assert_eq!(nats.runs.count(), 9);
    });
}

#[test]
fn a_source_can_be_served_on_a_plain_thread_and_then_again() {
    run(async || {
        let nats = Fixture::new().await;
        let mut source = nats.queue.source();
        for text in ["first", "second"] {
            let pool = nats.pool().start().unwrap();
            let (serve, (done, served)) = (pool.serve(source), tokio::sync::oneshot::channel());
            std::thread::spawn(move || done.send(futures::executor::block_on(serve)).is_ok());
            let reply = tokio::spawn(nats.queue.request(&echo(text), HOUR)).await.unwrap();
            assert_eq!(reply.unwrap(), Ok(text.into()));
            pool.close().await;
            source = served.await.unwrap();
        }
    });
}

/// One pull of them all could put the client so far behind that the server cuts it off.
#[test]
fn large_jobs_are_fetched_a_few_at_a_time_with_no_trouble() {
    run(async || {
        let nats = Fixture::new().await;
        let payload = format!(r#"{{"echo":"{}"}}"#, "x".repeat(1_000_000));
        for _ in 0..9 {
            nats.publish_raw(&[], payload.clone()).await;
        }
        let mut pulls =
            nats.client.subscribe(format!("$JS.API.CONSUMER.MSG.NEXT.{JOBS}.workers")).await.unwrap();
        let pool = nats.pool().workers(32).threads(1).start().unwrap();
        actix::spawn(pool.serve(nats.queue.source()));
        nats.runs.reaches(9).await;

        let first: serde_json::Value = serde_json::from_slice(&pulls.next().await.unwrap().payload).unwrap();
        assert_eq!((&first["batch"], &first["max_bytes"]), (&16.into(), &(8 << 20).into()));
        assert_eq!(nats.warnings.take(), [""; 0]);
    });
}
