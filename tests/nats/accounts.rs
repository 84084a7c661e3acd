//! Domains, API prefixes, accounts with limits, and users with narrow permissions.

use std::sync::atomic::Ordering::SeqCst;

use actix_pool::nats::{Error, Queue};
use async_nats::{Client, ConnectOptions, Event, jetstream};

use crate::fixture::*;
use crate::server::Server;
use crate::support::{HOUR, MS, Record, run};

async fn log_in(server: &Server, user: &str, errors: &Record<String>) -> Client {
    let errors = errors.clone();
    let options =
        ConnectOptions::with_user_and_password(user.into(), "test".into()).event_callback(move |event| {
            if let Event::ServerError(error) = event {
                errors.push(error.to_string());
            }
            async {}
        });
    options.connect(server.url()).await.unwrap()
}

/// Takes a job down every path: a reply, a retry, a dead letter in two parts, and a replay.
async fn exercise(nats: &Fixture, producer: &Queue<Job>, worker: &Queue<Job>, operator: &Queue<Job>) {
    let serving = nats.serve(worker.source().retry(actix_pool::Retry::attempts(2)).fail_on_err());
    assert_eq!(producer.request(&Job::FailUntil(2), HOUR).await.unwrap(), Ok("run 2".into()));
    let large = Job::Panic("x".repeat(nats.client.max_payload() - 200));
    assert!(matches!(producer.request(&large, HOUR).await, Err(Error::DeadLettered(_))));
    eventually(async || producer.lag().await.unwrap() == 0 && nats.count(NOTES).await == 0).await;
    stop(serving).await;

    let admin = operator.admin();
    assert_eq!(admin.latest_dead_letters(9).await.unwrap().len(), 1);
    assert_eq!(admin.replay_all().await.unwrap(), 1);
    assert_eq!(admin.delete_all().await.unwrap(), 0);
    assert_eq!(admin.counts().await.unwrap().ready, 1);
}

#[test]
fn a_queue_works_in_a_domain_from_a_leaf_node() {
    run(async || {
        let [hub, leaf] = Server::with_leaf("jetstream { domain: hub }");
        let client = leaf.client().await;
        let domain = jetstream::with_domain(client.clone(), "hub");
        eventually(async || client.request("$JS.hub.API.INFO", "".into()).await.is_ok()).await;
        let nowhere = Queue::<Job>::builder("work").open_with(jetstream::with_domain(client, "other")).await;
        assert!(nowhere.unwrap_err().to_string().contains("not enabled"));

        let nats = Fixture::through(hub, domain, |queue| queue).await;
        eventually(async || nats.queue.publish(&echo("")).await.is_ok()).await;
        nats.stream(JOBS).await.purge().await.unwrap();
        // The largest dead letters cannot be read through a leaf node.
        let at_the_hub = nats.warnings.queue().open(nats.server.client().await).await.unwrap();
        exercise(&nats, &nats.queue, &nats.queue, &at_the_hub).await;
        let warnings = nats.warnings.take();
        assert!(warnings.iter().all(|warning| warning.starts_with("dead letter")), "{warnings:?}");
    });
}

#[test]
fn a_queue_works_in_another_account_under_a_prefix() {
    run(async || {
        let server = Server::configured(
            r#"accounts {
                HOST { jetstream: enabled, exports: [
                    { service: "$JS.API.>", response_type: stream }, { service: "$JS.ACK.>" },
                    { service: "actix-pool.work.jobs" }, { service: "actix-pool.work.notes.*" },
                    { service: "actix-pool.work.dead" }, { service: "actix-pool.work.dead.payload" }
                ] }
                GUEST { users: [{ user: guest, password: test }], imports: [
                    { service: { account: HOST, subject: "$JS.API.>" }, to: "host.API.>" },
                    { service: { account: HOST, subject: "$JS.ACK.>" } },
                    { service: { account: HOST, subject: "actix-pool.work.jobs" } },
                    { service: { account: HOST, subject: "actix-pool.work.notes.*" } },
                    { service: { account: HOST, subject: "actix-pool.work.dead" } },
                    { service: { account: HOST, subject: "actix-pool.work.dead.payload" } }
                ] }
            }"#,
        );
        let host = jetstream::with_prefix(log_in(&server, "guest", &Record::new()).await, "host.API");
        let nats = Fixture::through(server, host, |queue| queue).await;
        exercise(&nats, &nats.queue, &nats.queue, &nats.queue).await;
    });
}

fn account(limits: &str) -> Server {
    Server::configured(&format!(
        "accounts {{ A {{ jetstream {{ {limits} }}, users: [{{ user: a, password: test }}] }} }}\nno_auth_user: a"
    ))
}

#[test]
fn an_account_that_requires_a_limit_names_the_setting_and_takes_a_queue_that_has_it() {
    run(async || {
        let server = account("max_bytes_required: true, max_file: 100MB, max_ack_pending: 50");
        let opened = Queue::<Job>::builder("work").open(server.client().await).await;
        assert!(matches!(opened, Err(Error::Invalid { setting: "max_bytes", .. })), "{opened:?}");
        let nats = Fixture::on(server, |queue| queue.max_bytes(8 << 20)).await;
        exercise(&nats, &nats.queue, &nats.queue, &nats.queue).await;
    });
}

