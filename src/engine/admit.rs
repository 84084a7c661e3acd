//! Accepting or refusing a job.
//!
//! A job has room if fewer than `capacity` wait. Failing that, it has room if a worker is free for
//! it, which shows in the counts as `live < capacity + places`. The sender judges that from a
//! snapshot, and counts its job with a compare-and-swap that fails if any other job was accepted,
//! or any flag raised, in between. So the capacity is exact, and `close` has a sharp edge.

use std::cell::Cell;
use std::sync::Arc;

use super::{Engine, signal};
use crate::error::{JobError, Refusal};
use crate::guard::nest;
use crate::job::{JobRecord, Phase};
use crate::policy::Overflow;
use crate::queue::{AdmissionWord, Counts};
use crate::sync::{Relaxed, SeqCst};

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

/// What kind of room is asked for.
#[derive(Clone, Copy)]
pub(super) struct Need {
    /// The job may wait although a worker is free.
    pub(super) gated: bool,
    /// Places that are promised to others.
    pub(super) reserved: usize,
    /// Jobs beyond the capacity that are not to be dropped for this one.
    pub(super) tolerated: usize,
}

thread_local! {
    static DROPS_RUNNING: Cell<usize> = const { Cell::new(0) };
}

/// Jobs that have been counted as accepted, and must now be placed.
#[derive(Clone, Copy)]
pub(crate) struct Admitted {
    pub(crate) first: u64,
    pub(crate) count: usize,
    /// They were let in only because a worker is free, and must go to one.
    pub(crate) for_free_worker: bool,
}

impl Engine {
    /// Whether the overflow policy makes `do_send` need room.
    #[inline]
    pub(super) fn bounds_every_job(&self) -> bool {
        matches!(self.config.overflow, Overflow::Refuse | Overflow::DropOldest)
    }

    /// Accepts between one and `wanted` jobs. `gated` jobs may wait although a worker is free.
    #[inline]
    pub(crate) fn admit(&self, wanted: usize, terms: Terms, gated: bool) -> Result<Admitted, Refusal> {
        let word = self.ledger.word();
        let plain_sailing = !word
            .has(AdmissionWord::CLOSED | AdmissionWord::DRAINING | AdmissionWord::CONTENDED)
            && (!terms.bounded
                || self.ledger.live_at_most(word) + wanted as u64
                    <= self.hints.capacity.load(Relaxed) as u64);
        if plain_sailing && let Some(first) = self.ledger.accept(word, wanted) {
            return Ok(Admitted { first, count: wanted, for_free_worker: false });
        }
        self.admit_slowly(wanted, terms, gated)
    }

    fn admit_slowly(&self, wanted: usize, terms: Terms, gated: bool) -> Result<Admitted, Refusal> {
        let mut need = Need { gated, reserved: 0, tolerated: 0 };
        let mut has_dropped = false;
        loop {
            let word = self.ledger.word();
            self.check_open(word, terms.insider)?;
            let admitted = if !terms.bounded {
                Ok(self.ledger.accept(word, wanted).map(|first| Admitted {
                    first,
                    count: wanted,
                    for_free_worker: false,
                }))
            } else if word.has(AdmissionWord::CONTENDED) {
                let room = self.room.lock();
                // A sender that would wait keeps its place in the order. Any other leaves room for the line.
                if room.has_line() && self.would_wait(terms) {
                    Err(Refusal::Full)
                } else {
                    self.try_accept(word, wanted, Need { reserved: room.spoken_for(), ..need })
                }
            } else {
                self.try_accept(word, wanted, need)
            };
            match admitted {
                Ok(Some(admitted)) => return Ok(admitted),
                Ok(None) => {}
                Err(refusal) if self.config.overflow != Overflow::DropOldest || self.would_wait(terms) => {
                    return Err(refusal);
                }
                Err(refusal) => {
                    let excess =
                        self.ledger.counts().waiting.saturating_sub(self.hints.capacity.load(SeqCst));
                    if self.drop_oldest().ok_or(refusal)? && !std::mem::replace(&mut has_dropped, true) {
                        need.tolerated = excess;
                    }
                }
            }
        }
    }

    fn would_wait(&self, terms: Terms) -> bool {
        match terms.when_full {
            WhenFull::Refuse => false,
            WhenFull::Wait => !self.bounds_every_job(),
            WhenFull::Always | WhenFull::Reserved(_) => true,
        }
    }

    pub(super) fn check_open(&self, word: AdmissionWord, insider: bool) -> Result<(), Refusal> {
        if word.has(AdmissionWord::SEALED) || (word.has(AdmissionWord::CLOSED) && !insider) {
            Err(Refusal::Closed(*self.cause.lock()))
        } else if word.has(AdmissionWord::DRAINING) && !insider {
            Err(Refusal::Draining)
        } else {
            Ok(())
        }
    }

