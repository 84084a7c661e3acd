//! The fair queue, in which every ready job waits once the pool has tenants. Only broadcasts keep to the pinned queues.
//!
//! Its lock stands in for those of step 5 of the wake-up protocol. Workers are woken after it is let go.

use std::cmp::Reverse;

use crossbeam_utils::CachePadded;

use super::arrivals::{Arrival, Arrivals};
use super::{Queues, Rejected};
use crate::clock::Nanos;
use crate::engine::config::Config;
use crate::engine::status::flag;
use crate::engine::timers::Timer;
use crate::engine::workers::{Slot, WorkerHandle};
use crate::job::{Job, JobRecord, Tenant, TenantId};
use crate::policy::{Order, Share, capacity_for_tenant};
use crate::queue::{Call, Census, Charge, Entry, FairQueue, Lane};
use crate::sync::{AtomicBool, Mutex, Relaxed};

/// For how long workers that are not idle leave new arrivals where they are.
const ARRIVALS_GATHER: Nanos = Nanos::new(5_000);

/// Among how many workers a census looks for the names of tenants.
const WORKERS_ASKED: usize = 1024;

pub(super) struct Tenants {
    locked: CachePadded<Mutex<Locked>>,
    /// Written under the lock.
    has_jobs: CachePadded<AtomicBool>,
    arrivals: CachePadded<Arrivals>,
}

struct Locked {
    queue: FairQueue<Job>,
    /// An empty list, to swap for that of the arrivals.
    spare: Vec<Arrival>,
    /// Until then, workers do not look for arrivals.
    next_look: Nanos,
    /// Arrivals could not go before a job of their own tenant, and come from another thread.
    arrivals_may_wait: bool,
}

impl Tenants {
    pub(super) fn new(config: &Config) -> Self {
        let locked = Locked {
            queue: FairQueue::new(
                config.category_limits.iter().map(|(_, permits)| *permits),
                config.gatherings.len(),
            ),
            spare: Vec::new(),
            next_look: Nanos::default(),
            arrivals_may_wait: config.order != Order::Lifo && !config.on_current_arbiter,
        };
        Self {
            locked: Mutex::new(locked).into(),
            has_jobs: CachePadded::default(),
            arrivals: CachePadded::default(),
        }
    }
}

