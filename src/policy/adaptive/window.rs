//! What the adaptive scaler measures at one size. Times are in seconds.

use super::Load;

/// How long a window lasts at the least, and how long it waits for a precise result.
const SHORTEST: f64 = 0.5;
const LONGEST: f64 = 3.0;

/// How much of the earlier windows at a size still counts.
const REMEMBERED: f64 = 3.0 * LONGEST;

/// With so many jobs for each worker, those that straddle a window's ends make no difference to its count.
const MANY: f64 = 64.0;

/// The part of the workers' time that the jobs of this size account for, once the long ones have had time to end.
const COVERED: f64 = 0.9;

/// The attempts that have ended in some span of time.
#[derive(Clone, Copy, Default)]
pub(crate) struct Attempts {
    /// One that has run for longer began at an earlier size.
    pub(super) horizon: f64,
    pub(super) all: f64,
    all_seconds: f64,
    // The rest leave those out.
    count: f64,
    succeeded: f64,
    seconds: f64,
    squares: f64,
}

impl Attempts {
    pub(super) fn up_to(horizon: f64) -> Self {
        Self { horizon, ..Self::default() }
    }

    pub(super) fn add(&mut self, seconds: f64, succeeded: bool) {
        self.all += 1.0;
        self.all_seconds += seconds;
        if seconds <= self.horizon {
            self.count += 1.0;
            self.succeeded += f64::from(u8::from(succeeded));
            self.seconds += seconds;
            self.squares += seconds * seconds;
        }
    }

    fn merge(&mut self, other: &Self, weight: f64) {
        self.all += weight * other.all;
        self.all_seconds += weight * other.all_seconds;
        self.count += weight * other.count;
        self.succeeded += weight * other.succeeded;
        self.seconds += weight * other.seconds;
        self.squares += weight * other.squares;
    }
}

#[derive(Clone, Copy, Default)]
pub(super) struct Window {
    pub(super) size: usize,
    pub(super) seconds: f64,
    attempts: Attempts,
    /// The time of the workers that had a job, or one waiting for them.
    used: f64,
    /// The most workers that were wanted at a tick, and for how long that was more than there were.
    pub(super) peak: usize,
    backlogged: f64,
}

impl Window {
    pub(super) fn new(size: usize) -> Self {
        Self { size, ..Self::default() }
    }

    pub(super) fn add(&mut self, load: Load, seconds: f64, attempts: &Attempts) {
        self.seconds += seconds;
        self.attempts.merge(attempts, 1.0);
        self.used += load.wanted.min(self.size) as f64 * seconds;
        self.peak = self.peak.max(load.wanted);
        self.backlogged += if load.wanted > self.size { seconds } else { 0.0 };
    }

    /// Measures the throughput over an earlier window of the same size too.
    pub(super) fn with_earlier(mut self, earlier: &Self) -> Self {
        let weight = (REMEMBERED / earlier.seconds).min(1.0);
        self.seconds += weight * earlier.seconds;
        self.attempts.merge(&earlier.attempts, weight);
        self.used += weight * earlier.used;
        self.backlogged += weight * earlier.backlogged;
        self
    }

    pub(super) fn has_workers_to_spare(&self) -> bool {
        self.seconds >= SHORTEST && self.used < 0.9 * self.size as f64 * self.seconds
    }

    pub(super) fn has_backlog(&self) -> bool {
        self.backlogged > self.seconds / 2.0
    }

    fn has_many(&self) -> bool {
        self.attempts.count >= MANY * self.size as f64
    }

    fn coverage(&self) -> f64 {
        if self.has_many() { 1.0 } else { (self.attempts.seconds / self.used / COVERED).min(1.0) }
    }

    /// Whether it has the throughput to within this part of it, or cannot wait for that.
    pub(super) fn is_complete(&self, precision: f64) -> bool {
        let is_precise = self.attempts.count >= 16.0 && self.error() <= precision;
        let lasts = match (is_precise, self.coverage() == 1.0) {
            // Jobs that began together end together, and a glimpse of one such wave seems precise.
            (true, true) => (2.0 * self.attempts.all_seconds / self.attempts.all).clamp(SHORTEST, LONGEST),
            (_, true) => LONGEST,
            _ => 2.0 * LONGEST,
        };
        self.seconds >= lasts && self.attempts.count >= (self.size as f64).min(16.0)
    }

    /// The standard error of the throughput, as a part of it: from the spread of the run times, and from the failures.
    pub(super) fn error(&self) -> f64 {
        let Attempts { count, succeeded, seconds, squares, .. } = self.attempts;
        let spread = if seconds > 0.0 { (squares * count / (seconds * seconds) - 1.0).max(0.0) } else { 0.0 };
        let failures = if succeeded > 0.0 { count / succeeded - 1.0 } else { 0.0 };
        ((spread + failures) / count).sqrt()
    }

    /// The standard error of [`gain_over`](Self::gain_over).
    pub(super) fn noise_against(&self, other: &Self) -> f64 {
        self.error().hypot(other.error())
    }

    /// The logarithm of how many times `other`'s throughput this one's is. It is NaN if no job succeeded in either.
    ///
    /// A few jobs say more by their run times than by their count: by Little's law, throughput is workers over run time.
    /// That flatters a window whose long jobs are yet to end, and only the smaller size gets the benefit of that doubt.
    pub(super) fn gain_over(&self, other: &Self) -> f64 {
        let by_count =
            (self.has_many() && other.has_many()) || self.attempts.seconds * other.attempts.seconds == 0.0;
        let throughput = |own: &Self, rival: &Self| {
            let doubt = if own.size < rival.size { 1.0 } else { own.coverage() };
            own.attempts.succeeded / own.seconds
                * if by_count { 1.0 } else { doubt * own.used / own.attempts.seconds }
        };
        (throughput(self, other) / throughput(other, self)).ln()
    }
}
