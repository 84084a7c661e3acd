//! The fair queue, in which every ready job waits once the pool has tenants. Only broadcasts keep to the pinned queues.
//!
//! Its lock stands in for those of step 5 of the wake-up protocol. Workers are woken after it is let go.

use super::{Queues, Rejected};
use crate::clock::Nanos;
use crate::engine::config::Config;
use crate::engine::status::flag;
use crate::engine::timers::Timer;
use crate::engine::workers::{Slot, WorkerHandle};
use crate::job::{Job, JobRecord, TenantId};
use crate::policy::capacity_for_tenant;
use crate::queue::{Charge, FairQueue, Lane};
use crate::sync::{AtomicBool, Mutex, Relaxed};

pub(super) struct Tenants {
    queue: Mutex<FairQueue<Job>>,
    /// Written under the lock.
    has_jobs: AtomicBool,
}

impl Tenants {
    pub(super) fn new(config: &Config) -> Self {
        let queue = FairQueue::new(config.category_limits.iter().map(|(_, permits)| *permits));
        Self { queue: Mutex::new(queue), has_jobs: AtomicBool::new(false) }
    }
}

fn lane(job: Option<&JobRecord>, worker: Option<usize>) -> Lane {
    Lane {
        limit: job.and_then(|job| job.options.limit()).map(|limit| limit as u32),
        worker: worker.map(|id| id as u32),
    }
}

impl Queues {
    #[inline]
    pub(crate) fn has_tenants(&self) -> bool {
        self.status.has(flag::TENANTS)
    }

    #[inline]
    pub(crate) fn is_shared_fairly(&self, job: &JobRecord) -> bool {
        self.has_tenants() && job.options.only_on().is_none()
    }

    /// Asks or changes the fair queue, if the pool has tenants, and passes on what follows from that.
    #[inline]
    pub(super) fn with_tenants<T: Default>(&self, change: impl FnOnce(&mut FairQueue<Job>) -> T) -> T {
        if !self.has_tenants() {
            return T::default();
        }
        let mut queue = self.tenants.queue.lock();
        let (result, news) = (change(&mut queue), queue.take_news());
        self.tenants.has_jobs.store(queue.len() > 0, Relaxed);
        drop(queue);
        if news.any_worker {
            self.workers.wake_any();
        }
        news.workers.into_iter().for_each(|id| self.workers.pushed_pinned(self.workers.slot(id as usize)));
        news.timer.map(|due| self.timers.set(self.config.clock.instant(due), Timer::Tenants));
        result
    }

    /// Queues jobs for any worker, or for one that takes jobs.
    pub(super) fn push_fairly(&self, mut jobs: impl Iterator<Item = Job>, worker: Option<&Slot>) -> Rejected {
        self.with_tenants(|queue| {
            // Asked under the lock, so a push that follows the queue's drain fails.
            let is_open = !self.status.has(flag::HALTED) && worker.is_none_or(|slot| slot.mailbox.is_open());
            for job in is_open.then_some(&mut jobs).into_iter().flatten() {
                let lane = lane(job.record().map(|job| &**job), worker.map(|slot| slot.id));
                queue.push(lane, self.rank(job.priority(), job.number()), job);
            }
        });
        Rejected(jobs.collect())
    }

    /// Leaves the tenant's charge with the worker.
    pub(super) fn take_fairly(&self, worker: &WorkerHandle, thorough: bool) -> Option<Job> {
        if !(thorough || self.tenants.has_jobs.load(Relaxed)) {
            return None;
        }
        let (slot, now) = (&*worker.slot, self.config.clock.stamp());
        let (job, charge) =
            self.with_tenants(|queue| self.may_start(slot).then(|| queue.pop(slot.id as u32, now))?)?;
        worker.charge.set(Some(charge));
        Some(job)
    }

    /// A worker has let go of a job at this time, or with `None` has not started it after all.
    pub(crate) fn settle(&self, charge: &Charge, ended: Option<Nanos>) {
        self.with_tenants(|queue| queue.settle(charge, ended));
    }

    pub(super) fn remove_fairly(&self, job: &JobRecord, pinned_to: Option<usize>) -> Option<Job> {
        let rank = self.rank(job.options.priority, job.number());
        self.with_tenants(|queue| queue.remove(job.options.tenant().id, lane(Some(job), pinned_to), rank))
    }

    /// The pool has begun to share fairly.
    pub(crate) fn hand_backlog_to_tenants(&self) -> Rejected {
        self.push_shared(self.backlog.drain())
    }

    /// Called under that limit's lock.
    #[inline]
    pub(crate) fn set_free_permits(&self, limit: usize, free: usize) {
        self.with_tenants(|queue| queue.set_free_permits(limit as u32, free));
    }

    /// A [`Timer::Tenants`] has fired.
    pub(crate) fn end_rests(&self) {
        self.with_tenants(|queue| queue.end_rests(self.config.clock.stamp()));
    }

    pub(crate) fn held_for_tenants(&self) -> usize {
        self.with_tenants(FairQueue::held)
    }

    /// How many jobs of this tenant are queued, and how many in all.
    pub(crate) fn waiting_of(&self, tenant: TenantId) -> (usize, usize) {
        self.with_tenants(|queue| (queue.waiting_of(tenant), queue.len()))
    }

    pub(crate) fn wanting_permits(&self, limit: usize) -> usize {
        self.with_tenants(|queue| queue.wanting_permits(limit as u32))
    }

    pub(crate) fn is_at_its_cap(&self, tenant: TenantId, ahead: usize) -> bool {
        self.with_tenants(|queue| queue.is_at_its_cap(tenant, ahead))
    }

    pub(crate) fn has_tenants_job_for(&self, worker: usize) -> bool {
        self.with_tenants(|queue| queue.has_work_for(worker as u32))
    }

    pub(crate) fn tenant_count(&self) -> usize {
        self.with_tenants(|queue| queue.tenants())
    }

    /// How many jobs wait when the pool is full for some sender.
    pub(crate) fn full_at(&self) -> usize {
        let capacity = self.status.capacity();
        if self.has_tenants() { capacity_for_tenant(capacity, 0) } else { capacity }
    }
}
