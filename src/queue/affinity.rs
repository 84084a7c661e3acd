//! Which worker a key belongs to, in memory that does not grow with the keys.
//!
//! Keys fall into a fixed number of buckets, and a bucket stays with its worker while that lives.
//! The one exception keeps new workers from going unused: a worker that holds well over its share
//! of *all* the buckets gives some up. That takes thousands of keys, and a pool that has grown.

use std::collections::HashMap;

const BUCKETS: usize = 16_384;
const NOBODY: u32 = u32::MAX;

#[derive(Default)]
pub(crate) struct KeyAffinity {
    /// Empty until the first key.
    owners: Vec<u32>,
    counts: HashMap<usize, usize>,
}

impl KeyAffinity {
    /// The key's worker, unless it has none or that one should give it up to one of `workers`.
    pub(crate) fn get(&self, key: u64, workers: usize) -> Option<usize> {
        let owner = *self.owners.get(bucket(key))? as usize;
        let share = BUCKETS / workers.max(1);
        (*self.counts.get(&owner)? <= share + share / 4 + 8).then_some(owner)
    }

    pub(crate) fn set(&mut self, key: u64, worker: usize) {
        self.owners.resize(BUCKETS, NOBODY);
        let before = std::mem::replace(&mut self.owners[bucket(key)], worker as u32);
        if let Some(count) = self.counts.get_mut(&(before as usize)) {
            *count -= 1;
        }
        *self.counts.entry(worker).or_default() += 1;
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
        let mut homes = KeyAffinity::default();
        assert_eq!(homes.get(7, 1), None);
        (0..100).for_each(|key| homes.set(key, 3));
        assert!((0..100).all(|key| homes.get(key, 64) == Some(3)));
        assert_eq!(homes.get(100, 64), None);
    }

    #[test]
    fn a_worker_with_every_key_gives_up_its_excess_and_no_more() {
        let mut homes = KeyAffinity::default();
        let keys = 0..BUCKETS as u64;
        keys.clone().for_each(|key| homes.set(key, 0));
        assert_eq!(homes.get(0, 1), Some(0));
        for key in keys.clone() {
            if homes.get(key, 2).is_none() {
                homes.set(key, 1);
            }
        }
        let kept = keys.filter(|key| homes.get(*key, 2) == Some(0)).count();
        assert_eq!(kept, BUCKETS / 2 + BUCKETS / 8 + 8);
    }
}
