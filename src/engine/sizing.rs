//! Carries changes of the crew over to the mailboxes, and makes those that users or the load ask for.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::channel::oneshot;

use super::slot::{Slot, order};
use super::timer::Timer;
use super::{Engine, signal};
use crate::clock::{earliest, later};
use crate::error::SizeError;
use crate::policy::Lease;
use crate::queue::AdmissionWord;
use crate::report::{Event, Retirement};
use crate::sync::{Relaxed, SeqCst};
use crate::worker_set::{Bounds, Change, Demand, MAX_WORKERS, Role, WorkerSet};

/// The least time before the supervisor looks again at a spare worker that it has kept for waiting jobs.
const LEAST_REPRIEVE: Duration = Duration::from_millis(100);

/// The answer to a change of size, once it is complete.
type Answer = oneshot::Receiver<Result<(), SizeError>>;

/// A size, in terms of the present one.
#[derive(Clone, Copy)]
pub(crate) enum Target {
    Exactly(usize),
    More(usize),
    Fewer(usize),
    /// The nearest that the bounds allow.
    Near(usize),
}

/// A shrink that waits until every job up to `number` has started.
pub(super) struct Mark {
    number: u64,
    fewer: usize,
    change: Arc<Change>,
}

impl Engine {
    /// Changes the crew. Mailboxes open and close, and orders are given, before the lock is let go,
    /// so a change takes effect within the call. Jobs are moved, and users told, after.
    pub(super) fn with_crew<T>(&self, change: impl FnOnce(&mut WorkerSet) -> T) -> T {
        let mut set = self.set.lock();
        let from = set.tally.size;
        let result = change(&mut set);
        let effects = std::mem::take(&mut set.effects);
        (self.slots.count()..set.ids_used()).for_each(|id| _ = self.slots.push(Arc::new(Slot::new(id))));
        let (mut closed, mut ordered) = (Vec::new(), Vec::new());
        let mut roster = self.roster.lock();
        for &id in &effects.touched {
            let (slot, member) = (&self.slots[id], set.get(id));
            let (open, was_open) = (member.is_some_and(|member| member.is_open()), slot.mailbox.is_open());
            slot.extra.store(member.is_some_and(|member| member.role != Role::Regular), Relaxed);
            slot.mailbox.set_open(open);
            match (was_open, open) {
                (false, true) => roster.add(id),
                (true, false) => roster.remove(id),
                _ => {}
            }
            let gone = member.is_none_or(|member| member.failing);
            if gone || (was_open && !open) {
                closed.push((id, gone));
            }
            if slot.set_order(order::RETIRE, member.is_some_and(|member| member.retiring.is_some()))
                || (was_open && !open)
            {
                ordered.push(id);
            }
        }
        // Under the roster's lock, for `places`: a worker may be moving from one of its counts to the other.
        self.publish_places(&set);
        effects.touched.iter().for_each(|id| self.recount_finishing(&self.slots[*id]));
        drop(roster);
        let resized =
            (from != set.tally.size && !set.ending).then_some(Event::Resized { from, to: set.tally.size });
        drop(set);

        ordered.into_iter().for_each(|id| self.nudge(id));
        closed.into_iter().for_each(|(id, gone)| self.evacuate(id, gone));
        resized.into_iter().chain(effects.events).for_each(|event| self.emit(event));
        if !effects.touched.is_empty() {
            self.stats_changed();
            self.made_progress();
            self.look();
        }
        drop(effects.released);
        result
    }

    fn publish_places(&self, set: &WorkerSet) {
        let (elastic, overflow) = if set.ending { (0, 0) } else { set.limits.headroom(&set.tally) };
        // Workers that fail to start are no promise of room, and nor are more like them.
        let headroom = if set.tally.failing > 0 { 0 } else { elastic + overflow };
        let supply = set.tally.supply.saturating_sub(set.tally.stuck);
        let grows_past = match (elastic, overflow) {
            (0, 0) => usize::MAX,
            (0, _) => supply.saturating_add(self.hints.capacity.load(Relaxed)),
            _ => supply,
        };
        self.hints.places.store(set.tally.places + headroom, SeqCst);
        self.hints.grows_past.store(grows_past, SeqCst);
    }

    #[inline]
    pub(super) fn may_grow(&self) -> bool {
        self.hints.grows_past.load(SeqCst) != usize::MAX
    }

    /// Whether there are more live jobs than the pool takes before it adds a worker.
    pub(super) fn is_outgrown(&self) -> bool {
        self.ledger.counts().live + self.detained() > self.hints.grows_past.load(SeqCst)
    }

    /// Calls the supervisor if there seem to be more jobs than workers, and it could add some.
    #[inline]
    pub(super) fn consider_growing(&self) {
        if self.may_grow() && !self.has_signal(signal::PAUSED) && self.is_outgrown() {
            self.look();
        }
    }

    pub(super) fn demand(&self, set: &WorkerSet) -> Demand {
        let counts = self.ledger.counts();
        let mut ready = counts.waiting.saturating_sub(self.counters.held.load(SeqCst));
        if self.has_signal(signal::PAUSED) {
            ready = 0;
        } else if self.rate.is_some() {
            ready = ready.min(1);
        }
        let excess = (counts.live + self.detained()).saturating_sub(self.hints.capacity.load(Relaxed));
        let mut busy = counts.live - counts.waiting + self.detained();
        if set.tally.stuck > 0 {
            busy += set.ids_where(|id, member| member.stuck && !self.slots[id].is_busy()).len();
        }
        Demand { busy, ready, excess }
    }

