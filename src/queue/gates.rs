//! What holds a steered job back from the queues: an earlier job of its key, or its category's limit.

use std::cmp::Reverse;
use std::collections::hash_map::Entry;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use crate::job::{JobRecord, ResolvedOptions};

#[derive(Default)]
pub(crate) struct Gates {
    /// Every steered job that has not ended, by number.
    pub(crate) live: BTreeMap<u64, Arc<JobRecord>>,
    /// One for each key that has a live job.
    lanes: HashMap<u64, KeyQueue>,
    limits: HashMap<Arc<str>, Limit>,
}

struct KeyQueue {
    /// The number of the one job that may go on.
    head: u64,
    behind: BTreeMap<u64, Arc<JobRecord>>,
    worker: Option<usize>,
}

struct Limit {
    most: usize,
    /// The jobs that are queued or running.
    holders: BTreeSet<(Reverse<i32>, u64)>,
    behind: BTreeMap<(Reverse<i32>, u64), Arc<JobRecord>>,
}

impl Gates {
    pub(crate) fn new(limits: &HashMap<Arc<str>, usize>) -> Self {
        let limit = |most: usize| Limit { most, holders: BTreeSet::new(), behind: BTreeMap::new() };
        Self {
            limits: limits.iter().map(|(name, most)| (Arc::clone(name), limit(*most))).collect(),
            ..Self::default()
        }
    }

    /// Registers a job, and says whether it is the first of its key.
    pub(crate) fn enter(&mut self, record: &Arc<JobRecord>, plan: &ResolvedOptions) -> bool {
        let number = record.number();
        self.live.insert(number, Arc::clone(record));
        match plan.key.map(|key| self.lanes.entry(key)) {
            None => true,
            Some(Entry::Vacant(lane)) => {
                lane.insert(KeyQueue { head: number, behind: BTreeMap::new(), worker: None });
                true
            }
            Some(Entry::Occupied(mut lane)) => {
                lane.get_mut().behind.insert(number, Arc::clone(record));
                false
            }
        }
    }

    /// Forgets a job, and gives the next of its key if that may now go on.
    pub(crate) fn leave(&mut self, number: u64, plan: &ResolvedOptions) -> Option<Arc<JobRecord>> {
        self.live.remove(&number);
        let key = plan.key?;
        let lane = self.lanes.get_mut(&key)?;
        if lane.head != number {
            lane.behind.remove(&number);
            return None;
        }
        let Some((next, record)) = lane.behind.pop_first() else {
            self.lanes.remove(&key);
            if self.lanes.len() < self.lanes.capacity() / 8 && self.lanes.capacity() > 64 {
                self.lanes.shrink_to(self.lanes.len() * 2);
            }
            return None;
        };
        lane.head = next;
        Some(record)
    }

    /// The worker that runs a key's live jobs.
    pub(crate) fn worker_of(&mut self, key: u64) -> Option<&mut Option<usize>> {
        self.lanes.get_mut(&key).map(|lane| &mut lane.worker)
    }

    /// Gives the job a permit of its category, or keeps it until there is one.
    ///
    /// It takes the permit of a less urgent or younger job, if `recall` can take that one out of its queue.
    pub(crate) fn acquire(
        &mut self,
        record: &Arc<JobRecord>,
        plan: &ResolvedOptions,
        recall: impl Fn(&Arc<JobRecord>) -> bool,
    ) -> bool {
        let Some(limit) = plan.limit().and_then(|name| self.limits.get_mut(name)) else { return true };
        let rank = (Reverse(plan.priority), record.number());
        if limit.holders.contains(&rank) {
            return true;
        }
        if limit.holders.len() == limit.most {
            let less_urgent = limit.holders.iter().rev().take_while(|holder| **holder > rank);
            let mut holders = less_urgent.filter_map(|holder| Some((*holder, self.live.get(&holder.1)?)));
            if let Some((holder, recalled)) = holders.find(|(_, holder)| recall(holder)) {
                limit.holders.remove(&holder);
                limit.behind.insert(holder, Arc::clone(recalled));
            }
        }
        let free = limit.holders.len() < limit.most;
        if free {
            limit.holders.insert(rank);
        } else {
            limit.behind.insert(rank, Arc::clone(record));
        }
        free
    }

    /// Ends a job's hold on a permit, or its wait for one, and gives the job that has it now.
    pub(crate) fn release(&mut self, number: u64, plan: &ResolvedOptions) -> Option<Arc<JobRecord>> {
        let limit = self.limits.get_mut(plan.limit()?)?;
        let rank = (Reverse(plan.priority), number);
        if !limit.holders.remove(&rank) {
            limit.behind.remove(&rank);
            return None;
        }
        let (rank, next) = limit.behind.pop_first()?;
        limit.holders.insert(rank);
        Some(next)
    }
}
