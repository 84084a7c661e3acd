//! Questions about the fair queue: who is next, and how many jobs could start.

use super::account::{InLane, Place};
use super::{FIRST_PLACE, FairQueue, Lane, has_permit};
use crate::job::TenantId;

impl<J> FairQueue<J> {
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    /// How many tenants it keeps anything for.
    pub(crate) fn tenants(&self) -> usize {
        self.accounts.len()
    }

    pub(crate) fn waiting_of(&self, tenant: TenantId) -> usize {
        self.accounts.get(&tenant).map_or(0, |account| account.waiting)
    }

    /// Whether a further job of a tenant with a limit or a rate would have to wait, behind `ahead` that are on their way.
    /// Its jobs that lack a permit, or wait for a busy worker, stand in nobody's way.
    pub(crate) fn is_at_its_cap(
        &self,
        tenant: TenantId,
        ahead: usize,
        is_busy: impl Fn(u32) -> bool,
    ) -> bool {
        let Some(account) = self.accounts.get(&tenant) else { return ahead > 0 };
        let could_start = |InLane { lane, jobs, .. }: &InLane<J>| {
            let permits = lane.limit.map_or(usize::MAX, |limit| self.permits[limit as usize].free);
            jobs.len().min(permits).min(lane.worker.map_or(usize::MAX, |id| usize::from(!is_busy(id))))
        };
        account.allowance() <= ahead + account.lanes.iter().map(could_start).sum::<usize>()
    }

    /// How many jobs for any worker need a permit of this limit, as far as their tenants may start any.
    pub(crate) fn wanting_permits(&mut self, limit: u32) -> usize {
        let wanted = self.permits[limit as usize].wanted.min(self.allowed);
        let is_wanted = self.kinds().any(|kind| kind.limit == Some(limit) && self.front(kind).is_some());
        if is_wanted { wanted } else { 0 }
    }

    /// Whether a job could start on any worker.
    pub(crate) fn has_shared_work(&mut self) -> bool {
        self.allowed > 0 && self.kinds().any(|kind| self.front(kind).is_some())
    }

    /// Whether a job could start that only this worker may take.
    pub(crate) fn has_work_for(&mut self, worker: u32) -> bool {
        self.len() > self.shared
            && self.kinds().any(|kind| self.front(Lane { worker: Some(worker), ..kind }).is_some())
    }

    /// How many of the jobs for any worker a limit or a rate keeps waiting. Where tenants' limits and categories' both
    /// do, it may be fewer than the truth, but is right about whether that is all of them.
    pub(crate) fn held(&mut self) -> usize {
        let short: usize = self.permits.iter().map(|permits| permits.short()).sum();
        let ready = self.allowed.min(self.shared - short);
        self.shared - if short == 0 || self.has_shared_work() { ready } else { 0 }
    }

    /// How many of the jobs for one worker have to wait, given which workers are busy.
    pub(crate) fn stalled(&mut self, is_busy: impl Fn(u32) -> bool) -> usize {
        let lanes = self.kinds().flat_map(|kind| self.lanes_in_use(kind));
        let mut workers = Vec::from_iter(lanes.filter_map(|lane| lane.worker).filter(|id| !is_busy(*id)));
        workers.sort_unstable();
        workers.dedup();
        workers.retain(|worker| self.has_work_for(*worker));
        self.len() - self.shared - workers.len()
    }

    /// The lanes of the jobs for any worker.
    pub(super) fn kinds(&self) -> impl Iterator<Item = Lane> + use<J> {
        let (up_to, gatherings) =
            (|count| std::iter::once(None).chain((0..count).map(Some)), self.gatherings);
        let of_limit =
            move |limit| up_to(gatherings).map(move |gathering| Lane { limit, gathering, worker: None });
        up_to(self.permits.len() as u32).flat_map(of_limit)
    }

    /// The lanes that a worker takes from.
    pub(super) fn lanes_of(&self, worker: u32) -> impl Iterator<Item = Lane> + use<J> {
        let owners = if self.len() > self.shared { 2 } else { 1 };
        self.kinds()
            .flat_map(move |kind| [kind, Lane { worker: Some(worker), ..kind }].into_iter().take(owners))
    }

    pub(super) fn lanes_in_use(&self, kind: Lane) -> Vec<Lane> {
        let from = |worker| {
            let first = self.order.range((Lane { worker, ..kind }, FIRST_PLACE, TenantId(0))..).next();
            first.map(|(lane, ..)| *lane).filter(|lane| Lane { worker: None, ..*lane } == kind)
        };
        std::iter::successors(from(None), |lane| from(Some(lane.worker.map_or(0, |id| id + 1)))).collect()
    }

    /// The tenant whose turn it is in a lane. Those found on the way are moved back, or out of the lane.
    pub(super) fn front(&mut self, lane: Lane) -> Option<(Place, TenantId)> {
        while has_permit(&self.permits, lane) {
            let is_first_lane = lane == Lane::default();
            let first = if is_first_lane {
                self.order.first()
            } else {
                self.order.range((lane, FIRST_PLACE, TenantId(0))..).next()
            };
            let &(_, place, tenant) = first.filter(|first| first.0 == lane)?;
            let account = self.accounts.get_mut(&tenant)?;
            let (usage, may_start) = (account.usage(self.now), account.allowance() > 0);
            if may_start && usage <= place.0 {
                return Some((place, tenant));
            }
            _ = if is_first_lane { self.order.pop_first() } else { self.order.take(&(lane, place, tenant)) };
            self.arrivals += 1;
            let (at, place) = (account.find(lane).ok()?, may_start.then_some((usage, self.arrivals)));
            self.order.extend(place.map(|place| (lane, place, tenant)));
            account.lanes[at].place = place;
        }
        None
    }
}
