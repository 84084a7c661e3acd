//! The last stage: how an attempt is concluded, and how a job ends exactly once.
//!
//! 1. Whoever moves the record to `Ended`, under its lock, ends the job: a worker, a timer, a
//!    canceller or a stop. A late reply finds another phase or another attempt, and is dropped.
//! 2. With no lock held, it runs the hooks, and disposes of the message.
//! 3. It counts the job as ended, so a pool at rest has run every hook.
//! 4. It publishes the outcome, so a caller who has heard finds the job in the counts.

use std::any::Any;
use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use super::{Attempt, Jobs};
use crate::clock::Nanos;
use crate::engine::status::{Total, flag};
use crate::engine::workers::WorkerHandle;
use crate::error::{Cause, JobError, Refusal};
use crate::guard::{contain, discard};
use crate::job::{Job, JobRecord, Listener, Phase, RareOptions, State};
use crate::report::{DeadLetter, JobInfo, JobState};
use crate::sync::MutexGuard;

/// A reply as an `Option<M::Result>`, or the reason that there is none.
type Outcome<'a> = Result<&'a mut dyn Any, JobError>;

impl Jobs {
    #[inline]
    pub(crate) fn plain_succeeded(&self, worker: &WorkerHandle) {
        self.settle_plain(worker);
        self.workers.set_has_job(&worker.slot, false);
        self.status.jobs().succeeded(worker.stripe);
        self.job_moved();
    }

    pub(crate) fn plain_failed(&self, worker: &WorkerHandle, job: JobInfo, reason: JobError) {
        self.settle_plain(worker);
        self.count_if_aborted(&reason);
        let job = JobInfo { state: JobState::Ended, ..job };
        self.status.dead_letter(DeadLetter { reason, job, message: None, reply: None });
        self.workers.set_has_job(&worker.slot, false);
        self.status.jobs().failed(true);
        self.after_failure();
    }

    #[inline]
    fn settle_plain(&self, worker: &WorkerHandle) {
        if let Some(charge) = self.take_charge(worker) {
            self.queues.settle(&charge, Some(self.config.clock.stamp()));
        }
    }

    fn after_failure(&self) {
        self.made_progress();
        self.check_rest();
    }

    /// A worker lets go of an attempt, with the outcome that it saw. Unless that is the reply which ends the job, this
    /// gives the job, for [`JobRecord::drop_leftover`] once the worker has dropped the rest of the attempt.
    #[inline]
    #[must_use]
    pub(crate) fn finish_attempt(
        &self,
        worker: &WorkerHandle,
        attempt: Attempt,
        outcome: Outcome<'_>,
    ) -> Option<Arc<JobRecord>> {
        let Attempt { job, number, began, charge, is_in_call, .. } = attempt;
        let is_interrupted =
            || if is_in_call { !job.state.lock().runs(number) } else { worker.is_interrupted() };
        let (slot, now) = (&*worker.slot, self.stamp(&job));
        if let Some(meter) = &self.config.users.meter {
            self.status.call_hook("metrics", || meter.ran(now.since(began).into()));
        }
        slot.set_running_job(None);
        if self.config.breaker.is_some() && !is_interrupted() {
            self.tell_breaker(&job, number, outcome.as_deref());
        }
        if let Some(charge) = charge.map(|charge| *charge).or_else(|| self.take_charge(worker)) {
            self.queues
                .settle(&charge, Some(if job.options.is_timed { now } else { self.config.clock.stamp() }));
        }
        let may_retry = job.options.cloner().is_some() && !is_interrupted();
        let backoff = may_retry.then(|| self.backoff(&job, number, outcome.as_deref())).flatten();
        let mut state = job.state.lock();
        state.executing -= 1;
        let runs = state.runs(number);
        if is_in_call && runs {
            self.workers.leave_call(slot);
        }
        let is_left_over = !runs || outcome.is_err();
        if is_left_over {
            state.extras().leftovers += 1;
        }
        match outcome {
            _ if !runs => {
                self.workers.set_has_job(slot, false);
                self.workers.clear_interruption(slot);
                self.release(&job, state);
                self.made_progress();
                self.status.announce_change();
            }
            Ok(reply) if has_nothing_to_do(&job, &state) => {
                let waker = self.answer(worker, &job, state, reply, now);
                // First, so that the caller frees the record. That is far cheaper on the thread that made it.
                drop(job);
                contain(|| waker.into_iter().for_each(Waker::wake));
                self.job_moved();
                return None;
            }
            outcome => self.conclude(&job, state, outcome, backoff, Some(worker)),
        }
        is_left_over.then_some(job)
    }