    /// Grows and shrinks with the load, and says when to look again.
    pub(crate) fn follow_load(&self) -> Option<Instant> {
        self.with_crew(|set| {
            if set.ending {
                return None;
            }
            let demand = self.demand(set);
            let (regular, overflow) = set.limits.growth(&set.tally, demand);
            set.set_size(set.tally.size + regular, |_| false);
            // One that finds no job it may take leaves at once, and would be added again without end.
            if overflow > 0 && self.rate.is_none() && self.has_shared_work() {
                (0..overflow).for_each(|_| _ = set.add(Role::Overflow));
            }
            // A close must finish the accepted jobs, even if it finds no workers.
            if set.tally.staying == 0
                && self.ledger.word().has(AdmissionWord::CLOSED)
                && self.ledger.counts().live > demand.busy.min(set.tally.workers)
            {
                set.set_size(1, |_| false);
            }
            self.retire_spare(set)
        })
    }

    /// Retires the workers that have been spare for the idle timeout, and says when to look again.
    fn retire_spare(&self, set: &mut WorkerSet) -> Option<Instant> {
        // A closing pool keeps its workers for the jobs that are delayed or back off.
        if !set.limits.elastic || self.ledger.word().has(AdmissionWord::CLOSED) {
            return None;
        }
        let now = self.config.clock.now();
        let mut idle = self.idle.list.lock();
        // Read under the lock, so that no job counts here that an idle worker has already run.
        let demand = self.demand(set);
        while set.tally.size > set.limits.bounds.min {
            let Some(since) = idle.spare_since() else {
                idle.watched = true;
                break;
            };
            let due = later(since, self.config.idle_timeout);
            if due.is_none_or(|due| now < due) {
                return due;
            }
            if !set.limits.can_spare(&set.tally, demand) {
                // Nobody tells us when the jobs that it is kept for start elsewhere, or end unstarted.
                return later(now, self.config.idle_timeout.max(LEAST_REPRIEVE));
            }
            let id = idle.give_up_spare()?;
            self.unlist(&mut idle, &self.slots[id]);
            set.retire(id, Retirement::Idle);
        }
        None
    }

    /// Takes the workers that should get a task now, with their roles, and says when the next should.
    pub(crate) fn take_unspawned(&self) -> (Vec<(usize, Role)>, Option<Instant>) {
        let now = self.config.clock.now();
        self.with_crew(|set| {
            let (mut due, mut next) = (Vec::new(), None);
            for (id, not_before) in std::mem::take(&mut set.unspawned) {
                let Some((role, retiring)) =
                    set.get(id).map(|member| (member.role, member.retiring.is_some()))
                else {
                    continue;
                };
                match not_before {
                    Some(_) if retiring => set.remove(id),
                    Some(at) if now < at => {
                        set.unspawned.push((id, not_before));
                        next = earliest(next, not_before);
                    }
                    _ => due.push((id, role)),
                }
            }
            (due, next)
        })
    }

    /// Makes a change on a user's behalf, unless the pool is closed.
    fn request<T>(
        &self,
        change: &Arc<Change>,
        make: impl FnOnce(&mut WorkerSet) -> Result<T, SizeError>,
    ) -> Option<T> {
        let made = self.with_crew(|set| {
            if self.ledger.word().has(AdmissionWord::CLOSED) { Err(SizeError::Closed) } else { make(set) }
        });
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
        set.set_size(to, |id| self.slots[id].is_busy());
        let awaited = match target {
            Target::Near(_) => Vec::new(),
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
        self.made_progress();
        self.announce_change();
        self.look();
        answer
    }

    pub(crate) fn set_capacity(&self, capacity: usize) {
        self.with_crew(|_| self.hints.capacity.store(capacity, SeqCst));
        self.stats_changed();
        self.made_progress();
        self.look();
    }

    /// Resolves once the workers that are starting now have started.
    pub(crate) fn when_ready(&self) -> Answer {
        let (change, answer) = Change::new();
        self.with_crew(|set| set.attach(&change, set.starting().collect()));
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
        if let Some((lease, until)) =
            lease.filter(|_| workers > 0).zip(self.config.clock.after(terms.absolute))
        {
            self.set_timer(until, Timer::Lease(lease));
        }
        (lease.unwrap_or_default(), answer)
    }

    pub(crate) fn dismiss(&self, number: u64) -> Answer {
        let (change, answer) = Change::new();
        self.with_crew(|set| {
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
            let mut marks = self.marks.lock();
            marks.push_back(Mark { number: self.ledger.word().accepted(), fewer, change });
            self.set_signal(signal::MARKS, true);
            drop(marks);
            self.check_marks();
        }
        answer
    }

    /// Makes the shrinks whose earlier jobs have all started.
    pub(super) fn check_marks(&self) {
        loop {
            let mut marks = self.marks.lock();
            let Some(mark) = marks.pop_front() else {
                self.set_signal(signal::MARKS, false);
                return;
            };
            if self.waits_up_to(mark.number) {
                return marks.push_front(mark);
            }
            drop(marks);
            self.request(&mark.change, |set| self.set_size(set, Target::Fewer(mark.fewer), &mark.change));
        }
    }

    /// Whether a job numbered `number` or lower has yet to start.
    fn waits_up_to(&self, number: u64) -> bool {
        let counts = self.ledger.counts();
        let unstarted = |record: &Arc<crate::job::JobRecord>| {
            let state = record.state.lock();
            state.attempt == 0 && state.phase == crate::job::Phase::Waiting
        };
        // The counts settle most calls, and spare them the search. They include jobs that back off.
        (counts.waiting as u64 > counts.word.accepted() - number && self.counters.retries.load(Relaxed) == 0)
            || self.gates.lock().0.live.range(..=number).any(|(_, record)| unstarted(record))
            || self.backlog.lock().holds_up_to(number)
            || self.slots.iter().any(|(_, slot)| slot.mailbox.holds_up_to(number))
    }
}
