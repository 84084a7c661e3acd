//! The state that senders, workers and the supervisor share, in parts that each own theirs.
//!
//! A part calls only those that are declared before it. Where a lower part finds that something must happen higher
//! up, it returns that, or raises a flag and notifies the supervisor. Nothing here starts a thread or polls an actor.
//!
//! Users' code runs under no lock. Locks nest from higher parts to lower ones, then a mailbox or a pinned queue,
//! then a job's state, and the timers last.

mod config;

mod status;

mod timers;

mod workers;

mod queues;

mod gates;

mod admission;

mod jobs;

mod control;

#[cfg(test)]
mod fixture;

use std::any::Any;
use std::sync::Arc;

use futures::channel::mpsc::UnboundedReceiver;

pub(crate) use admission::{Terms, WhenFull};
pub(crate) use config::Config;
#[cfg(feature = "metrics")]
pub(crate) use config::Meter;
#[cfg(feature = "nats")]
pub(crate) use config::default_logger;
pub(crate) use control::{Control, GRACE, Target, Verdict};
pub(crate) use jobs::{Attempt, Claim, Jobs, Reservation, Started};
pub(crate) use status::{Command, Status};
pub(crate) use workers::{Burst, WorkerHandle};

/// The three parts that the rest of the crate may call. It has no logic of its own.
// Handlers clone this for each job that they push, and the count must not share a cache line with the fields.
#[repr(align(128))]
pub(crate) struct Engine {
    pub(crate) config: Arc<Config>,
    pub(crate) status: Arc<Status>,
    pub(crate) jobs: Arc<Jobs>,
    pub(crate) control: Control,
    /// The typed receiving end of the pool's `Addr`.
    pub(crate) inlet: Box<dyn Any + Send + Sync>,
}

impl Engine {
    /// Makes a pool with no workers, and the stream of its commands for the supervisor.
    pub(crate) fn new(
        config: Config,
        inlet: Box<dyn Any + Send + Sync>,
    ) -> (Arc<Self>, UnboundedReceiver<Command>) {
        let config = Arc::new(config);
        let (status, commands) = Status::new(&config);
        let timers = timers::Timers::new(&config, &status);
        let workers = workers::Workers::new(&config, &status, &timers);
        let queues = queues::Queues::new(&config, &status, &timers, &workers);
        let gates = gates::Gates::new(&config, &status, &timers, &workers, &queues);
        let admission = admission::Admission::new(&config, &status, &timers, &workers, &queues, &gates);
        let jobs = Jobs::new(&config, &status, &timers, &workers, &queues, &gates, admission);
        let control = Control::new(&config, &status, &timers, &workers, &queues, &gates, &jobs);
        (Arc::new(Self { config, status, jobs, control, inlet }), commands)
    }
}
