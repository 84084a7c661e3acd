//! The loop inside a worker's actor that takes one job after another.

use std::cell::RefCell;
use std::rc::Rc;
use std::task::{Context as TaskContext, Poll};
use std::time::Instant;

use actix::{Actor, ActorFuture, AsyncContext, Context};

use super::ageing::Ageing;
use super::pace::{Slice, let_jobs_gather, pause, spin};
use super::runner::{Damage, Runner};
use crate::engine::Started;
use crate::error::JobError;
use crate::guard::unbudgeted;
use crate::job::ActorRef;
use crate::policy::Record;
use crate::report::Retirement;
use crate::spin::SpinBackoff;

/// Why an actor's life ends.
pub(super) enum Exit {
    /// The worker has committed to leaving.
    Leave,
    Recycle(Retirement),
    Crash(JobError),
}

impl From<Damage> for Exit {
    fn from(damage: Damage) -> Self {
        match damage {
            Damage::Interrupted => Self::Recycle(Retirement::Interrupted),
            Damage::Crashed(error) => Self::Crash(error),
        }
    }
}

pub(super) struct WorkerLoop {
    pub(super) runner: Runner,
    pub(super) life: Life,
    spin_backoff: SpinBackoff,
    pause_backoff: SpinBackoff,
    /// It has had a job since it last paused.
    may_pause: bool,
    /// The actor's other futures, which actix polls after this one, are to go first for once.
    pub(super) sits_out: bool,
    slice: Slice,
    /// It owes the pool step 7 of the wake-up protocol.
    was_idle: bool,
    /// The actor's context let it run in this poll, and was not left waiting.
    pub(super) had_turn: bool,
}

/// What belongs to one actor, and starts afresh with the next.
pub(super) struct Life {
    /// `started` is over, its `ctx.wait`s included.
    pub(super) is_ready: bool,
    pub(super) exit: Option<Exit>,
    took_a_job: bool,
    born: Instant,
    pub(super) ageing: Ageing,
}

impl Life {
    pub(super) fn new(ageing: Ageing, born: Instant) -> Self {
        Self { is_ready: false, exit: None, took_a_job: false, born, ageing }
    }
}

impl WorkerLoop {
    pub(super) fn new(runner: Runner, life: Life) -> Self {
        let slice = Slice::new(runner.current.worker.engine.config.clock.for_worker());
        Self {
            runner,
            life,
            spin_backoff: SpinBackoff::FRESH,
            pause_backoff: SpinBackoff::FRESH,
            may_pause: false,
            sits_out: false,
            slice,
            was_idle: true,
            had_turn: false,
        }
    }

    pub(super) fn record(&self) -> Record {
        let age = self.runner.current.worker.engine.config.clock.now() - self.life.born;
        Record { age, took_a_job: self.life.took_a_job, finished_a_job: self.runner.current.finished_a_job }
    }

    /// Comes before each poll of the actor, so that an interrupted job's futures get no further.
    pub(super) fn begin_poll(&mut self) {
        self.sits_out = self.slice.gave_way();
        self.slice.renew();
        self.had_turn = false;
        self.runner.current.set_in_span(true);
        let interrupted = self.runner.heed_interruption();
        let worker = &self.runner.current.worker;
        if worker.engine.status.is_aborted() {
            worker.engine.control.retire(worker.id, Retirement::Shutdown);
            self.depart();
        } else if let Err(damage) = interrupted {
            self.life.exit = Some(damage.into());
        }
    }

    /// Stands in for a turn that `ctx.wait` denied: drives what needs no actor, and passes the rest on.
    pub(super) fn poll_while_held(&mut self, cx: &mut TaskContext<'_>) {
        if let Poll::Ready(Err(damage)) = self.runner.poll(None, cx) {
            self.life.exit = Some(damage.into());
        }
        if !self.life.is_ready && self.runner.current.handle.is_retiring() {
            self.depart();
        } else if self.life.is_ready && !self.runner.has_job() {
            self.runner.current.worker.engine.jobs.set_unavailable(&self.runner.current.handle);
        }
        self.step_aside();
    }

    /// The worker takes no job for now, so others must see to what it would have.
    pub(super) fn step_aside(&mut self) {
        let current = &self.runner.current;
        self.was_idle = true;
        current.worker.engine.jobs.stop_idling(&current.handle);
        current.worker.engine.jobs.check_rest();
    }

    fn depart(&mut self) {
        let worker = &self.runner.current.worker;
        if worker.engine.control.depart(worker.id) {
            self.life.exit = Some(Exit::Leave);
        }
    }

    #[inline]
    fn poll<W: Actor<Context = Context<W>>>(
        &mut self,
        actor: &mut W,
        ctx: &mut Context<W>,
        cx: &mut TaskContext<'_>,
    ) {
        if !self.life.is_ready {
            self.life.is_ready = true;
            self.runner.current.worker.engine.control.worker_started(self.runner.current.worker.id);
        }
        self.had_turn = true;
        while self.life.exit.is_none() && !ctx.waiting() {
            if !self.runner.is_free() && !self.finish_job(ActorRef { actor, ctx }, cx) {
                break;
            }
            if ctx.waiting() {
                break;
            }
            match self.next_job(cx) {
                Some(job) => {
                    let run = self.life.ageing.allows_runs.then_some(&mut self.slice);
                    let is_plain = matches!(job, Started::Plain { .. });
                    unbudgeted(|| self.runner.start(job, ActorRef { actor, ctx }, run));
                    if is_plain && self.slice.is_a_stream() && !self.runner.has_job() {
                        let_jobs_gather(&self.runner.current.handle);
                    }
                }
                None => break,
            }
        }
        self.had_turn = !ctx.waiting();
    }

