//! What the adaptive scaler measures at one size.

use std::ops::AddAssign;
use std::sync::Arc;

use actix::ResponseFuture;

use super::{Load, TICK};
use crate::error::JobError;
use crate::policy::Middleware;
use crate::report::JobInfo;
use crate::sync::Mutex;

/// A window lasts at least so many ticks. It lasts at most so many, once each worker has ended a job.
const SHORTEST: usize = 5;
const LONGEST: usize = 40;

/// With so many jobs for each worker, those that straddle a window's ends make no difference to its count.
const MANY: f64 = 64.0;

/// The attempts that have ended in some span of time.
#[derive(Clone, Copy, Default)]
pub(crate) struct Attempts {
    pub(super) count: f64,
    succeeded: f64,
    seconds: f64,
    squares: f64,
}

impl Attempts {
    pub(super) fn one(seconds: f64, succeeded: bool) -> Self {
        Self { count: 1.0, succeeded: f64::from(u8::from(succeeded)), seconds, squares: seconds * seconds }
    }
}

impl AddAssign for Attempts {
    fn add_assign(&mut self, other: Self) {
        self.count += other.count;
        self.succeeded += other.succeeded;
        self.seconds += other.seconds;
        self.squares += other.squares;
    }
}

/// Middleware that adds up the attempts, until they are taken.
#[derive(Clone, Default)]
pub(crate) struct AttemptLog(Arc<Mutex<Attempts>>);

impl AttemptLog {
    pub(crate) fn take(&self) -> Attempts {
        std::mem::take(&mut self.0.lock())
    }
}

impl Middleware for AttemptLog {
    fn after(&self, job: &JobInfo, outcome: Result<(), &JobError>) -> Option<ResponseFuture<()>> {
        if outcome != Err(&JobError::Cancelled) {
            *self.0.lock() += Attempts::one(job.ran.as_secs_f64(), outcome.is_ok());
        }
        None
    }
}

#[derive(Clone, Copy, Default)]
pub(super) struct Window {
    pub(super) size: usize,
    pub(super) ticks: usize,
    attempts: Attempts,
    /// Summed over the ticks: the workers that had a job, or one waiting for them.
    used: usize,
    /// The most workers that were wanted at a tick, and at how many ticks that was more than there were.
    pub(super) peak: usize,
    backlogged: usize,
}

impl Window {
    pub(super) fn new(size: usize) -> Self {
        Self { size, ..Self::default() }
    }

    pub(super) fn add(&mut self, load: Load, attempts: Attempts) {
        self.ticks += 1;
        self.attempts += attempts;
        self.used += load.wanted.min(self.size);
        self.peak = self.peak.max(load.wanted);
        self.backlogged += usize::from(load.wanted > self.size);
    }

    pub(super) fn has_workers_to_spare(&self) -> bool {
        self.ticks >= SHORTEST && self.used * 10 < self.size * self.ticks * 9
    }

    pub(super) fn has_backlog(&self) -> bool {
        self.backlogged * 2 > self.ticks
    }

    /// Whether it has the throughput to within this part of it, or cannot wait for that.
    pub(super) fn is_complete(&self, precision: f64) -> bool {
        let is_precise = self.attempts.count >= 16.0 && self.error() <= precision;
        self.attempts.count >= self.size as f64
            && (self.ticks >= LONGEST || (self.ticks >= SHORTEST && is_precise))
    }

    /// The standard error of the throughput, as a part of it: from the spread of the run times, and from the failures.
    pub(super) fn error(&self) -> f64 {
        let Attempts { count, succeeded, seconds, squares } = self.attempts;
        let spread = if seconds > 0.0 { (squares * count / (seconds * seconds) - 1.0).max(0.0) } else { 0.0 };
        let failures = if succeeded > 0.0 { count / succeeded - 1.0 } else { 0.0 };
        ((spread + failures) / count).sqrt()
    }

    /// The logarithm of how many times `other`'s throughput this one's is. It is NaN if no job succeeded in either.
    ///
    /// A few jobs say more by their run times than by their count: by Little's law, throughput is workers over run time.
    pub(super) fn gain_over(&self, other: &Self) -> f64 {
        let by_count = [self, other].iter().all(|window| window.attempts.count >= MANY * window.size as f64)
            || [self, other].iter().any(|window| window.attempts.seconds == 0.0);
        let throughput = |Self { attempts, ticks, used, .. }: &Self| match by_count {
            true => attempts.succeeded / (*ticks as f64 * TICK.as_secs_f64()),
            false => attempts.succeeded * (*used as f64 / *ticks as f64) / attempts.seconds,
        };
        (throughput(self) / throughput(other)).ln()
    }
}
