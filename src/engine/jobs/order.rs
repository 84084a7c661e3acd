//! The third stage: a job that is ready goes into a queue.

use std::sync::Arc;

use super::Jobs;
use crate::engine::queues::Rejected;
use crate::engine::status::flag;
use crate::error::JobError;
use crate::job::{Job, JobRecord, Phase};

/// What is known of a job's way to a worker, besides its options.
#[derive(Clone, Copy, Default)]
pub(super) struct Route {
    pub(super) for_free_worker: bool,
    /// The worker whose job has sent it.
    pub(super) from: Option<usize>,
    /// Its key's worker, as last looked up.
    pub(super) key_worker: Option<usize>,
}

impl Jobs {
    /// Queues a job that has just been accepted and that nothing can hold, or else one that has passed its gates.
    #[inline]
    pub(super) fn enqueue(&self, job: &Arc<JobRecord>, route: Route) {
        let options = &job.options;
        if options.may_be_held || options.rare.is_some() {
            self.enqueue_with_care(job, route);
        } else if options.priority == 0 {
            self.end_rejected(self.queues.push(Arc::clone(job), route.from, route.for_free_worker));
        } else {
            self.push_shared(job);
        }
    }

    /// Whether it may wait for one worker in particular.
    pub(super) fn is_for_one_worker(&self, job: &JobRecord) -> bool {
        let options = &job.options;
        (options.key.is_some() && self.config.key_affinity) || options.only_on().or(options.route()).is_some()
    }

    /// Gives the worker for which the job now waits, if that is only one.
    fn enqueue_with_care(&self, job: &Arc<JobRecord>, route: Route) -> Option<usize> {
        let worker = self.push_with_care(job, route);
        self.remove_if_ended(job, worker);
        worker
    }

    /// A job that has ended on its way into the fair queue might lie behind a limit for long, and count as held.
    pub(super) fn remove_if_ended(&self, job: &JobRecord, pinned_to: Option<usize>) {
        if job.options.may_be_held && self.queues.has_tenants() && job.has_ended() {
            self.queues.remove(job, pinned_to);
        }
    }

    fn push_with_care(&self, job: &Arc<JobRecord>, route: Route) -> Option<usize> {
        let options = &job.options;
        let key_worker = |key| {
            let known = route.key_worker.filter(|id| self.workers.slot(*id).mailbox.is_open());
            known.or_else(|| self.gates.choose_worker(key))
        };
        let pinned_to = options
            .only_on()
            .or_else(|| options.key.filter(|_| self.config.key_affinity).and_then(key_worker))
            .or_else(|| {
                options
                    .gathering()
                    .and(options.route())
                    .filter(|_| !route.for_free_worker && !self.queues.has_tenants())
            });
        let mut state = job.state.lock();
        if state.phase != Phase::Waiting {
            return None;
        }
        self.gates.set_held(job, &mut state, false);
        (state.is_pinned, state.worker) = (pinned_to.is_some(), pinned_to.unwrap_or_default() as u32);
        let is_retry = state.attempt > 0;
        drop(state);

        if pinned_to.is_some_and(|worker| self.queues.push_pinned(job, worker)) {
            return pinned_to;
        }
        if options.only_on().is_some() {
            self.end_waiting(job, self.status.stop_error().unwrap_or(JobError::WorkerStopped));
            return None;
        }
        // A permit must not wait for one worker, nor out of reach of a more urgent job.
        let has_permit = options.limit().is_some() && options.route().is_none();
        if options.key.is_some()
            || options.priority != 0
            || is_retry
            || options.gathering().is_some()
            || has_permit
            || self.queues.has_tenants()
        {
            self.push_shared(job);
            return None;
        }
        let routed = options.route().filter(|_| !route.for_free_worker);
        let Err(job) = self.queues.push_to(routed.map(|id| self.workers.slot(id)), Arc::clone(job)) else {
            return routed;
        };
        self.end_rejected(self.queues.push(job, None, route.for_free_worker));
        None
    }

    fn push_shared(&self, job: &Arc<JobRecord>) {
        self.end_rejected(self.queues.push_shared([Job::Record(Arc::clone(job))]));
    }

    /// Queues a job that may have a permit. If it then waits for a busy worker, the permit moves on.
    pub(super) fn enqueue_permitted(&self, job: Arc<JobRecord>, route: Route) {
        let (mut next, mut more) = (Some((job, route)), Vec::new());
        while let Some((job, route)) = next {
            if let (Some(worker), Some(limit)) = (self.enqueue_with_care(&job, route), job.options.limit()) {
                self.gates.lend(&job, limit, worker);
                // Read after lending, as a worker that starts a job asks about that after it has become busy.
                if !self.workers.slot(worker).is_ready() {
                    more.extend(self.gates.reclaim(worker));
                }
            }
            next = more.pop().map(|job| (job, Route::default()));
        }
    }

    /// A worker has become busy, so its queued jobs must not keep permits.
    #[inline]
    pub(super) fn reclaim_permits(&self, worker: usize) {
        if self.gates.has_lent() {
            self.gates
                .reclaim(worker)
                .into_iter()
                .for_each(|job| self.enqueue_permitted(job, Route::default()));
        }
    }

    /// Moves the jobs of a worker whose mailbox has closed on. Copies of a broadcast stay, unless it is `gone`.
    pub(crate) fn evacuate(&self, worker: usize, gone: bool) {
        let (rejected, unpinned) = self.queues.evacuate(worker, gone);
        self.end_rejected(rejected);
        let unpinned = unpinned.iter().filter_map(Job::record).cloned();
        unpinned.for_each(|job| self.enqueue_permitted(job, Route::default()));
        self.reclaim_permits(worker);
    }

    /// A job has named a tenant. The first to do so moves the jobs that wait to the fair queue, or it would have to
    /// wait for them all. One that is on its way elsewhere just then is taken from there as ever.
    #[cold]
    pub(super) fn begin_sharing_fairly(&self) {
        if self.config.users.queue.is_some() || self.status.set(flag::TENANTS, true) {
            return;
        }
        let without_permit = self.gates.hand_permits_to_tenants();
        self.workers.slots().for_each(|slot| self.evacuate(slot.id, false));
        self.end_rejected(self.queues.hand_backlog_to_tenants());
        without_permit.into_iter().for_each(|job| self.enqueue_permitted(job, Route::default()));
        self.status.notify_supervisor();
    }

    #[inline]
    pub(super) fn end_rejected(&self, rejected: Rejected) {
        if !rejected.is_empty() {
            self.end_all(rejected.0, &JobError::Stopped(self.status.cause()));
        }
    }
}