    /// Accepts as many as have room. Gives `None` if `intake` is out of date.
    pub(super) fn try_accept(
        &self,
        word: AdmissionWord,
        wanted: usize,
        need: Need,
    ) -> Result<Option<Admitted>, Refusal> {
        let (to_wait, in_all) = self.room_for(need);
        let count = wanted.min(in_all);
        if count == 0 {
            return Err(Refusal::Full);
        }
        Ok(self.ledger.accept(word, count).map(|first| Admitted {
            first,
            count,
            for_free_worker: count > to_wait,
        }))
    }

    /// How many more jobs may wait, and how many may be accepted counting free workers.
    pub(super) fn room_for(&self, need: Need) -> (usize, usize) {
        loop {
            let (before, counts) = (self.ledger.word(), self.ledger.counts());
            self.ledger.remember(&counts);
            let room = self.room_by(counts, need);
            // Jobs that came while the counts were read seem to wait, though they may have ended.
            if room.1 > 0 || self.room_by(counts.without_jobs_since(before), need).1 == 0 {
                return room;
            }
        }
    }

    fn room_by(&self, counts: Counts, need: Need) -> (usize, usize) {
        let capacity = self.hints.capacity.load(SeqCst).saturating_add(need.tolerated);
        let to_wait = capacity.saturating_sub(counts.waiting + need.reserved);
        // Read on both sides, since a retiring worker that is detained adds to the places too.
        let detained = self.detained();
        let places = self.places().saturating_sub(detained.max(self.detained()));
        // Held jobs take no worker, however far beyond the capacity they are.
        let beside_workers = capacity.max(self.counters.held.load(SeqCst));
        let in_all = beside_workers.saturating_add(places).saturating_sub(counts.live + need.reserved);
        if need.gated || self.rate.is_some() {
            // Such a job cannot go straight to a worker. So that a capacity of 0 does not shut it out for
            // good, one may wait there while a worker is free.
            let alone = capacity == 0 && counts.waiting + need.reserved == 0 && in_all > 0;
            let room = to_wait.max(usize::from(alone));
            return (room, room);
        }
        (to_wait, to_wait.max(in_all))
    }

    /// How many jobs can run at once just now.
    pub(crate) fn places(&self) -> usize {
        if self.has_signal(signal::PAUSED) {
            return 0;
        }
        let settled = (self.finishing() > 0).then(|| self.roster.lock());
        settled.as_ref().map_or(0, |_| self.finishing()) + self.hints.places.load(SeqCst)
    }

    /// Gives `None` if there is no job to drop, and `false` if the job has started or ended first.
    fn drop_oldest(&self) -> Option<bool> {
        let waits = |record: &&Arc<JobRecord>| {
            matches!(record.state.lock().phase, Phase::Waiting | Phase::BackingOff)
        };
        // The dropped job's hooks may send, which drops the next.
        let dropped = nest(&DROPS_RUNNING, || {
            let oldest = self.gates.lock().0.live.values().find(waits).cloned();
            oldest.map(|record| self.end_waiting(&record, JobError::Dropped))
        });
        dropped.flatten()
    }

    /// Accepts a ticket, puts its sender in line for room, or refuses it.
    ///
    /// A refusal is stored in the ticket too, and the message stays there.
    pub(crate) fn offer(self: &Arc<Self>, record: &Arc<JobRecord>, terms: Terms) -> Result<(), Refusal> {
        let plan = record.plan.as_deref();
        let checked = plan.map_or(Ok(()), |plan| self.register(record, plan));
        let admit = |()| match terms.when_full {
            WhenFull::Reserved(turn) => self.use_reservation(turn, || self.admit(1, terms, false)),
            _ => self.admit(1, terms, record.is_gated()),
        };
        match checked.and_then(admit) {
            Ok(admitted) => {
                self.accept(record, admitted.first);
                // A place beyond the capacity was reserved only because a worker is free.
                let beyond_capacity = matches!(terms.when_full, WhenFull::Reserved(_))
                    && self.ledger.counts().waiting > self.hints.capacity.load(SeqCst);
                self.launch(record, admitted.for_free_worker || beyond_capacity);
            }
            Err(Refusal::Full | Refusal::Draining)
                if matches!(terms.when_full, WhenFull::Always | WhenFull::Reserved(_)) =>
            {
                self.wait_for_room(record, false)
            }
            Err(Refusal::Full) if self.would_wait(terms) => self.wait_for_room(record, true),
            Err(refusal) => {
                self.refuse(record, refusal, false);
                return Err(refusal);
            }
        }
        if let Some(plan) = plan {
            self.watch_signal(record, plan);
        }
        Ok(())
    }

    pub(crate) fn count_refusal(&self) {
        self.counters.refused.fetch_add(1, Relaxed);
        self.stats_changed();
    }
}
