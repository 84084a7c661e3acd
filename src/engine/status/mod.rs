//! Status: what every part reads. The counts of jobs, the flags, the pool's state, and the ways out to
//! listeners, logs and the supervisor.

mod counts;
mod events;
mod incidents;
mod lifecycle;

use std::sync::{Arc, OnceLock};

use crossbeam_utils::CachePadded;
use futures::channel::mpsc;
use futures::future::BoxFuture;

pub(crate) use counts::{AdmissionWord, Counts, JobCounts};
pub(crate) use lifecycle::Waiters;

use self::incidents::Incidents;
use crate::engine::config::Config;
use crate::error::Cause;
use crate::report::{Event, Stats};
use crate::sync::{AtomicBool, AtomicU64, AtomicUsize, Mutex, Relaxed, SeqCst, write_then_read};

/// What the engine asks of the supervisor.
pub(crate) enum Command {
    /// Something has changed: look at the workers and the timers again.
    Look,
    /// Run this to its end, or until the pool's.
    Run(BoxFuture<'static, ()>),
    /// A worker has left this thread.
    Vacated(usize),
}

/// The flags, which are read for every job and seldom written.
pub(crate) mod flag {
    pub(crate) const PAUSED: usize = 1;
    /// No job starts, ever again.
    pub(crate) const HALTED: usize = 1 << 1;
    /// Running jobs are cancelled too.
    pub(crate) const ABORTED: usize = 1 << 2;
    pub(crate) const ENDED: usize = 1 << 3;
    /// Senders wait for room.
    pub(crate) const SENDERS: usize = 1 << 4;
    /// In place of `SENDERS`: room has appeared, and a timer is set to hand it out.
    pub(crate) const ROOM_DUE: usize = 1 << 5;
    /// Somebody waits for the pool to be at rest.
    pub(crate) const REST: usize = 1 << 6;
    /// A shrink waits for earlier jobs to start.
    pub(crate) const SHRINK_PENDING: usize = 1 << 7;
    /// No job is accepted any more, and the workers are yet to be told to retire.
    pub(crate) const RETIREMENT_DUE: usize = 1 << 8;
    /// Ready jobs go to the fair queue, from now on.
    pub(crate) const TENANTS: usize = 1 << 9;
    pub(crate) const RATE_LIMITED: usize = 1 << 10;
    pub(crate) const BREAKER_OPEN: usize = 1 << 11;
    /// Jobs that wait too long are shed.
    pub(crate) const OVERLOADED: usize = 1 << 12;
}

/// A count that only `Stats` reads.
#[derive(Clone, Copy)]
pub(crate) enum Total {
    Refused,
    Retries,
    Restarts,
    DeadLetters,
    Shed,
}

pub(crate) struct Status {
    config: Arc<Config>,
    counts: JobCounts,
    flags: CachePadded<AtomicUsize>,
    capacity: CachePadded<AtomicUsize>,
    /// The stats have changed since the observer last saw them.
    unobserved: CachePadded<AtomicBool>,
    totals: [AtomicU64; 5],
    /// Jobs sent to the `Addr` that the supervisor has yet to pass on, and closes being announced.
    in_transit: AtomicUsize,
    /// Dropped once the pool is at rest. Every change of the pool's state is made under this lock.
    rest_waiters: Mutex<Waiters>,
    cause: Mutex<Cause>,
    events: OnceLock<tokio::sync::broadcast::Sender<Event>>,
    /// Events that came about under a lock, in order, for the supervisor to emit.
    unannounced: Mutex<Vec<Event>>,
    changes: tokio::sync::watch::Sender<()>,
    commands: mpsc::UnboundedSender<Command>,
    /// A `Command::Look` is on its way.
    look_sent: AtomicBool,
    warned_of_system: AtomicBool,
    crashes: Incidents,
    dead_letters: Incidents,
}

impl Status {
    pub(super) fn new(config: &Arc<Config>) -> (Arc<Self>, mpsc::UnboundedReceiver<Command>) {
        let (commands, receiver) = mpsc::unbounded();
        let flags = if config.starts_with_tenants() { flag::TENANTS } else { 0 }
            | config.start_interval.map_or(0, |_| flag::RATE_LIMITED);
        let status = Self {
            config: Arc::clone(config),
            counts: JobCounts::new(config.stripes),
            flags: CachePadded::new(AtomicUsize::new(flags)),
            capacity: CachePadded::new(AtomicUsize::new(config.capacity)),
            unobserved: CachePadded::default(),
            totals: Default::default(),
            in_transit: AtomicUsize::new(0),
            rest_waiters: Mutex::default(),
            cause: Mutex::new(Cause::Requested),
            events: OnceLock::new(),
            unannounced: Mutex::default(),
            changes: Default::default(),
            commands,
            look_sent: AtomicBool::new(false),
            warned_of_system: AtomicBool::new(false),
            crashes: Incidents::default(),
            dead_letters: Incidents::default(),
        };
        (Arc::new(status), receiver)
    }

