//! Plain jobs, kept without an allocation each.
//!
//! In a mailbox, the messages of one type lie side by side in a [`TypedQueue`]. A worker moves the next
//! one into a [`MessageBox`], a box that it uses again for the next message of that type.

use std::any::{Any, type_name};
use std::collections::VecDeque;
use std::marker::PhantomData;

use actix::{Actor, AsyncContext, Context, Handler, Message};

use super::response::{ActorRef, Deliver, Step, handle};
use crate::report::Erased;

/// Ends the job that has just run and starts another, by filling an empty box. Says whether it did.
pub(crate) type Refill<'a> = &'a mut dyn FnMut(&mut dyn Any) -> bool;

/// One message for one type of worker.
pub(crate) trait MessageBox: Any + Send {
    /// Runs the message, and then the next for as long as each ends at once and `refill` has one.
    fn run(&mut self, actor: ActorRef<'_>, refill: Refill<'_>) -> Step;
    /// Runs the message of a job that has a record.
    fn run_one(&mut self, actor: ActorRef<'_>, deliver: Deliver<'_>) -> Step;
    fn take_message(&mut self) -> Option<Erased>;
    fn message_type(&self) -> &'static str;
}

struct MessageBoxOf<W, M>(Option<M>, PhantomData<fn(W)>);

pub(crate) fn boxed<W, M>(message: M) -> Box<dyn MessageBox>
where
    W: Actor<Context = Context<W>> + Handler<M>,
    M: Message + Send + 'static,
{
    Box::new(MessageBoxOf::<W, M>(Some(message), PhantomData))
}

impl<W, M> MessageBox for MessageBoxOf<W, M>
where
    W: Actor<Context = Context<W>> + Handler<M>,
    M: Message + Send + 'static,
{
    fn run(&mut self, mut actor: ActorRef<'_>, refill: Refill<'_>) -> Step {
        let (actor, ctx) = actor.typed::<W>();
        loop {
            let message = self.0.take().expect("a box is filled before each run");
            let step = handle(actor, ctx, message, &mut |_| {});
            if matches!(step, Step::Pending(_)) || ctx.waiting() || !refill(self) {
                return step;
            }
        }
    }

    fn run_one(&mut self, mut actor: ActorRef<'_>, deliver: Deliver<'_>) -> Step {
        let (actor, ctx) = actor.typed::<W>();
        handle(actor, ctx, self.0.take().expect("a box is filled before each run"), deliver)
    }

    fn take_message(&mut self) -> Option<Erased> {
        self.0.take().map(|message| Box::new(message) as Erased)
    }

    fn message_type(&self) -> &'static str {
        type_name::<M>()
    }
}

/// A worker's empty boxes.
#[derive(Default)]
pub(crate) struct SpareBoxes(Vec<Box<dyn MessageBox>>);

impl SpareBoxes {
    const MOST: usize = 8;

    #[inline]
    pub(crate) fn keep(&mut self, empty: Box<dyn MessageBox>) {
        if self.0.len() == Self::MOST {
            self.0.remove(0);
        }
        self.0.push(empty);
    }

    /// Puts a message in a spare box of its type, or else in a new one.
    #[inline]
    pub(super) fn fill<W, M>(&mut self, message: M) -> Box<dyn MessageBox>
    where
        W: Actor<Context = Context<W>> + Handler<M>,
        M: Message + Send + 'static,
    {
        for (index, spare) in self.0.iter_mut().enumerate().rev() {
            if let Some(spare) = (&mut **spare as &mut dyn Any).downcast_mut::<MessageBoxOf<W, M>>() {
                spare.0 = Some(message);
                return self.0.swap_remove(index);
            }
        }
        boxed::<W, M>(message)
    }
}

/// A queue of messages of one type.
pub(crate) trait TypedQueue: Any + Send {
    fn pop(&mut self, spares: &mut SpareBoxes) -> Box<dyn MessageBox>;
    /// Pops into an empty box, if that is of this queue's type.
    fn refill(&mut self, boxed: &mut dyn Any) -> bool;
    /// Moves the first `count` messages to the end of their typed queue among `queues`, and gives its index.
    fn move_to(&mut self, count: usize, queues: &mut Vec<Box<dyn TypedQueue>>) -> usize;
    fn allocated_bytes(&self) -> usize;
}

pub(crate) struct TypedQueueOf<W, M>(VecDeque<M>, PhantomData<fn(W)>);

impl<W, M> TypedQueueOf<W, M>
where
    W: Actor<Context = Context<W>> + Handler<M>,
    M: Message + Send + 'static,
{
    /// Lets `add` fill the typed queue of this type among `queues`, a new one if need be, and gives its index.
    #[inline]
    pub(crate) fn fill(queues: &mut Vec<Box<dyn TypedQueue>>, add: impl FnOnce(&mut VecDeque<M>)) -> usize {
        for (index, queue) in queues.iter_mut().enumerate() {
            if let Some(Self(messages, _)) = (&mut **queue as &mut dyn Any).downcast_mut() {
                add(messages);
                return index;
            }
        }
        let mut messages = VecDeque::new();
        add(&mut messages);
        queues.reserve_exact(1);
        queues.push(Box::new(Self(messages, PhantomData)));
        queues.len() - 1
    }
}

impl<W, M> TypedQueue for TypedQueueOf<W, M>
where
    W: Actor<Context = Context<W>> + Handler<M>,
    M: Message + Send + 'static,
{
    fn pop(&mut self, spares: &mut SpareBoxes) -> Box<dyn MessageBox> {
        let message = self.0.pop_front().expect("a queue counts the messages in each stock");
        spares.fill::<W, M>(message)
    }

    fn refill(&mut self, boxed: &mut dyn Any) -> bool {
        boxed.downcast_mut::<MessageBoxOf<W, M>>().map(|boxed| boxed.0 = self.0.pop_front()).is_some()
    }

    fn move_to(&mut self, count: usize, queues: &mut Vec<Box<dyn TypedQueue>>) -> usize {
        Self::fill(queues, |messages| messages.extend(self.0.drain(..count)))
    }

    fn allocated_bytes(&self) -> usize {
        self.0.capacity() * size_of::<M>()
    }
}
