//! A pool that serves a queue, beside a bare async-nats consume-and-ack loop.
//!
//! Each side empties a queue of its own with the same settings, filled beforehand with the same jobs,
//! on a server that this program starts. Each decodes a job's JSON, adds up its number, and sends one
//! acknowledgement for it without waiting for an answer. The clock runs from the first pull until the
//! server reports no lag, and the sides take turns to go first.
//!
//! - `bare` is one task on `Consumer::messages()`, with the client's default batches of 200.
//! - `tuned` is the same with batches of 512, the largest that the pool pulls here.
//! - `pool` is `Pool::serve` on a default source, with two workers on threads of their own.
//!
//! With the argument `delayed`, the pool races itself on the newest server: on a queue that also has a million
//! delayed jobs, and on one that has none.

#[path = "../tests/nats/server.rs"]
mod server;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use actix::prelude::*;
use actix_pool::PoolSupervisor;
use actix_pool::nats::Queue;
use async_nats::Client;
use async_nats::jetstream::{self, consumer::PullConsumer};
use futures::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};
use server::Server;
use tokio::sync::Notify;

const TARGET: f64 = 0.8;

#[derive(Deserialize, Message, Serialize)]
#[rtype(result = "()")]
struct Job {
    number: u64,
    text: String,
}

/// The work of both sides.
struct Tally {
    left: AtomicU64,
    sum: AtomicU64,
    finished: Notify,
}

impl Tally {
    fn add(&self, job: &Job) {
        self.sum.fetch_add(job.number, Relaxed);
        if self.left.fetch_sub(1, Relaxed) == 1 {
            self.finished.notify_one();
        }
    }
}

struct Adder(Arc<Tally>);

impl Actor for Adder {
    type Context = Context<Self>;
}

impl Handler<Job> for Adder {
    type Result = ();

    fn handle(&mut self, job: Job, _: &mut Context<Self>) {
        self.0.add(&job);
    }
}

#[derive(Clone, Copy)]
enum Side {
    Bare,
    Tuned,
    Pool,
}

async fn until_no_lag(queue: &Queue<Job>) {
    while queue.lag().await.unwrap() > 0 {
        tokio::time::sleep(Duration::from_millis(1)).await;
    }
}

async fn bare(queue: &Queue<Job>, jetstream: &jetstream::Context, tally: &Tally, side: Side) -> Duration {
    let stream = format!("actix-pool_{}_jobs", queue.name());
    let consumer: PullConsumer = jetstream.get_consumer_from_stream("workers", stream).await.unwrap();
    let began = Instant::now();
    let mut messages = match side {
        Side::Tuned => consumer.stream().max_messages_per_batch(512).messages().await.unwrap(),
        _ => consumer.messages().await.unwrap(),
    };
    while tally.left.load(Relaxed) > 0 {
        let message = messages.next().await.unwrap().unwrap();
        tally.add(&serde_json::from_slice(&message.payload).unwrap());
        message.ack().await.unwrap();
    }
    until_no_lag(queue).await;
    began.elapsed()
}

async fn pool(queue: &Queue<Job>, tally: &Arc<Tally>) -> Duration {
    let shared = Arc::clone(tally);
    let pool = PoolSupervisor::builder(move || Adder(Arc::clone(&shared))).workers(2).start().unwrap();
    pool.ready().await.unwrap();
    let began = Instant::now();
    let serving = actix::spawn(pool.serve(queue.source()));
    tally.finished.notified().await;
    until_no_lag(queue).await;
    let elapsed = began.elapsed();
    pool.close().await;
    drop(serving.await.unwrap());
    elapsed
}

async fn fill(client: &Client, jobs: u64, delay: Duration) -> Queue<Job> {
    let queue = Queue::builder("race").open(client.clone()).await.unwrap();
    let job = |number| queue.job(&Job { number, text: "x".repeat(64) }).delay(delay).publish();
    stream::iter(0..jobs).map(job).buffer_unordered(256).try_for_each(async |_| Ok(())).await.unwrap();
    queue
}

/// Jobs a second.
async fn race(server: &Server, side: Side, jobs: u64) -> f64 {
    let client = server.client().await;
    let queue = fill(&client, jobs, Duration::ZERO).await;
    let tally = Arc::new(Tally { left: jobs.into(), sum: 0.into(), finished: Notify::new() });
    let elapsed = match side {
        Side::Bare | Side::Tuned => bare(&queue, &jetstream::new(client), &tally, side).await,
        Side::Pool => pool(&queue, &tally).await,
    };
    assert_eq!(tally.sum.load(Relaxed), (0..jobs).sum::<u64>(), "each job must run once");
    jobs as f64 / elapsed.as_secs_f64()
}

/// Prints a side's rates, and gives their median.
fn summarise(name: &str, rates: &mut [f64]) -> f64 {
    rates.sort_by(f64::total_cmp);
    let (least, median, most) = (rates[0], rates[rates.len() / 2], rates[rates.len() - 1]);
    println!("{name:<8}{median:>8.0} jobs/s  ({least:.0} to {most:.0})");
    median
}

async fn announce(server: &Server, jobs: u64, rounds: usize) {
    let version = server.client().await.server_info().version;
    println!("{jobs} jobs, median of {rounds} rounds, nats-server {version}");
}

async fn against_the_client(jobs: u64, rounds: usize) {
    announce(&Server::start(), jobs, rounds).await;
    let mut rates = [Vec::new(), Vec::new(), Vec::new()];
    let sides = [("bare", Side::Bare), ("tuned", Side::Tuned), ("pool", Side::Pool)];
    for round in 0..rounds {
        for (_, side) in sides.into_iter().cycle().skip(round).take(sides.len()) {
            rates[side as usize].push(race(&Server::start(), side, jobs).await);
        }
    }
    let [bare, tuned, pool] = sides.map(|(name, side)| summarise(name, &mut rates[side as usize]));
    println!("pool / bare   {:.2}x  (target: at least {TARGET}x)", pool / bare);
    println!("pool / tuned  {:.2}x", pool / tuned);
}

async fn beside_delayed_jobs(jobs: u64, rounds: usize) {
    let (servers, delayed) = ([Server::newest(""), Server::newest("")], 20 * jobs);
    announce(&servers[0], jobs, rounds).await;
    let queue = fill(&servers[1].client().await, delayed, Duration::from_secs(72 * 3600)).await;
    let mut rates = [Vec::new(), Vec::new()];
    for side in [0, 1, 1, 0].into_iter().cycle().take(2 * rounds) {
        rates[side].push(race(&servers[side], Side::Pool, jobs).await);
    }
    assert_eq!((queue.lag().await.unwrap(), queue.admin().counts().await.unwrap().delayed), (0, delayed));
    let [alone, beside] = [summarise("alone", &mut rates[0]), summarise("beside", &mut rates[1])];
    println!("beside {delayed} delayed jobs / alone  {:.2}x", beside / alone);
}

#[actix::main]
async fn main() {
    let has = |word: &str| std::env::args().any(|arg| arg == word);
    // `cargo test --benches` only checks that it works.
    let (jobs, rounds) = if has("--bench") { (50_000, 9) } else { (500, 1) };
    if has("delayed") {
        beside_delayed_jobs(jobs, rounds).await
    } else {
        against_the_client(jobs, rounds).await
    }
}
