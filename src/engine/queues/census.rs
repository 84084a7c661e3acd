//! Counting waiting jobs and finding the oldest, at a cost that does not grow with their number.

use std::collections::BTreeMap;

use super::Queues;
use crate::clock::Nanos;
use crate::job::JobRecord;
use crate::queue::RankedQueue;
use crate::report::Snapshot;

/// The most entries of one queue that are compared.
pub(crate) const SEARCHED: usize = 256;

/// The oldest of some jobs. That is the lowest value, so the oldest of several is their minimum.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Oldest {
    /// Finding it would take too long.
    Unknown,
    /// Its number, and since when it waits if it is timed.
    Job(u64, Option<Nanos>),
    #[default]
    None,
}

impl Oldest {
    /// Locks the state of one job.
    pub(crate) fn among<'a>(jobs: impl IntoIterator<Item = (u64, Option<&'a JobRecord>)>) -> Self {
        jobs.into_iter().min_by_key(|(number, _)| *number).map_or(Self::None, |(number, record)| {
            let timed = record.filter(|job| job.options.is_timed);
            Self::Job(number, timed.map(|job| job.state.lock().times.since))
        })
    }

    /// For a queue that is sorted by `class`, and within a class by age, in either direction.
    pub(crate) fn in_sorted<K: Ord, J, C: PartialEq>(
        queue: &BTreeMap<K, J>,
        class: impl Fn(&K) -> C,
        job: impl Fn(&J) -> (u64, Option<&JobRecord>),
    ) -> Self {
        match queue.first_key_value().zip(queue.last_key_value()) {
            Some((first, last)) if class(first.0) == class(last.0) => {
                Self::among([job(first.1), job(last.1)])
            }
            _ if queue.len() <= SEARCHED => Self::among(queue.values().map(job)),
            _ => Self::Unknown,
        }
    }
}

/// Some waiting jobs.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Count {
    pub(crate) jobs: usize,
    pub(crate) oldest: Oldest,
}

impl Count {
    pub(crate) fn of_unknown_age(jobs: usize) -> Self {
        Self { jobs, oldest: Oldest::Unknown }
    }

    pub(crate) fn plus(self, other: Self) -> Self {
        let oldest = [self, other].into_iter().filter(|count| count.jobs > 0).map(|count| count.oldest).min();
        Self { jobs: self.jobs + other.jobs, oldest: oldest.unwrap_or_default() }
    }
}

impl Queues {
    /// The oldest job in any queue.
    pub(crate) fn oldest(&self) -> Oldest {
        if self.has_tenants() || self.workers.slots().len() > Snapshot::WORKERS {
            return Oldest::Unknown;
        }
        let ranked = |queue: &RankedQueue| {
            queue.look(|jobs| {
                Oldest::in_sorted(jobs, |rank| rank.0, |job| (job.number(), job.record().map(|job| &**job)))
            })
        };
        let of_workers = self.workers.slots().flat_map(|slot| {
            let first = |number, record: Option<&JobRecord>| match record {
                Some(record) if record.has_ended() => Oldest::Unknown,
                _ => Oldest::among([(number, record)]),
            };
            slot.mailbox.look_at_firsts(first).into_iter().flatten().chain([ranked(&slot.pinned)])
        });
        of_workers.fold(ranked(&self.backlog), Oldest::min)
    }

    /// Whether it is the pool's rate limit that keeps the next job from starting.
    pub(crate) fn waits_for_a_turn(&self) -> bool {
        self.status.is_rate_limited() && self.rate.lock().is_awaited(self.config.clock.stamp())
    }
}
