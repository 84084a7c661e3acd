//! Choosing where an accepted job waits. The choice only affects speed and order: whichever it is,
//! the protocol in `wake` gets the job to a worker.

use std::sync::Arc;

use super::slot::Slot;
use super::{Engine, signal};
use crate::error::JobError;
use crate::job::{Job, JobRecord, ResolvedOptions};
use crate::policy::{Dispatch, WorkerLoad};
use crate::queue::{Backlog, Enqueue};
use crate::sync::{Relaxed, SeqCst, write_then_read};

/// The most workers whose loads are all compared.
const SCAN: usize = 64;
/// How many jobs go to one busy worker before the loads are read again.
const RUN: u64 = 64;

/// The workers whose mailboxes are open.
#[derive(Default)]
pub(super) struct OpenWorkers {
    ids: Vec<usize>,
    /// By worker: its index in `ids`.
    places: Vec<u32>,
    turn: usize,
    /// New keys take turns apart from other jobs, or else a regular mix would give them all to one worker.
    key_turn: usize,
}

impl OpenWorkers {
    pub(super) fn add(&mut self, id: usize) {
        self.places.resize(self.places.len().max(id + 1), 0);
        self.places[id] = self.ids.len() as u32;
        self.ids.push(id);
    }

    pub(super) fn remove(&mut self, id: usize) {
        let at = self.places[id];
        self.ids.swap_remove(at as usize);
        if let Some(&moved) = self.ids.get(at as usize) {
            self.places[moved] = at;
        }
    }

    fn next(&mut self) -> Option<usize> {
        in_turn(&self.ids, &mut self.turn)
    }

    fn next_for_key(&mut self) -> Option<usize> {
        in_turn(&self.ids, &mut self.key_turn)
    }
}

fn in_turn(ids: &[usize], turn: &mut usize) -> Option<usize> {
    let at = if *turn < ids.len() { *turn } else { 0 };
    *turn = at + 1;
    ids.get(at).copied()
}

impl Engine {
    /// Whether a run of jobs may share one mailbox without defeating the dispatch.
    pub(crate) fn places_runs_whole(&self) -> bool {
        self.config.dispatch == Dispatch::Shared
            || (self.config.steal && self.config.dispatch == Dispatch::LeastLoaded)
    }

    /// Puts accepted jobs in a mailbox, or else in the backlog.
    #[inline]
    pub(crate) fn place<C: Enqueue>(&self, jobs: C, for_free_worker: bool) {
        let due_for_a_look = jobs.count() > 1 || jobs.first_number().is_multiple_of(RUN);
        let slot = self.choose(for_free_worker, due_for_a_look);
        if let Err(jobs) = self.push_to(slot, jobs) {
            self.place_elsewhere(jobs, for_free_worker);
        }
    }

    /// As [`Engine::place`], for jobs that a worker pushes. While all are busy they stay in its own
    /// mailbox, where no other thread has to touch them.
    #[inline]
    pub(super) fn place_from<C: Enqueue>(&self, worker: Option<usize>, jobs: C, for_free_worker: bool) {
        let keeps = self.config.steal
            && self.config.dispatch == Dispatch::LeastLoaded
            && self.idle.count.load(Relaxed) == 0;
        match worker.filter(|_| keeps) {
            Some(worker) => self
                .push_to(self.slots.get(worker).map(|slot| &**slot), jobs)
                .unwrap_or_else(|jobs| self.place_elsewhere(jobs, false)),
            None => self.place(jobs, for_free_worker),
        }
    }

    #[cold]
    fn place_elsewhere<C: Enqueue>(&self, jobs: C, for_free_worker: bool) {
        if let Err(jobs) = self.push_to(self.choose(for_free_worker, true), jobs) {
            self.shelve(&mut jobs.into_jobs());
        }
    }

    #[inline]
    pub(super) fn push_to<C: Enqueue>(&self, slot: Option<&Slot>, jobs: C) -> Result<(), C> {
        let Some(slot) = slot else { return Err(jobs) };
        slot.mailbox.push(jobs)?;
        self.pushed(slot);
        Ok(())
    }

