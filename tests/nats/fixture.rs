//! A server with one queue, a worker that does as each job says, and a plain client's view of both.

use std::panic::AssertUnwindSafe;
use std::time::Duration;

use actix::prelude::*;
use actix_pool::nats::{Queue, QueueSource};
use actix_pool::{Pool, PoolBuilder, PoolSupervisor, Retry};
use async_nats::jetstream::message::StreamMessage;
use async_nats::jetstream::{self, consumer, stream};
use async_nats::{Client, HeaderMap};
use futures::StreamExt;
use serde::{Deserialize, Serialize};
use tokio::task::JoinHandle;

use crate::server::Server;
use crate::support::{BOOM, Gate, HOUR, MS, Record, SECOND};

pub const JOBS: &str = "actix-pool_work_jobs";
pub const DEAD: &str = "actix-pool_work_dead";
pub const NOTES: &str = "actix-pool_work_notes";

#[derive(Clone, Debug, Deserialize, Message, PartialEq, Serialize)]
#[rtype(result = "Result<String, String>")]
#[serde(rename_all = "snake_case")]
pub enum Job {
    /// Replies with the text.
    Echo(String),
    /// Replies with so many letters.
    Letters(usize),
    /// Waits at the gate.
    Hold(usize),
    /// Replies `Err` until it has run so many times.
    FailUntil(usize),
    /// Panics with the text.
    Panic(String),
}

pub fn echo(text: &str) -> Job {
    Job::Echo(text.into())
}

pub struct Worker {
    runs: Record<Job>,
    gate: Gate,
}

impl Actor for Worker {
    type Context = Context<Self>;
}

impl Handler<Job> for Worker {
    type Result = ResponseFuture<Result<String, String>>;

    fn handle(&mut self, job: Job, _: &mut Context<Self>) -> Self::Result {
        self.runs.push(job.clone());
        let (run, gate) = (self.runs.count(), self.gate.clone());
        Box::pin(async move {
            match job {
                Job::Echo(text) => Ok(text),
                Job::Letters(n) => Ok("x".repeat(n)),
                Job::Hold(n) => {
                    gate.pass().await;
                    Ok(n.to_string())
                }
                Job::FailUntil(n) if run < n => Err(format!("run {run}")),
                Job::FailUntil(_) => Ok(format!("run {run}")),
                Job::Panic(text) => panic!("{BOOM}{text}"),
            }
        })
    }
}

struct Warnings(AssertUnwindSafe<Record<String>>);

impl slog::Drain for Warnings {
    type Ok = ();
    type Err = slog::Never;

    fn log(&self, record: &slog::Record<'_>, _: &slog::OwnedKVList) -> Result<(), slog::Never> {
        self.0.push(record.msg().to_string());
        Ok(())
    }
}

pub struct Fixture {
    pub server: Server,
    /// The other members of the server's cluster.
    _peers: Vec<Server>,
    pub client: Client,
    pub jetstream: jetstream::Context,
    pub queue: Queue<Job>,
    /// Each job as it starts, in any of the fixture's pools.
    pub runs: Record<Job>,
    pub gate: Gate,
}

/// A pool, and the task in which it serves the queue.
pub type Serving = (Pool<Worker>, JoinHandle<QueueSource<Job>>);

impl Fixture {
    /// Nothing is delivered again unless a source asks for it.
    pub async fn new() -> Self {
        Self::with_ack_wait(HOUR).await
    }

    pub async fn with_ack_wait(wait: Duration) -> Self {
        let server = Server::start();
        let client = server.client().await;
        let queue = Queue::builder("work").ack_wait(wait).open(client.clone()).await.unwrap();
        Self::assemble(server, Vec::new(), client, queue)
    }

    /// As [`Self::new`], with a copy of the queue on each of three servers.
    pub async fn replicated() -> Self {
        loop {
            let [server, peers @ ..] = Server::start_cluster();
            let client = server.client().await;
            let open = || Queue::<Job>::builder("work").ack_wait(HOUR).replicas(3).open(client.clone());
            // A new leader places no stream until it has heard from every member. Now and then the
            // first election leaves a member out for good, and says nothing: only a new cluster helps.
            let formed = eventually(async || open().await.is_ok());
            if tokio::time::timeout(5 * SECOND, formed).await.is_ok() {
                let queue = open().await.unwrap();
                return Self::assemble(server, peers.into(), client, queue);
            }
        }
    }

