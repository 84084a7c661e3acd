//! A caller's side of [spinning](crate::spin): for a moment, its future asks to be polled again
//! and leaves no waker. Its executor runs other tasks meanwhile, and the worker has nobody to wake.

use std::cell::Cell;
use std::time::{Duration, Instant};

use crate::spin::{SPIN_TIME, SpinBackoff, offer_core};

/// How long a caller waits before it offers its core, unless its worker has lately needed that.
const OWN_CORE: Duration = Duration::from_micros(3);

/// For how many replies that is remembered.
const MEMORY: u8 = 64;

/// What the callers on one thread have learnt.
#[derive(Clone, Copy)]
struct Lately {
    backoff: SpinBackoff,
    /// For how many more replies the core is offered at once.
    shares_core: u8,
}

thread_local! {
    static LATELY: Cell<Lately> = const { Cell::new(Lately { backoff: SpinBackoff::FRESH, shares_core: 0 }) };
}

#[inline]
fn lately<T>(change: impl FnOnce(&mut Lately) -> T) -> T {
    let mut lately = LATELY.get();
    let result = change(&mut lately);
    LATELY.set(lately);
    result
}

#[derive(Clone, Copy)]
pub(super) enum Spinning {
    NotYet,
    /// It has let the executor's other tasks go first once, which needs no clock.
    Once,
    Since(Instant),
    Over,
}

impl Spinning {
    /// Says whether to ask to be polled again, and not to leave a waker.
    #[inline]
    pub(super) fn goes_on(&mut self, has_reply: impl Fn() -> bool) -> bool {
        *self = match *self {
            Self::Over => return false,
            Self::NotYet if !lately(|lately| lately.backoff.is_worth_a_try()) => Self::Over,
            _ if has_reply() => Self::paid(),
            Self::NotYet => Self::Once,
            Self::Once => Self::wait(None, has_reply),
            Self::Since(start) => Self::wait(Some(start), has_reply),
        };
        !matches!(self, Self::Over)
    }

    #[inline]
    fn paid() -> Self {
        lately(|lately| lately.backoff.note(true));
        Self::Over
    }

    fn wait(start: Option<Instant>, has_reply: impl Fn() -> bool) -> Self {
        let (Lately { backoff, shares_core }, now) = (LATELY.get(), Instant::now());
        let start = start.unwrap_or(now);
        // Another reply of this thread has been awaited in vain, which has told us enough.
        if backoff.is_skipping() {
            return Self::Over;
        }
        if now - start >= SPIN_TIME {
            lately(|lately| lately.backoff.note(false));
            return Self::Over;
        }
        if (shares_core > 0 || now - start >= OWN_CORE) && offer_core(now, |_| false).is_some() && has_reply()
        {
            lately(|lately| lately.shares_core = shares_core.checked_sub(1).unwrap_or(MEMORY));
            return Self::paid();
        }
        Self::Since(start)
    }
}
