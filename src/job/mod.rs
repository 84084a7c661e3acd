//! A job as the pool holds it, with the types of its worker and message erased.
//!
//! A *plain* job is a bare message that nobody waits for. Any other job has a [`JobRecord`], which its
//! queue, its caller and its timers share. A record with options has a [`ResolvedOptions`], and is *steered*.

mod call;
mod message;
mod options;
mod record;
mod resolved;
mod response;
mod signal;

use std::sync::Arc;

pub use options::JobOptions;

pub(crate) use message::{MessageBox, Refill, SpareBoxes, TypedQueue, TypedQueueOf, boxed};
pub(crate) use options::{RawOptions, option_setters};
pub(crate) use record::{JobExtras, JobRecord, Listener, Phase, State, TimerKey};
pub(crate) use resolved::{Category, ResolvedOptions};
pub(crate) use response::{ActorRef, Interruption, Response, Step};

/// An accepted job, outside a mailbox.
pub(crate) enum Job {
    Plain { number: u64, boxed: Box<dyn MessageBox> },
    Record(Arc<JobRecord>),
}

impl Job {
    pub(crate) fn number(&self) -> u64 {
        match self {
            Self::Plain { number, .. } => *number,
            Self::Record(record) => record.number(),
        }
    }

    pub(crate) fn priority(&self) -> i32 {
        match self {
            Self::Plain { .. } => 0,
            Self::Record(record) => record.priority(),
        }
    }
}
