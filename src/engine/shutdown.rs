//! The shutdown protocol.
//!
//! `close`:
//! 1. raises `CLOSED` in the intake word, so each job from outside was accepted before or is refused;
//! 2. waits for rest. Whoever sees it raises `SEALED`, by an exchange that fails if a job from
//!    inside has slipped in, and tells every worker to retire.
//!
//! `stop`:
//! 3. raises `HALTED` and `SEALED` at once, seals the backlog, and closes every mailbox;
//! 4. ends the jobs that it finds. A job that a sender has yet to place meets a closed mailbox and
//!    then the sealed backlog, and that sender ends it.
//!
//! `abort`:
//! 5. also raises `ABORTED`, and interrupts each running job.
//!
//! The supervisor:
//! 6. publishes the report once no job is live, every worker is dropped and every thread joined.

use std::sync::Arc;
use std::time::Duration;

use futures::channel::oneshot;

use super::control::Waiters;
use super::timer::Timer;
use super::{Engine, signal};
use crate::error::{Cause, JobError};
use crate::guard::discard;
use crate::job::{JobRecord, Listener, Phase};
use crate::queue::AdmissionWord;
use crate::report::{DeadLetter, Event, Report};
use crate::sync::{Relaxed, SeqCst};
use crate::worker_set::WorkerSet;

/// How long an abort waits for what it may leave behind.
pub(crate) const GRACE: Duration = Duration::from_millis(50);

#[derive(Default)]
pub(super) struct Ending {
    /// Futures that would take the unstarted jobs.
    claims: usize,
    /// Each with its ticket, if a caller hears of it too.
    unstarted: Vec<(DeadLetter, Option<Arc<JobRecord>>)>,
    /// The supervisor is to wait no longer for blocked threads.
    gave_up: bool,
    /// Set at the end: the handlers that still ran.
    abandoned: Option<usize>,
    /// The futures have been told.
    announced: bool,
    waiters: Waiters,
}

impl Ending {
    pub(super) fn is_over(&self) -> bool {
        self.abandoned.is_some()
    }
}

/// The right to the unstarted jobs of a stopped pool. Without one, they are dead letters.
pub(crate) struct Claim(Arc<Engine>);

impl Claim {
    pub(crate) fn new(engine: &Arc<Engine>) -> Self {
        engine.control.lock().ending.claims += 1;
        Self(Arc::clone(engine))
    }

    pub(crate) fn take(&self) -> Vec<DeadLetter> {
        let unstarted = std::mem::take(&mut self.0.control.lock().ending.unstarted);
        let mut letters: Vec<_> = unstarted.into_iter().map(|(letter, _)| letter).collect();
        letters.sort_by_key(|letter| letter.job.number);
        letters
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        let mut control = self.0.control.lock();
        control.ending.claims -= 1;
        let unclaimed = if control.ending.claims == 0 {
            std::mem::take(&mut control.ending.unstarted)
        } else {
            Vec::new()
        };
        drop(control);
        for (letter, record) in unclaimed {
            let has_listener = record.is_some_and(|record| {
                let mut state = record.state.lock();
                state.reported = state.listener == Listener::Nobody;
                !state.reported
            });
            if has_listener { discard(letter) } else { self.0.dead_letter(letter) }
        }
    }
}

impl Engine {
    #[inline]
    pub(crate) fn is_aborted(&self) -> bool {
        self.has_signal(signal::ABORTED)
    }

    /// The error for a waiting job, if the pool has stopped.
    pub(super) fn stop_error(&self) -> Option<JobError> {
        self.has_signal(signal::HALTED).then(|| JobError::Stopped(*self.cause.lock()))
    }

    /// Why the pool refuses jobs from outside for good, if it does.
    pub(crate) fn closed_by(&self) -> Option<Cause> {
        self.ledger.word().has(AdmissionWord::CLOSED).then(|| *self.cause.lock())
    }

    /// Steps 1 and 2.
    pub(crate) fn close(&self) {
        self.begin_closing(None);
    }

    /// Raises the flags of a close or, given its cause, of a stop. Says whether this call halted the pool.
    fn begin_closing(&self, halt: Option<Cause>) -> bool {
        // Keeps the pool from ending before it has said that it is closing.
        self.begin_transit();
        let control = self.control.lock();
        let was_open = !self.ledger.word().has(AdmissionWord::CLOSED);
        let halts = halt.filter(|_| !self.has_signal(signal::HALTED) && !control.ending.is_over());
        if let Some(cause) = halts {
            // A pool that has closed in good order keeps that as its cause.
            if !self.ledger.word().has(AdmissionWord::SEALED) {
                *self.cause.lock() = cause;
            }
            self.set_signal(signal::HALTED, true);
        }
        self.ledger.raise(AdmissionWord::CLOSED | if halts.is_some() { AdmissionWord::SEALED } else { 0 });
        self.set_signal(signal::REST, true);
        drop(control);
        if was_open {
            let cause = *self.cause.lock();
            self.emit(Event::Closing(cause));
        }
        self.resume();
        self.serve_line();
        self.end_transit();
        self.look();
        halts.is_some()
    }