    #[inline]
    fn choose(&self, for_free_worker: bool, due_for_a_look: bool) -> Option<&Slot> {
        let all_busy = self.idle.count.load(Relaxed) == 0 || self.has_signal(signal::PAUSED);
        let id = match self.config.dispatch {
            Dispatch::LeastLoaded
                if self.config.steal && !due_for_a_look && (all_busy || self.favourite_is_summoned()) =>
            {
                self.favourite.load(Relaxed)
            }
            _ => self.choose_afresh(for_free_worker, all_busy)?,
        };
        self.slots.get(id).map(|slot| &**slot)
    }

    fn favourite_is_summoned(&self) -> bool {
        self.slots.get(self.favourite.load(Relaxed)).is_some_and(|slot| self.is_summoned(slot))
    }

    fn choose_afresh(&self, for_free_worker: bool, all_busy: bool) -> Option<usize> {
        let steal = self.config.steal;
        match self.config.dispatch {
            Dispatch::Shared => return None,
            // A worker that is yet to be started could not take the job out of another's mailbox.
            _ if all_busy
                && !steal
                && self.may_grow()
                && (for_free_worker || self.config.elastic || self.is_outgrown()) =>
            {
                return None;
            }
            Dispatch::RoundRobin if steal || !for_free_worker => {
                let next = self.roster.lock().next()?;
                // An extra worker passes its turn to an idle one, or a trickle would keep it for ever.
                if all_busy || !self.slots[next].extra.load(Relaxed) {
                    return Some(next);
                }
            }
            _ => {}
        }
        let idle = (!all_busy).then(|| self.idle_choice());
        // A throttled worker is idle with jobs in its mailbox.
        let idle = idle.filter(|id| {
            self.slots.get(*id).is_some_and(|slot| slot.mailbox.is_open() && (steal || slot.load() == 0))
        });
        let id = idle.or_else(|| self.least_loaded())?;
        if self.favourite.load(Relaxed) != id {
            self.favourite.store(id, Relaxed);
        }
        Some(id)
    }

    fn least_loaded(&self) -> Option<usize> {
        let load = |id: &usize| self.slots[*id].load();
        let mut roster = self.roster.lock();
        let next = roster.next()?;
        if roster.ids.len() <= SCAN {
            std::iter::once(next).chain(roster.ids.iter().copied()).min_by_key(load)
        } else {
            [next, roster.ids[fastrand::usize(..roster.ids.len())]].into_iter().min_by_key(load)
        }
    }

    /// The workers whose mailboxes are open, by id.
    pub(crate) fn open_workers(&self) -> Vec<usize> {
        let mut ids = self.roster.lock().ids.clone();
        ids.sort_unstable();
        ids
    }

    /// Asks the user's router, if there is one.
    pub(super) fn ask_router(&self, message: &dyn std::any::Any) -> Option<usize> {
        let router = self.config.users.router.as_ref()?;
        let load = |id: usize| WorkerLoad { id, load: self.slots[id].load() };
        let workers: Vec<_> = self.open_workers().into_iter().map(load).collect();
        (!workers.is_empty()).then(|| self.call_hook("router", || router(message, &workers))?).flatten()
    }

    /// Queues a steered job that has passed its gates.
    pub(super) fn place_steered(
        &self,
        record: &Arc<JobRecord>,
        plan: &ResolvedOptions,
        for_free_worker: bool,
    ) {
        let job = || Job::Record(Arc::clone(record));
        if let Some(worker) = plan.only_on {
            if !self.tie(record, worker) {
                self.end_waiting(record, self.stop_error().unwrap_or(JobError::WorkerStopped));
            }
        } else if let Some(key) = plan.key {
            if !self.home_of(key).is_some_and(|worker| self.tie(record, worker)) {
                self.shelve(&mut std::iter::once(job()));
            }
        } else if plan.priority != 0
            || record.state.lock().attempt > 0
            // Its permit must not wait for one worker, nor out of reach of a more urgent job.
            || (plan.limit().is_some() && plan.route.is_none())
        {
            self.shelve(&mut std::iter::once(job()));
        } else {
            let routed = plan.route.filter(|_| !for_free_worker).and_then(|id| self.slots.get(id));
            if let Err(record) = self.push_to(routed.map(|slot| &**slot), Arc::clone(record)) {
                self.place(record, for_free_worker);
            }
        }
    }

