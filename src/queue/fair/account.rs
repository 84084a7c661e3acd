//! One tenant's use of the workers' time, and what its share still allows.

use super::gathered::Count;
use super::line::Line;
use super::{Call, Lane};
use crate::clock::{Nanos, on_schedule};
use crate::job::TenantId;
use crate::policy::Share;
use crate::queue::Rank;

/// The workers' time, divided by a weight.
pub(super) type Usage = u128;

/// A tenant's place in a lane: its usage as last looked up, and then the order of arrival.
pub(super) type Place = (Usage, u64);

/// No job counts as shorter, so that jobs which take no time on a paused clock still take turns.
pub(super) const SHORTEST: u64 = 1_000;

/// What a tenant has been charged for a job that was taken, until that is settled or refunded.
#[derive(Clone, Copy)]
pub(crate) struct Charge {
    pub(super) tenant: TenantId,
    pub(crate) began: Nanos,
    pub(super) estimate: u64,
    /// The tenant's `rests_until` before this job, and after.
    pub(super) rest: [Option<Nanos>; 2],
    /// It has joined another job's call, and so takes no worker of its own.
    has_joined: bool,
    /// Among how many jobs the time of that call is divided.
    pub(crate) shared_by: u32,
}

/// A tenant's jobs in one lane.
pub(super) struct InLane<J> {
    pub(super) lane: Lane,
    pub(super) jobs: Line<J>,
    /// `None` once it has been found unable to start a job.
    pub(super) place: Option<Place>,
    pub(super) counted: Count,
}

pub(super) struct Account<J> {
    share: Share,
    /// The usage of one nanosecond.
    price: Usage,
    /// That of the jobs which have ended.
    pub(super) settled: Usage,
    /// How long its next job is expected to run.
    pub(super) estimate: u64,
    pub(super) running: usize,
    /// Those of them that have joined a call.
    joined: usize,
    /// The sum of the running jobs' estimates, and of the moments when their calls began.
    estimates: u128,
    beginnings: u128,
    /// When its rate lets the next job start, and whether that is yet to come.
    pub(super) rests_until: Option<Nanos>,
    pub(super) is_resting: bool,
    /// Sorted.
    pub(super) lanes: Vec<InLane<J>>,
    /// It could start no job when it was last reviewed, so it may lack a place in some of those.
    pub(super) is_parked: bool,
    pub(super) waiting: usize,
    /// How many of its waiting jobs any worker may take, and how many of those are counted as allowed to start.
    pub(super) shared: usize,
    pub(super) allowed: usize,
    /// How many of the rest wait for its rate, and not for its limit.
    pub(super) held_by_rate: usize,
    /// As it is listed among the tenants with a long queue, or 0.
    pub(super) magnitude: u32,
    /// It is kept only because it has used more than the others.
    pub(super) is_in_debt: bool,
}

impl<J> Account<J> {
    pub(super) fn new(share: Share, estimate: u64) -> Self {
        Self {
            share,
            price: price(share),
            settled: 0,
            estimate,
            running: 0,
            joined: 0,
            estimates: 0,
            beginnings: 0,
            rests_until: None,
            is_resting: false,
            lanes: Vec::with_capacity(1),
            is_parked: false,
            waiting: 0,
            shared: 0,
            allowed: 0,
            held_by_rate: 0,
            magnitude: 0,
            is_in_debt: false,
        }
    }

    pub(super) fn set_share(&mut self, share: Share) {
        if self.share != share {
            (self.share, self.price) = (share, price(share));
        }
    }

    /// Running jobs count with their estimates, until they have run for longer than those.
    pub(super) fn usage(&self, now: Nanos) -> Usage {
        let so_far =
            ((self.running - self.joined) as u128 * u128::from(now.get())).saturating_sub(self.beginnings);
        self.settled + so_far.max(self.estimates) * self.price
    }

    pub(super) fn usage_of_next_job(&self) -> Usage {
        Usage::from(self.estimate) * self.price
    }

    /// Takes away any credit: time in which it could not have started a job earns none.
    pub(super) fn lift_to(&mut self, present: Usage, now: Nanos) -> Usage {
        let usage = self.usage(now);
        self.settled += present.saturating_sub(usage);
        usage.max(present)
    }

    /// How many more of its jobs may start just now.
    pub(super) fn allowance(&self) -> usize {
        let by_rate = if self.share.spacing.is_none() { usize::MAX } else { usize::from(!self.is_resting) };
        self.share.limit.saturating_sub(self.running).min(by_rate)
    }

    pub(super) fn waits_for_rate(&self) -> bool {
        self.share.spacing.is_some() && self.running < self.share.limit
    }

    pub(super) fn is_unused(&self) -> bool {
        self.waiting == 0 && self.running == 0 && !self.is_resting
    }

    pub(super) fn find(&self, lane: Lane) -> Result<usize, usize> {
        match &self.lanes[..] {
            [only] if only.lane == lane => Ok(0),
            lanes => lanes.binary_search_by_key(&lane, |own| own.lane),
        }
    }

    pub(super) fn first_rank(&self, lane: Lane) -> Option<Rank> {
        Some(self.lanes[self.find(lane).ok()?].jobs.first()?.0)
    }

    pub(super) fn charge(&mut self, tenant: TenantId, now: Nanos, joins: Option<Call>) -> Charge {
        let estimate = joins.map_or(self.estimate, |call| (self.estimate / call.most as u64).max(1));
        self.running += 1;
        self.estimates += u128::from(estimate);
        if joins.is_some() {
            self.joined += 1
        } else {
            self.beginnings += u128::from(now.get())
        }
        let next =
            self.share.spacing.map(|spacing| on_schedule(self.rests_until, now).plus(Nanos::limit(spacing)));
        Charge {
            tenant,
            began: now,
            estimate,
            rest: [self.rests_until, next],
            has_joined: joins.is_some(),
            shared_by: 1,
        }
    }

    /// Replaces the estimate with the time that the job has run, if it has.
    pub(super) fn settle(&mut self, charge: &Charge, ran: Option<u64>) {
        self.running -= 1;
        self.estimates -= u128::from(charge.estimate);
        if charge.has_joined {
            self.joined -= 1
        } else {
            self.beginnings -= u128::from(charge.began.get())
        }
        if let Some(ran) = ran {
            self.estimate = blend(self.estimate, ran);
            self.settled += Usage::from(ran / u64::from(charge.shared_by)) * self.price;
        }
    }
}

fn price(share: Share) -> Usage {
    ((1 << 32) / share.weight.max(1) as u64).max(1).into()
}

/// A moving average.
pub(super) fn blend(average: u64, latest: u64) -> u64 {
    average - average / 4 + latest / 4
}
