//! Pools without actors, and the floor. Those with no replies of their own use tokio's `oneshot`.

use std::sync::OnceLock;
use std::thread;

use anyhow::Result;
use tokio::runtime::{Builder, Runtime};
use tokio::sync::oneshot;
use tokio::task::{JoinHandle, spawn_blocking};

use super::{Racer, Setup, WORKERS, runtime};
use crate::duties::WrappedJob;
use crate::job::Job;

async fn reply_of(send: impl FnOnce(oneshot::Sender<u64>)) -> u64 {
    let (caller, reply) = oneshot::channel();
    send(caller);
    reply.await.expect("the job replies")
}

fn answer(caller: oneshot::Sender<u64>, reply: u64) {
    caller.send(reply).expect("the caller waits");
}

#[derive(Clone)]
pub struct Rayon;

impl Rayon {
    pub fn start() -> Result<Self> {
        rayon::ThreadPoolBuilder::new().num_threads(WORKERS).build_global()?;
        Ok(Self)
    }

    fn push(job: Job) {
        rayon::spawn(move || _ = job.run(Self::push));
    }
}

impl Racer for Rayon {
    async fn tell(&self, job: Job) {
        Self::push(job);
    }

    async fn ask(&self, job: Job) -> u64 {
        reply_of(|caller| rayon::spawn(move || answer(caller, job.run(Self::push)))).await
    }

    async fn ask_with(&self, setup: Setup, _: u64, job: Job) -> u64 {
        let wrapped =
            async |job: WrappedJob| reply_of(|caller| rayon::spawn(move || answer(caller, job.run()))).await;
        setup.duties().by_hand(job, async |job| self.ask(job).await, wrapped).await
    }
}

static THREADPOOL: OnceLock<threadpool::ThreadPool> = OnceLock::new();

#[derive(Clone)]
pub struct Threadpool;

impl Threadpool {
    pub fn start() -> Self {
        THREADPOOL.get_or_init(|| threadpool::ThreadPool::new(WORKERS));
        Self
    }

    fn push(job: Job) {
        THREADPOOL.wait().execute(move || _ = job.run(Self::push));
    }
}

impl Racer for Threadpool {
    async fn tell(&self, job: Job) {
        Self::push(job);
    }

    async fn ask(&self, job: Job) -> u64 {
        reply_of(|caller| THREADPOOL.wait().execute(move || answer(caller, job.run(Self::push)))).await
    }
}

#[derive(Clone)]
pub struct Tokio {
    runtime: &'static Runtime,
    blocks: bool,
}

impl Tokio {
    /// Its docs advise `spawn_blocking` for a load that `blocks`.
    pub fn start(blocks: bool) -> Result<Self> {
        Ok(Self { runtime: runtime()?, blocks })
    }

    fn push(job: Job) {
        tokio::spawn(async move { job.run(Self::push) });
    }

    fn spawn(&self, job: Job) -> JoinHandle<u64> {
        if self.blocks {
            self.runtime.spawn_blocking(move || job.run(Self::push))
        } else {
            self.runtime.spawn(async move { job.run(Self::push) })
        }
    }
}

impl Racer for Tokio {
    async fn tell(&self, job: Job) {
        self.spawn(job);
    }

    async fn ask(&self, job: Job) -> u64 {
        self.spawn(job).await.expect("the task does not panic")
    }
}

/// The blocking threads of the caller's own runtime.
#[derive(Clone)]
pub struct SpawnBlocking;

impl SpawnBlocking {
    /// The runtime that the caller must be in: actix's usual one, with a blocking thread for each worker.
    pub fn runtime() -> Runtime {
        Builder::new_current_thread()
            .enable_all()
            .max_blocking_threads(WORKERS)
            .build()
            .expect("a runtime starts")
    }

    fn push(job: Job) {
        spawn_blocking(move || job.run(Self::push));
    }
}

impl Racer for SpawnBlocking {
    async fn tell(&self, job: Job) {
        Self::push(job);
    }

    async fn ask(&self, job: Job) -> u64 {
        spawn_blocking(move || job.run(Self::push)).await.expect("the job does not panic")
    }

    async fn ask_with(&self, setup: Setup, _: u64, job: Job) -> u64 {
        let wrapped =
            async |job: WrappedJob| spawn_blocking(move || job.run()).await.expect("the job does not panic");
        setup.duties().by_hand(job, async |job| self.ask(job).await, wrapped).await
    }
}

/// Threads on a bare unbounded crossbeam channel, which carries the jobs unboxed.
#[derive(Clone)]
pub struct Floor(crossbeam_channel::Sender<(Job, Option<oneshot::Sender<u64>>)>);

impl Floor {
    pub fn start() -> Self {
        let (sender, receiver) = crossbeam_channel::unbounded();
        let floor = Self(sender);
        for _ in 0..WORKERS {
            let (floor, receiver) = (floor.clone(), receiver.clone());
            thread::spawn(move || {
                for (job, caller) in receiver {
                    let reply = job.run(|child| floor.push(child, None));
                    if let Some(caller) = caller {
                        answer(caller, reply);
                    }
                }
            });
        }
        floor
    }

    fn push(&self, job: Job, caller: Option<oneshot::Sender<u64>>) {
        self.0.send((job, caller)).expect("the threads run");
    }
}

impl Racer for Floor {
    async fn tell(&self, job: Job) {
        self.push(job, None);
    }

    async fn ask(&self, job: Job) -> u64 {
        reply_of(|caller| self.push(job, Some(caller))).await
    }
}
