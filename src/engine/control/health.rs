//! What the pool does when a worker starts, crashes, ages or leaves.

use std::sync::Arc;
use std::time::Duration;

use crossbeam_utils::CachePadded;

use super::Control;
use crate::clock::is_never;
use crate::engine::status::Total;
use crate::engine::workers::{ThreadState, WorkerHandle};
use crate::error::{Cause, JobError, SizeError};
use crate::policy::Record;
use crate::report::{Event, Retirement};
use crate::worker_set::{Role, Stage, WorkerSet};

/// What becomes of a worker that has reached its lifetime.
pub(crate) enum Verdict {
    Rebuild,
    /// Too many others are being rebuilt. It serves on, and asks again.
    Wait,
    /// It is not needed, and has been told to retire.
    Retire,
}

impl Control {
    /// Only the supervisor may ask for a new index.
    pub(crate) fn thread(&self, index: usize) -> &Arc<CachePadded<ThreadState>> {
        self.workers.thread(index)
    }

    pub(crate) fn assign_thread(&self, id: usize, thread: usize) {
        self.workers.assign_thread(id, thread);
    }

    /// For a worker that has reached its thread.
    pub(crate) fn handle(&self, id: usize, thread: usize) -> WorkerHandle {
        self.workers.handle(id, thread)
    }

    pub(crate) fn worker_started(&self, id: usize) {
        self.workers.set_has_actor(self.workers.slot(id), true);
        self.change(|set| {
            set.update(id, |member| {
                (member.stage, member.recycling, member.failing) = (Stage::Serving, false, false);
                member.streak.started();
            });
            set.effects.events.push(Event::WorkerStarted { worker: id });
        });
    }

    /// Gives the delay before the next start.
    pub(crate) fn start_failed(&self, id: usize, error: String) -> Duration {
        let policy = &self.config.restart;
        let error = self.status.hint(&error).map(|hint| format!("{error} ({hint})")).unwrap_or(error);
        let (delay, hopeless) = self.change(|set| {
            let mut released = Vec::new();
            let delay = set.update(id, |member| {
                let delay = member.streak.start_failed(policy);
                (member.stage, member.recycling) = (Stage::Resting, false);
                member.failing = member.streak.is_lasting(policy) || is_never(delay);
                if member.failing && member.retiring.is_none() {
                    released = std::mem::take(&mut member.awaited_by);
                }
                delay
            });
            released.iter().for_each(|change| change.fail(SizeError::StartFailed(error.clone())));
            set.effects.released.extend(released);
            set.effects
                .events
                .push(Event::WorkerCrashed { worker: id, reason: JobError::StartFailed(error.clone()) });
            (delay.unwrap_or_default(), set.tally.failing > 0 && set.tally.failing == set.tally.staying)
        });
        if hopeless {
            self.jobs.give_up(error);
        }
        self.change(|set| {
            let role = set.get(id).filter(|member| member.failing).map(|member| member.role);
            if role.is_some_and(|role| is_never(delay) || self.can_do_without(set, role)) {
                set.retire(id, Retirement::Failing);
            }
        });
        delay
    }

    /// The worker waits to be built again. One that backs off has no place, so it must not count against the others'.
    pub(crate) fn worker_rests(&self, id: usize) {
        let slot = self.workers.slot(id);
        if slot.is_unavailable()
            && self.set.lock().get(id).is_some_and(|member| member.stage == Stage::Resting)
        {
            self.workers.set_unavailable(slot, false);
            self.jobs.made_progress();
        }
    }

    /// Whether a worker that has no job need not be built again.
    fn can_do_without(&self, set: &WorkerSet, role: Role) -> bool {
        role != Role::Regular || set.limits.can_spare(&set.tally, self.demand(set))
    }

    /// Gives the delay before the worker is rebuilt.
    pub(crate) fn worker_crashed(&self, id: usize, reason: JobError, record: Record) -> Duration {
        let policy = &self.config.restart;
        self.status.count(Total::Restarts);
        let (delay, over_limit) = self.change(|set| {
            set.count_restart(id);
            let delay = set.update(id, |member| {
                let delay = member.streak.crashed(policy, record);
                if !delay.is_zero() {
                    member.stage = Stage::Resting;
                }
                member.retiring = member.retiring.or(is_never(delay).then_some(Retirement::Failing));
                delay
            });
            set.effects.events.push(Event::WorkerCrashed { worker: id, reason });
            (delay.unwrap_or_default(), set.crashes.passes_limit(policy, self.config.clock.now()))
        });
        if over_limit {
            self.stop(Cause::CrashLimit);
        }
        delay
    }

    /// A worker's actor is stopped in good order, to be built again under the same id.
    pub(crate) fn worker_recycled(&self, id: usize, reason: Retirement) {
        // Such a worker is not rebuilt, and reports when it leaves.
        if self.status.is_aborted() {
            return;
        }
        if reason == Retirement::Interrupted {
            self.set.lock().count_restart(id);
            self.status.count(Total::Restarts);
        }
        self.status.emit(Event::WorkerRetired { worker: id, reason });
    }

    pub(crate) fn lifetime_reached(&self, id: usize, idle: bool) -> Verdict {
        self.change(|set| {
            let regular = set.get(id).is_some_and(|member| member.role == Role::Regular);
            if idle && regular && self.can_do_without(set, Role::Regular) {
                set.retire(id, Retirement::MaxLifetime);
                Verdict::Retire
            } else if set.begin_recycling(id) {
                Verdict::Rebuild
            } else {
                Verdict::Wait
            }
        })
    }

    pub(crate) fn retire(&self, id: usize, reason: Retirement) {
        self.change(|set| set.retire(id, reason));
    }

    /// The pool's size just now.
    pub(crate) fn size(&self) -> usize {
        self.set.lock().tally.size
    }

    /// Commits a retiring worker to leaving. Says `false` if it has been called back meanwhile.
    pub(crate) fn depart(&self, id: usize) -> bool {
        let departs = |member: &mut crate::worker_set::Member| {
            member.retiring.map(|_| member.stage = Stage::Leaving).is_some()
        };
        self.change(|set| set.update(id, departs)).unwrap_or(true)
    }

    /// A worker's task has ended, or it got none. Unless it is retiring, it gets another after `delay`.
    pub(crate) fn task_ended(&self, id: usize, delay: Duration) {
        self.workers.unassign_thread(id);
        let not_before = self.config.clock.after(delay);
        self.change(|set| {
            if set.orphaned || set.get(id).is_some_and(|member| member.retiring.is_some()) {
                set.remove(id);
            } else {
                set.update(id, |member| member.stuck = false);
                set.unspawned.push((id, not_before));
            }
        });
        self.finish_if_orphaned();
    }
}
