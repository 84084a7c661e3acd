//! The permits of a category that has a limit.
//!
//! No permit waits for one worker while another could use it. So a job that only one worker may take asks when
//! that worker gets to it. If it is handed a permit, that is only *lent*, until the worker turns out to be busy.
//!
//! With tenants, the fair queue decides who is next. Jobs wait there, and take a permit only as they start.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;

use super::Gates;
use crate::engine::queues::{Count, Oldest};
use crate::engine::status::flag;
use crate::job::{JobRecord, Phase};
use crate::queue::Rank;
use crate::sync::SeqCst;

/// The answer to a job that asks for a permit.
#[derive(Clone, Copy, Debug, PartialEq)]
#[must_use]
pub(crate) enum Permit {
    Granted,
    /// The job waits for one here, or has ended.
    Held,
    /// The job is to go to the fair queue, and ask again when it starts.
    Later,
}

pub(super) struct Limit {
    most: usize,
    holders: BTreeMap<Rank, Holder>,
    behind: BTreeMap<Rank, Arc<JobRecord>>,
}

struct Holder {
    job: Arc<JobRecord>,
    has_started: bool,
    /// The worker that the job waits for.
    lent_to: Option<usize>,
}

impl Limit {
    pub(super) fn new(most: usize) -> Self {
        Self { most, holders: BTreeMap::new(), behind: BTreeMap::new() }
    }

    pub(super) fn free(&self) -> usize {
        self.most - self.holders.len()
    }

    pub(super) fn held(&self) -> impl Iterator<Item = &Arc<JobRecord>> {
        self.behind.values()
    }

    pub(super) fn count(&self) -> Count {
        let oldest = Oldest::in_sorted(&self.behind, |rank| rank.0, |job| (job.number(), Some(job)));
        Count { jobs: self.behind.len(), oldest }
    }
}

pub(super) fn rank(job: &JobRecord) -> Rank {
    (Reverse(job.options.priority), job.number())
}

impl Gates {
    /// Gives a job a permit, or holds it until there is one. It takes the permit of a less urgent or younger job
    /// that is still queued.
    pub(crate) fn acquire(&self, job: &Arc<JobRecord>, index: usize, starts: bool) -> Permit {
        let (mut limit, rank) = (self.limits[index].lock(), rank(job));
        if job.has_ended() {
            return Permit::Held;
        }
        let has_none_to_take = || limit.free() == 0 && !limit.holders.contains_key(&rank);
        if self.queues.is_shared_fairly(job) && (!starts || has_none_to_take()) {
            return Permit::Later;
        }
        if self.take_permit_back(&mut limit, rank).is_none() && limit.free() == 0 {
            let mut less_urgent = limit.holders.range(rank..).rev().filter(|(_, holder)| !holder.has_started);
            let recalled = less_urgent.find(|(_, holder)| self.recall(&holder.job)).map(|(rank, _)| *rank);
            let recalled = recalled.and_then(|rank| Some((rank, self.take_permit_back(&mut limit, rank)?)));
            let permitted = recalled.is_some();
            let (held_rank, held) = recalled.unwrap_or((rank, Arc::clone(job)));
            let mut state = held.state.lock();
            if state.phase == Phase::Waiting {
                self.set_held(&held, &mut state, true);
            }
            limit.behind.insert(held_rank, Arc::clone(&held));
            if !permitted {
                return Permit::Held;
            }
        }
        limit.holders.insert(rank, Holder { job: Arc::clone(job), has_started: starts, lent_to: None });
        self.queues.set_free_permits(index, limit.free());
        Permit::Granted
    }

    /// The pool has begun to share fairly. Takes back the permits of jobs that have not started, and gives the jobs
    /// that waited for one.
    #[must_use]
    pub(crate) fn hand_permits_to_tenants(&self) -> Vec<Arc<JobRecord>> {
        let mut jobs = Vec::new();
        for (index, limit) in self.limits.iter().enumerate() {
            let mut limit = limit.lock();
            let unstarted = limit.holders.iter().filter(|(_, holder)| !holder.has_started);
            for rank in Vec::from_iter(unstarted.map(|(rank, _)| *rank)) {
                self.take_permit_back(&mut limit, rank);
            }
            jobs.extend(std::mem::take(&mut limit.behind).into_values());
            self.queues.set_free_permits(index, limit.free());
        }
        jobs
    }

