//! The trait that a state implements, and what its handlers can ask of their pool.

use std::fmt;
use std::marker::PhantomData;

use actix::Message;

use super::Stateful;
use crate::pool::{Pool, Progress, ThisWorker};
use crate::report::JobInfo;

/// Handles the message `M` in an `async fn` that holds `&mut self`. [`Stateful`] makes a worker of the type,
/// and has an example.
#[diagnostic::on_unimplemented(
    message = "`{Self}` has no async handler for the message `{M}`",
    label = "`{Self}` does not implement `AsyncHandler<{M}>`",
    note = "add `impl AsyncHandler<{M}> for {Self}`, with `async fn handle(&mut self, message: {M}, job: \
            &JobContext<Self>)`, which returns the message's result"
)]
pub trait AsyncHandler<M: Message>: Sized + 'static {
    /// Runs one job, and gives its reply. No other job of this worker starts until it returns.
    ///
    /// A cancel or a timeout drops the future at its next `await`, and the state with it.
    #[expect(async_fn_in_trait, reason = "the future stays on its worker's thread, so it need not be `Send`")]
    async fn handle(&mut self, message: M, job: &JobContext<Self>) -> M::Result;
}

/// `S: AsyncHandler<Self>`, seen from the message. It is `pub` only because [`Stateful`]'s bounds name it.
///
/// With a bound on the state, rustc settles the message's type before it has seen the message. It then reports a missing
/// handler as one for `_`, or as a mismatch with the state's only message. A bound on the message has to wait.
pub trait HasAsyncHandler<S>: Message + 'static {
    /// Calls the handler.
    fn run_on(self, state: &mut S, job: &JobContext<S>) -> impl Future<Output = Self::Result>;
}

impl<S: AsyncHandler<M>, M: Message + 'static> HasAsyncHandler<S> for M {
    fn run_on(self, state: &mut S, job: &JobContext<S>) -> impl Future<Output = M::Result> {
        state.handle(self, job)
    }
}

/// What [`WorkerContext`](crate::WorkerContext) gives an actor, for an [`AsyncHandler`] of the state `S`.
///
/// Outside a pool there is no id and no job.
// The pointer keeps it on the worker's thread, the only one where it finds its worker.
pub struct JobContext<S>(PhantomData<*const S>);

impl<S: 'static> JobContext<S> {
    pub(super) fn new() -> Self {
        Self(PhantomData)
    }

    /// A handle for jobs that push jobs, as [`WorkerContext::pool`](crate::WorkerContext::pool) gives.
    #[must_use]
    pub fn pool(&self) -> Pool<Stateful<S>> {
        ThisWorker::pool()
    }

    /// The worker's id, which it keeps when it is rebuilt.
    #[must_use]
    pub fn worker_id(&self) -> Option<usize> {
        ThisWorker::<Stateful<S>>::id()
    }

    /// The job that the worker runs.
    #[must_use]
    pub fn job(&self) -> Option<JobInfo> {
        ThisWorker::<Stateful<S>>::job()
    }

    /// Every job that the worker runs: one for each message of a [`Gathered`](crate::Gathered), in the same order.
    #[must_use]
    pub fn jobs(&self) -> Vec<JobInfo> {
        ThisWorker::<Stateful<S>>::jobs()
    }

    /// Whether the job was cancelled, has timed out, or the pool was aborted. A handler that goes long
    /// without an `await` should ask now and then, and return early. Its state is then built anew.
    #[must_use]
    pub fn is_cancelled(&self) -> bool {
        ThisWorker::<Stateful<S>>::is_cancelled()
    }

    /// Where the job reports its progress. It can be moved to another task or thread.
    #[must_use]
    pub fn progress(&self) -> Progress {
        ThisWorker::<Stateful<S>>::progress()
    }
}

impl<S> fmt::Debug for JobContext<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("JobContext").finish_non_exhaustive()
    }
}
