//! Which workers take jobs, and how many jobs can run at once.

use std::sync::Arc;

use super::slot::order;
use super::{Slot, Workers};
use crate::engine::status::flag;
use crate::sync::{Relaxed, SeqCst};

/// The most workers whose loads are all compared.
const SCAN: usize = 64;

/// The workers whose mailboxes are open.
#[derive(Default)]
pub(super) struct OpenWorkers {
    ids: Vec<usize>,
    /// By worker: its index in `ids`.
    places: Vec<u32>,
    /// Whose turn is next: for a job, and for a new key. With one turn for both, a regular mix would give
    /// all keys to one worker.
    turns: [usize; 2],
}

impl OpenWorkers {
    fn add(&mut self, id: usize) {
        self.places.resize(self.places.len().max(id + 1), 0);
        self.places[id] = self.ids.len() as u32;
        self.ids.push(id);
    }

    fn remove(&mut self, id: usize) {
        let at = self.places[id];
        self.ids.swap_remove(at as usize);
        if let Some(&moved) = self.ids.get(at as usize) {
            self.places[moved] = at;
        }
    }

    fn next(&mut self, for_key: bool) -> Option<usize> {
        let turn = &mut self.turns[usize::from(for_key)];
        let at = if *turn < self.ids.len() { *turn } else { 0 };
        *turn = at + 1;
        self.ids.get(at).copied()
    }
}

/// What has been decided about one worker.
#[derive(Clone, Copy)]
pub(crate) struct Standing {
    pub(crate) id: usize,
    pub(crate) open: bool,
    pub(crate) extra: bool,
    pub(crate) retiring: bool,
}

/// What has been decided about all of them.
#[derive(Clone, Copy)]
pub(crate) struct Supply {
    /// How many jobs can run at once on workers that stay, counting those that the pool would start for them.
    pub(crate) places: usize,
    /// The number of live jobs past which the pool would start a worker, or `usize::MAX`.
    pub(crate) grows_past: usize,
}

impl Workers {
    /// Opens and closes mailboxes, and gives orders. Gives the workers that must be nudged to see theirs, and
    /// says of each whether its mailbox has closed. Calls must not overlap.
    #[must_use]
    pub(crate) fn apply(&self, changes: &[Standing], supply: Supply) -> Vec<(usize, bool)> {
        let ids_used = changes.iter().map(|change| change.id + 1).max().unwrap_or(0);
        (self.slots.count()..ids_used).for_each(|id| _ = self.slots.push(Arc::new(Slot::new(id))));
        let (mut ordered, mut open) = (Vec::new(), self.open.lock());
        for change in changes {
            let slot = self.slot(change.id);
            let was_open = slot.mailbox.is_open();
            slot.extra.store(change.extra, Relaxed);
            slot.mailbox.set_open(change.open);
            match (was_open, change.open) {
                (false, true) => open.add(change.id),
                (true, false) => open.remove(change.id),
                _ => {}
            }
            let has_closed = was_open && !change.open;
            if slot.set_order(order::RETIRE, change.retiring) || has_closed {
                ordered.push((change.id, has_closed));
            }
        }
        self.open_count.store(open.ids.len(), Relaxed);
        // Under the lock, for `places`: a worker may be moving from one of its counts to the other.
        self.places.store(supply.places, SeqCst);
        self.grows_past.store(supply.grows_past, SeqCst);
        changes.iter().for_each(|change| self.recount_finishing(self.slot(change.id)));
        ordered
    }

    /// How many jobs can run at once just now.
    pub(crate) fn places(&self) -> usize {
        if self.status.has(flag::PAUSED) {
            return 0;
        }
        let settled = (self.finishing.get() > 0).then(|| self.open.lock());
        settled.as_ref().map_or(0, |_| self.finishing.get()) + self.places.load(SeqCst)
    }

    #[inline]
    pub(crate) fn may_grow(&self) -> bool {
        self.grows_past.load(SeqCst) != usize::MAX
    }

    /// Whether there are more live jobs than the pool takes before it adds a worker.
    pub(crate) fn is_outgrown(&self) -> bool {
        self.status.jobs().read().live + self.unavailable()
            > self.grows_past.load(SeqCst).saturating_add(self.joined())
    }

    /// Calls the supervisor if there seem to be more jobs than workers, and it could add some.
    #[inline]
    pub(crate) fn consider_growing(&self) {
        if self.may_grow() && !self.status.has(flag::PAUSED) && self.is_outgrown() {
            self.status.notify_supervisor();
        }
    }

    pub(crate) fn next_in_turn(&self, for_key: bool) -> Option<usize> {
        self.open.lock().next(for_key)
    }

    pub(crate) fn least_loaded(&self) -> Option<usize> {
        let load = |id: &usize| self.slot(*id).load();
        let mut open = self.open.lock();
        let next = open.next(false)?;
        if open.ids.len() <= SCAN {
            std::iter::once(next).chain(open.ids.iter().copied()).min_by_key(load)
        } else {
            [next, open.ids[fastrand::usize(..open.ids.len())]].into_iter().min_by_key(load)
        }
    }

    pub(crate) fn open_count(&self) -> usize {
        self.open_count.load(Relaxed)
    }

    /// In the order of their ids.
    pub(crate) fn open_ids(&self) -> Vec<usize> {
        let mut ids = self.open.lock().ids.clone();
        ids.sort_unstable();
        ids
    }

    /// Whether a job that is pinned to this worker would be the next that it starts, and at once.
    pub(crate) fn is_free(&self, id: usize) -> bool {
        let slot = self.slot(id);
        !slot.is_busy() && slot.pinned.is_empty() && (self.config.steal || slot.mailbox.len() == 0)
    }
}
