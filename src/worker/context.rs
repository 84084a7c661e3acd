//! A worker's actor in its actix context: starting it, polling it, and stopping it for good.
//!
//! actix polls a context in this order: the futures of `ctx.wait`, latest first; its mailbox; its other futures.

use std::cell::RefCell;
use std::pin::Pin;
use std::rc::{Rc, Weak};
use std::task::{Context as TaskContext, Poll, Waker};

use actix::dev::ContextFut;
use actix::{Actor, ActorContext, ActorFuture, ActorState, AsyncContext, Context, fut};

use super::worker_loop::{LoopFuture, WorkerLoop};
use crate::guard::{catch, unbudgeted};

pub(super) struct RunningActor<W: Actor<Context = Context<W>>> {
    future: ContextFut<W, Context<W>>,
    /// Lives until the end of the first poll.
    starting: Option<Rc<()>>,
}

impl<W: Actor<Context = Context<W>>> RunningActor<W> {
    pub(super) fn new(actor: W, worker_loop: &Rc<RefCell<WorkerLoop>>) -> Self {
        let mut ctx = Context::new();
        ctx.spawn(LoopFuture(Rc::clone(worker_loop)));
        // Keeps the actor alive while the loop is missing.
        ctx.spawn(fut::wrap_future(std::future::pending()));
        let starting = Rc::new(());
        ctx.wait(EndOfStart(Rc::downgrade(&starting)));
        Self { future: ctx.into_future(actor), starting: Some(starting) }
    }

    /// Ready once the actor has stopped.
    pub(super) fn poll(
        &mut self,
        worker_loop: &Rc<RefCell<WorkerLoop>>,
        cx: &mut TaskContext<'_>,
    ) -> Poll<()> {
        if let Some(_starting) = self.starting.take()
            && unbudgeted(|| Pin::new(&mut self.future).poll(cx)).is_ready()
        {
            return Poll::Ready(());
        }
        while Pin::new(&mut self.future).poll(cx).is_pending() {
            if Rc::strong_count(worker_loop) == 1 {
                // A handler has cancelled `ctx.handle()`, which is the loop's. In a lone actor that does nothing.
                self.future.ctx().spawn(LoopFuture(Rc::clone(worker_loop)));
            } else if !std::mem::take(&mut worker_loop.borrow_mut().sits_out) {
                return Poll::Pending;
            }
        }
        Poll::Ready(())
    }

    /// Stops the actor, drops it, and gives the panics of that. One that has panicked before is `broken`, and
    /// runs no more of its code but its `Drop`.
    pub(super) fn dispose(self, broken: bool) -> impl Iterator<Item = String> {
        let mut future = self.future;
        let mut stopped = Ok(());
        if !broken && future.ctx().state() != ActorState::Stopped {
            future.ctx().wait(StopRegardless);
            future.ctx().stop();
            let cx = &mut TaskContext::from_waker(Waker::noop());
            stopped = catch(|| unbudgeted(|| _ = Pin::new(&mut future).poll(cx)));
        }
        // Or else dropping the context would poll the actor once more.
        future.ctx().terminate();
        [stopped, catch(|| unbudgeted(|| drop(future)))].into_iter().filter_map(Result::err)
    }
}

/// Ends the poll in which `started` has run outside tokio's budget, since the actor's streams need that to yield.
struct EndOfStart(Weak<()>);

impl<W: Actor<Context = Context<W>>> ActorFuture<W> for EndOfStart {
    type Output = ();

    fn poll(self: Pin<&mut Self>, _: &mut W, _: &mut Context<W>, _: &mut TaskContext<'_>) -> Poll<()> {
        if self.0.strong_count() > 0 { Poll::Pending } else { Poll::Ready(()) }
    }
}

/// Polled only if `stopping` wants to go on, and then before anything else. A worker that retires has no say.
struct StopRegardless;

impl<W: Actor<Context = Context<W>>> ActorFuture<W> for StopRegardless {
    type Output = ();

    fn poll(self: Pin<&mut Self>, actor: &mut W, ctx: &mut Context<W>, _: &mut TaskContext<'_>) -> Poll<()> {
        // actix may spin on a terminated context. So it keeps a live one, which lets `Pending` end its poll.
        let mut own = std::mem::replace(ctx, Context::new());
        own.terminate();
        actor.stopped(&mut own);
        Poll::Pending
    }
}
