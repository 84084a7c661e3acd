//! When a worker is rebuilt, as pure functions of its history and the time.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::Backoff;

/// The shortest delay after a failed start, so that no setting makes the pool spin.
const LEAST_DELAY: Duration = Duration::from_millis(1);

/// A worker that crashes younger than this, with no job taken, has as good as failed to start.
const INFANCY: Duration = Duration::from_secs(1);

/// How a pool treats workers that crash or fail to start.
///
/// By default a crashed worker is rebuilt at once, however often, and a failed start is retried
/// after 10 ms, doubling up to 2 s, with jitter. A worker whose delay is `Duration::MAX` retires.
///
/// The jobs of a worker that backs off move on to the others. One that keeps crashing within a second of its start,
/// with no job taken, gets the delays of a failed start.
///
/// ```
/// use actix_pool::{PoolSupervisor, Restart};
/// use std::time::Duration;
///
/// let policy = Restart::default().crash_limit(10, Duration::from_secs(60));
/// let pool = PoolSupervisor::closures().restart(policy).start()?;
/// # Ok::<(), actix_pool::StartError>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq)]
#[must_use]
pub struct Restart {
    start_backoff: Backoff,
    pub(crate) start_attempts: usize,
    crash_backoff: Backoff,
    crash_limit: Option<(usize, Duration)>,
}

impl Default for Restart {
    fn default() -> Self {
        Self {
            start_backoff: Backoff::exponential(Duration::from_millis(10), Duration::from_secs(2)).jitter(),
            start_attempts: 8,
            crash_backoff: Backoff::fixed(Duration::ZERO),
            crash_limit: None,
        }
    }
}

impl Restart {
    /// Sets the delays after failed starts. They are never under a millisecond.
    ///
    /// `Duration::MAX` is an error in a pool that is elastic or has `Overflow::Grow`.
    pub const fn start_backoff(mut self, backoff: Backoff) -> Self {
        self.start_backoff = backoff;
        self
    }

    /// Sets how many failed starts in a row make a lasting failure: 8 by default, about a second.
    ///
    /// The pool goes on trying. But while every worker fails like this, each further failure ends
    /// the waiting jobs with [`JobError::StartFailed`](crate::JobError::StartFailed). With
    /// `usize::MAX` they wait instead.
    ///
    /// A lasting failure is the error of `ready`, or of the call that added the worker. The worker then retires, as
    /// [`Failing`](crate::Retirement::Failing), if it is extra or an elastic pool can spare it. 0 is an error.
    pub const fn start_attempts(mut self, n: usize) -> Self {
        self.start_attempts = n;
        self
    }

    /// Delays the rebuilding of a worker that crashes again with no job finished in between.
    pub const fn crash_backoff(mut self, backoff: Backoff) -> Self {
        self.crash_backoff = backoff;
        self
    }

    /// Stops the pool, with [`Cause::CrashLimit`](crate::Cause::CrashLimit), once its workers crash
    /// more than `crashes` times within `period`.
    ///
    /// It acts as `stop` does: waiting jobs, senders, the report and the last event all get that cause. Failed
    /// starts do not count. With 0, the first crash stops the pool. By default there is no limit.
    pub const fn crash_limit(mut self, crashes: usize, period: Duration) -> Self {
        self.crash_limit = Some((crashes, period));
        self
    }

    pub(crate) fn never_retries_a_start(&self) -> bool {
        crate::clock::is_never(self.start_backoff.delay(1))
    }
}

/// What one actor did between being built and crashing.
#[derive(Clone, Copy, Default)]
pub(crate) struct Record {
    pub(crate) age: Duration,
    pub(crate) took_a_job: bool,
    pub(crate) finished_a_job: bool,
}

/// One worker's failures in a row.
#[derive(Default)]
pub(crate) struct Streak {
    failed_starts: usize,
    crashes: usize,
    infant_crashes: usize,
}

impl Streak {
    pub(crate) fn started(&mut self) {
        self.failed_starts = 0;
    }

    pub(crate) fn failed_to_start(&self) -> bool {
        self.failed_starts > 0
    }

