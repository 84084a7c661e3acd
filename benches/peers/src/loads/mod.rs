//! What the pools are asked to do, what is measured, and what ours is held to.

mod catalogue;
pub mod extra_allocations;
pub mod paced;
pub mod replies;
pub mod sleepers;
pub mod throughput;

pub use catalogue::{LOADS, blocking_target};
use replies::Replies;

use crate::machine::Machine;
use crate::racers::{Entrant, Setup};

pub struct Load {
    /// Its name on the command line.
    pub name: &'static str,
    pub title: &'static str,
    pub work: Work,
    /// Ours comes first.
    pub entrants: &'static [Entrant],
    /// What each figure of a sample is. Less is better for all.
    pub metrics: &'static [&'static str],
    pub targets: &'static [Target],
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Work {
    /// This many jobs with no reply, as fast as they go.
    Flood(Flood, u64),
    Replies(Replies),
    /// Async jobs that only sleep, sent one by one or many at once.
    Sleepers {
        at_once: bool,
    },
    Allocations,
    /// Those of an async handler, less those of a plain one.
    ExtraAllocations,
    Idle,
    Trickle,
    Busy,
}

impl Work {
    /// Whether the first metric is the time that a job takes.
    pub fn is_timed_by_the_job(self) -> bool {
        matches!(self, Self::Flood(..) | Self::Replies(_))
    }

    pub fn counts_allocations(self) -> bool {
        matches!(self, Self::Allocations | Self::ExtraAllocations)
    }

    pub fn setup(self) -> Setup {
        if let Self::Replies(replies) = self { replies.setup } else { Setup::Plain }
    }

    pub fn machine(self) -> Machine {
        if let Self::Replies(replies) = self { replies.machine } else { Machine::Free }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Flood {
    Empty,
    AtOnce,
    Arithmetic,
    Blocking,
    Senders(u64),
    Tree,
}

/// A bound on one of our figures, which is given by its index in [`Load::metrics`].
#[derive(Clone, Copy)]
pub enum Target {
    /// The rival's time is at least this many times ours.
    Speedup(Rival, f64),
    /// Our figure is at most this many times the rival's.
    Share(usize, Rival, f64),
    /// Our figure is under this.
    Under(usize, f64),
}

#[derive(Clone, Copy)]
pub enum Rival {
    BestActorPool,
    BestPlainPool,
    /// What a service would otherwise use: `SyncArbiter`, rayon or `spawn_blocking`.
    BestOfThree,
    Just(Entrant),
}

impl Rival {
    pub fn includes(self, entrant: Entrant) -> bool {
        match self {
            Self::BestActorPool => entrant.is_actor_pool(),
            Self::BestPlainPool => entrant.is_plain_pool(),
            Self::BestOfThree => {
                matches!(entrant, Entrant::SyncArbiter | Entrant::Rayon | Entrant::SpawnBlocking)
            }
            Self::Just(only) => entrant == only,
        }
    }
}
