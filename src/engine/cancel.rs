//! Ending a job from outside: a cancel, a signal, a timeout, an abort, or a caller that leaves.

use std::sync::Arc;

use futures::FutureExt;
use tokio::runtime::Handle;

use super::slot::order;
use super::{Command, Engine};
use crate::error::{JobError, Refusal};
use crate::guard::catch;
use crate::job::{JobRecord, Listener, Phase, ResolvedOptions, State};

impl Engine {
    /// Concludes a running attempt from outside, and tells its worker. Says whether it still ran.
    pub(super) fn interrupt(&self, record: &Arc<JobRecord>, attempt: usize, error: JobError) -> bool {
        let runs = |state: &State| state.phase == Phase::Running && state.attempt == attempt;
        if !runs(&record.state.lock()) {
            return false;
        }
        let backoff = self.backoff(record, attempt, Err(&error));
        let state = record.state.lock();
        if !runs(&state) {
            return false;
        }
        let slot = &self.slots[state.worker];
        self.set_detained(slot, true);
        slot.set_order(if error == JobError::TimedOut { order::TIMED_OUT } else { order::CANCELLED }, true);
        slot.wake();
        self.conclude(record, state, Err(error), backoff, None);
        true
    }

    /// Ends a job in whatever phase. Says whether this call ended it.
    pub(crate) fn cancel(&self, record: &Arc<JobRecord>, error: JobError) -> bool {
        if record.state.lock().phase == Phase::Offered && self.leave_line(record, Refusal::Cancelled) {
            return true;
        }
        loop {
            let state = record.state.lock();
            match (state.phase, state.attempt) {
                (Phase::Offered | Phase::Ended, _) => return false,
                (Phase::Waiting | Phase::BackingOff, _) => {
                    self.end(record, state, Err(error), None);
                    return true;
                }
                (Phase::Running, attempt) => {
                    drop(state);
                    let error = if error == JobError::Expired { JobError::TimedOut } else { error.clone() };
                    if self.interrupt(record, attempt, error) {
                        return true;
                    }
                }
            }
        }
    }

    /// Has the supervisor cancel the job when its signal comes.
    pub(super) fn watch_signal(self: &Arc<Self>, record: &Arc<JobRecord>, plan: &ResolvedOptions) {
        let Some(signal) = plan.signal().cloned() else { return };
        let (engine, watched) = (Arc::clone(self), Arc::clone(record));
        let (watch, handle) = futures::future::abortable(
            signal.future.map(move |()| engine.cancel(&watched, JobError::Cancelled)),
        );
        let mut state = record.state.lock();
        if state.phase != Phase::Ended {
            state.track().watch = Some(handle);
            drop(state);
            self.command(Command::Run(watch.map(drop).boxed()));
        }
    }

    /// Whether the job's signal has come. Runs the user's future.
    pub(super) fn is_signalled(&self, plan: &ResolvedOptions) -> bool {
        let Some(signal) = plan.signal() else { return false };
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

    /// Ends a job that has never started, and leaves any other alone.
    fn withdraw(&self, record: &Arc<JobRecord>) {
        if record.state.lock().phase == Phase::Offered {
            self.leave_line(record, Refusal::Cancelled);
        }
        let state = record.state.lock();
        if state.phase == Phase::Waiting && state.attempt == 0 {
            self.end(record, state, Err(JobError::Cancelled), None);
        }
    }

    /// Ends a job that waits or backs off, and lets one that runs have no further attempt.
    pub(crate) fn take_back(&self, record: &Arc<JobRecord>) {
        record.state.lock().is_last_attempt = true;
        if !self.leave_line(record, Refusal::Cancelled) {
            self.end_waiting(record, JobError::Cancelled);
        }
    }

    /// The listener has gone without hearing the outcome. With `withdraw`, a job that has not started never does.
    pub(crate) fn stop_listening(&self, record: &Arc<JobRecord>, withdraw: bool) {
        if withdraw
            && record.state.lock().phase == Phase::Offered
            && self.leave_line(record, Refusal::Cancelled)
        {
            return;
        }
        let mut state = record.state.lock();
        state.listener = Listener::Nobody;
        let waker = state.waker.take();
        if state.published {
            self.report_unheard(record, state);
        } else {
            drop(state);
            if withdraw {
                self.withdraw(record);
            }
        }
        drop(waker);
    }
}
