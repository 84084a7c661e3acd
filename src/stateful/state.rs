//! A worker's state, which one job at a time borrows, and whether the last one left it whole.

use std::future::poll_fn;
use std::rc::Rc;
use std::task::Poll;

use futures::lock::Mutex;

use crate::pool::ThisWorker;

/// The actor and its job's future share it. The future only borrows the value, which is therefore dropped
/// with the actor, under the pool's guard, and never while a handler unwinds.
///
/// Nobody waits for the lock, unless a message to the actor's own address comes in mid-job.
pub(super) struct State<S>(Rc<Mutex<Contents<S>>>);

struct Contents<S> {
    value: S,
    /// False from a job's start until it has ended undisturbed.
    is_whole: bool,
}

impl<S> State<S> {
    pub(super) fn new(value: S) -> Self {
        Self(Rc::new(Mutex::new(Contents { value, is_whole: true })))
    }

    pub(super) fn share(&self) -> Self {
        Self(Rc::clone(&self.0))
    }

    /// Runs a job of the worker `W` on the value.
    pub(super) async fn lend<W: 'static, R>(self, job: impl AsyncFnOnce(&mut S) -> R) -> R {
        let mut contents = self.0.lock().await;
        contents.is_whole = false;
        let reply = job(&mut contents.value).await;
        // A handler that saw the cancel may have returned half way. So the job stays unfinished for one more
        // poll, in which the pool stops it and rebuilds the worker.
        poll_fn(|cx| {
            if !ThisWorker::<W>::is_cancelled() {
                return Poll::Ready(());
            }
            cx.waker().wake_by_ref();
            Poll::Pending
        })
        .await;
        contents.is_whole = true;
        reply
    }

    pub(super) fn is_whole(&self) -> bool {
        self.0.try_lock().is_some_and(|contents| contents.is_whole)
    }

    /// Gives the value, if nothing else shares it.
    pub(super) fn into_value(self) -> Option<S> {
        Rc::into_inner(self.0).map(|contents| contents.into_inner().value)
    }
}
