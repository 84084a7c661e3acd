//! The plain values through which a pool tells of itself and its jobs.

mod dead_letter;
mod event;
mod job_info;
mod shutdown;
mod snapshot;
mod stats;

pub use dead_letter::DeadLetter;
pub use event::{Event, Retirement};
pub use job_info::{JobInfo, JobState};
pub use shutdown::Report;
pub use snapshot::{Incident, Snapshot, TenantStats, WaitCause, WaitingJobs, WorkerInfo, WorkerState};
pub use stats::{CategoryStats, PoolState, Stats};

pub(crate) use dead_letter::Erased;
#[cfg(feature = "dashboard")]
pub(crate) use snapshot::words::{clip, short_type};
pub(crate) use snapshot::{Concern, Staffing};
