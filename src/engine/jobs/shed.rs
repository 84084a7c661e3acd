//! Telling the overload rule of each wait, and shedding the jobs that it names.
//!
//! A wait begins when the job is sent, its delay ends or its backoff does. It ends when the job starts or ends. A copy of
//! a broadcast has none.

use std::sync::Arc;

use super::Jobs;
use crate::clock::Nanos;
use crate::engine::status::{Total, flag};
use crate::engine::timers::Timer;
use crate::error::{JobError, Refusal};
use crate::job::{JobRecord, Phase, State};
use crate::policy::{Overload, Start, WaitKey};
use crate::report::Event;

/// How many jobs are shed before the supervisor sees to its other work.
const AT_ONCE: usize = 1024;

/// Its lock is taken after a job's state.
pub(super) struct Shedding {
    overload: Overload<Arc<JobRecord>>,
    /// Since the overload began.
    shed: u64,
    /// When the earliest [`Timer::Shed`] is due.
    timer: Option<Nanos>,
}

impl Shedding {
    pub(super) fn new(target: std::time::Duration) -> Self {
        Self { overload: Overload::new(target), shed: 0, timer: None }
    }
}

impl Jobs {
    /// Changes the rule's state, and has the flag, the events and the timer follow.
    fn change_shedding<T>(&self, change: impl FnOnce(&mut Shedding, Nanos) -> T) -> Option<T> {
        let mut shedding = self.shedding.as_ref()?.lock();
        let result = change(&mut shedding, self.config.clock.stamp());
        let is_overloaded = shedding.overload.is_overloaded();
        if is_overloaded != self.status.has(flag::OVERLOADED) {
            self.status.set(flag::OVERLOADED, is_overloaded);
            let shed = std::mem::take(&mut shedding.shed);
            self.status.announce_later(if is_overloaded {
                Event::Overloaded
            } else {
                Event::OverloadEnded { shed }
            });
        }
        if let Some(due) =
            shedding.overload.next_look().filter(|due| shedding.timer.is_none_or(|set| *due < set))
        {
            shedding.timer = Some(due);
            self.timers.set(self.config.clock.instant(due), Timer::Shed);
        }
        Some(result)
    }

    /// Does nothing if the job has waited for room already.
    #[inline]
    pub(super) fn begin_wait(&self, job: &Arc<JobRecord>, state: &mut State) {
        if self.shedding.is_some() && job.options.only_on().is_none() && state.extras().wait.is_none() {
            let not_before = job.options.not_before().unwrap_or_default();
            state.extras().wait = self.change_shedding(|shedding, now| {
                shedding.overload.begin(Arc::clone(job), not_before.since(now), now)
            });
        }
    }

    pub(super) fn end_wait(&self, wait: WaitKey) {
        self.change_shedding(|shedding, now| shedding.overload.end(wait, now));
    }

    /// A prompt start shows that the pool keeps up, unless the job has passed late ones that could have started.
    pub(super) fn end_wait_with_start(&self, wait: WaitKey) {
        let start = self.change_shedding(|Shedding { overload, .. }, now| {
            let start = overload.end(wait, now);
            if start == Start::Prompt {
                overload.relieve(now);
            }
            start
        });
        if start == Some(Start::PromptOutOfTurn) && !self.queues.has_shared_work() {
            self.change_shedding(|shedding, now| shedding.overload.relieve(now));
        }
    }

    /// Follows a pause or its end.
    pub(super) fn note_pause(&self) {
        self.change_shedding(|shedding, now| {
            shedding.overload.set_paused(self.status.has(flag::PAUSED), now)
        });
    }

    /// A [`Timer::Shed`] has fired.
    pub(crate) fn shed_overdue(&self) {
        let mut after = None;
        for _ in 0..AT_ONCE {
            let overdue = |shedding: &mut Shedding, now| {
                shedding.overload.overdue(after, now).map(|(wait, job)| (wait, Arc::clone(job)))
            };
            let Some((wait, job)) = self.change_shedding(overdue).flatten() else { break };
            self.shed(&job, *after.insert(wait));
        }
        self.change_shedding(|shedding, now| shedding.timer.take_if(|due| *due <= now));
    }

    fn shed(&self, job: &Arc<JobRecord>, wait: WaitKey) {
        let count = || {
            self.change_shedding(|shedding, _| shedding.shed += 1);
            self.status.count(Total::Shed);
        };
        if job.is_offered() && self.admission.leave(job) {
            count();
            self.refuse(job, Refusal::TimedOut, true);
            return self.serve_line();
        }
        let mut state = job.state.lock();
        if state.phase == Phase::Waiting && state.extras().wait == Some(wait) {
            count();
            self.end(job, state, Err(JobError::Shed), None);
        }
    }
}
