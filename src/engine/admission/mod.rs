//! Admission: accepting a job, refusing it, or keeping its sender in line.
//!
//! The sender judges the [room](room) from a snapshot, and counts its job with a compare-and-swap that fails if any
//! other job was accepted, or any flag raised, in between. So the capacity is exact, and `close` has a sharp edge.

mod line;
mod room;
mod tenants;
mod waiting;

use std::sync::Arc;

use crossbeam_utils::CachePadded;

pub(crate) use line::Answered;

use self::line::AdmissionQueue;
use self::room::{Asker, Claims};
use crate::engine::config::Config;
use crate::engine::gates::Gates;
use crate::engine::queues::Queues;
use crate::engine::status::{AdmissionWord, Status};
use crate::engine::timers::Timers;
use crate::engine::workers::Workers;
use crate::error::Refusal;
use crate::job::Needs;
use crate::sync::Mutex;

/// The terms on which a job is offered.
#[derive(Clone, Copy)]
pub(crate) struct Terms {
    /// It needs room.
    pub(crate) bounded: bool,
    /// It is accepted while the pool closes or drains.
    pub(crate) insider: bool,
    pub(crate) when_full: WhenFull,
    /// The worker whose job sends it.
    pub(crate) from: Option<usize>,
}

impl Terms {
    /// For a sender outside the pool.
    #[inline]
    pub(crate) const fn outside(when_full: WhenFull) -> Self {
        Self { bounded: true, insider: false, when_full, from: None }
    }
}

/// What the sender does about a full pool.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum WhenFull {
    Refuse,
    /// Waits for room, if the overflow policy allows it.
    Wait,
    /// Waits under any policy, without a time limit, and through a drain.
    Always,
    /// Holds the reservation with this turn, so it needs no room, and waits only through a drain.
    #[cfg_attr(not(feature = "tower"), expect(dead_code, reason = "only tower calls with a reservation"))]
    Reserved(u64),
}

/// Jobs that have been counted as accepted, and must now be launched.
#[derive(Clone, Copy)]
#[must_use]
pub(crate) struct Admitted {
    pub(crate) first: u64,
    pub(crate) count: usize,
    /// They were let in only because a worker is free, and must go to one. If one may be held, Admission
    /// must hear when it has [entered](Admission::entered) the gates.
    pub(crate) for_free_worker: bool,
}

pub(crate) struct Admission {
    config: Arc<Config>,
    status: Arc<Status>,
    timers: Arc<Timers>,
    workers: Arc<Workers>,
    queues: Arc<Queues>,
    gates: Arc<Gates>,
    queue: CachePadded<Mutex<AdmissionQueue>>,
}

impl Admission {
    pub(super) fn new(
        config: &Arc<Config>,
        status: &Arc<Status>,
        timers: &Arc<Timers>,
        workers: &Arc<Workers>,
        queues: &Arc<Queues>,
        gates: &Arc<Gates>,
    ) -> Self {
        Self {
            config: Arc::clone(config),
            status: Arc::clone(status),
            timers: Arc::clone(timers),
            workers: Arc::clone(workers),
            queues: Arc::clone(queues),
            gates: Arc::clone(gates),
            queue: CachePadded::default(),
        }
    }

    /// Accepts all of `wanted` jobs if that takes no thought.
    #[inline]
    pub(super) fn admit_quickly(&self, wanted: usize, terms: Terms) -> Option<Admitted> {
        let counts = self.status.jobs();
        let word = counts.word();
        // In a pool that is half empty, no tenant has more than its part.
        let capacity = self.status.capacity() >> u8::from(self.queues.has_tenants());
        let plain_sailing = !word
            .has(AdmissionWord::CLOSED | AdmissionWord::DRAINING | AdmissionWord::CONTENDED)
            && (!terms.bounded || counts.live_at_most(word) + wanted as u64 <= capacity as u64);
        let first = plain_sailing.then(|| counts.accept(word, wanted))??;
        Some(Admitted { first, count: wanted, for_free_worker: false })
    }

