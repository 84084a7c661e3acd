//! The pool-wide queue, for jobs that have no mailbox or need an order that a mailbox cannot give.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};

use crate::job::Job;
use crate::policy::Order;

/// Lower goes first.
type Rank = (Reverse<i32>, u64);

/// A queue's first job, boiled down to a word that workers can compare without the lock.
///
/// A job of priority 0 shows as its number, so it goes before exactly the younger jobs in a mailbox.
pub(crate) struct Top;

impl Top {
    pub(crate) const URGENT: u64 = 0;
    pub(crate) const LOW: u64 = u64::MAX - 1;
    pub(crate) const NONE: u64 = u64::MAX;

    fn of(queue: &BTreeMap<Rank, Job>) -> u64 {
        match queue.first_key_value() {
            None => Self::NONE,
            Some(((Reverse(1..), _), _)) => Self::URGENT,
            Some(((Reverse(0), _), job)) => job.number(),
            Some(_) => Self::LOW,
        }
    }
}

pub(crate) struct Backlog {
    order: Order,
    /// Off where a user's queue decides the order, and looks jobs up by number alone.
    by_priority: bool,
    shared: BTreeMap<Rank, Job>,
    /// Jobs that only one worker may take, by that worker. No queue in here is empty.
    tied: HashMap<usize, BTreeMap<Rank, Job>>,
    /// Once set, nothing may be pushed.
    pub(crate) sealed: bool,
}

impl Backlog {
    pub(crate) fn new(order: Order, by_priority: bool) -> Self {
        Self { order, by_priority, shared: BTreeMap::new(), tied: HashMap::new(), sealed: false }
    }

    fn rank(&self, priority: i32, number: u64) -> Rank {
        let priority = if self.by_priority { priority } else { 0 };
        (Reverse(priority), if self.order == Order::Lifo { !number } else { number })
    }

    /// The [`Top`] of the shared queue, or of the one that is tied to a worker.
    pub(crate) fn top(&self, tied_to: Option<usize>) -> u64 {
        tied_to.map_or(Some(&self.shared), |worker| self.tied.get(&worker)).map_or(Top::NONE, Top::of)
    }

    pub(crate) fn push(&mut self, job: Job, tied_to: Option<usize>) {
        let rank = self.rank(job.priority(), job.number());
        tied_to.map_or(&mut self.shared, |worker| self.tied.entry(worker).or_default()).insert(rank, job);
    }

    /// Pops the best job that `worker` may take, from the shared queue too if `shared` is set.
    pub(crate) fn pop(&mut self, worker: usize, shared: bool) -> Option<Job> {
        let first_shared = self.shared.first_key_value().map(|(rank, _)| *rank).filter(|_| shared);
        let first_tied =
            self.tied.get(&worker).and_then(|tied| tied.first_key_value()).map(|(rank, _)| *rank);
        match (first_shared, first_tied) {
            (_, Some(tied)) if first_shared.is_none_or(|shared| tied < shared) => {
                self.remove_ranked(tied, Some(worker))
            }
            (shared, _) => self.shared.remove(&shared?),
        }
    }

    pub(crate) fn remove(&mut self, priority: i32, number: u64, tied_to: Option<usize>) -> Option<Job> {
        self.remove_ranked(self.rank(priority, number), tied_to)
    }

    fn remove_ranked(&mut self, rank: Rank, tied_to: Option<usize>) -> Option<Job> {
        let Some(worker) = tied_to else { return self.shared.remove(&rank) };
        let tied = self.tied.get_mut(&worker)?;
        let job = tied.remove(&rank);
        if tied.is_empty() {
            self.tied.remove(&worker);
        }
        job
    }

    /// Takes out the shared queue, or the one that is tied to a worker.
    pub(crate) fn drain(&mut self, tied_to: Option<usize>) -> impl Iterator<Item = Job> + use<> {
        match tied_to {
            None => std::mem::take(&mut self.shared),
            Some(worker) => self.tied.remove(&worker).unwrap_or_default(),
        }
        .into_values()
    }

    /// Whether a job without a plan waits here that was accepted no later than job `number`.
    pub(crate) fn holds_up_to(&self, number: u64) -> bool {
        let (oldest, newest) = (self.rank(0, 0), self.rank(0, number));
        self.shared.range(oldest.min(newest)..=oldest.max(newest)).any(|(_, job)| match job {
            Job::Plain { .. } => true,
            Job::Record(record) => record.plan.is_none() && !record.has_ended(),
        })
    }
}
