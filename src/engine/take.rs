//! A worker's search for its next job, and the start of that job.

use std::any::Any;
use std::sync::Arc;

use super::slot::{Slot, WorkerHandle, order};
use super::{Engine, signal};
use crate::error::JobError;
use crate::guard::contain;
use crate::job::{Job, JobRecord, Listener, MessageBox, Phase};
use crate::queue::{Enqueue, Popped, Top};
use crate::sync::{Relaxed, SeqCst, write_then_read};

/// How often a busy worker looks for an overtaken job: after so many searches, where a poll counts as several.
const LOOK_AROUND: u8 = 64;

/// How many younger jobs, beyond twice those that wait, may be accepted before a job counts as overtaken.
const OVERTAKERS: u64 = 16;

/// A job that counts as running.
pub(crate) enum Started {
    Plain { number: u64, boxed: Box<dyn MessageBox> },
    Record { record: Arc<JobRecord>, attempt: usize },
}

impl Engine {
    /// Finds a job and starts it. A `thorough` look takes the locks that step 5 of `wake` needs.
    #[inline]
    pub(crate) fn next_job(&self, handle: &mut WorkerHandle, thorough: bool) -> Option<Started> {
        match &self.rate {
            None => self.start_next(handle, thorough),
            Some(rate) => self.start_next_in_turn(handle, rate),
        }
    }

    #[inline]
    pub(super) fn start_next(&self, handle: &mut WorkerHandle, thorough: bool) -> Option<Started> {
        let started = loop {
            match self.find(handle, thorough)? {
                Job::Plain { number, boxed } => {
                    self.take_up_job(handle);
                    break Started::Plain { number, boxed };
                }
                Job::Record(record) => {
                    if let Some(attempt) = self.start_ticket(handle, &record) {
                        break Started::Record { record, attempt };
                    }
                }
            }
        };
        self.job_moved();
        Some(started)
    }

    /// Ends a plain job that has succeeded and starts the next, if that is a plain job of the same type
    /// at the front of the worker's own mailbox. Gives its number.
    #[inline]
    pub(crate) fn continue_run(&self, handle: &WorkerHandle, boxed: &mut dyn Any) -> Option<u64> {
        let slot = &*handle.slot;
        let number = slot.mailbox.refill_if(boxed, |number| self.may_take(slot, number))?;
        self.ledger.succeeded_and_started(handle.stripe);
        self.job_moved();
        Some(number)
    }

    /// A job has started or succeeded: serves whoever waits for that, soon.
    #[inline]
    pub(super) fn job_moved(&self) {
        write_then_read();
        if self.has_signal(signal::SENDERS | signal::MARKS) {
            self.attend(true);
        }
    }

    /// Anything else has happened that could make room or end a job: serves whoever waits, at once.
    pub(super) fn made_progress(&self) {
        write_then_read();
        self.attend(false);
    }

    #[cold]
    fn attend(&self, may_gather: bool) {
        if self.has_signal(signal::MARKS) {
            self.check_marks();
        }
        if self.has_signal(signal::SENDERS | signal::ROOM_DUE) && !(may_gather && self.gather_room()) {
            self.serve_line();
        }
    }

    #[inline]
    pub(super) fn may_start(&self, slot: &Slot) -> bool {
        !self.has_signal(signal::PAUSED | signal::HALTED) && !slot.has_order(order::RETIRE)
    }

    /// Whether the worker may start the mailbox job with this number now.
    #[inline]
    fn may_take(&self, slot: &Slot, number: u64) -> bool {
        self.may_start(slot) && number < self.top_for(slot)
    }

    /// The best job for this worker outside the mailboxes, as a [`Top`].
    #[inline]
    fn top_for(&self, slot: &Slot) -> u64 {
        self.hints.top.load(SeqCst).min(slot.top.load(SeqCst))
    }

    /// Takes, in this order: a backlog job that outranks the mailbox, a job of its own mailbox, a job
    /// of another's, and a backlog job of low priority.
    #[inline]
    fn find(&self, handle: &mut WorkerHandle, thorough: bool) -> Option<Job> {
        handle.since_look_around = handle.since_look_around.saturating_add(1);
        if handle.since_look_around >= LOOK_AROUND
            && let Some(job) = self.steal_overtaken(handle)
        {
            return Some(job);
        }
        loop {
            let slot = &*handle.slot;
            // Read first, so that the mailbox shows every job that was sent before this one.
            let top = self.top_for(slot);
            let wanted = |number| self.may_take(slot, number);
            let worth_a_look = thorough || !slot.mailbox.seems_empty();
            let mut popped =
                if worth_a_look { slot.mailbox.pop_if(&mut handle.spares, wanted) } else { Popped::Empty };
            if matches!(popped, Popped::Empty) && top >= Top::LOW && self.config.steal {
                popped = self.steal(handle, thorough);
            }
            let declined = match popped {
                Popped::Job(job) => return Some(job),
                other => matches!(other, Popped::Declined),
            };
            if (top < Top::LOW || (top == Top::LOW && (!declined || handle.is_retiring())))
                && let Some(job) = self.pop_backlog(&handle.slot)
            {
                return Some(job);
            }
            if !self.may_start(&handle.slot) || (top == Top::NONE && !declined) {
                return None;
            }
        }
    }