    /// Takes a job out of its queue. Not once the pool has halted: the stop may have searched the gates already.
    fn recall(&self, job: &JobRecord) -> bool {
        let pinned_to = job.state.lock().pinned_to();
        !self.status.has(flag::HALTED) && self.queues.remove(job, pinned_to)
    }

    fn take_permit_back(&self, limit: &mut Limit, rank: Rank) -> Option<Arc<JobRecord>> {
        let holder = limit.holders.remove(&rank)?;
        holder.lent_to.inspect(|_| _ = self.lent.fetch_sub(1, SeqCst));
        Some(holder.job)
    }

    /// Ends a job's hold on a permit, or its wait for one, and gives the job that has it now.
    #[must_use]
    pub(crate) fn release(&self, job: &JobRecord, index: usize) -> Option<Arc<JobRecord>> {
        let mut limit = self.limits[index].lock();
        limit.behind.remove(&rank(job));
        let next = self.pass_on(&mut limit, rank(job));
        self.queues.set_free_permits(index, limit.free());
        next
    }

    fn pass_on(&self, limit: &mut Limit, from: Rank) -> Option<Arc<JobRecord>> {
        self.take_permit_back(limit, from).filter(|_| !self.status.has(flag::HALTED))?;
        let (rank, next) = limit.behind.pop_first()?;
        limit.holders.insert(rank, Holder { job: Arc::clone(&next), has_started: false, lent_to: None });
        Some(next)
    }

    /// Notes that a job has been queued for one worker, if it has a permit.
    pub(crate) fn lend(&self, job: &JobRecord, limit: usize, worker: usize) {
        if let Some(holder) = self.limits[limit].lock().holders.get_mut(&rank(job))
            && !holder.has_started
            && holder.lent_to.replace(worker).is_none()
        {
            self.lent.fetch_add(1, SeqCst);
        }
    }

    #[inline]
    pub(crate) fn has_lent(&self) -> bool {
        self.lent.load(SeqCst) > 0
    }

    /// Takes the permits back from the jobs that wait for a busy worker, and gives the jobs that have them now.
    #[must_use]
    pub(crate) fn reclaim(&self, worker: usize) -> Vec<Arc<JobRecord>> {
        let mut permitted = Vec::new();
        for (index, mut limit) in self.limits.iter().map(|limit| limit.lock()).enumerate() {
            let lent = limit.holders.iter().filter(|(_, holder)| holder.lent_to == Some(worker));
            for rank in Vec::from_iter(lent.map(|(rank, _)| *rank)) {
                permitted.extend(self.pass_on(&mut limit, rank));
                self.queues.set_free_permits(index, limit.free());
            }
        }
        permitted
    }
}

#[cfg(test)]
mod tests {
    use super::Permit::{Granted, Held};
    use crate::engine::fixture::Fixture;

    #[test]
    fn a_permit_goes_to_the_most_urgent_job_and_a_lent_one_moves_on() {
        let fixture = Fixture::new(1, |config| config.category_limits.push(("db".into(), 1)));
        let (gates, jobs) =
            (&fixture.gates, [0, 0, 1].map(|priority| fixture.job(|options| options.priority = priority)));
        assert_eq!(jobs.each_ref().map(|job| gates.acquire(job, 0, true)), [Granted, Held, Held]);
        assert_eq!((gates.held(), gates.release(&jobs[0], 0).map(|job| job.number())), (2, Some(3)));
        assert!(gates.reclaim(0).is_empty());
        gates.lend(&jobs[2], 0, 0);
        assert_eq!(Vec::from_iter(gates.reclaim(0).iter().map(|job| job.number())), [2]);
        assert!(!gates.has_lent());
    }
}
