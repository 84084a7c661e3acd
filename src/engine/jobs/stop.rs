//! What a shutdown does to the jobs. Its numbered steps stand in Control.

use std::sync::Arc;

use super::Jobs;
use crate::engine::status::flag;
use crate::error::{Cause, JobError, Refusal};
use crate::guard::discard;
use crate::job::{Job, JobRecord, Listener};
use crate::report::DeadLetter;
use crate::sync::Relaxed;

/// The jobs that a stop has ended, for its report.
#[derive(Default)]
pub(super) struct Unstarted {
    /// Futures that would take them.
    claims: usize,
    /// Each with its record, if a caller hears of it too.
    jobs: Vec<(DeadLetter, Option<Arc<JobRecord>>)>,
}

/// The right to the unstarted jobs of a stopped pool. Without one, they are dead letters.
pub(crate) struct Claim(Arc<Jobs>);

impl Claim {
    pub(crate) fn new(jobs: &Arc<Jobs>) -> Self {
        jobs.unstarted.lock().claims += 1;
        Self(Arc::clone(jobs))
    }

    pub(crate) fn take(&self) -> Vec<DeadLetter> {
        let unstarted = std::mem::take(&mut self.0.unstarted.lock().jobs);
        let mut letters: Vec<_> = unstarted.into_iter().map(|(letter, _)| letter).collect();
        letters.sort_by_key(|letter| letter.job.number);
        letters
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        let mut unstarted = self.0.unstarted.lock();
        unstarted.claims -= 1;
        let unclaimed = if unstarted.claims == 0 { std::mem::take(&mut unstarted.jobs) } else { Vec::new() };
        drop(unstarted);
        for (letter, job) in unclaimed {
            let has_listener = job.is_some_and(|job| {
                let mut state = job.state.lock();
                state.extras().reported = state.listener == Listener::Nobody;
                state.listener != Listener::Nobody
            });
            if has_listener { discard(letter) } else { self.0.status.dead_letter(letter) }
        }
    }
}

impl Jobs {
    /// Begins a close or, given its cause, a stop. Says whether this call halted the pool.
    pub(crate) fn begin_closing(&self, halt: Option<Cause>) -> bool {
        // Keeps the pool from ending before it has said that it is closing.
        self.status.begin_transit();
        let halted = self.status.begin_closing(halt);
        self.resume();
        if halt.is_none() {
            self.stop_waiting_for_more();
        }
        self.serve_line();
        self.end_transit();
        self.status.notify_supervisor();
        halted
    }

    pub(crate) fn stop(&self, cause: Cause) {
        if self.begin_closing(Some(cause)) {
            self.end_all_waiting(&JobError::Stopped(self.status.cause()));
            self.status.ask_for_retirement();
        }
    }

    /// No worker can start.
    pub(crate) fn give_up(&self, error: String) {
        self.admission.jobs_in_line().iter().for_each(|job| _ = self.leave_line(job, Refusal::StartFailed));
        self.end_all_waiting(&JobError::StartFailed(error));
    }

    fn end_all_waiting(&self, error: &JobError) {
        let mut jobs = Vec::from_iter(self.gates.jobs().into_iter().map(Job::Record));
        jobs.extend(self.queues.drain());
        jobs.sort_by_key(Job::number);
        self.end_all(jobs, error);
    }

    pub(crate) fn abort_running(&self) {
        if !self.status.set(flag::ABORTED, true) {
            for slot in self.workers.slots() {
                slot.running_job().map(|(job, attempt)| self.interrupt(&job, attempt, JobError::Cancelled));
                slot.jobs_in_call().iter().for_each(|job| _ = self.interrupt(job, 1, JobError::Cancelled));
                self.workers.nudge(slot.id);
            }
            self.status.notify_supervisor();
        }
    }

    /// Counts a running job that has ended like this, if an abort did it.
    pub(super) fn count_if_aborted(&self, error: &JobError) {
        if *error == JobError::Cancelled && self.status.is_aborted() {
            self.aborted.fetch_add(1, Relaxed);
        }
    }

    pub(crate) fn aborted(&self) -> usize {
        self.aborted.load(Relaxed)
    }

    /// Keeps a stopped job for the report. Gives it back if it is none, or nobody would take it.
    #[must_use]
    pub(super) fn hand_back(&self, letter: DeadLetter, heard: Option<&Arc<JobRecord>>) -> Option<DeadLetter> {
        let unstarted = matches!(letter.reason, JobError::Stopped(_)).then(|| self.unstarted.lock());
        let Some(mut unstarted) = unstarted.filter(|kept| kept.claims > 0 && !self.status.has(flag::ENDED))
        else {
            return Some(letter);
        };
        heard.inspect(|job| job.state.lock().extras().reported = true);
        unstarted.jobs.push((letter, heard.cloned()));
        None
    }
}
