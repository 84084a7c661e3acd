//! Workers: what the rest of the pool sees of each worker and each thread, which of them are idle, and how
//! they are woken.

mod activity;
mod burst;
mod call;
mod handle;
mod idle;
mod open;
mod slot;
mod thread;
mod wake;

use std::collections::VecDeque;
use std::sync::Arc;

use crossbeam_utils::CachePadded;

pub(crate) use burst::Burst;
pub(crate) use handle::WorkerHandle;
pub(crate) use open::{Standing, Supply};
pub(crate) use slot::Slot;
pub(crate) use thread::ThreadState;

use self::activity::MessageTypes;
use self::idle::IdleList;
use self::open::OpenWorkers;
use self::slot::Headcount;
use crate::engine::config::Config;
use crate::engine::status::Status;
use crate::engine::timers::Timers;
use crate::sync::{AtomicBool, AtomicUsize, Mutex};

pub(crate) struct Workers {
    config: Arc<Config>,
    status: Arc<Status>,
    timers: Arc<Timers>,
    /// By worker id. A slot outlives its worker, and serves the next with that id.
    slots: boxcar::Vec<Arc<Slot>>,
    threads: boxcar::Vec<Arc<CachePadded<ThreadState>>>,
    // Locks nest in this order: open, idle, loaded.
    open: CachePadded<Mutex<OpenWorkers>>,
    idle: CachePadded<Idle>,
    loaded: CachePadded<Loaded>,
    open_count: AtomicUsize,
    /// The two numbers of the latest [`Supply`].
    places: AtomicUsize,
    grows_past: AtomicUsize,
    /// Workers that have no running job and still cannot take one.
    unavailable: Headcount,
    /// Retiring workers that are busy. Each has a place for its last job, so that this takes no other's.
    finishing: Headcount,
    /// Workers that hold a job which has been interrupted, and so no longer counts as running.
    lingering: Headcount,
    /// Workers whose actor has started, and has not ended.
    actors: AtomicUsize,
    joined: AtomicUsize,
    message_types: MessageTypes,
    /// A `Timer::FollowUp` is set.
    following_up: AtomicBool,
}

#[derive(Default)]
struct Idle {
    list: Mutex<IdleList>,
    /// Copies of the list's length and first worker, written under its lock.
    count: AtomicUsize,
    first: AtomicUsize,
}

/// The mailboxes that may hold jobs for a thief.
#[derive(Default)]
struct Loaded {
    list: Mutex<VecDeque<usize>>,
    count: AtomicUsize,
}

impl Workers {
    pub(super) fn new(config: &Arc<Config>, status: &Arc<Status>, timers: &Arc<Timers>) -> Arc<Self> {
        Arc::new(Self {
            config: Arc::clone(config),
            status: Arc::clone(status),
            timers: Arc::clone(timers),
            slots: boxcar::Vec::new(),
            threads: boxcar::Vec::new(),
            open: CachePadded::default(),
            idle: CachePadded::default(),
            loaded: CachePadded::default(),
            open_count: AtomicUsize::new(0),
            places: AtomicUsize::new(0),
            grows_past: AtomicUsize::new(usize::MAX),
            unavailable: Headcount::default(),
            finishing: Headcount::default(),
            lingering: Headcount::default(),
            actors: AtomicUsize::new(0),
            joined: AtomicUsize::new(0),
            message_types: MessageTypes::new(),
            following_up: AtomicBool::new(false),
        })
    }

    /// For an id that the pool has given out.
    #[inline]
    pub(super) fn slot(&self, id: usize) -> &Slot {
        &self.slots[id]
    }

    /// For an id that may be a guess.
    #[inline]
    pub(super) fn get(&self, id: usize) -> Option<&Slot> {
        self.slots.get(id).map(|slot| &**slot)
    }

    pub(super) fn slots(&self) -> impl ExactSizeIterator<Item = &Slot> {
        (0..self.slots.count()).map(|id| self.slot(id))
    }
}
