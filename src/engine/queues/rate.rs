//! The pool-wide rate limit: evenly spaced turns to start a job, and the workers that wait for one.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use crate::clock::{Nanos, on_schedule};
use crate::queue::Rank;

/// The least time for which a turn is kept for the worker that was called.
const LEAST_PATIENCE: Nanos = Nanos::new(1_000_000);

#[derive(Default)]
pub(super) struct Rate {
    /// Zero while there is no limit.
    interval: Nanos,
    /// When the latest turn was due.
    last: Option<Nanos>,
    /// When the timer that calls the next worker is due.
    armed: Option<Nanos>,
    /// The workers, by the priority of the job that each would start, and then as they came.
    line: BTreeMap<Rank, usize>,
    ranks: HashMap<usize, Rank>,
    arrivals: u64,
    /// The worker that is on its way to the turn that is due. It is still in line.
    called: Option<usize>,
}

/// A turn that was taken, for giving back.
pub(crate) struct Turn {
    before: Option<Nanos>,
    after: Option<Nanos>,
}

impl Rate {
    pub(super) fn new(interval: Option<Duration>) -> Self {
        Self { interval: Nanos::limit(interval.unwrap_or_default()), ..Self::default() }
    }

    /// The next turn comes this long after the latest. Every worker must ask anew.
    pub(super) fn set_interval(&mut self, interval: Option<Duration>) {
        *self = Self { last: self.last.filter(|_| interval.is_some()), ..Self::new(interval) };
    }

    fn next(&self) -> Option<Nanos> {
        self.last.map(|last| last.plus(self.interval))
    }

    pub(super) fn check_due(&self, now: Nanos) -> Result<(), Nanos> {
        self.next().filter(|next| now < *next).map_or(Ok(()), Err)
    }

    /// Whether a job would have to wait for a turn.
    pub(super) fn is_awaited(&self, now: Nanos) -> bool {
        !self.line.is_empty() || self.check_due(now).is_err()
    }

    /// Takes the turn if it is due and no worker in line has a more urgent job. Or else puts the worker in line,
    /// or takes it out if it has no job, so that no turn is offered to one that cannot use it.
    pub(super) fn take(&mut self, worker: usize, priority: Option<i32>, now: Nanos) -> Option<Turn> {
        let arrival = self.leave(worker).map_or(self.arrivals, |(_, arrival)| arrival);
        let rank = (Reverse(priority?), arrival);
        if self.check_due(now).is_err() || self.line.keys().next().is_some_and(|first| first.0 < rank.0) {
            self.arrivals += 1;
            self.line.insert(rank, worker);
            self.ranks.insert(worker, rank);
            return None;
        }
        Some(self.use_turn(now))
    }

    /// Takes the turn if it is due, and no worker is in line for it.
    pub(super) fn take_if_free(&mut self, now: Nanos) -> Option<Turn> {
        (self.line.is_empty() && self.check_due(now).is_ok()).then(|| self.use_turn(now))
    }

    fn use_turn(&mut self, now: Nanos) -> Turn {
        let turn = Turn { before: self.last, after: Some(on_schedule(self.next(), now)) };
        (self.last, self.called) = (turn.after, None);
        turn
    }

    /// Gives back a turn that started no job, unless a later one has been taken.
    pub(super) fn give_back(&mut self, turn: &Turn) {
        if self.last == turn.after {
            self.last = turn.before;
        }
    }

    pub(super) fn leave(&mut self, worker: usize) -> Option<Rank> {
        self.called.take_if(|called| *called == worker);
        self.ranks.remove(&worker).inspect(|rank| _ = self.line.remove(rank))
    }

    /// Gives the worker to call, and the time of a timer to set.
    pub(super) fn tend(&mut self, now: Nanos, timer_fired: bool) -> (Option<usize>, Option<Nanos>) {
        let due = self.check_due(now).is_ok();
        // The worker that is called tends the line in its turn. The timer is for when it cannot.
        if let Some(absent) =
            self.called.filter(|_| timer_fired && self.armed.is_some_and(|armed| armed <= now))
        {
            self.leave(absent);
        }
        let call = self.line.values().next().copied().filter(|_| due && self.called.is_none());
        self.called = self.called.or(call);
        let next = if due { Some(now.plus(self.interval.max(LEAST_PATIENCE))) } else { self.next() };
        let is_needed = |at: &Nanos| self.armed.is_none_or(|armed| *at < armed || armed <= now);
        let timer = next.filter(|_| !self.line.is_empty()).filter(is_needed);
        self.armed = timer.or(self.armed);
        (call, timer)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn every(millis: u64) -> Option<Duration> {
        Some(Duration::from_millis(millis))
    }

    fn at(millis: u64) -> Nanos {
        Nanos::of(Duration::from_millis(millis))
    }

    #[test]
    fn turns_keep_to_the_schedule_but_are_not_saved_up() {
        let mut rate = Rate::new(every(10));
        let taken = [1, 10, 12, 21, 100, 101, 110].map(|now| rate.take(0, Some(0), at(now)).is_some());
        assert_eq!(taken, [true, false, true, true, true, false, true]);
    }

    #[test]
    fn an_unused_turn_goes_to_the_next_worker() {
        let mut rate = Rate::new(every(10));
        let turn = rate.take(0, Some(0), at(0)).unwrap();
        rate.give_back(&turn);
        assert!(rate.take(1, Some(0), at(0)).is_some());
    }

    #[test]
    fn a_turn_is_kept_for_the_most_urgent_worker_until_that_fails_to_come() {
        let mut rate = Rate::new(every(10));
        let taken =
            [(0, 0), (1, 0), (2, 5)].map(|(worker, priority)| rate.take(worker, Some(priority), at(0)));
        assert!(matches!(taken, [Some(_), None, None]));
        assert_eq!(rate.tend(at(10), true), (Some(2), Some(at(20))));
        assert!(rate.take(0, Some(0), at(10)).is_none());
        assert_eq!((rate.tend(at(10), false).0, rate.tend(at(20), true).0), (None, Some(1)));
    }

    #[test]
    fn a_new_interval_counts_from_the_latest_turn() {
        let mut rate = Rate::new(every(1000));
        assert!(rate.take(0, Some(0), at(5)).is_some());
        let due = [every(10), None].map(|interval| {
            rate.set_interval(interval);
            rate.check_due(at(6))
        });
        assert_eq!(due, [Err(at(15)), Ok(())]);
    }
}
