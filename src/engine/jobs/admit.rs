//! The first stage: a job is accepted or refused, at once or after its sender has waited for room.

use std::cell::Cell;
use std::sync::Arc;
use std::task::Waker;

use dashmap::Entry;

use super::Jobs;
use crate::clock::earliest;
use crate::engine::admission::{Admitted, Answered, Terms, WhenFull};
use crate::engine::status::flag;
use crate::engine::timers::Timer;
use crate::error::{JobError, Refusal};
use crate::guard::{contain, nest};
use crate::job::{JobRecord, Needs, Phase, RareOptions};
use crate::policy::Overflow;
use crate::sync::write_then_read;

thread_local! {
    static DROPS_RUNNING: Cell<usize> = const { Cell::new(0) };
}

impl Jobs {
    /// Accepts between one and `wanted` jobs.
    #[inline]
    pub(super) fn admit(
        &self,
        wanted: usize,
        terms: Terms,
        needs: impl FnOnce() -> Needs,
    ) -> Result<Admitted, Refusal> {
        self.admission
            .admit_quickly(wanted, terms)
            .map_or_else(|| self.admit_slowly(wanted, terms, needs()), Ok)
    }

    fn admit_slowly(&self, wanted: usize, terms: Terms, needs: Needs) -> Result<Admitted, Refusal> {
        let may_drop = self.config.overflow == Overflow::DropOldest && !self.admission.would_wait(terms);
        let mut tolerated = None;
        loop {
            let admitted = self.admission.admit(wanted, terms, needs, tolerated.unwrap_or(0));
            if !(may_drop && matches!(admitted, Err(Refusal::Full))) {
                return admitted;
            }
            let excess = self.status.jobs().read().waiting.saturating_sub(self.status.capacity());
            // The dropped job's hooks may send, which drops the next.
            let drop_oldest =
                || self.gates.oldest(needs.tenant).map(|job| self.end_waiting(&job, JobError::Dropped));
            if nest(&DROPS_RUNNING, drop_oldest).flatten().ok_or(Refusal::Full)? {
                tolerated.get_or_insert(excess);
            }
        }
    }

    /// Accepts a job, puts its sender in line for room, or refuses it.
    ///
    /// A refusal is stored in the record too, and the message stays there.
    pub(super) fn offer(self: &Arc<Self>, job: &Arc<JobRecord>, terms: Terms) -> Result<(), Refusal> {
        let checked = job.options.rare.as_ref().map_or(Ok(()), |rare| self.register(job, rare));
        match checked.and_then(|()| self.admit(1, terms, || job.options.needs())) {
            Ok(mut admitted) => {
                self.accept(job, admitted.first, false);
                // A place beyond the capacity was reserved only because a worker is free.
                admitted.for_free_worker |= matches!(terms.when_full, WhenFull::Reserved(_))
                    && self.status.jobs().read().waiting > self.status.capacity();
                self.launch(job, admitted, terms.from);
            }
            Err(Refusal::Full | Refusal::Draining)
                if matches!(terms.when_full, WhenFull::Always | WhenFull::Reserved(_)) =>
            {
                self.wait_for_room(job, false)
            }
            Err(Refusal::Full) if self.admission.would_wait(terms) => self.wait_for_room(job, true),
            Err(refusal) => {
                self.refuse(job, refusal, false);
                return Err(refusal);
            }
        }
        job.options.signal().inspect(|signal| self.watch_signal(job, signal));
        Ok(())
    }

    /// Checks the job's options, and takes its id.
    fn register(&self, job: &Arc<JobRecord>, rare: &RareOptions) -> Result<(), Refusal> {
        rare.problem().map_or(Ok(()), |problem| Err(Refusal::Invalid(problem)))?;
        match rare.id.clone().map(|id| self.ids.entry(id)) {
            Some(Entry::Occupied(_)) => return Err(Refusal::DuplicateId),
            Some(Entry::Vacant(entry)) => _ = entry.insert(Arc::clone(job)),
            None => {}
        }
        Ok(())
    }