    /// The worker for a key's next job, or `None` to leave it to whichever takes the job first.
    fn home_of(&self, key: u64) -> Option<usize> {
        let (gates, homes) = &mut *self.gates.lock();
        let worker = gates.worker_of(key)?;
        let is_open = |id: &usize| self.slots[*id].mailbox.is_open();
        let mut roster = self.roster.lock();
        *worker = worker.filter(is_open).or_else(|| homes.get(key, roster.ids.len()).filter(is_open));
        if worker.is_none() && (self.idle.count.load(Relaxed) > 0 || !self.config.elastic || !self.may_grow())
        {
            *worker = roster.next_for_key().inspect(|id| homes.set(key, *id));
        }
        *worker
    }

    /// A worker has taken a key's job. If the key had no home, that is its home now.
    pub(super) fn settle_key(&self, key: u64, id: usize) {
        let (gates, homes) = &mut *self.gates.lock();
        if gates.worker_of(key).is_some_and(|worker| worker.replace(id) != Some(id)) {
            homes.set(key, id);
        }
    }

    /// Queues a job for one worker, unless that worker's mailbox is closed.
    fn tie(&self, record: &Arc<JobRecord>, worker: usize) -> bool {
        let slot = &self.slots[worker];
        let tied = self.change_backlog(Some(worker), |backlog| {
            let open = slot.mailbox.is_open() && !backlog.sealed;
            if open {
                record.state.lock().track().tied_to = Some(worker);
                backlog.push(Job::Record(Arc::clone(record)), Some(worker));
            }
            open
        });
        if tied && !self.claim(slot) {
            self.consider_growing();
        }
        tied
    }

    /// Changes the backlog, and publishes the first job of the shared queue and of one tied queue.
    pub(super) fn change_backlog<T>(
        &self,
        worker: Option<usize>,
        change: impl FnOnce(&mut Backlog) -> T,
    ) -> T {
        let mut backlog = self.backlog.lock();
        let result = change(&mut backlog);
        let tied = worker.map(|id| (&self.slots[id].top, backlog.top(worker)));
        for (published, top) in tied.into_iter().chain([(&self.hints.top, backlog.top(None))]) {
            if published.load(Relaxed) != top {
                published.store(top, SeqCst);
            }
        }
        drop(backlog);
        write_then_read();
        self.note_leftovers();
        result
    }

    /// Puts jobs in the shared backlog. If the pool has stopped, ends them instead.
    pub(super) fn shelve(&self, jobs: &mut dyn Iterator<Item = Job>) {
        let user_queue = self.config.users.queue.as_ref();
        let mut described = Vec::new();
        let shelved = self.change_backlog(None, |backlog| {
            for job in (!backlog.sealed).then_some(&mut *jobs).into_iter().flatten() {
                if let (Some(_), Job::Record(record)) = (user_queue, &job) {
                    described.push(record.info(&self.config.clock));
                }
                backlog.push(job, None);
            }
            !backlog.sealed
        });
        if !shelved {
            let error = JobError::Stopped(*self.cause.lock());
            return jobs.for_each(|job| self.end_unstarted(job, error.clone()));
        }
        described.into_iter().for_each(|job| self.push_description(job));
        self.rouse();
    }

    /// Moves the jobs of a closed mailbox on. Copies of a broadcast stay, unless the worker is `gone`.
    pub(super) fn evacuate(&self, id: usize, gone: bool) {
        let jobs = self.slots[id].mailbox.drain();
        if !jobs.is_empty() {
            self.shelve(&mut jobs.into_iter());
        }
        let is_broadcast = |job: &Job| matches!(job, Job::Record(record) if record.plan.as_ref().is_some_and(|plan| plan.only_on.is_some()));
        let untied = self.change_backlog(Some(id), |backlog| {
            let (stay, go): (Vec<_>, Vec<_>) =
                backlog.drain(Some(id)).partition(|job| !gone && is_broadcast(job));
            stay.into_iter().for_each(|job| backlog.push(job, Some(id)));
            go
        });
        for job in untied {
            if let Job::Record(record) = &job
                && let Some(plan) = &record.plan
            {
                self.place_steered(record, plan, false);
            }
        }
    }
}
