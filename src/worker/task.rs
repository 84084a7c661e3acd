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

use super::Shift;
use super::ageing::Ageing;
use super::context::RunningActor;
use super::pace::give_way;
use super::pump::{Exit, Life, Pump};
use super::runner::Runner;
use crate::clock::Alarm;
use crate::crew::Role;
use crate::engine::{Command, Core};
use crate::error::{Cause, JobError};
use crate::guard::{Guarded, catch, unbudgeted};
use crate::report::Retirement;
use crate::sync::Relaxed;

type Build<W> = LocalBoxFuture<'static, Result<W, String>>;

/// Begins to build the actor for a worker's id.
pub(crate) type Factory<W> = Guarded<Box<dyn Fn(usize) -> Build<W> + Send + Sync>>;

/// A worker's place on a thread. Dropping it, however that comes about, tells the pool.
pub(crate) struct Post {
    core: Arc<Core>,
    id: usize,
    role: Role,
    thread: usize,
    /// How long to wait before the worker gets another post. `None` until its task has run.
    delay: Option<Duration>,
}

impl Post {
    pub(crate) fn new(core: Arc<Core>, id: usize, role: Role, thread: usize) -> Self {
        core.assign_thread(id, thread);
        Self { core, id, role, thread, delay: None }
    }
}

impl Drop for Post {
    fn drop(&mut self) {
        let never_ran = || self.core.start_failed(self.id, "its arbiter stopped".to_owned());
        let delay = self.delay.or_else(|| (!self.core.is_aborted()).then(never_ran)).unwrap_or_default();
        self.core.command(Command::Vacated(self.thread));
        self.core.task_ended(self.id, delay);
    }
}

#[expect(clippy::large_enum_variant, reason = "a worker spends its life in the large one")]
enum Stage<W: Actor<Context = Context<W>>> {
    New,
    /// Backing off until then, or for ever.
    Resting(Option<Instant>, Alarm),
    Building(Guarded<Build<W>>),
    Running(RunningActor<W>),
    Gone,
}

pub(crate) struct WorkerTask<W: Actor<Context = Context<W>>> {
    stage: Stage<W>,
    /// Shared with the actor's context, for as long as that holds the pump.
    pump: Rc<RefCell<Pump>>,
    shift: Rc<Shift>,
    factory: Arc<Factory<W>>,
    has_built: bool,
    /// An arbiter that stops drops its tasks outside its runtime, where users' code would find none.
    runtime: Option<Handle>,
    /// Last, so that the pool hears of the worker's end after everything else is dropped.
    post: Post,
}

impl<W: Actor<Context = Context<W>>> WorkerTask<W> {
    pub(crate) fn new(mut post: Post, factory: Arc<Factory<W>>) -> Self {
        post.delay = Some(Duration::ZERO);
        let (core, id) = (&post.core, post.id);
        let shift = Shift::new::<W>(Arc::clone(core), id);
        let runner = Runner::new(Rc::clone(&shift), core.seat(id, post.thread));
        let life = Life::new(Ageing::new(core, id, post.role, false), core.config.clock.now());
        Self {
            stage: Stage::New,
            pump: Rc::new(RefCell::new(Pump::new(runner, life))),
            shift,
            factory,
            has_built: false,
            runtime: Handle::try_current().ok(),
            post,
        }
    }

    fn advance(&mut self, cx: &mut TaskContext<'_>) -> Poll<()> {
        loop {
            let (core, id) = (&self.post.core, self.post.id);
            let departs = || self.pump.borrow().runner.desk.seat.is_retiring() && core.depart(id);
            match &mut self.stage {
                Stage::Gone => return Poll::Ready(()),
                Stage::New => {
                    self.pump.borrow().runner.desk.seat.set_waker(cx.waker());
                    self.build();
                }
                Stage::Resting(..) if departs() => self.stage = Stage::Gone,
                Stage::Resting(until, alarm) => {
                    if !until.is_some_and(|until| until <= core.config.clock.now())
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
                    Ok(Poll::Ready(Err(error))) | Err(error) => self.rest(core.start_failed(id, error)),
                },
                Stage::Running(actor) => {
                    let Some(exit) = poll_actor(actor, &self.pump, cx) else { return Poll::Pending };
                    self.end_life(exit);
                    if !matches!(self.stage, Stage::Gone) {
                        // Actors that end at once must not keep the thread from its other tasks.
                        give_way(cx);
                        return Poll::Pending;
                    }
                }
            }
        }
    }

    fn rest(&mut self, delay: Duration) {
        self.stage = Stage::Resting(self.post.core.config.clock.after(delay), Alarm::default());
    }

