//! What each worker is doing, and why jobs wait.

mod diagnosis;
mod text;
pub(super) mod words;

use std::sync::Arc;
use std::time::Duration;

pub(crate) use diagnosis::{Concern, Staffing};

use self::words::clip;
use super::{CategoryStats, JobInfo, PoolState, Stats};
use crate::error::JobError;

/// The inside of a pool, from [`Pool::snapshot`](crate::Pool::snapshot).
///
/// It holds no job's message or reply. Its `Display` is for logs and terminals: the diagnosis, and then the rest,
/// in under 20 KB and with users' text escaped.
///
/// The pool does not stop for it, so the parts of a busy one are read one after another, and may differ by a few jobs.
///
/// ```
/// use actix_pool::{Input, PoolSupervisor, WaitCause};
///
/// let pool = PoolSupervisor::from_fn(|n: u32| n).start()?;
/// pool.pause();
/// pool.do_send(Input::new(7));
/// let snapshot = pool.snapshot();
/// assert_eq!((snapshot.waiting[0].cause, snapshot.waiting[0].jobs), (WaitCause::Pause, 1));
/// assert!(snapshot.to_string().starts_with("The pool is paused"));
/// # Ok::<(), actix_pool::StartError>(())
/// ```
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Snapshot {
    /// The pool's name.
    pub name: String,
    /// Whether it is open, paused, closing, and so on.
    pub state: PoolState,
    /// One sentence on what the pool is doing, or why it does nothing. It is for people, and its wording may change.
    pub diagnosis: String,
    /// The totals, which also count the workers that are not listed, and the senders in line.
    pub stats: Stats,
    /// Up to 64 workers: first those whose jobs have run longest, and then the others by id.
    pub workers: Vec<WorkerInfo>,
    /// The waiting jobs, by cause. A cause that has none is left out.
    pub waiting: Vec<WaitingJobs>,
    /// Up to 8 of the tenants with the most jobs queued or running, the busiest first. Among more than 1,024, one
    /// that has no long queue may be overlooked.
    pub tenants: Vec<TenantStats>,
    /// Up to 8 of the categories with the most live jobs, the busiest first. At most 4,096 are compared.
    pub categories: Vec<(Arc<str>, CategoryStats)>,
    /// The last 8 crashes and failed starts, the newest first.
    pub crashes: Vec<Incident>,
    /// The last 8 dead letters, the newest first.
    pub dead_letters: Vec<Incident>,
    pub(crate) concern: Concern,
}

impl Snapshot {
    pub(crate) const WORKERS: usize = 64;
    /// The length of each other list.
    pub(crate) const FEW: usize = 8;
    pub(crate) const CATEGORIES_COMPARED: usize = 4096;
}

/// One worker of a [`Snapshot`].
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct WorkerInfo {
    /// Its id.
    pub id: usize,
    /// What it is doing.
    pub state: WorkerState,
    /// The name of its thread, if it has a thread and that has a name.
    pub thread: Option<Arc<str>>,
    /// The jobs in its mailbox, and those that keys and broadcasts tie to it. With tenants, jobs wait in one queue instead.
    pub mailbox: usize,
    /// How often it had to be rebuilt after a crash or an interrupted job.
    pub restarts: u64,
    /// The job that it holds, even if that has timed out.
    ///
    /// Here `ran` is known for every job: it is how long this worker has held it, to within a few milliseconds. In a
    /// stream of jobs that take under 8 µs each, it may include the time of the one job before.
    pub job: Option<JobInfo>,
    /// Whether the job is known to block the thread: its handler has not returned, or the worker is stuck.
    pub blocked: bool,
    /// `TimedOut` or `Cancelled`, if the job has been told to stop and the worker has not let go of it.
    pub interrupted: Option<JobError>,
}

/// What a worker is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum WorkerState {
    /// Its actor is being built or rebuilt. Before that it may back off, or await the last one's clean-up.
    Starting,
    /// It has nothing to do.
    Idle,
    /// It holds a job, or its actor or a middleware keeps it from taking the next.
    Busy,
    /// It, or a neighbour, has blocked its thread past [`stuck_after`](crate::PoolBuilder::stuck_after).
    Stuck,
    /// It leaves once it has finished its job and its clean-up.
    Retiring,
}

/// The jobs of a [`Snapshot`] that wait for one cause.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct WaitingJobs {
    /// What they wait for.
    pub cause: WaitCause,
    /// How many they are.
    pub jobs: usize,
    /// How long the one that was accepted first has waited: since then, or since its backoff began or ended.
    ///
    /// `None` if finding that job would take a long search, or if it is one whose [wait](JobInfo::waited) is not timed.
    ///
    /// So it is unknown for a job with no options, for those in the tenants' queue, and for ready jobs beyond 64
    /// workers.
    pub oldest: Option<Duration>,
}

/// Why a job waits. A job counts under the first cause that it meets.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum WaitCause {
    /// Nothing holds it: it waits for a worker, or for the one that its key or route ties it to.
    Ready,
    /// An earlier job of its key has not ended.
    Key,
    /// Its delay is not over.
    Delay,
    /// An attempt failed, and the next is not yet due.
    Backoff,
    /// Its category or its tenant runs as many jobs as it may.
    Limit,
    /// It waits for a turn under the pool's rate limit, or its tenant's.
    Rate,
    /// The pool is paused.
    Pause,
    /// The breaker is open.
    Breaker,
}

/// The jobs of one [tenant](crate::JobOptions::tenant) in a [`Snapshot`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct TenantStats {
    /// `None` for the tenant that jobs without one share.
    pub name: Option<Arc<str>>,
    /// Jobs that are queued. Those that a key, a delay, a backoff or the breaker holds are not.
    pub waiting: usize,
    /// Jobs that run.
    pub running: usize,
}

/// A crash or a dead letter, as a [`Snapshot`] remembers it. Each text in it is cut to 256 bytes.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Incident {
    /// How long ago it happened.
    pub ago: Duration,
    /// The worker that crashed. `None` for a dead letter.
    pub worker: Option<usize>,
    /// The job. `None` for a worker that had none.
    pub job: Option<JobInfo>,
    /// What went wrong.
    pub reason: JobError,
}

impl Incident {
    const TEXT_BYTES: usize = 256;

    pub(crate) fn new(worker: Option<usize>, job: Option<&JobInfo>, reason: &JobError) -> Self {
        let cut = |text: &str| clip(text, Self::TEXT_BYTES).into_owned();
        let cut_name = |name: &Option<Arc<str>>| match name {
            Some(name) if name.len() > Self::TEXT_BYTES => Some(cut(name).into()),
            short => short.clone(),
        };
        let job = job.map(|job| JobInfo {
            id: cut_name(&job.id),
            category: cut_name(&job.category),
            tenant: cut_name(&job.tenant),
            ..*job
        });
        let reason = match reason {
            JobError::Panicked(text) => JobError::Panicked(cut(text)),
            JobError::StartFailed(text) => JobError::StartFailed(cut(text)),
            other => other.clone(),
        };
        Self { ago: Duration::ZERO, worker, job, reason }
    }
}
