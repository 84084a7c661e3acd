//! A snapshot in one sentence: the pool's state, then its workers, its waiting jobs and its senders.

use std::cmp::Reverse;
use std::time::Duration;

use super::words::{counted, escaped, short_type, span};
use super::{Snapshot, WaitCause, WorkerInfo, WorkerState};
use crate::error::{Cause, JobError};
use crate::report::PoolState;

/// A job that has run for this long is worth naming.
const LONG: Duration = Duration::from_secs(1);

/// A pool in which no job has begun for this long, although some are ready, is at a standstill.
const STANDSTILL: Duration = Duration::from_secs(10);

/// How much a pool needs somebody to look at it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Concern {
    None,
    /// It holds jobs back, turns them away, or has no worker for them.
    Pressure,
    /// Workers or jobs are failing.
    Trouble,
}

/// What is known of all the workers, listed or not, besides the stats.
#[derive(Clone, Copy, Default)]
pub(crate) struct Staffing {
    pub(crate) starting: usize,
    pub(crate) retiring: usize,
    /// Those that can take no job just now.
    pub(crate) unavailable: usize,
    /// Those that have used up their start attempts.
    pub(crate) failing: usize,
    /// Those whose job is still in its handler.
    pub(crate) in_handler: usize,
    /// How long the job that began last has run.
    pub(crate) shortest: Duration,
}

impl Snapshot {
    /// Fills in the diagnosis and the concern from the rest.
    pub(crate) fn diagnosed(self, staffing: Staffing, closed_by: Option<Cause>) -> Self {
        let stats = &self.stats;
        let has_ended = self.state == PoolState::Closed;
        let clauses = [
            self.of_state(closed_by),
            stats.breaker_open.then(|| "the breaker is open".to_owned()).filter(|_| !has_ended),
            stats
                .overloaded
                .then(|| "the pool is overloaded, and sheds jobs".to_owned())
                .filter(|_| !has_ended),
            (!has_ended || stats.busy > 0).then(|| self.of_workers(staffing)),
            (!has_ended).then(|| self.of_waiting_jobs()),
            (stats.senders_waiting > 0)
                .then(|| counted(stats.senders_waiting, "sender waits for room", "senders wait for room")),
        ];
        let mut diagnosis = Vec::from_iter(clauses.into_iter().flatten()).join("; ") + ".";
        diagnosis.get_mut(..1).map(str::make_ascii_uppercase);
        Self { diagnosis, concern: self.concern(staffing, closed_by), ..self }
    }

    fn concern(&self, staffing: Staffing, closed_by: Option<Cause>) -> Concern {
        let stats = &self.stats;
        let failed = closed_by.is_some_and(|cause| cause != Cause::Requested);
        let is_unwell =
            stats.stuck > 0 || staffing.failing > 0 || stats.breaker_open || self.overdue().count() > 0;
        let has_ready_jobs = self.waiting.iter().any(|group| group.cause == WaitCause::Ready);
        let stands_still = has_ready_jobs && stats.busy == stats.workers && staffing.shortest >= STANDSTILL;
        if failed || is_unwell {
            Concern::Trouble
        } else if stands_still
            || stats.overloaded
            || stats.senders_waiting > 0
            || self.state != PoolState::Open
        {
            Concern::Pressure
        } else {
            Concern::None
        }
    }

    fn of_state(&self, closed_by: Option<Cause>) -> Option<String> {
        let why = closed_by.map(|cause| format!(", as {cause}")).unwrap_or_default();
        match self.state {
            PoolState::Open => None,
            PoolState::Closed => Some(format!("the pool has closed{why}")),
            state => Some(format!("the pool is {}{why}", state.word())),
        }
    }

    /// The workers that hold on to a job which has been told to stop.
    fn overdue(&self) -> impl Iterator<Item = &WorkerInfo> {
        self.workers.iter().filter(|worker| worker.interrupted.is_some() && worker.job.is_some())
    }

