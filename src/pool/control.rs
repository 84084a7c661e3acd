//! Sizing, pausing and shutting down a pool. Each call takes effect when it is made.

use std::fmt;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::channel::oneshot;

use super::builder::start_interval;
use super::{Completion, Pool};
use crate::engine::{Claim, Engine, Target};
use crate::error::{Cause, SizeError, StartError};
use crate::policy::Lease;
use crate::report::Report;
use crate::supervisor::Inlet;

async fn sized(answer: oneshot::Receiver<Result<(), SizeError>>) -> Result<(), SizeError> {
    answer.await.unwrap_or(Err(SizeError::Closed))
}

/// # Sizing
///
/// No change of size loses, repeats or interrupts a job. A future is ready once the new workers
/// have started, or the surplus ones have finished their jobs and been dropped.
impl<W> Pool<W> {
    /// Waits for the workers that are starting. Gives an error if one uses up its start attempts, and `Ok`
    /// if none is left to wait for, as in a closed pool.
    pub fn ready(&self) -> Completion<Result<(), StartError>> {
        Completion::new(self.engine.control.when_ready().map(|answer| match answer {
            Ok(Err(SizeError::StartFailed(error))) => Err(StartError::StartFailed(error)),
            _ => Ok(()),
        }))
    }

    /// Sets the size. With 0, jobs wait. An elastic pool goes on following its load from there.
    ///
    /// Like every change of size, it takes effect when it is called, in call order. A retiring worker finishes its
    /// running job, and the jobs in its mailbox move on, but for a [broadcast](Self::broadcast)'s copy.
    pub fn resize(&self, workers: usize) -> Completion<Result<(), SizeError>> {
        Completion::new(sized(self.engine.control.resize(Target::Exactly(workers))))
    }

    /// Adds workers, first by keeping those that an earlier shrink has yet to retire.
    pub fn grow(&self, workers: usize) -> Completion<Result<(), SizeError>> {
        Completion::new(sized(self.engine.control.resize(Target::More(workers))))
    }

    /// Retires workers, idle ones first.
    pub fn shrink(&self, workers: usize) -> Completion<Result<(), SizeError>> {
        Completion::new(sized(self.engine.control.resize(Target::Fewer(workers))))
    }

    /// Retires workers once every job accepted so far has started.
    ///
    /// They are taken off whatever the size is by then: no later call cancels this one.
    pub fn shrink_after_backlog(&self, workers: usize) -> Completion<Result<(), SizeError>> {
        Completion::new(sized(self.engine.control.shrink_after_backlog(workers)))
    }

    /// Adds extra workers, which leave when their lease ends. They count toward neither the size nor its bounds.
    pub fn grow_for(&self, workers: usize, lease: Lease) -> Completion<Result<LeaseHandle, SizeError>> {
        let (lease, answer) = self.engine.control.lease(workers, lease);
        let handle = LeaseHandle { engine: Arc::clone(&self.engine), lease };
        Completion::new(sized(answer).map(|started| started.map(|()| handle)))
    }

    /// Changes the bounds, or an elastic pool's range, and brings the size within them.
    pub fn set_bounds(&self, range: RangeInclusive<usize>) -> Completion<Result<(), SizeError>> {
        Completion::new(sized(self.engine.control.set_bounds(*range.start(), *range.end())))
    }

    /// Changes the capacity. Jobs that wait beyond a smaller one stay.
    pub fn set_capacity(&self, jobs: usize) {
        self.engine.control.set_capacity(jobs);
    }

    /// Sets or changes the [rate limit](crate::PoolBuilder::rate_limit), also for the jobs that wait.
    ///
    /// # Errors
    ///
    /// If `jobs` or `period` is zero. The limit then stays as it was.
    pub fn set_rate_limit(&self, jobs: usize, period: Duration) -> Result<(), StartError> {
        self.engine.control.set_start_interval(Some(start_interval((jobs, period))?));
        Ok(())
    }

    /// Ends the [rate limit](crate::PoolBuilder::rate_limit), also for the jobs that wait.
    pub fn lift_rate_limit(&self) {
        self.engine.control.set_start_interval(None);
    }
}