    fn build(&mut self) {
        match catch(|| unbudgeted(|| (self.factory)(self.post.id))) {
            Ok(build) => self.stage = Stage::Building(Guarded::new(build)),
            Err(panic) => self.rest(self.post.core.start_failed(self.post.id, panic)),
        }
    }

    fn run(&mut self, actor: W) {
        let Post { core, id, role, .. } = &self.post;
        let first = !std::mem::replace(&mut self.has_built, true);
        let mut pump = self.pump.borrow_mut();
        let mut ageing = Ageing::new(core, *id, *role, first);
        ageing.unused_since = pump.life.ageing.unused_since;
        pump.life = Life::new(ageing, core.config.clock.now());
        pump.runner.desk.finished_a_job = false;
        drop(pump);
        self.stage = Stage::Running(RunningActor::new(actor, &self.pump));
    }

    /// Reports how the actor ended, fails its job, disposes of it, and rests until the next is due.
    fn end_life(&mut self, exit: Exit) -> Duration {
        let (core, id) = (Arc::clone(&self.post.core), self.post.id);
        let mut pump = self.pump.borrow_mut();
        let delay = match &exit {
            Exit::Leave => Duration::ZERO,
            Exit::Recycle(reason) => {
                core.worker_recycled(id, *reason);
                Duration::ZERO
            }
            Exit::Crash(JobError::Panicked(panic)) if !pump.life.is_ready => {
                core.start_failed(id, panic.clone())
            }
            Exit::Crash(_) if !pump.life.is_ready => {
                core.start_failed(id, "it stopped while starting".to_owned())
            }
            Exit::Crash(error) => core.worker_crashed(id, error.clone(), pump.record()),
        };
        pump.runner.fail(if let Exit::Crash(error) = &exit { error.clone() } else { JobError::Cancelled });
        pump.step_aside();
        drop(pump);
        if let Stage::Running(actor) = std::mem::replace(&mut self.stage, Stage::Gone) {
            let broken = matches!(exit, Exit::Crash(JobError::Panicked(_)));
            actor.dispose(broken).for_each(|panic| core.log_panic("a worker's end", &panic));
        }
        self.pump.borrow_mut().runner.release_job();
        if !matches!(exit, Exit::Leave) {
            self.rest(delay);
        }
        delay
    }
}

/// Polls the actor once, and says whether its life is over.
fn poll_actor<W: Actor<Context = Context<W>>>(
    actor: &mut RunningActor<W>,
    pump: &Rc<RefCell<Pump>>,
    cx: &mut TaskContext<'_>,
) -> Option<Exit> {
    let polled = catch(|| {
        pump.borrow_mut().begin_poll();
        let skip = pump.borrow().life.exit.is_some();
        let stopped = !skip && actor.poll(pump, cx).is_ready();
        let mut pump = pump.borrow_mut();
        if pump.life.exit.is_none() && (stopped || !pump.had_turn) {
            pump.poll_while_held(cx);
        }
        stopped
    });
    let mut pump = pump.borrow_mut();
    pump.runner.desk.set_in_span(false);
    match (pump.life.exit.take(), polled) {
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
        let polled = Rc::clone(&task.shift).enter(|| task.advance(cx));
        task.set_on_thread(false);
        polled
    }
}

impl<W: Actor<Context = Context<W>>> WorkerTask<W> {
    fn set_on_thread(&self, on: bool) {
        let (core, seat) = (&self.post.core, &self.pump.borrow().runner.desk.seat);
        seat.thread.occupied.store(on, Relaxed);
        if core.config.stuck_after.is_some() {
            core.stamp(seat, on);
        }
    }
}

impl<W: Actor<Context = Context<W>>> Drop for WorkerTask<W> {
    /// A task that is dropped before its end has lost its arbiter.
    fn drop(&mut self) {
        if matches!(self.stage, Stage::Gone) {
            return;
        }
        let (core, id, runtime) = (Arc::clone(&self.post.core), self.post.id, self.runtime.take());
        // Entering panics on a thread whose locals are being destroyed.
        let _entered = catch(|| runtime.as_ref().map(Handle::enter));
        if core.config.is_on_current_arbiter() {
            core.abort(Cause::SystemStopped);
        }
        if core.is_aborted() {
            core.retire(id, Retirement::Shutdown);
        }
        self.post.delay = match self.stage {
            Stage::Running(_) => {
                let exit = if core.is_aborted() { Exit::Leave } else { Exit::Crash(JobError::WorkerStopped) };
                Some(Rc::clone(&self.shift).enter(|| self.end_life(exit)))
            }
            _ => None,
        };
    }
}
