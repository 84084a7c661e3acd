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

use super::Core;
use super::slot::{Seat, order};
use crate::error::{Cause, JobError, Refusal};
use crate::guard::{contain, discard};
use crate::job::{Job, Listener, Phase, State, Ticket};
use crate::queue::Top;
use crate::report::{DeadLetter, JobInfo, JobState};
use crate::sync::{MutexGuard, Relaxed, SeqCst};

/// Fewer ended tickets than this may lie in the mailboxes until a worker comes across them.
const ENDED_TOLERATED: usize = 256;

/// A reply as an `Option<M::Result>`, or the reason that there is none.
type Outcome<'a> = Result<&'a mut dyn Any, JobError>;

impl Core {
    #[inline]
    pub(crate) fn plain_succeeded(&self, seat: &Seat) {
        self.let_go_of_job(seat);
        self.ledger.succeeded(seat.stripe);
        self.job_moved();
    }

    pub(crate) fn plain_failed(&self, seat: &Seat, mut job: JobInfo, reason: JobError) {
        job.state = JobState::Ended;
        if reason == JobError::Cancelled {
            self.count_cancelled();
        }
        self.dead_letter(DeadLetter { reason, job, message: None, reply: None });
        self.let_go_of_job(seat);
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
        seat: &Seat,
        ticket: &Arc<Ticket>,
        attempt: usize,
        outcome: Outcome<'_>,
    ) {
        let slot = &*seat.slot;
        let Err(outcome) = self.try_answer(seat, ticket, outcome) else { return };
        let interrupted = seat.is_interrupted();
        let backoff = (!interrupted).then(|| self.backoff(ticket, attempt, outcome.as_deref())).flatten();
        slot.work.ticket.lock().take();
        let mut state = ticket.state.lock();
        if ticket.plan.is_some() {
            state.track().executing -= 1;
        }
        if state.phase == Phase::Running && state.attempt == attempt {
            return self.conclude(ticket, state, outcome, backoff, Some(seat));
        }
        self.let_go_of_job(seat);
        slot.set_order(order::CANCELLED | order::TIMED_OUT, false);
        drop(state);
        if let Some(plan) = &ticket.plan {
            self.proceed(ticket, plan);
        }
    }

