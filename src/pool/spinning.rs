//! A caller's side of [spinning](crate::spin): for a moment, its future asks to be polled again
//! and leaves no waker. Its executor runs other tasks meanwhile, and the worker has nobody to wake.

use std::cell::Cell;
use std::time::Instant;

use crate::engine::Config;
use crate::spin::{SPIN_TIME, SpinBackoff};

thread_local! {
    static LUCK: Cell<SpinBackoff> = const { Cell::new(SpinBackoff::FRESH) };
}

fn with_backoff<T>(change: impl FnOnce(&mut SpinBackoff) -> T) -> T {
    let mut spin_backoff = LUCK.get();
    let result = change(&mut spin_backoff);
    LUCK.set(spin_backoff);
    result
}

#[derive(Clone, Copy)]
pub(super) enum Spinning {
    NotYet,
    /// It has been polled so often, which needs no clock.
    Polled(u8),
    Since(Instant),
    Over,
}

impl Spinning {
    /// Says whether to spin in this poll, if the reply is not there.
    #[inline]
    pub(super) fn goes_on(&mut self, config: &Config) -> bool {
        *self = match *self {
            Self::NotYet if !config.on_current_arbiter && with_backoff(SpinBackoff::is_worth_a_try) => {
                Self::Polled(1)
            }
            Self::Polled(1) => Self::Polled(2),
            Self::Polled(_) => Self::Since(Instant::now()),
            Self::Since(start) if start.elapsed() < SPIN_TIME => Self::Since(start),
            Self::Since(_) => {
                with_backoff(|spin_backoff| spin_backoff.note(false));
                Self::Over
            }
            Self::NotYet | Self::Over => Self::Over,
        };
        !matches!(self, Self::Over)
    }

    /// The reply has come.
    #[inline]
    pub(super) fn paid(&mut self) {
        if !matches!(std::mem::replace(self, Self::Over), Self::Over) {
            with_backoff(|spin_backoff| spin_backoff.note(true));
        }
    }
}
