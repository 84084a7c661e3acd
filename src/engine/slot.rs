//! What the rest of the pool sees of one worker, and of one thread.

use std::sync::Arc;
use std::task::Waker;

use crossbeam_utils::CachePadded;

use super::Engine;
use crate::error::JobError;
use crate::job::{JobRecord, SpareBoxes};
use crate::queue::{Mailbox, Top};
use crate::sync::{AcqRel, Acquire, AtomicBool, AtomicU8, AtomicU64, AtomicUsize, Mutex, Relaxed, SeqCst};

/// The fewest workers for which a thread is taken to be meant for async jobs.
const CROWD: usize = 16;

/// The values of [`Slot::sleep`].
pub(super) mod sleep {
    /// Not in the idle list.
    pub(in crate::engine) const AWAKE: u8 = 0;
    /// In the idle list, and still watching this word.
    pub(in crate::engine) const DROWSY: u8 = 1;
    /// In the idle list, and in need of its waker.
    pub(in crate::engine) const PARKED: u8 = 2;
}

/// The bits of [`Slot::orders`].
pub(super) mod order {
    pub(in crate::engine) const RETIRE: u8 = 1;
    /// Its attempt was cancelled. Raised under that ticket's lock, so it never hits the next job.
    pub(in crate::engine) const CANCELLED: u8 = 2;
    /// As `CANCELLED`, for a timeout.
    pub(in crate::engine) const TIMED_OUT: u8 = 4;
}

pub(super) struct Slot {
    pub(super) id: usize,
    pub(super) mailbox: Mailbox,
    pub(super) work: CachePadded<Work>,
    /// Leaves `AWAKE`, and returns to it, only under the idle list's lock.
    pub(super) sleep: AtomicU8,
    pub(super) orders: AtomicU8,
    /// Woken, and yet to take step 7 of the wake-up protocol.
    pub(super) summoned: AtomicBool,
    /// In the list of loaded mailboxes. Written under that list's lock.
    pub(super) listed: AtomicBool,
    /// Its worker is no part of the pool's size.
    pub(super) extra: AtomicBool,
    /// Counted in `Counters::detained`.
    pub(super) detained: AtomicBool,
    /// Counted in `Counters::finishing`.
    finishing: AtomicBool,
    /// The [`Top`] of the jobs that are tied to it, written under the backlog's lock.
    pub(super) top: AtomicU64,
    /// The index of its thread, or `usize::MAX` while it has none.
    pub(super) thread: AtomicUsize,
    pub(super) waker: Mutex<Option<Waker>>,
}

/// What a worker writes for each job.
#[derive(Default)]
pub(super) struct Work {
    pub(super) busy: AtomicBool,
    pub(super) record: Mutex<Option<Arc<JobRecord>>>,
}

impl Slot {
    pub(super) fn new(id: usize) -> Self {
        Self {
            id,
            mailbox: Mailbox::default(),
            work: CachePadded::default(),
            sleep: AtomicU8::new(sleep::AWAKE),
            orders: AtomicU8::new(0),
            summoned: AtomicBool::new(false),
            listed: AtomicBool::new(false),
            extra: AtomicBool::new(false),
            detained: AtomicBool::new(false),
            finishing: AtomicBool::new(false),
            top: AtomicU64::new(Top::NONE),
            thread: AtomicUsize::new(usize::MAX),
            waker: Mutex::new(None),
        }
    }

    #[inline]
    pub(super) fn has_order(&self, orders: u8) -> bool {
        self.orders.load(Acquire) & orders != 0
    }

    /// Raises or lowers orders, and says whether that changed anything.
    pub(super) fn set_order(&self, orders: u8, raised: bool) -> bool {
        match raised {
            true => self.orders.fetch_or(orders, AcqRel) & orders != orders,
            false => self.orders.fetch_and(!orders, AcqRel) & orders != 0,
        }
    }

    pub(super) fn is_busy(&self) -> bool {
        self.work.busy.load(Relaxed) || self.detained.load(Relaxed)
    }