    /// Takes a job of another mailbox that many younger ones have overtaken. Otherwise a job could wait
    /// behind a long one for as long as the other workers have jobs of their own.
    #[cold]
    fn steal_overtaken(&self, handle: &mut WorkerHandle) -> Option<Job> {
        handle.since_look_around = 0;
        let slot = &*handle.slot;
        let has_own_jobs = !slot.mailbox.seems_empty() || self.top_for(slot) < Top::LOW;
        let worth_it = self.config.steal && has_own_jobs && self.loaded.count.load(Relaxed) > 0;
        let victim = worth_it
            .then(|| self.find_loaded().filter(|id| *id != slot.id).or_else(|| self.find_loaded()))??;
        let counts = self.ledger.counts();
        let fair_share = 2 * counts.waiting as u64 + OVERTAKERS;
        let overtaken =
            |number: u64| number + fair_share < counts.word.accepted() && self.may_take(slot, number);
        let Popped::Job(job) = self.slots[victim].mailbox.pop_if(&mut handle.spares, overtaken) else {
            return None;
        };
        handle.since_look_around = LOOK_AROUND;
        Some(job)
    }

    fn steal(&self, handle: &mut WorkerHandle, thorough: bool) -> Popped {
        let slot = &*handle.slot;
        while thorough || self.loaded.count.load(Relaxed) > 0 {
            let Some(mut victim) = self.find_loaded().map(|id| &*self.slots[id]) else { break };
            // While jobs are being moved, a shrink that waits for them could miss them.
            let may_move = self.may_start(slot) && victim.id != slot.id && !self.has_signal(signal::MARKS);
            if let Some(half) = may_move.then(|| victim.mailbox.take_half()).flatten() {
                if let Err(half) = self.push_to(Some(slot), half) {
                    self.shelve(&mut half.into_jobs());
                }
                victim = slot;
            }
            match victim.mailbox.pop_if(&mut handle.spares, |number| self.may_take(slot, number)) {
                Popped::Empty => {}
                popped => return popped,
            }
        }
        Popped::Empty
    }

    /// A retiring worker takes only what is tied to it.
    fn pop_backlog(&self, slot: &Slot) -> Option<Job> {
        if let Some(job) = self.pop_by_own_order(slot) {
            return Some(job);
        }
        self.change_backlog(Some(slot.id), |backlog| {
            let tied_first = self.config.users.queue.is_some() && backlog.top(Some(slot.id)) != Top::NONE;
            let shared = !slot.has_order(order::RETIRE) && !tied_first;
            (!self.has_signal(signal::PAUSED | signal::HALTED))
                .then(|| backlog.pop(slot.id, shared))
                .flatten()
        })
    }

    /// Starts the next attempt, unless the job has ended or now must.
    fn start_ticket(&self, handle: &WorkerHandle, record: &Arc<JobRecord>) -> Option<usize> {
        let slot = &*handle.slot;
        let plan = record.plan.as_deref();
        if plan.is_some_and(|plan| plan.key.is_some() && !self.take_permit(record, plan)) {
            return None;
        }
        let expired =
            plan.and_then(|plan| plan.deadline).is_some_and(|deadline| deadline <= self.config.clock.now());
        let signalled = plan.is_some_and(|plan| self.is_signalled(plan));
        let mut state = record.state.lock();
        if state.phase != Phase::Waiting {
            return None;
        }
        let withdrawn =
            state.listener == Listener::Relay && state.attempt == 0 && record.call.relay_is_closed();
        if expired || signalled || withdrawn {
            drop(state);
            self.end_waiting(record, if expired { JobError::Expired } else { JobError::Cancelled });
            return None;
        }
        self.take_up_job(handle);
        let start_waiters = self.set_phase(record, &mut state, Phase::Running);
        state.attempt += 1;
        state.holders += 1;
        state.worker = slot.id;
        let attempt = state.attempt;
        if plan.is_some() {
            state.track().executing += 1;
        }
        drop(state);
        *slot.work.record.lock() = Some(Arc::clone(record));
        start_waiters.into_iter().for_each(|waiter| contain(|| _ = waiter.send(true)));
        if let Some(key) = plan.and_then(|plan| plan.key) {
            self.settle_key(key, slot.id);
        }
        // An abort that looked at the slot before the ticket was in it has raised its signal by now.
        if self.is_aborted() {
            self.abort_running(record);
        }
        Some(attempt)
    }

    /// Whether a retiring worker has a job left that only it can run, and may run.
    pub(crate) fn owes_a_job(&self, handle: &WorkerHandle) -> bool {
        handle.slot.top.load(SeqCst) != Top::NONE && !self.has_signal(signal::PAUSED | signal::HALTED)
    }
}
