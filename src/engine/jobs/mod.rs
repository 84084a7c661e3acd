//! Jobs: every change of a job's phase. It takes a job through its stages, and acts on what the lower parts return.
//!
//! | Stage | File | Policies |
//! |---|---|---|
//! | send | `send` | options, the router |
//! | admit | `admit` | ids, the capacity, overflow |
//! | hold | `hold` | key, delay, backoff, category |
//! | order | `order` | tenants, priority, age, dispatch, a key's worker |
//! | start | `start` | rate, permit, deadline, breaker, timeout |
//! | report | `report` | retries, hooks, counts, dead letters |
//!
//! Three policies span several stages: `shed` hears of every wait, `breaker` of every attempt, and `gather` both holds
//! jobs and starts them.

mod admit;
mod breaker;
mod cancel;
mod census;
mod gather;
mod hold;
mod idle;
mod order;
mod report;
mod reservation;
mod send;
mod shed;
mod start;
mod stop;
mod watermark;

use std::sync::{Arc, Weak};

use dashmap::DashMap;
use futures::channel::oneshot;

pub(crate) use reservation::Reservation;
pub(crate) use start::{Attempt, Started};
pub(crate) use stop::Claim;
pub(crate) use watermark::Watermark;

use self::shed::Shedding;
use self::stop::Unstarted;
use crate::clock::Nanos;
use crate::engine::admission::Admission;
use crate::engine::config::Config;
use crate::engine::gates::Gates;
use crate::engine::queues::Queues;
use crate::engine::status::Status;
use crate::engine::timers::Timers;
use crate::engine::workers::Workers;
use crate::job::{Category, JobRecord, Phase, State};
use crate::report::{CategoryStats, JobInfo};
use crate::sync::{AtomicUsize, Mutex};

/// Those who wait for a job to start. Each is told `true` when it does, or dropped if it never will.
type StartWaiters = Box<[oneshot::Sender<bool>]>;

// Each `send` clones this, and the count must not share a cache line with the fields.
#[repr(align(128))]
pub(crate) struct Jobs {
    config: Arc<Config>,
    status: Arc<Status>,
    timers: Arc<Timers>,
    workers: Arc<Workers>,
    queues: Arc<Queues>,
    gates: Arc<Gates>,
    admission: Admission,
    ids: DashMap<Arc<str>, Arc<JobRecord>>,
    categories: DashMap<Arc<str>, Arc<Category>>,
    shedding: Option<Box<Mutex<Shedding>>>,
    unstarted: Mutex<Unstarted>,
    watermarks: Mutex<Vec<Weak<Watermark>>>,
    /// How many running jobs an abort has cancelled.
    aborted: AtomicUsize,
    /// The supervisor's, while that runs.
    runtime: Mutex<Option<tokio::runtime::Handle>>,
}

impl Jobs {
    pub(super) fn new(
        config: &Arc<Config>,
        status: &Arc<Status>,
        timers: &Arc<Timers>,
        workers: &Arc<Workers>,
        queues: &Arc<Queues>,
        gates: &Arc<Gates>,
        admission: Admission,
    ) -> Arc<Self> {
        Arc::new(Self {
            config: Arc::clone(config),
            status: Arc::clone(status),
            timers: Arc::clone(timers),
            workers: Arc::clone(workers),
            queues: Arc::clone(queues),
            gates: Arc::clone(gates),
            admission,
            ids: DashMap::new(),
            categories: DashMap::new(),
            shedding: config.shed_after.map(|target| Box::new(Mutex::new(Shedding::new(target)))),
            unstarted: Mutex::default(),
            watermarks: Mutex::default(),
            aborted: AtomicUsize::new(0),
            runtime: Mutex::default(),
        })
    }

    #[inline]
    pub(crate) fn config(&self) -> &Config {
        &self.config
    }

    pub(crate) fn info(&self, job: &JobRecord) -> JobInfo {
        job.info(&self.config.clock)
    }

    pub(crate) fn find(&self, id: &str) -> Option<Arc<JobRecord>> {
        self.ids.get(id).map(|job| Arc::clone(&job))
    }

    pub(crate) fn category_stats(&self) -> impl Iterator<Item = (Arc<str>, CategoryStats)> {
        self.categories.iter().map(|category| (Arc::clone(category.key()), *category.stats.lock()))
    }

    /// The time, if this job wants to know.
    #[inline]
    fn stamp(&self, job: &JobRecord) -> Nanos {
        if job.options.is_timed { self.config.clock.stamp() } else { Nanos::default() }
    }

