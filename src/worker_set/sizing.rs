//! How many workers there should be, and which ones go.

use super::{Role, Stage, Tally, WorkerSet};
use crate::error::SizeError;
use crate::report::Retirement;

/// The most workers that one pool may have.
pub const MAX_WORKERS: usize = 1 << 20;

#[derive(Clone, Copy)]
pub(crate) struct Bounds {
    pub(crate) min: usize,
    pub(crate) max: usize,
}

impl Bounds {
    pub(crate) fn new(min: usize, max: usize, elastic: bool) -> Result<Self, SizeError> {
        match max {
            _ if min > max || (elastic && max == 0) => Err(SizeError::EmptyBounds),
            ..=MAX_WORKERS => Ok(Self { min, max }),
            _ => Err(SizeError::AboveMax(MAX_WORKERS)),
        }
    }

    pub(crate) fn check(self, size: i128) -> Result<usize, SizeError> {
        match usize::try_from(size) {
            _ if size < self.min as i128 => Err(SizeError::BelowMin(self.min)),
            Ok(size) if size <= self.max => Ok(size),
            _ => Err(SizeError::AboveMax(self.max)),
        }
    }
}

/// What the pool may do of its own accord.
#[derive(Clone, Copy)]
pub(crate) struct Limits {
    pub(crate) bounds: Bounds,
    pub(crate) elastic: bool,
    /// The most workers of the `Overflow` role.
    pub(crate) overflow: usize,
}

/// The work that wants a worker.
#[derive(Clone, Copy, Default)]
pub(crate) struct Demand {
    /// Workers that run a job, or are kept from taking one.
    pub(crate) busy: usize,
    /// Waiting jobs that only lack a worker.
    pub(crate) ready: usize,
    /// Live jobs beyond the capacity.
    pub(crate) excess: usize,
}

impl Limits {
    /// How many more regular workers, and how many more overflow workers, the pool may start.
    pub(crate) fn headroom(&self, tally: &Tally) -> (usize, usize) {
        let elastic = if self.elastic { self.bounds.max.saturating_sub(tally.regular) } else { 0 };
        let unused = MAX_WORKERS.saturating_sub(tally.workers);
        (elastic.min(unused), self.overflow.saturating_sub(tally.overflow).min(unused))
    }

    /// How many of each to start now.
    pub(crate) fn growth(&self, tally: &Tally, demand: Demand) -> (usize, usize) {
        let supply = tally.supply;
        let unserved = (demand.busy + demand.ready).saturating_sub(supply).min(demand.ready);
        let (elastic_room, overflow_room) = self.headroom(tally);
        let regular = unserved.min(elastic_room);
        let overflow = demand.excess.saturating_sub(supply + regular).min(unserved - regular);
        (regular, overflow.min(overflow_room))
    }

    /// Whether an idle regular worker may go.
    pub(crate) fn can_spare(&self, tally: &Tally, demand: Demand) -> bool {
        self.elastic
            && tally.size > self.bounds.min
            && (demand.ready == 0 || tally.places > demand.busy + demand.ready)
    }
}

impl WorkerSet {
    /// Sets the size. Growing calls retiring workers back first, and shrinking spares the busy.
    pub(crate) fn set_size(&mut self, size: usize, is_busy: impl Fn(usize) -> bool) {
        if size < self.tally.size {
            let mut ids = self.ids_where(|_, member| member.is_sized());
            ids.sort_by_cached_key(|id| {
                (self.get(*id).is_some_and(|member| member.is_open()), is_busy(*id), !id)
            });
            ids.truncate(self.tally.size - size);
            ids.into_iter().for_each(|id| self.retire(id, Retirement::Resized));
        } else if size > self.tally.size {
            for id in self.surplus.clone() {
                let recallable = self.get(id).is_some_and(|member| member.stage != Stage::Leaving);
                if recallable && self.tally.size < size {
                    self.update(id, |member| member.retiring = None);
                }
            }
            (self.tally.size..size).for_each(|_| _ = self.add(Role::Regular));
        }
    }

    /// Replaces stuck workers, so that at most `most` replaced ones are still around.
    pub(crate) fn replace_stuck(&mut self, most: usize) {
        if self.tally.stuck == 0 || self.tally.replaced >= most {
            return;
        }
        let ids = self.ids_where(|_, member| member.stuck && member.retiring.is_none());
        for id in ids.into_iter().take(most - self.tally.replaced) {
            self.retire(id, Retirement::Replaced);
            self.get(id).map(|member| member.role).map(|role| self.add(role));
        }
    }

    /// Gives a worker its turn to be rebuilt for old age, unless a quarter are being rebuilt already.
    pub(crate) fn begin_recycling(&mut self, id: usize) -> bool {
        let has_turn = self.tally.recycling < (self.tally.staying / 4).max(1);
        has_turn && self.update(id, |member| member.recycling = true).is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn set(size: usize, elastic: bool, overflow: usize) -> WorkerSet {
        let mut set = WorkerSet::new(Limits { bounds: Bounds { min: 1, max: 4 }, elastic, overflow });
        set.set_size(size, |_| false);
        set
    }

    fn growth(set: &WorkerSet, busy: usize, ready: usize, excess: usize) -> (usize, usize) {
        set.limits.growth(&set.tally, Demand { busy, ready, excess })
    }

    #[test]
    fn an_elastic_crew_grows_by_the_jobs_that_would_wait() {
        let set = set(2, true, 0);
        assert_eq!(growth(&set, 1, 1, 0), (0, 0));
        assert_eq!(growth(&set, 2, 1, 0), (1, 0));
        assert_eq!(growth(&set, 2, 100, 0), (2, 0));
        assert_eq!(growth(&set, 5, 0, 0), (0, 0));
    }

    #[test]
    fn overflow_workers_start_only_for_jobs_beyond_the_capacity() {
        let set = set(2, false, 3);
        assert_eq!(growth(&set, 2, 8, 2), (0, 0));
        assert_eq!(growth(&set, 2, 9, 3), (0, 1));
        assert_eq!(growth(&set, 2, 100, 94), (0, 3));
    }

    #[test]
    fn only_a_surplus_above_the_minimum_is_spared() {
        let spare = |set: &WorkerSet, busy, ready| {
            set.limits.can_spare(&set.tally, Demand { busy, ready, excess: 0 })
        };
        assert!(spare(&set(2, true, 0), 1, 0) && spare(&set(3, true, 0), 1, 1));
        assert!(
            !spare(&set(2, true, 0), 1, 1)
                && !spare(&set(1, true, 0), 0, 0)
                && !spare(&set(2, false, 0), 0, 0)
        );
    }

    #[test]
    fn shrinking_spares_the_busy_and_growing_calls_back() {
        let mut set = set(4, false, 0);
        set.set_size(2, |id| id == 3);
        assert_eq!(set.ids_where(|_, member| member.retiring.is_some()), [1, 2]);
        set.update(1, |member| member.stage = Stage::Leaving);
        set.set_size(4, |_| false);
        assert_eq!(set.ids_where(|_, member| member.is_sized()), [0, 2, 3, 4]);
    }

    #[test]
    fn bounds_name_the_one_that_is_passed() {
        let bounds = Bounds::new(1, 4, false).unwrap();
        let checked = [-1, 0, 1, 4, 5].map(|size| bounds.check(size));
        assert_eq!(
            checked,
            [
                Err(SizeError::BelowMin(1)),
                Err(SizeError::BelowMin(1)),
                Ok(1),
                Ok(4),
                Err(SizeError::AboveMax(4))
            ]
        );
    }
}