    /// All four steps under one lock, for a job that has succeeded and has nothing to do between them.
    #[inline]
    fn answer(
        &self,
        worker: &WorkerHandle,
        job: &JobRecord,
        mut state: MutexGuard<'_, State>,
        reply: &mut dyn Any,
        now: Nanos,
    ) -> Option<Waker> {
        if state.listener != Listener::Nobody {
            job.call.swap_reply(reply);
        }
        self.set_phase(job, &mut state, Phase::Ended, now);
        state.published = true;
        self.workers.set_has_job(&worker.slot, false);
        self.status.jobs().succeeded(worker.stripe);
        self.status.stats_changed();
        state.waker.take()
    }

    /// The backoff before another attempt, if this one failed and is to be retried.
    pub(super) fn backoff(
        &self,
        job: &JobRecord,
        attempt: usize,
        outcome: Result<&dyn Any, &JobError>,
    ) -> Option<Duration> {
        let failed = outcome.map_or(true, |reply| job.options.is_failure(reply));
        let backoff = || job.options.backoff(outcome, attempt, self.config.clock.stamp());
        let usual = (failed && self.status.stop_error().is_none())
            .then(|| self.status.call_hook("retry_if", backoff)?)??;
        self.status.call_hook("retry_after", || job.options.named_delay(outcome)).flatten().or(Some(usual))
    }

    /// Ends a running job, or has it back off. `worker` is given if it is the job's own worker that does so.
    pub(super) fn conclude(
        &self,
        job: &Arc<JobRecord>,
        mut state: MutexGuard<'_, State>,
        outcome: Outcome<'_>,
        backoff: Option<Duration>,
        worker: Option<&WorkerHandle>,
    ) {
        if backoff.is_none() || state.is_last_attempt {
            return self.end(job, state, outcome, worker);
        }
        self.set_phase(job, &mut state, Phase::BackingOff, self.stamp(job));
        state.extras().backoff = backoff;
        worker.inspect(|worker| self.workers.set_has_job(&worker.slot, false));
        self.status.count(Total::Retries);
        self.status.jobs().interrupted();
        drop(state);
        self.status.stats_changed();
        self.gates.list(job);
        self.release(job, job.state.lock());
        self.after_holding(job);
    }

    /// Ends a job if it waits or backs off, and says whether it did.
    pub(super) fn end_waiting(&self, job: &Arc<JobRecord>, error: JobError) -> bool {
        let state = job.state.lock();
        let waits = matches!(state.phase, Phase::Waiting | Phase::BackingOff);
        if waits {
            self.end(job, state, Err(error), None);
        }
        waits
    }

    /// Ends those of these jobs that do not run. The plain ones have been taken out of their queues.
    #[cold]
    pub(super) fn end_all(&self, jobs: Vec<Job>, reason: &JobError) {
        for job in jobs {
            match job {
                Job::Record(job) => _ = self.end_waiting(&job, reason.clone()),
                Job::Plain { number, mut boxed } => {
                    let job = JobInfo::plain(number, boxed.message_type(), JobState::Ended, 0);
                    let letter = DeadLetter {
                        reason: reason.clone(),
                        job,
                        message: boxed.take_message(),
                        reply: None,
                    };
                    self.hand_back(letter, None)
                        .into_iter()
                        .for_each(|letter| self.status.dead_letter(letter));
                    self.count_never_started(number);
                    self.status.jobs().failed(false);
                    self.after_failure();
                }
            }
        }
    }

    /// Steps 1 to 4. `worker` is given if it is the job's own worker that ends it.
    pub(super) fn end(
        &self,
        job: &Arc<JobRecord>,
        mut state: MutexGuard<'_, State>,
        outcome: Outcome<'_>,
        worker: Option<&WorkerHandle>,
    ) {
        let State { phase: was, listener, attempt, is_held, is_listed, .. } = *state;
        let pinned_to = state.pinned_to();
        let start_waiters = self.set_phase(job, &mut state, Phase::Ended, self.stamp(job));
        drop(state);

        let error = match &outcome {
            Ok(reply) => job.options.is_failure(&**reply).then_some(JobError::Failed),
            Err(error) => Some(error.clone()),
        };
        error.iter().filter(|_| was == Phase::Running).for_each(|error| self.count_if_aborted(error));
        if was == Phase::Waiting && !is_held {
            self.queues.forget(job, pinned_to);
        }
        if self.status.has(flag::BREAKER_OPEN) {
            self.gates.leave_breaker(job, attempt);
        }
        if is_listed {
            self.gates.unlist(job);
        }
        self.unregister(job);
        job.options
            .rare
            .as_ref()
            .inspect(|rare| self.run_end_hooks(rare, outcome.as_deref(), error.as_ref()));
        if let (Ok(reply), true) = (outcome, listener != Listener::Nobody || error.is_some()) {
            job.call.swap_reply(reply);
        }
        match &error {
            Some(error) => self.dispose(job, listener, error),
            None if job.options.cloner().is_some() => job.call.drop_message(),
            None => {}
        }

        worker.inspect(|worker| self.workers.set_has_job(&worker.slot, false));
        if attempt == 0 {
            self.count_never_started(job.number());
        }
        match error {
            None => self.status.jobs().succeeded(worker.map_or(0, |worker| worker.stripe)),
            Some(_) => self.status.jobs().failed(was == Phase::Running),
        }
        if job.options.may_be_held {
            self.release(job, job.state.lock());
        }
        self.status.stats_changed();

        let failed = error.is_some();
        self.publish(job, listener, error);
        discard(start_waiters);
        if failed { self.after_failure() } else { self.job_moved() }
    }

