//! When jobs are held back during an outage, as a pure function of their outcomes and the time.

use std::time::Duration;

use super::Backoff;
use crate::clock::Nanos;

/// The least time before another job is called to probe, when the last one has not come.
const LEAST_PATIENCE: Duration = Duration::from_millis(1);

#[derive(Clone, Copy, Debug, PartialEq)]
enum State {
    Closed,
    /// No job starts before then.
    Open(Nanos),
    /// The next job to come is the probe, unless one with fewer attempts than that has been called.
    Due(Option<usize>),
    /// The job with this number runs as the probe.
    Probing(u64),
}

pub(crate) struct Breaker {
    threshold: usize,
    backoff: Backoff,
    state: State,
    /// In a row: attempts while it is closed, and probes while it is not.
    failures: usize,
}

impl Breaker {
    pub(crate) fn new(threshold: usize, backoff: Backoff) -> Self {
        Self { threshold, backoff, state: State::Closed, failures: 0 }
    }

    pub(crate) fn is_open(&self) -> bool {
        self.state != State::Closed
    }

    /// When to call the next probe.
    pub(crate) fn next_call(&self) -> Option<Nanos> {
        if let State::Open(until) = self.state { Some(until) } else { None }
    }

    pub(crate) fn succeeded(&mut self) {
        (self.state, self.failures) = (State::Closed, 0);
    }

    /// Failures of jobs that began before it opened change nothing.
    pub(crate) fn failed(&mut self, job: u64, now: Nanos) {
        match self.state {
            State::Closed if self.failures + 1 < self.threshold => return self.failures += 1,
            State::Closed => self.failures = 1,
            State::Probing(probe) if probe == job => self.failures += 1,
            _ => return,
        }
        self.state = State::Open(now.plus(Nanos::limit(self.backoff.delay(self.failures))));
    }

    /// A job has ended. If that was the probe, and it has neither failed nor succeeded, another is due at once.
    pub(crate) fn ended(&mut self, job: u64, now: Nanos) {
        if self.state == State::Probing(job) {
            self.state = State::Open(now);
        }
    }

    /// Says whether a probe is wanted now. The caller calls the held job with the `fewest` attempts, if it has one.
    pub(crate) fn call(&mut self, fewest: Option<usize>, now: Nanos) -> bool {
        let is_due = matches!(self.state, State::Due(_)) || self.next_call().is_some_and(|due| due <= now);
        if is_due {
            self.state = State::Due(fewest);
        }
        is_due
    }

    /// How long to wait for a job that was called, which may end or be held up on its way.
    pub(crate) fn patience(&self) -> Duration {
        self.backoff.delay(self.failures).max(LEAST_PATIENCE)
    }

    pub(crate) fn would_pass(&self, attempts: usize) -> bool {
        matches!(self.state, State::Closed)
            || matches!(self.state, State::Due(called) if called.is_none_or(|fewest| attempts <= fewest))
    }

    /// Says whether a job that is about to start may.
    pub(crate) fn pass(&mut self, job: u64, attempts: usize) -> bool {
        let passes = self.would_pass(attempts);
        if passes && self.is_open() {
            self.state = State::Probing(job);
        }
        passes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(seconds: u64) -> Nanos {
        Nanos::of(Duration::from_secs(seconds))
    }

    fn open() -> Breaker {
        let mut breaker = Breaker::new(2, Backoff::exponential(Duration::from_secs(1), Duration::MAX));
        breaker.failed(1, at(0));
        breaker.succeeded();
        breaker.failed(2, at(0));
        assert!(breaker.pass(3, 0));
        breaker.failed(3, at(0));
        breaker
    }

    #[test]
    fn failures_in_a_row_open_it_and_each_failed_probe_lengthens_the_backoff() {
        let mut breaker = open();
        breaker.failed(4, at(0));
        assert_eq!(
            (breaker.next_call(), breaker.pass(5, 0), breaker.call(None, at(0))),
            (Some(at(1)), false, false)
        );
        assert!(breaker.call(None, at(1)) && breaker.pass(5, 3) && !breaker.pass(6, 0));
        breaker.failed(5, at(2));
        assert_eq!(breaker.next_call(), Some(at(4)));
        breaker.succeeded();
        assert!(!breaker.is_open() && breaker.pass(6, 0) && breaker.pass(7, 0));
    }

    #[test]
    fn the_probe_has_the_fewest_attempts_and_one_that_is_cancelled_is_replaced() {
        let mut breaker = open();
        assert!(breaker.call(Some(1), at(1)) && !breaker.pass(4, 2) && breaker.pass(5, 1));
        breaker.ended(4, at(1));
        assert!(!breaker.call(Some(2), at(1)));
        breaker.ended(5, at(1));
        assert!(breaker.call(Some(2), at(1)) && breaker.pass(4, 2));
    }
}
