//! How many jobs each gate holds, and since when.

use std::collections::BTreeSet;

// No protocol depends on this lock, so it is never loom's. Nothing is locked inside it.
use parking_lot::Mutex;

use super::Gates;
use crate::clock::Nanos;
use crate::engine::queues::{Count, Oldest};
use crate::job::{JobExtras, JobRecord};

/// The jobs that wait for a timer, by since when and then by number.
#[derive(Default)]
pub(super) struct Sleepers(Mutex<BTreeSet<(Nanos, u64)>>);

impl Sleepers {
    fn set(&self, job: &JobRecord, since: Nanos, sleeps: bool) {
        let (mut sleepers, entry) = (self.0.lock(), (since, job.number()));
        _ = if sleeps { sleepers.insert(entry) } else { sleepers.remove(&entry) };
    }

    fn count(&self) -> Count {
        let sleepers = self.0.lock();
        let oldest = sleepers.first().map(|(since, number)| Oldest::Job(*number, Some(*since)));
        Count { jobs: sleepers.len(), oldest: oldest.unwrap_or_default() }
    }
}

pub(crate) struct HeldJobs {
    pub(crate) key: Count,
    pub(crate) delay: Count,
    pub(crate) backoff: Count,
    pub(crate) limit: Count,
    pub(crate) breaker: Count,
}

impl Gates {
    /// Notes that a job's delay begins to hold it, or holds it no longer. Its wait began at `since`.
    #[inline]
    pub(crate) fn set_delayed(&self, job: &JobRecord, extras: &mut JobExtras, since: Nanos, delayed: bool) {
        if std::mem::replace(&mut extras.is_delayed, delayed) != delayed {
            self.delayed.set(job, since, delayed);
        }
    }

    #[cold]
    pub(crate) fn set_backing_off(&self, job: &JobRecord, since: Nanos, backs_off: bool) {
        self.backing_off.set(job, since, backs_off);
    }

    pub(crate) fn census(&self) -> HeldJobs {
        HeldJobs {
            key: self.keys.iter().map(|shard| shard.lock().count()).fold(Count::default(), Count::plus),
            delay: self.delayed.count(),
            backoff: self.backing_off.count(),
            limit: self.limits.iter().map(|limit| limit.lock().count()).fold(Count::default(), Count::plus),
            breaker: self.breaker.as_ref().map(|gate| gate.lock().count()).unwrap_or_default(),
        }
    }
}
