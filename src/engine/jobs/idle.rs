//! A worker between jobs, and a pool that comes to rest.

use futures::channel::oneshot;

use super::Jobs;
use crate::engine::status::flag;
use crate::engine::workers::WorkerHandle;
use crate::guard::discard;
use crate::report::Event;

impl Jobs {
    /// Step 4 of the wake-up protocol.
    pub(crate) fn go_idle(&self, worker: &WorkerHandle) {
        self.workers.go_idle(&worker.slot);
        self.made_progress();
        self.check_rest();
    }

    /// Step 7 of the wake-up protocol.
    pub(crate) fn stop_idling(&self, worker: &WorkerHandle) {
        self.workers.stop_idling(&worker.slot, || self.queues.has_shared_work());
    }

    /// The worker has no running job, and yet cannot take one until it next asks for one.
    pub(crate) fn set_unavailable(&self, worker: &WorkerHandle) {
        self.workers.set_unavailable(&worker.slot, true);
        self.reclaim_permits(worker.slot.id);
    }

    /// The worker's actor has ended, and the next may take long to build.
    pub(crate) fn actor_ended(&self, worker: &WorkerHandle) {
        self.workers.set_has_actor(&worker.slot, false);
        self.queues.leave_rate_line(&worker.slot);
        self.reclaim_permits(worker.slot.id);
    }

    /// Whether a retiring worker has a job left that only it can run, and may run.
    pub(crate) fn is_owed_by(&self, worker: &WorkerHandle) -> bool {
        self.queues.owes_a_job(&worker.slot)
    }

    pub(crate) fn pause(&self) {
        self.status.pause();
        self.note_pause();
    }

    pub(crate) fn resume(&self) {
        if self.status.set(flag::PAUSED, false) {
            self.note_pause();
            self.status.emit(Event::Resumed);
            self.workers.claim_all();
            self.made_progress();
            self.status.notify_supervisor();
        }
    }

    /// Resolves once no job is live. With `drain`, jobs from outside are refused until then.
    pub(crate) fn when_at_rest(&self, drain: bool) -> oneshot::Receiver<()> {
        let at_rest = self.status.wait_for_rest(drain);
        if drain {
            self.stop_waiting_for_more();
        }
        self.check_rest();
        at_rest
    }

    /// Called whenever the last live job may have ended: by a worker that has run out of jobs, and
    /// after any job that fails.
    #[inline]
    pub(crate) fn check_rest(&self) {
        if let Some(waiters) = self.status.come_to_rest() {
            self.made_progress();
            discard(waiters);
        }
    }

    pub(crate) fn end_transit(&self) {
        if self.status.end_transit() {
            self.check_rest();
        }
    }
}
