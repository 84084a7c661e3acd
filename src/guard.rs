//! Panic guards, for every place where the pool runs its users' code.

use std::any::Any;
use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::pin;
use std::task::{Context, Poll, Waker};
use std::thread::LocalKey;

/// Runs `f`, and turns a panic into its message.
#[inline]
pub(crate) fn catch<T>(f: impl FnOnce() -> T) -> Result<T, String> {
    catch_unwind(AssertUnwindSafe(f)).map_err(message_of)
}

/// Runs `f` where a panic has nobody to go to but the process's panic hook.
#[inline]
pub(crate) fn contain(f: impl FnOnce()) {
    let _ = catch(f);
}

/// Drops a value whose `Drop` may panic.
#[inline]
pub(crate) fn discard<T>(value: T) {
    contain(|| drop(value));
}

/// As [`discard`], on a thread that drives no runtime, where the value's `Drop` may block. Waits for it.
pub(crate) fn discard_where_it_may_block(value: impl Send) {
    let (value, runtime) = (Guarded::new(value), tokio::runtime::Handle::try_current().ok());
    std::thread::scope(|scope| {
        let dispose = move || {
            let _entered = runtime.as_ref().map(tokio::runtime::Handle::enter);
            drop(value);
        };
        // With no thread to be had, the value is dropped here.
        let _ = std::thread::Builder::new().spawn_scoped(scope, dispose).map(|thread| thread.join());
    });
}

/// Runs `f` outside tokio's budget for this task. An executor inside `f`, such as futures' `block_on`, would
/// use that up, and then wait for ever for the task to yield.
#[inline]
pub(crate) fn unbudgeted<T>(f: impl FnOnce() -> T) -> T {
    let lifted = pin!(tokio::task::unconstrained(async { f() }));
    match lifted.poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(result) => result,
        Poll::Pending => unreachable!("the block awaits nothing"),
    }
}

/// Runs `f`, which may call a hook that leads back here, unless this thread is four deep already.
pub(crate) fn nest<T>(depth: &'static LocalKey<Cell<usize>>, f: impl FnOnce() -> T) -> Option<T> {
    let outer = depth.get();
    (outer < 4).then(|| {
        depth.set(outer + 1);
        let result = f();
        depth.set(outer);
        result
    })
}

/// A user's value that the pool keeps, and drops under a guard on whichever thread lets go last.
pub(crate) struct Guarded<T>(Option<T>);

impl<T> Guarded<T> {
    pub(crate) fn new(value: T) -> Self {
        Self(Some(value))
    }

    /// For an owner that drops the guard next.
    pub(crate) fn take(&mut self) -> Option<T> {
        self.0.take()
    }
}

impl<T> std::ops::Deref for Guarded<T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.0.as_ref().expect("emptied only when dropped")
    }
}

impl<T> std::ops::DerefMut for Guarded<T> {
    fn deref_mut(&mut self) -> &mut T {
        self.0.as_mut().expect("emptied only when dropped")
    }
}

impl<T> Drop for Guarded<T> {
    fn drop(&mut self) {
        discard(self.0.take());
    }
}

#[cold]
fn message_of(payload: Box<dyn Any + Send>) -> String {
    let text = payload.downcast_ref::<&str>().copied();
    let text = text.or_else(|| payload.downcast_ref::<String>().map(String::as_str));
    let message = text.unwrap_or("a value that is not text").to_owned();
    // The payload is the user's too. If dropping it panics, leak the second one.
    if let Err(second) = catch_unwind(AssertUnwindSafe(|| drop(payload))) {
        std::mem::forget(second);
    }
    message
}
