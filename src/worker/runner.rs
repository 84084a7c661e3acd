//! Takes one job through its middleware, its handler and its response.

use std::any::Any;
use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use actix::ResponseFuture;

use super::Shift;
use super::pace::Slice;
use crate::engine::{Seat, Started};
use crate::error::JobError;
use crate::guard::{Guarded, unbudgeted};
use crate::job::{ActorRef, Interruption, Refill, Response, Step, Ticket};
use crate::report::JobState;

type Wait = Guarded<ResponseFuture<()>>;

/// Why a job has cost its worker the actor.
pub(super) enum Damage {
    /// The job was stopped half way, and has ended.
    Interrupted,
    /// The job is still the runner's, to be failed with this.
    Crashed(JobError),
}

#[derive(Default)]
enum Stage {
    #[default]
    Free,
    /// In the `before` of the middleware with this index, or about to be.
    Before(usize, Option<Wait>),
    Responding(Guarded<Box<dyn Response>>),
}

pub(super) struct Runner {
    pub(super) desk: Desk,
    stage: Stage,
}

/// The part of the runner that a reply is delivered to, while the rest is borrowed.
pub(super) struct Desk {
    pub(super) shift: Rc<Shift>,
    pub(super) seat: Seat,
    /// The job that runs, with its attempt, unless it is plain.
    ticket: Option<(Arc<Ticket>, usize)>,
    /// The job whose attempt is over, until nothing of it is left on this worker.
    leftover: Option<Arc<Ticket>>,
    /// For middleware: how long this attempt waited, and since when it runs. The ticket of one that
    /// has timed out may be in its next attempt already.
    times: Option<(Duration, Instant)>,
    /// What middleware asked to wait for after the last job.
    waits: VecDeque<Wait>,
    /// A job has come back from its handler since this was last cleared.
    pub(super) finished_a_job: bool,
    #[cfg(feature = "tracing")]
    span: Option<Guarded<tracing::span::EnteredSpan>>,
}

impl Runner {
    pub(super) fn new(shift: Rc<Shift>, seat: Seat) -> Self {
        let desk = Desk {
            shift,
            seat,
            ticket: None,
            leftover: None,
            times: None,
            waits: VecDeque::new(),
            finished_a_job: false,
            #[cfg(feature = "tracing")]
            span: None,
        };
        Self { desk, stage: Stage::Free }
    }

    #[inline]
    pub(super) fn has_job(&self) -> bool {
        !matches!(self.stage, Stage::Free)
    }

    /// Whether it has neither a job nor a wait that follows one.
    #[inline]
    pub(super) fn is_free(&self) -> bool {
        !self.has_job() && self.desk.waits.is_empty()
    }