    fn run_end_hooks(
        &self,
        rare: &RareOptions,
        outcome: Result<&dyn Any, &JobError>,
        error: Option<&JobError>,
    ) {
        if let Some(category) = &rare.counted_in {
            let stats = &mut *category.stats.lock();
            *if error.is_some() { &mut stats.failed } else { &mut stats.succeeded } += 1;
        }
        if rare.stop_on_failure && !matches!(error, None | Some(JobError::Cancelled | JobError::Stopped(_))) {
            self.stop(Cause::JobFailed);
        }
        if let Some(on_end) = &rare.on_end {
            self.status.call_hook("on_end", || on_end(outcome));
        }
    }

    /// Sends a failed job's message where it belongs.
    fn dispose(&self, job: &Arc<JobRecord>, listener: Listener, error: &JobError) {
        let heard = match listener {
            Listener::Source => return,
            Listener::Caller => true,
            Listener::Relay => *error == JobError::Failed,
            Listener::Nobody => false,
        };
        if heard && !matches!(error, JobError::Stopped(_)) {
            return job.call.drop_message();
        }
        match self.hand_back(self.letter(job, error.clone()), heard.then_some(job)) {
            Some(letter) if !heard => self.status.dead_letter(letter),
            letter => discard(letter),
        }
    }

    /// Takes whatever the record still holds.
    pub(crate) fn letter(&self, job: &JobRecord, reason: JobError) -> DeadLetter {
        let (message, reply) = (job.call.take_message(), job.call.take_reply());
        DeadLetter { reason, job: self.info(job), message, reply }
    }

    /// Ends a job that was never accepted. Its message stays in the record for the sender.
    pub(super) fn refuse(&self, job: &Arc<JobRecord>, refusal: Refusal, waited: bool) {
        let mut state = job.state.lock();
        let listener = state.listener;
        let start_waiters = self.set_phase(job, &mut state, Phase::Ended, Nanos::default());
        drop(state);
        self.unregister(job);
        // Otherwise the sender is still in its call, and does with the refusal what it will.
        if listener != Listener::Nobody || waited {
            self.status.count_refusal();
        }
        if listener == Listener::Relay || (listener == Listener::Nobody && waited) {
            self.status.dead_letter(self.letter(job, JobError::Refused(refusal)));
        }
        self.publish(job, listener, Some(JobError::Refused(refusal)));
        discard(start_waiters);
    }

    /// Step 4. `listener` is the one that there was at step 1.
    fn publish(&self, job: &JobRecord, listener: Listener, error: Option<JobError>) {
        if listener == Listener::Relay {
            job.call.relay();
        }
        let mut state = job.state.lock();
        state.published = true;
        if error.is_some() && matches!(listener, Listener::Caller | Listener::Source) {
            state.extras().error = error;
        }
        let (waker, release_waiters) = (state.waker.take(), state.take_release_waiters());
        if state.listener == Listener::Nobody {
            self.report_unheard(job, state)
        } else {
            drop(state)
        }
        contain(|| waker.into_iter().for_each(Waker::wake));
        discard(release_waiters);
    }

    pub(super) fn report_unheard(&self, job: &JobRecord, mut state: MutexGuard<'_, State>) {
        if let Some(error) =
            state.take_error().filter(|_| !std::mem::replace(&mut state.extras().reported, true))
        {
            drop(state);
            self.status.dead_letter(self.letter(job, error));
        }
    }
}

/// Whether a running job's end needs no hook, gate or timer, and tells nobody but its caller.
#[inline]
fn has_nothing_to_do(job: &JobRecord, state: &State) -> bool {
    job.options.rare.is_none()
        && !job.options.may_be_held
        && state.extras.is_none()
        && !state.is_listed
        && state.listener != Listener::Relay
}
