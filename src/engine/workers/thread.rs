//! What the pool knows of one of its threads.

use std::sync::Arc;

use crossbeam_utils::CachePadded;

use super::{Slot, Workers};
use crate::sync::{AtomicBool, AtomicU64, AtomicUsize, Relaxed, SeqCst};

/// The values of [`ThreadState::entered`] that are no time.
const OUTSIDE: u64 = 0;
const STUCK: u64 = 1;

#[derive(Default)]
pub(crate) struct ThreadState {
    /// A hint that a worker is being polled here, or is about to be.
    pub(super) occupied: AtomicBool,
    /// A hint that many workers live here, that their jobs are async, and that no handler runs which
    /// might block. Being `occupied` is then no reason to avoid the thread, but saves waking another.
    pub(super) multiplexes: AtomicBool,
    /// How many workers live here. It stays 0 for an arbiter that is not the pool's own.
    population: AtomicUsize,
    /// Under `stuck_after`: when the thread last entered users' code.
    entered: AtomicU64,
    /// The worker that entered.
    occupant: AtomicUsize,
    /// No protocol depends on this lock, so it is never loom's.
    name: parking_lot::Mutex<Option<Arc<str>>>,
}

impl ThreadState {
    #[inline]
    pub(crate) fn population(&self) -> usize {
        self.population.load(Relaxed)
    }

    pub(crate) fn set_population(&self, population: usize) {
        self.population.store(population, Relaxed);
    }

    pub(super) fn name_after_current(&self) {
        let (current, mut name) = (std::thread::current(), self.name.lock());
        if name.as_deref() != current.name() {
            *name = current.name().map(Arc::from);
        }
    }

    pub(crate) fn occupant(&self) -> usize {
        self.occupant.load(Relaxed)
    }

    pub(crate) fn is_stuck(&self) -> bool {
        self.entered.load(SeqCst) == STUCK
    }

    /// Notes when the thread enters users' code, or that it leaves. Says whether it was stuck until now.
    pub(crate) fn stamp(&self, nanos: Option<u64>) -> bool {
        self.entered.swap(nanos.map_or(OUTSIDE, |nanos| nanos + STUCK + 1), SeqCst) == STUCK
    }

    pub(crate) fn set_occupant(&self, worker: usize) {
        self.occupant.store(worker, Relaxed);
    }

    /// The stamp of a thread that is inside users' code, and not stuck.
    pub(crate) fn entered(&self) -> Option<u64> {
        self.entered.load(SeqCst).checked_sub(STUCK + 1)
    }

    /// Says `false` if the thread has moved on from that stamp.
    pub(crate) fn mark_stuck(&self, entered: u64) -> bool {
        self.entered.compare_exchange(entered + STUCK + 1, STUCK, SeqCst, SeqCst).is_ok()
    }
}

impl Slot {
    /// `None` while its worker has none.
    pub(crate) fn thread(&self) -> Option<usize> {
        Some(self.thread.load(Relaxed)).filter(|thread| *thread != usize::MAX)
    }
}

impl Workers {
    /// Only the supervisor may ask for a new index.
    pub(crate) fn thread(&self, index: usize) -> &Arc<CachePadded<ThreadState>> {
        while self.threads.count() <= index {
            self.threads.push(Arc::default());
        }
        &self.threads[index]
    }

    pub(crate) fn threads(&self) -> impl Iterator<Item = (usize, &ThreadState)> {
        self.threads.iter().map(|(index, thread)| (index, &***thread))
    }

    pub(super) fn thread_of(&self, slot: &Slot) -> Option<&ThreadState> {
        self.threads.get(slot.thread()?).map(|thread| &***thread)
    }

    pub(crate) fn thread_name(&self, slot: &Slot) -> Option<Arc<str>> {
        self.thread_of(slot)?.name.lock().clone()
    }

    /// Whether its thread is stuck, and it is the one that blocks it.
    pub(crate) fn is_stuck_on(&self, slot: &Slot) -> bool {
        self.thread_of(slot).is_some_and(|thread| thread.is_stuck() && thread.occupant() == slot.id)
    }

    /// Notes which thread a worker is sent to, which may be blocked before the worker gets there.
    pub(crate) fn assign_thread(&self, id: usize, thread: usize) {
        self.slot(id).thread.store(thread, Relaxed);
    }

    /// The worker's task has ended.
    pub(crate) fn unassign_thread(&self, id: usize) {
        let slot = self.slot(id);
        slot.thread.store(usize::MAX, Relaxed);
        let waker = slot.waker.lock().take();
        drop(waker);
        self.set_unavailable(slot, false);
    }
}
