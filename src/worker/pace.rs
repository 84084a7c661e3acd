//! How long a worker holds on to its thread: while it has jobs, and when it has just run out.

use std::cell::RefCell;
use std::task::{Context, Waker};
use std::time::{Duration, Instant};

use crate::clock::{Nanos, WorkerClock};
use crate::engine::WorkerHandle;
use crate::spin::{SPIN_TIME, SpinBackoff, offer_core};

/// How long a worker runs jobs before timers, I/O and its neighbours get a turn.
const SLICE: Duration = Duration::from_micros(500);

/// How often a spinning worker looks before it offers its core to other threads.
const SPINS: usize = 32;

/// How long a worker lets jobs gather before it goes idle, and how many must come for that to have paid.
const PAUSE: Duration = Duration::from_micros(5);
const WORTH_A_PAUSE: u64 = 4;

/// A pool that accepts a job this often is in full flow.
const FULL_FLOW: Duration = Duration::from_micros(2);

/// Fewer jobs than this are not worth taking from a sender that is still at work.
const FEW: usize = 256;

/// So many jobs of a slice have the time of their start checked. Beyond that they are so short that it would show.
const WATCHED: u32 = 64;

thread_local! {
    /// The workers that have given way, on a thread with no runtime to keep them.
    static DEFERRED: RefCell<Option<Vec<Waker>>> = const { RefCell::new(None) };
}

/// One stretch of jobs, until the worker gives way or waits.
///
/// The exact clock costs as much as a short job, so it is read ever more seldom in a run of them. A coarse one,
/// which moves every few milliseconds, is read after every other job, and catches a long one among them.
pub(super) struct Slice {
    clock: WorkerClock,
    steps: u32,
    /// The value of `steps` when the worker last went idle.
    idle_at: u32,
    began_coarsely: coarsetime::Instant,
    /// When its first job began.
    began: Option<Nanos>,
    look_is_due: bool,
    over: bool,
    gave_way: bool,
}

impl Slice {
    pub(super) fn new(clock: WorkerClock) -> Self {
        Self {
            clock,
            steps: 0,
            idle_at: 0,
            began_coarsely: coarsetime::Instant::now_without_cache_update(),
            began: None,
            look_is_due: false,
            over: false,
            gave_way: false,
        }
    }

    /// Begins another, unless the worker has yet to give way. Being polled again shows no turn of the timers.
    pub(super) fn renew(&mut self) {
        if self.gave_way || !self.over {
            *self = Self::new(self.clock);
        }
    }

    #[inline]
    pub(super) fn is_over(&mut self) -> bool {
        if std::mem::take(&mut self.look_is_due) {
            self.look();
        }
        self.over
    }

    /// Looks at a clock.
    pub(super) fn look(&mut self) {
        let now = coarsetime::Instant::now_without_cache_update();
        self.over |= (now != self.began_coarsely && now.duration_since(self.began_coarsely) >= SLICE.into())
            || ((self.steps.is_power_of_two() || self.steps.is_multiple_of(64))
                && self.began.is_some_and(|began| self.clock.stamp().since(began) >= Nanos::of(SLICE)));
    }

    /// Whether the worker has just given way, so that the actor's timers may be due.
    pub(super) fn gave_way(&self) -> bool {
        self.gave_way
    }

    /// Whether jobs have come one after another since the worker was idle.
    #[inline]
    pub(super) fn is_a_stream(&self) -> bool {
        self.steps - self.idle_at > 2
    }

    pub(super) fn end_stream(&mut self) {
        self.idle_at = self.steps;
    }

    /// Counts a job that begins, and gives the time unless that is still about what it last gave.
    #[inline]
    #[must_use]
    pub(super) fn step(&mut self) -> Option<Nanos> {
        self.steps += 1;
        self.look_is_due = self.steps.is_multiple_of(2);
        if self.steps > WATCHED {
            return None;
        }
        if self.steps == 1 {
            self.began = Some(self.clock.stamp());
            return self.began;
        }
        // No look came before this job, so the one before it may have been long.
        let is_late = || coarsetime::Instant::now_without_cache_update() != self.began_coarsely;
        (self.look_is_due && is_late()).then(|| self.clock.stamp())
    }

    pub(super) fn give_way(&mut self, cx: &mut Context<'_>) {
        self.gave_way = true;
        give_way(cx);
    }
}

/// Has the task polled again once the thread has seen to its timers, its I/O and its other tasks.
pub(super) fn give_way(cx: &mut Context<'_>) {
    let deferred =
        DEFERRED.with_borrow_mut(|wakers| wakers.as_mut().map(|wakers| wakers.push(cx.waker().clone())));
    if deferred.is_none() && std::pin::pin!(tokio::task::yield_now()).poll(cx).is_ready() {
        cx.waker().wake_by_ref();
    }
}

/// Runs one turn of a thread that drives no runtime, and only then wakes the workers that have given way.
/// Woken at once, they would go before the tasks that other threads have woken.
pub(crate) fn defer_yields<T>(turn: impl FnOnce() -> T) -> T {
    DEFERRED.set(Some(Vec::new()));
    let result = turn();
    DEFERRED.take().into_iter().flatten().for_each(Waker::wake);
    result
}

/// Holds back for a moment if the worker has caught up with its senders. Taking each job as it comes
/// would pull the mailbox out of the sender's cache every time.
#[inline]
pub(super) fn let_jobs_gather(handle: &WorkerHandle) {
    if handle.has_thread_to_itself() && handle.is_at_senders_heels(FEW) {
        (0..2).for_each(|_| std::thread::yield_now());
    }
}

/// Waits for a few jobs to gather before a worker goes idle, where senders have lately been that quick. Until it is
/// idle they need not wake it, and it takes their jobs in one go. Says whether any came.
pub(super) fn pause(backoff: &mut SpinBackoff, accepted: impl Fn() -> u64) -> bool {
    if !backoff.is_worth_a_try() {
        return false;
    }
    let (before, start) = (accepted(), Instant::now());
    let mut now = start;
    while now - start < PAUSE
        && let Some(back) = offer_core(now, |away| is_full_flow(accepted() - before, away))
    {
        now = back;
    }
    let gathered = accepted() - before;
    backoff.note(gathered >= WORTH_A_PAUSE);
    gathered > 0
}

/// Waits a moment for `claimed`, if `backoff` allows, and says whether it came.
pub(super) fn spin(
    backoff: &mut SpinBackoff,
    claimed: impl Fn() -> bool,
    accepted: impl Fn() -> u64,
) -> bool {
    if !backoff.is_worth_a_try() {
        return false;
    }
    let (mut began, mut in_time) = (None, true);
    while in_time && !(0..SPINS).any(|_| claimed() || (std::hint::spin_loop(), false).1) {
        let now = Instant::now();
        let (start, before) = *began.get_or_insert_with(|| (now, accepted()));
        let flowed = |time| is_full_flow(accepted() - before, time);
        let spent = offer_core(now, flowed).unwrap_or(now) - start;
        in_time = spent < SPIN_TIME || (claimed() && flowed(spent));
    }
    backoff.note(in_time);
    claimed()
}

/// Whether so many jobs in this time show that the worker's core has gone to its senders, and not to a stranger.
/// It then costs them less if it goes on offering its core than if it parks and has to be woken.
fn is_full_flow(accepted: u64, time: Duration) -> bool {
    u128::from(accepted) * FULL_FLOW.as_nanos() >= time.as_nanos()
}
