//! SIGTERM under actix-web, which stops the `System` while the pool still has jobs.

use std::fmt::{self, Write as _};
use std::io::{Read, Write};
use std::net::TcpStream;
use std::panic::AssertUnwindSafe;

use actix_pool::{Pool, PoolBuilder};
use actix_web::{App, HttpServer};
use slog::KV;

use crate::alone::run_alone;
use crate::example::signal;
use crate::support::*;

/// Keeps each warning as `message key=value …`.
struct Warnings(AssertUnwindSafe<Record<String>>);

struct Line(String);

impl slog::Serializer for Line {
    fn emit_arguments(&mut self, key: slog::Key, value: &fmt::Arguments<'_>) -> slog::Result {
        Ok(write!(self.0, " {key}={value}")?)
    }
}

impl slog::Drain for Warnings {
    type Ok = ();
    type Err = slog::Never;

    fn log(&self, record: &slog::Record<'_>, _: &slog::OwnedKVList) -> Result<(), slog::Never> {
        if record.level() == slog::Level::Warning {
            let mut line = Line(record.msg().to_string());
            record.kv().serialize(record, &mut line).unwrap();
            self.0.push(line.0 + " ");
        }
        Ok(())
    }
}

/// Queues 30 jobs at the gate, and runs a server until this process's SIGTERM has stopped the `System`.
async fn terminate_with_jobs(builder: PoolBuilder<Worker>, gate: &Gate) -> (Pool<Worker>, Record<String>) {
    let warnings = Record::new();
    let logger = slog::Logger::root(Warnings(AssertUnwindSafe(warnings.clone())), slog::o!());
    let pool = started(builder.workers(2).logger(logger)).await;
    (0..30).for_each(|_| pool.do_send(Hold(gate.clone())));
    gate.reached_by(2).await;

    let bystander = actix::Arbiter::new();
    let server = HttpServer::new(App::new).workers(1).bind("127.0.0.1:0").unwrap();
    let address = server.addrs()[0];
    std::thread::spawn(move || {
        // A server that answers has its signal handlers in place.
        let mut connection = TcpStream::connect(address).unwrap();
        connection.write_all(b"GET / HTTP/1.0\r\n\r\n").unwrap();
        assert!(connection.read_to_end(&mut Vec::new()).unwrap() > 0);
        signal(std::process::id(), "TERM");
    });
    server.run().await.unwrap();
    tokio::task::spawn_blocking(|| bystander.join()).await.unwrap().unwrap();
    (pool, warnings)
}

#[test]
fn with_outlive_system_every_queued_job_runs_after_sigterm() {
    run_alone(async || {
        let gate = Gate::new();
        let (pool, warnings) = terminate_with_jobs(builder().outlive_system(), &gate).await;
        gate.open();
        assert_eq!(pool.close().await.stats.succeeded, 30);
        assert_eq!(warnings.take(), [""; 0]);
    });
}

#[test]
fn without_it_a_warning_counts_the_stopped_jobs_and_names_the_setting() {
    run_alone(async || {
        let (pool, warnings) = terminate_with_jobs(builder(), &Gate::new()).await;
        assert_eq!(pool.close().await.stats.failed, 30);
        let mut warnings = warnings.take();
        warnings.retain(|warning| warning.contains("outlive_system()"));
        assert!(matches!(&warnings[..], [warning] if warning.contains(" jobs=30 ")), "{warnings:?}");
    });
}
