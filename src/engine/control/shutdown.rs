//! The shutdown protocol.
//!
//! `close`:
//! 1. raises `CLOSED` in the admission word, so each job from outside was accepted before or is refused;
//! 2. waits for rest. Whoever sees it raises `SEALED`, by an exchange that fails if a job from
//!    inside has slipped in, and asks for every worker to retire.
//!
//! `stop`:
//! 3. raises `HALTED` and `SEALED` at once, and ends the jobs that it finds at the gates and in the queues;
//! 4. has every worker retire, which closes its mailbox. A job that was on its way sees `HALTED` at a gate or at the
//!    backlog, where those of a closed mailbox go too, and whoever moves it ends it.
//!
//! `abort`:
//! 5. also raises `ABORTED`, and interrupts each running job.
//!
//! The supervisor:
//! 6. publishes the report once no job is live, every worker is dropped and every thread joined.

use std::time::Duration;

use futures::channel::oneshot;

use super::Control;
use crate::engine::status::Waiters;
use crate::engine::timers::Timer;
use crate::error::Cause;
use crate::guard::discard;
use crate::report::{DeadLetter, Event, Report};
use crate::worker_set::WorkerSet;

/// How long an abort waits for what it may leave behind.
pub(crate) const GRACE: Duration = Duration::from_millis(50);

#[derive(Default)]
pub(super) struct Ending {
    /// The supervisor is to wait no longer for blocked threads.
    pub(super) gave_up: bool,
    /// Set at the end: what still blocked.
    abandoned: Option<usize>,
    /// The futures have been told.
    announced: bool,
    waiters: Waiters,
}

impl Control {
    /// Steps 1 and 2. After `limit`, it turns into an abort.
    pub(crate) fn close(&self, limit: Duration) {
        self.jobs.begin_closing(None);
        self.catch_up();
        self.timers.set_after(limit, Timer::Abort);
    }

    /// Steps 3 and 4.
    pub(crate) fn stop(&self, cause: Cause) {
        self.jobs.stop(cause);
        self.catch_up();
    }

    /// Step 5.
    pub(crate) fn abort(&self, cause: Cause) {
        if cause == Cause::SystemStopped {
            self.status.warn_of_lost_system();
        }
        self.stop(cause);
        self.jobs.abort_running();
    }

    /// Whether no job and no worker is left.
    pub(crate) fn is_empty_for_good(&self) -> bool {
        let set = self.set.lock();
        set.ending && set.tally.workers == 0 && self.status.word_at_rest().is_some()
    }

    pub(crate) fn gave_up(&self) -> bool {
        self.ending.lock().gave_up
    }

    /// The supervisor is going. Workers that have no task will get none.
    pub(crate) fn orphan(&self) {
        self.change(|set| {
            set.retire_all();
            set.orphaned = true;
            std::mem::take(&mut set.unspawned).into_iter().for_each(|(id, _)| set.remove(id));
        });
    }

    /// On the current arbiter, tasks are dropped in no set order, so the last one ends the pool.
    pub(crate) fn finish_if_orphaned(&self) {
        let is_last = |set: &WorkerSet| set.orphaned && set.tally.workers == 0;
        if self.config.on_current_arbiter && is_last(&self.set.lock()) {
            self.finish(0);
        }
    }

    /// Step 6. `blocking_calls` is how many calls of `spawn_blocking` are left to run out.
    pub(crate) fn finish(&self, blocking_calls: usize) {
        let abandoned = blocking_calls + self.workers.slots().filter(|slot| slot.has_job()).count();
        let mut ending = self.ending.lock();
        if ending.abandoned.is_some() {
            return;
        }
        ending.abandoned = Some(abandoned);
        drop(ending);
        let rest_waiters = self.status.end();
        self.change(WorkerSet::release_all);
        self.make_due_shrinks();
        self.timers.close();
        self.observe();
        self.status.announce();
        self.status.emit(Event::Closed(self.status.cause()));
        let mut ending = self.ending.lock();
        ending.announced = true;
        let waiters = std::mem::take(&mut ending.waiters);
        drop(ending);
        discard((rest_waiters, waiters));
    }

    /// Resolves once the pool has ended.
    pub(crate) fn when_ended(&self) -> oneshot::Receiver<()> {
        let mut ending = self.ending.lock();
        if ending.announced { oneshot::channel().1 } else { ending.waiters.add() }
    }

    pub(crate) fn report(&self, unstarted: Vec<DeadLetter>) -> Report {
        let abandoned = self.ending.lock().abandoned.unwrap_or_default();
        Report {
            cause: self.status.cause(),
            unstarted,
            cancelled: self.jobs.aborted(),
            abandoned,
            stats: self.stats(),
        }
    }
}
