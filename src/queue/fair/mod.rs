//! A queue that shares the workers' time among tenants, by start-time fair queueing.
//!
//! 1. The next job is that of the tenant with the least usage. Priority and age choose among its own jobs.
//! 2. A tenant is charged an estimate when its job starts, and that is corrected at the end.
//! 3. The *present* is the greatest usage at which a job has started. A tenant that comes, or comes back, begins there.
//! 4. One that leaves is remembered only while it is ahead of the present, or rests for its rate.
//!
//! Jobs wait in [`Lane`]s, so that a worker never has to look past jobs that it cannot start. A tenant that its own
//! limit or rate stops leaves a lane when it is found at the front, and returns when it may start a job again.

mod account;
mod census;
mod gathered;
mod line;
mod look;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;

pub(crate) use account::Charge;
pub(crate) use census::Census;

use self::account::{Account, InLane, Place, SHORTEST, Usage, blend};
use self::gathered::{Count, GatheredCounts};
use self::line::Line;
use super::Rank;
use crate::clock::Nanos;
use crate::job::{TenantId, TenantMap, forget_tenant};
use crate::policy::Share;

/// In how many of its lanes a tenant moves up at once when a job was shorter than its estimate.
const CORRECTED_LANES: usize = 4;

/// How many empty lines are kept for the tenants that come next.
const SPARE_LINES: usize = 16;

const FIRST_PLACE: Place = (0, 0);

/// What a job needs besides its tenant's leave: a permit of a category's limit, and one worker in particular.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Lane {
    pub(crate) limit: Option<u32>,
    /// Jobs that may share a call lie apart from others, so that a worker finds them with no search.
    pub(crate) gathering: Option<u32>,
    pub(crate) worker: Option<u32>,
}

/// A call of gathered jobs that has room for another.
#[derive(Clone, Copy)]
pub(crate) struct Call {
    pub(crate) gathering: u32,
    pub(crate) most: usize,
}

/// A job with all that the queue needs to know of it.
pub(crate) struct Entry<J> {
    pub(crate) tenant: TenantId,
    pub(crate) share: Share,
    pub(crate) lane: Lane,
    pub(crate) rank: Rank,
    pub(crate) job: J,
}

/// Who must hear of the latest changes.
#[derive(Default)]
pub(crate) struct News {
    /// A job may start on any worker, or on one of these.
    pub(crate) any_worker: bool,
    pub(crate) workers: Vec<u32>,
    /// [`FairQueue::end_rests`] is due then.
    pub(crate) timer: Option<Nanos>,
}

/// A category's limit, and the jobs for any worker that need it.
#[derive(Clone, Copy)]
struct Permits {
    free: usize,
    wanted: usize,
}

impl Permits {
    /// How many of those jobs find no permit.
    fn short(self) -> usize {
        self.wanted.saturating_sub(self.free)
    }
}

pub(crate) struct FairQueue<J> {
    len: usize,
    spare_lines: Vec<Line<J>>,
    order: BTreeSet<(Lane, Place, TenantId)>,
    /// Who has jobs for one worker, and in which lane.
    pinned: BTreeSet<(u32, TenantId, Lane)>,
    accounts: TenantMap<Account<J>>,
    resting: BTreeSet<(Nanos, TenantId)>,
    in_debt: BTreeSet<(Usage, TenantId)>,
    /// The tenants with a long queue, by its magnitude, so that a census finds them in any crowd.
    longest: BTreeSet<(u32, TenantId)>,
    permits: Vec<Permits>,
    gatherings: u32,
    present: Usage,
    /// The latest time that it has been told.
    now: Nanos,
    arrivals: u64,
    /// The estimate for a new tenant.
    usual_time: u64,
    /// The sums of the accounts' counts of these names.
    shared: usize,
    allowed: usize,
    held_by_rate: usize,
    gathered: GatheredCounts,
    timer: Option<Nanos>,
    news: News,
}

