//! What a handler can ask of its pool.

use std::fmt;
use std::marker::PhantomData;
use std::sync::Arc;

use actix::{Actor, Context};

use super::Pool;
use super::handle::Holder;
use crate::engine::{Config, Engine};
use crate::error::Cause;
use crate::job::JobRecord;
use crate::report::JobInfo;
use crate::supervisor::Inlet;
use crate::worker::CurrentWorker;

mod sealed {
    pub trait Sealed {}
}

/// Extends a worker's `actix::Context` with its pool, its id and its job.
///
/// An actor that uses this still works outside a pool: it has no id and no job there.
///
/// ```
/// use actix::prelude::*;
/// use actix_pool::{PoolSupervisor, WorkerContext};
///
/// struct Splitter;
/// impl Actor for Splitter { type Context = Context<Self>; }
///
/// #[derive(Message)]
/// #[rtype(result = "()")]
/// struct Split(u32);
///
/// impl Handler<Split> for Splitter {
///     type Result = ();
///     fn handle(&mut self, Split(depth): Split, ctx: &mut Context<Self>) {
///         if depth > 0 {
///             ctx.pool().do_send(Split(depth - 1));
///             ctx.pool().do_send(Split(depth - 1));
///         }
///     }
/// }
///
/// let pool = PoolSupervisor::builder(|| Splitter).start().unwrap();
/// pool.do_send(Split(3));
/// assert_eq!(futures::executor::block_on(pool.close()).stats.succeeded, 15);
/// ```
pub trait WorkerContext<W>: sealed::Sealed {
    /// A handle for jobs that push jobs. It does not keep the pool open, and its jobs pass the
    /// capacity and are accepted during a close or a drain. Outside a pool, it is a closed one.
    ///
    /// A job that awaits the job it pushed holds its worker meanwhile. If every worker does, none is left.
    fn pool(&self) -> Pool<W>;

    /// The worker's id, which it keeps when it is rebuilt.
    fn worker_id(&self) -> Option<usize>;

    /// The job that the worker runs. Of [gathered](crate::PoolBuilder::gather) jobs, the first.
    fn job(&self) -> Option<JobInfo>;

    /// Every job that the worker runs: one for each message of a [`Gathered`](crate::Gathered), in the same order.
    fn jobs(&self) -> Vec<JobInfo>;

    /// Whether its job was cancelled, has timed out, or the pool was aborted. A blocking handler
    /// should ask now and then, and return early.
    fn is_cancelled(&self) -> bool;

    /// Where that job reports its progress. It can be moved into the job's future.
    fn progress(&self) -> Progress;
}

impl<W: Actor<Context = Self>> sealed::Sealed for Context<W> {}

impl<W: Actor<Context = Self>> WorkerContext<W> for Context<W> {
    fn pool(&self) -> Pool<W> {
        ThisWorker::<W>::pool()
    }

    fn worker_id(&self) -> Option<usize> {
        ThisWorker::<W>::id()
    }

    fn job(&self) -> Option<JobInfo> {
        ThisWorker::<W>::job()
    }

    fn jobs(&self) -> Vec<JobInfo> {
        ThisWorker::<W>::jobs()
    }

    fn is_cancelled(&self) -> bool {
        ThisWorker::<W>::is_cancelled()
    }

    fn progress(&self) -> Progress {
        ThisWorker::<W>::progress()
    }
}

/// Answers for the worker that this thread is polling, if its actor is a `W`.
pub(crate) struct ThisWorker<W>(PhantomData<W>);

impl<W: 'static> ThisWorker<W> {
    pub(crate) fn pool() -> Pool<W> {
        let own = CurrentWorker::with_current::<W, _>(|worker| (Arc::clone(&worker.engine), worker.id));
        let (engine, id) = own.unwrap_or_else(|| (closed_engine::<W>(), 0));
        Pool::new(engine, Holder::Worker(id))
    }

    pub(crate) fn id() -> Option<usize> {
        CurrentWorker::with_current::<W, _>(|worker| worker.id)
    }

    pub(crate) fn job() -> Option<JobInfo> {
        CurrentWorker::with_current::<W, _>(CurrentWorker::job).flatten()
    }

    pub(crate) fn jobs() -> Vec<JobInfo> {
        CurrentWorker::with_current::<W, _>(|worker| worker.jobs().collect()).unwrap_or_default()
    }

    pub(crate) fn is_cancelled() -> bool {
        CurrentWorker::with_current::<W, _>(|worker| worker.engine.jobs.interruption(worker.id))
            .flatten()
            .is_some()
    }

    pub(crate) fn progress() -> Progress {
        Progress(
            CurrentWorker::with_current::<W, _>(|worker| worker.engine.jobs.all_running_on(worker.id))
                .unwrap_or_default(),
        )
    }
}

#[cold]
fn closed_engine<W: 'static>() -> Arc<Engine> {
    let (engine, _) = Engine::new(Config::default(), Box::new(Inlet::<W>::closed()));
    engine.control.stop(Cause::Requested);
    engine.control.finish(0);
    engine
}

/// Where one job reports how far it has got, for [`JobInfo::progress`].
#[derive(Clone)]
pub struct Progress(Vec<Arc<JobRecord>>);

impl Progress {
    /// Reports the part that is done, clamped to between 0 and 1. NaN is ignored.
    pub fn set(&self, done: f64) {
        for record in self.0.iter().filter(|_| !done.is_nan()) {
            record.state.lock().extras().progress = done.clamp(0.0, 1.0);
        }
    }
}

impl fmt::Debug for Progress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Progress").finish_non_exhaustive()
    }
}