    /// Steps 3 and 4.
    pub(crate) fn stop(&self, cause: Cause) {
        if self.begin_closing(Some(cause)) {
            self.backlog.lock().sealed = true;
            self.stop_error().inspect(|error| self.fail_waiting_jobs(error));
            self.with_crew(WorkerSet::retire_all);
        }
    }

    /// Step 5.
    pub(crate) fn abort(&self, cause: Cause) {
        if cause == Cause::SystemStopped {
            self.warn_of_lost_system();
        }
        self.stop(cause);
        if self.set_signal(signal::ABORTED, true) & signal::ABORTED == 0 {
            for id in 0..self.slots.count() {
                self.running_ticket(id).inspect(|record| self.abort_running(record));
                self.nudge(id);
            }
            self.look();
        }
    }

    pub(super) fn abort_running(&self, record: &Arc<JobRecord>) {
        let state = record.state.lock();
        let running = (state.phase == Phase::Running).then_some(state.attempt);
        drop(state);
        running.inspect(|attempt| _ = self.interrupt(record, *attempt, JobError::Cancelled));
    }

    /// Counts a running job that was cancelled, if an abort did it.
    pub(super) fn count_cancelled(&self) {
        if self.is_aborted() {
            self.counters.aborted.fetch_add(1, Relaxed);
        }
    }

    /// Turns a close into an abort after `limit`.
    pub(crate) fn limit_close(&self, limit: Duration) {
        self.config.clock.after(limit).and_then(|at| self.set_timer(at, Timer::Abort));
    }

    pub(super) fn abort_at_limit(&self, cause: Cause) {
        self.abort(cause);
        self.config.clock.after(GRACE).and_then(|at| self.set_timer(at, Timer::Abandon));
    }

    pub(super) fn abandon(&self) {
        self.control.lock().ending.gave_up = true;
    }

    /// Keeps a stopped job for the report. Gives it back if it is none, or nobody would take it.
    pub(super) fn hand_back(
        &self,
        letter: DeadLetter,
        heard: Option<&Arc<JobRecord>>,
    ) -> Result<(), Box<DeadLetter>> {
        if matches!(letter.reason, JobError::Stopped(_)) {
            let ending = &mut self.control.lock().ending;
            if ending.claims > 0 && !ending.is_over() {
                heard.inspect(|record| record.state.lock().reported = true);
                ending.unstarted.push((letter, heard.cloned()));
                return Ok(());
            }
        }
        Err(Box::new(letter))
    }

    /// Whether no job and no worker is left.
    pub(crate) fn is_empty_for_good(&self) -> bool {
        let set = self.set.lock();
        set.ending
            && set.tally.workers == 0
            && self.counters.in_transit.load(SeqCst) == 0
            && self.ledger.counts().live == 0
    }

    pub(crate) fn gave_up(&self) -> bool {
        self.control.lock().ending.gave_up
    }

    pub(crate) fn has_ended(&self) -> bool {
        self.control.lock().ending.is_over()
    }

    /// The supervisor is going. Workers that have no task will get none.
    pub(crate) fn orphan(&self) {
        self.with_crew(|set| {
            set.orphaned = true;
            std::mem::take(&mut set.unspawned).into_iter().for_each(|(id, _)| set.remove(id));
        });
    }

    /// On the current arbiter, tasks are dropped in no set order, so the last one ends the pool.
    pub(crate) fn finish_if_orphaned(&self) {
        let set = self.set.lock();
        let last = self.config.on_current_arbiter && set.orphaned && set.tally.workers == 0;
        drop(set);
        if last {
            self.finish(0);
        }
    }

    /// Step 6. `blocking_calls` is how many calls of `spawn_blocking` are left to run out.
    pub(crate) fn finish(&self, blocking_calls: usize) {
        let abandoned =
            blocking_calls + self.slots.iter().filter(|(_, slot)| slot.work.busy.load(SeqCst)).count();
        let mut control = self.control.lock();
        if control.ending.is_over() {
            return;
        }
        control.ending.abandoned = Some(abandoned);
        let rest_waiters = std::mem::take(&mut control.rest_waiters);
        drop(control);
        self.with_crew(WorkerSet::release_all);
        self.check_marks();
        let timers = self.timers.lock().close();
        timers.for_each(discard);
        self.observe();
        let cause = *self.cause.lock();
        self.emit(Event::Closed(cause));
        let mut control = self.control.lock();
        control.ending.announced = true;
        let waiters = std::mem::take(&mut control.ending.waiters);
        drop(control);
        discard((rest_waiters, waiters));
    }

    /// Resolves once the pool has ended.
    pub(crate) fn when_ended(&self) -> oneshot::Receiver<()> {
        let ending = &mut self.control.lock().ending;
        if ending.announced { oneshot::channel().1 } else { ending.waiters.add() }
    }

    pub(crate) fn report(&self, unstarted: Vec<DeadLetter>) -> Report {
        let abandoned = self.control.lock().ending.abandoned.unwrap_or_default();
        let cause = *self.cause.lock();
        Report {
            cause,
            unstarted,
            cancelled: self.counters.aborted.load(Relaxed),
            abandoned,
            stats: self.stats(),
        }
    }
}
