//! What the pool's timers are for. The supervisor fires them, so a blocked worker delays none.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::channel::oneshot;

use super::Engine;
use crate::error::{Cause, JobError};
use crate::guard::discard;
use crate::job::{JobRecord, Phase, State, TimerKey};

/// How many timers fire before the supervisor sees to its other work.
const BATCH: usize = 1024;

pub(super) enum Timer {
    /// The wait for room, the delay, the timeout or the backoff of this phase of this attempt is over.
    Phase(Arc<JobRecord>, Phase, usize),
    Deadline(Arc<JobRecord>),
    /// Claims that may have gone to a blocked thread have had this long to take effect.
    FollowUp(Duration),
    /// Room has had time to gather.
    Room,
    /// A turn under the rate limit is due.
    Rate,
    /// The absolute timeout of this lease has passed.
    Lease(u64),
    /// A close has run out of time.
    Abort,
    /// So has the abort that followed it.
    Abandon,
    /// Dropping it wakes a sleeper.
    Sleep(#[expect(dead_code, reason = "held for its drop")] oneshot::Sender<()>),
}

/// A sleep on the pool's timers, which needs no runtime. It also ends when the pool does.
pub(crate) struct Sleep {
    engine: Arc<Engine>,
    key: Option<TimerKey>,
    /// `None` for a sleep without end.
    woken: Option<oneshot::Receiver<()>>,
}

impl Future for Sleep {
    type Output = ();

    fn poll(mut self: std::pin::Pin<&mut Self>, cx: &mut std::task::Context<'_>) -> std::task::Poll<()> {
        self.woken
            .as_mut()
            .map_or(std::task::Poll::Pending, |woken| std::pin::Pin::new(woken).poll(cx).map(drop))
    }
}

impl Drop for Sleep {
    fn drop(&mut self) {
        self.engine.cancel_timer(self.key);
    }
}

impl Engine {
    pub(crate) fn sleep(self: &Arc<Self>, duration: Duration) -> Sleep {
        let (wake, woken) = oneshot::channel();
        let at = self.config.clock.after(duration);
        Sleep {
            engine: Arc::clone(self),
            key: at.and_then(|at| self.set_timer(at, Timer::Sleep(wake))),
            woken: at.map(|_| woken),
        }
    }

    pub(super) fn set_timer(&self, at: Instant, timer: Timer) -> Option<TimerKey> {
        let set = self.timers.lock().set(at, timer);
        let (key, sooner) = set.ok()?;
        if sooner {
            self.look();
        }
        Some(key)
    }

    pub(super) fn cancel_timer(&self, key: Option<TimerKey>) {
        let timer = key.and_then(|key| self.timers.lock().cancel(key));
        drop(timer);
    }

    /// Sets the timer of a ticket's present phase. The next change of phase cancels it.
    pub(super) fn set_phase_timer(&self, record: &Arc<JobRecord>, state: &mut State, at: Option<Instant>) {
        if let Some(at) = at {
            let timer = Timer::Phase(Arc::clone(record), state.phase, state.attempt);
            state.track().phase_timer = self.set_timer(at, timer);
        }
    }

    /// Starts the clock on an attempt that is about to enter its handler.
    pub(crate) fn start_timeout(&self, record: &Arc<JobRecord>, attempt: usize) {
        let Some(plan) = &record.plan else { return };
        let now = self.config.clock.now();
        let mut state = record.state.lock();
        if state.phase == Phase::Running && state.attempt == attempt {
            state.track().since = Some(now);
            self.set_phase_timer(record, &mut state, crate::clock::later(now, plan.timeout));
        }
    }

    /// Fires the timers that are due, and says when to come back.
    pub(crate) fn fire_timers(&self) -> Option<Instant> {
        let now = self.config.clock.now();
        for _ in 0..BATCH {
            let due = self.timers.lock().pop_due(now);
            match due {
                Ok(timer) => self.fire(timer),
                Err(next) => return next,
            }
        }
        self.look();
        None
    }

    fn fire(&self, timer: Timer) {
        match timer {
            Timer::Phase(record, phase, attempt) => match (phase, record.plan.as_deref()) {
                (Phase::Offered, _) => self.time_out_in_line(&record),
                (Phase::Waiting, Some(plan)) => self.pass_limit(&record, plan, false),
                (Phase::Running, _) => _ = self.interrupt(&record, attempt, JobError::TimedOut),
                (Phase::BackingOff, Some(plan)) => self.end_backoff(&record, plan, attempt),
                _ => {}
            },
            Timer::Deadline(record) => _ = self.cancel(&record, JobError::Expired),
            Timer::FollowUp(waited) => self.check_claims(waited),
            Timer::Room => self.serve_line(),
            Timer::Rate => self.rate.iter().for_each(|rate| self.tend_rate_line(rate)),
            Timer::Lease(lease) => drop(self.dismiss(lease)),
            Timer::Abort => self.abort_at_limit(Cause::Requested),
            Timer::Abandon => self.abandon(),
            Timer::Sleep(_) => discard(timer),
        }
    }
}
