//! How many jobs of each gathered type the fair queue holds back. An elastic pool needs that to count its calls.

use std::collections::BTreeMap;

use super::account::InLane;
use super::{FairQueue, Lane};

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
    /// Follows a change to a tenant's jobs, or to how many of them it is `allowed` to start.
    pub(super) fn recount<J>(&mut self, lanes: &mut [InLane<J>], mut allowed: usize) {
        for own in lanes.iter_mut().filter(|own| own.lane.gathering.is_some() && own.lane.worker.is_none()) {
            let now = Count { queued: own.jobs.len(), allowed: spend(&mut allowed, own.jobs.len()) };
            let (before, sum) =
                (std::mem::replace(&mut own.counted, now), self.0.entry(own.lane).or_default());
            sum.queued = sum.queued - before.queued + now.queued;
            sum.allowed = sum.allowed - before.allowed + now.allowed;
        }
    }
}

impl<J> FairQueue<J> {
    /// How many of the [held](Self::held) jobs are of each gathered type, if such jobs are the first to start.
    pub(crate) fn held_gathered(&mut self) -> Vec<usize> {
        let mut free = Vec::from_iter(self.permits.iter().map(|permits| permits.free));
        let (mut by_type, mut held) = (vec![0; self.gatherings as usize], self.held());
        for (lane, sum) in &self.gathered.0 {
            let ready = lane.limit.map_or(sum.allowed, |limit| spend(&mut free[limit as usize], sum.allowed));
            lane.gathering.inspect(|index| by_type[*index as usize] += spend(&mut held, sum.queued - ready));
        }
        by_type
    }
}

/// Takes up to `wanted` from what is `left`, and gives what it took.
fn spend(left: &mut usize, wanted: usize) -> usize {
    let taken = wanted.min(*left);
    *left -= taken;
    taken
}