#[test]
fn an_account_with_no_room_for_a_queue_says_which_limit_is_in_the_way() {
    run(async || {
        for (limits, said) in [
            ("max_streams: 2", "maximum number of streams"),
            ("max_file: 1MB", "insufficient storage"),
            ("disk_max_stream_bytes: 1MB", "exceeds account limit"),
        ] {
            let server = account(limits);
            let opened = Queue::<Job>::builder("work").max_bytes(2 << 20).open(server.client().await).await;
            let error = opened.unwrap_err().to_string();
            assert!(error.contains("cannot make the stream") && error.contains(said), "{error}");
        }
    });
}

#[test]
fn an_account_that_is_full_refuses_jobs_and_keeps_those_that_it_has() {
    run(async || {
        let nats = Fixture::on(account("max_file: 100KB"), |queue| queue).await;
        let mut stored = 0;
        while nats.queue.publish(&echo(&"x".repeat(10_000))).await.is_ok() {
            stored += 1;
        }
        let _pool = nats.serve(nats.source(1));
        nats.emptied().await;
        assert!(stored > 0 && nats.runs.count() == stored);
    });
}

/// The users of the manual's table of permissions, for the queue `work`, and one who may do anything.
fn users_of_the_manual() -> String {
    let manual = include_str!("../../docs/cluster-operations.md");
    let rows = manual.split("## Permissions").nth(1).unwrap().split("\n## ").next().unwrap().lines();
    let rows =
        Vec::from_iter(rows.filter(|row| row.starts_with("| ")).map(|row| Vec::from_iter(row.split('|'))));
    let subjects = |roles: &[&str], column: usize| {
        let cells = rows.iter().filter(|row| roles.contains(&row[1].trim())).map(|row| row[column]);
        let subjects = cells.flat_map(|cell| cell.split('`').skip(1).step_by(2));
        Vec::from_iter(subjects.map(|subject| subject.replace("_Q_", "_work_").replace(".Q.", ".work.")))
    };
    let user = |role| {
        let roles = ["everyone", role];
        let permissions = format!("publish: {:?}, subscribe: {:?}", subjects(&roles, 2), subjects(&roles, 3));
        format!("{{ user: {role}, password: test, permissions {{ {permissions} }} }}\n")
    };
    let users: String = ["producer", "worker", "operator"].map(user).concat();
    format!("authorization {{ users: [\n{users}{{ user: root, password: test }}\n] }}\nno_auth_user: root")
}

#[test]
fn the_permissions_in_the_manual_are_enough() {
    run(async || {
        for has_delays in [false, true] {
            let start = if has_delays { Server::newest } else { Server::configured };
            let (nats, errors) =
                (Fixture::on(start(&users_of_the_manual()), |queue| queue).await, Record::new());
            let open = async |user| {
                nats.warnings.queue().open(log_in(&nats.server, user, &errors).await).await.unwrap()
            };
            let (producer, worker, operator) =
                (open("producer").await, open("worker").await, open("operator").await);
            exercise(&nats, &producer, &worker, &operator).await;

            nats.delete(JOBS).await;
            let _pool = nats.serve(worker.source());
            eventually(async || nats.jetstream.get_stream(JOBS).await.is_ok()).await;
            let job = producer.job(&echo("back")).delay(u32::from(has_delays) * MS);
            assert_eq!(job.request(HOUR).await.unwrap(), Ok("back".into()));
            operator.admin().counts().await.unwrap();
            assert_eq!(errors.take(), [""; 0]);
        }
    });
}

#[test]
fn a_worker_that_may_not_pull_says_so_and_keeps_its_connection() {
    run(async || {
        let users = r#"authorization { users: [{ user: a, password: test,
            permissions { publish { deny: ["$JS.API.CONSUMER.MSG.NEXT.>"] } } }] }, no_auth_user: a"#;
        let nats = Fixture::on(Server::configured(users), |queue| queue).await;
        let _pool = nats.serve(nats.queue.source());
        nats.warnings.of(&["a pull got no answer"]).await;
        assert_eq!(nats.client.statistics().connects.load(SeqCst), 1);
    });
}

#[test]
fn a_user_with_no_permission_for_delayed_jobs_still_has_the_others_and_their_lag() {
    run(async || {
        let users = r#"authorization { users: [{ user: a, password: test, permissions { publish { deny: [
            "$JS.API.*.*.actix-pool_work_delayed", "$JS.API.*.*.actix-pool_work_delayed.>"] } } }] }, no_auth_user: a"#;
        let nats = Fixture::on(Server::newest(users), |queue| queue).await;
        nats.publish([echo("")]).await;
        assert_eq!(nats.queue.lag().await.unwrap(), 1);
        let _pool = nats.serve(nats.queue.source());
        nats.round_trip().await;
    });
}

#[test]
fn a_source_that_stops_leaves_no_pull_behind_to_cost_jobs_attempts_on_a_server_with_leaf_nodes() {
    run(async || {
        let [hub, _leaf] = Server::with_leaf("");
        let nats = Fixture::on(hub, |queue| queue).await;
        nats.publish([echo("given back")]).await;
        let idle = nats.pool().workers(0).start().unwrap();
        let serving = actix::spawn(idle.serve(nats.source(1).prefetch(8)));
        eventually(async || idle.stats().waiting == 1).await;
        nats.pulled().await;
        stop((idle, serving)).await;
        nats.publish([echo("sent just after")]).await;
        let _pool = nats.serve_details(nats.source(1));
        nats.emptied().await;
        assert_eq!(Vec::from_iter(nats.details.take().iter().map(|ran| ran.attempt)), [1, 1]);
    });
}