    fn assemble(server: Server, _peers: Vec<Server>, client: Client, queue: Queue<Job>) -> Self {
        let jetstream = jetstream::new(client.clone());
        Self { server, _peers, client, jetstream, queue, runs: Record::new(), gate: Gate::new() }
    }

    /// Opens the queue again, and gives the messages of the warnings that it logs from now on.
    pub async fn warnings(&mut self) -> Record<String> {
        let warnings = Record::new();
        let logger = slog::Logger::root(Warnings(AssertUnwindSafe(warnings.clone())), slog::o!());
        self.queue = Queue::builder("work").logger(logger).open(self.client.clone()).await.unwrap();
        warnings
    }

    pub fn pool(&self) -> PoolBuilder<Worker> {
        let (runs, gate) = (self.runs.clone(), self.gate.clone());
        PoolSupervisor::builder(move || Worker { runs: runs.clone(), gate: gate.clone() }).workers(1)
    }

    /// A source that counts `Err` as a failure, and does not back off.
    pub fn source(&self, attempts: usize) -> QueueSource<Job> {
        self.queue.source().retry(Retry::attempts(attempts)).fail_on_err()
    }

    /// Serves the source with one worker.
    pub fn serve(&self, source: QueueSource<Job>) -> Serving {
        let pool = self.pool().start().unwrap();
        let serving = tokio::spawn(pool.serve(source));
        (pool, serving)
    }

    pub async fn publish(&self, jobs: impl IntoIterator<Item = Job>) {
        for job in jobs {
            self.queue.publish(&job).await.unwrap();
        }
    }

    /// Publishes as a client with no knowledge of this crate.
    pub async fn publish_raw(&self, headers: &[(&str, &str)], payload: impl Into<Vec<u8>>) {
        let mut map = HeaderMap::new();
        headers.iter().for_each(|(name, value)| map.append(*name, *value));
        let sent = self.jetstream.publish_with_headers("actix-pool.work.jobs", map, payload.into().into());
        sent.await.unwrap().await.unwrap();
    }

    /// Takes one delivery and answers `-NAK` with no note: to a source, the same as a process that died.
    pub async fn lose_deliveries(&self, jobs: usize) {
        let consumer: consumer::PullConsumer =
            self.jetstream.get_consumer_from_stream("workers", JOBS).await.unwrap();
        let batch = consumer.batch().max_messages(jobs).messages().await.unwrap();
        for message in batch.collect::<Vec<_>>().await {
            message.unwrap().double_ack_with(jetstream::AckKind::Nak(None)).await.unwrap();
        }
    }

    pub async fn stream(&self, name: &str) -> stream::Stream {
        self.jetstream.get_stream(name).await.unwrap()
    }

    pub async fn change_stream(&self, name: &str, change: impl FnOnce(&mut stream::Config)) {
        let mut config = self.stream(name).await.cached_info().config.clone();
        change(&mut config);
        self.jetstream.update_stream(config).await.unwrap();
    }

    pub async fn count(&self, stream: &str) -> u64 {
        self.stream(stream).await.cached_info().state.messages
    }

    pub async fn consumer(&self) -> consumer::Info {
        self.stream(JOBS).await.consumer_info("workers").await.unwrap()
    }

    /// Waits until every job has left the queue.
    pub async fn emptied(&self) {
        eventually(async || self.count(JOBS).await == 0).await;
    }

    /// Waits for a message of the dead-letter stream.
    pub async fn dead_letter(&self, sequence: u64) -> StreamMessage {
        eventually(async || self.count(DEAD).await >= sequence).await;
        self.stream(DEAD).await.get_raw_message(sequence).await.unwrap()
    }
}

/// Stops the pool, and waits until the server has heard how each job ended.
pub async fn stop((pool, serving): Serving) {
    pool.stop().await;
    drop(serving.await.unwrap());
}

/// Waits for a state of the server, which announces none. The pause only spares it the load.
pub async fn eventually(mut holds: impl AsyncFnMut() -> bool) {
    while !holds().await {
        tokio::time::sleep(5 * MS).await;
    }
}

#[track_caller]
pub fn header<'a>(headers: &'a HeaderMap, name: &str) -> &'a str {
    headers.get(name).unwrap_or_else(|| panic!("no {name} in {headers:?}")).as_str()
}
