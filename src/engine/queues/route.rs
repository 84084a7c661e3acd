//! Choosing where a ready job waits. The choice only affects speed and order: whichever it is, the wake-up
//! protocol gets the job to a worker.

use std::any::Any;
use std::sync::Arc;

use super::Queues;
use crate::engine::status::flag;
use crate::engine::workers::Slot;
use crate::job::{Job, JobRecord};
use crate::policy::{Dispatch, WorkerLoad};
use crate::queue::Enqueue;
use crate::sync::Relaxed;

/// How many jobs go to one busy worker before the loads are read again.
const RUN: u64 = 64;

/// Jobs that no queue took, because the pool has halted.
#[must_use = "these jobs must be ended"]
#[derive(Default)]
pub(crate) struct Rejected(pub(crate) Vec<Job>);

impl Rejected {
    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl Queues {
    /// Puts jobs in a mailbox, or else in the backlog. `from` is the worker whose job sends them.
    #[inline]
    pub(crate) fn push<E: Enqueue>(&self, jobs: E, from: Option<usize>, for_free_worker: bool) -> Rejected {
        if self.has_tenants() {
            return self.push_fairly(jobs.into_jobs(), None);
        }
        let config = &self.config;
        let slot = match from {
            // While all are busy they stay in its own mailbox, where no other thread has to touch them.
            Some(worker) if config.keeps_runs_together() && self.workers.idle_count() == 0 => {
                self.workers.get(worker)
            }
            _ => self.choose(for_free_worker, jobs.count() > 1 || jobs.first_number().is_multiple_of(RUN)),
        };
        match self.push_to(slot, jobs) {
            Ok(()) => Rejected::default(),
            Err(jobs) => self.push_elsewhere(jobs, for_free_worker),
        }
    }

    #[cold]
    fn push_elsewhere<E: Enqueue>(&self, jobs: E, for_free_worker: bool) -> Rejected {
        let pushed = self.push_to(self.choose(for_free_worker, true), jobs);
        pushed.err().map(|jobs| self.push_shared(jobs.into_jobs())).unwrap_or_default()
    }

    /// Gives the jobs back unless the worker's mailbox is open.
    #[inline]
    pub(crate) fn push_to<E: Enqueue>(&self, slot: Option<&Slot>, jobs: E) -> Result<(), E> {
        let Some(slot) = slot else { return Err(jobs) };
        slot.mailbox.push(jobs)?;
        self.workers.pushed(slot);
        Ok(())
    }

    #[inline]
    fn choose(&self, for_free_worker: bool, due_for_a_look: bool) -> Option<&Slot> {
        let all_busy = self.workers.idle_count() == 0 || self.status.has(flag::PAUSED);
        let favourite = self.workers.get(self.favourite.load(Relaxed));
        let keeps_to_it = self.config.keeps_runs_together()
            && !due_for_a_look
            && (all_busy || favourite.is_some_and(|slot| self.workers.is_summoned(slot)));
        if keeps_to_it { favourite } else { self.workers.get(self.choose_afresh(for_free_worker, all_busy)?) }
    }

    fn choose_afresh(&self, for_free_worker: bool, all_busy: bool) -> Option<usize> {
        let (steal, workers) = (self.config.steal, &self.workers);
        match self.config.dispatch {
            Dispatch::Shared => return None,
            // A worker that is yet to be started could not take the job out of another's mailbox.
            _ if all_busy
                && !steal
                && workers.may_grow()
                && (for_free_worker || self.config.elastic || workers.is_outgrown()) =>
            {
                return None;
            }
            Dispatch::RoundRobin if steal || !for_free_worker => {
                let next = workers.next_in_turn(false)?;
                // An extra worker passes its turn to an idle one, or a trickle would keep it for ever.
                if all_busy || !workers.slot(next).is_extra() {
                    return Some(next);
                }
            }
            _ => {}
        }
        // Under a rate limit, a worker is idle with jobs in its mailbox.
        let suits = |id: &usize| {
            workers.get(*id).is_some_and(|slot| slot.mailbox.is_open() && (steal || slot.load() == 0))
        };
        let id =
            (!all_busy).then(|| workers.idle_choice()).filter(suits).or_else(|| workers.least_loaded())?;
        if self.favourite.load(Relaxed) != id {
            self.favourite.store(id, Relaxed);
        }
        Some(id)
    }

    /// Turns a job that has just been sent into a plain one, if it is still the last in the mailbox that senders
    /// keep to. Says whether it did.
    #[must_use]
    pub(crate) fn make_plain(&self, job: &Arc<JobRecord>) -> bool {
        self.workers.get(self.favourite.load(Relaxed)).is_some_and(|slot| slot.mailbox.make_last_plain(job))
    }

    /// Asks the user's router, if there is one.
    pub(crate) fn ask_router(&self, message: &dyn Any) -> Option<usize> {
        let router = self.config.users.router.as_ref()?;
        let load = |id: usize| WorkerLoad { id, load: self.workers.slot(id).load() };
        let workers: Vec<_> = self.workers.open_ids().into_iter().map(load).collect();
        let chosen =
            (!workers.is_empty()).then(|| self.status.call_hook("router", || router(message, &workers))?);
        chosen.flatten().filter(|id| self.workers.get(*id).is_some())
    }

    /// Queues a job for one worker alone. Says `false` if that worker takes no jobs.
    #[must_use]
    pub(crate) fn push_pinned(&self, job: &Arc<JobRecord>, worker: usize) -> bool {
        let (slot, rank) = (self.workers.slot(worker), self.rank(job.options.priority, job.number()));
        if self.is_shared_fairly(job) {
            return self.push_fairly(std::iter::once(Job::Record(Arc::clone(job))), Some(slot)).is_empty();
        }
        // Asked under the lock, so a push that follows the queue's drain fails.
        let is_open = || slot.mailbox.is_open() && !self.status.has(flag::HALTED);
        let pushed =
            slot.pinned.change(|jobs| is_open().then(|| jobs.insert(rank, Job::Record(Arc::clone(job)))));
        pushed.inspect(|_| self.workers.pushed_pinned(slot)).is_some()
    }

    /// Puts jobs in the backlog.
    pub(crate) fn push_shared(&self, jobs: impl IntoIterator<Item = Job>) -> Rejected {
        let (mut jobs, mut described) = (jobs.into_iter(), Vec::new());
        if self.has_tenants() {
            return self.push_fairly(jobs, None);
        }
        self.backlog.change(|backlog| {
            // Asked under the lock, as for a pinned queue.
            for job in (!self.status.has(flag::HALTED)).then_some(&mut jobs).into_iter().flatten() {
                let to_describe = self.config.users.queue.as_ref().and(job.record());
                described.extend(to_describe.map(|job| job.info(&self.config.clock)));
                backlog.insert(self.rank(job.priority(), job.number()), job);
            }
        });
        described.into_iter().for_each(|job| self.push_description(job));
        self.workers.wake_any();
        Rejected(jobs.collect())
    }

    /// Empties the queues of a worker whose mailbox has closed. Gives the pinned jobs that need another place:
    /// all but the copies of a broadcast, which stay unless the worker is `gone`.
    pub(crate) fn evacuate(&self, id: usize, gone: bool) -> (Rejected, Vec<Job>) {
        let slot = self.workers.slot(id);
        let mut jobs = slot.mailbox.drain();
        // In the fair queue, one that has ended would count as waiting.
        jobs.retain(|job| job.record().is_none_or(|job| !job.has_ended()));
        let rejected = if jobs.is_empty() { Rejected::default() } else { self.push_shared(jobs) };
        let stays = |job: &Job| !gone && job.record().is_some_and(|job| job.options.only_on().is_some());
        let mut unpinned = self.with_tenants(|queue| queue.drain(Some(id as u32)));
        slot.pinned.change(|jobs| {
            for (rank, job) in std::mem::take(jobs) {
                if stays(&job) { _ = jobs.insert(rank, job) } else { unpinned.push(job) }
            }
        });
        (rejected, unpinned)
    }
}
