//! The pool's state: pausing, draining, coming to rest, closing and ending.

use futures::channel::oneshot;

use super::{AdmissionWord, Status, flag};
use crate::error::{Cause, JobError, Refusal};
use crate::report::{Event, PoolState};
use crate::sync::{SeqCst, write_then_read};

/// Futures that resolve when this is dropped.
#[derive(Default)]
pub(crate) struct Waiters(Vec<oneshot::Sender<()>>);

impl Waiters {
    pub(crate) fn add(&mut self) -> oneshot::Receiver<()> {
        if self.0.len() == self.0.capacity() {
            self.0.retain(|waiter| !waiter.is_canceled());
        }
        let (waiter, resolved) = oneshot::channel();
        self.0.push(waiter);
        resolved
    }
}

impl Status {
    pub(crate) fn state(&self) -> PoolState {
        let word = self.counts.word();
        match () {
            () if self.has(flag::ENDED) => PoolState::Closed,
            () if self.has(flag::HALTED) => PoolState::Stopping,
            () if word.has(AdmissionWord::CLOSED) => PoolState::Closing,
            () if self.has(flag::PAUSED) => PoolState::Paused,
            () if word.has(AdmissionWord::DRAINING) => PoolState::Draining,
            () => PoolState::Open,
        }
    }

    pub(crate) fn cause(&self) -> Cause {
        *self.cause.lock()
    }

    /// Why the pool refuses jobs from outside for good, if it does.
    pub(crate) fn closed_by(&self) -> Option<Cause> {
        self.counts.word().has(AdmissionWord::CLOSED).then(|| self.cause())
    }

    #[inline]
    pub(crate) fn is_aborted(&self) -> bool {
        self.has(flag::ABORTED)
    }

    /// The error for a waiting job, if the pool has stopped.
    #[inline]
    pub(crate) fn stop_error(&self) -> Option<JobError> {
        self.has(flag::HALTED).then(|| JobError::Stopped(self.cause()))
    }

    /// An `insider` is let into a pool that closes or drains.
    pub(crate) fn check_open(&self, word: AdmissionWord, insider: bool) -> Result<(), Refusal> {
        if word.has(AdmissionWord::SEALED) || (word.has(AdmissionWord::CLOSED) && !insider) {
            Err(Refusal::Closed(self.cause()))
        } else if word.has(AdmissionWord::DRAINING) && !insider {
            Err(Refusal::Draining)
        } else {
            Ok(())
        }
    }

    pub(crate) fn pause(&self) {
        // Under the lock that a close holds, so that no pause can follow one and hold it up.
        let lock = self.rest_waiters.lock();
        let paused = self.closed_by().is_none() && !self.set(flag::PAUSED, true);
        drop(lock);
        if paused {
            self.emit(Event::Paused);
        }
    }

    /// Resolves once somebody finds the pool at rest. With `drain`, jobs from outside are refused until then.
    pub(crate) fn wait_for_rest(&self, drain: bool) -> oneshot::Receiver<()> {
        let mut waiters = self.rest_waiters.lock();
        if self.has(flag::ENDED) {
            return oneshot::channel().1;
        }
        if drain {
            self.counts.raise(AdmissionWord::DRAINING);
        }
        self.set(flag::REST, true);
        waiters.add()
    }

    /// If that is waited for and no job is live: ends a drain, seals a closing pool, and gives those who waited.
    #[inline]
    #[must_use]
    pub(crate) fn come_to_rest(&self) -> Option<Waiters> {
        write_then_read();
        if !self.has(flag::REST) || self.counts.read().live > 0 {
            return None;
        }
        let mut waiters = self.rest_waiters.lock();
        let word = loop {
            let word = self.word_at_rest()?;
            let seal = if word.has(AdmissionWord::CLOSED) { AdmissionWord::SEALED } else { 0 };
            // Fails if a job from inside slips in, which must then end first.
            if self.counts.switch(word, seal, AdmissionWord::DRAINING) {
                break word;
            }
        };
        self.set(flag::REST, false);
        let released = std::mem::take(&mut *waiters);
        drop(waiters);
        if word.has(AdmissionWord::CLOSED) {
            self.ask_for_retirement();
        }
        Some(released)
    }

    /// The admission word, if no job was live or on its way at that word.
    pub(crate) fn word_at_rest(&self) -> Option<AdmissionWord> {
        // In this order, since a job that leaves transit has been accepted first.
        let (in_transit, counts) = (self.in_transit.load(SeqCst), self.counts.read());
        (in_transit == 0 && counts.live == 0).then_some(counts.word)
    }

    pub(crate) fn ask_for_retirement(&self) {
        self.set(flag::RETIREMENT_DUE, true);
        self.notify_supervisor();
    }

    /// Counts a job that is on its way from the `Addr`, and says whether it was sent in time to be
    /// let into a pool that closes or drains.
    pub(crate) fn begin_transit(&self) -> bool {
        self.in_transit.fetch_add(1, SeqCst);
        write_then_read();
        !self.counts.word().has(AdmissionWord::CLOSED | AdmissionWord::DRAINING)
    }

    /// Says whether it was the last.
    #[must_use]
    pub(crate) fn end_transit(&self) -> bool {
        self.in_transit.fetch_sub(1, SeqCst) == 1
    }

    /// Raises the flags of a close or, given its cause, of a stop. Says whether this call halted the pool.
    pub(crate) fn begin_closing(&self, halt: Option<Cause>) -> bool {
        let lock = self.rest_waiters.lock();
        let word = self.counts.word();
        let halts = halt.filter(|_| !self.has(flag::HALTED | flag::ENDED));
        if let Some(cause) = halts {
            // A pool that has closed in good order keeps that as its cause.
            if !word.has(AdmissionWord::SEALED) {
                *self.cause.lock() = cause;
            }
            self.set(flag::HALTED, true);
        }
        self.counts.raise(AdmissionWord::CLOSED | halts.map_or(0, |_| AdmissionWord::SEALED));
        self.set(flag::REST, true);
        drop(lock);
        if !word.has(AdmissionWord::CLOSED) {
            self.emit(Event::Closing(self.cause()));
        }
        halts.is_some()
    }

    /// Gives those who still wait for rest.
    #[must_use]
    pub(crate) fn end(&self) -> Waiters {
        let mut waiters = self.rest_waiters.lock();
        self.set(flag::ENDED, true);
        std::mem::take(&mut waiters)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::fixture::Fixture;

    #[test]
    fn a_closing_pool_is_sealed_only_once_no_job_is_live_or_on_its_way() {
        let status = Fixture::new(0, |_| {}).status;
        status.counts.accept(status.counts.word(), 1).unwrap();
        assert!(status.begin_transit() && !status.begin_closing(None));
        assert!(status.come_to_rest().is_none());
        status.counts.failed(false);
        assert!(status.come_to_rest().is_none());
        assert_eq!(status.check_open(status.counts.word(), true), Ok(()));
        assert!(status.end_transit() && status.come_to_rest().is_some() && status.has(flag::RETIREMENT_DUE));
        assert_eq!(status.check_open(status.counts.word(), true), Err(Refusal::Closed(Cause::Requested)));
    }

    #[test]
    fn the_first_stop_gives_the_cause_and_no_pause_follows_it() {
        let status = Fixture::new(0, |_| {}).status;
        let halts = [Cause::CrashLimit, Cause::Requested].map(|cause| status.begin_closing(Some(cause)));
        status.pause();
        assert_eq!(
            (halts, status.cause(), status.has(flag::PAUSED)),
            ([true, false], Cause::CrashLimit, false)
        );
    }
}
