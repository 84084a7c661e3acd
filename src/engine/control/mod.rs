//! Control: which workers exist, their health, and the end of the pool. It also fires the timers.

mod health;
mod load;
mod shutdown;
mod sizing;
mod snapshot;
mod stuck;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

pub(crate) use health::Verdict;
pub(crate) use shutdown::GRACE;
pub(crate) use sizing::Target;

use self::shutdown::Ending;
use self::sizing::PendingShrink;
use crate::engine::config::Config;
use crate::engine::gates::Gates;
use crate::engine::jobs::Jobs;
use crate::engine::queues::Queues;
use crate::engine::status::{Status, flag};
use crate::engine::timers::{Sleep, Timer, Timers};
use crate::engine::workers::{Standing, Supply, Workers};
use crate::error::{Cause, JobError};
use crate::guard::{contain, discard};
use crate::policy::Overflow;
use crate::report::{Event, Stats};
use crate::sync::{AtomicBool, Mutex};
use crate::worker_set::{Limits, Role, WorkerSet};

/// How many timers fire before the supervisor sees to its other work.
const TIMERS_AT_ONCE: usize = 1024;

pub(crate) struct Control {
    config: Arc<Config>,
    status: Arc<Status>,
    timers: Arc<Timers>,
    workers: Arc<Workers>,
    queues: Arc<Queues>,
    gates: Arc<Gates>,
    jobs: Arc<Jobs>,
    set: Mutex<WorkerSet>,
    pending_shrinks: Mutex<VecDeque<PendingShrink>>,
    ending: Mutex<Ending>,
    /// The supervisor has a timer set for the threads that are inside users' code.
    watching_threads: AtomicBool,
}

impl Control {
    pub(super) fn new(
        config: &Arc<Config>,
        status: &Arc<Status>,
        timers: &Arc<Timers>,
        workers: &Arc<Workers>,
        queues: &Arc<Queues>,
        gates: &Arc<Gates>,
        jobs: &Arc<Jobs>,
    ) -> Self {
        let overflow = if let Overflow::Grow(most) = config.overflow { most } else { 0 };
        Self {
            config: Arc::clone(config),
            status: Arc::clone(status),
            timers: Arc::clone(timers),
            workers: Arc::clone(workers),
            queues: Arc::clone(queues),
            gates: Arc::clone(gates),
            jobs: Arc::clone(jobs),
            set: Mutex::new(WorkerSet::new(Limits {
                bounds: config.bounds,
                elastic: config.elastic,
                overflow,
            })),
            pending_shrinks: Mutex::default(),
            ending: Mutex::default(),
            watching_threads: AtomicBool::new(false),
        }
    }

    /// Changes the set of workers. Mailboxes open and close, and orders are given, before the lock is let go,
    /// so a change takes effect within the call. Jobs are moved, and users told, after.
    fn change<T>(&self, change: impl FnOnce(&mut WorkerSet) -> T) -> T {
        let mut set = self.set.lock();
        let from = set.tally.size;
        let result = change(&mut set);
        let effects = std::mem::take(&mut set.effects);
        let standing = |&id: &usize| Standing {
            id,
            open: set.get(id).is_some_and(|member| member.is_open()),
            extra: set.get(id).is_some_and(|member| member.role != Role::Regular),
            retiring: set.get(id).is_some_and(|member| member.retiring.is_some()),
        };
        let ordered =
            self.workers.apply(&Vec::from_iter(effects.touched.iter().map(standing)), self.supply(&set));
        let gone = Vec::from_iter(
            effects.touched.iter().filter(|id| set.get(**id).is_none_or(|member| member.failing)),
        );
        let resized =
            (from != set.tally.size && !set.ending).then_some(Event::Resized { from, to: set.tally.size });
        drop(set);

        ordered.iter().for_each(|(id, _)| self.workers.nudge(*id));
        ordered
            .iter()
            .filter(|(_, has_closed)| *has_closed)
            .for_each(|(id, _)| self.jobs.evacuate(*id, false));
        gone.into_iter().for_each(|id| self.jobs.evacuate(*id, true));
        resized.into_iter().chain(effects.events).for_each(|event| self.emit(event));
        if !effects.touched.is_empty() {
            self.status.stats_changed();
            self.jobs.made_progress();
            self.status.notify_supervisor();
        }
        drop(effects.released);
        result
    }

    /// A worker that crashes fails its job only afterwards, so its slot still names that.
    fn emit(&self, event: Event) {
        let job = match event {
            Event::WorkerCrashed { worker, .. } | Event::WorkerStuck { worker } => {
                self.workers.job_of(worker, self.config.clock.stamp())
            }
            _ => None,
        };
        self.status.emit_with_job(event, job.as_ref());
    }

