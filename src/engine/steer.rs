//! A steered job's way from acceptance to a queue: past its key, its delay and its category's limit.

use std::any::{Any, TypeId};
use std::sync::Arc;

use dashmap::Entry;
use futures::channel::oneshot;

use super::timer::Timer;
use super::{Engine, signal};
use crate::clock::later;
use crate::error::Refusal;
use crate::job::{Category, JobExtras, JobRecord, Phase, RawOptions, ResolvedOptions, State};
use crate::report::CategoryStats;
use crate::sync::{Mutex, SeqCst};

impl Engine {
    /// Whether a job of this type needs a plan even if it has no options of its own.
    #[inline]
    pub(crate) fn steers(&self, message_type: TypeId) -> bool {
        #[cfg(feature = "tracing")]
        if tracing::dispatcher::has_been_set() && !tracing::Span::current().is_none() {
            return true;
        }
        self.config.steers_all || self.config.steered_types.contains(&message_type)
    }

    /// Settles a job's options against its type's and the pool's. Runs users' code.
    pub(crate) fn plan(&self, mut options: RawOptions, message: &dyn Any) -> Box<ResolvedOptions> {
        if let Some(of_type) = self.config.users.options.get(&message.type_id()) {
            options.inherit(of_type);
        }
        options.timeout = options.timeout.or(self.config.job_timeout);
        let category = options.category.take().map(|name| {
            let is_limited = self.config.category_limits.contains_key(&name);
            let new = || Arc::new(Category { name: Arc::clone(&name), is_limited, stats: Mutex::default() });
            Arc::clone(&self.categories.entry(Arc::clone(&name)).or_insert_with(new))
        });
        let mut plan = Box::new(ResolvedOptions::new(options, message, category, self.config.clock.now()));
        plan.route = self.ask_router(message);
        plan
    }

    /// Checks the plan, and takes the job's id.
    pub(super) fn register(&self, record: &Arc<JobRecord>, plan: &ResolvedOptions) -> Result<(), Refusal> {
        if let Some(problem) = plan.problem {
            return Err(Refusal::Invalid(problem));
        }
        match plan.id.clone().map(|id| self.ids.entry(id)) {
            Some(Entry::Occupied(_)) => return Err(Refusal::DuplicateId),
            Some(Entry::Vacant(entry)) => _ = entry.insert(Arc::clone(record)),
            None => {}
        }
        Ok(())
    }

    pub(super) fn unregister(&self, record: &Arc<JobRecord>, plan: &ResolvedOptions) {
        if let Some(id) = &plan.id {
            self.ids.remove_if(id, |_, holder| Arc::ptr_eq(holder, record));
            // Measuring the map locks every shard, so only a few jobs do.
            if fastrand::u8(..) == 0 && self.ids.capacity() > 1024 + 8 * self.ids.len() {
                self.ids.shrink_to_fit();
            }
        }
        #[cfg(feature = "tracing")]
        {
            let span = plan.span.lock().take();
            crate::guard::discard(span);
        }
    }

    pub(crate) fn find_ticket(&self, id: &str) -> Option<Arc<JobRecord>> {
        self.ids.get(id).map(|record| Arc::clone(&record))
    }

    pub(crate) fn category_stats(&self) -> impl Iterator<Item = (Arc<str>, CategoryStats)> {
        self.categories.iter().map(|category| (Arc::clone(&category.name), *category.stats.lock()))
    }

    /// Moves a ticket to another phase, with its timers, times and category.
    ///
    /// Gives those who wait for it to start, if there is news for them.
    #[inline]
    pub(super) fn set_phase(
        &self,
        record: &JobRecord,
        state: &mut State,
        to: Phase,
    ) -> Vec<oneshot::Sender<bool>> {
        let from = std::mem::replace(&mut state.phase, to);
        match &mut state.track {
            None => Vec::new(),
            Some(track) => self.track_phase(record.plan.as_deref(), track, from, to),
        }
    }

    fn track_phase(
        &self,
        plan: Option<&ResolvedOptions>,
        track: &mut JobExtras,
        from: Phase,
        to: Phase,
    ) -> Vec<oneshot::Sender<bool>> {
        self.cancel_timer(track.phase_timer.take());
        if to == Phase::Ended {
            self.cancel_timer(track.deadline_timer.take());
            track.watch.take().into_iter().for_each(|watch| watch.abort());
        }
        if let Some(plan) = plan {
            self.set_held(
                track,
                to == Phase::BackingOff || (to == Phase::Waiting && (plan.is_gated || track.held)),
            );
            let now = self.config.clock.now();
            match (from, track.since.replace(now)) {
                (Phase::Waiting, Some(since)) => {
                    (track.waited, track.ran) = (now - since, std::time::Duration::ZERO)
                }
                (Phase::Running, Some(since)) => track.ran = now - since,
                _ => {}
            }
            if let Some(category) = &plan.category {
                let stats = &mut *category.stats.lock();
                for (phase, step) in [(from, usize::MAX), (to, 1)] {
                    match phase {
                        Phase::Waiting | Phase::BackingOff => {
                            stats.waiting = stats.waiting.wrapping_add(step)
                        }
                        Phase::Running => stats.running = stats.running.wrapping_add(step),
                        Phase::Offered | Phase::Ended => {}
                    }
                }
            }
            self.stats_changed();
        }
        if matches!(to, Phase::Running | Phase::Ended) {
            std::mem::take(&mut track.start_waiters)
        } else {
            Vec::new()
        }
    }

    fn set_held(&self, track: &mut JobExtras, held: bool) {
        if std::mem::replace(&mut track.held, held) != held {
            self.counters.held.fetch_add(if held { 1 } else { usize::MAX }, SeqCst);
        }
    }

