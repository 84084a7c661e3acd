//! One worker's slot: its queues, its orders, and the job that it runs.

use std::sync::Arc;
use std::task::Waker;

use crossbeam_utils::CachePadded;

use super::Workers;
use super::activity::Activity;
use super::call::OpenCall;
use crate::clock::Nanos;
use crate::engine::timers::Timer;
use crate::error::JobError;
use crate::job::{JobRecord, TimerKey};
use crate::queue::{Mailbox, RankedQueue};
use crate::sync::{AcqRel, Acquire, AtomicBool, AtomicU8, AtomicUsize, Mutex, Relaxed, SeqCst};

/// The values of [`Slot::sleep`].
pub(super) mod sleep {
    /// Not in the idle list.
    pub(crate) const AWAKE: u8 = 0;
    /// In the idle list, and still watching this word.
    pub(crate) const DROWSY: u8 = 1;
    /// In the idle list, and in need of its waker.
    pub(crate) const PARKED: u8 = 2;
}

/// The bits of [`Slot::orders`].
pub(super) mod order {
    pub(crate) const RETIRE: u8 = 1;
    /// Its attempt was cancelled. Raised under that job's lock, so it never hits the next job.
    pub(crate) const CANCELLED: u8 = 2;
    /// As `CANCELLED`, for a timeout.
    pub(crate) const TIMED_OUT: u8 = 4;
}

pub(crate) struct Slot {
    pub(crate) id: usize,
    pub(crate) mailbox: Mailbox,
    /// The jobs that no other worker may take.
    pub(crate) pinned: RankedQueue,
    work: CachePadded<Work>,
    /// Leaves `AWAKE`, and returns to it, only under the idle list's lock.
    pub(super) sleep: AtomicU8,
    orders: AtomicU8,
    /// Woken, and yet to take step 7 of the wake-up protocol.
    pub(super) summoned: AtomicBool,
    /// In the list of loaded mailboxes. Written under that list's lock.
    pub(super) listed: AtomicBool,
    /// Its worker is no part of the pool's size.
    pub(super) extra: AtomicBool,
    /// Its actor has started, and has not ended.
    has_actor: AtomicBool,
    /// Whether it is in the counts of these names.
    unavailable: AtomicBool,
    finishing: AtomicBool,
    lingering: AtomicBool,
    /// The index of its thread, or `usize::MAX` while it has none.
    pub(super) thread: AtomicUsize,
    pub(super) waker: Mutex<Option<Waker>>,
}

/// What a worker writes for each job.
#[derive(Default)]
#[repr(C)] // Keeps the activity within one cache line, for the survey.
struct Work {
    activity: Activity,
    has_job: AtomicBool,
    running: Mutex<Running>,
}

#[derive(Default)]
struct Running {
    /// With the number of its attempt. A plain job has no record.
    job: Option<(Arc<JobRecord>, usize)>,
    call: Option<Box<OpenCall>>,
    times_out: Option<Nanos>,
    /// It stays set from one job to the next, so most jobs touch no timer. If it fires early, it is set again.
    timer: Option<(Nanos, TimerKey)>,
}

impl Slot {
    pub(super) fn new(id: usize) -> Self {
        Self {
            id,
            mailbox: Mailbox::default(),
            pinned: RankedQueue::new(),
            work: CachePadded::default(),
            sleep: AtomicU8::new(sleep::AWAKE),
            orders: AtomicU8::new(0),
            summoned: AtomicBool::new(false),
            listed: AtomicBool::new(false),
            extra: AtomicBool::new(false),
            has_actor: AtomicBool::new(false),
            unavailable: AtomicBool::new(false),
            finishing: AtomicBool::new(false),
            lingering: AtomicBool::new(false),
            thread: AtomicUsize::new(usize::MAX),
            waker: Mutex::new(None),
        }
    }

    #[inline]
    pub(super) fn has_order(&self, orders: u8) -> bool {
        self.orders.load(Acquire) & orders != 0
    }

