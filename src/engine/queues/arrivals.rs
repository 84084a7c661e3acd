//! Ordinary jobs on their way into the fair queue.
//!
//! A sender leaves its job here and claims a worker, and whoever locks the fair queue moves the jobs in. So senders
//! never wait for a worker's choice, and the queue stays in the workers' caches.

use crate::job::{Job, TenantId};
use crate::sync::{AtomicBool, Mutex, Relaxed, SeqCst, write_then_read};

/// A sender that finds this many moves them in itself, which bounds the work of whoever else does.
const MANY: usize = 256;

/// What is left to say of an [`Entry`](crate::queue::Entry) with no priority, limit or rate. It fits in a cache line.
pub(super) struct Arrival {
    pub(super) tenant: TenantId,
    pub(super) weight: usize,
    pub(super) place: u64,
    pub(super) job: Job,
}

#[derive(Default)]
pub(super) struct Arrivals {
    /// Locked after the fair queue.
    entries: Mutex<Vec<Arrival>>,
    /// Written under the lock. A sender raises it, and then reads the pool's flags and the idle list. A stop or a
    /// worker writes those, and then reads this.
    has_entries: AtomicBool,
}

impl Arrivals {
    /// Says whether there are many now, or gives the job back.
    pub(super) fn add(&self, entry: Arrival, is_open: impl FnOnce() -> bool) -> Result<bool, Job> {
        let mut entries = self.entries.lock();
        if entries.is_empty() {
            self.has_entries.store(true, SeqCst);
            write_then_read();
        }
        if !is_open() {
            return Err(entry.job);
        }
        entries.push(entry);
        Ok(entries.len() >= MANY)
    }

    pub(super) fn seem_empty(&self) -> bool {
        !self.has_entries.load(Relaxed)
    }

    /// Moves them to an empty list, and says whether there were any.
    pub(super) fn take(&self, empty: &mut Vec<Arrival>) -> bool {
        write_then_read();
        if self.has_entries.load(SeqCst) {
            let mut entries = self.entries.lock();
            std::mem::swap(&mut *entries, empty);
            self.has_entries.store(false, Relaxed);
        }
        !empty.is_empty()
    }
}
