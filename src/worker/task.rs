//! The task that builds a worker's actor, guards it, and builds the next when it is gone.

use std::cell::RefCell;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context as TaskContext, Poll};
use std::time::{Duration, Instant};

use actix::{Actor, Context};
use futures::future::LocalBoxFuture;
use tokio::runtime::Handle;

use super::CurrentWorker;
use super::ageing::Ageing;
use super::context::RunningActor;
use super::pace::give_way;
use super::runner::Runner;
use super::worker_loop::{Exit, Life, WorkerLoop};
use crate::clock::Alarm;
use crate::engine::{Command, Engine};
use crate::error::{Cause, JobError};
use crate::guard::{Guarded, catch, unbudgeted};
use crate::report::Retirement;
use crate::worker_set::Role;

type Build<W> = LocalBoxFuture<'static, Result<W, String>>;

/// Begins to build the actor for a worker's id.
pub(crate) type Factory<W> = Guarded<Box<dyn Fn(usize) -> Build<W> + Send + Sync>>;

/// A worker's place on a thread. Dropping it, however that comes about, tells the pool.
pub(crate) struct ThreadAssignment {
    engine: Arc<Engine>,
    id: usize,
    role: Role,
    thread: usize,
    /// How long to wait before the worker gets another thread. `None` until its task has run.
    delay: Option<Duration>,
}

impl ThreadAssignment {
    pub(crate) fn new(engine: Arc<Engine>, id: usize, role: Role, thread: usize) -> Self {
        engine.control.assign_thread(id, thread);
        Self { engine, id, role, thread, delay: None }
    }

    /// Gives the place up, with no failed start, for another.
    pub(crate) fn withdraw(mut self) {
        self.delay = Some(Duration::ZERO);
    }
}

impl Drop for ThreadAssignment {
    fn drop(&mut self) {
        let never_ran = || self.engine.control.start_failed(self.id, "its arbiter stopped".to_owned());
        let delay =
            self.delay.or_else(|| (!self.engine.status.is_aborted()).then(never_ran)).unwrap_or_default();
        self.engine.status.command(Command::Vacated(self.thread));
        self.engine.control.task_ended(self.id, delay);
    }
}

#[expect(clippy::large_enum_variant, reason = "a worker spends its life in the large one")]
enum Stage<W: Actor<Context = Context<W>>> {
    New,
    /// Backing off until then, or for ever.
    Resting(Option<Instant>, Alarm),
    Building(Guarded<Build<W>>),
    Running(RunningActor<W>),
    /// Awaiting what the last actor left to do. Then the worker rests for so long, or else is gone.
    CleaningUp(Guarded<LocalBoxFuture<'static, ()>>, Option<Duration>),
    Gone,
}

pub(crate) struct WorkerTask<W: Actor<Context = Context<W>>> {
    stage: Stage<W>,
    /// Shared with the actor's context, for as long as that holds the loop.
    worker_loop: Rc<RefCell<WorkerLoop>>,
    worker: Rc<CurrentWorker>,
    factory: Arc<Factory<W>>,
    has_built: bool,
    /// An arbiter that stops drops its tasks outside its runtime, where users' code would find none.
    runtime: Option<Handle>,
    /// Last, so that the pool hears of the worker's end after everything else is dropped.
    assignment: ThreadAssignment,
}

impl<W: Actor<Context = Context<W>>> WorkerTask<W> {
    pub(crate) fn new(mut assignment: ThreadAssignment, factory: Arc<Factory<W>>) -> Self {
        assignment.delay = Some(Duration::ZERO);
        let (engine, id) = (&assignment.engine, assignment.id);
        let worker = CurrentWorker::new::<W>(Arc::clone(engine), id);
        let runner = Runner::new(Rc::clone(&worker), engine.control.handle(id, assignment.thread));
        let life = Life::new(Ageing::new(engine, id, assignment.role, false), engine.config.clock.now());
        Self {
            stage: Stage::New,
            worker_loop: Rc::new(RefCell::new(WorkerLoop::new(runner, life))),
            worker,
            factory,
            has_built: false,
            runtime: Handle::try_current().ok(),
            assignment,
        }
    }

