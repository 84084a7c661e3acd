//! Starting jobs under the pool-wide rate limit.

use std::time::Duration;

use super::Engine;
use super::slot::WorkerHandle;
use super::take::Started;
use super::timer::Timer;
use crate::clock::later;
use crate::queue::Rate;
use crate::sync::Mutex;

impl Engine {
    pub(crate) fn is_rate_limited(&self) -> bool {
        self.rate.is_some()
    }

    /// Under a rate limit, a worker that sees a job takes a turn, or gets in line for one.
    pub(super) fn start_next_in_turn(
        &self,
        handle: &mut WorkerHandle,
        rate: &Mutex<Rate>,
    ) -> Option<Started> {
        let sees_a_job = self.owes_a_job(handle)
            || (self.may_start(&handle.slot)
                && (!handle.slot.mailbox.is_surely_empty() || self.has_shared_work()));
        let turn = sees_a_job.then(|| rate.lock().take(handle.slot.id, self.config.clock.now())).flatten();
        let started = turn.as_ref().and_then(|_| self.start_next(handle, true));
        if let (Some(turn), None) = (&turn, &started) {
            rate.lock().give_back(turn);
        }
        if !sees_a_job || turn.is_some() {
            rate.lock().leave(handle.slot.id);
        }
        self.tend_rate_line(rate);
        started
    }

    /// Calls the next worker in line if a turn is due, and keeps a timer set while any is in line.
    pub(super) fn tend_rate_line(&self, rate: &Mutex<Rate>) {
        let now = self.config.clock.now();
        let mut rate = rate.lock();
        let due = rate.is_due(now);
        let called = due.then(|| rate.call_next()).flatten();
        // The worker that is called tends the line in its turn. The timer is for when it cannot.
        let next = if due { later(now, rate.interval.max(Duration::from_millis(1))) } else { rate.next };
        if let Some(at) =
            next.filter(|at| rate.has_line() && rate.armed.is_none_or(|armed| *at < armed || armed <= now))
        {
            rate.armed = Some(at);
            self.set_timer(at, Timer::Rate);
        }
        drop(rate);
        called.into_iter().for_each(|id| self.nudge(id));
    }
}