impl<J> FairQueue<J> {
    /// Takes the number of permits of each category's limit, and the number of types that are gathered.
    pub(crate) fn new(limits: impl Iterator<Item = usize>, gatherings: usize) -> Self {
        Self {
            len: 0,
            spare_lines: Vec::new(),
            order: BTreeSet::new(),
            pinned: BTreeSet::new(),
            accounts: TenantMap::default(),
            resting: BTreeSet::new(),
            in_debt: BTreeSet::new(),
            longest: BTreeSet::new(),
            permits: limits.map(|free| Permits { free, wanted: 0 }).collect(),
            gatherings: gatherings as u32,
            present: 0,
            now: Nanos::default(),
            arrivals: 0,
            usual_time: SHORTEST,
            shared: 0,
            allowed: 0,
            held_by_rate: 0,
            gathered: GatheredCounts::default(),
            timer: None,
            news: News::default(),
        }
    }

    pub(crate) fn take_news(&mut self) -> News {
        std::mem::take(&mut self.news)
    }

    pub(crate) fn forget_news_for_any_worker(&mut self) {
        self.news.any_worker = false;
    }

    /// The tenant's share becomes the one that this job brings.
    pub(crate) fn push(&mut self, Entry { tenant, share, lane, rank, job }: Entry<J>) {
        let account = self.accounts.entry(tenant).or_insert_with(|| Account::new(share, self.usual_time));
        account.set_share(share);
        if std::mem::take(&mut account.is_in_debt) {
            self.in_debt.remove(&(account.settled, tenant));
        }
        let at = account.find(lane).unwrap_or_else(|at| {
            let jobs = self.spare_lines.pop().unwrap_or_default();
            account.lanes.insert(at, InLane { lane, jobs, place: None, counted: Count::default() });
            self.pinned.extend(lane.worker.map(|id| (id, tenant, lane)));
            at
        });
        account.lanes[at].jobs.insert(rank, job);
        (account.waiting, self.len) = (account.waiting + 1, self.len + 1);
        if lane.worker.is_none() {
            (account.shared, self.shared) = (account.shared + 1, self.shared + 1);
            lane.limit.inspect(|limit| self.permits[*limit as usize].wanted += 1);
        }
        if account.allowance() > 0 {
            if account.lanes[at].place.is_none() {
                self.arrivals += 1;
                let place = (account.lift_to(self.present, self.now), self.arrivals);
                self.order.insert((lane, *account.lanes[at].place.insert(place), tenant));
            }
            announce(&mut self.news, &self.permits, lane);
        }
        self.review(tenant);
    }

    /// Takes the job that this worker is to start next, or to add to its call, and charges its tenant.
    pub(crate) fn pop(&mut self, worker: u32, now: Nanos, joins: Option<Call>) -> Option<(J, Charge)> {
        self.now = self.now.max(now);
        let suits = |lane: &Lane| joins.is_none_or(|call| lane.gathering == Some(call.gathering));
        let (_, tenant) = match self.permits.is_empty() && self.gatherings == 0 && self.len == self.shared {
            true => self.front(Lane::default())?,
            false => self.lanes_of(worker).filter(suits).filter_map(|lane| self.front(lane)).min()?,
        };
        let account = self.accounts.get(&tenant)?;
        let (rank, lane) = if let [only] = &account.lanes[..] {
            (only.jobs.first()?.0, only.lane)
        } else {
            let open = self.lanes_of(worker).filter(|lane| suits(lane) && has_permit(&self.permits, *lane));
            open.filter_map(|lane| Some((account.first_rank(lane)?, lane))).min()?
        };
        let job = self.take_out(tenant, lane, rank)?;

        let account = self.accounts.get_mut(&tenant)?;
        // While it waited for a worker or a permit, the others may have got far ahead of it.
        let floor = if lane.limit.or(lane.worker).is_none() { 0 } else { self.present };
        let usage = account.lift_to(floor, self.now);
        // A job that joins a call may do so out of turn.
        self.present = self.present.max(if joins.is_none() { usage } else { 0 });
        let (charge, price) = (account.charge(tenant, now, joins), account.usage_of_next_job());
        let was_its_last = account.waiting == 0 && joins.is_none();
        if charge.rest != [None; 2] {
            self.set_rest(tenant, charge.rest[1]);
        }
        if was_its_last {
            self.move_present(price);
        }
        self.review(tenant);
        Some((job, charge))
    }

