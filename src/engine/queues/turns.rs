//! Taking turns under the pool-wide rate limit.

use std::time::Instant;

use super::Queues;
use super::rate::Turn;
use crate::engine::timers::Timer;
use crate::engine::workers::Slot;

impl Queues {
    /// A worker that sees a job takes a turn, or gets in line for one.
    pub(crate) fn take_turn(&self, slot: &Slot) -> Option<Turn> {
        let (rate, priority) = (self.rate.as_ref()?, self.best_priority(slot));
        let turn = rate.lock().take(slot.id, priority, self.config.clock.now());
        if turn.is_none() {
            self.tend_rate_line(false);
        }
        turn
    }

    pub(crate) fn end_turn(&self, turn: &Turn, started_a_job: bool) {
        self.rate.iter().filter(|_| !started_a_job).for_each(|rate| rate.lock().give_back(turn));
        self.tend_rate_line(false);
    }

    /// The priority of the job that the worker would start, if any.
    fn best_priority(&self, slot: &Slot) -> Option<i32> {
        let pinned = self.owes_a_job(slot).then(|| slot.pinned.first_priority()).flatten();
        if !self.may_start(slot) {
            return pinned;
        }
        let in_mailbox =
            !slot.mailbox.is_surely_empty() || (self.config.steal && self.workers.find_loaded().is_some());
        pinned.max(self.backlog.first_priority()).max(in_mailbox.then_some(0))
    }

    /// Calls the next worker in line if a turn is due, and keeps a timer set while any is in line.
    pub(crate) fn tend_rate_line(&self, timer_fired: bool) {
        let Some(rate) = &self.rate else { return };
        let (called, timer) = rate.lock().tend(self.config.clock.now(), timer_fired);
        timer.map(|at| self.timers.set(Some(at), Timer::Rate));
        called.into_iter().for_each(|id| self.workers.nudge(id));
    }

    /// Whether a job could have a turn now, or else when, if ever.
    pub(crate) fn turn_is_due(&self) -> Result<(), Option<Instant>> {
        self.rate.as_ref().map_or(Ok(()), |rate| rate.lock().check_due(self.config.clock.now()))
    }
}