/// # Pausing and ending
///
/// Each way to end may be repeated, or followed by a harsher one. Its future is ready once the
/// workers are dropped and their threads joined, so a job must not await it, or `wait_idle`, on
/// its own pool.
impl<W: 'static> Pool<W> {
    /// Starts no job until [`resume`](Self::resume). Running jobs go on, and new ones are accepted.
    pub fn pause(&self) {
        self.engine.jobs.pause();
    }

    /// Ends a pause. Pauses do not nest: one call ends any number.
    pub fn resume(&self) {
        self.engine.jobs.resume();
    }

    /// Waits until no job waits, runs or backs off.
    ///
    /// While jobs wait in a pool that is paused or has no workers, so does this.
    pub fn wait_idle(&self) -> Completion<()> {
        Completion::new(self.flushed().jobs.when_at_rest(false).map(drop))
    }

    /// Refuses new jobs until the pool is idle, and then reopens. Senders that wait for room go on waiting.
    ///
    /// It accepts jobs from `ctx.pool()` meanwhile. Unlike `close`, it neither resumes a paused pool nor starts a
    /// worker.
    pub fn drain(&self) -> Completion<()> {
        Completion::new(self.flushed().jobs.when_at_rest(true).map(drop))
    }

    /// Refuses new jobs, finishes every accepted one, and ends the pool.
    ///
    /// To that end it resumes a paused pool, after which `pause` does nothing, and starts a worker if jobs wait and
    /// there is none, whatever the bounds. It refuses senders that wait for room, and still accepts jobs from
    /// `ctx.pool()`. If no worker can start, the jobs end with [`StartFailed`](crate::JobError::StartFailed).
    ///
    /// It waits for delays and backoffs. So it is held up for ever by a job that is never due, a handler or an
    /// async factory that never returns, or a failing factory under `start_attempts(usize::MAX)`.
    /// [`close_within`](Self::close_within) puts a limit on all of these.
    pub fn close(&self) -> Completion<Report> {
        self.flushed().control.close(Duration::MAX);
        self.closed()
    }

    /// As [`close`](Self::close), but [aborts](Self::abort) after `limit`.
    ///
    /// Handlers that still block 50 ms later are left behind, and counted in [`Report::abandoned`].
    ///
    /// Such a thread ends by itself when its handler returns. A limit of zero aborts at once.
    pub fn close_within(&self, limit: Duration) -> Completion<Report> {
        self.end_with_claim(|engine| engine.control.close(limit))
    }

    /// Finishes the running jobs, hands the others back in the report, and ends the pool.
    pub fn stop(&self) -> Completion<Report> {
        self.end_with_claim(|engine| engine.control.stop(Cause::Requested))
    }

    /// As [`stop`](Self::stop), and cancels the running jobs. It waits for a handler that blocks.
    ///
    /// Calls of `spawn_blocking` that jobs have made are left behind after 50 ms, and counted in [`Report::abandoned`].
    pub fn abort(&self) -> Completion<Report> {
        self.end_with_claim(|engine| engine.control.abort(Cause::Requested))
    }

    /// Waits until the pool has ended, for whatever cause, and does nothing to bring that about.
    ///
    /// It does not keep the pool open.
    pub fn closed(&self) -> Completion<Report> {
        self.report(None)
    }

    fn end_with_claim(&self, end: impl FnOnce(&Engine)) -> Completion<Report> {
        let claim = Claim::new(&self.engine.jobs);
        end(self.flushed());
        self.report(Some(claim))
    }

    fn report(&self, claim: Option<Claim>) -> Completion<Report> {
        let engine = Arc::clone(&self.engine);
        Completion::new(
            engine
                .control
                .when_ended()
                .map(move |_| engine.control.report(claim.as_ref().map(Claim::take).unwrap_or_default())),
        )
    }

    /// The engine, once it knows of every job that has been sent to the pool's address.
    fn flushed(&self) -> &Engine {
        Inlet::<W>::flush(&self.engine);
        &self.engine
    }
}

/// The extra workers of one [`Pool::grow_for`]. Dropping it does nothing.
#[derive(Clone)]
pub struct LeaseHandle {
    engine: Arc<Engine>,
    lease: u64,
}

impl LeaseHandle {
    /// Ends the lease early. Ready once its workers have finished their jobs and been dropped.
    pub fn dismiss(&self) -> Completion<()> {
        Completion::new(self.engine.control.dismiss(self.lease).map(drop))
    }
}

impl fmt::Debug for LeaseHandle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LeaseHandle").field("lease", &self.lease).finish_non_exhaustive()
    }
}
