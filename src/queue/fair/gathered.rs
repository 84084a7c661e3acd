//! How many jobs of each gathered type the fair queue holds back. An elastic pool needs that to count its calls.

use std::collections::BTreeMap;

use super::Lane;
use super::account::InLane;

/// Jobs in a lane, and how many of them their tenants may start.
#[derive(Clone, Copy, Default)]
pub(super) struct Count {
    queued: usize,
    allowed: usize,
}

/// The sum over all tenants, for each lane of gathered jobs that any worker may take.
#[derive(Default)]
pub(super) struct GatheredCounts(BTreeMap<Lane, Count>);

impl GatheredCounts {
    /// Follows a change to a tenant's jobs in a lane, or to how many jobs it is `allowed` to start.
    pub(super) fn recount<J>(&mut self, own: &mut InLane<J>, allowed: usize) {
        if own.lane.gathering.is_some() && own.lane.worker.is_none() {
            let now = Count { queued: own.jobs.len(), allowed: own.jobs.len().min(allowed) };
            let (before, sum) =
                (std::mem::replace(&mut own.counted, now), self.0.entry(own.lane).or_default());
            sum.queued = sum.queued - before.queued + now.queued;
            sum.allowed = sum.allowed - before.allowed + now.allowed;
        }
    }

    pub(super) fn held(&self, gathering: u32, free_permits: impl Fn(u32) -> usize) -> usize {
        let lanes = self.0.iter().filter(|(lane, _)| lane.gathering == Some(gathering));
        lanes
            .map(|(lane, sum)| sum.queued - sum.allowed.min(lane.limit.map_or(usize::MAX, &free_permits)))
            .sum()
    }
}
