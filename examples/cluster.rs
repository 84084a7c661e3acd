//! Counts primes on many machines, through a queue on NATS JetStream.
//!
//! Start a server with `nats-server -js`, any number of workers, and then a producer:
//!
//! ```text
//! cargo run --release --features nats --example cluster -- URL worker
//! cargo run --release --features nats --example cluster -- URL producer 200
//! ```
//!
//! Stop a worker with Ctrl-C, or kill it: the total comes out the same. The other subcommands
//! are an operator's: run the program with no arguments to list them.

use std::error::Error;
use std::num::NonZeroUsize;
use std::process::ExitCode;
use std::str::FromStr;
use std::time::Duration;

use actix::prelude::*;
use actix_pool::PoolSupervisor;
use actix_pool::nats::{Queue, QueueAdmin, QueueCounts, async_nats};
use futures::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};

const USAGE: &str = "usage: cluster URL COMMAND
  worker               serve the queue until Ctrl-C or SIGTERM
  producer JOBS        send so many jobs, and add up their replies
  later SECONDS        send one job that waits so long on the server
  counts               count the queue's jobs
  dead [AFTER]         list a page of dead letters
  replay SEQUENCE|all  put dead letters back in the queue
  delete SEQUENCE|all  remove dead letters for good
Set REPLICAS=3 when the queue is first made on a cluster.";

/// How long a job of a dead worker stays away. It has to outlast a cluster's election (up to 9 s) and a
/// client's search for another server (5 s for each that is silent), or jobs of live workers run twice.
const ACK_WAIT: Duration = Duration::from_secs(30);

/// Long enough for a job to outlive a worker or two.
const REPLY_WAIT: Duration = Duration::from_secs(120);

/// How many dead letters are listed at a time.
const PAGE: usize = 20;

/// How many numbers each job looks at.
const SPAN: u64 = 100_000;

/// On the wire: `{"from":0,"to":100000}`.
#[derive(Deserialize, Message, Serialize)]
#[rtype(result = "u64")]
struct CountPrimes {
    from: u64,
    to: u64,
}

/// An ordinary actor, which knows nothing of NATS.
struct Counter;

impl Actor for Counter {
    type Context = Context<Self>;
}

impl Handler<CountPrimes> for Counter {
    type Result = u64;

    fn handle(&mut self, job: CountPrimes, _: &mut Context<Self>) -> u64 {
        let is_prime = |n: &u64| (2..=n.isqrt()).all(|divisor| !n.is_multiple_of(divisor));
        (job.from.max(2)..job.to).filter(is_prime).count() as u64
    }
}

/// Shows the warnings of the queue and the pool, which go to the `log` facade. Any logger would do.
struct Warnings;

impl log::Log for Warnings {
    fn enabled(&self, _: &log::Metadata<'_>) -> bool {
        true
    }

    fn log(&self, record: &log::Record<'_>) {
        eprintln!("{}: {}", record.level(), record.args());
    }

    fn flush(&self) {}
}

type Outcome<T = ()> = Result<T, Box<dyn Error>>;

fn number<T: FromStr<Err: Error>>(name: &str, text: &str) -> Outcome<T> {
    Ok(text.parse().map_err(|error| format!("{name} must be a whole number: {error}"))?)
}

async fn open(url: &str) -> Outcome<Queue<CountPrimes>> {
    let replicas = std::env::var("REPLICAS").map_or(Ok(1), |text| number("REPLICAS", &text))?;
    // TLS and credentials would go in `async_nats::ConnectOptions`.
    let client = async_nats::connect(url).await?;
    Ok(Queue::builder("primes").ack_wait(ACK_WAIT).replicas(replicas).open(client).await?)
}

async fn admin(url: &str) -> Outcome<QueueAdmin> {
    Ok(open(url).await?.admin())
}

/// Begins to listen for Ctrl-C, and for the SIGTERM of a service manager.
#[cfg(unix)]
fn told_to_stop() -> Outcome<impl Future> {
    use tokio::signal::unix::{SignalKind, signal};
    let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    Ok(async move {
        tokio::select! { _ = interrupt.recv() => {}, _ = terminate.recv() => {} }
    })
}

#[cfg(not(unix))]
fn told_to_stop() -> Outcome<impl Future> {
    Ok(tokio::signal::ctrl_c())
}

