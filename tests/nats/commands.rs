//! The `cluster` example, run as a user runs it.

use std::path::PathBuf;
use std::process::Command;
use std::sync::LazyLock;

use async_nats::jetstream;

use crate::example::{self, Running};
use crate::fixture::eventually;
use crate::server::Server;
use crate::support::run;

static CLUSTER: LazyLock<PathBuf> = LazyLock::new(|| example::build("cluster"));

fn command(server: &Server, words: &str) -> Command {
    let mut command = Command::new(&*CLUSTER);
    command.arg(server.url()).args(words.split(' ')).env_remove("REPLICAS");
    command
}

/// What a subcommand prints if it succeeds, or else its complaint.
fn say(server: &Server, words: &str) -> Result<String, String> {
    let output = command(server, words).output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
}

#[test]
fn an_operator_counts_lists_replays_and_deletes_with_the_example() {
    LazyLock::force(&CLUSTER);
    run(async || {
        let server = Server::start();
        let say = |words| say(&server, words);
        let mut worker = Running::start(&mut command(&server, "worker"));
        assert!(worker.first_line().starts_with("serving"));
        assert_eq!(say("producer 2").unwrap(), "17984 primes below 200000\n");

        let jetstream = jetstream::new(server.client().await);
        for _ in 0..22 {
            jetstream.publish("actix-pool.primes.jobs", "bad".into()).await.unwrap().await.unwrap();
        }
        let at_rest = "ready 0, running or backing off 0, delayed 0, dead 22, oldest none\n";
        eventually(async || say("counts").unwrap() == at_rest).await;
        example::signal(worker.0.id(), "TERM");
        let (code, warnings) = worker.finish();
        assert_eq!((code, warnings.matches("dead letter").count()), (Some(0), 22), "{warnings}");

        let page = say("dead").unwrap();
        assert!(page.starts_with("1 undecodable: cannot") && page.ends_with("for more: dead 20\n"), "{page}");
        assert_eq!(say("dead 20").unwrap().lines().count(), 2);
        for (words, said) in [("delete 1", "deleted 1\n"), ("replay 2", "replayed 1\n")] {
            assert_eq!(say(words).unwrap(), said);
            assert!(say(words).unwrap_err().starts_with("there is no dead letter"));
        }
        assert_eq!(say("replay all").unwrap(), "replayed 20\n");
        assert!(say("counts").unwrap().starts_with("ready 21, running or backing off 0, delayed 0, dead 0"));

        jetstream.publish("actix-pool.primes.dead", "".into()).await.unwrap().await.unwrap();
        assert_eq!([say("delete all").unwrap(), say("dead").unwrap()], ["deleted 1\n", ""]);
        assert!(say("delete some").unwrap_err().starts_with("SEQUENCE must be"));
        assert!(say("dance").unwrap_err().starts_with("usage"));
    });
}

#[test]
fn the_example_delays_a_job() {
    LazyLock::force(&CLUSTER);
    run(async || {
        let server = Server::newest("");
        assert_eq!(say(&server, "later 3600").unwrap(), "due in 3600 s\n");
        assert!(say(&server, "counts").unwrap().starts_with("ready 0, running or backing off 0, delayed 1,"));
    });
}
