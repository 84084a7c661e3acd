//! Several jobs of one type as one message, and their replies on the way back.

use std::any::{Any, TypeId};
use std::time::Duration;

use actix::{Actor, Context, Handler, Message};

use super::message::{MessageBox, boxed};
use super::response::{Deliver, hand_over};
use crate::error::JobError;
use crate::guard::discard;
use crate::report::Erased;

/// The messages of jobs that a worker has [gathered](crate::PoolBuilder::gather) for one call. It is never empty.
///
/// Its handler returns one reply for each message, in the same order.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Gathered<M>(pub Vec<M>);

impl<M: Message> Message for Gathered<M> {
    type Result = Vec<M::Result>;
}

/// How the jobs of one message type are gathered.
#[derive(Clone, Copy)]
pub(crate) struct Gathering {
    pub(crate) message_type: TypeId,
    pub(crate) most: usize,
    /// How long a job may wait for others.
    pub(crate) wait: Duration,
    pub(crate) combine: fn(Vec<Erased>) -> Box<dyn MessageBox>,
    /// Delivers the replies in an `Option<Vec<M::Result>>` one by one, if there are so many.
    pub(crate) split: fn(&mut dyn Any, usize, Deliver<'_>) -> Result<(), JobError>,
}

impl Gathering {
    pub(crate) fn new<W, M>(most: usize, wait: Duration) -> Self
    where
        W: Actor<Context = Context<W>> + Handler<Gathered<M>>,
        M: Message + Send + 'static,
    {
        let combine = |messages: Vec<Erased>| {
            let typed = messages.into_iter().filter_map(|message| Some(*message.downcast::<M>().ok()?));
            boxed::<W, _>(Gathered(typed.collect()))
        };
        Self { message_type: TypeId::of::<M>(), most, wait, combine, split: split::<M::Result> }
    }
}

fn split<R: 'static>(replies: &mut dyn Any, jobs: usize, deliver: Deliver<'_>) -> Result<(), JobError> {
    let replies: Vec<R> = replies.downcast_mut().and_then(Option::take).unwrap_or_default();
    check_count(replies, jobs)?.into_iter().for_each(|reply| hand_over(reply, deliver));
    Ok(())
}

/// Gives the replies back if there is one for each job.
pub(super) fn check_count<R>(replies: Vec<R>, jobs: usize) -> Result<Vec<R>, JobError> {
    if replies.len() == jobs {
        return Ok(replies);
    }
    let error = JobError::WrongReplyCount { jobs, replies: replies.len() };
    replies.into_iter().for_each(discard);
    Err(error)
}
