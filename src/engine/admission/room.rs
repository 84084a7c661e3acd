//! How much room there is, and for whom.
//!
//! Any job has room if fewer than `capacity` wait. Failing that, one that could start at once has room if a worker
//! is free for it, which shows in the counts as `live < capacity + places`.
//!
//! With tenants, each meets a smaller capacity, which depends on how many jobs of others wait.

use super::Admission;
use super::line::AdmissionQueue;
use crate::engine::gates::Obstacle;
use crate::engine::status::{Counts, flag};
use crate::job::{Needs, TenantId};
use crate::policy::capacity_for_tenant;

/// What counts against the room, or for it, besides the jobs.
#[derive(Clone, Copy)]
pub(super) struct Claims {
    /// Places that are promised to others.
    pub(super) reserved: usize,
    /// Jobs beyond the capacity that are not to be dropped for this one.
    pub(super) tolerated: usize,
    pub(super) by: Asker,
}

/// Who asks for room. Without tenants it makes no difference.
#[derive(Clone, Copy)]
pub(super) enum Asker {
    Tenant(TenantId),
    /// One that holds none of it.
    Newcomer,
    /// One that may have no more of it, but may have a worker that is free.
    Full,
}

#[derive(Clone, Copy)]
pub(super) struct Room {
    /// How many more jobs may wait.
    pub(super) to_wait: usize,
    /// How many may be accepted that could start at once.
    pub(super) to_start: usize,
    /// So that a capacity of 0 does not shut a job out for good, one may wait there while a worker is free.
    pub(super) for_one_alone: bool,
    /// Nothing but the rate limit keeps `to_start` at 0.
    pub(super) awaits_turn: bool,
}

impl Room {
    /// How many jobs of one kind may be accepted, and how many of those without a free worker.
    pub(super) fn for_job(self, could_start: impl FnOnce() -> bool, one_will_do: bool) -> (usize, usize) {
        if self.to_start > self.to_wait && !(one_will_do && self.to_wait > 0) && could_start() {
            return (self.to_start, self.to_wait);
        }
        let to_wait = self.to_wait.max(usize::from(self.for_one_alone));
        (to_wait, to_wait)
    }

    /// Whether there is room for a whole line, or else a worker for one job of it.
    pub(super) fn suffices(self, in_line: usize, could_start: impl FnOnce() -> bool) -> bool {
        self.to_wait >= in_line || (self.to_start > self.to_wait && could_start())
    }
}

impl Admission {
    pub(super) fn room(&self, claims: Claims) -> Room {
        let jobs = self.status.jobs();
        loop {
            let (before, counts) = (jobs.word(), jobs.read());
            jobs.remember(&counts);
            let room = self.room_by(counts, claims);
            // Jobs that came while the counts were read seem to wait, though they may have ended.
            let is_misjudged = || {
                let at_best = self.room_by(counts.without_jobs_since(before), claims);
                at_best.to_wait > 0 || (at_best.to_start > 0 && room.to_start == 0)
            };
            if room.to_wait > 0 || counts.word.accepted() == before.accepted() || !is_misjudged() {
                return room;
            }
        }
    }

    /// The capacity as the asker meets it. Reserved places are the unnamed tenant's.
    fn capacity_for(&self, asker: Asker, capacity: usize, waiting: usize, reserved: usize) -> usize {
        match asker {
            Asker::Tenant(tenant) if self.queues.has_tenants() => {
                let (mut own, mut others) = self.gates.holdings(tenant);
                *if tenant == TenantId::default() { &mut own } else { &mut others } += reserved;
                // A job that is on its way counts against the asker, but does not cost it its first place.
                let first_place = if own == 0 { capacity.min(waiting + reserved + 1) } else { 0 };
                capacity_for_tenant(capacity, others).max(first_place)
            }
            Asker::Full if self.queues.has_tenants() => 0,
            _ => capacity,
        }
    }