    fn supply(&self, set: &WorkerSet) -> Supply {
        let (elastic, overflow) = if set.ending { (0, 0) } else { set.limits.headroom(&set.tally) };
        // Workers that fail to start are no promise of room, and nor are more like them.
        let headroom = if set.tally.failing > 0 { 0 } else { elastic + overflow };
        let supply = set.tally.supply.saturating_sub(set.tally.stuck);
        let grows_past = match (elastic, overflow) {
            (0, 0) => usize::MAX,
            (0, _) => supply.saturating_add(self.queues.full_at()),
            _ => supply,
        };
        Supply { places: set.tally.places + headroom, grows_past }
    }

    /// Does what the jobs have made due. The supervisor calls this, and so does a worker that may get there sooner.
    #[inline]
    pub(crate) fn catch_up(&self) {
        if self.status.has(flag::RETIREMENT_DUE) {
            self.change(WorkerSet::retire_all);
            self.status.set(flag::RETIREMENT_DUE, false);
        }
        if self.status.has(flag::SHRINK_PENDING) {
            self.make_due_shrinks();
        }
    }

    pub(crate) fn stats(&self) -> Stats {
        let tally = self.set.lock().tally;
        let (jobs, idle) = (self.status.job_stats(), self.workers.idle_count().min(tally.workers));
        Stats {
            workers: tally.workers,
            size: tally.size,
            idle,
            busy: (jobs.running.saturating_sub(self.workers.joined()) + self.workers.lingering())
                .min(tally.workers),
            stuck: tally.stuck,
            senders_waiting: self.jobs.senders_waiting(),
            tenants: self.queues.tenant_count(),
            ..jobs
        }
    }

    /// Shows the stats to the meter, if there is one.
    pub(crate) fn observe(&self) {
        if let Some(meter) = &self.config.users.meter {
            self.status.begin_observing();
            let stats = self.stats();
            contain(|| meter.show(&stats));
        }
    }

    pub(crate) fn sleep(&self, duration: Duration) -> Sleep {
        self.timers.sleep(duration)
    }

    /// Fires the timers that are due, and says when to come back.
    pub(crate) fn fire_timers(&self) -> Option<Instant> {
        let now = self.config.clock.now();
        for _ in 0..TIMERS_AT_ONCE {
            match self.timers.pop_due(now) {
                Ok(timer) => self.fire(timer),
                Err(next) => return next,
            }
        }
        self.status.notify_supervisor();
        None
    }

    fn fire(&self, timer: Timer) {
        match timer {
            Timer::Phase(job, phase, attempt) => self.jobs.end_phase(&job, phase, attempt),
            Timer::Deadline(job) => _ = self.jobs.cancel(&job, JobError::Expired),
            Timer::Timeout(worker) => self.jobs.check_timeout(worker, self.config.clock.stamp()),
            Timer::FollowUp(waited) => self.workers.check_claims(waited, || self.queues.has_shared_work()),
            Timer::Room(delayed) => self.jobs.reconsider_line(delayed),
            Timer::Rate => self.queues.tend_rate_line(true),
            Timer::Tenants => {
                self.queues.end_rests();
                self.jobs.made_progress();
            }
            Timer::Gather(gathering) => self.jobs.end_wait_for_more(gathering),
            Timer::Breaker => self.jobs.call_probe(),
            Timer::Shed => self.jobs.shed_overdue(),
            Timer::Lease(lease) => drop(self.dismiss(lease)),
            Timer::Abort => {
                self.abort(Cause::Requested);
                self.timers.set_after(GRACE, Timer::Abandon);
            }
            Timer::Abandon => self.ending.lock().gave_up = true,
            Timer::Sleep(_) => discard(timer),
        }
    }
}

#[cfg(test)]
mod tests {
    use crate::engine::fixture::Fixture;

    #[test]
    fn a_shrink_after_the_backlog_comes_when_the_earlier_jobs_have_left_it_whatever_later_ones_do() {
        let fixture = Fixture::new(2, |_| {});
        let (control, earlier) = (&fixture.control, [(); 2].map(|()| fixture.send()));
        let _answer = control.shrink_after_backlog(1);
        let sizes = [fixture.send(), earlier[1].clone(), earlier[0].clone()].map(|job| {
            fixture.jobs.cancel(&job, crate::JobError::Cancelled);
            control.catch_up();
            (control.stats().size, fixture.jobs.open_workers().len())
        });
        assert_eq!(sizes, [(2, 2), (2, 2), (1, 1)]);
    }
}
