//! Timers: what is due when. The supervisor fires them, through Control, so a blocked worker delays none.

use std::collections::BTreeMap;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use futures::channel::oneshot;

use crate::engine::config::Config;
use crate::engine::status::Status;
use crate::job::{JobRecord, Phase, State, TimerKey};
use crate::sync::Mutex;

pub(crate) enum Timer {
    /// The wait for room, the delay or the backoff of this phase of this attempt is over, or its time in a call.
    Phase(Arc<JobRecord>, Phase, usize),
    Deadline(Arc<JobRecord>),
    /// The job that this worker runs may have reached its timeout.
    Timeout(usize),
    /// Wake-ups that may have gone to a blocked thread have had this long to take effect.
    FollowUp(Duration),
    /// A sender that waits may have room now, or the delay of the job in line with this turn is over.
    Room(Option<u64>),
    /// A turn under the rate limit is due.
    Rate,
    /// A tenant's rate lets it start a job.
    Tenants,
    /// A job of this gathered type may have waited long enough for others.
    Gather(u32),
    /// The breaker wants a probe.
    Breaker,
    /// An overload may have begun, or a job may be due to be shed.
    Shed,
    /// The absolute timeout of this lease has passed.
    Lease(u64),
    /// A close has run out of time.
    Abort,
    /// So has the abort that followed it.
    Abandon,
    /// Dropping it wakes a sleeper.
    Sleep(#[expect(dead_code, reason = "held for its drop")] oneshot::Sender<()>),
}

pub(crate) struct Timers {
    config: Arc<Config>,
    status: Arc<Status>,
    queue: Mutex<TimerQueue>,
}

#[derive(Default)]
struct TimerQueue {
    due: BTreeMap<TimerKey, Timer>,
    issued: u64,
    /// When the supervisor will look next. It is woken only for a timer that is due before that.
    next_look: Option<Instant>,
    closed: bool,
}

impl Timers {
    pub(super) fn new(config: &Arc<Config>, status: &Arc<Status>) -> Arc<Self> {
        Arc::new(Self { config: Arc::clone(config), status: Arc::clone(status), queue: Mutex::default() })
    }

    /// Sets no timer if `at` is never, or the pool has ended.
    pub(super) fn set(&self, at: Option<Instant>, timer: Timer) -> Option<TimerKey> {
        let mut queue = self.queue.lock();
        let key = (at.filter(|_| !queue.closed)?, queue.issued);
        queue.issued += 1;
        queue.due.insert(key, timer);
        if queue.next_look.is_none_or(|look| key.0 < look) {
            queue.next_look = at;
            drop(queue);
            self.status.notify_supervisor();
        }
        Some(key)
    }

    pub(super) fn set_after(&self, delay: Duration, timer: Timer) -> Option<TimerKey> {
        self.set(self.config.clock.after(delay), timer)
    }

    /// Sets the timer of a job's present phase. The next change of phase cancels it.
    pub(super) fn set_for_phase(&self, job: &Arc<JobRecord>, state: &mut State, at: Option<Instant>) {
        if at.is_some() {
            state.extras().phase_timer =
                self.set(at, Timer::Phase(Arc::clone(job), state.phase, state.attempt));
        }
    }

    #[inline]
    pub(super) fn cancel(&self, key: Option<TimerKey>) {
        let timer = key.and_then(|key| self.queue.lock().due.remove(&key));
        drop(timer);
    }

    /// Removes a timer that is due, or else says when the next one is.
    pub(super) fn pop_due(&self, now: Instant) -> Result<Timer, Option<Instant>> {
        let queue = &mut *self.queue.lock();
        match queue.due.first_entry() {
            Some(first) if first.key().0 <= now => Ok(first.remove()),
            first => {
                queue.next_look = first.map(|first| first.key().0);
                Err(queue.next_look)
            }
        }
    }

    /// Drops every timer, and takes no more.
    pub(super) fn close(&self) {
        let closed =
            std::mem::replace(&mut *self.queue.lock(), TimerQueue { closed: true, ..TimerQueue::default() });
        closed.due.into_values().for_each(crate::guard::discard);
    }

    pub(super) fn sleep(self: &Arc<Self>, duration: Duration) -> Sleep {
        let ((wake, woken), at) = (oneshot::channel(), self.config.clock.after(duration));
        Sleep { timers: Arc::clone(self), key: self.set(at, Timer::Sleep(wake)), woken: at.map(|_| woken) }
    }
}

/// A sleep on the pool's timers, which needs no runtime. It also ends when the pool does.
pub(crate) struct Sleep {
    timers: Arc<Timers>,
    key: Option<TimerKey>,
    /// `None` for a sleep without end.
    woken: Option<oneshot::Receiver<()>>,
}

impl Future for Sleep {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        self.woken.as_mut().map_or(Poll::Pending, |woken| Pin::new(woken).poll(cx).map(drop))
    }
}

impl Drop for Sleep {
    fn drop(&mut self) {
        self.timers.cancel(self.key);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::fixture::Fixture;

    #[test]
    fn timers_come_due_in_order_and_only_an_earlier_one_wakes_the_supervisor() {
        let (mut fixture, start) = (Fixture::new(0, |_| {}), Instant::now());
        let at = |seconds| start + Duration::from_secs(seconds);
        let woken = [2, 3, 1].map(|lease| {
            fixture.timers.set(Some(at(lease)), Timer::Lease(lease));
            fixture.supervisor_was_notified()
        });
        assert_eq!(woken, [true, false, true]);
        fixture.timers.cancel(fixture.timers.set(Some(start), Timer::Abort));
        let due = [(); 3].map(|()| fixture.timers.pop_due(at(2)));
        assert!(matches!(due, [Ok(Timer::Lease(1)), Ok(Timer::Lease(2)), Err(next)] if next == Some(at(3))));
    }
}
