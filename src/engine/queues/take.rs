//! A worker's search for its next job.

use std::any::Any;
use std::collections::BTreeMap;

use super::Queues;
use crate::engine::status::flag;
use crate::engine::workers::{Slot, WorkerHandle};
use crate::job::Job;
use crate::queue::{Popped, Rank, Top};

/// How often a busy worker looks for an overtaken job: after so many searches, where a poll counts as several.
const LOOK_AROUND: u8 = 64;

/// How many younger jobs, beyond twice those that wait, may be accepted before a job counts as overtaken.
const OVERTAKERS: u64 = 16;

impl Queues {
    /// A `thorough` look takes the locks that step 5 of the wake-up protocol needs.
    #[inline]
    pub(crate) fn take(&self, worker: &mut WorkerHandle, thorough: bool) -> Option<Job> {
        self.take_in_order(worker, thorough)
            .or_else(|| self.has_tenants().then(|| self.take_fairly(worker, thorough, None))?)
    }

    /// Takes, in this order: a ranked job that outranks the mailbox, a job of its own mailbox, a job of another's,
    /// and a ranked job of low priority.
    #[inline]
    fn take_in_order(&self, worker: &mut WorkerHandle, thorough: bool) -> Option<Job> {
        worker.since_look_around = worker.since_look_around.saturating_add(1);
        if worker.since_look_around >= LOOK_AROUND
            && let Some(job) = self.steal_overtaken(worker)
        {
            return Some(job);
        }
        loop {
            let slot = &*worker.slot;
            // Read first, so that the mailbox shows every job that was sent before this one.
            let top = self.top_for(slot);
            let wanted = |number| self.may_take(slot, number);
            let worth_a_look = thorough || !slot.mailbox.seems_empty();
            let mut declined = false;
            if worth_a_look {
                match slot.mailbox.pop_if(&mut worker.spares, wanted) {
                    Popped::Job(job) => return Some(job),
                    other => declined = matches!(other, Popped::Declined),
                }
            }
            if !declined && top >= Top::LOW && self.config.steal && (thorough || self.workers.seems_loaded())
            {
                match self.steal(worker, thorough) {
                    Popped::Job(job) => return Some(job),
                    other => declined = matches!(other, Popped::Declined),
                }
            }
            if (top < Top::LOW || (top == Top::LOW && (!declined || worker.is_retiring())))
                && let Some(job) = self.pop_ranked(&worker.slot)
            {
                return Some(job);
            }
            if !self.may_start(&worker.slot) || (top == Top::NONE && !declined) {
                return None;
            }
        }
    }

    /// Fills an empty box with the first job of the worker's mailbox, if that is a plain job of the box's type and
    /// nothing needs to hear of its start. Gives its number.
    #[inline]
    pub(crate) fn take_same_type(&self, slot: &Slot, empty: &mut dyn Any) -> Option<u64> {
        slot.mailbox.refill_if(empty, |number| {
            self.may_take(slot, number) && !self.status.has(flag::SHRINK_PENDING | flag::RATE_LIMITED)
        })
    }

    /// Whether a retiring worker has a job left that only it can run, and may run.
    pub(crate) fn owes_a_job(&self, slot: &Slot) -> bool {
        !slot.pinned.is_empty() && !self.status.has(flag::PAUSED | flag::HALTED)
    }

    #[inline]
    pub(super) fn may_start(&self, slot: &Slot) -> bool {
        !self.status.has(flag::PAUSED | flag::HALTED) && !slot.is_retiring()
    }

    /// Whether the worker may start the mailbox job with this number now.
    #[inline]
    fn may_take(&self, slot: &Slot, number: u64) -> bool {
        self.may_start(slot) && number < self.top_for(slot)
    }

    /// The best job for this worker outside the mailboxes, as a [`Top`].
    #[inline]
    fn top_for(&self, slot: &Slot) -> u64 {
        self.backlog.top().min(slot.pinned.top())
    }

    /// Takes a job of another mailbox that many younger ones have overtaken. Otherwise a job could wait
    /// behind a long one for as long as the other workers have jobs of their own.
    #[cold]
    fn steal_overtaken(&self, worker: &mut WorkerHandle) -> Option<Job> {
        worker.since_look_around = 0;
        let (slot, workers) = (&*worker.slot, &self.workers);
        let has_own_jobs = !slot.mailbox.seems_empty() || self.top_for(slot) < Top::LOW;
        let worth_it = self.config.steal && has_own_jobs && workers.seems_loaded();
        let victim = worth_it
            .then(|| workers.find_loaded().filter(|id| *id != slot.id).or_else(|| workers.find_loaded()))??;
        let counts = self.status.jobs().read();
        let fair_share = 2 * counts.waiting as u64 + OVERTAKERS;
        let overtaken =
            |number: u64| number + fair_share < counts.word.accepted() && self.may_take(slot, number);
        let Popped::Job(job) = workers.slot(victim).mailbox.pop_if(&mut worker.spares, overtaken) else {
            return None;
        };
        worker.since_look_around = LOOK_AROUND;
        Some(job)
    }

    fn steal(&self, worker: &mut WorkerHandle, thorough: bool) -> Popped {
        let slot = &*worker.slot;
        while thorough || self.workers.seems_loaded() {
            let Some(mut victim) = self.workers.find_loaded().map(|id| self.workers.slot(id)) else { break };
            if self.may_start(slot) && victim.id != slot.id && slot.mailbox.steal_half(&victim.mailbox) {
                self.workers.pushed(slot);
                victim = slot;
            }
            match victim.mailbox.pop_if(&mut worker.spares, |number| self.may_take(slot, number)) {
                Popped::Empty => {}
                popped => return popped,
            }
        }
        Popped::Empty
    }

    /// Takes the better of the backlog's first job and the pinned queue's. A retiring worker takes only the latter.
    fn pop_ranked(&self, slot: &Slot) -> Option<Job> {
        if let Some(job) = self.pop_by_own_order(slot) {
            return Some(job);
        }
        // Asked under the lock, so that it sees whatever was done before the job was sent.
        let pop = |jobs: &mut BTreeMap<Rank, Job>, pinned: bool| {
            let may_start = !self.status.has(flag::PAUSED | flag::HALTED) && (pinned || !slot.is_retiring());
            may_start.then(|| jobs.pop_first()).flatten().map(|(_, job)| job)
        };
        let job = if slot.pinned.is_empty() {
            self.backlog.change(|shared| pop(shared, false))
        } else if self.backlog.is_empty() || slot.is_retiring() || self.config.users.queue.is_some() {
            slot.pinned.change(|pinned| pop(pinned, true))
        } else {
            self.backlog.change(|shared| {
                slot.pinned.change(|pinned| match (shared.keys().next(), pinned.keys().next()) {
                    (Some(first), own) if own.is_none_or(|own| first < own) => pop(shared, false),
                    _ => pop(pinned, true),
                })
            })
        };
        self.note_leftovers();
        job
    }
}
