//! Clusters of three whose members race, hand over and freeze.

use std::sync::atomic::Ordering::SeqCst;

use actix_pool::nats::Queue;
use futures::future::join_all;

use crate::fixture::*;
use crate::server::Server;
use crate::support::{SECOND, run};

#[test]
fn all_who_open_a_new_queue_at_once_succeed() {
    run(async || {
        let servers = formed(Server::start_cluster).await;
        let clients = join_all(servers.iter().cycle().take(9).map(Server::client)).await;
        for name in ["a", "b"] {
            let opening =
                clients.iter().map(|client| Queue::<Job>::builder(name).replicas(3).open(client.clone()));
            for opened in join_all(opening).await {
                opened.unwrap().publish(&echo("")).await.unwrap();
            }
        }
    });
}

#[test]
fn a_worker_whose_server_freezes_says_so_and_goes_on_with_another() {
    run(async || {
        let mut nats = Fixture::on_cluster(Server::start_cluster, 3 * SECOND).await;
        let elsewhere = Queue::builder("work").open(nats.peers[0].client().await).await.unwrap();
        let _pool = nats.serve(nats.queue.source());
        nats.round_trip().await;
        nats.server.freeze();
        nats.warnings.of(&["the server is silent"]).await;
        // The frozen member may have led the stream. An id that was lost with it could stay taken, so there is none.
        eventually(async || elsewhere.publish(&echo("after")).await.is_ok()).await;
        eventually(async || nats.runs.take().contains(&echo("after"))).await;
    });
}

#[test]
fn a_worker_keeps_its_connection_and_its_pace_when_the_leaders_change() {
    run(async || {
        let nats = Fixture::on_cluster(Server::start_cluster, 3 * SECOND).await;
        let _pool = nats.serve(nats.queue.source());
        for leader in
            [format!("CONSUMER.LEADER.STEPDOWN.{JOBS}.workers"), format!("STREAM.LEADER.STEPDOWN.{JOBS}")]
        {
            nats.round_trip().await;
            nats.client.request(format!("$JS.API.{leader}"), "".into()).await.unwrap();
            eventually(async || nats.queue.publish(&echo(&leader)).await.is_ok()).await;
            eventually(async || nats.runs.take().contains(&echo(&leader))).await;
        }
        assert_eq!(nats.client.statistics().connects.load(SeqCst), 1);
    });
}

#[test]
fn a_cluster_s_deleted_consumer_is_made_again() {
    run(async || {
        let nats = Fixture::on_cluster(Server::start_cluster, 3 * SECOND).await;
        let _pool = nats.serve(nats.queue.source());
        nats.round_trip().await;
        nats.delete("workers").await;
        nats.round_trip().await;
        nats.warnings.of(&["is made again"]).await;
    });
}