    /// All four steps under one lock, for the commonest job: it has no hooks to run between them, has
    /// succeeded, and its caller waits. Gives the outcome of any other job back.
    #[inline]
    fn try_answer<'a>(
        &self,
        seat: &Seat,
        ticket: &Ticket,
        mut outcome: Outcome<'a>,
    ) -> Result<(), Outcome<'a>> {
        let (None, Ok(reply)) = (&ticket.plan, &mut outcome) else { return Err(outcome) };
        let mut state = ticket.state.lock();
        if state.phase != Phase::Running || state.listener != Listener::Caller {
            return Err(outcome);
        }
        ticket.call.swap_reply(*reply);
        (state.phase, state.published) = (Phase::Ended, true);
        self.let_go_of_job(seat);
        self.ledger.succeeded(seat.stripe);
        // The worker holds the attempt still, so nobody is released.
        state.holders -= 1;
        let waker = state.waker.take();
        drop(state);
        seat.slot.work.ticket.lock().take();
        if let Some(waker) = waker {
            contain(|| waker.wake());
        }
        self.job_moved();
        Ok(())
    }

    /// The backoff before another attempt, if this one failed and is to be retried.
    pub(super) fn backoff(
        &self,
        ticket: &Ticket,
        attempt: usize,
        outcome: Result<&dyn Any, &JobError>,
    ) -> Option<std::time::Duration> {
        let plan =
            ticket.plan.as_ref().filter(|plan| plan.cloner().is_some() && self.stop_error().is_none())?;
        let failed = outcome.map_or(true, |reply| plan.is_failure(reply));
        let backoff = || plan.backoff(outcome, attempt, self.config.clock.now());
        failed.then(|| self.call_hook("retry_if", backoff)?).flatten()
    }

    pub(super) fn conclude(
        &self,
        ticket: &Arc<Ticket>,
        mut state: MutexGuard<'_, State>,
        outcome: Outcome<'_>,
        backoff: Option<std::time::Duration>,
        seat: Option<&Seat>,
    ) {
        let (Some(plan), Some(_), false) = (&ticket.plan, backoff, state.is_last_attempt) else {
            return self.end(ticket, state, outcome, seat);
        };
        self.set_phase(ticket, &mut state, Phase::BackingOff);
        state.track().backoff = backoff;
        self.counters.retries.fetch_add(1, Relaxed);
        seat.inspect(|seat| self.let_go_of_job(seat));
        self.ledger.interrupted();
        drop(state);
        // A stop that passed the job over as running has raised its signal by now.
        match self.stop_error() {
            Some(error) => _ = self.end_waiting(ticket, error),
            None => self.proceed(ticket, plan),
        }
        self.after_holding();
    }

    /// Ends a job if it waits or backs off, and says whether it did.
    pub(super) fn end_waiting(&self, ticket: &Arc<Ticket>, error: JobError) -> bool {
        let state = ticket.state.lock();
        let waits = matches!(state.phase, Phase::Waiting | Phase::BackingOff);
        if waits {
            self.end(ticket, state, Err(error), None);
        }
        waits
    }

    /// Ends a job that has been taken out of its queue.
    pub(super) fn end_unstarted(&self, job: Job, reason: JobError) {
        match job {
            Job::Ticket(ticket) => _ = self.end_waiting(&ticket, reason),
            Job::Plain { number, mut parcel } => {
                let job = JobInfo::plain(number, parcel.message_type(), JobState::Ended, 0);
                let letter = DeadLetter { reason, job, message: parcel.take_message(), reply: None };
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
        ticket: &Arc<Ticket>,
        mut state: MutexGuard<'_, State>,
        outcome: Outcome<'_>,
        seat: Option<&Seat>,
    ) {
        let (was, listener) = (state.phase, state.listener);
        let queued = was == Phase::Waiting && state.track.as_ref().is_none_or(|track| !track.held);
        let tied_to = state.track.as_ref().and_then(|track| track.tied_to);
        let start_waiters = self.set_phase(ticket, &mut state, Phase::Ended);
        drop(state);

        let plan = ticket.plan.as_deref();
        let error = match &outcome {
            Ok(reply) => plan.is_some_and(|plan| plan.is_failure(&**reply)).then_some(JobError::Failed),
            Err(error) => Some(error.clone()),
        };
        if was == Phase::Running && error == Some(JobError::Cancelled) {
            self.count_cancelled();
        }
        if queued {
            self.unqueue(ticket, tied_to);
        }
        if plan.is_some() {
            self.run_end_hooks(ticket, outcome.as_deref(), error.as_ref());
        }
        if let (Ok(reply), true) = (outcome, listener != Listener::Nobody || error.is_some()) {
            ticket.call.swap_reply(reply);
        }
        match &error {
            Some(error) => self.dispose(ticket, listener, error),
            None if plan.is_some() => discard(ticket.call.take_message()),
            None => {}
        }

        seat.inspect(|seat| self.let_go_of_job(seat));
        match error {
            None => self.ledger.succeeded(seat.map_or(0, |seat| seat.stripe)),
            Some(_) => self.ledger.failed(was == Phase::Running),
        }
        if let Some(plan) = plan {
            self.proceed(ticket, plan);
            self.stats_changed();
        }

        let failed = error.is_some();
        self.publish(ticket, listener, error);
        ticket.release();
        discard(start_waiters);
        if failed { self.after_mishap() } else { self.job_moved() }
    }

    fn run_end_hooks(
        &self,
        ticket: &Arc<Ticket>,
        outcome: Result<&dyn Any, &JobError>,
        error: Option<&JobError>,
    ) {
        let Some(plan) = &ticket.plan else { return };
        self.unregister(ticket, plan);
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
    fn dispose(&self, ticket: &Arc<Ticket>, listener: Listener, error: &JobError) {
        let heard = match listener {
            Listener::Source => return,
            Listener::Caller => true,
            Listener::Relay => *error == JobError::Failed,
            Listener::Nobody => false,
        };
        if heard && !matches!(error, JobError::Stopped(_)) {
            return discard(ticket.call.take_message());
        }
        match self.hand_back(self.letter(ticket, error.clone()), heard.then_some(ticket)) {
            Ok(()) => {}
            Err(letter) if heard => discard(letter),
            Err(letter) => self.dead_letter(*letter),
        }
    }

    /// Takes whatever the ticket still holds.
    pub(crate) fn letter(&self, ticket: &Ticket, reason: JobError) -> DeadLetter {
        let (message, reply) = (ticket.call.take_message(), ticket.call.take_reply());
        DeadLetter { reason, job: ticket.info(&self.config.clock), message, reply }
    }

    /// Takes a ticket out of the backlog, and says whether it was there.
    pub(super) fn take_from_backlog(&self, ticket: &Ticket, tied_to: Option<usize>) -> bool {
        if tied_to.is_none() && self.hints.top.load(SeqCst) == Top::NONE {
            return false;
        }
        let (priority, number) = (ticket.priority(), ticket.number());
        let removed = self.change_backlog(tied_to, |backlog| {
            backlog.remove(priority, number, tied_to).or_else(|| backlog.remove(priority, number, None))
        });
        // A retiring worker may have stayed for this job alone.
        tied_to.filter(|_| removed.is_some()).into_iter().for_each(|id| self.slots[id].wake());
        removed.is_some()
    }

    /// Takes an ended ticket out of the backlog. In a mailbox it stays, until there are too many.
    fn unqueue(&self, ticket: &Arc<Ticket>, tied_to: Option<usize>) {
        if self.take_from_backlog(ticket, tied_to) {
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
    pub(super) fn refuse(&self, ticket: &Arc<Ticket>, refusal: Refusal, waited: bool) {
        let mut state = ticket.state.lock();
        let listener = state.listener;
        let start_waiters = self.set_phase(ticket, &mut state, Phase::Ended);
        drop(state);
        if let Some(plan) = &ticket.plan {
            self.unregister(ticket, plan);
        }
        // Otherwise the sender is still in its call, and does with the refusal what it will.
        if listener != Listener::Nobody || waited {
            self.count_refusal();
        }
        if listener == Listener::Relay || (listener == Listener::Nobody && waited) {
            self.dead_letter(self.letter(ticket, JobError::Refused(refusal)));
        }
        self.publish(ticket, listener, Some(JobError::Refused(refusal)));
        ticket.release();
        discard(start_waiters);
    }

    /// Step 4. `listener` is the one that there was at step 1.
    fn publish(&self, ticket: &Arc<Ticket>, listener: Listener, error: Option<JobError>) {
        match listener {
            Listener::Nobody => return,
            Listener::Relay => return ticket.call.relay(),
            Listener::Caller | Listener::Source => {}
        }
        let mut state = ticket.state.lock();
        state.published = true;
        state.error = error.map(Box::new);
        if state.listener == Listener::Nobody {
            return self.report_unheard(ticket, state);
        }
        let waker = state.waker.take();
        drop(state);
        contain(|| waker.into_iter().for_each(Waker::wake));
    }

    pub(super) fn report_unheard(&self, ticket: &Ticket, mut state: MutexGuard<'_, State>) {
        if let Some(error) = state.error.take().filter(|_| !state.reported) {
            state.reported = true;
            drop(state);
            self.dead_letter(self.letter(ticket, *error));
        }
    }
}
