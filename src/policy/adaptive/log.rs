//! How the adaptive scaler hears of the attempts.

use std::sync::Arc;

use actix::ResponseFuture;

use super::window::Attempts;
use crate::error::JobError;
use crate::policy::Middleware;
use crate::report::JobInfo;
use crate::sync::{Mutex, MutexGuard};

/// Middleware that adds up the attempts from one tick to the next.
#[derive(Clone, Default)]
pub(crate) struct AttemptLog(Arc<Mutex<Attempts>>);

impl AttemptLog {
    pub(crate) fn lock(&self) -> MutexGuard<'_, Attempts> {
        self.0.lock()
    }
}

impl Middleware for AttemptLog {
    fn after(&self, job: &JobInfo, outcome: Result<(), &JobError>) -> Option<ResponseFuture<()>> {
        if outcome != Err(&JobError::Cancelled) {
            self.lock().add(job.ran.as_secs_f64(), outcome.is_ok());
        }
        None
    }
}
