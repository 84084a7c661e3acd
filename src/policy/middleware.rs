//! Code that runs around each job.

use std::time::Duration;

use actix::ResponseFuture;

use crate::error::JobError;
use crate::report::JobInfo;

/// Runs on the worker's thread, before and after each attempt of each job.
///
/// Either method may return a future for the worker to wait on. Several middlewares nest: the first
/// added has the first `before` and the last `after`. A panic in one skips that step and no more.
///
/// ```
/// use actix::ResponseFuture;
/// use actix_pool::{JobError, JobInfo, Middleware};
///
/// struct Trace;
///
/// impl Middleware for Trace {
///     fn after(&self, job: &JobInfo, outcome: Result<(), &JobError>) -> Option<ResponseFuture<()>> {
///         println!("{} took {:?}: {outcome:?}", job.message_type, job.ran);
///         None
///     }
/// }
/// ```
pub trait Middleware: Send + Sync + 'static {
    /// Called before the handler. The job counts as running during the wait, but its timeout has not begun.
    ///
    /// The job can be cancelled meanwhile, and its deadline applies. If it ends, it skips the remaining `before`s
    /// and still gets every `after`.
    fn before(&self, job: &JobInfo) -> Option<ResponseFuture<()>> {
        let _ = job;
        None
    }

    /// Called before the caller hears the outcome. The wait holds back the worker's next job, not the reply.
    ///
    /// It is called when the worker lets go of the attempt, however that ended. Only of a timeout or a cancel does
    /// the caller hear first. Retiring cuts the wait short.
    fn after(&self, job: &JobInfo, outcome: Result<(), &JobError>) -> Option<ResponseFuture<()>> {
        let _ = (job, outcome);
        None
    }
}

/// Middleware that makes each worker pause this long after each job. Retiring cuts the pause short.
#[derive(Clone, Copy, Debug)]
pub struct Cooldown(pub Duration);

impl Middleware for Cooldown {
    fn after(&self, _: &JobInfo, _: Result<(), &JobError>) -> Option<ResponseFuture<()>> {
        Some(Box::pin(tokio::time::sleep(self.0)))
    }
}
