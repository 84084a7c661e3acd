//! The changes of size, capacity and rate that users ask for.

use std::sync::Arc;
use std::time::Duration;

use futures::channel::oneshot;

use super::Control;
use crate::engine::jobs::Watermark;
use crate::engine::timers::Timer;
use crate::error::SizeError;
use crate::policy::Lease;
use crate::report::Retirement;
use crate::worker_set::{Bounds, Change, MAX_WORKERS, Role, WorkerSet};

/// The answer to a change of size, once it is complete.
type Answer = oneshot::Receiver<Result<(), SizeError>>;

/// A size, in terms of the present one.
#[derive(Clone, Copy)]
pub(crate) enum Target {
    Exactly(usize),
    More(usize),
    Fewer(usize),
    /// The nearest that the bounds allow. The answer waits only for workers that are new.
    Near(usize),
}

/// A shrink that waits until the jobs before it have started.
pub(super) struct PendingShrink {
    after: Arc<Watermark>,
    fewer: usize,
    change: Arc<Change>,
}

impl Control {
    /// Makes a change on a user's behalf, unless the pool is closed.
    fn request<T>(
        &self,
        change: &Arc<Change>,
        make: impl FnOnce(&mut WorkerSet) -> Result<T, SizeError>,
    ) -> Option<T> {
        let made = self
            .change(|set| if self.status.closed_by().is_some() { Err(SizeError::Closed) } else { make(set) });
        made.map_err(|error| change.fail(error)).ok()
    }

    fn set_size(&self, set: &mut WorkerSet, target: Target, change: &Arc<Change>) -> Result<(), SizeError> {
        let (from, bounds) = (set.tally.size, set.limits.bounds);
        let to = bounds.check(match target {
            Target::Exactly(size) => size as i128,
            Target::More(more) => from as i128 + more as i128,
            Target::Fewer(fewer) => from as i128 - fewer as i128,
            Target::Near(size) => size.clamp(bounds.min, bounds.max) as i128,
        })?;
        let unspawned = set.unspawned.len();
        set.set_size(to, |id| self.workers.slot(id).is_busy());
        let awaited = match target {
            Target::Near(_) => set.unspawned.iter().skip(unspawned).map(|(id, _)| *id).collect(),
            Target::More(_) | Target::Fewer(_) => set.effects.touched.clone(),
            // An earlier call may have begun the change that this one asks for.
            Target::Exactly(_) => {
                let (starting, surplus) =
                    (set.starting().filter(|_| to >= from), set.surplus().filter(|_| to <= from));
                starting
                    .filter(|id| set.get(*id).is_some_and(|member| member.role == Role::Regular))
                    .chain(surplus)
                    .collect()
            }
        };
        set.attach(change, awaited);
        Ok(())
    }

    pub(crate) fn resize(&self, target: Target) -> Answer {
        let (change, answer) = Change::new();
        self.request(&change, |set| self.set_size(set, target, &change));
        answer
    }

    pub(crate) fn set_bounds(&self, min: usize, max: usize) -> Answer {
        let (change, answer) = Change::new();
        self.request(&change, |set| {
            set.limits.bounds = Bounds::new(min, max, set.limits.elastic)?;
            let size = set.tally.size.clamp(min, max);
            if size == set.tally.size { Ok(()) } else { self.set_size(set, Target::Exactly(size), &change) }
        });
        self.jobs.made_progress();
        self.status.announce_change();
        self.status.notify_supervisor();
        answer
    }

    pub(crate) fn set_capacity(&self, capacity: usize) {
        self.change(|_| self.status.set_capacity(capacity));
        self.jobs.made_progress();
        self.status.notify_supervisor();
    }

    pub(crate) fn set_start_interval(&self, interval: Option<Duration>) {
        self.queues.set_start_interval(interval);
        self.jobs.made_progress();
        self.status.notify_supervisor();
    }

    /// Resolves once the workers that are starting now have started.
    pub(crate) fn when_ready(&self) -> Answer {
        let (change, answer) = Change::new();
        self.change(|set| set.attach(&change, set.starting().collect()));
        answer
    }

    /// Adds extra workers, and gives the number of their lease.
    pub(crate) fn lease(&self, workers: usize, terms: Lease) -> (u64, Answer) {
        let (change, answer) = Change::new();
        let lease = self.request(&change, |set| {
            if workers > MAX_WORKERS.saturating_sub(set.tally.workers) {
                return Err(SizeError::AboveMax(MAX_WORKERS));
            }
            let lease = set.new_lease();
            let ids = (0..workers).map(|_| set.add(Role::Leased { lease, idle: terms.idle })).collect();
            set.attach(&change, ids);
            Ok(lease)
        });
        lease.filter(|_| workers > 0).map(|lease| self.timers.set_after(terms.absolute, Timer::Lease(lease)));
        (lease.unwrap_or_default(), answer)
    }

    pub(crate) fn dismiss(&self, number: u64) -> Answer {
        let (change, answer) = Change::new();
        self.change(|set| {
            let ids = set
                .ids_where(|_, member| matches!(member.role, Role::Leased { lease, .. } if lease == number));
            ids.iter().for_each(|id| set.retire(*id, Retirement::LeaseEnded));
            set.attach(&change, ids);
        });
        answer
    }

    pub(crate) fn shrink_after_backlog(&self, fewer: usize) -> Answer {
        let (change, answer) = Change::new();
        if self
            .request(&change, |set| set.limits.bounds.check(set.tally.size as i128 - fewer as i128))
            .is_some()
        {
            let mut pending = self.pending_shrinks.lock();
            pending.push_back(PendingShrink { after: self.jobs.set_watermark(), fewer, change });
            drop(pending);
            self.make_due_shrinks();
        }
        answer
    }

    #[cold]
    pub(super) fn make_due_shrinks(&self) {
        loop {
            let mut pending = self.pending_shrinks.lock();
            let is_due = pending.front().is_some_and(|shrink| self.jobs.has_passed(&shrink.after));
            let Some(PendingShrink { after, fewer, change }) = is_due.then(|| pending.pop_front()).flatten()
            else {
                return if pending.is_empty() {
                    self.jobs.prune_watermarks()
                };
            };
            drop((pending, after));
            self.request(&change, |set| self.set_size(set, Target::Fewer(fewer), &change));
        }
    }
}
