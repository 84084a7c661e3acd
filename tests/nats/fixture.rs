//! A server with one queue, a worker that does as each job says, and a plain client's view of both.

use std::panic::AssertUnwindSafe;
use std::time::Duration;

use actix::prelude::*;
use actix_pool::nats::{Delivered, Queue, QueueBuilder, QueueSource};
use actix_pool::{Pool, PoolBuilder, PoolSupervisor, Retry};
use async_nats::jetstream::message::StreamMessage;
use async_nats::jetstream::{self, consumer, stream};
use async_nats::{Client, HeaderMap};
use futures::StreamExt;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::task::JoinHandle;

use crate::server::Server;
use crate::support::{BOOM, Gate, HOUR, MS, Record, SECOND};

pub const JOBS: &str = "actix-pool_work_jobs";
pub const DEAD: &str = "actix-pool_work_dead";
pub const NOTES: &str = "actix-pool_work_notes";
pub const DELAYED: &str = "actix-pool_work_delayed";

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
    details: Record<Delivered<Job>>,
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

impl Handler<Delivered<Job>> for Worker {
    type Result = ResponseFuture<Result<String, String>>;

    fn handle(&mut self, delivered: Delivered<Job>, ctx: &mut Context<Self>) -> Self::Result {
        self.details.push(delivered.clone());
        self.handle(delivered.job, ctx)
    }
}

/// What a queue logs, each as its message and then its values.
#[derive(Clone)]
pub struct Warnings(Record<String>);

impl Warnings {
    pub fn new() -> Self {
        Self(Record::new())
    }

    /// The queue `work`, logging here. Nothing is delivered again unless a source asks for it.
    pub fn queue(&self) -> QueueBuilder<Job> {
        let logger = slog::Logger::root(Collector(AssertUnwindSafe(self.clone())), slog::o!());
        Queue::builder("work").ack_wait(HOUR).logger(logger)
    }

    pub fn take(&self) -> Vec<String> {
        self.0.take()
    }

    /// Waits until each of the texts has been in a warning, and takes the warnings so far.
    pub async fn of(&self, texts: &[&str]) {
        let mut so_far = String::new();
        loop {
            let count = self.0.count();
            so_far.extend(self.take());
            if texts.iter().all(|text| so_far.contains(text)) {
                return;
            }
            self.0.reaches(count + 1).await;
        }
    }
}

struct Collector(AssertUnwindSafe<Warnings>);

impl slog::Drain for Collector {
    type Ok = ();
    type Err = slog::Never;

    fn log(&self, record: &slog::Record<'_>, _: &slog::OwnedKVList) -> Result<(), slog::Never> {
        struct Line(String);

        impl slog::Serializer for Line {
            fn emit_arguments(&mut self, _: slog::Key, value: &std::fmt::Arguments<'_>) -> slog::Result {
                self.0 += &format!(" {value}");
                Ok(())
            }
        }

        let mut line = Line(record.msg().to_string());
        slog::KV::serialize(&record.kv(), record, &mut line).unwrap();
        // Shown if the test fails.
        println!("{}", line.0);
        self.0.0.0.push(line.0);
        Ok(())
    }
}

pub struct Fixture {
    pub server: Server,
    /// The other members of the server's cluster.
    pub peers: Vec<Server>,
    pub client: Client,
    pub jetstream: jetstream::Context,
    pub queue: Queue<Job>,
    pub warnings: Warnings,
    /// Each job as it starts, in any of the fixture's pools.
    pub runs: Record<Job>,
    /// The same, from sources `with_details`.
    pub details: Record<Delivered<Job>>,
    pub gate: Gate,
}

/// A pool, and the task in which it serves the queue.
pub type Serving<M = Job> = (Pool<Worker>, JoinHandle<QueueSource<M>>);

/// Starts clusters until one can place a stream on all three members.
///
/// A new leader places none until it has heard from every member. Now and then the first election leaves a
/// member out for good, and says nothing: only a new cluster helps.
pub async fn formed(start: fn() -> [Server; 3]) -> [Server; 3] {
    loop {
        let servers = start();
        let trial = Queue::<Job>::builder("trial").replicas(3).open(servers[0].client().await);
        if matches!(tokio::time::timeout(8 * SECOND, trial).await, Ok(Ok(_))) {
            return servers;
        }
    }
}

impl Fixture {
    /// Nothing is delivered again unless a source asks for it.
    pub async fn new() -> Self {
        Self::with_ack_wait(HOUR).await
    }

    pub async fn with_ack_wait(wait: Duration) -> Self {
        Self::on(Server::start(), |queue| queue.ack_wait(wait)).await
    }

    /// As [`Self::new`], on a server that has every feature.
    pub async fn newest() -> Self {
        Self::on(Server::newest(""), |queue| queue).await
    }

    /// As [`Self::new`], with a copy of the queue on each of three servers.
    pub async fn replicated() -> Self {
        Self::on_cluster(Server::start_cluster, HOUR).await
    }

