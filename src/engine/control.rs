//! Pausing, draining, and waiting for the pool to be at rest.

use futures::channel::oneshot;

use super::shutdown::Ending;
use super::{Engine, signal};
use crate::guard::discard;
use crate::queue::AdmissionWord;
use crate::report::{Event, PoolState};
use crate::sync::{SeqCst, write_then_read};

#[derive(Default)]
pub(super) struct Control {
    /// Dropped once the pool is at rest.
    pub(super) rest_waiters: Waiters,
    pub(super) ending: Ending,
}

/// Futures that resolve when this is dropped.
#[derive(Default)]
pub(super) struct Waiters(Vec<oneshot::Sender<()>>);

impl Waiters {
    pub(super) fn add(&mut self) -> oneshot::Receiver<()> {
        if self.0.len() == self.0.capacity() {
            self.0.retain(|waiter| !waiter.is_canceled());
        }
        let (waiter, resolved) = oneshot::channel();
        self.0.push(waiter);
        resolved
    }
}

impl Engine {
    pub(crate) fn state(&self) -> PoolState {
        let word = self.ledger.word();
        match () {
            () if self.has_ended() => PoolState::Closed,
            () if self.has_signal(signal::HALTED) => PoolState::Stopping,
            () if word.has(AdmissionWord::CLOSED) => PoolState::Closing,
            () if self.has_signal(signal::PAUSED) => PoolState::Paused,
            () if word.has(AdmissionWord::DRAINING) => PoolState::Draining,
            () => PoolState::Open,
        }
    }

    pub(crate) fn pause(&self) {
        // Under the lock that `close` holds, so that no pause can follow a close and hold it up.
        let control = self.control.lock();
        let paused = !self.ledger.word().has(AdmissionWord::CLOSED)
            && self.set_signal(signal::PAUSED, true) & signal::PAUSED == 0;
        drop(control);
        if paused {
            self.emit(Event::Paused);
        }
    }

    pub(crate) fn resume(&self) {
        if self.set_signal(signal::PAUSED, false) & signal::PAUSED != 0 {
            self.emit(Event::Resumed);
            self.claim_all();
            self.made_progress();
            self.look();
        }
    }

    /// Resolves once no job is live. With `drain`, jobs from outside are refused until then.
    pub(crate) fn when_at_rest(&self, drain: bool) -> oneshot::Receiver<()> {
        let mut control = self.control.lock();
        if control.ending.is_over() {
            return oneshot::channel().1;
        }
        if drain {
            self.ledger.raise(AdmissionWord::DRAINING);
        }
        let at_rest = control.rest_waiters.add();
        self.set_signal(signal::REST, true);
        drop(control);
        self.check_rest();
        at_rest
    }

    /// Called whenever the last live job may have ended: by a worker that has run out of jobs, and
    /// after any job that fails.
    #[inline]
    pub(crate) fn check_rest(&self) {
        write_then_read();
        if self.has_signal(signal::REST) && self.ledger.counts().live == 0 {
            self.come_to_rest();
        }
    }

    fn come_to_rest(&self) {
        let mut control = self.control.lock();
        let word = loop {
            // In this order, since a job that leaves transit has been accepted first.
            let in_transit = self.counters.in_transit.load(SeqCst);
            let counts = self.ledger.counts();
            if in_transit > 0 || counts.live > 0 {
                return;
            }
            let seal = if counts.word.has(AdmissionWord::CLOSED) { AdmissionWord::SEALED } else { 0 };
            // Fails if a job from inside slips in, which must then end first.
            if self.ledger.switch(counts.word, seal, AdmissionWord::DRAINING) {
                break counts.word;
            }
        };
        let waiters = std::mem::take(&mut control.rest_waiters);
        self.set_signal(signal::REST, false);
        drop(control);
        if word.has(AdmissionWord::CLOSED) {
            self.with_crew(crate::worker_set::WorkerSet::retire_all);
            self.look();
        }
        self.made_progress();
        discard(waiters);
    }

    /// Counts a job that is on its way from the `Addr`, and says whether it was sent in time to be
    /// let into a pool that closes or drains.
    pub(crate) fn begin_transit(&self) -> bool {
        self.counters.in_transit.fetch_add(1, SeqCst);
        write_then_read();
        !self.ledger.word().has(AdmissionWord::CLOSED | AdmissionWord::DRAINING)
    }

    pub(crate) fn end_transit(&self) {
        if self.counters.in_transit.fetch_sub(1, SeqCst) == 1 {
            self.check_rest();
        }
    }
}
