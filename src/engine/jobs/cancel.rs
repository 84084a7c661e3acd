//! Ending a job from outside: a cancel, a signal, a timeout, or a caller that leaves.

use std::sync::Arc;

use futures::FutureExt;
use tokio::runtime::Handle;

use super::Jobs;
use crate::clock::Nanos;
use crate::engine::status::Command;
use crate::error::{JobError, Refusal};
use crate::guard::catch;
use crate::job::{JobRecord, Listener, Phase, Signal};

impl Jobs {
    /// Concludes a running attempt from outside, and tells its worker. Says whether it still ran.
    pub(super) fn interrupt(&self, job: &Arc<JobRecord>, attempt: usize, error: JobError) -> bool {
        let may_retry = job.options.cloner().is_some() && job.state.lock().runs(attempt);
        let backoff = may_retry.then(|| self.backoff(job, attempt, Err(&error))).flatten();
        if self.config.breaker.is_some() && job.state.lock().runs(attempt) {
            self.tell_breaker(job, attempt, Err(&error));
        }
        let mut state = job.state.lock();
        let runs = state.runs(attempt);
        if runs {
            let worker = state.worker as usize;
            let in_call = state.in_call(attempt).map(|call| call.interruption = Some(error.clone()));
            if in_call.is_none() || self.workers.leave_call(self.workers.slot(worker)) {
                self.workers.interrupt(worker, &error);
            }
            self.conclude(job, state, Err(error), backoff, None);
        }
        runs
    }

    /// A [`Timer::Timeout`](crate::engine::timers::Timer::Timeout) has fired.
    pub(crate) fn check_timeout(&self, worker: usize, now: Nanos) {
        if let Some((job, attempt)) = self.workers.take_overdue(worker, now) {
            self.interrupt(&job, attempt, JobError::TimedOut);
        }
    }

    /// Why the worker's present job must stop, if it must.
    #[inline]
    pub(crate) fn interruption(&self, worker: usize) -> Option<JobError> {
        self.workers.interruption(self.workers.slot(worker))
    }

    /// Ends a job in whatever phase. Says whether this call ended it.
    pub(crate) fn cancel(&self, job: &Arc<JobRecord>, error: JobError) -> bool {
        if self.cancel_in_line(job) {
            return true;
        }
        loop {
            let state = job.state.lock();
            match (state.phase, state.attempt) {
                (Phase::Offered | Phase::Ended, _) => return false,
                (Phase::Waiting | Phase::BackingOff, _) => {
                    self.end(job, state, Err(error), None);
                    return true;
                }
                (Phase::Running, attempt) => {
                    drop(state);
                    let error = if error == JobError::Expired { JobError::TimedOut } else { error.clone() };
                    if self.interrupt(job, attempt, error) {
                        return true;
                    }
                }
            }
        }
    }

    fn cancel_in_line(&self, job: &Arc<JobRecord>) -> bool {
        job.state.lock().phase == Phase::Offered && self.leave_line(job, Refusal::Cancelled)
    }

    /// Has the supervisor cancel the job when its signal comes.
    pub(super) fn watch_signal(self: &Arc<Self>, job: &Arc<JobRecord>, signal: &Signal) {
        let (jobs, watched) = (Arc::clone(self), Arc::clone(job));
        let cancel = signal.future.clone().map(move |()| jobs.cancel(&watched, JobError::Cancelled));
        let (watch, handle) = futures::future::abortable(cancel);
        let mut state = job.state.lock();
        if state.phase != Phase::Ended {
            state.extras().watch = Some(handle);
            drop(state);
            self.status.command(Command::Run(watch.map(drop).boxed()));
        }
    }

    /// Runs the user's future.
    pub(super) fn has_come(&self, signal: &Signal) -> bool {
        // A timer or socket that the signal makes must not belong to a worker's runtime, which may block or end.
        let runtime = self.runtime.lock().clone();
        catch(|| {
            let _entered = runtime.as_ref().map(Handle::enter);
            signal.has_come()
        })
        .unwrap_or(true)
    }

    /// Lends the supervisor's runtime to the jobs' signals, or takes it back.
    pub(crate) fn set_runtime(&self, runtime: Option<Handle>) {
        *self.runtime.lock() = runtime;
    }

    /// Ends a job that waits or backs off, and lets one that runs have no further attempt.
    pub(crate) fn take_back(&self, job: &Arc<JobRecord>) {
        job.state.lock().is_last_attempt = true;
        if !self.cancel_in_line(job) {
            self.end_waiting(job, JobError::Cancelled);
        }
    }

    /// The listener has gone without hearing the outcome. With `withdraw`, a job that has not started never does.
    pub(crate) fn stop_listening(&self, job: &Arc<JobRecord>, withdraw: bool) {
        // `submit` and forget is how a sender gets back-pressure, and so many jobs wait in this way.
        if !withdraw && job.options.are_none() && self.queues.make_plain(job) {
            return;
        }
        if withdraw && self.cancel_in_line(job) {
            return;
        }
        let mut state = job.state.lock();
        state.listener = Listener::Nobody;
        let _waker = state.waker.take();
        if state.published {
            self.report_unheard(job, state);
        } else if withdraw && state.phase == Phase::Waiting && state.attempt == 0 {
            self.end(job, state, Err(JobError::Cancelled), None);
        } else {
            drop(state);
        }
    }
}
