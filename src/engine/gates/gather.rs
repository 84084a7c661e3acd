//! The gate at which jobs of a gathered type wait for more of their kind.

use std::collections::VecDeque;
use std::sync::Arc;

use super::Gates;
use crate::clock::Nanos;
use crate::engine::status::{AdmissionWord, flag};
use crate::engine::timers::Timer;
use crate::job::{JobRecord, Phase, State};
use crate::sync::SeqCst;

/// It holds fewer jobs than fill a call. One that ends here stays, and counts, until the others go.
#[derive(Default)]
pub(super) struct GatherGate {
    jobs: VecDeque<Arc<JobRecord>>,
    /// When they go, however few they are.
    until: Nanos,
    has_timer: bool,
}

impl GatherGate {
    pub(super) fn held(&self) -> impl Iterator<Item = &Arc<JobRecord>> {
        self.jobs.iter()
    }
}

impl Gates {
    /// Gives the jobs that go on: none, or all.
    #[must_use]
    pub(crate) fn wait_for_more(&self, job: &Arc<JobRecord>, gathering: u32) -> Vec<Arc<JobRecord>> {
        let settings = &self.config.gatherings[gathering as usize];
        let mut gate = self.gathering[gathering as usize].lock();
        gate.jobs.push_back(Arc::clone(job));
        // Asked under the lock, which whoever shuts the way in takes next.
        let way_in_is_shut = self.status.jobs().word().has(AdmissionWord::CLOSED | AdmissionWord::DRAINING)
            || self.status.has(flag::SENDERS);
        if gate.jobs.len() >= settings.most || way_in_is_shut {
            return gate.jobs.drain(..).collect();
        }
        if gate.jobs.len() == 1 {
            gate.until = self.config.clock.stamp().plus(Nanos::limit(settings.wait));
            self.keep_timer(&mut gate, gathering);
        }
        Vec::new()
    }

    /// Follows any change to the phase of a job of a gathered type, or to whether it is held.
    pub(super) fn count_gatherable(&self, gathering: u32, state: &mut State) {
        let may_join = state.phase == Phase::Waiting && !state.is_held && state.attempt == 0;
        if std::mem::replace(&mut state.extras().may_join, may_join) != may_join {
            self.gatherable[gathering as usize].fetch_add(if may_join { 1 } else { usize::MAX }, SeqCst);
        }
    }

    /// How many ready jobs need no worker of their own, if calls are filled.
    pub(crate) fn would_join(&self) -> usize {
        // Jobs that the tenants' queue holds are in the counts, but are not ready.
        let held =
            if self.gatherable.is_empty() { Vec::new() } else { self.queues.gathered_held_for_tenants() };
        let held = held.into_iter().chain(std::iter::repeat(0));
        let ready =
            self.gatherable.iter().zip(held).map(|(count, held)| count.load(SeqCst).saturating_sub(held));
        ready.zip(&self.config.gatherings).map(|(ready, of)| ready - ready.div_ceil(of.most)).sum()
    }

    fn keep_timer(&self, gate: &mut GatherGate, gathering: u32) {
        if !gate.jobs.is_empty() && !std::mem::replace(&mut gate.has_timer, true) {
            self.timers.set(self.config.clock.instant(gate.until), Timer::Gather(gathering));
        }
    }

    /// The timer has fired, perhaps for jobs that have gone since.
    #[must_use]
    pub(crate) fn waited_enough(&self, gathering: u32) -> Vec<Arc<JobRecord>> {
        let mut gate = self.gathering[gathering as usize].lock();
        let due = if gate.until <= self.config.clock.stamp() { gate.jobs.len() } else { 0 };
        let jobs = gate.jobs.drain(..due).collect();
        gate.has_timer = false;
        self.keep_timer(&mut gate, gathering);
        jobs
    }

    /// Lets up to `most` jobs go early, of those with at least this priority.
    #[must_use]
    pub(crate) fn call_early(&self, gathering: u32, most: usize, priority: i32) -> Vec<Arc<JobRecord>> {
        let (mut gate, mut called) = (self.gathering[gathering as usize].lock(), Vec::new());
        gate.jobs.retain(|job| {
            let goes = called.len() < most && job.options.priority >= priority;
            called.extend(goes.then(|| Arc::clone(job)));
            !goes
        });
        called
    }
}
