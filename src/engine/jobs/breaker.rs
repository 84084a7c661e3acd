//! Telling the breaker of each attempt, and moving the jobs that it holds and lets go. Broadcasts pass it by.

use std::any::Any;
use std::sync::Arc;

use super::Jobs;
use super::order::Route;
use crate::error::JobError;
use crate::job::JobRecord;

impl Jobs {
    /// Comes before the attempt is concluded, so that a retry finds the breaker open.
    pub(super) fn tell_breaker(&self, job: &JobRecord, attempt: usize, outcome: Result<&dyn Any, &JobError>) {
        if job.options.only_on().is_some() || matches!(outcome, Err(JobError::Cancelled)) {
            return;
        }
        let failed = outcome.map_or(true, |reply| job.options.is_failure(reply));
        // A call of gathered jobs is one call of the service, however many of them fail.
        if failed && job.options.gathering().is_some() && self.has_call_failed_before(job, attempt) {
            return;
        }
        self.gates.note_outcome(job, failed).iter().for_each(|job| self.requeue(job));
    }

    fn has_call_failed_before(&self, job: &JobRecord, attempt: usize) -> bool {
        let mut state = job.state.lock();
        state.in_call(attempt).is_some() && self.workers.slot(state.worker as usize).note_failure_in_call()
    }

    /// Says whether a job that has all else it needs may start. If not, it gives up its permit, and is held.
    #[cold]
    pub(super) fn pass_breaker(&self, job: &Arc<JobRecord>) -> bool {
        if job.options.only_on().is_some() || self.gates.pass_breaker(job) {
            return true;
        }
        if let Some(next) = job.options.limit().and_then(|limit| self.gates.release(job, limit)) {
            self.enqueue_permitted(next, Route::default());
        }
        if self.gates.hold_at_breaker(job) {
            self.after_holding(job)
        } else {
            self.requeue(job)
        }
        false
    }

    /// A [`Timer::Breaker`](crate::engine::timers::Timer::Breaker) has fired.
    pub(crate) fn call_probe(&self) {
        self.gates.call_probe().inspect(|probe| self.requeue(probe));
    }
}
