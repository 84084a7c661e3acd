//! The jobs that an open breaker holds.
//!
//! A job meets the breaker when a worker is about to start it, after every other gate. So none slips past, and the probe
//! needs nothing more in order to start.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;

use super::Gates;
use super::permits::rank;
use crate::engine::queues::{Count, Oldest};
use crate::engine::status::flag;
use crate::engine::timers::Timer;
use crate::job::{JobRecord, Phase, TenantId, TimerKey};
use crate::policy::{Backoff, Breaker};
use crate::queue::Rank;
use crate::report::Event;

/// How many attempts a job has had, and whose it is.
type Place = ((usize, TenantId), Rank);

fn place(job: &JobRecord, attempts: usize) -> Place {
    ((attempts, job.options.tenant().id), rank(job))
}

pub(super) struct BreakerGate {
    breaker: Breaker,
    held: BTreeMap<Place, Arc<JobRecord>>,
    /// Tenants take turns to probe, so that one whose jobs always fail cannot keep the breaker open.
    last_to_probe: TenantId,
    timer: Option<TimerKey>,
}

impl BreakerGate {
    pub(super) fn new((failures, backoff): (usize, Backoff)) -> Self {
        Self {
            breaker: Breaker::new(failures, backoff),
            held: BTreeMap::new(),
            last_to_probe: TenantId::default(),
            timer: None,
        }
    }

    pub(super) fn held(&self) -> impl ExactSizeIterator<Item = &Arc<JobRecord>> {
        self.held.values()
    }

    pub(super) fn count(&self) -> Count {
        let class = |(group, rank): &Place| (*group, rank.0);
        Count {
            jobs: self.held.len(),
            oldest: Oldest::in_sorted(&self.held, class, |job| (job.number(), Some(job))),
        }
    }
}

impl Gates {
    /// Changes the breaker, and has the flag, the events and the timer follow.
    fn change_breaker(&self, change: impl FnOnce(&mut BreakerGate)) -> Vec<Arc<JobRecord>> {
        let Some(mut gate) = self.breaker.as_ref().map(|gate| gate.lock()) else { return Vec::new() };
        let (was_open, was_due) = (gate.breaker.is_open(), gate.breaker.next_call());
        change(&mut gate);
        let (is_open, is_due) = (gate.breaker.is_open(), gate.breaker.next_call());
        if is_open != was_open {
            self.status.set(flag::BREAKER_OPEN, is_open);
            self.status.announce_later(if is_open { Event::BreakerOpened } else { Event::BreakerClosed });
        }
        if is_due != was_due {
            self.timers.cancel(gate.timer);
            gate.timer =
                self.timers.set(is_due.and_then(|due| self.config.clock.instant(due)), Timer::Breaker);
        }
        if is_open || !was_open || self.status.has(flag::HALTED) {
            return Vec::new();
        }
        let mut released = Vec::from_iter(std::mem::take(&mut gate.held).into_values());
        drop(gate);
        released.sort_by_key(|job| rank(job));
        released
    }

    /// Tells the breaker how an attempt went, and gives the jobs that it lets go.
    #[must_use]
    pub(crate) fn note_outcome(&self, job: &JobRecord, failed: bool) -> Vec<Arc<JobRecord>> {
        self.change_breaker(|gate| match failed {
            true => gate.breaker.failed(job.number(), self.config.clock.stamp()),
            false => gate.breaker.succeeded(),
        })
    }

    /// Says whether the job may start. If the breaker is open, it then must, or else end.
    pub(crate) fn pass_breaker(&self, job: &JobRecord) -> bool {
        self.breaker.as_ref().is_none_or(|gate| {
            let (mut gate, state) = (gate.lock(), job.state.lock());
            state.phase == Phase::Waiting && gate.breaker.pass(job.number(), state.attempt)
        })
    }

    /// Holds a job that did not pass. Says `false` if it would pass by now.
    #[must_use]
    pub(crate) fn hold_at_breaker(&self, job: &Arc<JobRecord>) -> bool {
        let Some(mut gate) = self.breaker.as_ref().map(|gate| gate.lock()) else { return false };
        let mut state = job.state.lock();
        let holds = !gate.breaker.would_pass(state.attempt);
        if holds && state.phase == Phase::Waiting {
            self.set_held(job, &mut state, true);
            gate.held.insert(place(job, state.attempt), Arc::clone(job));
        }
        holds
    }

    /// Forgets a job that has ended after so many attempts.
    pub(crate) fn leave_breaker(&self, job: &JobRecord, attempts: usize) {
        self.change_breaker(|gate| {
            gate.held.remove(&place(job, attempts));
            gate.breaker.ended(job.number(), self.config.clock.stamp());
        });
    }

    /// A [`Timer::Breaker`] has fired. Gives the job that is to be the probe.
    #[must_use]
    pub(crate) fn call_probe(&self) -> Option<Arc<JobRecord>> {
        let BreakerGate { breaker, held, last_to_probe, timer } = &mut *self.breaker.as_ref()?.lock();
        let fewest = held.keys().next().map(|((attempts, _), _)| *attempts);
        let is_wanted = !self.status.has(flag::HALTED) && breaker.call(fewest, self.config.clock.stamp());
        let fewest = fewest.filter(|_| is_wanted)?;
        let after_last = held.range(((fewest, *last_to_probe), (Reverse(i32::MIN), u64::MAX))..).next();
        let next = after_last.map(|(place, _)| *place).filter(|((attempts, _), _)| *attempts == fewest);
        let (((_, tenant), _), probe) = match next {
            Some(place) => held.remove_entry(&place)?,
            None => held.pop_first()?,
        };
        *last_to_probe = tenant;
        self.timers.cancel(*timer);
        *timer = self.timers.set_after(breaker.patience(), Timer::Breaker);
        Some(probe)
    }
}
