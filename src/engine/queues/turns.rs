//! Taking turns under the pool-wide rate limit.

use std::time::{Duration, Instant};

use super::Queues;
use super::rate::Turn;
use crate::engine::status::flag;
use crate::engine::timers::Timer;
use crate::engine::workers::Slot;

impl Queues {
    /// Changes or lifts the limit. Workers then ask anew, whether they wait for a turn or run without.
    pub(crate) fn set_start_interval(&self, interval: Option<Duration>) {
        let mut rate = self.rate.lock();
        rate.set_interval(interval);
        self.status.set(flag::RATE_LIMITED, interval.is_some());
        drop(rate);
        self.workers.slots().for_each(|slot| self.workers.nudge(slot.id));
    }

    /// A worker that sees a job takes a turn, or gets in line for one.
    pub(crate) fn take_turn(&self, slot: &Slot) -> Option<Turn> {
        let priority = self.best_priority(slot);
        let turn = self.rate.lock().take(slot.id, priority, self.config.clock.stamp());
        if turn.is_none() {
            self.tend_rate_line(false);
        }
        turn
    }

    /// A worker with no actor would let its turn go by.
    pub(crate) fn leave_rate_line(&self, slot: &Slot) {
        if self.status.is_rate_limited() {
            self.rate.lock().leave(slot.id);
            self.tend_rate_line(false);
        }
    }

    pub(crate) fn take_turn_if_free(&self) -> Option<Turn> {
        self.rate.lock().take_if_free(self.config.clock.stamp())
    }

    pub(crate) fn end_turn(&self, turn: &Turn, started_a_job: bool) {
        if !started_a_job {
            self.rate.lock().give_back(turn);
        }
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
        // Among tenants, no priority goes before another's turn.
        let of_tenant =
            self.with_tenants(|queue| queue.has_shared_work() || queue.has_work_for(slot.id as u32));
        pinned.max(self.backlog.first_priority()).max((in_mailbox || of_tenant).then_some(0))
    }

    /// Calls the next worker in line if a turn is due, and keeps a timer set while any is in line.
    pub(crate) fn tend_rate_line(&self, timer_fired: bool) {
        let (called, timer) = self.rate.lock().tend(self.config.clock.stamp(), timer_fired);
        timer.map(|at| self.timers.set(self.config.clock.instant(at), Timer::Rate));
        called.into_iter().for_each(|id| self.workers.nudge(id));
    }

    /// Whether a job could have a turn now, or else when, if ever.
    pub(crate) fn turn_is_due(&self) -> Result<(), Option<Instant>> {
        self.rate.lock().check_due(self.config.clock.stamp()).map_err(|due| self.config.clock.instant(due))
    }
}
