//! The locks and atomics of the pool, swapped for loom's under `--cfg actix_pool_loom`.

pub(crate) use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};
#[cfg(not(actix_pool_loom))]
pub(crate) use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, AtomicUsize};

#[cfg(actix_pool_loom)]
pub(crate) use loom::sync::MutexGuard;
#[cfg(actix_pool_loom)]
pub(crate) use loom::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, AtomicUsize};
#[cfg(not(actix_pool_loom))]
pub(crate) use parking_lot::{Mutex, MutexGuard};

/// Loom's mutex, without poisoning like the real one.
#[cfg(actix_pool_loom)]
#[derive(Default)]
pub(crate) struct Mutex<T>(loom::sync::Mutex<T>);

#[cfg(actix_pool_loom)]
impl<T> Mutex<T> {
    pub(crate) fn new(value: T) -> Self {
        Self(loom::sync::Mutex::new(value))
    }

    pub(crate) fn lock(&self) -> MutexGuard<'_, T> {
        self.0.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
    }
}

/// Marks the gap between a `SeqCst` write and the `SeqCst` read that must follow it.
///
/// The language orders the two already. Loom treats `SeqCst` accesses as `AcqRel` and needs a fence.
#[inline]
pub(crate) fn write_then_read() {
    #[cfg(actix_pool_loom)]
    loom::sync::atomic::fence(SeqCst);
}