    fn advance(&mut self, cx: &mut TaskContext<'_>) -> Poll<()> {
        loop {
            let (engine, id) = (&self.assignment.engine, self.assignment.id);
            let departs =
                || self.worker_loop.borrow().runner.current.handle.is_retiring() && engine.control.depart(id);
            match &mut self.stage {
                Stage::Gone => return Poll::Ready(()),
                Stage::New => {
                    self.worker_loop.borrow().runner.current.handle.set_waker(cx.waker());
                    self.build();
                }
                Stage::Resting(..) if departs() => self.stage = Stage::Gone,
                Stage::Resting(until, alarm) => {
                    if !until.is_some_and(|until| until <= engine.config.clock.now())
                        && !alarm.rings(*until, cx)
                    {
                        return Poll::Pending;
                    }
                    self.build();
                }
                Stage::Building(build) => match catch(|| build.as_mut().poll(cx)) {
                    Ok(Poll::Pending) if departs() => self.stage = Stage::Gone,
                    Ok(Poll::Pending) => return Poll::Pending,
                    Ok(Poll::Ready(Ok(actor))) => self.run(actor),
                    Ok(Poll::Ready(Err(error))) | Err(error) => {
                        self.rest(engine.control.start_failed(id, error))
                    }
                },
                Stage::Running(actor) => {
                    let Some(exit) = poll_actor(actor, &self.worker_loop, cx) else { return Poll::Pending };
                    self.end_life(exit);
                    if !matches!(self.stage, Stage::Gone) {
                        // Actors that end at once must not keep the thread from its other tasks.
                        give_way(cx);
                        return Poll::Pending;
                    }
                }
                Stage::CleaningUp(clean_up, rest) => {
                    let rest = *rest;
                    // An abort wakes every worker.
                    if !engine.status.is_aborted() {
                        match catch(|| clean_up.as_mut().poll(cx)) {
                            Ok(Poll::Pending) => return Poll::Pending,
                            Ok(Poll::Ready(())) => {}
                            Err(panic) => engine.status.log_panic("a worker's clean-up", &panic),
                        }
                    }
                    self.move_on(rest);
                }
            }
        }
    }

    /// Nothing is left of the last actor. The worker rests for so long before the next, or else is gone.
    fn move_on(&mut self, rest: Option<Duration>) {
        unbudgeted(|| self.stage = Stage::Gone);
        if let Some(delay) = rest {
            self.rest(delay);
        }
    }

    fn rest(&mut self, delay: Duration) {
        self.assignment.engine.control.worker_rests(self.assignment.id);
        self.stage = Stage::Resting(self.assignment.engine.config.clock.after(delay), Alarm::default());
    }

    fn build(&mut self) {
        match catch(|| unbudgeted(|| (self.factory)(self.assignment.id))) {
            Ok(build) => self.stage = Stage::Building(Guarded::new(build)),
            Err(panic) => self.rest(self.assignment.engine.control.start_failed(self.assignment.id, panic)),
        }
    }

    fn run(&mut self, actor: W) {
        let ThreadAssignment { engine, id, role, .. } = &self.assignment;
        let first = !std::mem::replace(&mut self.has_built, true);
        let mut worker_loop = self.worker_loop.borrow_mut();
        let mut ageing = Ageing::new(engine, *id, *role, first);
        ageing.unused_since = worker_loop.life.ageing.unused_since;
        worker_loop.life = Life::new(ageing, engine.config.clock.now());
        worker_loop.runner.current.finished_a_job = false;
        drop(worker_loop);
        self.stage = Stage::Running(RunningActor::new(actor, &self.worker_loop));
    }

