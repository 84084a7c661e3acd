//! Jobs that share one call of a handler: their wait for more, and how they join the call.

use std::sync::Arc;

use super::order::Route;
use super::{Attempt, Jobs};
use crate::clock::Nanos;
use crate::engine::queues::Search;
use crate::engine::status::flag;
use crate::engine::workers::{Slot, WorkerHandle};
use crate::error::JobError;
use crate::job::{InCall, Job, JobRecord, Phase, State};
use crate::queue::Call;

impl Jobs {
    /// Holds a job back until there are enough to fill a call, if its type waits for that.
    pub(super) fn pass_gathering(&self, job: &Arc<JobRecord>, route: Route) {
        let waits = |gathering: &u32| !self.config.gatherings[*gathering as usize].wait.is_zero();
        // One that was let in for a free worker has no room to wait in.
        let Some(gathering) = job.options.gathering().filter(waits).filter(|_| !route.for_free_worker) else {
            return self.pass_limit(job, route);
        };
        let mut state = job.state.lock();
        if state.phase == Phase::Waiting {
            self.set_delayed(job, &mut state, true);
            drop(state);
            self.send_on(self.gates.wait_for_more(job, gathering));
            self.after_holding(job);
        }
    }

    /// A [`Timer::Gather`](crate::engine::timers::Timer::Gather) has fired.
    pub(crate) fn end_wait_for_more(&self, gathering: u32) {
        self.send_on(self.gates.waited_enough(gathering));
    }

    /// No more jobs can get in.
    pub(super) fn stop_waiting_for_more(&self) {
        for gathering in 0..self.config.gatherings.len() as u32 {
            self.send_on(self.gates.call_early(gathering, usize::MAX, i32::MIN));
        }
    }

    /// Those that any worker may take are queued together, so that the first to wake finds them all.
    fn send_on(&self, jobs: Vec<Arc<JobRecord>>) {
        let mut together = Vec::new();
        for job in jobs {
            let mut state = job.state.lock();
            if state.phase != Phase::Waiting {
                continue;
            }
            self.set_delayed(&job, &mut state, false);
            let goes_alone = self.is_for_one_worker(&job) || job.options.limit().is_some();
            self.gates.set_held(&job, &mut state, goes_alone);
            drop(state);
            if goes_alone { self.pass_limit(&job, Route::default()) } else { together.push(job) }
        }
        if !together.is_empty() {
            self.end_rejected(self.queues.push_shared(together.iter().cloned().map(Job::Record)));
            together.iter().for_each(|job| self.remove_if_ended(job, None));
        }
    }

    /// Starts the jobs that are to share a call with this one, up to `limit` of them.
    pub(crate) fn gather(&self, worker: &WorkerHandle, first: &mut Attempt, limit: usize) -> Vec<Attempt> {
        let Some(gathering) = first.job.options.gathering().filter(|_| first.number == 1) else {
            return Vec::new();
        };
        let mut state = first.job.state.lock();
        if !state.runs(1) {
            return Vec::new();
        }
        self.join_call(&worker.slot, &first.job, &mut state);
        drop(state);
        (first.is_in_call, first.charge) = (true, self.take_charge(worker).map(Box::new));

        let call = Call { gathering, most: self.config.gatherings[gathering as usize].most };
        let (wanted, mut joined) = (limit.min(call.most - 1), Vec::new());
        // Of the jobs that wait for more, first those that outrank this one, and then as many as there is room for.
        for priority in [first.job.options.priority.saturating_add(1), i32::MIN] {
            self.send_on(self.gates.call_early(gathering, wanted - joined.len(), priority));
            let (mut search, room) = (Search::new(call), wanted - joined.len());
            joined.extend(std::iter::from_fn(|| self.start_joining(worker, &mut search)).take(room));
        }
        let jobs = u32::try_from(joined.len() + 1).unwrap_or(u32::MAX);
        let charges = joined.iter_mut().chain([first]).filter_map(|attempt| attempt.charge.as_mut());
        charges.for_each(|charge| charge.shared_by = jobs);
        if worker.slot.seal_call() {
            self.workers.interrupt(worker.slot.id, &JobError::Cancelled);
        }
        self.job_moved();
        joined
    }

    fn start_joining(&self, worker: &WorkerHandle, search: &mut Search) -> Option<Attempt> {
        // A busy worker must not get in line for a turn.
        let turn = match self.status.is_rate_limited() {
            false => None,
            true => Some(self.queues.take_turn_if_free()?),
        };
        let mut jobs = std::iter::from_fn(|| {
            (!self.status.has(flag::BREAKER_OPEN)).then(|| self.queues.take_to_join(worker, search))?
        });
        let started = jobs.find_map(|job| {
            let started = self.start_attempt(worker, job, true);
            started.is_none().then(|| self.refund(worker));
            started
        });
        turn.inspect(|turn| self.queues.end_turn(turn, started.is_some()));
        started.map(|attempt| Attempt { charge: self.take_charge(worker).map(Box::new), ..attempt })
    }

    pub(super) fn join_call(&self, slot: &Slot, job: &Arc<JobRecord>, state: &mut State) {
        state.extras().call = Some(InCall { interruption: None });
        self.workers.join_call(slot, job);
    }

    /// Starts the clock on a job whose call is about to enter its handler. Says whether the job still runs.
    pub(crate) fn enter_call(&self, worker: usize, attempt: &mut Attempt, now: Nanos) -> bool {
        let (job, mut state) = (&attempt.job, attempt.job.state.lock());
        let runs = state.runs(attempt.number);
        if runs {
            (attempt.began, state.times.since) = (now, now);
            self.timers.set_for_phase(
                job,
                &mut state,
                self.config.clock.instant(now.plus(job.options.timeout)),
            );
        } else {
            self.workers.slot(worker).leave_out(job);
        }
        runs
    }

    /// Why this attempt must stop, if it must.
    pub(crate) fn interruption_of(&self, attempt: &Attempt, worker: usize) -> Option<JobError> {
        match attempt.is_in_call {
            true => attempt.job.state.lock().in_call(attempt.number)?.interruption.clone(),
            false => self.interruption(worker),
        }
    }

    /// The worker has let go of every job of its call.
    pub(crate) fn end_call(&self, worker: &WorkerHandle) {
        worker.slot.end_call();
    }

    /// The records of all the jobs that a worker runs.
    pub(crate) fn all_running_on(&self, worker: usize) -> Vec<Arc<JobRecord>> {
        let jobs = self.workers.slot(worker).jobs_in_call();
        if jobs.is_empty() {
            Vec::from_iter(self.workers.slot(worker).running_job().map(|(job, _)| job))
        } else {
            jobs
        }
    }
}
