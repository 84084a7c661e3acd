//! The pools in the race, behind one trait. A process starts only one, and leaves it to end with it.

mod actix;
mod kameo;
mod ours;
mod plain;
mod ractor;
mod stateful;
mod xtra;

use anyhow::Result;
use tokio::runtime::{Builder, Runtime};

pub use self::actix::{ByHand, OneActor, SyncPool};
pub use self::kameo::Kameo;
pub use self::ours::Ours;
pub use self::plain::{Floor, Rayon, SpawnBlocking, Threadpool, Tokio};
pub use self::ractor::Ractor;
pub use self::stateful::OursStateful;
pub use self::xtra::Xtra;
use crate::duties::Duties;
use crate::job::Job;

pub const WORKERS: usize = 2;

/// How many jobs a sender sends between two yields. Without them, `SyncArbiter`, which forwards its
/// jobs on the sender's thread, could start none before the last was sent.
const YIELD_EVERY: usize = 1024;

/// How a pool is set up and called.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Setup {
    Plain,
    /// Ours runs its workers on the caller's arbiter.
    CurrentArbiter,
    /// Ours has an async handler, as kameo and ractor always do.
    Stateful,
    /// Ours does these by its options, and a rival by hand.
    Duties(Duties),
    /// Our jobs take this many keys in turn. A rival does nothing extra, here and below.
    Keys(u64),
    /// Our jobs take this many priorities in turn.
    Priorities(u64),
    /// Our jobs take four tenants in turn.
    Tenants,
    /// Our jobs have a retry that they never need.
    Retry,
}

impl Setup {
    pub fn duties(self) -> Duties {
        if let Self::Duties(duties) = self { duties } else { Duties::NONE }
    }
}

/// A handle to a started pool. Each sending thread has its own clone.
pub trait Racer: Clone + Send + 'static {
    /// Sends a job that nobody waits for.
    async fn tell(&self, job: Job);

    /// Sends a job and waits for its reply.
    async fn ask(&self, job: Job) -> u64;

    /// As `ask`, with what the set-up adds to the job of this number.
    async fn ask_with(&self, setup: Setup, _number: u64, job: Job) -> u64 {
        assert!(setup.duties() == Duties::NONE, "this pool does no duties");
        self.ask(job).await
    }

    /// Sends jobs one by one.
    async fn tell_each(&self, jobs: impl Iterator<Item = Job>) {
        for (index, job) in jobs.enumerate() {
            self.tell(job).await;
            if (index + 1) % YIELD_EVERY == 0 {
                tokio::task::yield_now().await;
            }
        }
    }

    /// Sends jobs many at once, where the pool can.
    async fn tell_all(&self, jobs: impl Iterator<Item = Job>) {
        self.tell_each(jobs).await;
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Entrant {
    Ours,
    /// Our pool with `blocking()`.
    OursBlocking,
    /// Our pool, without what the load sets up.
    OursPlain,
    SyncArbiter,
    ByHand,
    Ractor,
    Kameo,
    KameoUnbounded,
    Xtra,
    Rayon,
    Threadpool,
    Tokio,
    SpawnBlocking,
    Floor,
    OneActor,
    BareTasks,
    /// Our pool as another build of this program samples it.
    OtherBuild,
}

impl Entrant {
    /// Those that this program can sample.
    pub const ALL: [Self; 16] = [
        Self::Ours,
        Self::OursBlocking,
        Self::OursPlain,
        Self::SyncArbiter,
        Self::ByHand,
        Self::Ractor,
        Self::Kameo,
        Self::KameoUnbounded,
        Self::Xtra,
        Self::Rayon,
        Self::Threadpool,
        Self::Tokio,
        Self::SpawnBlocking,
        Self::Floor,
        Self::OneActor,
        Self::BareTasks,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Ours => "actix-pool",
            Self::OursBlocking => "actix-pool-blocking",
            Self::OursPlain => "actix-pool-plain",
            Self::SyncArbiter => "sync-arbiter",
            Self::ByHand => "actix-by-hand",
            Self::Ractor => "ractor",
            Self::Kameo => "kameo",
            Self::KameoUnbounded => "kameo-unbounded",
            Self::Xtra => "xtra",
            Self::Rayon => "rayon",
            Self::Threadpool => "threadpool",
            Self::Tokio => "tokio",
            Self::SpawnBlocking => "spawn-blocking",
            Self::Floor => "floor",
            Self::OneActor => "one-actor",
            Self::BareTasks => "bare-tasks",
            Self::OtherBuild => "other-build",
        }
    }

    pub fn is_actor_pool(self) -> bool {
        matches!(
            self,
            Self::SyncArbiter | Self::ByHand | Self::Ractor | Self::Kameo | Self::KameoUnbounded | Self::Xtra
        )
    }

    pub fn is_plain_pool(self) -> bool {
        matches!(self, Self::Rayon | Self::Threadpool | Self::Tokio | Self::SpawnBlocking)
    }
}

/// A tokio runtime with a thread for each worker, and as many for blocking jobs.
pub fn runtime() -> Result<&'static Runtime> {
    let mut builder = Builder::new_multi_thread();
    builder.worker_threads(WORKERS).max_blocking_threads(WORKERS).enable_time();
    Ok(Box::leak(Box::new(builder.build()?)))
}
