//! The fourth stage: a worker takes a job, and all else that its start needs.

use std::any::Any;
use std::sync::Arc;

use super::{Jobs, StartWaiters};
use crate::clock::Nanos;
use crate::engine::gates::Permit;
use crate::engine::status::flag;
use crate::engine::workers::WorkerHandle;
use crate::error::JobError;
use crate::guard::{contain, discard};
use crate::job::{Job, JobRecord, Listener, MessageBox, Phase, SenderSpan};
use crate::queue::Charge;

/// A job that counts as running.
pub(crate) enum Started {
    Plain {
        number: u64,
        boxed: Box<dyn MessageBox>,
    },
    /// Its [`Attempt`] is in the place that the worker gave.
    Record,
}

/// One run of a job, as its worker knows it. The record of one that has timed out may be in the next already.
pub(crate) struct Attempt {
    pub(crate) job: Arc<JobRecord>,
    /// From 1.
    pub(crate) number: usize,
    pub(crate) waited: Nanos,
    pub(crate) began: Nanos,
    /// What its tenant has been charged, if it is in a call. Otherwise its worker keeps that, so that this stays small.
    pub(super) charge: Option<Box<Charge>>,
    /// Others may share its call, so its worker's orders say nothing of it alone.
    pub(crate) is_in_call: bool,
}

#[cold]
fn tell_of_start(waiters: StartWaiters) {
    waiters.into_iter().for_each(|waiter| contain(|| _ = waiter.send(true)));
}

impl Jobs {
    /// Finds a job and starts it. See [`Queues::take`](crate::engine::queues::Queues::take) for `thorough`.
    ///
    /// An attempt is written to `place`, which is empty. Returning it would copy it at every level.
    #[inline]
    pub(crate) fn start_next(
        &self,
        worker: &mut WorkerHandle,
        thorough: bool,
        place: &mut Option<Attempt>,
    ) -> Option<Started> {
        debug_assert!(place.is_none(), "the worker has not let go of its last attempt");
        if worker.slot.is_unavailable() {
            self.workers.set_unavailable(&worker.slot, false);
            self.made_progress();
        }
        if self.status.is_rate_limited() {
            return self.start_in_turn(worker, place);
        }
        self.take_and_start(worker, thorough, place)
    }

    #[inline(never)]
    fn start_in_turn(&self, worker: &mut WorkerHandle, place: &mut Option<Attempt>) -> Option<Started> {
        let turn = self.queues.take_turn(&worker.slot)?;
        let started = self.take_and_start(worker, true, place);
        self.queues.end_turn(&turn, started.is_some());
        started
    }

    #[inline(always)]
    fn take_and_start(
        &self,
        worker: &mut WorkerHandle,
        thorough: bool,
        place: &mut Option<Attempt>,
    ) -> Option<Started> {
        let has_started = |worker: &WorkerHandle| {
            self.reclaim_permits(worker.slot.id);
            self.job_moved();
        };
        loop {
            match self.queues.take(worker, thorough)? {
                Job::Plain { number, boxed } => {
                    self.count_start(worker, number, 1);
                    has_started(worker);
                    return Some(Started::Plain { number, boxed });
                }
                Job::Record(job) => {
                    *place = self.start_attempt(worker, job, false);
                    if place.is_some() {
                        has_started(worker);
                        return Some(Started::Record);
                    }
                    self.refund(worker);
                }
            }
        }
    }

    /// The job that the worker has just taken has not started after all.
    #[cold]
    pub(super) fn refund(&self, worker: &WorkerHandle) {
        if let Some(charge) = self.take_charge(worker) {
            self.queues.settle(&charge, None);
            self.made_progress();
        }
    }

    #[inline]
    pub(super) fn take_charge(&self, worker: &WorkerHandle) -> Option<Charge> {
        if self.queues.has_tenants() { worker.charge.take() } else { None }
    }

    /// Ends a plain job that has succeeded and starts the next, if that is a plain job of the same type
    /// at the front of the worker's own mailbox. Gives its number.
    #[inline]
    pub(crate) fn continue_run(&self, worker: &WorkerHandle, empty: &mut dyn Any) -> Option<u64> {
        let number = self.queues.take_same_type(&worker.slot, empty)?;
        self.status.jobs().succeeded_and_started(worker.stripe);
        self.job_moved();
        Some(number)
    }

    #[inline]
    fn count_start(&self, worker: &WorkerHandle, number: u64, attempt: usize) {
        if attempt == 1 {
            self.note_first_wait_over(number)
        } else {
            self.status.jobs().repeated()
        }
        self.workers.set_has_job(&worker.slot, true);
        self.status.jobs().started(worker.stripe);
    }

