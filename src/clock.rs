//! The time, as the pool's timers see it.

use std::sync::Weak;
use std::time::{Duration, Instant};

use tokio::runtime::Handle;

/// Longer than this means never, and keeps every sum clear of overflow.
const FOREVER: Duration = Duration::from_secs(30 * 365 * 24 * 60 * 60);

/// Which clock a pool reads.
pub(crate) enum Clock {
    /// The operating system's: the pool's threads have runtimes of their own.
    System,
    /// That of this runtime, which a test may have paused, whichever thread asks. A pool that has ended does not
    /// keep the runtime's descriptors open for it.
    Runtime(Weak<Handle>),
}

impl Clock {
    pub(crate) fn now(&self) -> Instant {
        match self {
            Self::System => Instant::now(),
            Self::Runtime(runtime) => {
                // Entering would panic on a thread whose locals are being destroyed.
                let may_enter = !Handle::try_current().is_err_and(|error| error.is_thread_local_destroyed());
                let runtime = runtime.upgrade().filter(|_| may_enter);
                let _entered = runtime.as_deref().map(Handle::enter);
                tokio::time::Instant::now().into_std()
            }
        }
    }

    /// The moment `delay` from now, or `None` for never.
    pub(crate) fn after(&self, delay: Duration) -> Option<Instant> {
        later(self.now(), delay)
    }
}

/// The moment `delay` after `from`, or `None` for never.
pub(crate) fn later(from: Instant, delay: Duration) -> Option<Instant> {
    (!is_never(delay)).then(|| from + delay)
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
