//! When a worker's time is up: its lifetime, its share of jobs, or the idle timeout of its lease.

use std::task::Context;
use std::time::{Duration, Instant};

use crate::clock::{Alarm, earliest, later};
use crate::engine::{Engine, Verdict};
use crate::report::Retirement;
use crate::worker_set::Role;

pub(super) struct Ageing {
    /// Whether there is any reason to read the clock.
    pub(super) is_timed: bool,
    /// Nothing has to be checked between two jobs.
    pub(super) allows_runs: bool,
    pub(super) jobs_left: usize,
    lifetime_ends: Option<Instant>,
    idle_limit: Duration,
    /// This actor has found no job since its last.
    is_idle: bool,
    /// Since when the worker has had no job. It passes from one actor to the next.
    pub(super) unused_since: Option<Instant>,
    alarm: Alarm,
}

impl Ageing {
    /// For a newly built actor. `first` says whether it is the first under this id.
    pub(super) fn new(engine: &Engine, id: usize, role: Role, first: bool) -> Self {
        let config = &engine.config;
        let idle_limit = match role {
            Role::Regular => Duration::MAX,
            Role::Leased { idle, .. } => idle,
            Role::Overflow => Duration::ZERO,
        };
        let mut jobs_left = config.max_jobs;
        if first && jobs_left != usize::MAX {
            // Workers that start together get unequal first shares, so they run out at different times.
            let size = engine.control.size().max(1);
            jobs_left -= (jobs_left as u128 * (id % size) as u128 / size as u128) as usize;
        }
        let lifetime_ends = config.clock.after(config.max_lifetime);
        let is_timed = lifetime_ends.is_some() || idle_limit != Duration::MAX;
        let allows_runs = !is_timed && jobs_left == usize::MAX && config.stuck_after.is_none();
        Self {
            allows_runs,
            is_timed,
            jobs_left,
            lifetime_ends,
            idle_limit,
            is_idle: false,
            unused_since: None,
            alarm: Alarm::default(),
        }
    }

    pub(super) fn took_a_job(&mut self) {
        self.jobs_left -= 1;
        (self.is_idle, self.unused_since) = (false, None);
    }

    /// Acts on whatever is due between two jobs, and says whether to rebuild the actor.
    ///
    /// An actor must have run a job or found none before its lifetime counts, so however short that
    /// is, the backlog shrinks.
    pub(super) fn is_spent(&mut self, engine: &Engine, id: usize, has_worked: bool) -> bool {
        let now = engine.config.clock.now();
        let is_due = |at: Option<Instant>| at.is_some_and(|at| at <= now);
        if is_due(self.idle_ends()) {
            engine.control.retire(id, Retirement::Idle);
            self.is_timed = false;
        } else if is_due(self.lifetime_ends) && (has_worked || self.is_idle) {
            match engine.control.lifetime_reached(id, self.is_idle) {
                Verdict::Rebuild => return true,
                Verdict::Retire => self.is_timed = false,
                Verdict::Wait => {
                    let pause = (engine.config.max_lifetime / 16)
                        .clamp(Duration::from_millis(1), Duration::from_millis(100));
                    self.lifetime_ends = later(now, pause);
                }
            }
        }
        false
    }

    fn idle_ends(&self) -> Option<Instant> {
        later(self.unused_since?, self.idle_limit)
    }

    /// Sets the alarm of an idle worker, and says whether it has rung.
    pub(super) fn rings_while_idle(&mut self, engine: &Engine, cx: &mut Context<'_>) -> bool {
        self.is_idle = true;
        self.unused_since.get_or_insert_with(|| engine.config.clock.now());
        self.alarm.rings(earliest(self.lifetime_ends, self.idle_ends()), cx)
    }
}
