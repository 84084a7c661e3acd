//! Calls a handler, and drives whichever of actix's response types it returns.

use std::any::{Any, TypeId, type_name};
use std::pin::Pin;
use std::task::{Context as TaskContext, Poll, ready};

use actix::dev::MessageResponse;
use actix::{Actor, Context, Handler, Message, MessageResult, ResponseActFuture, ResponseFuture};
use tokio::sync::oneshot;

use super::own_responses::{Exclusive, OnlyReply};
use crate::error::JobError;
use crate::guard::discard;

/// A worker's actor and its context.
pub(crate) struct ActorRef<'a> {
    pub(crate) actor: &'a mut dyn Any,
    pub(crate) ctx: &'a mut dyn Any,
}

impl ActorRef<'_> {
    #[inline]
    pub(crate) fn reborrow(&mut self) -> ActorRef<'_> {
        ActorRef { actor: self.actor, ctx: self.ctx }
    }

    #[inline]
    pub(super) fn typed<W: Actor<Context = Context<W>>>(&mut self) -> (&mut W, &mut Context<W>) {
        let typed = self.actor.downcast_mut().zip(self.ctx.downcast_mut());
        typed.expect("a Pool<W> makes jobs only for W")
    }
}

/// Receives a reply, as an `Option<M::Result>` that it may empty.
pub(crate) type Deliver<'a> = &'a mut dyn FnMut(&mut dyn Any);

/// What is left of a job when its handler returns.
pub(crate) enum Step {
    Delivered,
    Pending(Box<dyn Response>),
}

/// What it takes to stop a response half way.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Interruption {
    /// Dropping it: it never touches the actor.
    Drop,
    /// Rebuilding the worker: it may have changed half of the actor's state.
    Rebuild,
    /// Nothing can: actix runs it as a detached task.
    Impossible,
}

/// The asynchronous part of a job.
pub(crate) trait Response {
    /// `actor` is `None` while the context is held by `ctx.wait`, or has stopped.
    fn poll(
        &mut self,
        actor: Option<ActorRef<'_>>,
        cx: &mut TaskContext<'_>,
        deliver: Deliver<'_>,
    ) -> Poll<Result<(), JobError>>;

    fn interruption(&self) -> Interruption;
}

pub(super) enum Pending<W, R> {
    Future(ResponseFuture<R>),
    ActorFuture(ResponseActFuture<W, R>),
    Channel(oneshot::Receiver<R>, Interruption),
}

impl<W: Actor<Context = Context<W>>, R: 'static> Response for Pending<W, R> {
    fn poll(
        &mut self,
        actor: Option<ActorRef<'_>>,
        cx: &mut TaskContext<'_>,
        deliver: Deliver<'_>,
    ) -> Poll<Result<(), JobError>> {
        let reply = match (self, actor) {
            (Self::Future(future), _) => ready!(future.as_mut().poll(cx)),
            (Self::ActorFuture(_), None) => return Poll::Pending,
            (Self::ActorFuture(future), Some(mut actor)) => {
                let (actor, ctx) = actor.typed();
                ready!(future.as_mut().poll(actor, ctx, cx))
            }
            (Self::Channel(reply, _), _) => match reply.try_recv() {
                // Tried first because, unlike a poll, it does not depend on tokio's task budget.
                Ok(reply) => reply,
                Err(oneshot::error::TryRecvError::Closed) => return Poll::Ready(Err(JobError::NoReply)),
                Err(oneshot::error::TryRecvError::Empty) => {
                    ready!(Pin::new(reply).poll(cx)).map_err(|_| JobError::NoReply)?
                }
            },
        };
        hand_over(reply, deliver);
        Poll::Ready(Ok(()))
    }

    fn interruption(&self) -> Interruption {
        match self {
            Self::Future(_) => Interruption::Drop,
            Self::Channel(reply, _) if !reply.is_empty() => Interruption::Drop,
            Self::ActorFuture(_) => Interruption::Rebuild,
            Self::Channel(_, interruption) => *interruption,
        }
    }
}

/// Runs the handler. Every test of a type below is settled at compile time.
#[inline]
pub(super) fn handle<W, M>(actor: &mut W, ctx: &mut Context<W>, message: M, deliver: Deliver<'_>) -> Step
where
    W: Actor<Context = Context<W>> + Handler<M>,
    M: Message + 'static,
{
    let mut result = Some(actor.handle(message, ctx));
    let reply = take_as::<MessageResult<M>>(&mut result).map(|result| result.0);
    let reply = reply.or_else(|| is_bare_value::<W::Result>().then(|| take_as(&mut result)).flatten());
    if let Some(reply) = reply {
        hand_over::<M::Result>(reply, deliver);
        return Step::Delivered;
    }
    if let Some(response) = take_as::<Exclusive<M::Result>>(&mut result) {
        return Step::Pending(response.0);
    }
    if let Some(response) = take_as::<OnlyReply<M::Result>>(&mut result) {
        return Step::Pending(response.0);
    }
    let pending: Pending<W, M::Result> = if let Some(future) = take_as(&mut result) {
        Pending::Future(future)
    } else if let Some(future) = take_as(&mut result) {
        Pending::ActorFuture(future)
    } else {
        let detached = TypeId::of::<W::Result>() == TypeId::of::<actix::Response<M::Result>>();
        let (tx, rx) = oneshot::channel();
        if let Some(result) = result {
            result.handle(ctx, Some(tx));
        }
        Pending::Channel(rx, if detached { Interruption::Impossible } else { Interruption::Rebuild })
    };
    Step::Pending(Box::new(pending))
}

#[inline]
pub(super) fn hand_over<R: 'static>(reply: R, deliver: Deliver<'_>) {
    let mut reply = Some(reply);
    deliver(&mut reply);
    discard(reply);
}

#[inline]
pub(super) fn take_as<T: 'static>(option: &mut dyn Any) -> Option<T> {
    option.downcast_mut::<Option<T>>().and_then(Option::take)
}

/// Whether actix's own `MessageResponse` for `T` only sends the value.
///
/// A user's type may do anything in its `MessageResponse`, so it goes through a channel, as would a
/// standard type whose name has changed: slower, and still right.
#[inline]
fn is_bare_value<T>() -> bool {
    let name = type_name::<T>();
    name.starts_with("core::result::Result<")
        || name.starts_with("core::option::Option<")
        || name.starts_with("alloc::vec::Vec<")
        || name.starts_with("alloc::sync::Arc<")
        || matches!(name, "()" | "bool" | "alloc::string::String" | "f32" | "f64")
        || matches!(name, "u8" | "u16" | "u32" | "u64" | "usize" | "i8" | "i16" | "i32" | "i64" | "isize")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn standard_replies_skip_the_channel() {
        struct Own;
        assert!(is_bare_value::<()>() && is_bare_value::<u64>() && is_bare_value::<String>());
        assert!(is_bare_value::<Result<Own, Own>>() && is_bare_value::<Option<Own>>());
        assert!(is_bare_value::<Vec<Own>>() && is_bare_value::<std::sync::Arc<Own>>());
        assert!(!is_bare_value::<Own>() && !is_bare_value::<ResponseFuture<()>>());
    }
}