    /// Raises or lowers orders, and says whether that changed anything.
    pub(super) fn set_order(&self, orders: u8, raised: bool) -> bool {
        match raised {
            true => self.orders.fetch_or(orders, AcqRel) & orders != orders,
            false => self.orders.fetch_and(!orders, AcqRel) & orders != 0,
        }
    }

    #[inline]
    pub(crate) fn is_retiring(&self) -> bool {
        self.has_order(order::RETIRE)
    }

    pub(crate) fn is_extra(&self) -> bool {
        self.extra.load(Relaxed)
    }

    /// Whether its handler has a job, even one that has timed out.
    pub(crate) fn has_job(&self) -> bool {
        self.work.has_job.load(Relaxed)
    }

    #[inline]
    pub(crate) fn is_unavailable(&self) -> bool {
        self.unavailable.load(Relaxed)
    }

    pub(crate) fn is_busy(&self) -> bool {
        self.has_job() || self.is_unavailable()
    }

    #[inline]
    pub(super) fn activity(&self) -> &Activity {
        &self.work.activity
    }

    pub(crate) fn has_actor(&self) -> bool {
        self.has_actor.load(SeqCst)
    }

    /// Whether a job that waits for it would start at once.
    pub(crate) fn is_ready(&self) -> bool {
        self.has_actor() && !self.is_busy()
    }

    pub(crate) fn load(&self) -> usize {
        self.mailbox.len() + usize::from(self.is_busy()) + usize::from(!self.pinned.is_empty())
    }

    pub(crate) fn wake(&self) {
        // The waker is that of the worker's own task, so this runs no user's code under the lock.
        if let Some(waker) = &*self.waker.lock() {
            waker.wake_by_ref();
        }
    }

    pub(super) fn with_call<T>(&self, change: impl FnOnce(&mut Option<Box<OpenCall>>) -> T) -> T {
        change(&mut self.work.running.lock().call)
    }

    pub(crate) fn running_job(&self) -> Option<(Arc<JobRecord>, usize)> {
        self.work.running.lock().job.clone()
    }

    #[inline]
    pub(crate) fn set_running_job(&self, job: Option<(Arc<JobRecord>, usize)>) {
        let mut running = self.work.running.lock();
        running.times_out = None;
        let last = std::mem::replace(&mut running.job, job);
        drop((running, last));
    }
}

/// How many slots have a certain flag raised.
#[derive(Default)]
pub(super) struct Headcount(AtomicUsize);

impl Headcount {
    fn set(&self, flag: &AtomicBool, raised: bool) {
        if flag.swap(raised, SeqCst) != raised {
            self.0.fetch_add(if raised { 1 } else { usize::MAX }, SeqCst);
        }
    }

    /// The sum can dip below zero for an instant.
    pub(super) fn get(&self) -> usize {
        self.0.load(SeqCst).cast_signed().max(0).cast_unsigned()
    }
}

impl Workers {
    /// The worker takes a job up just before that is counted as running, and lets go after the job's hooks.
    #[inline]
    pub(crate) fn set_has_job(&self, slot: &Slot, has_job: bool) {
        slot.work.has_job.store(has_job, Relaxed);
        if !has_job {
            slot.activity().clear();
        }
        if slot.is_retiring() {
            self.recount_finishing(slot);
        }
    }

    /// Follows any change to whether the worker retires or is busy. Two threads may do so at once, so
    /// each looks again after it has written. If both miss a change, the worker's departure mends it.
    #[cold]
    pub(super) fn recount_finishing(&self, slot: &Slot) {
        loop {
            let finishing = slot.is_retiring() && slot.is_busy();
            if slot.finishing.load(SeqCst) == finishing {
                return;
            }
            self.finishing.set(&slot.finishing, finishing);
        }
    }

    pub(crate) fn set_unavailable(&self, slot: &Slot, unavailable: bool) {
        if !unavailable {
            // First, or the place that it has only while it is unavailable would seem free.
            self.finishing.set(&slot.finishing, false);
        }
        self.unavailable.set(&slot.unavailable, unavailable);
        if slot.is_retiring() {
            self.recount_finishing(slot);
        }
    }

