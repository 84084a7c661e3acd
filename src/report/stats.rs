//! Counts of a pool's workers and jobs.

/// A pool's counts. At rest, `accepted == waiting + running + ended` exactly.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Workers that exist: starting, idle, busy, stuck or retiring, extra ones included.
    pub workers: usize,
    /// The size that the pool keeps to: `workers` less the extra and retiring ones.
    pub size: usize,
    /// Workers with nothing to do.
    pub idle: usize,
    /// Workers that hold a job. Unlike `running`, it counts one that has timed out or been cancelled and still runs on.
    pub busy: usize,
    /// Workers whose thread is blocked past [`stuck_after`](crate::PoolBuilder::stuck_after).
    pub stuck: usize,
    /// The most jobs that may wait.
    pub capacity: usize,
    /// Accepted jobs that wait or back off.
    pub waiting: usize,
    /// Jobs that run.
    pub running: usize,
    /// Senders that wait for room. Their jobs are not accepted yet.
    pub senders_waiting: usize,
    /// Jobs accepted so far.
    pub accepted: u64,
    /// Jobs refused so far.
    pub refused: u64,
    /// Jobs ended so far: `succeeded + failed`.
    pub ended: u64,
    /// Jobs that ended with their reply.
    pub succeeded: u64,
    /// Jobs that ended with a [`JobError`](crate::JobError), or an `Err` that counts as a failure.
    pub failed: u64,
    /// Failed attempts that were to be followed by another.
    pub retries: u64,
    /// Workers that had to be rebuilt after a crash or an interrupted job.
    pub restarts: u64,
    /// Dead letters so far.
    pub dead_letters: u64,
    /// Jobs that were [shed](crate::PoolBuilder::shed_after). They count as `failed` too, or as `refused` if their
    /// senders still waited for room.
    pub shed: u64,
    /// Whether the pool sheds jobs just now.
    pub overloaded: bool,
    /// Whether the [breaker](crate::PoolBuilder::breaker) holds jobs back.
    pub breaker_open: bool,
    /// The [tenants](crate::PoolBuilder::tenants) whose jobs are queued or run, or have only just done so.
    pub tenants: usize,
}

/// The counts of one [category](crate::JobOptions::category) of jobs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct CategoryStats {
    /// Jobs that wait or back off.
    pub waiting: usize,
    /// Jobs that run.
    pub running: usize,
    /// Jobs that ended with their reply.
    pub succeeded: u64,
    /// Jobs that ended in any other way.
    pub failed: u64,
}

/// What a pool is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum PoolState {
    /// It accepts and runs jobs.
    Open,
    /// It starts no job.
    Paused,
    /// It refuses jobs until it is idle.
    Draining,
    /// It finishes its accepted jobs, and then ends.
    Closing,
    /// It starts no more jobs, and ends once the running ones have.
    Stopping,
    /// It has ended.
    Closed,
}
