//! Every way in which a call can fail.

use std::{fmt, io};

use thiserror::Error;

/// How a job ended, when it was not with its reply.
#[derive(Clone, Debug, Error, PartialEq, Eq)]
#[non_exhaustive]
pub enum JobError {
    /// The worker panicked while it ran the job. Holds the panic's message.
    #[error("the worker panicked: {0}")]
    Panicked(String),
    /// The job was still running at its timeout or its deadline.
    #[error("the job ran past its time limit")]
    TimedOut,
    /// The job was cancelled, withdrawn, or running when the pool was aborted.
    #[error("the job was cancelled")]
    Cancelled,
    /// The job's deadline passed while it waited or backed off.
    #[error("the job's deadline passed before it could start")]
    Expired,
    /// The worker stopped itself, or its arbiter was stopped, before it had replied. Also the end of a
    /// broadcast's copy whose worker has gone.
    #[error("the worker stopped before it replied")]
    WorkerStopped,
    /// The handler's response dropped its reply channel. A panic in `Response::fut` looks like this.
    #[error("the handler dropped its reply unanswered")]
    NoReply,
    /// The handler of [`Gathered`](crate::Gathered) jobs did not give one reply for each, so none got a reply.
    #[error("the handler gave {replies} replies for {jobs} gathered jobs")]
    WrongReplyCount {
        /// How many jobs it was given.
        jobs: usize,
        /// How many replies it returned.
        replies: usize,
    },
    /// No worker could be started to run the job. Holds the last start's error.
    #[error("no worker could start: {0}")]
    StartFailed(String),
    /// A newer job took its place, under [`Overflow::DropOldest`](crate::Overflow::DropOldest).
    #[error("the job was dropped to make room for a newer one")]
    Dropped,
    /// The pool was overloaded, and the job had waited too long, under [`shed_after`](crate::PoolBuilder::shed_after).
    /// If it waited for a retry, its earlier attempts have run.
    #[error("the job was shed, as the pool is overloaded")]
    Shed,
    /// The pool stopped while the job waited or backed off.
    #[error("the pool stopped before the job could start: {0}")]
    Stopped(Cause),
    /// The job was never accepted.
    #[error("the job was refused: {0}")]
    Refused(Refusal),
    /// The reply was an `Err` that [counts as a failure](crate::JobOptions::fail_on_err).
    ///
    /// Only dead letters and middleware see this: a caller gets the reply itself.
    #[error("the handler replied with an error")]
    Failed,
}

/// Why a job was not accepted.
#[derive(Clone, Copy, Debug, Error, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Refusal {
    /// The pool is at its capacity.
    #[error("the pool is full")]
    Full,
    /// No room appeared within the room timeout, or before the job's deadline.
    #[error("no room appeared in time")]
    TimedOut,
    /// The pool is draining, and reopens once it is idle.
    #[error("the pool is draining")]
    Draining,
    /// The pool is closing, stopping or closed.
    #[error("the pool is closed: {0}")]
    Closed(Cause),
    /// A live job has the same id.
    #[error("a live job has the same id")]
    DuplicateId,
    /// The job was cancelled while its sender waited for room.
    #[error("the job was cancelled while it waited for room")]
    Cancelled,
    /// The sender was waiting for room, and no worker could be started.
    #[error("no worker could start")]
    StartFailed,
    /// An option of the job makes no sense. Says which.
    #[error("{0}")]
    Invalid(&'static str),
}

/// Why a pool closed.
#[derive(Clone, Copy, Debug, Error, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Cause {
    /// `close`, `stop` or `abort` was called, or the last handle was dropped.
    #[error("shutdown was requested")]
    Requested,
    /// Workers crashed more often than [`Restart::crash_limit`](crate::Restart::crash_limit) allows.
    #[error("workers crashed more often than the crash limit allows")]
    CrashLimit,
    /// A job with [`stop_on_failure`](crate::JobOptions::stop_on_failure) failed.
    #[error("a job failed that had stop_on_failure set")]
    JobFailed,
    /// The actix `System`, or the supervisor's arbiter, stopped.
    #[error("the actix System stopped")]
    SystemStopped,
}

/// A message that was not accepted, handed back with the reason.
#[derive(Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Refused<M> {
    /// Why it was not accepted.
    pub reason: Refusal,
    /// What was sent.
    pub message: M,
}