    /// Frees the job's id, and closes its span.
    #[inline]
    pub(super) fn unregister(&self, job: &Arc<JobRecord>) {
        if let Some(id) = job.options.rare.as_ref().and_then(|rare| rare.id.as_ref()) {
            self.ids.remove_if(id, |_, holder| Arc::ptr_eq(holder, job));
            // Measuring the map locks every shard, so only a few jobs do.
            if fastrand::u8(..) == 0 && self.ids.capacity() > 1024 + 8 * self.ids.len() {
                self.ids.shrink_to_fit();
            }
        }
        if job.options.has_span {
            crate::guard::discard(job.call.swap_span(None));
        }
    }

    /// Makes a record that has been counted a waiting job. It must be launched next.
    #[inline]
    fn accept(&self, job: &Arc<JobRecord>, number: u64, by_another_thread: bool) {
        let (now, mut state) = (self.stamp(job), job.state.lock());
        job.set_number(number);
        state.launching = by_another_thread;
        if let deadline @ Some(_) = job.options.deadline(&self.config.clock) {
            state.extras().deadline_timer = self.timers.set(deadline, Timer::Deadline(Arc::clone(job)));
        }
        self.set_phase(job, &mut state, Phase::Waiting, now);
        self.begin_wait(job, &mut state);
        self.status.stats_changed();
    }

    fn wait_for_room(&self, job: &Arc<JobRecord>, limited: bool) {
        let (clock, own) = (&self.config.clock, job.options.rare.as_ref().and_then(|rare| rare.room_timeout));
        let timeout = clock.after(own.unwrap_or(self.config.room_timeout)).filter(|_| limited);
        if limited {
            self.begin_wait(job, &mut job.state.lock());
        }
        self.admission.join(job, earliest(timeout, job.options.deadline(clock)));
        self.serve_line();
        if job.is_offered() {
            self.stop_waiting_for_more();
        }
    }

    /// Refuses a job that waits for room, and says whether it still did.
    pub(super) fn leave_line(&self, job: &Arc<JobRecord>, refusal: Refusal) -> bool {
        let left = self.admission.leave(job);
        if left {
            self.serve_line();
            self.refuse(job, refusal, true);
        }
        left
    }

    pub(super) fn time_out_in_line(&self, job: &Arc<JobRecord>) {
        self.serve_line();
        if !self.admission.reprieve(job) {
            self.leave_line(job, Refusal::TimedOut);
        }
    }

    /// A [`Timer::Room`] has fired.
    pub(crate) fn reconsider_line(&self, delayed: Option<u64>) {
        delayed.into_iter().for_each(|turn| self.admission.end_delay(turn));
        self.serve_line();
    }

    pub(super) fn serve_line(&self) {
        let Some(mut serving) = self.admission.serve() else { return };
        while let Some(answered) = serving.next() {
            if let Answered::Accepted(job, admitted) = &answered {
                // Still under the lock, so that a cancel finds the job either in line or waiting.
                self.accept(job, admitted.first, true);
            }
            serving.unlock();
            match answered {
                Answered::Accepted(job, admitted) => {
                    self.launch(&job, admitted, None);
                    let mut state = job.state.lock();
                    state.launching = false;
                    let waker = state.waker.take();
                    drop(state);
                    contain(|| waker.into_iter().for_each(Waker::wake));
                }
                Answered::Refused(job, refusal) => self.refuse(&job, refusal, true),
                Answered::Place(waker) => contain(|| waker.wake()),
            }
        }
    }

    /// A job has started or succeeded: serves the senders that wait, soon.
    #[inline]
    pub(super) fn job_moved(&self) {
        write_then_read();
        if self.status.has(flag::SENDERS) && !self.admission.gather() {
            self.serve_line();
        }
    }

    /// Anything else has happened that could make room: serves the senders that wait, at once.
    #[inline]
    pub(crate) fn made_progress(&self) {
        write_then_read();
        if self.status.has(flag::SENDERS | flag::ROOM_DUE) {
            self.serve_line();
        }
    }

    /// How many jobs would be accepted now without waiting.
    pub(crate) fn free_room(&self) -> usize {
        self.admission.free_room()
    }

    /// How many jobs can run at once just now. A worker that is blocked past its job's end has no place for one.
    pub(crate) fn places(&self) -> usize {
        self.workers.places().saturating_sub(self.workers.lingering())
    }
}
