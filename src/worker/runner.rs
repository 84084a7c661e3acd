//! Takes one job through its middleware, its handler and its response.

use std::any::Any;
use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use actix::ResponseFuture;

use super::CurrentWorker;
use super::gathered::GatheredCall;
use super::pace::Slice;
use crate::engine::{Attempt, Started, WorkerHandle};
use crate::error::JobError;
use crate::guard::{Guarded, unbudgeted};
use crate::job::{ActorRef, Interruption, JobRecord, Refill, Response, RunningSpan, Step};
use crate::report::{JobInfo, JobState};

type Wait = Guarded<ResponseFuture<()>>;

/// Why a job has cost its worker the actor.
pub(super) enum Damage {
    /// The job was stopped half way, and has ended.
    Interrupted,
    /// The job is still the runner's, to be failed with this.
    Crashed(JobError),
}

#[derive(Default)]
pub(super) enum Stage {
    #[default]
    Free,
    /// In the `before` with this index, or about to be. It counts through every middleware for each job of the call.
    Before(usize, Option<Wait>),
    Responding(Guarded<Box<dyn Response>>),
}

pub(super) struct Runner {
    pub(super) current: CurrentJob,
    pub(super) stage: Stage,
}

/// The part of the runner that a reply is delivered to, while the rest is borrowed.
pub(super) struct CurrentJob {
    pub(super) worker: Rc<CurrentWorker>,
    pub(super) handle: WorkerHandle,
    /// The job that runs, unless it is plain or has others with it.
    pub(super) attempt: Option<Attempt>,
    pub(super) gathered: Option<Box<GatheredCall>>,
    /// The jobs whose attempts are over, until nothing of them is left on this worker.
    leftovers: Vec<Arc<JobRecord>>,
    /// What middleware asked to wait for after the last job.
    waits: VecDeque<Wait>,
    /// A job has come back from its handler since this was last cleared.
    pub(super) finished_a_job: bool,
    pub(super) span: Option<Guarded<RunningSpan>>,
}

impl Runner {
    pub(super) fn new(worker: Rc<CurrentWorker>, handle: WorkerHandle) -> Self {
        let current = CurrentJob {
            worker,
            handle,
            attempt: None,
            gathered: None,
            leftovers: Vec::new(),
            waits: VecDeque::new(),
            finished_a_job: false,
            span: None,
        };
        Self { current, stage: Stage::Free }
    }

    #[inline]
    pub(super) fn has_job(&self) -> bool {
        !matches!(self.stage, Stage::Free)
    }

    /// Whether it has neither a job nor a wait that follows one.
    #[inline]
    pub(super) fn is_free(&self) -> bool {
        !self.has_job() && self.current.waits.is_empty()
    }

