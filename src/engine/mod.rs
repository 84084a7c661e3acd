//! The state that senders, workers and the supervisor share, and the protocols between them.
//!
//! Each file adds one protocol to [`Engine`]. Nothing here starts a thread or polls an actor.
//!
//! Locks nest only in this order, and users' code runs under none of them:
//! `control`, `marks`, `crew`, `room`, `gates`, `roster`, `idle`, `loaded`, `backlog`, a mailbox, a ticket,
//! `timers`.

mod admit;
mod cancel;
mod config;
mod control;
mod end;
mod health;
mod observe;
mod own_queue;
mod room;
mod route;
mod send;
mod shutdown;
mod sizing;
mod slot;
mod steer;
mod take;
mod throttle;
mod timer;
mod wake;

use std::any::Any;
use std::collections::VecDeque;
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use crossbeam_utils::CachePadded;
use dashmap::DashMap;
use futures::channel::mpsc;
use futures::future::BoxFuture;

pub(crate) use admit::{Terms, WhenFull};
pub(crate) use config::Config;
#[cfg(feature = "nats")]
pub(crate) use config::default_logger;
pub(crate) use health::Verdict;
pub(crate) use room::Reservation;
pub(crate) use shutdown::{Claim, GRACE};
pub(crate) use sizing::Target;
pub(crate) use slot::{ThreadState, WorkerHandle};
pub(crate) use take::Started;

use crate::error::Cause;
use crate::job::{Category, JobRecord};
use crate::policy::Overflow;
use crate::queue::{Backlog, Gates, IdleList, JobCounts, KeyAffinity, Rate, Timers, Top};
use crate::report::Event;
use crate::sync::{AtomicBool, AtomicU8, AtomicU64, AtomicUsize, Mutex, SeqCst};
use crate::worker_set::{Limits, WorkerSet};
use slot::{Headcount, Slot};