    #[inline]
    pub(super) fn jobs(&self) -> &JobCounts {
        &self.counts
    }

    #[inline]
    pub(crate) fn accepted(&self) -> u64 {
        self.counts.word().accepted()
    }

    /// Whether any of these flags is raised.
    #[inline]
    pub(super) fn has(&self, flags: usize) -> bool {
        self.flags.load(SeqCst) & flags != 0
    }

    #[inline]
    pub(crate) fn is_rate_limited(&self) -> bool {
        self.has(flag::RATE_LIMITED)
    }

    /// Raises or lowers flags, and says whether any of them was raised before.
    pub(super) fn set(&self, flags: usize, raised: bool) -> bool {
        let before =
            if raised { self.flags.fetch_or(flags, SeqCst) } else { self.flags.fetch_and(!flags, SeqCst) };
        write_then_read();
        before & flags != 0
    }

    #[inline]
    pub(super) fn capacity(&self) -> usize {
        self.capacity.load(SeqCst)
    }

    pub(super) fn set_capacity(&self, capacity: usize) {
        self.capacity.store(capacity, SeqCst);
        self.stats_changed();
    }

    pub(super) fn count(&self, total: Total) {
        self.totals[total as usize].fetch_add(1, Relaxed);
        self.stats_changed();
    }

    pub(crate) fn count_refusal(&self) {
        self.count(Total::Refused);
    }

    /// All but the counts of workers.
    pub(super) fn job_stats(&self) -> Stats {
        let (counts, total) = (self.counts.read(), |total: Total| self.totals[total as usize].load(Relaxed));
        Stats {
            capacity: self.capacity(),
            waiting: counts.waiting,
            running: counts.running(),
            accepted: counts.word.accepted(),
            refused: total(Total::Refused),
            ended: counts.succeeded + counts.failed,
            succeeded: counts.succeeded,
            failed: counts.failed,
            retries: total(Total::Retries),
            restarts: total(Total::Restarts),
            dead_letters: total(Total::DeadLetters),
            shed: total(Total::Shed),
            overloaded: self.has(flag::OVERLOADED),
            breaker_open: self.has(flag::BREAKER_OPEN),
            ..Stats::default()
        }
    }

    /// Has the supervisor show the stats to the observer soon, if there is one. It comes after the change.
    #[inline]
    pub(super) fn stats_changed(&self) {
        if self.config.users.meter.is_some() && !self.is_unobserved() && !self.unobserved.swap(true, SeqCst) {
            self.notify_supervisor();
        }
    }

    #[inline]
    pub(crate) fn is_unobserved(&self) -> bool {
        self.unobserved.load(SeqCst)
    }

    /// Comes before the stats are read for the observer.
    pub(super) fn begin_observing(&self) {
        self.unobserved.swap(false, SeqCst);
    }

    pub(crate) fn command(&self, command: Command) {
        // A supervisor that has gone needs no telling.
        crate::guard::discard(self.commands.unbounded_send(command));
    }

    /// Asks the supervisor to look again. Requests merge until it calls [`Status::begin_look`].
    pub(crate) fn notify_supervisor(&self) {
        if !self.look_sent.swap(true, SeqCst) {
            self.command(Command::Look);
        }
    }

    pub(crate) fn begin_look(&self) {
        self.look_sent.swap(false, SeqCst);
    }
}
