//! A user's own order of jobs.

use crate::report::JobInfo;

/// A user's own order of waiting jobs, for [`PoolBuilder::queue`](crate::PoolBuilder::queue).
///
/// The queue orders descriptions while the pool keeps the jobs, so it cannot lose one: where `pop`
/// panics or gives `None` too early, the oldest job runs. The pool skips jobs that have ended
/// meanwhile, and pops the queue dry whenever no job waits for it. It calls from many threads, and
/// holds no lock while it does. Keyed jobs and broadcasts do not pass through the queue, and go
/// first on their workers.
///
/// It gets each job, and each retry, once that is ready to start. Whatever it puts last starves while it has
/// something to put first, or while keyed jobs keep every worker busy. Under a backlog that never clears, the
/// entries of ended jobs pile up at the end that is never reached.
///
/// ```
/// use actix_pool::{JobInfo, JobQueue};
/// use std::{collections::BTreeMap, sync::Mutex, time::Instant};
///
/// /// Earliest deadline first, and jobs without one last.
/// #[derive(Default)]
/// struct ByDeadline(Mutex<BTreeMap<(bool, Option<Instant>, u64), JobInfo>>);
///
/// impl JobQueue for ByDeadline {
///     fn push(&self, job: JobInfo) {
///         let rank = (job.deadline.is_none(), job.deadline, job.number);
///         self.0.lock().unwrap().insert(rank, job);
///     }
///     fn pop(&self) -> Option<JobInfo> {
///         self.0.lock().unwrap().pop_first().map(|(_, job)| job)
///     }
/// }
/// ```
pub trait JobQueue: Send + Sync + 'static {
    /// Adds a job that is ready to start.
    fn push(&self, job: JobInfo);

    /// Removes the job that is to start next.
    fn pop(&self) -> Option<JobInfo>;
}