/// What the engine asks of the supervisor.
pub(crate) enum Command {
    /// Something has changed: look at the crew and the timers again.
    Look,
    /// Run this to its end, or until the pool's.
    Run(BoxFuture<'static, ()>),
    /// A worker has left this thread.
    Vacated(usize),
}

/// The bits of [`Hints::signals`].
mod signal {
    pub(super) const PAUSED: u8 = 1;
    /// No job starts, ever again.
    pub(super) const HALTED: u8 = 2;
    /// Running jobs are cancelled too.
    pub(super) const ABORTED: u8 = 4;
    /// Senders wait for room.
    pub(super) const SENDERS: u8 = 8;
    /// Somebody waits for the pool to be at rest.
    pub(super) const REST: u8 = 16;
    /// A shrink waits for earlier jobs to start.
    pub(super) const MARKS: u8 = 32;
    /// In place of `SENDERS`: room has appeared, and a timer is set to hand it out.
    pub(super) const ROOM_DUE: u8 = 64;
}

/// Words that are read for every job, and seldom written.
struct Hints {
    signals: AtomicU8,
    capacity: AtomicUsize,
    /// How many jobs can run at once on workers that stay, counting those that the pool would start for them.
    places: AtomicUsize,
    /// The number of live jobs past which the pool would start a worker, or `usize::MAX`.
    grows_past: AtomicUsize,
    /// The [`Top`] of the shared backlog, written under its lock.
    top: AtomicU64,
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

/// Counts that no plain job touches.
#[derive(Default)]
struct Counters {
    /// Waiting jobs that more workers would not help.
    held: AtomicUsize,
    /// Workers that have no running job and still cannot take one.
    detained: Headcount,
    /// Retiring workers that are busy. Each has a place for its last job, so that this takes no other's.
    finishing: Headcount,
    /// Jobs that ended in a mailbox since ended tickets were last cleared out.
    ended_in_mailbox: AtomicUsize,
    /// Jobs sent to the `Addr` that the supervisor has yet to pass on, and closes being announced.
    in_transit: AtomicUsize,
    /// Descriptions that the user's queue holds.
    in_user_queue: AtomicUsize,
    refused: AtomicU64,
    retries: AtomicU64,
    restarts: AtomicU64,
    dead_letters: AtomicU64,
    aborted: AtomicUsize,
}

pub(crate) struct Engine {
    pub(crate) config: Config,
    /// The typed receiving end of the pool's `Addr`.
    pub(crate) inlet: Box<dyn Any + Send + Sync>,
    born: Instant,
    ledger: JobCounts,
    hints: CachePadded<Hints>,
    /// The mailbox that senders keep to while every worker is busy.
    favourite: CachePadded<AtomicUsize>,
    idle: CachePadded<Idle>,
    loaded: CachePadded<Loaded>,
    counters: CachePadded<Counters>,
    /// By worker id. A slot outlives its worker, and serves the next with that id.
    slots: boxcar::Vec<Arc<Slot>>,
    threads: boxcar::Vec<Arc<CachePadded<ThreadState>>>,
    roster: CachePadded<Mutex<route::OpenWorkers>>,
    backlog: CachePadded<Mutex<Backlog>>,
    room: CachePadded<Mutex<room::Room>>,
    gates: Mutex<(Gates, KeyAffinity)>,
    rate: Option<Mutex<Rate>>,
    timers: Mutex<Timers<timer::Timer>>,
    set: Mutex<WorkerSet>,
    marks: Mutex<VecDeque<sizing::Mark>>,
    control: Mutex<control::Control>,
    cause: Mutex<Cause>,
    ids: DashMap<Arc<str>, Arc<JobRecord>>,
    categories: DashMap<Arc<str>, Arc<Category>>,
    events: OnceLock<tokio::sync::broadcast::Sender<Event>>,
    changes: tokio::sync::watch::Sender<()>,
    commands: mpsc::UnboundedSender<Command>,
    /// The supervisor's, while that runs.
    runtime: Mutex<Option<tokio::runtime::Handle>>,
    /// A `Command::Look` is on its way.
    look_sent: AtomicBool,
    /// A `Timer::FollowUp` is set.
    following_up: AtomicBool,
    /// The stats have changed since the observer last saw them.
    unobserved: AtomicBool,
    /// The supervisor has a timer set for the threads that are inside users' code.
    watching_threads: AtomicBool,
    warned_of_system: AtomicBool,
}

impl Engine {
    /// Makes a pool with no workers, and the stream of its commands for the supervisor.
    pub(crate) fn new(
        config: Config,
        inlet: Box<dyn Any + Send + Sync>,
    ) -> (Arc<Self>, mpsc::UnboundedReceiver<Command>) {
        let (commands, receiver) = mpsc::unbounded();
        let overflow = if let Overflow::Grow(most) = config.overflow { most } else { 0 };
        let hints = Hints {
            signals: AtomicU8::new(0),
            capacity: AtomicUsize::new(config.capacity),
            places: AtomicUsize::new(0),
            grows_past: AtomicUsize::new(usize::MAX),
            top: AtomicU64::new(Top::NONE),
        };
        let engine = Self {
            inlet,
            born: Instant::now(),
            ledger: JobCounts::new(config.stripes),
            hints: CachePadded::new(hints),
            favourite: CachePadded::default(),
            idle: CachePadded::default(),
            loaded: CachePadded::default(),
            counters: CachePadded::default(),
            slots: boxcar::Vec::new(),
            threads: boxcar::Vec::new(),
            roster: CachePadded::default(),
            backlog: CachePadded::new(Mutex::new(Backlog::new(config.order, config.users.queue.is_none()))),
            room: CachePadded::default(),
            gates: Mutex::new((Gates::new(&config.category_limits), KeyAffinity::default())),
            rate: config.start_interval.map(|interval| Mutex::new(Rate::new(interval, config.clock.now()))),
            timers: Mutex::default(),
            set: Mutex::new(WorkerSet::new(Limits {
                bounds: config.bounds,
                elastic: config.elastic,
                overflow,
            })),
            marks: Mutex::default(),
            control: Mutex::default(),
            cause: Mutex::new(Cause::Requested),
            ids: DashMap::new(),
            categories: DashMap::new(),
            events: OnceLock::new(),
            changes: Default::default(),
            commands,
            runtime: Mutex::default(),
            look_sent: AtomicBool::new(false),
            following_up: AtomicBool::new(false),
            unobserved: AtomicBool::new(false),
            watching_threads: AtomicBool::new(false),
            warned_of_system: AtomicBool::new(false),
            config,
        };
        (Arc::new(engine), receiver)
    }

    #[inline]
    fn has_signal(&self, signals: u8) -> bool {
        self.hints.signals.load(SeqCst) & signals != 0
    }

    /// Raises or lowers signals, and gives all of them as they were.
    fn set_signal(&self, signals: u8, raised: bool) -> u8 {
        let before = match raised {
            true => self.hints.signals.fetch_or(signals, SeqCst),
            false => self.hints.signals.fetch_and(!signals, SeqCst),
        };
        crate::sync::write_then_read();
        before
    }

    pub(crate) fn command(&self, command: Command) {
        // A supervisor that has gone needs no telling.
        crate::guard::discard(self.commands.unbounded_send(command));
    }

    /// Asks the supervisor to look again. Requests merge until it calls [`Engine::begin_look`].
    pub(crate) fn look(&self) {
        if !self.look_sent.swap(true, SeqCst) {
            self.command(Command::Look);
        }
    }

    pub(crate) fn begin_look(&self) {
        self.look_sent.swap(false, SeqCst);
    }
}
