//! A worker's loop without a runtime: the calls that `worker::worker_loop` makes, in the same order.

use std::sync::Arc;
use std::task::{Wake, Waker};
use std::time::Duration;

use actix::{Actor, Context, Handler, Message};

use crate::engine::{Attempt, Engine, Started, WorkerHandle};
use crate::error::JobError;
use crate::job::{ActorRef, Gathered, SpareBoxes};
use crate::sync::{AcqRel, AtomicBool};

/// Notes its jobs, and touches nothing that loom sees.
pub(super) struct Scribe(Vec<usize>);

impl Actor for Scribe {
    type Context = Context<Self>;
}

#[derive(Clone, Message)]
#[rtype(result = "()")]
pub(super) struct Note(pub(super) usize);

impl Handler<Note> for Scribe {
    type Result = ();
    fn handle(&mut self, Note(name): Note, _: &mut Context<Self>) {
        self.0.push(name);
    }
}

impl Handler<Gathered<Note>> for Scribe {
    type Result = Vec<()>;
    fn handle(&mut self, Gathered(notes): Gathered<Note>, ctx: &mut Context<Self>) -> Vec<()> {
        notes.into_iter().map(|note| self.handle(note, ctx)).collect()
    }
}

/// What a runtime knows of a task: whether it is due for a poll.
struct Woken(AtomicBool);

impl Wake for Woken {
    fn wake(self: Arc<Self>) {
        self.0.swap(true, AcqRel);
    }
}

pub(super) struct Worker {
    engine: Arc<Engine>,
    id: usize,
    handle: WorkerHandle,
    actor: Scribe,
    ctx: Context<Scribe>,
    woken: Arc<Woken>,
    was_idle: bool,
    /// The next job that it starts never ends.
    pub(super) gets_stuck: bool,
    /// The next job with a record that it runs fails.
    pub(super) fails_next: bool,
    pub(super) is_busy: bool,
    pub(super) has_left: bool,
}

impl Worker {
    /// A worker that has started on a thread of its own, and has yet to look for a job.
    pub(super) fn start(engine: &Arc<Engine>, id: usize) -> Self {
        let (handle, woken) = (engine.control.handle(id, id), Arc::new(Woken(AtomicBool::new(true))));
        handle.set_waker(&Waker::from(Arc::clone(&woken)));
        engine.control.worker_started(id);
        Self {
            engine: Arc::clone(engine),
            id,
            handle,
            actor: Scribe(Vec::new()),
            ctx: Context::new(),
            woken,
            was_idle: true,
            gets_stuck: false,
            fails_next: false,
            is_busy: false,
            has_left: false,
        }
    }

    /// The jobs that its handler has had.
    pub(super) fn ran(&self) -> &[usize] {
        &self.actor.0
    }

    /// Polls it for as long as it is woken, and says whether it was.
    pub(super) fn run(&mut self) -> bool {
        let mut polled = false;
        while !self.is_busy && !self.has_left && self.woken.0.swap(false, AcqRel) {
            polled = true;
            while !self.is_busy && self.step() {}
        }
        polled
    }

    /// Runs one job, or takes one step towards parking. Says whether to go on.
    fn step(&mut self) -> bool {
        let idle = self.handle.is_idle();
        let mut first = None;
        let Some(job) = self.engine.jobs.start_next(&mut self.handle, idle, &mut first) else {
            return self.rest(idle);
        };
        let joined = first.as_mut().map(|first| self.engine.jobs.gather(&self.handle, first, usize::MAX));
        if std::mem::take(&mut self.was_idle) {
            self.engine.jobs.stop_idling(&self.handle);
        }
        self.is_busy = self.gets_stuck;
        if self.is_busy {
            return true;
        }
        if let Started::Plain { mut boxed, .. } = job {
            let (jobs, actor) = (&self.engine.jobs, ActorRef { actor: &mut self.actor, ctx: &mut self.ctx });
            boxed.run(actor, &mut |boxed| jobs.continue_run(&self.handle, boxed).is_some());
            jobs.plain_succeeded(&self.handle);
        }
        let is_in_call = first.as_ref().is_some_and(|first| first.is_in_call);
        // As an async call is dropped, with all its jobs.
        let is_dropped = is_in_call && self.handle.is_interrupted();
        for attempt in first.into_iter().chain(joined.into_iter().flatten()) {
            self.fails_next |= is_dropped;
            self.handle(attempt);
        }
        if is_in_call {
            self.fails_next = false;
            self.engine.jobs.end_call(&self.handle);
        }
        true
    }

    fn handle(&mut self, attempt: Attempt) {
        let (jobs, handle, job) = (&self.engine.jobs, &self.handle, &attempt.job);
        let leftover = match job.call.take_for_handler(job.options.cloner(), &mut SpareBoxes::default()) {
            Some(mut message) => {
                jobs.start_timeout(handle, job, attempt.number, attempt.began);
                message.run_one(ActorRef { actor: &mut self.actor, ctx: &mut self.ctx }, &mut |_| {});
                let (fails, mut reply) = (std::mem::take(&mut self.fails_next), Some(()));
                jobs.finish_attempt(
                    handle,
                    attempt,
                    if fails { Err(JobError::NoReply) } else { Ok(&mut reply) },
                )
            }
            None => jobs.finish_attempt(handle, attempt, Err(JobError::Cancelled)),
        };
        leftover.inspect(|job| job.drop_leftover());
    }

    fn rest(&mut self, looked_while_idle: bool) -> bool {
        let (engine, handle) = (&self.engine, &self.handle);
        if handle.is_retiring() {
            self.was_idle = true;
            engine.jobs.stop_idling(handle);
            engine.jobs.check_rest();
            self.has_left = !engine.jobs.is_owed_by(handle) && engine.control.depart(self.id);
            if self.has_left {
                engine.control.task_ended(self.id, Duration::ZERO);
            }
            !self.has_left
        } else if looked_while_idle {
            !handle.park()
        } else {
            engine.jobs.go_idle(handle);
            engine.control.catch_up();
            self.was_idle = true;
            true
        }
    }
}
