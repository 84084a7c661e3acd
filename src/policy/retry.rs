//! How often a job is tried.

use std::time::Duration;

use super::Backoff;

/// How many times a job may start, and how long it backs off in between.
///
/// - A job that backs off keeps its id and its key, and takes a place in the capacity, even in a full pool.
/// - A retry keeps the job's priority and age, so once it is due it goes before younger jobs.
/// - `wait_idle` and `close` see a backoff through. A cancel, a deadline, `stop` and `abort` end it at once.
/// - Each attempt gets a clone of the message. A panic in `Clone` is a crash of that attempt.
/// - An attempt that timed out may still be running when another worker starts the next. Give the job a key to rule
///   that out.
///
/// ```
/// use actix_pool::{Backoff, Retry};
/// use std::time::Duration;
///
/// let backoff = Backoff::exponential(Duration::from_millis(50), Duration::from_secs(2));
/// let retry = Retry::attempts(5).backoff(backoff.jitter());
/// ```
#[derive(Clone, Copy, Debug, PartialEq)]
#[must_use]
pub struct Retry {
    pub(crate) attempts: usize,
    pub(crate) backoff: Backoff,
}

impl Retry {
    /// At most `n` attempts, the first included, with no delay. A job with 0 is refused as invalid.
    ///
    /// In the options of a message type, 0 keeps the pool from starting.
    pub const fn attempts(n: usize) -> Self {
        Self { attempts: n, backoff: Backoff::fixed(Duration::ZERO) }
    }

    /// Attempts without end. Give it a backoff: a retry goes before younger jobs, and would starve them.
    pub const fn forever() -> Self {
        Self::attempts(usize::MAX)
    }

    /// Sets the delays between attempts. A job that backs off holds no worker.
    pub const fn backoff(mut self, backoff: Backoff) -> Self {
        self.backoff = backoff;
        self
    }
}