    /// Drives the job, and says whether the worker may go on to the next.
    fn finish_job(&mut self, actor: ActorRef<'_>, cx: &mut TaskContext<'_>) -> bool {
        match self.runner.poll(Some(actor), cx) {
            Poll::Ready(Ok(())) => return true,
            Poll::Ready(Err(damage)) => self.life.exit = Some(damage.into()),
            // If the handler has used the slice up, that must be known when the job ends in a later poll.
            Poll::Pending if self.runner.has_job() => self.slice.look(),
            Poll::Pending => {
                self.runner.current.worker.engine.jobs.set_unavailable(&self.runner.current.handle);
                self.step_aside();
            }
        }
        false
    }

    /// Starts the next job. `None` means that the task will be woken, or that the actor's life is over.
    #[inline]
    fn next_job(&mut self, cx: &mut TaskContext<'_>) -> Option<Started> {
        loop {
            if (self.life.ageing.jobs_left == 0 || self.life.ageing.is_timed) && self.is_spent() {
                return None;
            }
            if self.slice.is_over() {
                self.give_way(cx);
                return None;
            }
            let current = &mut self.runner.current;
            let idle = current.handle.is_idle();
            if let Some(job) =
                current.worker.engine.jobs.start_next(&mut current.handle, idle, &mut current.attempt)
            {
                // First, so that it wakes no other worker for jobs that it takes itself.
                if current.attempt.as_ref().is_some_and(|first| first.job.options.gathering().is_some()) {
                    self.life.ageing.jobs_left -= current.gather(self.life.ageing.jobs_left - 1);
                }
                let engine = &*current.worker.engine;
                if std::mem::take(&mut self.was_idle) {
                    engine.jobs.stop_idling(&current.handle);
                }
                engine.control.catch_up();
                engine.control.stamp(&current.handle, true);
                (self.life.took_a_job, self.may_pause) = (true, true);
                self.life.ageing.took_a_job();
                self.runner.current.step(&mut self.slice);
                return Some(job);
            }
            if !self.rest(idle, cx) {
                return None;
            }
        }
    }

    fn is_spent(&mut self) -> bool {
        let current = &self.runner.current;
        if self.life.ageing.jobs_left == 0 {
            self.life.exit = Some(Exit::Recycle(Retirement::MaxJobs));
        } else if !current.handle.is_retiring()
            && self.life.ageing.is_spent(&current.worker.engine, current.worker.id, self.life.took_a_job)
        {
            self.life.exit = Some(Exit::Recycle(Retirement::MaxLifetime));
        }
        self.life.exit.is_some()
    }

    #[cold]
    fn give_way(&mut self, cx: &mut TaskContext<'_>) {
        // Its neighbours may keep the thread for long.
        if self.was_idle {
            self.step_aside()
        } else {
            self.runner.current.worker.engine.jobs.check_rest()
        }
        self.slice.give_way(cx);
    }

    /// Takes one step towards parking, after a look that found nothing. Says whether to look again.
    fn rest(&mut self, looked_while_idle: bool, cx: &mut TaskContext<'_>) -> bool {
        if self.runner.current.handle.is_retiring() {
            self.step_aside();
            if self.runner.current.worker.engine.jobs.is_owed_by(&self.runner.current.handle) {
                // Its turn under the rate limit will come with a wake-up. Anything else is a race.
                return !self.runner.current.worker.engine.status.is_rate_limited();
            }
            self.depart();
            return self.life.exit.is_none();
        }
        let (engine, handle) = (&*self.runner.current.worker.engine, &self.runner.current.handle);
        if !looked_while_idle {
            if std::mem::take(&mut self.may_pause)
                && handle.has_thread_to_itself()
                && pause(&mut self.pause_backoff, || engine.status.accepted())
            {
                return true;
            }
            self.slice.end_stream();
            engine.jobs.go_idle(handle);
            engine.control.catch_up();
            self.was_idle = true;
            return true;
        }
        if handle.has_thread_to_itself()
            && handle.is_drowsy()
            && spin(&mut self.spin_backoff, || !handle.is_idle(), || engine.status.accepted())
        {
            self.runner.current.step(&mut self.slice);
            return true;
        }
        !handle.park() || (self.life.ageing.is_timed && self.life.ageing.rings_while_idle(engine, cx))
    }
}

/// The loop's place in the actor's context.
pub(super) struct LoopFuture(pub(super) Rc<RefCell<WorkerLoop>>);

impl<W: Actor<Context = Context<W>>> ActorFuture<W> for LoopFuture {
    type Output = ();

    fn poll(
        self: std::pin::Pin<&mut Self>,
        actor: &mut W,
        ctx: &mut Context<W>,
        cx: &mut TaskContext<'_>,
    ) -> Poll<()> {
        let mut worker_loop = self.0.borrow_mut();
        if !worker_loop.sits_out {
            worker_loop.poll(actor, ctx, cx);
        }
        Poll::Pending
    }
}
