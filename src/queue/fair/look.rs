//! Questions about the fair queue: who is next, and how many jobs could start.

use super::account::Place;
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
    pub(crate) fn is_at_its_cap(&self, tenant: TenantId, ahead: usize) -> bool {
        self.accounts.get(&tenant).map_or(ahead > 0, |account| account.allowance() <= account.waiting + ahead)
    }

    /// How many jobs for any worker need a permit of this limit, as far as their tenants may start any.
    pub(crate) fn wanting_permits(&mut self, limit: u32) -> usize {
        let wanted = self.permits[limit as usize].wanted.min(self.allowed);
        self.front(Lane { limit: Some(limit), worker: None }).map_or(0, |_| wanted)
    }

    /// Whether a job could start on any worker.
    pub(crate) fn has_shared_work(&mut self) -> bool {
        self.allowed > 0 && self.limits().any(|limit| self.front(Lane { limit, worker: None }).is_some())
    }

    /// Whether a job could start that only this worker may take.
    pub(crate) fn has_work_for(&mut self, worker: u32) -> bool {
        self.len() > self.shared
            && self.limits().any(|limit| self.front(Lane { limit, worker: Some(worker) }).is_some())
    }

    /// How many of the jobs for any worker a limit or a rate keeps waiting. Where tenants' limits and categories' both
    /// do, it may be fewer than the truth, but is right about whether that is all of them.
    pub(crate) fn held(&mut self) -> usize {
        let short: usize =
            self.permits.iter().map(|permits| permits.wanted.saturating_sub(permits.free)).sum();
        let ready = self.allowed.min(self.shared - short);
        self.shared - if short == 0 || self.has_shared_work() { ready } else { 0 }
    }

    /// How many of the jobs for one worker have to wait, given which workers are busy.
    pub(crate) fn stalled(&mut self, is_busy: impl Fn(u32) -> bool) -> usize {
        let lanes = self.limits().flat_map(|limit| self.lanes_in_use(limit));
        let mut workers = Vec::from_iter(lanes.filter_map(|lane| lane.worker).filter(|id| !is_busy(*id)));
        workers.sort_unstable();
        workers.dedup();
        workers.retain(|worker| self.has_work_for(*worker));
        self.len() - self.shared - workers.len()
    }

    pub(super) fn limits(&self) -> impl Iterator<Item = Option<u32>> + use<J> {
        std::iter::once(None).chain((0..self.permits.len() as u32).map(Some))
    }

    /// The lanes that a worker takes from.
    pub(super) fn lanes_of(&self, worker: u32) -> impl Iterator<Item = Lane> + use<J> {
        let kinds = if self.len() > self.shared { 2 } else { 1 };
        let of_limit = move |limit| {
            [None, Some(worker)].into_iter().take(kinds).map(move |worker| Lane { limit, worker })
        };
        self.limits().flat_map(of_limit)
    }

    pub(super) fn lanes_in_use(&self, limit: Option<u32>) -> Vec<Lane> {
        let from = |worker| {
            let first = self.order.range((Lane { limit, worker }, FIRST_PLACE, TenantId(0))..).next();
            first.map(|(lane, ..)| *lane).filter(|lane| lane.limit == limit)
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