    pub(super) fn load(&self) -> usize {
        self.mailbox.len() + usize::from(self.is_busy()) + usize::from(self.top.load(Relaxed) != Top::NONE)
    }

    pub(super) fn wake(&self) {
        // The waker is that of the worker's own task, so this runs no user's code under the lock.
        if let Some(waker) = &*self.waker.lock() {
            waker.wake_by_ref();
        }
    }
}

/// How many slots have a certain flag raised.
#[derive(Default)]
pub(super) struct Headcount(AtomicUsize);

impl Headcount {
    fn set(&self, flag: &AtomicBool, raised: bool) {
        if flag.swap(raised, SeqCst) != raised {
            self.0.fetch_add(if raised { 1 } else { usize::MAX }, SeqCst);
        }
    }

    /// The sum can dip below zero for an instant.
    fn get(&self) -> usize {
        self.0.load(SeqCst).cast_signed().max(0).cast_unsigned()
    }
}

#[derive(Default)]
pub(crate) struct ThreadState {
    /// A hint that a worker is being polled here, or is about to be.
    pub(crate) occupied: AtomicBool,
    /// A hint that many workers live here, that their jobs are async, and that no handler runs which
    /// might block. Being `occupied` is then no reason to avoid the thread, but saves waking another.
    pub(crate) multiplexes: AtomicBool,
    /// How many workers live here. It stays 0 for an arbiter that is not the pool's own.
    pub(crate) population: AtomicUsize,
    /// Under `stuck_after`: 0, `STUCK`, or when the thread last entered users' code.
    pub(super) entered: AtomicU64,
    /// The worker that entered.
    pub(super) occupant: AtomicUsize,
}

impl ThreadState {
    pub(super) const STUCK: u64 = 1;

    pub(crate) fn is_stuck(&self) -> bool {
        self.entered.load(SeqCst) == Self::STUCK
    }
}

/// A worker's own view of its slot. Only that worker uses it.
pub(crate) struct WorkerHandle {
    pub(super) slot: Arc<Slot>,
    pub(super) stripe: usize,
    /// Grows with each job and each poll, until the worker looks for an overtaken job.
    pub(super) since_look_around: u8,
    pub(crate) thread: Arc<CachePadded<ThreadState>>,
    pub(crate) spares: SpareBoxes,
}

impl WorkerHandle {
    /// Notes that a handler has left its job to a future, or else that one runs or was not async.
    #[inline]
    pub(crate) fn note_handler(&self, is_async: bool) {
        let multiplexes = is_async && self.thread.population.load(Relaxed) >= CROWD;
        if self.thread.multiplexes.load(Relaxed) != multiplexes {
            self.thread.multiplexes.store(multiplexes, Relaxed);
        }
    }

    /// Whether its next job would come from a half of its mailbox that holds fewer than `few`, and
    /// that senders are filling.
    #[inline]
    pub(crate) fn is_at_senders_heels(&self, few: usize) -> bool {
        self.slot.mailbox.is_down_to(few)
    }

    /// Whether its present job was cancelled or has timed out.
    #[inline]
    pub(crate) fn is_interrupted(&self) -> bool {
        self.slot.has_order(order::CANCELLED | order::TIMED_OUT)
    }

    /// Whether waiting on its thread holds up no other worker, and none of the user's tasks.
    #[inline]
    pub(crate) fn has_thread_to_itself(&self) -> bool {
        self.thread.population.load(Relaxed) == 1
    }

    /// Notes that its task is polled anew, so some time has passed.
    pub(crate) fn note_poll(&mut self) {
        self.since_look_around = self.since_look_around.saturating_add(8);
    }

    pub(crate) fn set_waker(&self, waker: &Waker) {
        *self.slot.waker.lock() = Some(waker.clone());
    }

    #[inline]
    pub(crate) fn is_retiring(&self) -> bool {
        self.slot.has_order(order::RETIRE)
    }

    /// Whether it is in the idle list, and has not parked since it joined.
    pub(crate) fn is_drowsy(&self) -> bool {
        self.slot.sleep.load(Relaxed) == sleep::DROWSY
    }

