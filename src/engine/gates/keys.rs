//! Keys: one job of each goes on at a time, in order, and to the key's worker.

use std::collections::hash_map::Entry;
use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use super::Gates;
use crate::engine::queues::{Count, Oldest, SEARCHED};
use crate::engine::status::flag;
use crate::job::{JobRecord, Key};
use crate::sync::MutexGuard;

#[derive(Default)]
pub(super) struct KeyShard {
    /// One for each key that has a live job.
    queues: HashMap<Key, KeyQueue>,
    /// How many jobs they hold.
    held: usize,
}

struct KeyQueue {
    /// The number of the one job that may go on.
    head: u64,
    behind: BTreeMap<u64, Arc<JobRecord>>,
    /// It does not follow the key's bucket, so a key with live jobs stays where it is.
    worker: Option<usize>,
}

impl KeyShard {
    pub(super) fn held(&self) -> impl Iterator<Item = &Arc<JobRecord>> {
        self.queues.values().flat_map(|queue| queue.behind.values())
    }

    pub(super) fn count(&self) -> Count {
        if self.held == 0 || self.queues.len() > SEARCHED {
            return Count::of_unknown_age(self.held);
        }
        let firsts = self.queues.values().filter_map(|queue| queue.behind.first_key_value());
        Count { jobs: self.held, oldest: Oldest::among(firsts.map(|(number, job)| (*number, Some(&**job)))) }
    }
}

/// A job has its key, whose worker this was when that was last looked up.
pub(crate) struct HasKey(pub(crate) Option<usize>);

impl Gates {
    fn shard(&self, key: Key) -> MutexGuard<'_, KeyShard> {
        self.keys[key.get() as usize % self.keys.len()].lock()
    }

    pub(super) fn is_live(&self, key: Key) -> bool {
        self.shard(key).queues.contains_key(&key)
    }

    /// Gives a job its key, or holds it behind the job that has it.
    #[must_use]
    pub(crate) fn enter_key(&self, job: &Arc<JobRecord>, key: Key) -> Option<HasKey> {
        let mut shard = self.shard(key);
        match (!job.has_ended()).then(|| shard.queues.entry(key))? {
            Entry::Vacant(entry) => {
                let worker = self.usual_worker(key);
                entry.insert(KeyQueue { head: job.number(), behind: BTreeMap::new(), worker });
                Some(HasKey(worker))
            }
            Entry::Occupied(mut entry) => {
                entry.get_mut().behind.insert(job.number(), Arc::clone(job));
                shard.held += 1;
                None
            }
        }
    }

    /// Forgets a job, and gives the next of its key if that has the key now.
    #[must_use]
    pub(crate) fn leave_key(&self, number: u64, key: Key) -> Option<(Arc<JobRecord>, HasKey)> {
        let KeyShard { queues: keys, held } = &mut *self.shard(key);
        let Entry::Occupied(mut entry) = keys.entry(key) else { return None };
        let queue = entry.get_mut();
        if queue.head != number {
            *held -= usize::from(queue.behind.remove(&number).is_some());
        } else if queue.behind.is_empty() {
            entry.remove();
            if keys.len() < keys.capacity() / 8 && keys.capacity() > 32 {
                keys.shrink_to(keys.len() * 2);
            }
        } else if !self.status.has(flag::HALTED) {
            let (next, job) = queue.behind.pop_first()?;
            (queue.head, *held) = (next, *held - 1);
            return Some((job, HasKey(queue.worker)));
        }
        None
    }

    /// The open worker that a key without live jobs belongs to.
    pub(crate) fn usual_worker(&self, key: Key) -> Option<usize> {
        let worker = self.affinity.get(key.get(), self.workers.open_count());
        worker.filter(|id| self.workers.slot(*id).mailbox.is_open())
    }

    /// The worker for a key's next job, or `None` to leave it to whichever takes the job first.
    pub(crate) fn choose_worker(&self, key: Key) -> Option<usize> {
        let (mut shard, workers) = (self.shard(key), &self.workers);
        let worker = &mut shard.queues.get_mut(&key)?.worker;
        *worker = worker.filter(|id| workers.slot(*id).mailbox.is_open()).or_else(|| self.usual_worker(key));
        let would_grow = workers.idle_count() == 0 && self.config.elastic && workers.may_grow();
        if worker.is_none() && !would_grow {
            *worker = workers.next_in_turn(true).inspect(|id| self.affinity.set(key.get(), *id));
        }
        *worker
    }

    /// A worker has taken a key's job from the backlog, and is the key's worker from now on.
    pub(crate) fn settle_key(&self, key: Key, id: usize) {
        if self.shard(key).queues.get_mut(&key).is_some_and(|queue| queue.worker.replace(id) != Some(id)) {
            self.affinity.set(key.get(), id);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::fixture::Fixture;

    #[test]
    fn a_key_passes_from_job_to_job_in_order_with_its_worker_and_leaves_nothing() {
        let (fixture, key) = (Fixture::new(2, |_| {}), Key::MIN);
        let (gates, jobs) = (&fixture.gates, [(); 3].map(|()| fixture.job(|_| {})));
        assert_eq!(jobs.each_ref().map(|job| gates.enter_key(job, key).is_some()), [true, false, false]);
        let worker = gates.choose_worker(key);
        assert!(worker.is_some() && gates.leave_key(2, key).is_none());
        assert!(
            matches!(gates.leave_key(1, key), Some((job, HasKey(same))) if job.number() == 3 && same == worker)
        );
        assert!(gates.leave_key(3, key).is_none() && !gates.is_live(key));
        assert_eq!(gates.usual_worker(key), worker);
    }
}
