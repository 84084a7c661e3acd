//! A worker's loop without a runtime: the calls that `worker::pump` makes, in the same order.

use std::sync::Arc;
use std::task::{Wake, Waker};
use std::time::Duration;

use actix::{Actor, Context, Handler, Message};

use crate::engine::{Engine, Started, WorkerHandle};
use crate::job::ActorRef;
use crate::sync::{AcqRel, AtomicBool};

/// Notes its jobs, and touches nothing that loom sees.
pub(super) struct Scribe(Vec<usize>);

impl Actor for Scribe {
    type Context = Context<Self>;
}

#[derive(Message)]
#[rtype(result = "()")]
pub(super) struct Note(pub(super) usize);

impl Handler<Note> for Scribe {
    type Result = ();
    fn handle(&mut self, Note(name): Note, _: &mut Context<Self>) {
        self.0.push(name);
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
    pub(super) is_busy: bool,
    pub(super) has_left: bool,
}

impl Worker {
    /// A worker that has started on a thread of its own, and has yet to look for a job.
    pub(super) fn start(engine: &Arc<Engine>, id: usize) -> Self {
        let (handle, woken) = (engine.handle(id, id), Arc::new(Woken(AtomicBool::new(true))));
        handle.set_waker(&Waker::from(Arc::clone(&woken)));
        engine.worker_started(id);
        Self {
            engine: Arc::clone(engine),
            id,
            handle,
            actor: Scribe(Vec::new()),
            ctx: Context::new(),
            woken,
            was_idle: true,
            gets_stuck: false,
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
        self.engine.undetain(&self.handle);
        let Some(job) = self.engine.next_job(&mut self.handle, idle) else { return self.rest(idle) };
        if std::mem::take(&mut self.was_idle) {
            self.engine.stop_idling(&self.handle);
        }
        self.is_busy = self.gets_stuck;
        if !self.is_busy {
            self.handle(job);
        }
        true
    }

    fn handle(&mut self, job: Started) {
        let (engine, handle) = (&self.engine, &self.handle);
        let actor = ActorRef { actor: &mut self.actor, ctx: &mut self.ctx };
        match job {
            Started::Plain { mut boxed, .. } => {
                boxed.run(actor, &mut |boxed| engine.continue_run(handle, boxed).is_some());
                engine.plain_succeeded(handle);
            }
            Started::Record { record, attempt } => {
                let finish =
                    |outcome: Result<&mut _, _>| engine.finish_attempt(handle, &record, attempt, outcome);
                if let Some(error) = engine.interruption(self.id) {
                    finish(Err(error));
                } else if record.call.run(actor, None, &mut || {}, &mut |reply| finish(Ok(reply))).is_none() {
                    finish(Err(crate::JobError::Cancelled));
                }
            }
        }
    }

    fn rest(&mut self, looked_while_idle: bool) -> bool {
        let (engine, handle) = (&self.engine, &self.handle);
        if handle.is_retiring() {
            self.was_idle = true;
            engine.stop_idling(handle);
            engine.check_rest();
            self.has_left = !engine.owes_a_job(handle) && engine.depart(self.id);
            if self.has_left {
                engine.task_ended(self.id, Duration::ZERO);
            }
            !self.has_left
        } else if looked_while_idle {
            !engine.park(handle)
        } else {
            engine.go_idle(handle);
            engine.check_rest();
            self.was_idle = true;
            true
        }
    }
}
