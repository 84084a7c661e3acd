//! A pool as a `tower::Service`.

use std::any::TypeId;
use std::task::{Context as TaskContext, Poll, ready};

use actix::{Actor, Context, Handler, Message};

use crate::engine::{Config, Reservation, WhenFull};
use crate::error::JobError;
use crate::job::{Listener, RawOptions};
use crate::pool::{Pool, Reply};

/// With the `tower` feature, a pool is a service for each of its message types.
///
/// `poll_ready` reserves a place for this handle's next `call`, and is pending while the pool is
/// full or draining, whatever the overflow policy. A handle keeps its place, or its turn for one,
/// until it calls or is dropped, so behind `LoadShed` use a clone for each request. The pool has a
/// `ready` of its own, so name tower's in full: `ServiceExt::<M>::ready(&mut pool)`.
///
/// - No `room_timeout` applies to `poll_ready`. Handles and senders get room in the order in which they asked, and
///   a clone starts with no place and no turn.
/// - A full pool with an idle worker is ready too, unless the message type has a key, a delay or a limited
///   category.
/// - If the pool begins to drain after a place was reserved, the handle stays ready, and its call waits until the
///   pool reopens.
/// - Once the pool is closing, `call` gives `Refused(Closed)`. So does `poll_ready`, unless a place was reserved
///   before.
/// - A call without `poll_ready` acts as `send`.
impl<W, M> tower_service::Service<M> for Pool<W>
where
    W: Actor<Context = Context<W>> + Handler<M>,
    M: Message<Result: Send> + Send + 'static,
{
    type Response = M::Result;
    type Error = JobError;
    type Future = Reply<M::Result>;

    fn poll_ready(&mut self, cx: &mut TaskContext<'_>) -> Poll<Result<(), JobError>> {
        if !self.terms(WhenFull::Wait).bounded {
            return Poll::Ready(Ok(()));
        }
        let reserve =
            || Reservation::new(&self.engine.jobs, may_be_held(&self.engine.config, TypeId::of::<M>()));
        let answer = ready!(self.reservation.get_or_insert_with(reserve).poll(cx));
        Poll::Ready(answer.map_err(JobError::Refused))
    }

    fn call(&mut self, message: M) -> Reply<M::Result> {
        let reservation = self.reservation.take();
        let terms = reservation.as_ref().and_then(Reservation::terms).unwrap_or(self.terms(WhenFull::Wait));
        self.request(message, RawOptions::NONE, Listener::Caller, terms)
    }
}

/// Whether jobs of this type may have to wait although a worker is free.
fn may_be_held(config: &Config, message_type: TypeId) -> bool {
    let has_limit = |category: &str| config.limit_of(category).is_some();
    config.options_for(message_type).is_some_and(|options| options.may_be_held(has_limit))
}