    /// Tenants that each come with one job all start at the present, and would keep it from ever reaching those who
    /// stay. So each moves it by its part, but by no more than the next job in line is worth.
    fn move_present(&mut self, price: Usage) {
        let next = self.order.first().and_then(|(.., tenant)| self.accounts.get(tenant));
        let tenants = self.accounts.len() - self.in_debt.len();
        self.present += next.map_or(price, |next| next.usage_of_next_job().min(price)) / tenants as Usage;
    }

    /// A worker has let go of a job at this time, or with `None` has not started it after all.
    pub(crate) fn settle(&mut self, charge: &Charge, ended: Option<Nanos>) {
        let (tenant, ran) = (charge.tenant, ended.map(|ended| ended.since(charge.began).get().max(SHORTEST)));
        self.now = self.now.max(ended.unwrap_or_default());
        self.usual_time = ran.map_or(self.usual_time, |ran| blend(self.usual_time, ran));
        let Some(account) = self.accounts.get_mut(&tenant) else { return };
        account.settle(charge, ran);
        let usage = account.usage(self.now);
        for own in account.lanes.iter_mut().take(CORRECTED_LANES) {
            if let Some(place) = own.place.as_mut().filter(|place| place.0 > usage) {
                self.order.remove(&(own.lane, *place, tenant));
                place.0 = usage;
                self.order.insert((own.lane, *place, tenant));
            }
        }
        if ran.is_none() && account.rests_until == charge.rest[1] {
            self.set_rest(tenant, charge.rest[0]);
        }
        self.review(tenant);
    }

    /// Takes out a job that has ended.
    pub(crate) fn remove(&mut self, tenant: TenantId, lane: Lane, rank: Rank) -> Option<J> {
        let job = self.take_out(tenant, lane, rank)?;
        self.review(tenant);
        Some(job)
    }

    /// Takes out the jobs that wait for this worker alone, or with `None` every job.
    pub(crate) fn drain(&mut self, worker: Option<u32>) -> Vec<J> {
        let tenants: BTreeSet<_> = match worker {
            Some(id) => self
                .pinned
                .range((id, TenantId(0), Lane::default())..)
                .take_while(|own| own.0 == id)
                .map(|own| own.1)
                .collect(),
            None => self.accounts.keys().copied().collect(),
        };
        let mut keys = Vec::new();
        for (tenant, account) in tenants.iter().filter_map(|tenant| self.accounts.get_key_value(tenant)) {
            for own in account.lanes.iter().filter(|own| worker.is_none() || own.lane.worker == worker) {
                keys.extend(own.jobs.ranks().map(|rank| (*tenant, own.lane, rank)));
            }
        }
        keys.into_iter().filter_map(|(tenant, lane, rank)| self.remove(tenant, lane, rank)).collect()
    }

    pub(crate) fn set_free_permits(&mut self, limit: u32, free: usize) {
        if std::mem::replace(&mut self.permits[limit as usize].free, free) < free {
            for lane in self
                .kinds()
                .filter(|kind| kind.limit == Some(limit))
                .flat_map(|kind| self.lanes_in_use(kind))
                .collect::<Vec<_>>()
            {
                announce(&mut self.news, &self.permits, lane);
            }
        }
    }

    /// The timer has fired.
    pub(crate) fn end_rests(&mut self, now: Nanos) {
        self.now = self.now.max(now);
        self.timer.take_if(|due| *due <= now);
        while let Some(&(until, tenant)) = self.resting.first().filter(|(until, _)| *until <= now) {
            self.set_rest(tenant, Some(until));
            self.review(tenant);
        }
        self.ask_for_timer();
    }

