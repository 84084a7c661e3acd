//! One worker's entry in the set, and the sums over all of them.

use std::sync::Arc;
use std::time::Duration;

use futures::channel::oneshot;

use crate::error::SizeError;
use crate::policy::Streak;
use crate::report::Retirement;
use crate::sync::Mutex;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Role {
    /// Part of the pool's size.
    Regular,
    Leased {
        lease: u64,
        idle: Duration,
    },
    /// Started because the pool was full.
    Overflow,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Stage {
    /// Starting for the first time.
    New,
    /// Idle or busy, or being rebuilt with no delay.
    Serving,
    /// Backing off after a failure, and then starting again. Its jobs have moved on.
    Resting,
    /// Past calling back: its actor is being stopped and dropped.
    Leaving,
}

pub(crate) struct Member {
    pub(crate) role: Role,
    pub(crate) stage: Stage,
    pub(crate) retiring: Option<Retirement>,
    /// Its thread is blocked, by it or by a neighbour.
    pub(crate) stuck: bool,
    /// It has one of the few turns to be rebuilt for old age.
    pub(crate) recycling: bool,
    /// It has used up its start attempts.
    pub(crate) failing: bool,
    pub(crate) streak: Streak,
    pub(crate) restarts: u64,
    pub(crate) awaited_by: Vec<Arc<Change>>,
}

impl Member {
    pub(super) fn new(role: Role) -> Self {
        Self {
            role,
            stage: Stage::New,
            retiring: None,
            stuck: false,
            recycling: false,
            failing: false,
            streak: Streak::default(),
            restarts: 0,
            awaited_by: Vec::new(),
        }
    }

    /// Whether it is here to stay, and has or will soon have an actor.
    fn is_place(&self) -> bool {
        self.retiring.is_none() && matches!(self.stage, Stage::New | Stage::Serving)
    }

    /// Whether jobs may be routed to it.
    pub(crate) fn is_open(&self) -> bool {
        self.is_place() && !self.stuck
    }

    pub(super) fn is_settled(&self) -> bool {
        self.stage == Stage::Serving && self.retiring.is_none()
    }

    /// Whether it counts against the load. One that fails to start does, or a broken factory would
    /// grow the pool to its maximum.
    fn is_supply(&self) -> bool {
        self.stage != Stage::Leaving && (self.stage != Stage::Resting || self.streak.failed_to_start())
    }

    pub(super) fn is_sized(&self) -> bool {
        self.role == Role::Regular && self.retiring.is_none()
    }

    fn is_replaced(&self) -> bool {
        self.retiring == Some(Retirement::Replaced)
    }
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Tally {
    pub(crate) workers: usize,
    /// Regular workers that are not retiring.
    pub(crate) size: usize,
    /// Regular workers, retiring or not, less those that were replaced.
    pub(crate) regular: usize,
    /// Workers of any role that are not retiring.
    pub(crate) staying: usize,
    /// Those of them that are `failing`.
    pub(crate) failing: usize,
    /// Workers that account for one live job each, beyond the capacity.
    pub(crate) places: usize,
    /// Workers that run a job, or can be expected to take one.
    pub(crate) supply: usize,
    pub(crate) overflow: usize,
    pub(crate) stuck: usize,
    pub(crate) replaced: usize,
    pub(crate) recycling: usize,
}

impl Tally {
    pub(super) fn count(&mut self, member: &Member, present: bool) {
        let staying = member.retiring.is_none();
        let counts = [
            (&mut self.workers, true),
            (&mut self.size, member.is_sized()),
            (&mut self.regular, member.role == Role::Regular && !member.is_replaced()),
            (&mut self.staying, staying),
            (&mut self.failing, staying && member.failing),
            (&mut self.places, member.is_place()),
            (&mut self.supply, member.is_supply()),
            (&mut self.overflow, member.role == Role::Overflow),
            (&mut self.stuck, member.stuck),
            (&mut self.replaced, member.is_replaced()),
            (&mut self.recycling, member.recycling),
        ];
        for (count, _) in counts.into_iter().filter(|(_, applies)| *applies) {
            *count = if present { *count + 1 } else { *count - 1 };
        }
    }
}

/// A change of size that somebody waits for. It is complete when the last worker lets go of it.
pub(crate) struct Change {
    done: Option<oneshot::Sender<Result<(), SizeError>>>,
    result: Mutex<Result<(), SizeError>>,
}

impl Change {
    pub(crate) fn new() -> (Arc<Self>, oneshot::Receiver<Result<(), SizeError>>) {
        let (done, receiver) = oneshot::channel();
        (Arc::new(Self { done: Some(done), result: Mutex::new(Ok(())) }), receiver)
    }

    pub(crate) fn fail(&self, error: SizeError) {
        *self.result.lock() = Err(error);
    }
}

impl Drop for Change {
    fn drop(&mut self) {
        let result = self.result.lock().clone();
        if let Some(done) = self.done.take() {
            crate::guard::contain(|| _ = done.send(result));
        }
    }
}
