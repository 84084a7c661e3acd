//! Growing and shrinking with the load.

use std::time::{Duration, Instant};

use super::Control;
use crate::clock::{earliest, later};
use crate::engine::status::flag;
use crate::policy::Load;
use crate::report::Retirement;
use crate::worker_set::{Demand, Role, WorkerSet};

/// The least time before the supervisor looks again at a spare worker that it has kept for waiting jobs.
const LEAST_REPRIEVE: Duration = Duration::from_millis(100);

impl Control {
    pub(super) fn demand(&self, set: &WorkerSet) -> Demand {
        // Read on both sides, since such jobs may be arriving or starting.
        let (would_join, counts, joined) =
            (self.gates.would_join(), self.status.jobs().read(), self.workers.joined());
        let unheld = counts.waiting.saturating_sub(self.gates.held());
        let mut ready = unheld.saturating_sub(would_join.max(self.gates.would_join())).max(unheld.min(1));
        if self.status.has(flag::PAUSED) {
            ready = 0;
        } else if self.status.is_rate_limited() {
            ready = ready.min(1);
        }
        let excess = (counts.live + self.workers.unavailable())
            .saturating_sub(self.queues.full_at().saturating_add(joined));
        let mut busy = counts.running().saturating_sub(joined) + self.workers.unavailable();
        if set.tally.stuck > 0 {
            busy += set.ids_where(|id, member| member.stuck && !self.workers.slot(id).is_busy()).len();
        }
        Demand { busy, ready, excess }
    }

    /// For the adaptive scaler.
    pub(crate) fn load(&self) -> Load {
        let set = self.set.lock();
        let (Demand { busy, ready, .. }, bounds) = (self.demand(&set), set.limits.bounds);
        Load { size: set.tally.size, wanted: busy + ready, bounds: (bounds.min, bounds.max) }
    }

    /// Grows and shrinks with the load, and says when to look again.
    pub(crate) fn follow_load(&self) -> Option<Instant> {
        self.status.announce();
        self.catch_up();
        self.queues.clear_descriptions();
        self.change(|set| {
            if set.ending || self.status.has(flag::HALTED) {
                return None;
            }
            let demand = self.demand(set);
            let (regular, overflow) = set.limits.growth(&set.tally, demand);
            set.set_size(set.tally.size + regular, |_| false);
            // One that finds no job it may take leaves at once, and would be added again without end.
            if overflow > 0 && !self.status.is_rate_limited() && self.queues.has_shared_work() {
                (0..overflow).for_each(|_| _ = set.add(Role::Overflow));
            }
            // A close must finish the accepted jobs, even if it finds no workers.
            if set.tally.staying == 0
                && self.status.closed_by().is_some()
                && self.status.jobs().read().live > demand.busy.min(set.tally.workers)
            {
                set.set_size(1, |_| false);
            }
            self.retire_spare(set)
        })
    }

    /// Retires the workers that have been spare for the idle timeout, and says when to look again.
    fn retire_spare(&self, set: &mut WorkerSet) -> Option<Instant> {
        // A closing pool keeps its workers for the jobs that are delayed or back off.
        if !set.limits.elastic || self.status.closed_by().is_some() {
            return None;
        }
        let (now, timeout, mut next) = (self.config.clock.now(), self.config.idle_timeout, None);
        while set.tally.size > set.limits.bounds.min {
            let may_go = |spare_since| {
                next = later(spare_since, timeout);
                if next.is_none_or(|due| now < due) {
                    return false;
                }
                // Read under the idle list's lock, so that no job counts here that an idle worker has already run.
                let can_spare = set.limits.can_spare(&set.tally, self.demand(set));
                // Nobody tells us when the jobs that it is kept for start elsewhere, or end unstarted.
                next = later(now, timeout.max(LEAST_REPRIEVE)).filter(|_| !can_spare);
                can_spare
            };
            let Some(id) = self.workers.take_spare(may_go) else { break };
            set.retire(id, Retirement::Idle);
        }
        next
    }

    /// Takes the workers that should get a task now, with their roles, and says when the next should.
    pub(crate) fn take_unspawned(&self) -> (Vec<(usize, Role)>, Option<Instant>) {
        let now = self.config.clock.now();
        self.change(|set| {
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
}
