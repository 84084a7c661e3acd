//! Which worker a key belongs to, in memory that does not grow with the keys.
//!
//! Keys fall into a fixed number of buckets, and a bucket stays with its worker while that lives.
//! The one exception keeps new workers from going unused: a worker that holds well over its share
//! of *all* the buckets gives some up. That takes thousands of keys, and a pool that has grown.

use std::sync::OnceLock;
// No protocol depends on these, so they are never loom's.
use std::sync::atomic::{
    AtomicU32,
    Ordering::{Acquire, Relaxed, Release},
};

use parking_lot::Mutex;

const BUCKETS: usize = 16_384;

#[derive(Default)]
pub(super) struct KeyAffinity {
    /// Made for the first key. Each is 0, or a worker's id plus one.
    owners: OnceLock<Box<[AtomicU32]>>,
    /// By worker: how many buckets it has.
    counts: boxcar::Vec<AtomicU32>,
    writing: Mutex<()>,
}

impl KeyAffinity {
    /// The key's worker, unless it has none or that one should give it up to one of `workers`.
    pub(super) fn get(&self, key: u64, workers: usize) -> Option<usize> {
        let owner = self.owners.get()?[bucket(key)].load(Acquire).checked_sub(1)? as usize;
        let share = BUCKETS / workers.max(1);
        (self.counts[owner].load(Relaxed) as usize <= share + share / 4 + 8).then_some(owner)
    }

    pub(super) fn set(&self, key: u64, worker: usize) {
        let _writing = self.writing.lock();
        (self.counts.count()..=worker).for_each(|_| _ = self.counts.push(AtomicU32::new(0)));
        let owners = self.owners.get_or_init(|| (0..BUCKETS).map(|_| AtomicU32::new(0)).collect());
        if let Some(before) = owners[bucket(key)].swap(worker as u32 + 1, Release).checked_sub(1) {
            self.counts[before as usize].fetch_sub(1, Relaxed);
        }
        self.counts[worker].fetch_add(1, Relaxed);
    }
}

fn bucket(key: u64) -> usize {
    (key % BUCKETS as u64) as usize
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_few_keys_stay_home_however_the_pool_grows() {
        let affinity = KeyAffinity::default();
        assert_eq!(affinity.get(7, 1), None);
        (0..100).for_each(|key| affinity.set(key, 3));
        assert!((0..100).all(|key| affinity.get(key, 64) == Some(3)));
        assert_eq!(affinity.get(100, 64), None);
    }

    #[test]
    fn a_worker_with_every_key_gives_up_its_excess_and_no_more() {
        let affinity = KeyAffinity::default();
        let keys = 0..BUCKETS as u64;
        keys.clone().for_each(|key| affinity.set(key, 0));
        assert_eq!(affinity.get(0, 1), Some(0));
        for key in keys.clone() {
            if affinity.get(key, 2).is_none() {
                affinity.set(key, 1);
            }
        }
        let kept = keys.filter(|key| affinity.get(*key, 2) == Some(0)).count();
        assert_eq!(kept, BUCKETS / 2 + BUCKETS / 8 + 8);
    }
}