    /// Reports how the actor ended, fails its job, disposes of it, and goes on to its clean-up, if it left one.
    fn end_life(&mut self, exit: Exit) -> Duration {
        let (engine, id) = (Arc::clone(&self.assignment.engine), self.assignment.id);
        let mut worker_loop = self.worker_loop.borrow_mut();
        let delay = match &exit {
            Exit::Leave => Duration::ZERO,
            Exit::Recycle(reason) => {
                engine.control.worker_recycled(id, *reason);
                Duration::ZERO
            }
            Exit::Crash(JobError::Panicked(panic)) if !worker_loop.life.is_ready => {
                engine.control.start_failed(id, panic.clone())
            }
            Exit::Crash(_) if !worker_loop.life.is_ready => {
                engine.control.start_failed(id, "it stopped while starting".to_owned())
            }
            Exit::Crash(error) => engine.control.worker_crashed(id, error.clone(), worker_loop.record()),
        };
        engine.jobs.actor_ended(&worker_loop.runner.current.handle);
        worker_loop.runner.fail(if let Exit::Crash(error) = &exit {
            error.clone()
        } else {
            JobError::Cancelled
        });
        worker_loop.step_aside();
        engine.control.catch_up();
        drop(worker_loop);
        if let Stage::Running(actor) = std::mem::replace(&mut self.stage, Stage::Gone) {
            let broken = matches!(exit, Exit::Crash(JobError::Panicked(_)));
            actor.dispose(broken).for_each(|panic| engine.status.log_panic("a worker's end", &panic));
        }
        self.worker_loop.borrow_mut().runner.release_job();
        let rest = (!matches!(exit, Exit::Leave)).then_some(delay);
        match self.worker.clean_up.take() {
            Some(clean_up) => self.stage = Stage::CleaningUp(Guarded::new(clean_up), rest),
            None => self.move_on(rest),
        }
        delay
    }
}

/// Polls the actor once, and says whether its life is over.
fn poll_actor<W: Actor<Context = Context<W>>>(
    actor: &mut RunningActor<W>,
    worker_loop: &Rc<RefCell<WorkerLoop>>,
    cx: &mut TaskContext<'_>,
) -> Option<Exit> {
    let polled = catch(|| {
        worker_loop.borrow_mut().begin_poll();
        let skip = worker_loop.borrow().life.exit.is_some();
        let stopped = !skip && actor.poll(worker_loop, cx).is_ready();
        let mut worker_loop = worker_loop.borrow_mut();
        if worker_loop.life.exit.is_none() && (stopped || !worker_loop.had_turn) {
            worker_loop.poll_while_held(cx);
        }
        stopped
    });
    let mut worker_loop = worker_loop.borrow_mut();
    worker_loop.runner.current.set_in_span(false);
    match (worker_loop.life.exit.take(), polled) {
        (Some(Exit::Leave), _) => Some(Exit::Leave),
        (_, Err(panic)) => Some(Exit::Crash(JobError::Panicked(panic))),
        (None, Ok(true)) => Some(Exit::Crash(JobError::WorkerStopped)),
        (exit, Ok(_)) => exit,
    }
}

impl<W: Actor<Context = Context<W>>> Future for WorkerTask<W> {
    type Output = ();

    fn poll(self: Pin<&mut Self>, cx: &mut TaskContext<'_>) -> Poll<()> {
        let task = self.get_mut();
        task.set_on_thread(true);
        let blocking = task.assignment.engine.config.blocking;
        let polled = Rc::clone(&task.worker)
            .enter(|| if blocking { unbudgeted(|| task.advance(cx)) } else { task.advance(cx) });
        task.set_on_thread(false);
        polled
    }
}

impl<W: Actor<Context = Context<W>>> WorkerTask<W> {
    fn set_on_thread(&self, on: bool) {
        let handle = &mut self.worker_loop.borrow_mut().runner.current.handle;
        handle.note_poll(on);
        self.assignment.engine.control.stamp(handle, on);
    }
}

impl<W: Actor<Context = Context<W>>> Drop for WorkerTask<W> {
    /// A task that is dropped before its end has lost its arbiter.
    fn drop(&mut self) {
        if matches!(self.stage, Stage::Gone) {
            return;
        }
        let (engine, id, runtime) =
            (Arc::clone(&self.assignment.engine), self.assignment.id, self.runtime.take());
        // Entering panics on a thread whose locals are being destroyed.
        let _entered = catch(|| runtime.as_ref().map(Handle::enter));
        if engine.config.on_current_arbiter {
            engine.control.abort(Cause::SystemStopped);
        }
        if engine.status.is_aborted() {
            engine.control.retire(id, Retirement::Shutdown);
        }
        self.assignment.delay = match self.stage {
            Stage::Running(_) => {
                let exit = if engine.status.is_aborted() {
                    Exit::Leave
                } else {
                    Exit::Crash(JobError::WorkerStopped)
                };
                Some(Rc::clone(&self.worker).enter(|| self.end_life(exit)))
            }
            Stage::CleaningUp(_, rest) => Some(rest.unwrap_or_default()),
            _ => None,
        };
        if let Stage::CleaningUp(_, rest) = self.stage {
            self.move_on(rest);
        }
    }
}
