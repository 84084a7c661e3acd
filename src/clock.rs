//! The time, as the pool's timers see it.

use std::sync::Weak;
use std::time::{Duration, Instant};

use tokio::runtime::Handle;

/// Longer than this means never, and keeps every sum clear of overflow.
const FOREVER: Duration = Duration::from_secs(30 * 365 * 24 * 60 * 60);

/// The one clock that a pool reads, whichever thread asks.
pub(crate) struct Clock {
    /// The runtime whose clock it is, which a test may have paused. With `None`, it is the operating system's.
    /// Weak, so that a pool which has ended keeps no descriptor open.
    runtime: Option<Weak<Handle>>,
    born: Instant,
}

/// A span of time in one word, or a moment as the span since its [`Clock`] was made.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Nanos(u64);

impl Nanos {
    pub(crate) const NEVER: Self = Self(u64::MAX);

    #[inline]
    pub(crate) fn of(span: Duration) -> Self {
        Self(span.as_secs().saturating_mul(1_000_000_000).saturating_add(span.subsec_nanos().into()))
    }

    #[inline]
    pub(crate) const fn new(nanos: u64) -> Self {
        Self(nanos)
    }

    #[inline]
    pub(crate) fn get(self) -> u64 {
        self.0
    }

    /// For a limit, which may mean never.
    #[inline]
    pub(crate) fn limit(span: Duration) -> Self {
        if is_never(span) { Self::NEVER } else { Self::of(span) }
    }

    #[inline]
    pub(crate) fn plus(self, span: Self) -> Self {
        Self(self.0.saturating_add(span.0))
    }

    #[inline]
    pub(crate) fn since(self, earlier: Self) -> Self {
        Self(self.0.saturating_sub(earlier.0))
    }
}

impl From<Nanos> for Duration {
    #[inline]
    fn from(span: Nanos) -> Self {
        Self::from_nanos(span.0)
    }
}

impl Clock {
    pub(crate) fn new(runtime: Option<Weak<Handle>>) -> Self {
        let clock = Self { runtime, born: Instant::now() };
        Self { born: clock.now(), ..clock }
    }

    #[inline]
    pub(crate) fn now(&self) -> Instant {
        let Some(runtime) = &self.runtime else { return Instant::now() };
        // Entering would panic on a thread whose locals are being destroyed.
        let may_enter = !Handle::try_current().is_err_and(|error| error.is_thread_local_destroyed());
        let runtime = runtime.upgrade().filter(|_| may_enter);
        let _entered = runtime.as_deref().map(Handle::enter);
        tokio::time::Instant::now().into_std()
    }

    /// The moment `delay` from now, or `None` for never.
    pub(crate) fn after(&self, delay: Duration) -> Option<Instant> {
        later(self.now(), delay)
    }

    #[inline]
    pub(crate) fn stamp(&self) -> Nanos {
        Nanos::of(self.now() - self.born)
    }

    pub(crate) fn for_worker(&self) -> WorkerClock {
        WorkerClock { is_the_runtimes: self.runtime.is_some(), born: self.born }
    }

    /// `None` for never.
    pub(crate) fn instant(&self, stamp: Nanos) -> Option<Instant> {
        (stamp != Nanos::NEVER).then(|| self.born + Duration::from(stamp))
    }
}

/// A pool's [`Clock`] as a worker reads it. Where that is a runtime's, the worker is inside the runtime already.
#[derive(Clone, Copy)]
pub(crate) struct WorkerClock {
    is_the_runtimes: bool,
    born: Instant,
}

impl WorkerClock {
    /// As [`Clock::stamp`].
    #[inline(never)]
    pub(crate) fn stamp(&self) -> Nanos {
        let now = if self.is_the_runtimes { tokio::time::Instant::now().into_std() } else { Instant::now() };
        Nanos::of(now - self.born)
    }
}

/// The moment `delay` after `from`, or `None` for never.
pub(crate) fn later(from: Instant, delay: Duration) -> Option<Instant> {
    (!is_never(delay)).then(|| from + delay)
}

/// The time between two starts at a rate of `jobs` in each `period`, unless one of those is zero.
pub(crate) fn spacing(jobs: usize, period: Duration) -> Option<Duration> {
    let nanos = (jobs > 0 && !period.is_zero()).then(|| period.as_nanos().div_ceil(jobs as u128))?;
    Some(u64::try_from(nanos).map_or(Duration::MAX, Duration::from_nanos))
}

/// The moment from which a rate counts a start that was `due` then, and comes `now`. One that is a little late keeps
/// to the schedule, so that coarse timers do not lower the rate.
pub(crate) fn on_schedule(due: Option<Nanos>, now: Nanos) -> Nanos {
    const SLACK: Nanos = Nanos(3_000_000);
    due.filter(|due| now.since(*due) <= SLACK).unwrap_or(now)
}

pub(crate) fn is_never(delay: Duration) -> bool {
    delay >= FOREVER
}

/// The earlier of two moments, where `None` is never.
pub(crate) fn earliest(a: Option<Instant>, b: Option<Instant>) -> Option<Instant> {
    a.into_iter().chain(b).min()
}

/// A timer that can be moved, and costs nothing while it is not set.
#[derive(Default)]
pub(crate) struct Alarm(Option<std::pin::Pin<Box<tokio::time::Sleep>>>);

impl Alarm {
    /// Wakes the task at `at`, and says whether that moment has come.
    pub(crate) fn rings(&mut self, at: Option<Instant>, cx: &mut std::task::Context<'_>) -> bool {
        let Some(at) = at.map(tokio::time::Instant::from_std) else {
            self.0 = None;
            return false;
        };
        let sleep = self.0.get_or_insert_with(|| Box::pin(tokio::time::sleep_until(at)));
        if sleep.deadline() != at {
            sleep.as_mut().reset(at);
        }
        sleep.as_mut().poll(cx).is_ready()
    }
}