    /// Begins a job. A panic of the handler passes through, and the job stays for [`Runner::fail`].
    ///
    /// Plain jobs of one type follow each other here without a search, until `run` is over.
    #[inline]
    pub(super) fn start(&mut self, job: Started, actor: ActorRef<'_>, mut run: Option<&mut Slice>) {
        match job {
            Started::Plain { number, mut parcel } => {
                let (desk, message_type) = (&mut self.desk, parcel.message_type());
                desk.shift.plain_job.set(Some((number, message_type)));
                desk.seat.note_handler(false);
                let refill: Refill<'_> = &mut |parcel| {
                    let Some(slice) = run.as_mut() else { return false };
                    if slice.is_over() {
                        return false;
                    }
                    let Some(number) = desk.shift.core.continue_run(&desk.seat, parcel) else { return false };
                    desk.shift.plain_job.set(Some((number, message_type)));
                    desk.finished_a_job = true;
                    slice.step();
                    true
                };
                match parcel.run(actor, refill) {
                    Step::Delivered => self.desk.plain_succeeded(),
                    Step::Pending(response) => self.stage = Stage::Responding(Guarded::new(response)),
                }
                self.desk.seat.spares.keep(parcel);
                self.desk.seat.note_handler(self.has_job());
            }
            Started::Ticket { ticket, attempt } => {
                self.desk.ticket = Some((Arc::clone(&ticket), attempt));
                self.desk.times = None;
                self.desk.set_in_span(true);
                match ticket.plan {
                    None => self.call_handler(&ticket, attempt, actor),
                    Some(_) => self.stage = Stage::Before(0, None),
                }
            }
        }
    }

    fn call_handler(&mut self, ticket: &Arc<Ticket>, attempt: usize, actor: ActorRef<'_>) {
        let shift = Rc::clone(&self.desk.shift);
        let config = &shift.core.config;
        if !config.users.middleware.is_empty() {
            self.desk.times = Some((ticket.info(&config.clock).waited, config.clock.now()));
        }
        self.desk.seat.note_handler(false);
        let cloner = ticket.plan.as_ref().and_then(|plan| plan.cloner());
        let ready = &mut || shift.core.start_timeout(ticket, attempt);
        self.stage = Stage::Free;
        match ticket.call.run(actor, cloner, ready, &mut |reply| self.desk.finish_ticket(Ok(reply))) {
            Some(Step::Delivered) => {}
            Some(Step::Pending(response)) => self.stage = Stage::Responding(Guarded::new(response)),
            None => self.fail(JobError::Cancelled),
        }
        self.release_job();
        self.desk.seat.note_handler(self.has_job());
    }

    /// Notes that the last attempt's future, its late reply and any damaged actor have been dropped.
    #[inline]
    pub(super) fn release_job(&mut self) {
        self.desk.leftover.take().inspect(|ticket| ticket.release());
    }

    /// Drives the job, and the waits that follow it, until the runner is free.
    pub(super) fn poll(
        &mut self,
        mut actor: Option<ActorRef<'_>>,
        cx: &mut Context<'_>,
    ) -> Poll<Result<(), Damage>> {
        while self.has_job() {
            self.heed_interruption()?;
            let desk = &mut self.desk;
            match (&mut self.stage, desk.ticket.clone()) {
                (Stage::Responding(response), _) => {
                    let actor = actor.as_mut().map(ActorRef::reborrow);
                    // Dropped unused, this gives back what the job spends of tokio's budget. So each job has as much
                    // as a task of its own would, and the slice decides when the worker yields.
                    let _refund = tokio::task::coop::poll_proceed(cx);
                    ready!(response.poll(actor, cx, &mut |reply| desk.finish_ticket(Ok(reply))))
                        .map_err(Damage::Crashed)?;
                    self.stage = Stage::Free;
                    self.release_job();
                    if self.desk.shift.plain_job.get().is_some() {
                        self.desk.plain_succeeded();
                    }
                }
                (Stage::Before(_, waiting @ Some(_)), _) => {
                    ready!(waiting.as_mut().map_or(Poll::Ready(()), |wait| desk.poll_wait(wait, cx)));
                    *waiting = None;
                }
                (Stage::Before(index, wait), Some((ticket, attempt))) => {
                    let core = &desk.shift.core;
                    if let Some(middleware) = core.config.users.middleware.get(*index) {
                        *wait = desk.ask(|| middleware.before(&ticket.info(&core.config.clock)));
                        *index += 1;
                    } else {
                        let Some(actor) = &mut actor else { return Poll::Pending };
                        unbudgeted(|| self.call_handler(&ticket, attempt, actor.reborrow()));
                    }
                }
                _ => self.stage = Stage::Free,
            }
        }
        while let Some(mut wait) = self.desk.waits.pop_front() {
            let cut_short = self.desk.seat.is_retiring();
            if !cut_short && self.desk.poll_wait(&mut wait, cx).is_pending() {
                self.desk.waits.push_front(wait);
                return Poll::Pending;
            }
        }
        Poll::Ready(Ok(()))
    }

    /// Drops the job if it was cancelled or has timed out, as far as its response allows.
    pub(super) fn heed_interruption(&mut self) -> Result<(), Damage> {
        let shift = &self.desk.shift;
        let interrupted = self.has_job() && (self.desk.seat.is_interrupted() || shift.core.is_aborted());
        let Some(error) = interrupted.then(|| shift.core.interruption(shift.id)).flatten() else {
            return Ok(());
        };
        let how = if let Stage::Responding(response) = &self.stage {
            response.interruption()
        } else {
            Interruption::Drop
        };
        // Taking another job while a detached one runs on would be two at a time.
        if how == Interruption::Impossible && !shift.core.is_aborted() {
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
        let desk = &mut self.desk;
        let finished_a_job = desk.finished_a_job;
        if let Some(job) = desk.shift.plain_job.get().and_then(|_| desk.shift.job()) {
            desk.shift.plain_job.set(None);
            desk.shift.core.plain_failed(&desk.seat, job, error);
        } else {
            desk.finish_ticket(Err(error));
        }
        desk.finished_a_job = finished_a_job;
    }
}