fn lane(job: Option<&JobRecord>, worker: Option<usize>) -> Lane {
    Lane {
        limit: job.and_then(|job| job.options.limit()).map(|limit| limit as u32),
        gathering: job.and_then(JobRecord::gathers_with),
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

    /// Asks or changes the fair queue, if the pool has tenants, with every arrival in it.
    #[inline]
    pub(super) fn with_tenants<T: Default>(&self, change: impl FnOnce(&mut FairQueue<Job>) -> T) -> T {
        if !self.has_tenants() {
            return T::default();
        }
        self.with_lock(|locked| {
            self.take_arrivals(locked);
            change(&mut locked.queue)
        })
    }

    /// Passes on what follows from the change.
    #[inline]
    fn with_lock<T>(&self, change: impl FnOnce(&mut Locked) -> T) -> T {
        let mut locked = self.tenants.locked.lock();
        let (result, news, has_jobs) =
            (change(&mut locked), locked.queue.take_news(), locked.queue.len() > 0);
        if self.tenants.has_jobs.load(Relaxed) != has_jobs {
            self.tenants.has_jobs.store(has_jobs, Relaxed);
        }
        drop(locked);
        if news.any_worker {
            self.workers.wake_any();
        }
        for id in &news.workers {
            self.workers.pushed_pinned(self.workers.slot(*id as usize));
        }
        news.timer.map(|due| self.timers.set(self.config.clock.instant(due), Timer::Tenants));
        result
    }

    fn take_arrivals(&self, Locked { queue, spare, .. }: &mut Locked) {
        if self.tenants.arrivals.take(spare) {
            for Arrival { tenant, weight, place, job } in spare.drain(..) {
                let (share, rank) = (Share::weight(weight), (Reverse(0), place));
                queue.push(Entry { tenant, share, lane: Lane::default(), rank, job });
            }
            // Their senders have claimed workers.
            queue.forget_news_for_any_worker();
        }
    }

    fn take_arrivals_if_due(&self, locked: &mut Locked, now: Nanos) {
        if now >= locked.next_look || !locked.arrivals_may_wait {
            locked.next_look = now.plus(ARRIVALS_GATHER);
            self.take_arrivals(locked);
        }
    }

    /// Queues jobs for any worker, or for one that takes jobs.
    #[inline(never)]
    pub(super) fn push_fairly(&self, mut jobs: impl Iterator<Item = Job>, worker: Option<&Slot>) -> Rejected {
        let is_open = || !self.status.has(flag::HALTED) && worker.is_none_or(|slot| slot.mailbox.is_open());
        while let Some(job) = jobs.next() {
            let Tenant { id: tenant, share, .. } = *job.as_ref();
            let has_lane = job
                .record()
                .is_some_and(|job| job.options.limit().is_some() || job.options.gathering().is_some());
            if worker.is_some() || has_lane || share.has_a_cap() || job.priority() != 0 {
                return self.push_under_lock(std::iter::once(job).chain(jobs), worker, is_open);
            }
            let (_, place) = self.rank(0, job.number());
            match self.tenants.arrivals.add(Arrival { tenant, weight: share.weight, place, job }, is_open) {
                Ok(are_many) => _ = are_many.then(|| self.with_tenants(|_| ())),
                Err(job) => return Rejected(std::iter::once(job).chain(jobs).collect()),
            }
            self.workers.wake_any();
        }
        Rejected::default()
    }

    fn push_under_lock(
        &self,
        mut jobs: impl Iterator<Item = Job>,
        worker: Option<&Slot>,
        is_open: impl Fn() -> bool,
    ) -> Rejected {
        self.with_lock(|locked| {
            self.take_arrivals(locked);
            locked.arrivals_may_wait = false;
            // Asked under the lock, so a push that follows the queue's drain fails.
            for job in is_open().then_some(&mut jobs).into_iter().flatten() {
                let Tenant { id: tenant, share, .. } = *job.as_ref();
                let lane = lane(job.record().map(|job| &**job), worker.map(|slot| slot.id));
                locked.queue.push(Entry {
                    tenant,
                    share,
                    lane,
                    rank: self.rank(job.priority(), job.number()),
                    job,
                });
            }
        });
        Rejected(jobs.collect())
    }

    /// Leaves the tenant's charge with the worker.
    #[inline(never)]
    pub(super) fn take_fairly(
        &self,
        worker: &WorkerHandle,
        thorough: bool,
        joins: Option<Call>,
    ) -> Option<Job> {
        if !(thorough || self.tenants.has_jobs.load(Relaxed) || !self.tenants.arrivals.seem_empty()) {
            return None;
        }
        let (slot, now) = (&*worker.slot, self.config.clock.stamp());
        let (job, charge) = self.with_lock(|locked| {
            self.take_arrivals_if_due(locked, now);
            self.may_start(slot).then_some(())?;
            locked.queue.pop(slot.id as u32, now, joins).or_else(|| {
                thorough.then(|| self.take_arrivals(locked))?;
                self.may_start(slot).then(|| locked.queue.pop(slot.id as u32, now, joins))?
            })
        })?;
        worker.charge.set(Some(charge));
        Some(job)
    }

    /// A worker has let go of a job at this time, or with `None` has not started it after all.
    #[inline(never)]
    pub(crate) fn settle(&self, charge: &Charge, ended: Option<Nanos>) {
        self.with_lock(|locked| {
            self.take_arrivals_if_due(locked, ended.unwrap_or(charge.began));
            locked.queue.settle(charge, ended);
        });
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

    /// By gathered type. It is empty in a pool with no tenants.
    pub(crate) fn gathered_held_for_tenants(&self) -> Vec<usize> {
        self.with_tenants(FairQueue::held_gathered)
    }

    /// How many jobs of this tenant are queued, and how many in all.
    pub(crate) fn waiting_of(&self, tenant: TenantId) -> (usize, usize) {
        self.with_tenants(|queue| (queue.waiting_of(tenant), queue.len()))
    }

    pub(crate) fn wanting_permits(&self, limit: usize) -> usize {
        self.with_tenants(|queue| queue.wanting_permits(limit as u32))
    }

    pub(crate) fn is_at_its_cap(&self, tenant: TenantId, ahead: usize) -> bool {
        self.with_tenants(|queue| {
            queue.is_at_its_cap(tenant, ahead, |id| self.workers.slot(id as usize).is_busy())
        })
    }

    pub(crate) fn has_tenants_job_for(&self, worker: usize) -> bool {
        self.with_tenants(|queue| queue.has_work_for(worker as u32))
    }

    /// Names up to `most` tenants.
    pub(crate) fn tenant_census(&self, most: usize) -> Census {
        let slots = self.workers.slots().take(if self.has_tenants() { WORKERS_ASKED } else { 0 });
        let name = |(job, _): (std::sync::Arc<JobRecord>, _)| {
            (job.options.tenant().id, job.options.tenant().name.clone())
        };
        let running =
            slots.filter_map(Slot::running_job).map(name).chain([(TenantId::default(), None)]).collect();
        self.with_tenants(|queue| queue.census(most, &running))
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