    /// Accepts between one and `wanted` jobs. `tolerated` jobs beyond the capacity are overlooked.
    pub(super) fn admit(
        &self,
        wanted: usize,
        terms: Terms,
        needs: Needs,
        tolerated: usize,
    ) -> Result<Admitted, Refusal> {
        let (counts, may_be_held) = (self.status.jobs(), needs != Needs::default());
        let mut queue = None;
        if let WhenFull::Reserved(turn) = terms.when_full {
            // The place turns into a job under one lock, so that nobody sees both, or neither.
            queue.insert(self.queue.lock()).give_up(turn, &self.timers);
        }
        loop {
            let word = counts.word();
            self.status.check_open(word, terms.insider)?;
            let (room, to_wait) = if !terms.bounded {
                (wanted, wanted)
            } else if word.has(AdmissionWord::CONTENDED) || may_be_held {
                let queue = queue.get_or_insert_with(|| self.queue.lock());
                // A sender that would wait keeps its place in the order.
                if queue.has_line() && self.would_wait(terms) {
                    return Err(Refusal::Full);
                }
                self.room_behind_line(queue, needs, tolerated)
            } else {
                self.room(Claims { reserved: 0, tolerated, by: Asker::Tenant(needs.tenant) })
                    .for_job(|| true, false)
            };
            let count = Some(wanted.min(room)).filter(|count| *count > 0).ok_or(Refusal::Full)?;
            if let Some(first) = counts.accept(word, count) {
                let for_free_worker = count > to_wait;
                queue
                    .iter_mut()
                    .filter(|_| for_free_worker)
                    .for_each(|queue| self.note_entering(queue, first, needs));
                return Ok(Admitted { first, count, for_free_worker });
            }
        }
    }

    pub(super) fn would_wait(&self, terms: Terms) -> bool {
        match terms.when_full {
            WhenFull::Refuse => false,
            WhenFull::Wait => !self.config.bounds_every_job(),
            WhenFull::Always | WhenFull::Reserved(_) => true,
        }
    }

    /// How many jobs that nothing holds would be accepted now without waiting.
    pub(super) fn free_room(&self) -> usize {
        let open = self.status.check_open(self.status.jobs().word(), false);
        open.map_or(0, |()| self.room_behind_line(&mut self.queue.lock(), Needs::default(), 0).0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::fixture::Fixture;
    use crate::job::Key;

    #[test]
    fn beyond_the_capacity_only_a_job_that_could_start_gets_in_and_one_for_each_free_worker() {
        let fixture = Fixture::new(2, |config| (config.capacity, config.key_affinity) = (1, false));
        let admit = |key| {
            let needs = Needs { key: Key::new(key), ..Needs::default() };
            let admitted = fixture.admission.admit(1, Terms::outside(WhenFull::Refuse), needs, 0);
            admitted.ok().map(|admitted| admitted.for_free_worker)
        };
        assert_eq!([0, 1, 1, 2, 0].map(admit), [Some(false), Some(true), None, Some(true), None]);
    }

    #[test]
    fn room_to_spare_lets_no_job_past_one_of_its_key_that_is_in_line_or_on_its_way_from_there() {
        let (fixture, key) = (Fixture::new(1, |_| {}), Key::new(7));
        let admission = &fixture.admission;
        let admits = |key| {
            admission.admit(1, Terms::outside(WhenFull::Refuse), Needs { key, ..Needs::default() }, 0).is_ok()
        };
        admission.join(&fixture.job(|options| options.key = key), None);
        assert_eq!([key, Key::new(8)].map(admits), [false, true]);
        let mut serving = admission.serve().unwrap();
        assert!(serving.next().is_some());
        serving.unlock();
        assert_eq!([key, Key::new(8)].map(admits), [false, true]);
        assert!(serving.next().is_none());
        drop(serving);
        assert!(admits(key));
    }
}
