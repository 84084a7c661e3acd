//! What the pool does when a worker starts, crashes, ages, gets stuck or leaves.

use std::time::{Duration, Instant};

use super::Engine;
use super::slot::{ThreadState, WorkerHandle};
use crate::clock::{earliest, is_never, later};
use crate::error::{Cause, JobError, Refusal, SizeError};
use crate::job::Job;
use crate::policy::Record;
use crate::report::{Event, Retirement};
use crate::sync::{Relaxed, SeqCst};
use crate::worker_set::{Role, Stage, WorkerSet};

/// What becomes of a worker that has reached its lifetime.
pub(crate) enum Verdict {
    Rebuild,
    /// Too many others are being rebuilt. It serves on, and asks again.
    Wait,
    /// It is not needed, and has been told to retire.
    Retire,
}

impl Engine {
    pub(crate) fn worker_started(&self, id: usize) {
        self.with_crew(|set| {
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
        let error = self.hint(&error).0.map(|hint| format!("{error} ({hint})")).unwrap_or(error);
        let (delay, hopeless) = self.with_crew(|set| {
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
            self.turn_line_away(Refusal::StartFailed);
            self.fail_waiting_jobs(&JobError::StartFailed(error));
        }
        self.with_crew(|set| {
            let role = set.get(id).filter(|member| member.failing).map(|member| member.role);
            if role.is_some_and(|role| is_never(delay) || self.can_do_without(set, role)) {
                set.retire(id, Retirement::Failing);
            }
        });
        delay
    }

    /// Whether a worker that has no job need not be built again.
    fn can_do_without(&self, set: &WorkerSet, role: Role) -> bool {
        role != Role::Regular || set.limits.can_spare(&set.tally, self.demand(set))
    }

    /// Ends the waiting jobs that are in the backlog or at the gates: all that no open mailbox holds.
    pub(super) fn fail_waiting_jobs(&self, error: &JobError) {
        let mut jobs: Vec<Job> = self.change_backlog(None, |backlog| backlog.drain(None)).collect();
        jobs.extend(self.gates.lock().0.live.values().cloned().map(Job::Record));
        jobs.sort_by_key(Job::number);
        jobs.into_iter().for_each(|job| self.end_unstarted(job, error.clone()));
    }

    /// Gives the delay before the worker is rebuilt.
    pub(crate) fn worker_crashed(&self, id: usize, reason: JobError, record: Record) -> Duration {
        let policy = &self.config.restart;
        self.counters.restarts.fetch_add(1, Relaxed);
        let (delay, over_limit) = self.with_crew(|set| {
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
        if self.is_aborted() {
            return;
        }
        if reason == Retirement::Interrupted {
            self.counters.restarts.fetch_add(1, Relaxed);
            self.stats_changed();
        }
        self.emit(Event::WorkerRetired { worker: id, reason });
    }

    pub(crate) fn lifetime_reached(&self, id: usize, idle: bool) -> Verdict {
        self.with_crew(|set| {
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
        self.with_crew(|set| set.retire(id, reason));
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
        self.with_crew(|set| set.update(id, departs)).unwrap_or(true)
    }

    /// A worker's task has ended, or it got none. Unless it is retiring, it gets another after `delay`.
    pub(crate) fn task_ended(&self, id: usize, delay: Duration) {
        let slot = &self.slots[id];
        slot.thread.store(usize::MAX, Relaxed);
        let waker = slot.waker.lock().take();
        drop(waker);
        self.set_detained(slot, false);
        let not_before = self.config.clock.after(delay);
        self.with_crew(|set| {
            if set.orphaned || set.get(id).is_some_and(|member| member.retiring.is_some()) {
                set.remove(id);
            } else {
                set.update(id, |member| member.stuck = false);
                set.unspawned.push((id, not_before));
            }
        });
        self.finish_if_orphaned();
    }

    /// Notes that a worker's thread enters users' code, or leaves it. Only under `stuck_after`.
    pub(crate) fn stamp(&self, handle: &WorkerHandle, entering: bool) {
        let thread = &handle.thread;
        let now = if entering { self.born.elapsed().as_nanos() as u64 + ThreadState::STUCK + 1 } else { 0 };
        if thread.entered.swap(now, SeqCst) == ThreadState::STUCK {
            let index = handle.slot.thread.load(Relaxed);
            self.with_crew(|set| {
                self.workers_on(set, index)
                    .into_iter()
                    .for_each(|id| _ = set.update(id, |member| member.stuck = false));
                set.effects.events.push(Event::WorkerRecovered { worker: thread.occupant.load(Relaxed) });
            });
        }
        if entering {
            thread.occupant.store(handle.slot.id, Relaxed);
            // Pairs with `watch_threads`, which lowers the flag before it reads the stamps.
            if !self.watching_threads.load(SeqCst) {
                self.look();
            }
        }
    }

    fn workers_on(&self, set: &WorkerSet, thread: usize) -> Vec<usize> {
        set.ids_where(|id, _| self.slots[id].thread.load(Relaxed) == thread)
    }

    /// Deals with the threads that have been blocked too long, and says when to look again.
    pub(crate) fn watch_threads(&self) -> Option<Instant> {
        let limit = self.config.stuck_after?;
        self.watching_threads.store(false, SeqCst);
        let mut next = None;
        for (index, thread) in &self.threads {
            let stamp = thread.entered.load(SeqCst);
            let Some(entered) = stamp.checked_sub(ThreadState::STUCK + 1) else { continue };
            match later(self.born + Duration::from_nanos(entered), limit) {
                Some(due) if due <= Instant::now() => self.with_crew(|set| {
                    // Under the crew's lock, so that the recovery cannot overtake it.
                    if thread.entered.compare_exchange(stamp, ThreadState::STUCK, SeqCst, SeqCst).is_ok() {
                        self.mark_stuck(set, index, thread.occupant.load(Relaxed));
                    }
                }),
                due => next = earliest(next, due),
            }
        }
        self.watching_threads.store(next.is_some(), SeqCst);
        self.with_crew(|set| set.replace_stuck(self.config.replace_stuck));
        next
    }

    fn mark_stuck(&self, set: &mut WorkerSet, thread: usize, culprit: usize) {
        set.effects.events.push(Event::WorkerStuck { worker: culprit });
        for id in self.workers_on(set, thread) {
            set.update(id, |member| member.stuck = true);
        }
    }
}
