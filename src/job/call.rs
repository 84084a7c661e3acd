//! The typed half of a record: the message on its way in, and the reply on its way out.

use std::any::{Any, type_name};
use std::marker::PhantomData;

use actix::dev::OneshotSender;
use actix::{Actor, Context, Handler, Message};

use super::message::{MessageBox, SpareBoxes, TypedQueue, TypedQueueOf};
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

    /// Moves the message to the end of its typed queue among `queues`, and gives the index of that.
    fn move_message(&self, queues: &mut Vec<Box<dyn TypedQueue>>) -> Option<usize>;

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

/// `RARE` is 1 for a job that has a [`Companion`]. The others keep no room for one.
pub(super) struct CallOf<W, M: Message, const RARE: usize> {
    contents: Mutex<Contents<M, RARE>>,
    worker: PhantomData<fn(W)>,
}

struct Contents<M: Message, const RARE: usize> {
    message: Option<M>,
    reply: Option<M::Result>,
    companion: [Companion<M::Result>; RARE],
}

/// What comes with the message of some jobs.
pub(super) struct Companion<R> {
    /// The way to a caller who came through an `Addr`.
    pub(super) relay: Option<OneshotSender<R>>,
    pub(super) span: Option<SenderSpan>,
}

impl<W, M: Message, const RARE: usize> CallOf<W, M, RARE> {
    #[inline]
    pub(super) fn new(message: M, companion: [Companion<M::Result>; RARE]) -> Self {
        let contents = Mutex::new(Contents { message: Some(message), reply: None, companion });
        Self { contents, worker: PhantomData }
    }
}

impl<W, M, const RARE: usize> Call for CallOf<W, M, RARE>
where
    W: Actor<Context = Context<W>> + Handler<M>,
    M: Message<Result: Send> + Send + 'static,
{
    fn take_for_handler(
        &self,
        cloner: Option<Cloner>,
        spares: &mut SpareBoxes,
    ) -> Option<Box<dyn MessageBox>> {
        let mut message = self.contents.lock().message.take()?;
        if let Some(clone_into) = cloner {
            let mut copy: Option<M> = None;
            let cloned = catch(|| clone_into(&message, &mut copy));
            self.contents.lock().message = Some(message);
            if let Err(panic) = cloned {
                std::panic::resume_unwind(Box::new(panic));
            }
            message = copy?;
        }
        Some(spares.fill::<W, M>(message))
    }

    fn take_message(&self) -> Option<Erased> {
        self.contents.lock().message.take().map(|message| Box::new(message) as Erased)
    }

    fn move_message(&self, queues: &mut Vec<Box<dyn TypedQueue>>) -> Option<usize> {
        let message = self.contents.lock().message.take()?;
        Some(TypedQueueOf::<W, M>::fill(queues, |queue| queue.push_back(message)))
    }

    fn drop_message(&self) {
        let message = self.contents.lock().message.take();
        discard(message);
    }

    fn swap_span(&self, span: Option<SenderSpan>) -> Option<SenderSpan> {
        std::mem::replace(&mut self.contents.lock().companion.first_mut()?.span, span)
    }

    fn take_reply(&self) -> Option<Erased> {
        self.contents.lock().reply.take().map(|reply| Box::new(reply) as Erased)
    }

    fn swap_reply(&self, reply: &mut dyn Any) {
        if let Some(reply) = reply.downcast_mut() {
            std::mem::swap(&mut self.contents.lock().reply, reply);
        }
    }

    fn relay(&self) {
        let mut contents = self.contents.lock();
        let (relay, reply) =
            (contents.companion.first_mut().and_then(|with| with.relay.take()), contents.reply.take());
        drop(contents);
        contain(|| drop(relay.zip(reply).map(|(relay, reply)| relay.send(reply))));
    }

    fn relay_is_closed(&self) -> bool {
        self.contents
            .lock()
            .companion
            .first()
            .and_then(|with| with.relay.as_ref())
            .is_some_and(OneshotSender::is_closed)
    }

    fn message_type(&self) -> &'static str {
        type_name::<M>()
    }
}

impl<M: Message, const RARE: usize> Drop for Contents<M, RARE> {
    /// Any thread may be the last to hold a record, so its leftovers are dropped under a guard.
    fn drop(&mut self) {
        discard(self.message.take());
        discard(self.reply.take());
        self.companion.iter_mut().for_each(|with| discard((with.relay.take(), with.span.take())));
    }
}
