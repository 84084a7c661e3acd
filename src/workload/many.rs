//! Sending many jobs at once.

use std::future::poll_fn;
use std::iter::Fuse;
use std::task::Poll;

use actix::{Actor, Context, Handler, Message};

use crate::engine::WhenFull;
use crate::error::{Refusal, Refused};
use crate::pool::Pool;

/// How many messages are taken from the iterator, and then queued together.
const RUN: usize = 512;

/// The messages that were not accepted, in order: those already taken from the iterator, and then
/// the iterator itself.
#[derive(Debug)]
pub struct Unsent<I: Iterator> {
    /// In reverse, so that the next one is last.
    taken: Vec<I::Item>,
    untaken: Fuse<I>,
}

impl<I: Iterator> Iterator for Unsent<I> {
    type Item = I::Item;

    fn next(&mut self) -> Option<I::Item> {
        self.taken.pop().or_else(|| self.untaken.next())
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        let (taken, (least, most)) = (self.taken.len(), self.untaken.size_hint());
        (least.saturating_add(taken), most.and_then(|most| most.checked_add(taken)))
    }
}

/// # Many jobs at once
///
/// These take up to 512 messages from the iterator at a time, and queue them with one wake-up.
/// Nobody waits for the jobs, so those that fail are dead letters.
impl<W: Actor<Context = Context<W>>> Pool<W> {
    /// Sends jobs for as long as there is room.
    ///
    /// ```
    /// use actix_pool::{Input, PoolSupervisor};
    ///
    /// let pool = PoolSupervisor::from_fn(|_row: u32| ()).workers(0).capacity(3).start()?;
    /// let rest = pool.try_send_all((0..5).map(Input::new)).unwrap_err().message;
    /// assert_eq!(rest.map(|row| row.value).collect::<Vec<_>>(), [3, 4]);
    /// # Ok::<(), actix_pool::StartError>(())
    /// ```
    ///
    /// # Errors
    ///
    /// From the first message that is refused, the rest comes back.
    pub fn try_send_all<I, M>(&self, messages: I) -> Result<(), Refused<Unsent<I::IntoIter>>>
    where
        I: IntoIterator<Item = M>,
        W: Handler<M>,
        M: Message<Result: Send> + Send + 'static,
    {
        let (mut run, mut untaken) = (Vec::new(), messages.into_iter().fuse());
        loop {
            let is_last = take_run(&mut run, &mut untaken);
            if let Err(reason) = self.send_run(&mut run) {
                self.engine.status.count_refusal();
                return Err(refused(reason, run, untaken));
            }
            if is_last {
                return Ok(());
            }
        }
    }

    /// Sends jobs, and waits for room whenever there is none. Ready once all are accepted.
    ///
    /// Nothing is sent until the future is polled, and dropping it drops the messages that are not
    /// accepted, those already taken from the iterator included. Other tasks get a turn after each 512.
    ///
    /// # Errors
    ///
    /// From the first message that is refused, the rest comes back.
    pub fn submit_all<I, M>(
        &self,
        messages: I,
    ) -> impl Future<Output = Result<(), Refused<Unsent<I::IntoIter>>>> + use<W, I, M>
    where
        I: IntoIterator<Item = M>,
        W: Handler<M>,
        M: Message<Result: Send> + Send + 'static,
    {
        let (pool, mut run, mut untaken) = (self.clone(), Vec::new(), messages.into_iter().fuse());
        async move {
            loop {
                let is_last = take_run(&mut run, &mut untaken);
                // The first that is refused goes the way of a single job, which waits or is refused for good.
                while pool.send_run(&mut run).is_err() {
                    if let Err(Refused { reason, message }) = pool.submit(run.remove(0)).await {
                        run.insert(0, message);
                        return Err(refused(reason, run, untaken));
                    }
                }
                if is_last {
                    return Ok(());
                }
                // Workers that keep up would otherwise let this hold its thread to the iterator's end.
                yield_now().await;
            }
        }
    }

    /// Sends and empties `run`. After a refusal, it begins with the refused message.
    fn send_run<M>(&self, run: &mut Vec<M>) -> Result<(), Refusal>
    where
        W: Handler<M>,
        M: Message<Result: Send> + Send + 'static,
    {
        self.engine.jobs.try_tell_all::<W, M>(run, self.terms(WhenFull::Refuse))
    }
}

/// Fills the empty `run`, and says whether the iterator has ended.
fn take_run<I: Iterator>(run: &mut Vec<I::Item>, untaken: &mut I) -> bool {
    run.extend(untaken.take(RUN));
    run.len() < RUN
}

/// Gives other tasks a turn, under any executor.
async fn yield_now() {
    let mut yielded = false;
    poll_fn(|cx| {
        if std::mem::replace(&mut yielded, true) {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}

fn refused<I: Iterator>(reason: Refusal, mut taken: Vec<I::Item>, untaken: Fuse<I>) -> Refused<Unsent<I>> {
    taken.reverse();
    Refused { reason, message: Unsent { taken, untaken } }
}