    /// Begins a job. A panic of the handler passes through, and the job stays for [`Runner::fail`].
    ///
    /// Plain jobs of one type follow each other here without a search, until `run` is over.
    #[inline]
    pub(super) fn start(&mut self, job: Started, actor: ActorRef<'_>, mut run: Option<&mut Slice>) {
        match job {
            Started::Plain { number, mut boxed } => {
                let (current, message_type) = (&mut self.current, boxed.message_type());
                current.worker.plain_job.set(Some((number, message_type)));
                current.handle.note_handler(false);
                current.worker.engine.jobs.note_job(&current.handle, number, message_type);
                let refill: Refill<'_> = &mut |boxed| {
                    let Some(slice) = run.as_mut() else { return false };
                    if slice.is_over() {
                        return false;
                    }
                    let Some(number) = current.worker.engine.jobs.continue_run(&current.handle, boxed) else {
                        return false;
                    };
                    current.worker.plain_job.set(Some((number, message_type)));
                    current.finished_a_job = true;
                    current.step(slice);
                    current.handle.note_number(number);
                    true
                };
                match boxed.run(actor, refill) {
                    Step::Delivered => self.current.plain_succeeded(),
                    Step::Pending(response) => self.stage = Stage::Responding(Guarded::new(response)),
                }
                self.current.handle.spares.keep(boxed);
                self.current.handle.note_handler(self.has_job());
            }
            Started::Record => {
                let (engine, Some(attempt)) = (&self.current.worker.engine, &self.current.attempt) else {
                    return;
                };
                engine.jobs.note_job(
                    &self.current.handle,
                    attempt.job.number(),
                    attempt.job.call.message_type(),
                );
                let has_middleware = !engine.config.users.middleware.is_empty();
                let span = match &mut self.current.gathered {
                    Some(call) => self.current.attempt.take().and_then(|first| call.begin(first, engine)),
                    None => engine.jobs.take_span(&attempt.job),
                };
                self.current.span = span.map(|span| Guarded::new(RunningSpan::new(span)));
                self.current.set_in_span(true);
                if has_middleware {
                    self.current.handle.note_awaiting(true);
                    self.stage = Stage::Before(0, None);
                } else {
                    self.call_handler(actor);
                }
            }
        }
    }

    fn call_handler(&mut self, actor: ActorRef<'_>) {
        self.stage = Stage::Free;
        let current = &mut self.current;
        let Some(Attempt { job, number, began, .. }) = &mut current.attempt else {
            return self.call_gathered(actor);
        };
        current.handle.note_handler(false);
        let Some(mut message) = job.call.take_for_handler(job.options.cloner(), &mut current.handle.spares)
        else {
            self.fail(JobError::Cancelled);
            return self.release_job();
        };
        *began = current.worker.engine.jobs.start_timeout(&current.handle, job, *number, *began);
        if let Step::Pending(response) = message.run_one(actor, &mut |reply| current.finish(Ok(reply))) {
            self.stage = Stage::Responding(Guarded::new(response));
        }
        self.current.handle.spares.keep(message);
        self.release_job();
        self.current.handle.note_handler(self.has_job());
    }

    /// Notes that the last attempt's future, its late reply and any damaged actor have been dropped.
    #[inline]
    pub(super) fn release_job(&mut self) {
        while let Some(record) = self.current.leftovers.pop() {
            record.drop_leftover();
        }
    }

    /// Drives the job, and the waits that follow it, until the runner is free.
    pub(super) fn poll(
        &mut self,
        mut actor: Option<ActorRef<'_>>,
        cx: &mut Context<'_>,
    ) -> Poll<Result<(), Damage>> {
        while self.has_job() {
            self.heed_interruption()?;
            let current = &mut self.current;
            match &mut self.stage {
                Stage::Responding(response) => {
                    let actor = actor.as_mut().map(ActorRef::reborrow);
                    // Dropped unused, this gives back what the job spends of tokio's budget. So each job has as much
                    // as a task of its own would, and the slice decides when the worker yields.
                    let _refund = tokio::task::coop::poll_proceed(cx);
                    match ready!(response.poll(actor, cx, &mut |reply| current.finish(Ok(reply)))) {
                        Err(error @ JobError::WrongReplyCount { .. }) => current.finish(Err(error)),
                        polled => polled.map_err(Damage::Crashed)?,
                    }
                    self.stage = Stage::Free;
                    self.release_job();
                    if self.current.worker.plain_job.get().is_some() {
                        self.current.plain_succeeded();
                    }
                }
                Stage::Before(_, waiting @ Some(_)) => {
                    ready!(waiting.as_mut().map_or(Poll::Ready(()), |wait| current.poll_wait(wait, cx)));
                    *waiting = None;
                }
                Stage::Before(index, wait) => {
                    let engine = &current.worker.engine;
                    let middleware = &engine.config.users.middleware;
                    let attempts =
                        current.gathered.as_ref().map_or(current.attempt.as_slice(), |call| &call.attempts);
                    if let Some(attempt) = attempts.get(*index / middleware.len()) {
                        *wait = current.ask(|| {
                            middleware[*index % middleware.len()].before(&engine.jobs.info(&attempt.job))
                        });
                        *index += 1;
                    } else {
                        let Some(actor) = &mut actor else { return Poll::Pending };
                        unbudgeted(|| self.call_handler(actor.reborrow()));
                    }
                }
                Stage::Free => {}
            }
        }
        while let Some(mut wait) = self.current.waits.pop_front() {
            let cut_short = self.current.handle.is_retiring();
            if !cut_short && self.current.poll_wait(&mut wait, cx).is_pending() {
                self.current.waits.push_front(wait);
                return Poll::Pending;
            }
        }
        Poll::Ready(Ok(()))
    }

    /// Drops the job if it was cancelled or has timed out, as far as its response allows.
    pub(super) fn heed_interruption(&mut self) -> Result<(), Damage> {
        let worker = &self.current.worker;
        let interrupted =
            self.has_job() && (self.current.handle.is_interrupted() || worker.engine.status.is_aborted());
        let Some(error) = interrupted.then(|| worker.engine.jobs.interruption(worker.id)).flatten() else {
            return Ok(());
        };
        let how = if let Stage::Responding(response) = &self.stage {
            response.interruption()
        } else {
            Interruption::Drop
        };
        // Taking another job while a detached one runs on would be two at a time.
        if how == Interruption::Impossible && !worker.engine.status.is_aborted() {
            return Ok(());
        }
        self.fail(error);
        if how == Interruption::Rebuild {
            return Err(Damage::Interrupted);
        }
        self.release_job();
        Ok(())
    }

    /// Fails the job that it has, if any.
    pub(super) fn fail(&mut self, error: JobError) {
        self.stage = Stage::Free;
        let current = &mut self.current;
        let finished_a_job = current.finished_a_job;
        if let Some(job) = current.worker.plain_job.get().and_then(|_| current.worker.job()) {
            current.worker.plain_job.set(None);
            current.worker.engine.jobs.plain_failed(&current.handle, job, error);
        } else {
            current.finish(Err(error));
        }
        current.finished_a_job = finished_a_job;
    }
}