    pub async fn on_cluster(start: fn() -> [Server; 3], ack_wait: Duration) -> Self {
        let [server, peers @ ..] = formed(start).await;
        Self { peers: peers.into(), ..Self::on(server, |queue| queue.ack_wait(ack_wait).replicas(3)).await }
    }

    pub async fn on(server: Server, settings: impl FnOnce(QueueBuilder<Job>) -> QueueBuilder<Job>) -> Self {
        let jetstream = jetstream::new(server.client().await);
        Self::through(server, jetstream, settings).await
    }

    pub async fn through(
        server: Server,
        jetstream: jetstream::Context,
        settings: impl FnOnce(QueueBuilder<Job>) -> QueueBuilder<Job>,
    ) -> Self {
        let (client, warnings) = (jetstream.client(), Warnings::new());
        let queue = settings(warnings.queue()).open_with(jetstream.clone()).await.unwrap();
        let (runs, details, gate) = (Record::new(), Record::new(), Gate::new());
        Self { server, peers: Vec::new(), client, jetstream, queue, warnings, runs, details, gate }
    }

    /// Opens the queue again, as another process would.
    pub async fn reopen(&self) -> Result<Queue<Job>, actix_pool::nats::Error> {
        self.warnings.queue().open_with(self.jetstream.clone()).await
    }

    pub fn pool(&self) -> PoolBuilder<Worker> {
        let (runs, details, gate) = (self.runs.clone(), self.details.clone(), self.gate.clone());
        PoolSupervisor::builder(move || Worker {
            runs: runs.clone(),
            details: details.clone(),
            gate: gate.clone(),
        })
        .workers(1)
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

    pub fn serve_details(&self, source: QueueSource<Job>) -> Serving<Delivered<Job>> {
        let pool = self.pool().start().unwrap();
        let serving = tokio::spawn(pool.serve(source.with_details()));
        (pool, serving)
    }

    /// Sends a job, and waits until a worker has answered it.
    pub async fn round_trip(&self) {
        assert_eq!(self.queue.request(&echo("there"), HOUR).await.unwrap(), Ok("there".into()));
    }

    pub async fn publish(&self, jobs: impl IntoIterator<Item = Job>) {
        for job in jobs {
            self.queue.publish(&job).await.unwrap();
        }
    }

    /// Publishes as a client with no knowledge of this crate.
    pub async fn publish_raw(&self, headers: &[(&str, &str)], payload: impl Into<Vec<u8>>) {
        self.store("jobs", headers, payload).await;
    }

    /// Stores a message on one of the queue's subjects, and gives its sequence.
    pub async fn store(&self, tail: &str, headers: &[(&str, &str)], payload: impl Into<Vec<u8>>) -> u64 {
        let mut map = HeaderMap::new();
        headers.iter().for_each(|(name, value)| map.append(*name, *value));
        let sent = self.jetstream.publish_with_headers(
            format!("actix-pool.work.{tail}"),
            map,
            payload.into().into(),
        );
        sent.await.unwrap().await.unwrap().sequence
    }

    /// Calls JetStream's API as an operator's tool does.
    pub async fn api(&self, subject: &str, body: Value) -> Value {
        let answer: Value = self.jetstream.request(subject.to_owned(), &body).await.unwrap();
        assert!(answer["error"].is_null(), "{subject} {body}: {answer}");
        answer
    }

    /// The settings of a stream, or of the consumer `workers`, with these changes.
    async fn changed(&self, part: &str, changes: &Value) -> Value {
        let subject = if part == "workers" {
            format!("CONSUMER.INFO.{JOBS}.workers")
        } else {
            format!("STREAM.INFO.{part}")
        };
        let mut config = self.api(&subject, json!({})).await["config"].take();
        config.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
        config
    }

    async fn put(&self, part: &str, verb: &str, config: Value) {
        if part == "workers" {
            self.api(
                &format!("CONSUMER.DURABLE.CREATE.{JOBS}.workers"),
                json!({ "stream_name": JOBS, "config": config }),
            )
            .await;
        } else {
            self.api(&format!("STREAM.{verb}.{part}"), config).await;
        }
    }

    /// Changes settings of a stream, or of the consumer `workers`, by the server's names for them.
    pub async fn alter(&self, part: &str, changes: Value) {
        self.put(part, "UPDATE", self.changed(part, &changes).await).await;
    }

    /// As [`Self::alter`], for settings that only a new stream or consumer can have.
    pub async fn remake(&self, part: &str, changes: Value) {
        let config = self.changed(part, &changes).await;
        self.delete(part).await;
        self.put(part, "CREATE", config).await;
    }

    pub async fn delete(&self, part: &str) {
        let subject = if part == "workers" {
            format!("CONSUMER.DELETE.{JOBS}.workers")
        } else {
            format!("STREAM.DELETE.{part}")
        };
        let answer = self.client.request(format!("$JS.API.{subject}"), "".into()).await.unwrap();
        assert_eq!(serde_json::from_slice::<Value>(&answer.payload).unwrap()["success"], true);
    }

    /// Waits until a source has a pull open.
    pub async fn pulled(&self) {
        eventually(async || self.consumer().await.num_waiting > 0).await;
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
pub async fn stop<M>((pool, serving): Serving<M>) {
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
