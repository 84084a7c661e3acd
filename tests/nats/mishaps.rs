//! What is deleted or changed under a running worker: no job is lost, and no worker stalls in silence.

use async_nats::connection::State;
use async_nats::jetstream::consumer::PullConsumer;
use futures::StreamExt;
use serde_json::json;

use crate::fixture::*;
use crate::server::Server;
use crate::support::{HOUR, MS, SECOND, run};

const HOUR_NS: u64 = 3_600_000_000_000;

/// Looks at the queue once a second.
async fn watchful() -> Fixture {
    Fixture::with_ack_wait(3 * SECOND).await
}

async fn exists(nats: &Fixture, stream: &str) -> bool {
    nats.jetstream.get_stream(stream).await.is_ok()
}

#[test]
fn a_deleted_consumer_is_made_again_as_it_was() {
    run(async || {
        let mut nats = Fixture::new().await;
        nats.alter("workers", json!({ "ack_wait": 2 * HOUR_NS })).await;
        nats.queue = nats.reopen().await.unwrap();
        let _pool = nats.serve(nats.queue.source());
        for _ in 0..2 {
            nats.pulled().await;
            nats.delete("workers").await;
            nats.round_trip().await;
            nats.warnings.of(&["is made again"]).await;
        }
        assert_eq!(nats.consumer().await.config.ack_wait, 2 * HOUR);
    });
}

#[test]
fn a_job_that_runs_while_its_consumer_is_deleted_ends_and_so_do_those_behind_it() {
    run(async || {
        let nats = watchful().await;
        nats.publish([Job::Hold(0), echo("behind")]).await;
        let _pool = nats.serve(nats.source(1));
        nats.gate.reached_by(1).await;
        nats.delete("workers").await;
        nats.gate.open();
        nats.emptied().await;
        assert!(nats.runs.take().contains(&echo("behind")));
        assert_eq!(nats.count(DEAD).await, 0);
    });
}

#[test]
fn each_deleted_stream_is_made_again_as_it_was() {
    run(async || {
        for stream in [JOBS, DEAD, NOTES] {
            let mut nats = watchful().await;
            nats.alter(stream, json!({ "max_msgs": 77 })).await;
            nats.queue = nats.reopen().await.unwrap();
            let _pool = nats.serve(nats.source(2));
            nats.pulled().await;
            nats.delete(stream).await;
            nats.warnings.of(&["is made again", stream]).await;
            eventually(async || exists(&nats, stream).await).await;
            assert_eq!(nats.stream(stream).await.cached_info().config.max_messages, 77);
            nats.publish([Job::Panic("!".into())]).await;
            assert_eq!(header(&nats.dead_letter(1).await.headers, "Actix-Pool-Deliveries"), "2");
        }
    });
}

#[test]
fn a_late_acknowledgement_spares_the_job_that_has_its_place_in_a_new_stream() {
    run(async || {
        let nats = watchful().await;
        let mut signs = nats.client.subscribe("$JS.ACK.>").await.unwrap();
        nats.publish([Job::Hold(0)]).await;
        let old = nats.serve(nats.source(1));
        assert_eq!(signs.next().await.unwrap().payload, "+WPI");
        nats.delete(JOBS).await;
        let queue = nats.reopen().await.unwrap();
        assert_eq!(queue.publish(&echo("new")).await.unwrap().sequence, 1);
        // Every version takes an acknowledgement for a job that it has delivered.
        nats.lose_deliveries(1).await;

        drop(old.0.stop());
        nats.gate.open();
        stop(old).await;
        assert_eq!(nats.count(JOBS).await, 1);
        let _pool = nats.serve(queue.source());
        nats.emptied().await;
        assert_eq!(nats.runs.take(), [Job::Hold(0), echo("new")]);
    });
}

#[test]
fn a_job_that_ends_during_an_outage_is_acknowledged_after_it() {
    run(async || {
        let mut nats = Fixture::new().await;
        nats.publish([Job::Hold(0)]).await;
        let (pool, _serving) = nats.serve(nats.source(1));
        nats.gate.reached_by(1).await;
        nats.server.stop("INT");
        // An acknowledgement that is sent before the client has noticed is missed, and its job runs again.
        eventually(async || nats.client.connection_state() != State::Connected).await;
        nats.gate.open();
        nats.warnings.of(&["not connected"]).await;
        nats.server.restart("INT");
        eventually(async || nats.queue.lag().await.is_ok_and(|lag| lag == 0)).await;
        assert_eq!(pool.stats().succeeded, 1);
    });
}

#[test]
fn a_worker_goes_on_after_its_jobs_are_purged() {
    run(async || {
        let nats = Fixture::new().await;
        nats.publish((0..3).map(Job::Hold)).await;
        let _pool = nats.serve(nats.source(1));
        nats.gate.reached_by(1).await;
        nats.stream(JOBS).await.purge().await.unwrap();
        nats.gate.open();
        nats.round_trip().await;
        assert_eq!(nats.runs.take(), [Job::Hold(0), echo("there")]);
    });
}