impl CurrentJob {
    /// Counts a job that begins, and keeps the time in the worker's slot true.
    #[inline]
    pub(super) fn step(&self, slice: &mut Slice) {
        if let Some(now) = slice.step() {
            self.handle.note_time(now);
        }
    }

    #[inline]
    fn plain_succeeded(&mut self) {
        self.worker.plain_job.set(None);
        self.finished_a_job = true;
        self.worker.engine.jobs.plain_succeeded(&self.handle);
    }

    /// Lets go of every job of the call.
    #[inline]
    pub(super) fn finish(&mut self, outcome: Result<&mut dyn Any, JobError>) {
        match self.attempt.take() {
            Some(attempt) if !attempt.is_in_call => self.finish_attempt(attempt, outcome),
            alone => self.finish_call(alone, outcome),
        }
    }

    pub(super) fn finish_attempt(&mut self, attempt: Attempt, outcome: Result<&mut dyn Any, JobError>) {
        self.finished_a_job = true;
        if !self.worker.engine.config.users.middleware.is_empty() {
            self.tell_middleware(&attempt, outcome.as_deref());
        }
        self.span = None;
        if let Some(leftover) = self.worker.engine.jobs.finish_attempt(&self.handle, attempt, outcome) {
            self.leftovers.push(leftover);
        }
    }

    #[inline(never)]
    fn tell_middleware(&mut self, attempt: &Attempt, outcome: Result<&dyn Any, &JobError>) {
        let engine = &self.worker.engine;
        let error = engine.jobs.interruption_of(attempt, self.worker.id).or_else(|| match outcome {
            Ok(reply) => attempt.job.options.is_failure(reply).then_some(JobError::Failed),
            Err(error) => Some(error.clone()),
        });
        let job = JobInfo {
            attempt: attempt.number,
            state: JobState::Running,
            waited: attempt.waited.into(),
            ran: engine.config.clock.stamp().since(attempt.began).into(),
            ..engine.jobs.info(&attempt.job)
        };
        for middleware in engine.config.users.middleware.iter().rev() {
            let wait = self.ask(|| middleware.after(&job, error.as_ref().map_or(Ok(()), Err)));
            self.waits.extend(wait);
        }
        if !self.waits.is_empty() {
            engine.jobs.set_unavailable(&self.handle);
        }
    }

    fn ask(&self, middleware: impl FnOnce() -> Option<ResponseFuture<()>>) -> Option<Wait> {
        self.worker.engine.status.call_hook("middleware", middleware)?.map(Guarded::new)
    }

    fn poll_wait(&self, wait: &mut Wait, cx: &mut Context<'_>) -> Poll<()> {
        self.worker
            .engine
            .status
            .call_hook("middleware", || wait.as_mut().poll(cx))
            .unwrap_or(Poll::Ready(()))
    }

    /// Enters or leaves the span of the job's sender. It stays entered while the actor is polled, so
    /// that the futures which actix drives for the job are inside it too.
    #[inline]
    pub(super) fn set_in_span(&mut self, inside: bool) {
        if let Some(span) = self.span.take().and_then(|mut span| span.take()) {
            self.span =
                self.worker.engine.status.call_hook("tracing", || span.entered(inside)).map(Guarded::new);
        }
    }
}