    /// A job has become held, and so wants no worker. A sender may have it, and a supervisor that was
    /// counting just then may have taken another job for the held one.
    pub(super) fn after_holding(&self) {
        self.made_progress();
        self.consider_growing();
    }

    /// Makes a ticket that has been counted a waiting job. It must be launched next.
    pub(super) fn accept(&self, record: &Arc<JobRecord>, number: u64) {
        let mut state = record.state.lock();
        record.set_number(number);
        if let Some(plan) = &record.plan {
            state.track().deadline_timer =
                plan.deadline.and_then(|at| self.set_timer(at, Timer::Deadline(Arc::clone(record))));
        }
        self.set_phase(record, &mut state, Phase::Waiting);
    }

    pub(super) fn launch(&self, record: &Arc<JobRecord>, for_free_worker: bool) {
        let Some(plan) = record.plan.as_deref() else {
            return self.place(Arc::clone(record), for_free_worker);
        };
        let mut gates = self.gates.lock();
        // A job that has ended has left the gates already, and nothing would take it out again.
        let first_of_key = !record.has_ended() && gates.0.enter(record, plan);
        drop(gates);
        // A stop that swept the gates before the job was in them has raised its signal by now.
        if let Some(error) = self.stop_error() {
            self.end_waiting(record, error);
        } else if first_of_key {
            self.pass_delay(record, plan, for_free_worker);
        }
        if plan.is_gated {
            self.after_holding();
        }
    }

    fn pass_delay(&self, record: &Arc<JobRecord>, plan: &ResolvedOptions, for_free_worker: bool) {
        let due = later(plan.sent, plan.delay);
        if plan.delay.is_zero() || due.is_some_and(|due| due <= self.config.clock.now()) {
            return self.pass_limit(record, plan, for_free_worker);
        }
        let mut state = record.state.lock();
        if state.phase == Phase::Waiting {
            self.set_phase_timer(record, &mut state, due);
        }
    }

    pub(super) fn pass_limit(&self, record: &Arc<JobRecord>, plan: &ResolvedOptions, for_free_worker: bool) {
        // A keyed job asks when its worker gets to it, so as not to sit on a permit that others could use.
        if plan.key.is_some() || self.take_permit(record, plan) {
            self.enqueue(record, plan, for_free_worker);
        }
    }

    /// Says whether the job has a permit of its category. If not, it is held until it gets one.
    pub(super) fn take_permit(&self, record: &Arc<JobRecord>, plan: &ResolvedOptions) -> bool {
        if plan.limit().is_none() {
            return true;
        }
        let mut gates = self.gates.lock();
        let permitted = !record.has_ended() && gates.0.acquire(record, plan, |holder| self.recall(holder));
        if !permitted {
            self.hold(record);
        }
        drop(gates);
        // This job, or one that it has taken the permit from.
        self.after_holding();
        permitted
    }

    fn hold(&self, record: &JobRecord) {
        let mut state = record.state.lock();
        if state.phase == Phase::Waiting {
            self.set_held(state.track(), true);
        }
    }

    /// Takes a waiting job back out of the backlog, and says whether it was there.
    fn recall(&self, record: &Arc<JobRecord>) -> bool {
        let tied_to = record.state.lock().track().tied_to;
        let recalled = self.take_from_backlog(record, tied_to);
        if recalled {
            self.hold(record);
        }
        recalled
    }

    fn enqueue(&self, record: &Arc<JobRecord>, plan: &ResolvedOptions, for_free_worker: bool) {
        let mut state = record.state.lock();
        if state.phase == Phase::Waiting {
            self.set_held(state.track(), false);
            drop(state);
            self.place_steered(record, plan, for_free_worker);
        }
    }

    /// Does what follows an attempt or an ending: frees the key and the permit, and times the backoff.
    ///
    /// While an interrupted attempt still occupies its worker, an exclusive job keeps all of that,
    /// and the worker calls again when it lets go.
    pub(super) fn proceed(&self, record: &Arc<JobRecord>, plan: &ResolvedOptions) {
        let mut gates = self.gates.lock();
        let mut state = record.state.lock();
        let (ended, backing_off) = (state.phase == Phase::Ended, state.phase == Phase::BackingOff);
        let track = state.track();
        if plan.is_exclusive() && track.executing > 0 {
            return;
        }
        let backoff = track.backoff.take().filter(|_| backing_off);
        if !ended && backoff.is_none() {
            return;
        }
        let permitted = gates.0.release(record.number(), plan);
        let next_of_key = ended.then(|| gates.0.leave(record.number(), plan)).flatten();
        if let Some(backoff) = backoff.filter(|backoff| !backoff.is_zero()) {
            self.set_phase_timer(record, &mut state, self.config.clock.after(backoff));
        }
        let attempt = state.attempt;
        drop((state, gates));
        // A stop ends every waiting job itself. Going on from here would only recurse.
        if self.has_signal(signal::HALTED) {
            return;
        }
        if let Some((next, plan)) = permitted.as_ref().and_then(|next| Some((next, next.plan.as_deref()?))) {
            self.enqueue(next, plan, false);
        }
        if let Some((next, plan)) = next_of_key.as_ref().and_then(|next| Some((next, next.plan.as_deref()?)))
        {
            self.pass_delay(next, plan, false);
        }
        if backoff.is_some_and(|backoff| backoff.is_zero()) {
            self.end_backoff(record, plan, attempt);
        }
    }

    pub(super) fn end_backoff(&self, record: &Arc<JobRecord>, plan: &ResolvedOptions, attempt: usize) {
        let mut state = record.state.lock();
        if state.phase == Phase::BackingOff && state.attempt == attempt {
            self.set_phase(record, &mut state, Phase::Waiting);
            drop(state);
            self.pass_limit(record, plan, false);
        }
    }
}
