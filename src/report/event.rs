//! What happens to a pool and its workers.

use crate::error::{Cause, JobError};

/// One item of [`Pool::events`](crate::Pool::events). Each is logged too.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// A worker was built, or rebuilt, and can take jobs.
    WorkerStarted {
        /// The worker's id.
        worker: usize,
    },
    /// A worker's actor was stopped in good order.
    WorkerRetired {
        /// The worker's id.
        worker: usize,
        /// Why.
        reason: Retirement,
    },
    /// A worker crashed, or failed to start.
    WorkerCrashed {
        /// The worker's id.
        worker: usize,
        /// `Panicked`, `WorkerStopped`, `NoReply` or `StartFailed`.
        reason: JobError,
    },
    /// A worker has blocked its thread for longer than [`stuck_after`](crate::PoolBuilder::stuck_after).
    WorkerStuck {
        /// The worker's id.
        worker: usize,
    },
    /// A stuck worker has let go of its thread.
    WorkerRecovered {
        /// The worker's id.
        worker: usize,
    },
    /// The size changed. Extra workers are no part of it.
    Resized {
        /// The size before.
        from: usize,
        /// The size now.
        to: usize,
    },
    /// The pool was paused.
    Paused,
    /// The pool was resumed.
    Resumed,
    /// The pool began to close or stop.
    Closing(Cause),
    /// The pool has ended. This is the last event.
    Closed(Cause),
    /// This listener was too slow, and missed so many events.
    Missed(u64),
    /// Jobs have waited too long for a while, and the pool begins to [shed](crate::PoolBuilder::shed_after) them.
    Overloaded,
    /// Jobs start promptly again, or none waits.
    OverloadEnded {
        /// How many jobs were shed since it began.
        shed: u64,
    },
    /// The [breaker](crate::PoolBuilder::breaker) opened, and holds jobs back.
    BreakerOpened,
    /// A job succeeded, and the breaker lets the others go.
    BreakerClosed,
}

/// Why a worker retired.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Retirement {
    /// The pool was made smaller.
    Resized,
    /// It was idle for its idle timeout.
    Idle,
    /// It reached [`max_lifetime`](crate::PoolBuilder::max_lifetime).
    MaxLifetime,
    /// It reached [`max_jobs`](crate::PoolBuilder::max_jobs).
    MaxJobs,
    /// Its lease ran out, or was dismissed.
    LeaseEnded,
    /// A job was cancelled or timed out where it may have left the actor's state half changed.
    Interrupted,
    /// It was stuck, and another took its place.
    Replaced,
    /// It kept failing, and was extra, not needed, or never to be tried again.
    Failing,
    /// The pool closed.
    Shutdown,
}
