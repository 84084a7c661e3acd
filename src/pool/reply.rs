//! The futures through which a caller hears of one job.

use std::fmt;
use std::marker::PhantomData;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use actix::Message;
use futures::FutureExt;
use futures::channel::oneshot;
use futures::future::OptionFuture;

use super::Completion;
use super::spinning::Spinning;
use crate::engine::Jobs;
use crate::error::{JobError, Refused};
use crate::job::{JobRecord, Phase, State};
use crate::report::{DeadLetter, JobInfo};

/// An accepted job, from `submit`. Await it for the outcome, or drop it to let the job run.
///
/// If it is dropped with a failure unheard, that is a dead letter.
///
/// ```
/// use actix_pool::{Async, JobError, PoolSupervisor};
///
/// # futures::executor::block_on(async {
/// let pool = PoolSupervisor::closures().start()?;
/// let job = pool.submit(Async(std::future::pending::<()>)).await?;
/// job.wait_started().await;
/// job.cancel();
/// assert_eq!(job.await, Err(JobError::Cancelled));
/// # Ok::<(), Box<dyn std::error::Error>>(()) }).unwrap();
/// ```
pub struct JobHandle<R> {
    jobs: Arc<Jobs>,
    record: Arc<JobRecord>,
    /// The outcome has been taken.
    heard: bool,
    /// Dropping this withdraws a job that has not started.
    withdraws: bool,
    reply: PhantomData<fn() -> R>,
}

impl<R> JobHandle<R> {
    /// Ends the job with [`JobError::Cancelled`], and says `false` if it had ended already.
    ///
    /// A waiting job frees its place at once. A running job's future is dropped, and if that future
    /// could touch the actor, the worker is rebuilt. A blocking handler runs on unless it asks
    /// [`ctx.is_cancelled()`](crate::WorkerContext::is_cancelled), and a `Response::fut` runs on regardless.
    ///
    /// The caller hears at once, and a late reply is dropped. A job that still waits for room is refused as
    /// [`Cancelled`](crate::Refusal::Cancelled). A cancelled job is never retried. A task that the handler has
    /// spawned on the runtime is no part of the job, and goes on.
    pub fn cancel(&self) -> bool {
        self.jobs.cancel(&self.record, JobError::Cancelled)
    }

    /// The job's details just now.
    #[must_use]
    pub fn info(&self) -> JobInfo {
        self.jobs.info(&self.record)
    }

    /// Waits until the job has started. Gives `false` if it ends unstarted.
    ///
    /// A worker has then taken it, but may not have called the handler yet, and a cancel can still prevent that.
    pub fn wait_started(&self) -> Completion<bool> {
        when_started(Some(&self.record))
    }

    /// Waits until the job has ended and its worker has let go of it, so that what it used may be freed.
    ///
    /// That is later than its outcome where a blocking handler or a `Response::fut` runs on after a cancel or a
    /// timeout. An abort waits for no `Response::fut`, and nothing waits for tasks that the job has spawned.
    ///
    /// ```
    /// use actix_pool::{Blocking, JobError, PoolSupervisor};
    /// use std::time::Duration;
    ///
    /// # futures::executor::block_on(async {
    /// let pool = PoolSupervisor::closures().job_timeout(Duration::from_millis(1)).start()?;
    /// let (let_go, wait) = std::sync::mpsc::channel::<()>();
    /// let job = pool.submit(Blocking(move || _ = wait.recv())).await?;
    /// let released = job.wait_released(); // first, since awaiting the handle uses it up
    /// assert_eq!(job.await, Err(JobError::TimedOut));
    /// drop(let_go);
    /// released.await;
    /// # Ok::<(), Box<dyn std::error::Error>>(()) }).unwrap();
    /// ```
    pub fn wait_released(&self) -> Completion<()> {
        Completion::new(OptionFuture::from(self.when_released()).map(drop))
    }

    /// `None` if the job has been released.
    pub(crate) fn when_released(&self) -> Option<oneshot::Receiver<()>> {
        self.record.when_released()
    }

    /// Ready once `test` holds for the record, with what it gives.
    #[inline]
    fn poll_state<T>(&self, cx: &Context<'_>, test: impl FnOnce(&mut State) -> Option<T>) -> Poll<T> {
        let mut state = self.record.state.lock();
        if let Some(result) = test(&mut state) {
            return Poll::Ready(result);
        }
        if !state.waker.as_ref().is_some_and(|waker| waker.will_wake(cx.waker())) {
            let stale = state.waker.replace(cx.waker().clone());
            drop((state, stale));
        }
        Poll::Pending
    }

    /// Ready once the job has ended, with its error if it failed.
    #[inline]
    fn poll_ended(&mut self, cx: &Context<'_>) -> Poll<Option<JobError>> {
        let heard = self.heard;
        let error =
            ready!(self.poll_state(cx, |state| (state.published && !heard).then(|| state.take_error())));
        self.heard = true;
        Poll::Ready(error)
    }

