//! A worker's own view of its slot and its thread.

use std::cell::Cell;
use std::sync::Arc;
use std::task::Waker;

use crossbeam_utils::CachePadded;

use super::slot::{order, sleep};
use super::{Slot, ThreadState, Workers};
use crate::job::SpareBoxes;
use crate::queue::Charge;
use crate::sync::{AcqRel, Acquire, Relaxed};

/// The fewest workers for which a thread is taken to be meant for async jobs.
const CROWD: usize = 16;

/// Only its worker uses it.
pub(crate) struct WorkerHandle {
    pub(in crate::engine) slot: Arc<Slot>,
    pub(in crate::engine) thread: Arc<CachePadded<ThreadState>>,
    /// Where it counts its jobs.
    pub(in crate::engine) stripe: usize,
    /// Grows with each job and each poll, until the worker looks for an overtaken job.
    pub(in crate::engine) since_look_around: u8,
    /// What a tenant has been charged for the job that it has just taken, or for the plain one that it runs.
    pub(in crate::engine) charge: Cell<Option<Charge>>,
    /// That of the last job which it has noted in its slot.
    pub(super) message_type: Cell<&'static str>,
    pub(crate) spares: SpareBoxes,
}

impl Workers {
    /// For a worker that has reached its thread.
    pub(crate) fn handle(&self, id: usize, thread: usize) -> WorkerHandle {
        self.thread(thread).name_after_current();
        WorkerHandle {
            slot: Arc::clone(&self.slots[id]),
            thread: Arc::clone(self.thread(thread)),
            stripe: self.status.jobs().stripe_for(thread),
            since_look_around: 0,
            charge: Cell::new(None),
            message_type: Cell::new(""),
            spares: SpareBoxes::default(),
        }
    }
}

impl WorkerHandle {
    /// Notes that a handler has left its job to a future, or else that one runs or was not async.
    #[inline]
    pub(crate) fn note_handler(&self, is_async: bool) {
        self.note_awaiting(is_async);
        let multiplexes = is_async && self.thread.population() >= CROWD;
        if self.thread.multiplexes.load(Relaxed) != multiplexes {
            self.thread.multiplexes.store(multiplexes, Relaxed);
        }
    }

    /// Notes that a poll of its task begins or ends. With each, some time has passed.
    pub(crate) fn note_poll(&mut self, begins: bool) {
        self.thread.occupied.store(begins, Relaxed);
        self.since_look_around = self.since_look_around.saturating_add(4);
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
        self.thread.population() == 1
    }

    pub(crate) fn set_waker(&self, waker: &Waker) {
        *self.slot.waker.lock() = Some(waker.clone());
    }

    #[inline]
    pub(crate) fn is_retiring(&self) -> bool {
        self.slot.is_retiring()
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

    /// Step 6 of the wake-up protocol. Says whether the worker is parked, and may return to its runtime.
    pub(crate) fn park(&self) -> bool {
        match self.slot.sleep.compare_exchange(sleep::DROWSY, sleep::PARKED, AcqRel, Acquire) {
            Ok(_) => {
                self.slot.mailbox.trim();
                true
            }
            Err(state) => state == sleep::PARKED,
        }
    }
}
