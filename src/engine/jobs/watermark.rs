//! Telling when every job up to some number has started, or ended without, by counting and with no search.

use std::sync::Arc;

use super::Jobs;
use crate::engine::status::flag;
use crate::sync::{AtomicU64, SeqCst};

pub(crate) struct Watermark {
    number: u64,
    /// The later jobs that have started or ended. Each is counted here before it is in the pool's counts.
    later: AtomicU64,
}

impl Jobs {
    /// Marks the jobs that have been accepted so far.
    pub(crate) fn set_watermark(&self) -> Arc<Watermark> {
        let mut watermarks = self.watermarks.lock();
        // First, so that every later job finds it raised.
        self.status.set(flag::SHRINK_PENDING, true);
        let watermark =
            Arc::new(Watermark { number: self.status.jobs().word().accepted(), later: AtomicU64::new(0) });
        watermarks.push(Arc::downgrade(&watermark));
        watermark
    }

    pub(crate) fn has_passed(&self, watermark: &Watermark) -> bool {
        self.status.jobs().left_first_wait() >= watermark.number + watermark.later.load(SeqCst)
    }

    /// Forgets the watermarks that have been dropped.
    pub(crate) fn prune_watermarks(&self) {
        let mut watermarks = self.watermarks.lock();
        watermarks.retain(|watermark| watermark.strong_count() > 0);
        self.status.set(flag::SHRINK_PENDING, !watermarks.is_empty());
    }

    #[inline]
    pub(super) fn note_first_wait_over(&self, number: u64) {
        if self.status.has(flag::SHRINK_PENDING) {
            let watermarks = self.watermarks.lock();
            let earlier =
                watermarks.iter().filter_map(|mark| mark.upgrade()).filter(|mark| mark.number < number);
            earlier.for_each(|watermark| _ = watermark.later.fetch_add(1, SeqCst));
        }
    }

    pub(super) fn count_never_started(&self, number: u64) {
        self.note_first_wait_over(number);
        self.status.jobs().never_started();
        if self.status.has(flag::SHRINK_PENDING) {
            self.status.notify_supervisor();
        }
    }
}
