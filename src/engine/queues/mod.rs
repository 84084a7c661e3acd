//! Queues: where ready jobs wait, in which order, and which one a worker takes next.
//!
//! A ready job lies in a worker's mailbox, in a worker's pinned queue, or in the backlog that all share. Once the
//! pool has tenants, it lies in their fair queue instead.

mod arrivals;
mod census;
mod gather;
mod own_order;
mod rate;
mod route;
mod take;
mod tenants;
mod turns;

use std::cmp::Reverse;
use std::sync::Arc;

use crossbeam_utils::CachePadded;

pub(crate) use census::{Count, Oldest, SEARCHED};
pub(crate) use gather::Search;
pub(crate) use route::Rejected;

use self::rate::Rate;
use self::tenants::Tenants;
use crate::engine::config::Config;
use crate::engine::status::Status;
use crate::engine::timers::Timers;
use crate::engine::workers::{Slot, Workers};
use crate::job::{Job, JobRecord};
use crate::policy::Order;
use crate::queue::{FairQueue, Rank, RankedQueue};
use crate::sync::{AtomicUsize, Mutex, Relaxed};

/// Fewer ended jobs than this may lie in the mailboxes until a worker comes across them.
const ENDED_TOLERATED: usize = 256;

pub(crate) struct Queues {
    config: Arc<Config>,
    status: Arc<Status>,
    timers: Arc<Timers>,
    workers: Arc<Workers>,
    /// Locked before a pinned queue, where both are needed.
    backlog: CachePadded<RankedQueue>,
    /// The mailbox that senders keep to while every worker is busy.
    favourite: CachePadded<AtomicUsize>,
    tenants: Tenants,
    rate: Mutex<Rate>,
    /// Jobs that ended in a mailbox since those were last cleared out.
    ended_in_mailbox: AtomicUsize,
    /// Descriptions that the user's queue holds.
    in_user_queue: AtomicUsize,
}

impl Queues {
    pub(super) fn new(
        config: &Arc<Config>,
        status: &Arc<Status>,
        timers: &Arc<Timers>,
        workers: &Arc<Workers>,
    ) -> Arc<Self> {
        Arc::new(Self {
            config: Arc::clone(config),
            status: Arc::clone(status),
            timers: Arc::clone(timers),
            workers: Arc::clone(workers),
            backlog: CachePadded::new(RankedQueue::new()),
            favourite: CachePadded::default(),
            tenants: Tenants::new(config),
            rate: Mutex::new(Rate::new(config.start_interval)),
            ended_in_mailbox: AtomicUsize::new(0),
            in_user_queue: AtomicUsize::new(0),
        })
    }

    /// The one order of the backlog and the pinned queues. A user's queue looks jobs up by number alone.
    #[inline]
    fn rank(&self, priority: i32, number: u64) -> Rank {
        let priority = if self.config.users.queue.is_none() { priority } else { 0 };
        (Reverse(priority), if self.config.order == Order::Lifo { !number } else { number })
    }

    /// Whether a job waits that any worker may take.
    pub(super) fn has_shared_work(&self) -> bool {
        !self.backlog.is_empty()
            || (self.config.steal && self.workers.find_loaded().is_some())
            || self.with_tenants(FairQueue::has_shared_work)
    }

    /// How many pinned jobs have to wait for their worker. It looks at every worker.
    pub(super) fn stalled(&self) -> usize {
        // A worker that rests or retires keeps the copies of a broadcast, and has no place among the free ones.
        let is_free = |slot: &Slot| !slot.is_busy() && slot.mailbox.is_open();
        let pinned =
            self.workers.slots().map(|slot| slot.pinned.len().saturating_sub(usize::from(is_free(slot))));
        pinned.sum::<usize>()
            + self.with_tenants(|queue| queue.stalled(|id| self.workers.slot(id as usize).is_busy()))
    }

    /// Takes a job out of any queue but a mailbox, and says whether it was there.
    pub(super) fn remove(&self, job: &JobRecord, pinned_to: Option<usize>) -> bool {
        let rank = self.rank(job.options.priority, job.number());
        let remove =
            |queue: &RankedQueue| !queue.is_empty() && queue.change(|jobs| jobs.remove(&rank)).is_some();
        if let Some(slot) = pinned_to.map(|id| self.workers.slot(id)).filter(|slot| remove(&slot.pinned)) {
            // A retiring worker may have stayed for this job alone.
            slot.wake();
            return true;
        }
        let removed = remove(&self.backlog) || self.remove_fairly(job, pinned_to).is_some();
        self.note_leftovers();
        removed
    }

    /// Forgets a job that has ended in its queue. In a mailbox it stays, until there are too many.
    pub(super) fn forget(&self, job: &JobRecord, pinned_to: Option<usize>) {
        if self.remove(job, pinned_to) {
            return;
        }
        let ended = self.ended_in_mailbox.fetch_add(1, Relaxed);
        // A sweep costs as much as the endings that led to it, so each pays a constant share.
        if ended > ENDED_TOLERATED && ended > self.workers.slots().len() + self.status.jobs().read().waiting {
            self.ended_in_mailbox.store(0, Relaxed);
            self.workers.slots().for_each(|slot| drop(slot.mailbox.remove_ended()));
        }
    }

    /// Takes out every job.
    #[must_use]
    pub(super) fn drain(&self) -> Vec<Job> {
        let of_workers =
            self.workers.slots().flat_map(|slot| slot.pinned.drain().chain(slot.mailbox.drain()));
        let jobs = self
            .backlog
            .drain()
            .chain(of_workers)
            .chain(self.with_tenants(|queue| queue.drain(None)))
            .collect();
        self.note_leftovers();
        jobs
    }
}

#[cfg(test)]
mod tests {
    use crate::engine::fixture::Fixture;
    use crate::error::Cause;
    use crate::job::Job;

    #[test]
    fn a_worker_takes_by_priority_and_then_by_age_across_its_three_queues() {
        let fixture = Fixture::new(1, |_| {});
        let (queues, mut worker) = (&fixture.queues, fixture.workers.handle(0, 0));
        let jobs = [-1, 0, 0, 0, 1, 2].map(|priority| fixture.job(|options| options.priority = priority));
        assert!([0, 1, 5].into_iter().all(|at| queues.push_pinned(&jobs[at], 0)));
        assert!(queues.push(jobs[2].clone(), None, false).is_empty());
        assert!(queues.push_shared([3, 4].map(|at| Job::Record(jobs[at].clone()))).is_empty());
        let taken = std::iter::from_fn(|| queues.take(&mut worker, true)).map(|job| job.number());
        assert_eq!(Vec::from_iter(taken), [6, 5, 2, 3, 4, 1]);
    }

    #[test]
    fn a_pool_that_has_halted_rejects_a_job_that_no_mailbox_takes() {
        let fixture = Fixture::new(0, |_| {});
        assert!(fixture.queues.push(fixture.job(|_| {}), None, false).is_empty());
        fixture.status.begin_closing(Some(Cause::Requested));
        assert!(!fixture.queues.push(fixture.job(|_| {}), None, false).is_empty());
        assert_eq!(fixture.queues.drain().len(), 1);
    }
}
