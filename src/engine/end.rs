//! How an attempt is concluded, and how a job ends exactly once.
//!
//! 1. Whoever moves the ticket to `Ended`, under its lock, ends the job: a worker, a timer, a
//!    canceller or a stop. A late reply finds another phase or another attempt, and is dropped.
//! 2. With no lock held, it runs the hooks, and disposes of the message.
//! 3. It counts the job as ended, so a pool at rest has run every hook.
//! 4. It publishes the outcome, so a caller who has heard finds the job in the counts.

use std::any::Any;
use std::sync::Arc;
use std::task::Waker;

use super::Engine;
use super::slot::{WorkerHandle, order};
use crate::error::{Cause, JobError, Refusal};
use crate::guard::{contain, discard};
use crate::job::{Job, JobRecord, Listener, Phase, State};
use crate::queue::Top;
use crate::report::{DeadLetter, JobInfo, JobState};
use crate::sync::{MutexGuard, Relaxed, SeqCst};

/// Fewer ended tickets than this may lie in the mailboxes until a worker comes across them.
const ENDED_TOLERATED: usize = 256;

/// A reply as an `Option<M::Result>`, or the reason that there is none.
type Outcome<'a> = Result<&'a mut dyn Any, JobError>;

impl Engine {
    #[inline]
    pub(crate) fn plain_succeeded(&self, handle: &WorkerHandle) {
        self.let_go_of_job(handle);
        self.ledger.succeeded(handle.stripe);
        self.job_moved();
    }

    pub(crate) fn plain_failed(&self, handle: &WorkerHandle, mut job: JobInfo, reason: JobError) {
        job.state = JobState::Ended;
        if reason == JobError::Cancelled {
            self.count_cancelled();
        }
        self.dead_letter(DeadLetter { reason, job, message: None, reply: None });
        self.let_go_of_job(handle);
        self.ledger.failed(true);
        self.after_mishap();
    }

    fn after_mishap(&self) {
        self.made_progress();
        self.check_rest();
    }

    /// A worker lets go of an attempt, with the outcome that it saw.
    pub(crate) fn finish_attempt(
        &self,
        handle: &WorkerHandle,
        record: &Arc<JobRecord>,
        attempt: usize,
        outcome: Outcome<'_>,
    ) {
        let slot = &*handle.slot;
        let Err(outcome) = self.try_answer(handle, record, outcome) else { return };
        let interrupted = handle.is_interrupted();
        let backoff = (!interrupted).then(|| self.backoff(record, attempt, outcome.as_deref())).flatten();
        slot.work.record.lock().take();
        let mut state = record.state.lock();
        if record.plan.is_some() {
            state.track().executing -= 1;
        }
        if state.phase == Phase::Running && state.attempt == attempt {
            return self.conclude(record, state, outcome, backoff, Some(handle));
        }
        self.let_go_of_job(handle);
        slot.set_order(order::CANCELLED | order::TIMED_OUT, false);
        drop(state);
        if let Some(plan) = &record.plan {
            self.proceed(record, plan);
        }
    }

