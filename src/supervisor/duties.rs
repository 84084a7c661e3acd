//! What the supervisor does each time it is woken.

use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use futures::channel::mpsc::UnboundedReceiver;
use futures::future::BoxFuture;
use futures::stream::{FuturesUnordered, StreamExt};

use super::home::Home;
use super::threads::{StartWorker, Threads};
use crate::clock::{Alarm, earliest};
use crate::engine::{Command, Engine, GRACE};
use crate::error::Cause;

/// The least time between two showings of the stats to the observer.
const OBSERVER_PAUSE: Duration = Duration::from_millis(50);

/// How long a supervisor whose `System` has stopped waits for its workers' threads.
const LAST_WAIT: Duration = Duration::from_secs(1);

pub(super) struct Duties {
    pub(super) engine: Arc<Engine>,
    commands: UnboundedReceiver<Command>,
    errands: FuturesUnordered<BoxFuture<'static, ()>>,
    threads: Threads,
    alarm: Alarm,
    observer_rests_until: Option<Instant>,
    /// After an abort: when to look again at the threads that have not ended.
    grace_ends: Option<Instant>,
    done: bool,
    _home: Home,
}

impl Duties {
    pub(super) fn new(
        engine: Arc<Engine>,
        commands: UnboundedReceiver<Command>,
        start_worker: StartWorker,
        home: Home,
    ) -> Self {
        let threads = Threads::new(Arc::clone(&engine), start_worker);
        let (errands, alarm) = Default::default();
        Self {
            engine,
            commands,
            errands,
            threads,
            alarm,
            observer_rests_until: None,
            grace_ends: None,
            done: false,
            _home: home,
        }
    }

    /// Comes first in each poll: from here on, whatever changes asks for another look.
    pub(super) fn begin_look(&mut self, cx: &mut Context<'_>) {
        self.take_commands(cx);
        self.engine.status.begin_look();
    }

    /// Sees to everything that is due. Ready once the pool has nothing left.
    pub(super) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let timers = self.engine.control.fire_timers();
        let (stuck, load) = (self.engine.control.watch_threads(), self.engine.control.follow_load());
        let (workers, respawn) = self.engine.control.take_unspawned();
        // A worker that lost its thread has said so first, and must not be seated there again.
        let looked_meanwhile = self.take_commands(cx);
        self.threads.read_notices();
        self.threads.review_offers();
        workers.into_iter().for_each(|(id, role)| self.threads.assign(id, role));
        while let Poll::Ready(Some(())) = self.errands.poll_next_unpin(cx) {}
        self.done = self.wind_down() || self.engine.control.gave_up();
        if self.done {
            return Poll::Ready(());
        }
        let next = [stuck, load, respawn, self.observe(), self.grace_ends, self.threads.review_offers()]
            .into_iter()
            .fold(timers, earliest);
        if self.alarm.rings(next, cx) || looked_meanwhile {
            cx.waker().wake_by_ref();
        }
        Poll::Pending
    }

    /// Stops the threads of a pool that ends, and says whether none is left to wait for.
    fn wind_down(&mut self) -> bool {
        let aborted = self.engine.status.is_aborted();
        if !self.engine.control.is_empty_for_good() {
            // Short of an abort, a running job may need a task that an earlier one has spawned.
            if aborted {
                self.threads.stop_vacant();
            }
            return false;
        }
        self.threads.stop_all();
        let clock = &self.engine.config.clock;
        if aborted && self.grace_ends.is_none_or(|end| end <= clock.now()) {
            if self.grace_ends.is_some() && self.threads.only_blocking_calls_remain() {
                return true;
            }
            self.grace_ends = clock.after(GRACE);
        }
        self.threads.all_joined()
    }

    /// Says whether a look was asked for.
    fn take_commands(&mut self, cx: &mut Context<'_>) -> bool {
        let mut look = false;
        while let Poll::Ready(Some(command)) = self.commands.poll_next_unpin(cx) {
            match command {
                Command::Look => look = true,
                Command::Run(errand) => self.errands.push(errand),
                Command::Vacated(thread) => self.threads.vacated(thread),
            }
        }
        look
    }

    /// Shows changed stats to the observer, or says when it will.
    fn observe(&mut self) -> Option<Instant> {
        if !self.engine.status.is_unobserved() {
            return None;
        }
        let clock = &self.engine.config.clock;
        if self.observer_rests_until.is_some_and(|until| clock.now() < until) {
            return self.observer_rests_until;
        }
        self.engine.control.observe();
        self.observer_rests_until = clock.after(OBSERVER_PAUSE);
        None
    }

    /// A supervisor that goes before its pool is done has lost its `System`.
    pub(super) fn abort_unless_done(&self) {
        if !self.done {
            self.engine.control.abort(Cause::SystemStopped);
        }
    }
}

impl Drop for Duties {
    fn drop(&mut self) {
        self.engine.control.orphan();
        self.threads.stop_all();
        self.threads.join_within(if self.done { Duration::ZERO } else { LAST_WAIT });
        self.threads.drop_factory();
        if self.done || !self.engine.config.on_current_arbiter {
            self.engine.control.finish(self.threads.blocking_calls())
        } else {
            self.engine.control.finish_if_orphaned()
        }
        // The engine outlives us in every handle, where our runtime or our waker would keep descriptors open.
        self.engine.jobs.set_runtime(None);
        self.take_commands(&mut Context::from_waker(std::task::Waker::noop()));
    }
}
