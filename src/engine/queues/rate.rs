//! The pool-wide rate limit: evenly spaced turns to start a job, and the workers that wait for one.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, Instant};

use crate::clock::later;
use crate::queue::Rank;

/// A turn taken no later than this keeps to the schedule, so coarse timers do not lower the rate.
const SLACK: Duration = Duration::from_millis(3);

#[derive(Default)]
pub(super) struct Rate {
    interval: Duration,
    /// When the next turn is due, or `None` for never.
    next: Option<Instant>,
    /// No turn has been taken, so there is no schedule to keep to.
    fresh: bool,
    /// When the timer that calls the next worker is due.
    armed: Option<Instant>,
    /// The workers, by the priority of the job that each would start, and then as they came.
    line: BTreeMap<Rank, usize>,
    ranks: HashMap<usize, Rank>,
    arrivals: u64,
    /// The worker that is on its way to the turn that is due. It is still in line.
    called: Option<usize>,
}

/// A turn that was taken, for giving back.
pub(crate) struct Turn {
    before: (Option<Instant>, bool),
    after: Option<Instant>,
}

impl Rate {
    pub(super) fn new(interval: Duration, now: Instant) -> Self {
        Self { interval, next: Some(now), fresh: true, ..Self::default() }
    }

    pub(super) fn check_due(&self, now: Instant) -> Result<(), Option<Instant>> {
        if self.fresh || self.next.is_some_and(|next| next <= now) { Ok(()) } else { Err(self.next) }
    }

    /// Takes the turn if it is due and no worker in line has a more urgent job. Or else puts the worker in line,
    /// or takes it out if it has no job, so that no turn is offered to one that cannot use it.
    pub(super) fn take(&mut self, worker: usize, priority: Option<i32>, now: Instant) -> Option<Turn> {
        let arrival = self.leave(worker).map_or(self.arrivals, |(_, arrival)| arrival);
        let rank = (Reverse(priority?), arrival);
        if self.check_due(now).is_err() || self.line.keys().next().is_some_and(|first| first.0 < rank.0) {
            self.arrivals += 1;
            self.line.insert(rank, worker);
            self.ranks.insert(worker, rank);
            return None;
        }
        let before = (self.next, std::mem::take(&mut self.fresh));
        let on_schedule = self.next.filter(|next| !before.1 && now.duration_since(*next) <= SLACK);
        (self.next, self.called) = (later(on_schedule.unwrap_or(now), self.interval), None);
        Some(Turn { before, after: self.next })
    }

    /// Gives back a turn that started no job, unless a later one has been taken.
    pub(super) fn give_back(&mut self, turn: &Turn) {
        if self.next == turn.after {
            (self.next, self.fresh) = turn.before;
        }
    }

    fn leave(&mut self, worker: usize) -> Option<Rank> {
        self.called.take_if(|called| *called == worker);
        self.ranks.remove(&worker).inspect(|rank| _ = self.line.remove(rank))
    }

    /// Gives the worker to call, and the time of a timer to set.
    pub(super) fn tend(&mut self, now: Instant, timer_fired: bool) -> (Option<usize>, Option<Instant>) {
        let due = self.check_due(now).is_ok();
        // The worker that is called tends the line in its turn. The timer is for when it cannot.
        if let Some(absent) =
            self.called.filter(|_| timer_fired && self.armed.is_some_and(|armed| armed <= now))
        {
            self.leave(absent);
        }
        let call = self.line.values().next().copied().filter(|_| due && self.called.is_none());
        self.called = self.called.or(call);
        let next = if due { later(now, self.interval.max(Duration::from_millis(1))) } else { self.next };
        let is_needed = |at: &Instant| self.armed.is_none_or(|armed| *at < armed || armed <= now);
        let timer = next.filter(|_| !self.line.is_empty()).filter(is_needed);
        self.armed = timer.or(self.armed);
        (call, timer)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MS: Duration = Duration::from_millis(1);

    #[test]
    fn turns_keep_to_the_schedule_but_are_not_saved_up() {
        let start = Instant::now();
        let mut rate = Rate::new(10 * MS, start);
        let taken = [1, 10, 12, 21, 100, 101, 110].map(|at| rate.take(0, Some(0), start + at * MS).is_some());
        assert_eq!(taken, [true, false, true, true, true, false, true]);
    }

    #[test]
    fn an_unused_turn_goes_to_the_next_worker() {
        let start = Instant::now();
        let mut rate = Rate::new(10 * MS, start);
        let turn = rate.take(0, Some(0), start).unwrap();
        rate.give_back(&turn);
        assert!(rate.take(1, Some(0), start).is_some());
    }

    #[test]
    fn a_turn_is_kept_for_the_most_urgent_worker_until_that_fails_to_come() {
        let start = Instant::now();
        let (mut rate, due) = (Rate::new(10 * MS, start), start + 10 * MS);
        let taken =
            [(0, 0), (1, 0), (2, 5)].map(|(worker, priority)| rate.take(worker, Some(priority), start));
        assert!(matches!(taken, [Some(_), None, None]));
        assert_eq!(rate.tend(due, true), (Some(2), Some(due + 10 * MS)));
        assert!(rate.take(0, Some(0), due).is_none());
        assert_eq!((rate.tend(due, false).0, rate.tend(due + 10 * MS, true).0), (None, Some(1)));
    }
}
