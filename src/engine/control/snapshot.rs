//! Putting a snapshot together. It asks each part in turn, and takes no lock that users' code runs under.

use super::Control;
use crate::clock::Nanos;
use crate::report::{Concern, Snapshot, Staffing, WorkerInfo, WorkerState};
use crate::worker_set::{Member, Stage, WorkerSet};

impl Control {
    pub(crate) fn snapshot(&self) -> Snapshot {
        let (state, stats) = (self.status.state(), self.stats());
        let (survey, now) = (self.workers.survey(Snapshot::WORKERS), self.config.clock.stamp());
        let set = self.set.lock();
        let staffing = Staffing {
            starting: set.starting().len().max(set.tally.staying.saturating_sub(self.workers.actors())),
            retiring: set.tally.workers - set.tally.staying,
            unavailable: self.workers.unavailable(),
            failing: set.tally.failing,
            in_handler: survey.in_handler,
            shortest: now.since(survey.latest).into(),
        };
        let ids = self.workers_to_list(&set, survey.longest);
        let workers = ids.into_iter().filter_map(|id| Some(self.describe(id, set.get(id)?)));
        let mut workers = Vec::from_iter(workers);
        drop(set);
        workers.iter_mut().for_each(|worker| self.add_job(worker, now));

        let (waiting, tenants) = self.jobs.census(&stats, now);
        let snapshot = Snapshot {
            name: self.config.name.clone(),
            state,
            diagnosis: String::new(),
            stats,
            workers,
            waiting,
            tenants,
            categories: self.jobs.busiest_categories(),
            crashes: self.status.last_crashes(now),
            dead_letters: self.status.last_dead_letters(now),
            concern: Concern::None,
        };
        snapshot.diagnosed(staffing, self.status.closed_by())
    }

    /// Those with the longest jobs, and then as many others as there is room for, the stuck and the starting first.
    fn workers_to_list(&self, set: &WorkerSet, mut ids: Vec<usize>) -> Vec<usize> {
        let stuck = self.workers.threads().filter(|(_, thread)| thread.is_stuck());
        let stuck = (set.tally.stuck > 0).then_some(stuck).into_iter().flatten();
        let others = stuck.map(|(_, thread)| thread.occupant()).chain(set.starting()).chain(set.ids());
        let with_jobs = ids.len();
        for id in others {
            if ids.len() >= set.tally.workers.min(Snapshot::WORKERS) {
                break;
            }
            if !ids.contains(&id) {
                ids.push(id);
            }
        }
        ids[with_jobs..].sort_unstable();
        ids
    }

    /// All but its job and its queues, whose locks are not taken under the set's.
    fn describe(&self, id: usize, member: &Member) -> WorkerInfo {
        let slot = self.workers.slot(id);
        let state = match () {
            () if member.stuck => WorkerState::Stuck,
            () if member.retiring.is_some() => WorkerState::Retiring,
            () if member.stage != Stage::Serving || !slot.has_actor() => WorkerState::Starting,
            () if slot.is_busy() => WorkerState::Busy,
            () => WorkerState::Idle,
        };
        let (thread, restarts) = (self.workers.thread_name(slot), member.restarts);
        WorkerInfo { id, state, thread, mailbox: 0, restarts, job: None, blocked: false, interrupted: None }
    }

    fn add_job(&self, worker: &mut WorkerInfo, now: Nanos) {
        let slot = self.workers.slot(worker.id);
        worker.mailbox = slot.mailbox.len() + slot.pinned.len();
        worker.job = self.workers.job_of(worker.id, now);
        if worker.job.is_some() {
            worker.blocked = slot.is_in_handler() || self.workers.is_stuck_on(slot);
            worker.interrupted = self.workers.interruption(slot);
        }
        // It may have begun or ended a job since its state was read.
        if worker.state == WorkerState::Idle && worker.job.is_some() {
            worker.state = WorkerState::Busy;
        } else if worker.state == WorkerState::Busy && worker.job.is_none() && !slot.is_unavailable() {
            worker.state = if slot.has_job() { WorkerState::Busy } else { WorkerState::Idle };
        }
    }
}
