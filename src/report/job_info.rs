//! The details of one job.

use std::sync::Arc;
use std::time::{Duration, Instant};

/// A job's details at one moment.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct JobInfo {
    /// The job's place in the order of acceptance, from 1. It is 0 until the job is accepted.
    pub number: u64,
    /// The name of the message's type, for people to read.
    pub message_type: &'static str,
    /// Its [id](crate::JobOptions::id).
    pub id: Option<Arc<str>>,
    /// Its [category](crate::JobOptions::category).
    pub category: Option<Arc<str>>,
    /// Its [tenant](crate::JobOptions::tenant).
    pub tenant: Option<Arc<str>>,
    /// Its [priority](crate::JobOptions::priority).
    pub priority: i32,
    /// When its [deadline](crate::JobOptions::deadline) passes.
    pub deadline: Option<Instant>,
    /// Where it stands.
    pub state: JobState,
    /// How many times it has started.
    pub attempt: usize,
    /// What its handler last reported through [`Progress`](crate::Progress), from 0 to 1.
    pub progress: f64,
    /// How long the latest attempt waited. Zero for a job with no options, unless the pool times every job, as it
    /// does with middleware or a `job_timeout`.
    pub waited: Duration,
    /// How long the latest attempt has run. Zero under the same condition as `waited`.
    pub ran: Duration,
}

impl JobInfo {
    /// The details of a job that has no options.
    pub(crate) fn plain(number: u64, message_type: &'static str, state: JobState, attempt: usize) -> Self {
        Self {
            number,
            message_type,
            id: None,
            category: None,
            tenant: None,
            priority: 0,
            deadline: None,
            state,
            attempt,
            progress: 0.0,
            waited: Duration::ZERO,
            ran: Duration::ZERO,
        }
    }
}

/// Where a job stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum JobState {
    /// It waits for a worker, or for room in the pool.
    Waiting,
    /// A worker runs it.
    Running,
    /// An attempt failed, and the next is not yet due.
    BackingOff,
    /// It has ended, or was refused.
    Ended,
}
