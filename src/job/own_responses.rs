//! The response types of this crate's own workers.

use std::any::Any;
use std::fmt;
use std::future::poll_fn;
use std::marker::PhantomData;
use std::pin::Pin;
use std::task::{Context as TaskContext, Poll, ready};

use actix::dev::MessageResponse;
use actix::{Actor, AsyncContext, Context, Message, ResponseFuture, fut};
use tokio::sync::oneshot;

use super::gathered::check_count;
use super::response::{ActorRef, Deliver, Interruption, Pending, Response, hand_over, take_as};
use crate::error::JobError;

/// The response of a future that has its actor's state to itself. The actor takes no other message until the future
/// ends, and is rebuilt if it is stopped half way.
///
/// It is `pub` only because public handlers return it.
pub struct Exclusive<R>(pub(super) Box<dyn Response>, PhantomData<fn() -> R>);

struct ExclusiveFuture<F>(F);

impl<R: 'static> Exclusive<R> {
    pub(crate) fn new(future: impl Future<Output = R> + Unpin + 'static) -> Self {
        Self(Box::new(ExclusiveFuture(future)), PhantomData)
    }
}

impl<F: Future<Output: 'static> + Unpin> Response for ExclusiveFuture<F> {
    fn poll(
        &mut self,
        _: Option<ActorRef<'_>>,
        cx: &mut TaskContext<'_>,
        deliver: Deliver<'_>,
    ) -> Poll<Result<(), JobError>> {
        hand_over(ready!(Pin::new(&mut self.0).poll(cx)), deliver);
        Poll::Ready(Ok(()))
    }

    fn interruption(&self) -> Interruption {
        Interruption::Rebuild
    }
}

/// For a message that is no job of a pool.
impl<A: Actor<Context = Context<A>>, M: Message> MessageResponse<A, M> for Exclusive<M::Result> {
    fn handle(self, ctx: &mut Context<A>, mut caller: Option<oneshot::Sender<M::Result>>) {
        let Self(mut response, _) = self;
        let mut deliver = move |reply: &mut dyn Any| {
            if let Some((caller, reply)) = caller.take().zip(take_as(reply)) {
                _ = caller.send(reply);
            }
        };
        ctx.wait(fut::wrap_future(poll_fn(move |cx| response.poll(None, cx, &mut deliver).map(drop))));
    }
}

impl<R> fmt::Debug for Exclusive<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Exclusive").finish_non_exhaustive()
    }
}

/// The response to a lone job, from a function that takes [`Gathered`](super::Gathered) inputs.
///
/// It is `pub` only because public handlers return it.
pub struct OnlyReply<R>(pub(super) Box<dyn Response>, PhantomData<fn() -> R>);

/// Takes the one reply out of a response that gives a `Vec<R>`.
struct Unwrapping<R>(Box<dyn Response>, PhantomData<fn() -> R>);

impl<R: 'static> OnlyReply<R> {
    pub(crate) fn of_future<W: Actor<Context = Context<W>>>(replies: ResponseFuture<Vec<R>>) -> Self {
        Self::of_exclusive(Exclusive(Box::new(Pending::<W, _>::Future(replies)), PhantomData))
    }

    pub(crate) fn of_exclusive(replies: Exclusive<Vec<R>>) -> Self {
        Self(Box::new(Unwrapping::<R>(replies.0, PhantomData)), PhantomData)
    }
}

impl<R: 'static> Response for Unwrapping<R> {
    fn poll(
        &mut self,
        actor: Option<ActorRef<'_>>,
        cx: &mut TaskContext<'_>,
        deliver: Deliver<'_>,
    ) -> Poll<Result<(), JobError>> {
        let mut replies = Vec::<R>::new();
        ready!(self.0.poll(actor, cx, &mut |all| replies = take_as(all).unwrap_or_default()))?;
        check_count(replies, 1)?.into_iter().for_each(|reply| hand_over(reply, deliver));
        Poll::Ready(Ok(()))
    }

    fn interruption(&self) -> Interruption {
        self.0.interruption()
    }
}

/// For a message that is no job of a pool.
impl<A: Actor<Context = Context<A>>, M: Message> MessageResponse<A, M> for OnlyReply<M::Result> {
    fn handle(self, ctx: &mut Context<A>, caller: Option<oneshot::Sender<M::Result>>) {
        MessageResponse::<A, M>::handle(Exclusive(self.0, PhantomData), ctx, caller);
    }
}

impl<R> fmt::Debug for OnlyReply<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("OnlyReply").finish_non_exhaustive()
    }
}