    /// Starts the next attempt, unless the job has ended, now must, or has to wait for a permit or the breaker.
    /// It is the first of a call, or else one that `joins` it.
    #[inline(always)]
    pub(super) fn start_attempt(
        &self,
        worker: &WorkerHandle,
        job: Arc<JobRecord>,
        joins: bool,
    ) -> Option<Attempt> {
        if job.options.rare.is_some() && !self.may_still_start(&job) {
            return None;
        }
        if self.status.has(flag::BREAKER_OPEN) {
            // A probe runs alone.
            if joins {
                self.requeue(&job);
            }
            if joins || !self.pass_breaker(&job) {
                return None;
            }
        }
        let began = match job.options.tenant.is_some() && job.options.rare.is_none() {
            true => worker.charge.get().map_or_else(|| self.stamp(&job), |charge| charge.began),
            false => self.stamp(&job),
        };
        let mut state = job.state.lock();
        if state.phase != Phase::Waiting {
            return None;
        }
        if state.listener == Listener::Relay && state.attempt == 0 && job.call.relay_is_closed() {
            self.end(&job, state, Err(JobError::Cancelled), None);
            return None;
        }
        (state.attempt, state.executing) = (state.attempt + 1, state.executing + 1);
        if joins {
            self.join_call(&worker.slot, &job, &mut state);
        }
        self.count_start(worker, job.number(), state.attempt);
        let start_waiters = self.set_phase(&job, &mut state, Phase::Running, began);
        let (slot, was_pinned_to) = (&*worker.slot, state.pinned_to());
        (state.is_pinned, state.worker) = (false, slot.id as u32);
        let (number, waited) = (state.attempt, state.times.waited);
        let wait = state.extras.as_mut().and_then(|extras| extras.wait.take());
        drop(state);

        wait.into_iter().for_each(|wait| self.end_wait_with_start(wait));
        if !joins {
            slot.set_running_job(Some((Arc::clone(&job), number)));
        }
        start_waiters.into_iter().for_each(tell_of_start);
        if let Some(key) =
            job.options.key.filter(|_| self.config.key_affinity && was_pinned_to != Some(slot.id))
        {
            self.gates.settle_key(key, slot.id);
        }
        if let Some(meter) = &self.config.users.meter {
            self.status.call_hook("metrics", || meter.waited(waited.into()));
            self.status.stats_changed();
        }
        // An abort that looked at the slot before the job was in it has raised its flag by now.
        if self.status.is_aborted() {
            self.interrupt(&job, number, JobError::Cancelled);
        }
        Some(Attempt { job, number, waited, began, charge: None, is_in_call: joins })
    }

    fn may_still_start(&self, job: &Arc<JobRecord>) -> bool {
        let permit =
            job.options.limit().map_or(Permit::Granted, |limit| self.gates.acquire(job, limit, true));
        if permit != Permit::Granted {
            if permit == Permit::Later {
                self.requeue(job)
            } else {
                self.after_holding(job)
            }
            return false;
        }
        let expired = job.options.expires().is_some_and(|expires| expires <= self.config.clock.stamp());
        let ends = expired || job.options.signal().is_some_and(|signal| self.has_come(signal));
        if ends {
            self.end_waiting(job, if expired { JobError::Expired } else { JobError::Cancelled });
        }
        !ends
    }

    /// The span that an attempt runs in. It leaves the record, unless a further attempt may need it.
    #[inline]
    pub(crate) fn take_span(&self, job: &JobRecord) -> Option<SenderSpan> {
        let span = job.options.has_span.then(|| job.call.swap_span(None))??;
        if job.options.cloner().is_some() {
            job.call.swap_span(self.status.call_hook("tracing", || span.clone()));
            // Its end may have looked for the span while that was out.
            job.has_ended().then(|| discard(job.call.swap_span(None)));
        }
        Some(span)
    }

    /// Starts the clock on an attempt that has its message, and is about to enter its handler. Gives that moment.
    #[inline]
    pub(crate) fn start_timeout(
        &self,
        worker: &WorkerHandle,
        job: &JobRecord,
        attempt: usize,
        mut began: Nanos,
    ) -> Nanos {
        let has_timeout = job.options.timeout != Nanos::NEVER;
        // Neither middleware nor cloning the message counts as running.
        if !self.config.users.middleware.is_empty() || (has_timeout && job.options.cloner().is_some()) {
            began = self.stamp(job);
            let mut state = job.state.lock();
            if state.runs(attempt) {
                state.times.since = began;
            }
        }
        if has_timeout {
            self.workers.set_timeout(&worker.slot, began.plus(job.options.timeout));
        }
        began
    }

    /// Lets a snapshot name the job that the worker has started.
    #[inline]
    pub(crate) fn note_job(&self, worker: &WorkerHandle, number: u64, message_type: &'static str) {
        self.workers.note_job(worker, number, message_type);
    }
}