impl Desk {
    #[inline]
    fn plain_succeeded(&mut self) {
        self.shift.plain_job.set(None);
        self.finished_a_job = true;
        self.shift.core.plain_succeeded(&self.seat);
    }

    fn finish_ticket(&mut self, outcome: Result<&mut dyn Any, JobError>) {
        let Some((ticket, attempt)) = self.ticket.take() else { return };
        self.finished_a_job = true;
        if !self.shift.core.config.users.middleware.is_empty() {
            self.tell_middleware(&ticket, attempt, outcome.as_deref());
        }
        self.set_in_span(false);
        self.shift.core.finish_attempt(&self.seat, &ticket, attempt, outcome);
        self.leftover = Some(ticket);
    }

    fn tell_middleware(&mut self, ticket: &Ticket, attempt: usize, outcome: Result<&dyn Any, &JobError>) {
        let core = &self.shift.core;
        let error = core.interruption(self.shift.id).or_else(|| match outcome {
            Ok(reply) => {
                ticket.plan.as_ref().is_some_and(|plan| plan.is_failure(reply)).then_some(JobError::Failed)
            }
            Err(error) => Some(error.clone()),
        });
        let mut job = ticket.info(&core.config.clock);
        (job.attempt, job.state) = (attempt, JobState::Running);
        if let Some((waited, since)) = self.times {
            (job.waited, job.ran) = (waited, core.config.clock.now() - since);
        }
        for middleware in core.config.users.middleware.iter().rev() {
            let wait = self.ask(|| middleware.after(&job, error.as_ref().map_or(Ok(()), Err)));
            self.waits.extend(wait);
        }
        if !self.waits.is_empty() {
            core.detain(&self.seat);
        }
    }

    fn ask(&self, middleware: impl FnOnce() -> Option<ResponseFuture<()>>) -> Option<Wait> {
        self.shift.core.call_hook("middleware", middleware)?.map(Guarded::new)
    }

    fn poll_wait(&self, wait: &mut Wait, cx: &mut Context<'_>) -> Poll<()> {
        self.shift.core.call_hook("middleware", || wait.as_mut().poll(cx)).unwrap_or(Poll::Ready(()))
    }

    /// Enters or leaves the span of the job's sender. It stays entered while the actor is polled, so
    /// that the futures which actix drives for the job are inside it too.
    #[cfg(feature = "tracing")]
    pub(super) fn set_in_span(&mut self, inside: bool) {
        self.span = None;
        let plan = self.ticket.as_ref().filter(|_| inside).and_then(|(ticket, _)| ticket.plan.as_ref());
        if let Some(span) = plan.and_then(|plan| plan.span.lock().clone()) {
            let enter = move || tracing::Span::clone(&span).entered();
            self.span = self.shift.core.call_hook("tracing", enter).map(Guarded::new);
        }
    }

    #[cfg(not(feature = "tracing"))]
    #[inline]
    pub(super) fn set_in_span(&mut self, _inside: bool) {}
}