impl<M> fmt::Debug for Refused<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Refused").field("reason", &self.reason).finish_non_exhaustive()
    }
}

impl<M> fmt::Display for Refused<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        JobError::Refused(self.reason).fmt(f)
    }
}

impl<M> std::error::Error for Refused<M> {}

impl<M> From<Refused<M>> for JobError {
    fn from(refused: Refused<M>) -> Self {
        Self::Refused(refused.reason)
    }
}

/// Why a pool, or its workers, did not start.
#[derive(Debug, Error)]
#[non_exhaustive]
pub enum StartError {
    /// A setting of the builder makes no sense.
    #[error("invalid setting `{setting}`: {problem}")]
    #[non_exhaustive]
    Invalid {
        /// The builder method at fault.
        setting: &'static str,
        /// What to change.
        problem: String,
    },
    /// The operating system refused the supervisor's thread.
    #[error("cannot start the supervisor's thread: {0}")]
    Thread(#[source] io::Error),
    /// A worker used up its [start attempts](crate::Restart::start_attempts). Holds the last error.
    #[error("a worker failed to start: {0}")]
    StartFailed(String),
}

/// Why a pool's size did not change as asked.
#[derive(Clone, Debug, Error, PartialEq, Eq)]
#[non_exhaustive]
pub enum SizeError {
    /// The size would be under the lower bound, which this holds.
    #[error("the size would be below the minimum of {0} workers")]
    BelowMin(usize),
    /// The size would be over the upper bound, which this holds.
    #[error("the size would be above the maximum of {0} workers")]
    AboveMax(usize),
    /// The new bounds allow no size, or leave an elastic pool no worker.
    #[error("the bounds are empty: min must not exceed max, and an elastic max must be at least 1")]
    EmptyBounds,
    /// The size changed, but a new worker used up its start attempts. The pool keeps trying.
    #[error("a worker failed to start: {0}")]
    StartFailed(String),
    /// The pool is closing, stopping or closed.
    #[error("the pool is closed")]
    Closed,
}

// We pick neither `WouldBlock` nor `Interrupted`, which I/O loops take as a cue to try again at once.

/// For `?` in a function that returns [`io::Result`]. [`io::Error::downcast`] gives the error back.
impl From<JobError> for io::Error {
    fn from(error: JobError) -> Self {
        let kind = match error {
            JobError::TimedOut | JobError::Expired | JobError::Refused(Refusal::TimedOut) => {
                io::ErrorKind::TimedOut
            }
            JobError::Dropped | JobError::Shed | JobError::Refused(Refusal::Full | Refusal::Draining) => {
                io::ErrorKind::ResourceBusy
            }
            JobError::Stopped(_) | JobError::Refused(Refusal::Closed(_)) => io::ErrorKind::BrokenPipe,
            JobError::Refused(Refusal::DuplicateId) => io::ErrorKind::AlreadyExists,
            JobError::Refused(Refusal::Invalid(_)) => io::ErrorKind::InvalidInput,
            _ => io::ErrorKind::Other,
        };
        Self::new(kind, error)
    }
}

/// For `?` in a function that returns [`io::Result`]. Drops the message, and holds a [`JobError::Refused`].
impl<M> From<Refused<M>> for io::Error {
    fn from(refused: Refused<M>) -> Self {
        JobError::from(refused).into()
    }
}

/// For `?` in a function that returns [`io::Result`]. [`io::Error::downcast`] gives the error back.
impl From<StartError> for io::Error {
    fn from(error: StartError) -> Self {
        let kind = match &error {
            StartError::Invalid { .. } => io::ErrorKind::InvalidInput,
            StartError::Thread(cause) => cause.kind(),
            StartError::StartFailed(_) => io::ErrorKind::Other,
        };
        Self::new(kind, error)
    }
}

/// For `?` in a function that returns [`io::Result`]. [`io::Error::downcast`] gives the error back.
impl From<SizeError> for io::Error {
    fn from(error: SizeError) -> Self {
        let kind = match error {
            SizeError::BelowMin(_) | SizeError::AboveMax(_) | SizeError::EmptyBounds => {
                io::ErrorKind::InvalidInput
            }
            SizeError::StartFailed(_) => io::ErrorKind::Other,
            SizeError::Closed => io::ErrorKind::BrokenPipe,
        };
        Self::new(kind, error)
    }
}