    /// Moves a job to another phase, with its timers, times and category.
    ///
    /// Gives those who wait for it to start, if there is news for them.
    #[inline(always)]
    fn set_phase(&self, job: &JobRecord, state: &mut State, to: Phase, now: Nanos) -> Option<StartWaiters> {
        let (from, times) = (std::mem::replace(&mut state.phase, to), &mut state.times);
        let since = std::mem::replace(&mut times.since, now);
        let lasted = now.since(since);
        match from {
            Phase::Waiting => (times.waited, times.ran) = (lasted, Nanos::default()),
            Phase::Running => times.ran = lasted,
            _ => {}
        }
        let held =
            to == Phase::BackingOff || (to == Phase::Waiting && (job.options.may_be_held || state.is_held));
        self.gates.set_held(job, state, held);
        if job.options.rare.is_none() && state.extras.is_none() {
            return None;
        }
        self.follow_phase(job, state, (from, since), (to, now))
    }

    /// The part of [`Self::set_phase`] that most jobs do without.
    #[inline(never)]
    fn follow_phase(
        &self,
        job: &JobRecord,
        state: &mut State,
        (from, since): (Phase, Nanos),
        (to, now): (Phase, Nanos),
    ) -> Option<StartWaiters> {
        if from == Phase::BackingOff {
            self.gates.set_backing_off(job, since, false);
        }
        if to == Phase::BackingOff {
            self.gates.set_backing_off(job, now, true);
        }
        if let Some(category) = job.options.category() {
            category.stats.lock().count_move(from, to);
        }
        let Some(extras) = &mut state.extras else { return None };
        self.timers.cancel(extras.phase_timer.take());
        self.gates.set_delayed(job, extras, since, false);
        if to == Phase::Ended {
            self.timers.cancel(extras.deadline_timer.take());
            extras.wait.take().into_iter().for_each(|wait| self.end_wait(wait));
            extras.watch.take().into_iter().for_each(|watch| watch.abort());
        }
        let has_news = matches!(to, Phase::Running | Phase::Ended) && !extras.start_waiters.is_empty();
        has_news.then(|| std::mem::take(&mut extras.start_waiters).into())
    }
}

impl CategoryStats {
    fn count_move(&mut self, from: Phase, to: Phase) {
        for (phase, step) in [(from, usize::MAX), (to, 1)] {
            match phase {
                Phase::Waiting | Phase::BackingOff => self.waiting = self.waiting.wrapping_add(step),
                Phase::Running => self.running = self.running.wrapping_add(step),
                Phase::Offered | Phase::Ended => {}
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::fixture::Fixture;
    use crate::error::JobError;

    #[test]
    fn a_job_ends_once_and_a_reply_that_comes_after_its_cancel_is_left_over() {
        let fixture = Fixture::new(1, |_| {});
        let (jobs, mut worker, job) = (&fixture.jobs, fixture.workers.handle(0, 0), fixture.send());
        let mut place = None;
        jobs.start_next(&mut worker, true, &mut place);
        let attempt = place.expect("it is waiting");
        assert_eq!([(); 2].map(|()| jobs.cancel(&job, JobError::Cancelled)), [true, false]);
        assert_eq!(jobs.interruption(0), Some(JobError::Cancelled));
        let leftover = jobs.finish_attempt(&worker, attempt, Ok(&mut Some(()))).unwrap();
        assert!(jobs.interruption(0).is_none() && job.when_released().is_some());
        leftover.drop_leftover();
        let stats = fixture.status.job_stats();
        assert_eq!((job.when_released().is_none(), stats.failed, stats.ended), (true, 1, 1));
    }

    #[test]
    fn a_job_loses_its_record_with_its_handle_unless_that_is_still_needed_and_keeps_its_place() {
        let fixture = Fixture::new(1, |_| {});
        let (jobs, mut worker) = (&fixture.jobs, fixture.workers.handle(0, 0));
        let forget = |job: Arc<JobRecord>| jobs.stop_listening(&job, false);
        forget(fixture.send());
        let (overtaken, awaited) = (fixture.send(), fixture.send());
        let _released = awaited.when_released();
        [overtaken, awaited].into_iter().for_each(forget);
        let held = fixture.send();
        forget(Arc::clone(&held));
        forget(fixture.send());
        let taken = std::iter::from_fn(|| fixture.queues.take(&mut worker, true));
        let taken = Vec::from_iter(taken.map(|job| (job.number(), job.record().is_some())));
        assert_eq!(taken, [(1, false), (2, true), (3, true), (4, true), (5, false)]);
    }
}