#[test]
fn no_job_is_buried_in_a_stream_that_would_drop_it_or_another() {
    run(async || {
        let drops = [
            ("retention", json!({ "retention": "interest" })),
            ("discard", json!({ "discard": "old", "max_msgs": 1 })),
        ];
        for (setting, changes) in drops {
            let nats = Fixture::new().await;
            nats.remake(DEAD, changes).await;
            let _pool = nats.serve(nats.source(1));
            nats.publish(["a", "b"].map(|text| Job::Panic(text.into()))).await;
            nats.warnings.of(&["stays in the queue", setting]).await;
            nats.round_trip().await;
            assert_eq!(nats.stream(DEAD).await.cached_info().state.last_sequence, 0);

            nats.delete(DEAD).await;
            nats.emptied().await;
            assert_eq!((nats.count(DEAD).await, nats.runs.count()), (2, 3));
        }
    });
}

#[test]
fn a_job_that_comes_without_its_payload_is_no_dead_letter() {
    run(async || {
        let nats = watchful().await;
        let _pool = nats.serve(nats.source(1));
        nats.pulled().await;
        nats.alter("workers", json!({ "headers_only": true })).await;
        nats.publish([echo("whole")]).await;
        nats.warnings.of(&["no job is fetched until the setting `headers_only`"]).await;
        nats.alter("workers", json!({ "headers_only": false })).await;
        nats.emptied().await;
        assert_eq!((nats.runs.take(), nats.count(DEAD).await), (vec![echo("whole")], 0));
    });
}

#[test]
fn an_empty_job_that_only_claims_to_have_lost_its_payload_is_one() {
    run(async || {
        let nats = Fixture::new().await;
        nats.publish_raw(&[("Nats-Msg-Size", "9")], "").await;
        let _pool = nats.serve(nats.source(1));
        assert_eq!(header(&nats.dead_letter(1).await.headers, "Actix-Pool-Failure"), "undecodable");
    });
}

#[test]
fn a_limit_on_deliveries_stops_the_fetching_until_it_is_lifted() {
    run(async || {
        let nats = Fixture::on(Server::newest(""), |queue| queue.ack_wait(3 * SECOND)).await;
        let _pool = nats.serve(nats.source(3));
        nats.alter("workers", json!({ "max_deliver": 1 })).await;
        nats.warnings.of(&["no job is fetched until the setting `max_deliver`"]).await;
        eventually(async || nats.consumer().await.num_waiting == 0).await;
        nats.alter("workers", json!({ "max_deliver": -1 })).await;
        assert_eq!(nats.queue.request(&Job::FailUntil(2), HOUR).await.unwrap(), Ok("run 2".into()));
    });
}

#[test]
fn jobs_that_the_consumer_has_passed_over_are_reported_and_run_once_it_is_deleted() {
    run(async || {
        let nats = Fixture::on(Server::newest(""), |queue| queue.ack_wait(3 * SECOND)).await;
        nats.alter("workers", json!({ "max_deliver": 1 })).await;
        nats.publish([echo("stranded")]).await;
        nats.lose_deliveries(1).await;
        // The server gives a job up when it would next deliver it.
        let workers: PullConsumer = nats.stream(JOBS).await.get_consumer("workers").await.unwrap();
        assert_eq!(
            workers.batch().max_messages(1).expires(100 * MS).messages().await.unwrap().count().await,
            0
        );
        eventually(async || nats.queue.lag().await.unwrap() == 0).await;
        nats.alter("workers", json!({ "max_deliver": -1 })).await;
        let _pool = nats.serve(nats.source(3));
        nats.warnings.of(&["will not deliver"]).await;
        nats.delete("workers").await;
        nats.emptied().await;
        assert_eq!(nats.runs.take(), [echo("stranded")]);
    });
}

#[test]
fn a_pause_of_the_consumer_is_reported_and_work_goes_on_after_it() {
    run(async || {
        let nats = Fixture::on(Server::newest(""), |queue| queue.ack_wait(3 * SECOND)).await;
        let _pool = nats.serve(nats.source(1));
        let pause = format!("CONSUMER.PAUSE.{JOBS}.workers");
        nats.api(&pause, json!({ "pause_until": "2200-01-01T00:00:00Z" })).await;
        nats.warnings.of(&["`pause_until`"]).await;
        nats.api(&pause, json!({})).await;
        nats.round_trip().await;
    });
}

#[test]
fn a_stream_that_begins_to_drop_jobs_is_reported_and_still_served() {
    run(async || {
        let nats = watchful().await;
        let _pool = nats.serve(nats.source(1));
        nats.alter(JOBS, json!({ "discard": "old", "max_msgs": 5 })).await;
        nats.warnings.of(&["may be refused or lost until the setting `discard`"]).await;
        nats.round_trip().await;
    });
}

#[test]
fn jobs_are_kept_alive_at_the_pace_of_a_shortened_ack_wait() {
    run(async || {
        let nats = Fixture::new().await;
        nats.publish([Job::Hold(0)]).await;
        let _pool = nats.serve(nats.source(1));
        nats.gate.reached_by(1).await;
        let signs = nats.client.subscribe("$JS.ACK.>").await.unwrap();
        nats.alter("workers", json!({ "ack_wait": (600 * MS).as_nanos() as u64 })).await;
        assert!(signs.take(3).all(async |sign| sign.payload == "+WPI").await);
    });
}
