//! A queue for jobs that need an order which a mailbox cannot give.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use crate::job::Job;
use crate::sync::{AtomicU64, Mutex, Relaxed, SeqCst, write_then_read};

/// A priority, and then the job's number, or its complement where the newest goes first. Lower goes first.
pub(crate) type Rank = (Reverse<i32>, u64);

/// A queue's first job, boiled down to a word that workers can compare without the lock.
///
/// A job of priority 0 shows as its number, so it goes before exactly the younger jobs in a mailbox.
pub(crate) struct Top;

impl Top {
    pub(crate) const URGENT: u64 = 0;
    pub(crate) const LOW: u64 = u64::MAX - 1;
    pub(crate) const NONE: u64 = u64::MAX;
}

pub(crate) struct RankedQueue {
    jobs: Mutex<BTreeMap<Rank, Job>>,
    /// Written under the lock.
    top: AtomicU64,
}

impl RankedQueue {
    pub(crate) fn new() -> Self {
        Self { jobs: Mutex::default(), top: AtomicU64::new(Top::NONE) }
    }

    #[inline]
    pub(crate) fn top(&self) -> u64 {
        self.top.load(SeqCst)
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.top() == Top::NONE
    }

    pub(crate) fn len(&self) -> usize {
        if self.is_empty() { 0 } else { self.jobs.lock().len() }
    }

    pub(crate) fn first_priority(&self) -> Option<i32> {
        self.jobs.lock().first_key_value().map(|((priority, _), _)| priority.0)
    }

    pub(crate) fn look<T>(&self, look: impl FnOnce(&BTreeMap<Rank, Job>) -> T) -> T {
        look(&self.jobs.lock())
    }

    /// Changes the queue, and publishes its first job.
    #[inline]
    pub(crate) fn change<T>(&self, change: impl FnOnce(&mut BTreeMap<Rank, Job>) -> T) -> T {
        let mut jobs = self.jobs.lock();
        let result = change(&mut jobs);
        let top = match jobs.first_key_value() {
            None => Top::NONE,
            Some(((Reverse(1..), _), _)) => Top::URGENT,
            Some(((Reverse(0), place), _)) => (*place).min(!place),
            Some(_) => Top::LOW,
        };
        if self.top.load(Relaxed) != top {
            self.top.store(top, SeqCst);
        }
        drop(jobs);
        write_then_read();
        result
    }

    pub(crate) fn drain(&self) -> impl Iterator<Item = Job> + use<> {
        self.change(std::mem::take).into_values()
    }
}