    fn set_rest(&mut self, tenant: TenantId, until: Option<Nanos>) {
        let Some(account) = self.accounts.get_mut(&tenant).filter(|own| own.rests_until.or(until).is_some())
        else {
            return;
        };
        std::mem::replace(&mut account.rests_until, until).map(|until| self.resting.remove(&(until, tenant)));
        account.is_resting = until.is_some_and(|until| self.now < until);
        self.resting.extend(until.filter(|_| account.is_resting).map(|until| (until, tenant)));
        self.ask_for_timer();
    }

    fn ask_for_timer(&mut self) {
        if let Some(&(due, _)) =
            self.resting.first().filter(|(due, _)| self.timer.is_none_or(|set| *due < set))
        {
            (self.timer, self.news.timer) = (Some(due), Some(due));
        }
    }

    fn take_out(&mut self, tenant: TenantId, lane: Lane, rank: Rank) -> Option<J> {
        let account = self.accounts.get_mut(&tenant)?;
        let at = account.find(lane).ok()?;
        let job = account.lanes[at].jobs.remove(rank)?;
        (account.waiting, self.len) = (account.waiting - 1, self.len - 1);
        if lane.worker.is_none() {
            (account.shared, self.shared) = (account.shared - 1, self.shared - 1);
            lane.limit.inspect(|limit| self.permits[*limit as usize].wanted -= 1);
        }
        if account.lanes[at].jobs.is_empty() {
            let mut emptied = account.lanes.remove(at);
            self.gathered.recount(std::slice::from_mut(&mut emptied), 0);
            let InLane { jobs, place, .. } = emptied;
            place.map(|place| self.order.remove(&(lane, place, tenant)));
            lane.worker.map(|id| self.pinned.remove(&(id, tenant, lane)));
            if self.spare_lines.len() < SPARE_LINES {
                self.spare_lines.push(jobs);
            }
        }
        Some(job)
    }

    /// Follows every change to an account: recounts it, brings it back to its lanes, or forgets it.
    fn review(&mut self, tenant: TenantId) {
        let Some(account) = self.accounts.get_mut(&tenant) else { return };
        let allowed = account.allowance().min(account.shared);
        let before = std::mem::replace(&mut account.allowed, allowed);
        self.allowed = self.allowed - before + allowed;
        let by_rate = if account.waits_for_rate() { account.shared - allowed } else { 0 };
        self.held_by_rate =
            self.held_by_rate - std::mem::replace(&mut account.held_by_rate, by_rate) + by_rate;
        if self.gatherings > 0 {
            self.gathered.recount(&mut account.lanes, allowed);
        }
        census::note_length(&mut self.longest, tenant, account);
        let may_start = account.allowance() > 0;
        if std::mem::replace(&mut account.is_parked, !may_start) && may_start {
            let usage = account.lift_to(self.present, self.now);
            for own in &mut account.lanes {
                if own.place.is_none() {
                    self.arrivals += 1;
                    self.order.insert((own.lane, *own.place.insert((usage, self.arrivals)), tenant));
                }
                announce(&mut self.news, &self.permits, own.lane);
            }
        }
        if account.is_unused() {
            if account.settled > self.present && self.len > 0 {
                account.is_in_debt = true;
                self.in_debt.insert((account.settled, tenant));
            } else {
                forget_tenant(&mut self.accounts, tenant);
            }
        }
        if !self.in_debt.is_empty() {
            self.forgive_debts();
        }
    }

    fn forgive_debts(&mut self) {
        // A debt is owed to those who wait.
        let owed_above = if self.len == 0 { Usage::MAX } else { self.present };
        while let Some(&(_, tenant)) = self.in_debt.first().filter(|(usage, _)| *usage <= owed_above) {
            self.in_debt.pop_first();
            forget_tenant(&mut self.accounts, tenant);
        }
    }
}

fn has_permit(permits: &[Permits], lane: Lane) -> bool {
    lane.limit.is_none_or(|limit| permits[limit as usize].free > 0)
}

fn announce(news: &mut News, permits: &[Permits], lane: Lane) {
    if has_permit(permits, lane) {
        news.any_worker |= lane.worker.is_none();
        news.workers.extend(lane.worker);
    }
}