    fn of_workers(&self, staffing: Staffing) -> String {
        let stats = &self.stats;
        if stats.workers == 0 {
            return "there is no worker".to_owned();
        }
        let is_alarming = |worker: &&WorkerInfo| worker.state == WorkerState::Stuck && worker.job.is_some();
        let culprit = self.overdue().next().or_else(|| self.workers.iter().find(is_alarming));
        if stats.busy == stats.workers && (staffing.shortest >= LONG || self.all_are_alarming()) {
            return self.of_workers_that_all_hang(staffing);
        }
        let counts = if stats.stuck > 0 {
            self.so_many_are(stats.stuck, "stuck")
        } else if staffing.failing > 0 {
            let failure = self.crashes.iter().find_map(|crash| match &crash.reason {
                JobError::StartFailed(error) => Some(format!(" (\"{}\")", escaped(error, 160))),
                _ => None,
            });
            self.so_many_are(staffing.failing, "failing to start") + &failure.unwrap_or_default()
        } else if stats.busy > 0 {
            self.so_many_are(stats.busy, "busy")
        } else if staffing.starting > 0 {
            self.so_many_are(staffing.starting, "starting")
        } else if staffing.retiring > 0 {
            self.so_many_are(staffing.retiring, "retiring")
        } else if staffing.unavailable > 0 {
            self.so_many_are(staffing.unavailable, "busy between jobs")
        } else {
            self.so_many_are(stats.workers, "idle")
        };
        match culprit.or(self.workers.first().filter(|worker| ran(worker) >= LONG)) {
            Some(worker) if stats.stuck == 1 && worker.state == WorkerState::Stuck => {
                format!("{counts}: worker {} has been {}", worker.id, activity(worker))
            }
            Some(worker) => format!("{counts}, and worker {} has been {}", worker.id, activity(worker)),
            None => counts,
        }
    }

    fn all_are_alarming(&self) -> bool {
        self.stats.stuck == self.stats.workers || self.overdue().count() == self.stats.workers
    }

    fn of_workers_that_all_hang(&self, staffing: Staffing) -> String {
        let (workers, stats) = (&self.workers, &self.stats);
        let Some(first) = workers.first() else { return self.so_many_are(stats.busy, "busy") };
        if stats.workers == 1 {
            return format!("the only worker has been {}", activity(first));
        }
        let all_block = staffing.in_handler.max(stats.stuck) >= stats.workers;
        let all = format!("every worker has been {} for {}", verb(all_block), span(staffing.shortest));
        let is_alike = |worker: &WorkerInfo| {
            job_type(worker) == job_type(first) && worker.interrupted == first.interrupted
        };
        if workers.len() == stats.workers && workers.iter().all(is_alike) {
            format!("{all} {}", place(first))
        } else {
            format!("{all}, and worker {} for {} {}", first.id, span(ran(first)), place(first))
        }
    }

    fn so_many_are(&self, count: usize, what: &str) -> String {
        match self.stats.workers {
            1 => format!("the only worker is {what}"),
            all if count >= all => format!("all {all} workers are {what}"),
            all => format!("{count} of {all} workers {} {what}", if count == 1 { "is" } else { "are" }),
        }
    }

    fn of_waiting_jobs(&self) -> String {
        let Some(most) = self.waiting.iter().min_by_key(|group| Reverse(group.jobs)) else {
            return "no job waits".to_owned();
        };
        let all = self.waiting.iter().map(|group| group.jobs).sum();
        let clause = if most.jobs == all {
            format!("{} {}", counted(all, "job is", "jobs are"), most.cause.phrase())
        } else {
            format!("{all} jobs wait, {} of them {}", most.jobs, most.cause.phrase())
        };
        let behind_long_jobs = self.workers.iter().filter(|worker| ran(worker) >= LONG);
        let is_tied = self.stats.idle > 0 && behind_long_jobs.map(|worker| worker.mailbox).sum::<usize>() > 0;
        if most.cause == WaitCause::Ready && is_tied { clause + " but tied to a busy worker" } else { clause }
    }
}

fn ran(worker: &WorkerInfo) -> Duration {
    worker.job.as_ref().map_or(Duration::ZERO, |job| job.ran)
}

fn job_type(worker: &WorkerInfo) -> &str {
    worker.job.as_ref().map_or("", |job| job.message_type)
}

fn verb(blocked: bool) -> &'static str {
    if blocked { "blocked" } else { "busy" }
}

fn activity(worker: &WorkerInfo) -> String {
    format!("{} for {} {}", verb(worker.blocked), span(ran(worker)), place(worker))
}

fn place(worker: &WorkerInfo) -> String {
    let overdue = match worker.interrupted {
        Some(JobError::TimedOut) => ", past its timeout",
        Some(_) => ", which was cancelled",
        None => "",
    };
    format!("in `{}`{overdue}", escaped(&short_type(job_type(worker)), 100))
}