    /// Only the slot's worker calls this.
    pub(crate) fn set_has_actor(&self, slot: &Slot, has_actor: bool) {
        if slot.has_actor() != has_actor {
            slot.has_actor.store(has_actor, SeqCst);
            self.actors.fetch_add(if has_actor { 1 } else { usize::MAX }, Relaxed);
        }
    }

    /// How many workers have an actor that has started.
    pub(crate) fn actors(&self) -> usize {
        self.actors.load(Relaxed)
    }

    pub(crate) fn unavailable(&self) -> usize {
        self.unavailable.get()
    }

    pub(crate) fn lingering(&self) -> usize {
        self.lingering.get()
    }

    /// Tells a worker that its attempt is over. The caller holds the job's lock.
    pub(crate) fn interrupt(&self, id: usize, error: &JobError) {
        let slot = self.slot(id);
        self.set_unavailable(slot, true);
        self.lingering.set(&slot.lingering, true);
        slot.set_order(if *error == JobError::TimedOut { order::TIMED_OUT } else { order::CANCELLED }, true);
        slot.wake();
    }

    /// The worker has let go of the attempt that was interrupted. The caller holds the job's lock.
    pub(crate) fn clear_interruption(&self, slot: &Slot) {
        slot.set_order(order::CANCELLED | order::TIMED_OUT, false);
        self.lingering.set(&slot.lingering, false);
        self.status.stats_changed();
    }

    /// Why the worker's present job must stop, if it must.
    #[inline]
    pub(crate) fn interruption(&self, slot: &Slot) -> Option<JobError> {
        if slot.has_order(order::TIMED_OUT) {
            return Some(JobError::TimedOut);
        }
        (slot.has_order(order::CANCELLED) || self.status.is_aborted()).then_some(JobError::Cancelled)
    }

    /// Sets when the worker's running job times out.
    #[inline]
    pub(crate) fn set_timeout(&self, slot: &Slot, at: Nanos) {
        let mut running = slot.work.running.lock();
        running.times_out = Some(at);
        if running.timer.is_none_or(|(due, _)| at < due) {
            self.move_timer(slot, &mut running);
        }
    }

    #[cold]
    fn move_timer(&self, slot: &Slot, running: &mut Running) {
        self.timers.cancel(running.timer.map(|(_, key)| key));
        let set = |at| Some((at, self.timers.set(self.config.clock.instant(at), Timer::Timeout(slot.id))?));
        running.timer = running.times_out.and_then(set);
    }

    /// The worker's timer has fired. Gives its attempt, if that has run out of time.
    #[must_use]
    pub(crate) fn take_overdue(&self, id: usize, now: Nanos) -> Option<(Arc<JobRecord>, usize)> {
        let slot = self.slot(id);
        let mut running = slot.work.running.lock();
        let overdue = running.times_out.take_if(|at| *at <= now);
        self.move_timer(slot, &mut running);
        overdue.and_then(|_| running.job.clone())
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::engine::fixture::Fixture;

    #[test]
    fn one_timer_serves_job_after_job_and_times_out_only_the_one_that_is_overdue() {
        let mut fixture = Fixture::new(1, |_| {});
        let (workers, job) = (Arc::clone(&fixture.workers), fixture.job(|_| {}));
        let at = |seconds| Nanos::of(Duration::from_secs(seconds));
        let timers_set = [1, 2, 3].map(|attempt| {
            workers.slot(0).set_running_job(Some((Arc::clone(&job), attempt)));
            workers.set_timeout(workers.slot(0), at(attempt as u64));
            fixture.supervisor_was_notified()
        });
        assert_eq!(timers_set, [true, false, false]);
        let overdue = [1, 3, 4].map(|now| workers.take_overdue(0, at(now)).map(|(_, attempt)| attempt));
        assert_eq!(overdue, [None, Some(3), None]);
    }
}
