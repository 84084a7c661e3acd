//! The typed half of a record: the message on its way in, and the reply on its way out.

use std::any::{Any, type_name};
use std::marker::PhantomData;

use actix::dev::OneshotSender;
use actix::{Actor, Context, Handler, Message};

use super::message::{MessageBox, SpareBoxes};
use super::span::SenderSpan;
use crate::guard::{catch, contain, discard};
use crate::report::Erased;
use crate::sync::Mutex;

/// Clones an `M` into an `Option<M>`.
pub(super) type Cloner = fn(&dyn Any, &mut dyn Any);

pub(crate) trait Call: Send + Sync {
    /// Gives the message, or a clone of it, in a box for the worker. `None` if the job has ended and taken the
    /// message with it. A panic of the clone passes through.
    fn take_for_handler(
        &self,
        cloner: Option<Cloner>,
        spares: &mut SpareBoxes,
    ) -> Option<Box<dyn MessageBox>>;

    fn take_message(&self) -> Option<Erased>;

    fn drop_message(&self);

    fn take_reply(&self) -> Option<Erased>;

    fn swap_span(&self, span: Option<SenderSpan>) -> Option<SenderSpan>;

    /// Exchanges the stored reply with `reply`, an `Option<M::Result>`.
    fn swap_reply(&self, reply: &mut dyn Any);

    /// Sends the stored reply, if any, to a caller who came through an `Addr`, and hangs up.
    fn relay(&self);

    /// Whether a caller who came through an `Addr` has dropped its request.
    fn relay_is_closed(&self) -> bool;

    fn message_type(&self) -> &'static str;
}

/// `SPANS` is 1 for a job that was sent in a span. The others keep no room for one.
pub(super) struct CallOf<W, M: Message, const SPANS: usize>(Mutex<Contents<M, SPANS>>, PhantomData<fn(W)>);

struct Contents<M: Message, const SPANS: usize> {
    message: Option<M>,
    reply: Option<M::Result>,
    relay: Option<OneshotSender<M::Result>>,
    span: [Option<SenderSpan>; SPANS],
}

impl<W, M: Message, const SPANS: usize> CallOf<W, M, SPANS> {
    #[inline]
    pub(super) fn new(
        message: M,
        relay: Option<OneshotSender<M::Result>>,
        span: [Option<SenderSpan>; SPANS],
    ) -> Self {
        Self(Mutex::new(Contents { message: Some(message), reply: None, relay, span }), PhantomData)
    }
}

impl<W, M, const SPANS: usize> Call for CallOf<W, M, SPANS>
where
    W: Actor<Context = Context<W>> + Handler<M>,
    M: Message<Result: Send> + Send + 'static,
{
    fn take_for_handler(
        &self,
        cloner: Option<Cloner>,
        spares: &mut SpareBoxes,
    ) -> Option<Box<dyn MessageBox>> {
        let mut message = self.0.lock().message.take()?;
        if let Some(clone_into) = cloner {
            let mut copy: Option<M> = None;
            let cloned = catch(|| clone_into(&message, &mut copy));
            self.0.lock().message = Some(message);
            if let Err(panic) = cloned {
                std::panic::resume_unwind(Box::new(panic));
            }
            message = copy?;
        }
        Some(spares.fill::<W, M>(message))
    }

    fn take_message(&self) -> Option<Erased> {
        self.0.lock().message.take().map(|message| Box::new(message) as Erased)
    }

    fn drop_message(&self) {
        let message = self.0.lock().message.take();
        discard(message);
    }

    fn swap_span(&self, span: Option<SenderSpan>) -> Option<SenderSpan> {
        std::mem::replace(self.0.lock().span.first_mut()?, span)
    }

    fn take_reply(&self) -> Option<Erased> {
        self.0.lock().reply.take().map(|reply| Box::new(reply) as Erased)
    }

    fn swap_reply(&self, reply: &mut dyn Any) {
        if let Some(reply) = reply.downcast_mut() {
            std::mem::swap(&mut self.0.lock().reply, reply);
        }
    }

    fn relay(&self) {
        let mut contents = self.0.lock();
        let (relay, reply) = (contents.relay.take(), contents.reply.take());
        drop(contents);
        contain(|| drop(relay.zip(reply).map(|(relay, reply)| relay.send(reply))));
    }

    fn relay_is_closed(&self) -> bool {
        self.0.lock().relay.as_ref().is_some_and(OneshotSender::is_closed)
    }

    fn message_type(&self) -> &'static str {
        type_name::<M>()
    }
}

impl<M: Message, const SPANS: usize> Drop for Contents<M, SPANS> {
    /// Any thread may be the last to hold a record, so its leftovers are dropped under a guard.
    fn drop(&mut self) {
        discard(self.message.take());
        discard(self.reply.take());
        discard(self.relay.take());
        self.span.iter_mut().for_each(|span| discard(span.take()));
    }
}
