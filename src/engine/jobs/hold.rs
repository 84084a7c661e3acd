//! The second stage: an accepted job gets past its key, its delay or backoff, and its category's limit.

use std::sync::Arc;

use super::Jobs;
use super::order::Route;
use crate::engine::admission::Admitted;
use crate::engine::gates::Permit;
use crate::error::JobError;
use crate::job::{JobRecord, Phase, State};
use crate::policy::Overflow;
use crate::sync::MutexGuard;

impl Jobs {
    /// Takes a job that has just been accepted as far as it can go.
    #[inline]
    pub(super) fn launch(&self, job: &Arc<JobRecord>, admitted: Admitted, from: Option<usize>) {
        let route = Route { for_free_worker: admitted.for_free_worker, from, ..Route::default() };
        if self.config.overflow == Overflow::DropOldest || job.options.not_before().is_some() {
            self.gates.list(job);
        }
        if !job.options.may_be_held {
            return self.enqueue(job, route);
        }
        match job.options.key.map(|key| self.gates.enter_key(job, key)) {
            None => self.pass_delay(job, route),
            Some(Some(has_key)) => self.pass_delay(job, Route { key_worker: has_key.0, ..route }),
            Some(None) => {}
        }
        if admitted.for_free_worker {
            self.admission.entered(admitted.first);
        }
        self.after_holding(job);
    }

    /// A job may have become held, and then wants no worker. A sender may have that one, and a supervisor that was
    /// counting just then may have taken another job for the held one.
    pub(super) fn after_holding(&self, job: &Arc<JobRecord>) {
        // A stop that searched the gates before the job was in them has raised its flag by now.
        self.status.stop_error().map(|error| self.end_waiting(job, error));
        self.made_progress();
        self.workers.consider_growing();
    }

    fn pass_delay(&self, job: &Arc<JobRecord>, route: Route) {
        let clock = &self.config.clock;
        let Some(due) = job.options.not_before().filter(|due| clock.stamp() < *due) else {
            return self.pass_gathering(job, route);
        };
        let mut state = job.state.lock();
        if state.phase == Phase::Waiting {
            self.timers.set_for_phase(job, &mut state, clock.instant(due));
            self.set_delayed(job, &mut state, true);
        }
    }

    pub(super) fn set_delayed(&self, job: &JobRecord, state: &mut State, delayed: bool) {
        let since = state.times.since;
        self.gates.set_delayed(job, state.extras(), since, delayed);
    }

    pub(super) fn pass_limit(&self, job: &Arc<JobRecord>, route: Route) {
        // One that was let in for a free worker must not find the permit gone.
        let asks_now = route.for_free_worker || !self.is_for_one_worker(job);
        match job.options.limit().filter(|_| asks_now) {
            None => self.enqueue(job, route),
            Some(limit) => {
                if self.gates.acquire(job, limit, false) != Permit::Held {
                    self.enqueue_permitted(Arc::clone(job), route);
                }
                // This job, or one that it has taken the permit from.
                self.after_holding(job);
            }
        }
    }

    /// Queues a job again that a worker has taken and could not start.
    pub(super) fn requeue(&self, job: &Arc<JobRecord>) {
        match job.options.limit() {
            Some(_) => self.pass_limit(job, Route::default()),
            None => self.enqueue_permitted(Arc::clone(job), Route::default()),
        }
    }

    /// A [`Timer::Phase`](crate::engine::timers::Timer::Phase) has fired.
    pub(crate) fn end_phase(&self, job: &Arc<JobRecord>, phase: Phase, attempt: usize) {
        match phase {
            Phase::Offered => return self.time_out_in_line(job),
            Phase::BackingOff => {
                let (now, mut state) = (self.stamp(job), job.state.lock());
                if (state.phase, state.attempt) != (phase, attempt) {
                    return;
                }
                self.set_phase(job, &mut state, Phase::Waiting, now);
                self.begin_wait(job, &mut state);
            }
            Phase::Running => {
                self.interrupt(job, attempt, JobError::TimedOut);
                return;
            }
            _ => {
                self.set_delayed(job, &mut job.state.lock(), false);
                return self.pass_gathering(job, Route::default());
            }
        }
        self.pass_limit(job, Route::default());
    }

    /// Does what follows an attempt or an ending: frees the permit and the key, and times the backoff.
    ///
    /// While an interrupted attempt still occupies its worker, a job keeps its permit and its key,
    /// and the worker calls again when it lets go.
    pub(super) fn release(&self, job: &Arc<JobRecord>, mut state: MutexGuard<'_, State>) {
        let (key, limit) = (job.options.key, job.options.limit());
        let (ended, attempt) = (state.phase == Phase::Ended, state.attempt);
        if (key.is_some() || limit.is_some()) && state.executing > 0 {
            return;
        }
        let backoff = state.extras.as_mut().and_then(|extras| extras.backoff.take());
        let backoff = backoff.filter(|_| state.phase == Phase::BackingOff);
        drop(state);
        if !ended && backoff.is_none() {
            return;
        }
        if let Some(next) = limit.and_then(|limit| self.gates.release(job, limit)) {
            self.enqueue_permitted(next, Route::default());
        }
        if let Some((next, has_key)) =
            key.filter(|_| ended).and_then(|key| self.gates.leave_key(job.number(), key))
        {
            self.pass_delay(&next, Route { key_worker: has_key.0, ..Route::default() });
        }
        match backoff {
            Some(backoff) if backoff.is_zero() => self.end_phase(job, Phase::BackingOff, attempt),
            Some(backoff) => {
                let mut state = job.state.lock();
                if state.phase == Phase::BackingOff {
                    self.timers.set_for_phase(job, &mut state, self.config.clock.after(backoff));
                }
            }
            None => {}
        }
    }
}