    /// All four steps under one lock, for the commonest job: it has no hooks to run between them, has
    /// succeeded, and its caller waits. Gives the outcome of any other job back.
    #[inline]
    fn try_answer<'a>(
        &self,
        handle: &WorkerHandle,
        record: &JobRecord,
        mut outcome: Outcome<'a>,
    ) -> Result<(), Outcome<'a>> {
        let (None, Ok(reply)) = (&record.plan, &mut outcome) else { return Err(outcome) };
        let mut state = record.state.lock();
        if state.phase != Phase::Running || state.listener != Listener::Caller {
            return Err(outcome);
        }
        record.call.swap_reply(*reply);
        (state.phase, state.published) = (Phase::Ended, true);
        self.let_go_of_job(handle);
        self.ledger.succeeded(handle.stripe);
        // The worker holds the attempt still, so nobody is released.
        state.holders -= 1;
        let waker = state.waker.take();
        drop(state);
        handle.slot.work.record.lock().take();
        if let Some(waker) = waker {
            contain(|| waker.wake());
        }
        self.job_moved();
        Ok(())
    }

    /// The backoff before another attempt, if this one failed and is to be retried.
    pub(super) fn backoff(
        &self,
        record: &JobRecord,
        attempt: usize,
        outcome: Result<&dyn Any, &JobError>,
    ) -> Option<std::time::Duration> {
        let plan =
            record.plan.as_ref().filter(|plan| plan.cloner().is_some() && self.stop_error().is_none())?;
        let failed = outcome.map_or(true, |reply| plan.is_failure(reply));
        let backoff = || plan.backoff(outcome, attempt, self.config.clock.now());
        failed.then(|| self.call_hook("retry_if", backoff)?).flatten()
    }

    pub(super) fn conclude(
        &self,
        record: &Arc<JobRecord>,
        mut state: MutexGuard<'_, State>,
        outcome: Outcome<'_>,
        backoff: Option<std::time::Duration>,
        handle: Option<&WorkerHandle>,
    ) {
        let (Some(plan), Some(_), false) = (&record.plan, backoff, state.is_last_attempt) else {
            return self.end(record, state, outcome, handle);
        };
        self.set_phase(record, &mut state, Phase::BackingOff);
        state.track().backoff = backoff;
        self.counters.retries.fetch_add(1, Relaxed);
        handle.inspect(|handle| self.let_go_of_job(handle));
        self.ledger.interrupted();
        drop(state);
        // A stop that passed the job over as running has raised its signal by now.
        match self.stop_error() {
            Some(error) => _ = self.end_waiting(record, error),
            None => self.proceed(record, plan),
        }
        self.after_holding();
    }

    /// Ends a job if it waits or backs off, and says whether it did.
    pub(super) fn end_waiting(&self, record: &Arc<JobRecord>, error: JobError) -> bool {
        let state = record.state.lock();
        let waits = matches!(state.phase, Phase::Waiting | Phase::BackingOff);
        if waits {
            self.end(record, state, Err(error), None);
        }
        waits
    }

    /// Ends a job that has been taken out of its queue.
    pub(super) fn end_unstarted(&self, job: Job, reason: JobError) {
        match job {
            Job::Record(record) => _ = self.end_waiting(&record, reason),
            Job::Plain { number, mut boxed } => {
                let job = JobInfo::plain(number, boxed.message_type(), JobState::Ended, 0);
                let letter = DeadLetter { reason, job, message: boxed.take_message(), reply: None };
                if let Err(letter) = self.hand_back(letter, None) {
                    self.dead_letter(*letter);
                }
                self.ledger.failed(false);
                self.after_mishap();
            }
        }
    }

    /// Steps 1 to 4. `seat` is given if it is the job's own worker that ends it.
    pub(super) fn end(
        &self,
        record: &Arc<JobRecord>,
        mut state: MutexGuard<'_, State>,
        outcome: Outcome<'_>,
        handle: Option<&WorkerHandle>,
    ) {
        let (was, listener) = (state.phase, state.listener);
        let queued = was == Phase::Waiting && state.track.as_ref().is_none_or(|track| !track.held);
        let tied_to = state.track.as_ref().and_then(|track| track.tied_to);
        let start_waiters = self.set_phase(record, &mut state, Phase::Ended);
        drop(state);

        let plan = record.plan.as_deref();
        let error = match &outcome {
            Ok(reply) => plan.is_some_and(|plan| plan.is_failure(&**reply)).then_some(JobError::Failed),
            Err(error) => Some(error.clone()),
        };
        if was == Phase::Running && error == Some(JobError::Cancelled) {
            self.count_cancelled();
        }
        if queued {
            self.unqueue(record, tied_to);
        }
        if plan.is_some() {
            self.run_end_hooks(record, outcome.as_deref(), error.as_ref());
        }
        if let (Ok(reply), true) = (outcome, listener != Listener::Nobody || error.is_some()) {
            record.call.swap_reply(reply);
        }
        match &error {
            Some(error) => self.dispose(record, listener, error),
            None if plan.is_some() => discard(record.call.take_message()),
            None => {}
        }

        handle.inspect(|handle| self.let_go_of_job(handle));
        match error {
            None => self.ledger.succeeded(handle.map_or(0, |handle| handle.stripe)),
            Some(_) => self.ledger.failed(was == Phase::Running),
        }
        if let Some(plan) = plan {
            self.proceed(record, plan);
            self.stats_changed();
        }

        let failed = error.is_some();
        self.publish(record, listener, error);
        record.release();
        discard(start_waiters);
        if failed { self.after_mishap() } else { self.job_moved() }
    }

    fn run_end_hooks(
        &self,
        record: &Arc<JobRecord>,
        outcome: Result<&dyn Any, &JobError>,
        error: Option<&JobError>,
    ) {
        let Some(plan) = &record.plan else { return };
        self.unregister(record, plan);
        if let Some(category) = &plan.category {
            let stats = &mut *category.stats.lock();
            *if error.is_some() { &mut stats.failed } else { &mut stats.succeeded } += 1;
        }
        let Some(hooks) = &plan.hooks else { return };
        if hooks.stop_on_failure && !matches!(error, None | Some(JobError::Cancelled | JobError::Stopped(_)))
        {
            self.stop(Cause::JobFailed);
        }
        if let Some(on_end) = &hooks.on_end {
            self.call_hook("on_end", || on_end(outcome));
        }
    }

    /// Sends a failed job's message where it belongs.
    fn dispose(&self, record: &Arc<JobRecord>, listener: Listener, error: &JobError) {
        let heard = match listener {
            Listener::Source => return,
            Listener::Caller => true,
            Listener::Relay => *error == JobError::Failed,
            Listener::Nobody => false,
        };
        if heard && !matches!(error, JobError::Stopped(_)) {
            return discard(record.call.take_message());
        }
        match self.hand_back(self.letter(record, error.clone()), heard.then_some(record)) {
            Ok(()) => {}
            Err(letter) if heard => discard(letter),
            Err(letter) => self.dead_letter(*letter),
        }
    }

    /// Takes whatever the ticket still holds.
    pub(crate) fn letter(&self, record: &JobRecord, reason: JobError) -> DeadLetter {
        let (message, reply) = (record.call.take_message(), record.call.take_reply());
        DeadLetter { reason, job: record.info(&self.config.clock), message, reply }
    }

    /// Takes a ticket out of the backlog, and says whether it was there.
    pub(super) fn take_from_backlog(&self, record: &JobRecord, tied_to: Option<usize>) -> bool {
        if tied_to.is_none() && self.hints.top.load(SeqCst) == Top::NONE {
            return false;
        }
        let (priority, number) = (record.priority(), record.number());
        let removed = self.change_backlog(tied_to, |backlog| {
            backlog.remove(priority, number, tied_to).or_else(|| backlog.remove(priority, number, None))
        });
        // A retiring worker may have stayed for this job alone.
        tied_to.filter(|_| removed.is_some()).into_iter().for_each(|id| self.slots[id].wake());
        removed.is_some()
    }

    /// Takes an ended ticket out of the backlog. In a mailbox it stays, until there are too many.
    fn unqueue(&self, record: &Arc<JobRecord>, tied_to: Option<usize>) {
        if self.take_from_backlog(record, tied_to) {
            return;
        }
        let ended = self.counters.ended_in_mailbox.fetch_add(1, Relaxed);
        // A sweep costs as much as the endings that led to it, so each pays a constant share.
        if ended > ENDED_TOLERATED && ended > self.slots.count() + self.ledger.counts().waiting {
            self.counters.ended_in_mailbox.store(0, Relaxed);
            self.slots.iter().for_each(|(_, slot)| drop(slot.mailbox.remove_ended()));
        }
    }

    /// Ends a ticket that was never accepted. Its message stays in it for the sender.
    pub(super) fn refuse(&self, record: &Arc<JobRecord>, refusal: Refusal, waited: bool) {
        let mut state = record.state.lock();
        let listener = state.listener;
        let start_waiters = self.set_phase(record, &mut state, Phase::Ended);
        drop(state);
        if let Some(plan) = &record.plan {
            self.unregister(record, plan);
        }
        // Otherwise the sender is still in its call, and does with the refusal what it will.
        if listener != Listener::Nobody || waited {
            self.count_refusal();
        }
        if listener == Listener::Relay || (listener == Listener::Nobody && waited) {
            self.dead_letter(self.letter(record, JobError::Refused(refusal)));
        }
        self.publish(record, listener, Some(JobError::Refused(refusal)));
        record.release();
        discard(start_waiters);
    }

    /// Step 4. `listener` is the one that there was at step 1.
    fn publish(&self, record: &Arc<JobRecord>, listener: Listener, error: Option<JobError>) {
        match listener {
            Listener::Nobody => return,
            Listener::Relay => return record.call.relay(),
            Listener::Caller | Listener::Source => {}
        }
        let mut state = record.state.lock();
        state.published = true;
        state.error = error.map(Box::new);
        if state.listener == Listener::Nobody {
            return self.report_unheard(record, state);
        }
        let waker = state.waker.take();
        drop(state);
        contain(|| waker.into_iter().for_each(Waker::wake));
    }

    pub(super) fn report_unheard(&self, record: &JobRecord, mut state: MutexGuard<'_, State>) {
        if let Some(error) = state.error.take().filter(|_| !state.reported) {
            state.reported = true;
            drop(state);
            self.dead_letter(self.letter(record, *error));
        }
    }
}