    pub(crate) fn record_if_in_line(&self) -> Option<Arc<JobRecord>> {
        self.record.is_offered().then(|| Arc::clone(&self.record))
    }

    /// Ends the job unless it runs, and lets it have no further attempt.
    pub(crate) fn take_back(&self) {
        self.jobs.take_back(&self.record);
    }
}

impl<R: 'static> JobHandle<R> {
    #[inline]
    fn take_reply(&self) -> Result<R, JobError> {
        let mut reply: Option<R> = None;
        self.record.call.swap_reply(&mut reply);
        reply.ok_or(JobError::NoReply)
    }

    /// The outcome as a source hears it: a failure comes with whatever the pool still held.
    pub(crate) fn poll_settled(&mut self, cx: &Context<'_>) -> Poll<Result<R, DeadLetter>> {
        let outcome = ready!(self.poll_ended(cx)).map_or_else(|| self.take_reply(), Err);
        Poll::Ready(outcome.map_err(|error| self.jobs.letter(&self.record, error)))
    }
}

pub(super) fn when_started(record: Option<&JobRecord>) -> Completion<bool> {
    let (waiter, started) = oneshot::channel();
    if let Some(mut state) = record.map(|record| record.state.lock()) {
        if state.attempt > 0 {
            let _ = waiter.send(true);
        } else if state.phase != Phase::Ended {
            state.extras().start_waiters.push(waiter);
        }
    }
    Completion::new(started.map(|started| started.unwrap_or(false)))
}

impl<R: 'static> Future for JobHandle<R> {
    type Output = Result<R, JobError>;

    #[inline]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        Poll::Ready(match ready!(self.poll_ended(cx)) {
            None | Some(JobError::Failed) => self.take_reply(),
            Some(error) => Err(error),
        })
    }
}

impl<R> Drop for JobHandle<R> {
    #[inline]
    fn drop(&mut self) {
        if !self.heard {
            self.jobs.stop_listening(&self.record, self.withdraws);
        }
    }
}

impl<R> fmt::Debug for JobHandle<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("JobHandle").field(&self.info()).finish()
    }
}

/// The future of `send`: a job's reply. Dropping it withdraws a job that has not started.
///
/// Turn it `into` a [`JobHandle`] to cancel the job, or to let it run unawaited.
///
/// Where replies have lately been quick, it wakes its own task for up to 40 µs before it waits to be woken.
///
/// That spares a quick reply the waking of a thread, and other tasks run meanwhile. It does so only where the
/// workers have threads of their own, and ever more seldom while replies are slow.
#[must_use = "dropping this withdraws the job; use `do_send` to send and forget"]
pub struct Reply<R>(JobHandle<R>, Spinning);

impl<R> Reply<R> {
    #[inline]
    pub(super) fn new(jobs: Arc<Jobs>, record: Arc<JobRecord>) -> Self {
        // On the caller's own thread, no worker could reply meanwhile.
        let spinning = if jobs.config().on_current_arbiter { Spinning::Over } else { Spinning::NotYet };
        Self(JobHandle { jobs, record, heard: false, withdraws: true, reply: PhantomData }, spinning)
    }
}

impl<R> From<Reply<R>> for JobHandle<R> {
    fn from(Reply(mut handle, _): Reply<R>) -> Self {
        handle.withdraws = false;
        handle
    }
}

impl<R: 'static> Future for Reply<R> {
    type Output = Result<R, JobError>;

    #[inline]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let Self(handle, spinning) = &mut *self;
        if spinning.goes_on(|| handle.record.is_published()) {
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        handle.poll_unpin(cx)
    }
}

impl<R> fmt::Debug for Reply<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Reply").field(&self.0.info()).finish()
    }
}

/// The future of `submit`: a job's acceptance. Dropping it withdraws a job that has not started.
#[must_use = "dropping this withdraws the job; use `do_send` to send and forget"]
pub struct Submit<M: Message>(Option<Reply<M::Result>>);

impl<M: Message> Submit<M> {
    pub(super) fn new(reply: Reply<M::Result>) -> Self {
        Self(Some(reply))
    }
}

impl<M: Message + 'static> Future for Submit<M> {
    type Output = Result<JobHandle<M::Result>, Refused<M>>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let Some(Reply(handle, _)) = &self.0 else { return Poll::Pending };
        let refusal = ready!(handle.poll_state(cx, |state| {
            match state.extras.as_ref().and_then(|extras| extras.error.as_ref()) {
                Some(JobError::Refused(refusal)) => Some(Some(*refusal)),
                _ => handle.record.has_its_place(state).then_some(None),
            }
        }));
        let Some(mut handle) = self.0.take().map(JobHandle::from) else { return Poll::Pending };
        handle.heard = refusal.is_some();
        Poll::Ready(match refusal {
            Some(reason) => Err(handle.record.refused(reason)),
            None => Ok(handle),
        })
    }
}

impl<M: Message> fmt::Debug for Submit<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Submit").field(&self.0).finish()
    }
}
