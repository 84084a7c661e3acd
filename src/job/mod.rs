//! A job as the pool holds it, with the types of its worker and message erased.
//!
//! A *plain* job is a bare message that nobody waits for. Any other job has a [`JobRecord`], which its
//! queue, its caller and its timers share.

mod call;
mod gathered;
mod message;
mod options;
mod own_responses;
mod raw;
mod record;
mod resolved;
mod response;
mod setters;
mod signal;
mod span;
mod tenant;

use std::sync::Arc;

pub use gathered::Gathered;
pub use options::JobOptions;

pub(crate) use gathered::Gathering;
pub(crate) use message::{MessageBox, Refill, SpareBoxes, TypedQueue, TypedQueueOf, boxed};
pub(crate) use own_responses::{Exclusive, OnlyReply};
pub(crate) use raw::RawOptions;
pub(crate) use record::{InCall, JobExtras, JobRecord, Listener, Phase, State, TimerKey};
pub(crate) use resolved::{Category, Key, Needs, RareOptions, ResolvedOptions};
pub(crate) use response::{ActorRef, Interruption, Response, Step};
pub(crate) use setters::option_setters;
pub(crate) use signal::Signal;
pub(crate) use span::{RunningSpan, SenderSpan};
pub(crate) use tenant::{Tenant, TenantId, TenantMap, forget_tenant};

/// An accepted job, outside a mailbox.
pub(crate) enum Job {
    Plain { number: u64, boxed: Box<dyn MessageBox> },
    Record(Arc<JobRecord>),
}

impl Job {
    pub(crate) fn number(&self) -> u64 {
        match self {
            Self::Plain { number, .. } => *number,
            Self::Record(job) => job.number(),
        }
    }

    pub(crate) fn priority(&self) -> i32 {
        self.record().map_or(0, |job| job.options.priority)
    }

    pub(crate) fn record(&self) -> Option<&Arc<JobRecord>> {
        if let Self::Record(job) = self { Some(job) } else { None }
    }
}

impl AsRef<Tenant> for Job {
    fn as_ref(&self) -> &Tenant {
        self.record().map_or(Tenant::UNNAMED, |job| job.options.tenant())
    }
}