    fn room_by(&self, counts: Counts, Claims { reserved, tolerated, by }: Claims) -> Room {
        let (workers, whole) = (&self.workers, self.status.capacity().saturating_add(tolerated));
        let capacity = self.capacity_for(by, whole, counts.waiting, reserved);
        let to_wait = capacity.saturating_sub(counts.waiting + reserved);
        // Read on both sides, since a retiring worker that is unavailable adds to the places too.
        let unavailable = workers.unavailable();
        let places =
            workers.places().saturating_sub(unavailable.max(workers.unavailable())) + workers.joined();
        let free = places.saturating_sub(counts.running());
        // Jobs that are held, or wait for a busy worker, take no free one, however far beyond the capacity they are.
        let in_all = |stalled: usize| {
            let cannot_start = stalled + self.gates.held();
            let room =
                capacity.max(cannot_start).saturating_add(places).saturating_sub(counts.live + reserved);
            (room, counts.waiting + reserved <= cannot_start)
        };
        let (mut to_start, mut none_is_ready) = in_all(0);
        let rate_limited = self.status.is_rate_limited();
        let worth_a_search = to_wait == 0 && free > 0 && (workers.idle_count() > 0 || workers.may_grow());
        if worth_a_search && (to_start == 0 || (rate_limited && !none_is_ready)) {
            (to_start, none_is_ready) = in_all(self.queues.stalled());
        }
        let for_one_alone = whole == 0 && counts.waiting + reserved == 0 && to_start > 0;
        if self.status.has(flag::BREAKER_OPEN) {
            to_start = 0;
        }
        let has_next_turn = rate_limited && to_start > 0 && none_is_ready;
        if rate_limited {
            to_start = usize::from(has_next_turn && self.queues.turn_is_due().is_ok());
        }
        Room { to_wait, to_start, for_one_alone, awaits_turn: has_next_turn && to_start == 0 }
    }

    /// As [`Room::for_job`], for a sender who does not join the line, and so leaves room for all of its tenant who are in it.
    /// There is none while a job of its key is in line.
    pub(super) fn room_behind_line(
        &self,
        queue: &mut AdmissionQueue,
        needs: Needs,
        tolerated: usize,
    ) -> (usize, usize) {
        if queue.has_key(needs.key) {
            return (0, 0);
        }
        let mut room =
            self.room(Claims { reserved: queue.reserved, tolerated, by: Asker::Tenant(needs.tenant) });
        let in_line = self.in_line_with(queue, needs.tenant);
        if in_line > 0 {
            let free_workers =
                if in_line < room.to_wait { 0 } else { room.to_start.saturating_sub(room.to_wait) };
            let ahead = in_line.min(room.to_wait + self.that_could_start(queue, free_workers).len());
            room.to_start = room.to_start.saturating_sub(ahead);
            (room.to_wait, room.for_one_alone) = (room.to_wait.saturating_sub(in_line), false);
        }
        room.for_job(|| self.check_start(&queue.entering, needs).is_ok(), needs != Needs::default())
    }

    /// How many senders in line want the same room as one of this tenant.
    pub(super) fn in_line_with(&self, queue: &mut AdmissionQueue, tenant: TenantId) -> usize {
        match queue.waiting.len() {
            1.. if self.queues.has_tenants() => queue.waiting.senders_of(tenant),
            all => all,
        }
    }

    /// Gives `Err(None)` for a job that cannot count on a free worker, whatever obstacle falls: it is yet to be made,
    /// or its delay is not over.
    pub(super) fn check_start(
        &self,
        entering: &[(u64, Obstacle)],
        needs: Needs,
    ) -> Result<(), Option<Obstacle>> {
        if needs.unknown || needs.not_before.is_some_and(|due| self.config.clock.stamp() < due) {
            return Err(None);
        }
        self.hurdles(needs)
            .find(|hurdle| self.stands(entering, *hurdle))
            .map_or(Ok(()), |obstacle| Err(Some(obstacle)))
    }

    /// What a job would have to get past at the gates.
    fn hurdles(&self, needs: Needs) -> impl Iterator<Item = Obstacle> {
        let worker_of = |key| self.gates.usual_worker(key).map_or(Obstacle::NoWorker(key), Obstacle::Worker);
        let worker = needs.key.filter(|_| self.config.key_affinity).map(worker_of);
        let tenant = needs.is_capped.then_some(Obstacle::Tenant(needs.tenant));
        [tenant, needs.limit.map(Obstacle::Limit), needs.key.map(Obstacle::Key), worker].into_iter().flatten()
    }

    pub(super) fn stands(&self, entering: &[(u64, Obstacle)], obstacle: Obstacle) -> bool {
        self.gates.stands(obstacle, entering.iter().filter(|(_, ahead)| *ahead == obstacle).count())
    }

    /// Until a job that was let in for a free worker is at the gates, no other may count on what it needs.
    pub(super) fn note_entering(&self, queue: &mut AdmissionQueue, number: u64, needs: Needs) {
        queue.entering.extend(self.hurdles(needs).map(|hurdle| (number, hurdle)));
    }

    pub(crate) fn entered(&self, number: u64) {
        self.queue.lock().entering.retain(|(job, _)| *job != number);
    }
}