    pub(crate) fn is_lasting(&self, policy: &Restart) -> bool {
        self.failed_starts >= policy.start_attempts
    }

    /// Counts a failed start, and gives the delay before the next.
    pub(crate) fn start_failed(&mut self, policy: &Restart) -> Duration {
        self.failed_starts += 1;
        policy.start_backoff.delay(self.failed_starts).max(LEAST_DELAY)
    }

    /// Counts a crash, and gives the delay before the worker is rebuilt.
    pub(crate) fn crashed(&mut self, policy: &Restart, record: Record) -> Duration {
        let infant = !record.took_a_job && record.age < INFANCY;
        self.infant_crashes = if infant { self.infant_crashes + 1 } else { 0 };
        self.crashes = if record.finished_a_job { 1 } else { self.crashes + 1 };
        let mut delay = Duration::ZERO;
        if self.crashes > 1 {
            delay = policy.crash_backoff.delay(self.crashes - 1);
        }
        // No job paces such a worker, so without a delay it would spin.
        if self.infant_crashes > 1 {
            delay = delay.max(policy.start_backoff.delay(self.infant_crashes - 1)).max(LEAST_DELAY);
        }
        delay
    }
}

/// The pool's recent crashes.
#[derive(Default)]
pub(crate) struct CrashWindow(VecDeque<Instant>);

impl CrashWindow {
    /// Counts a crash, and says whether it passes the limit.
    pub(crate) fn passes_limit(&mut self, policy: &Restart, now: Instant) -> bool {
        let Some((limit, period)) = policy.crash_limit else { return false };
        while self.0.front().is_some_and(|at| now.duration_since(*at) >= period) {
            self.0.pop_front();
        }
        self.0.push_back(now);
        self.0.len() > limit
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MS: Duration = Duration::from_millis(1);
    const WORKED: Record = Record { age: MS, took_a_job: true, finished_a_job: true };
    const ONLY_CRASHED: Record = Record { finished_a_job: false, ..WORKED };
    const INFANT: Record = Record { took_a_job: false, ..ONLY_CRASHED };

    #[test]
    fn only_repeated_crashes_back_off() {
        let policy = Restart::default().crash_backoff(Backoff::exponential(MS, 8 * MS));
        let mut streak = Streak::default();
        let delays =
            [ONLY_CRASHED, ONLY_CRASHED, ONLY_CRASHED, WORKED].map(|record| streak.crashed(&policy, record));
        assert_eq!(delays, [Duration::ZERO, MS, 2 * MS, Duration::ZERO]);
    }

    #[test]
    fn a_young_worker_that_crashes_without_jobs_backs_off() {
        let policy = Restart::default().start_backoff(Backoff::exponential(5 * MS, 50 * MS));
        let old = Record { age: INFANCY, ..INFANT };
        let mut streak = Streak::default();
        let delays =
            [INFANT, INFANT, INFANT, old, ONLY_CRASHED].map(|record| streak.crashed(&policy, record));
        assert_eq!(delays, [Duration::ZERO, 5 * MS, 10 * MS, Duration::ZERO, Duration::ZERO]);
    }

    #[test]
    fn failed_starts_last_after_their_attempts_and_never_spin() {
        let policy = Restart::default().start_attempts(2).start_backoff(Backoff::fixed(Duration::ZERO));
        let mut streak = Streak::default();
        assert_eq!(streak.start_failed(&policy), LEAST_DELAY);
        assert!(!streak.is_lasting(&policy));
        streak.start_failed(&policy);
        assert!(streak.is_lasting(&policy));
        streak.started();
        assert!(!streak.is_lasting(&policy));
    }

    #[test]
    fn old_crashes_leave_the_window() {
        let policy = Restart::default().crash_limit(2, 10 * MS);
        let (mut window, start) = (CrashWindow::default(), Instant::now());
        let passed = [0, 5, 10, 11].map(|at| window.passes_limit(&policy, start + at * MS));
        assert_eq!(passed, [false, false, false, true]);
    }
}