    /// Whether it is in the idle list.
    #[inline]
    pub(crate) fn is_idle(&self) -> bool {
        self.slot.sleep.load(Acquire) != sleep::AWAKE
    }
}

impl Engine {
    /// The state of the thread with this index. Only the supervisor may ask for a new index.
    pub(crate) fn thread_state(&self, index: usize) -> &Arc<CachePadded<ThreadState>> {
        while self.threads.count() <= index {
            self.threads.push(Arc::default());
        }
        &self.threads[index]
    }

    /// Notes which thread a worker is sent to, which may be blocked before the worker gets there.
    pub(crate) fn assign_thread(&self, id: usize, thread: usize) {
        self.slots[id].thread.store(thread, Relaxed);
    }

    /// The seat of a worker that has reached its thread.
    pub(crate) fn handle(&self, id: usize, thread: usize) -> WorkerHandle {
        let (slot, stripe) = (Arc::clone(&self.slots[id]), self.ledger.stripe_for(thread));
        WorkerHandle {
            slot,
            stripe,
            since_look_around: 0,
            thread: Arc::clone(self.thread_state(thread)),
            spares: SpareBoxes::default(),
        }
    }

    /// Why the worker's present job must stop, if it must.
    #[inline]
    pub(crate) fn interruption(&self, id: usize) -> Option<JobError> {
        let slot = &self.slots[id];
        if slot.has_order(order::TIMED_OUT) {
            return Some(JobError::TimedOut);
        }
        (slot.has_order(order::CANCELLED) || self.is_aborted()).then_some(JobError::Cancelled)
    }

    /// The ticket of the job that a worker runs.
    pub(crate) fn running_ticket(&self, id: usize) -> Option<Arc<JobRecord>> {
        self.slots[id].work.record.lock().clone()
    }

    /// Counts a job as running on this worker.
    #[inline]
    pub(super) fn take_up_job(&self, handle: &WorkerHandle) {
        handle.slot.work.busy.store(true, Relaxed);
        self.ledger.started(handle.stripe);
        self.note_if_retiring(&handle.slot);
    }

    /// The worker lets go of its job. That comes after the job's hooks, just before it is counted as ended.
    #[inline]
    pub(super) fn let_go_of_job(&self, handle: &WorkerHandle) {
        handle.slot.work.busy.store(false, Relaxed);
        self.note_if_retiring(&handle.slot);
    }

    #[inline]
    fn note_if_retiring(&self, slot: &Slot) {
        if slot.has_order(order::RETIRE) {
            self.recount_finishing(slot);
        }
    }

    /// Follows any change to whether the worker retires or is busy. Two threads may do so at once, so
    /// each looks again after it has written. If both miss a change, the worker's departure mends it.
    #[cold]
    pub(super) fn recount_finishing(&self, slot: &Slot) {
        loop {
            let finishing = slot.has_order(order::RETIRE) && slot.is_busy();
            if slot.finishing.load(SeqCst) == finishing {
                return;
            }
            self.counters.finishing.set(&slot.finishing, finishing);
        }
    }

    pub(super) fn finishing(&self) -> usize {
        self.counters.finishing.get()
    }

    pub(super) fn set_detained(&self, slot: &Slot, detained: bool) {
        if !detained {
            // First, or the place that it has only while it is detained would seem free.
            self.counters.finishing.set(&slot.finishing, false);
        }
        self.counters.detained.set(&slot.detained, detained);
        self.note_if_retiring(slot);
    }

    pub(super) fn detained(&self) -> usize {
        self.counters.detained.get()
    }

    /// The worker has no running job, and yet cannot take one.
    pub(crate) fn detain(&self, handle: &WorkerHandle) {
        self.set_detained(&handle.slot, true);
    }

    /// The worker can take jobs again.
    #[inline]
    pub(crate) fn undetain(&self, handle: &WorkerHandle) {
        if handle.slot.detained.load(Relaxed) {
            self.set_detained(&handle.slot, false);
            self.made_progress();
        }
    }
}