async fn worker(url: &str) -> Outcome {
    let queue = open(url).await?;
    let cores = std::thread::available_parallelism()?.get();
    let pool = PoolSupervisor::builder(|| Counter)
        .workers(1)
        .bounds(1..=cores)
        .scaler(queue.scaler(Duration::from_secs(1), NonZeroUsize::MIN))
        .start()?;
    let (serving, stop) = (actix::spawn(pool.serve(queue.source())), told_to_stop()?);
    println!("serving `{}` until Ctrl-C", queue.name());

    stop.await;
    let report = pool.stop().await;
    // `serve` ends once the server has heard of every job: done, or given back.
    drop(serving.await?);
    println!("did {} jobs", report.stats.succeeded);
    Ok(())
}

async fn producer(url: &str, jobs: u32) -> Outcome {
    let queue = open(url).await?;
    let primes = stream::iter(0..u64::from(jobs))
        .map(|n| queue.request(&CountPrimes { from: n * SPAN, to: (n + 1) * SPAN }, REPLY_WAIT))
        .buffer_unordered(64)
        .try_fold(0, async |total, primes| Ok(total + primes))
        .await?;
    println!("{primes} primes below {}", u64::from(jobs) * SPAN);
    Ok(())
}

async fn later(url: &str, seconds: u64) -> Outcome {
    let job = open(url).await?.job(&CountPrimes { from: 0, to: SPAN });
    job.delay(Duration::from_secs(seconds)).publish().await?;
    println!("due in {seconds} s");
    Ok(())
}

async fn counts(url: &str) -> Outcome {
    let QueueCounts { ready, active, delayed, dead, oldest, .. } = admin(url).await?.counts().await?;
    let oldest = oldest.map_or("none".into(), |age| format!("{age:.1?}"));
    println!(
        "ready {ready}, running or backing off {active}, delayed {delayed}, dead {dead}, oldest {oldest}"
    );
    Ok(())
}

async fn dead(url: &str, after: u64) -> Outcome {
    let admin = admin(url).await?;
    let page = admin.dead_letters(after, PAGE).await?;
    for letter in &page {
        // Escaped, since any producer's text may be in these.
        println!("{} {}: {}", letter.sequence, letter.failure.escape_debug(), letter.reason.escape_debug());
    }
    if let Some(last) = page.last()
        && !admin.dead_letters(last.sequence, 1).await?.is_empty()
    {
        println!("for more: dead {}", last.sequence);
    }
    Ok(())
}

async fn replay(url: &str, which: &str) -> Outcome {
    let replayed = match sequence(which)? {
        Some(sequence) => found(sequence, admin(url).await?.replay(sequence).await?)?,
        None => admin(url).await?.replay_all().await?,
    };
    println!("replayed {replayed}");
    Ok(())
}

async fn delete(url: &str, which: &str) -> Outcome {
    let deleted = match sequence(which)? {
        Some(sequence) => found(sequence, admin(url).await?.delete(sequence).await?)?,
        None => admin(url).await?.delete_all().await?,
    };
    println!("deleted {deleted}");
    Ok(())
}

/// `None` stands for all.
fn sequence(which: &str) -> Outcome<Option<u64>> {
    (which != "all").then(|| number("SEQUENCE", which)).transpose()
}

fn found(sequence: u64, was_there: bool) -> Outcome<u64> {
    if was_there { Ok(1) } else { Err(format!("there is no dead letter {sequence}").into()) }
}

async fn obey(args: &[&str]) -> Outcome {
    match *args {
        [url, "worker"] => worker(url).await,
        [url, "producer", jobs] => producer(url, number("JOBS", jobs)?).await,
        [url, "later", seconds] => later(url, number("SECONDS", seconds)?).await,
        [url, "counts"] => counts(url).await,
        [url, "dead"] => dead(url, 0).await,
        [url, "dead", after] => dead(url, number("AFTER", after)?).await,
        [url, "replay", which] => replay(url, which).await,
        [url, "delete", which] => delete(url, which).await,
        _ => Err(USAGE.into()),
    }
}

#[actix::main]
async fn main() -> ExitCode {
    if log::set_logger(&Warnings).is_ok() {
        log::set_max_level(log::LevelFilter::Warn);
    }
    let args: Vec<String> = std::env::args().skip(1).collect();
    let outcome = obey(&Vec::from_iter(args.iter().map(String::as_str))).await;
    outcome.inspect_err(|error| eprintln!("{error}")).map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}
