//! The builder's settings for jobs that share one call.

use std::time::Duration;

use actix::{Actor, Context, Handler, Message};

use super::PoolBuilder;
use crate::job::{Gathered, Gathering};

/// # Gathering jobs
impl<W: Actor<Context = Context<W>>> PoolBuilder<W> {
    /// Lets a worker that comes free take up to `most` waiting jobs of the type `M`, for one call of its handler of
    /// [`Gathered<M>`]. Callers send single jobs as ever, and each gets its own reply.
    ///
    /// No job is delayed: one that finds no others goes to the handler of `M`. So does every retry, so that a
    /// poisonous job fails the others of its call only once. A pool made from a function of `Gathered` inputs needs only
    /// that one function.
    ///
    /// ```
    /// use actix_pool::{Gathered, Input, PoolSupervisor};
    ///
    /// let lengths = |Gathered(words): Gathered<&str>| Vec::from_iter(words.iter().map(|word| word.len()));
    /// let pool = PoolSupervisor::from_fn(lengths).gather(100).start()?;
    /// assert_eq!(futures::executor::block_on(pool.send(Input::new("four"))), Ok(4));
    /// # Ok::<(), actix_pool::StartError>(())
    /// ```
    ///
    /// - A panic fails every job of the call, and so do [too few or too many replies](crate::JobError::WrongReplyCount).
    ///   To a [breaker](Self::breaker), a call is at most one failure.
    /// - A job that is cancelled, or reaches its timeout or deadline, ends alone. The handler is stopped, and
    ///   [`is_cancelled`](crate::WorkerContext::is_cancelled) holds, once that has happened to all.
    /// - Limits, rates, [`max_jobs`](Self::max_jobs), middleware and stats count each job, and tenants divide the call's
    ///   time. A call holds one job of a key. A rate spaces its jobs evenly, so as a rule they run singly.
    /// - Jobs join by priority and age, whatever a [`queue`](Self::queue) of your own says. A worker looks past up to 32
    ///   times `most` other jobs for them. All workers take them from one queue, unless a key or a router names one.
    /// - With the `tracing` feature, the call runs in a span named `gathered`, which follows from each sender's.
    /// - A [`Source`](crate::Source) fills calls only as far as its `prefetch` goes. Broadcasts are never gathered.
    pub fn gather<M>(self, most: usize) -> Self
    where
        W: Handler<Gathered<M>>,
        M: Message + Send + 'static,
    {
        self.gather_within::<M>(most, Duration::ZERO)
    }

    /// As [`gather`](Self::gather), but jobs wait for more until there are `most`, or the first has waited `wait`.
    ///
    /// They hold no worker meanwhile, and a snapshot shows them as delayed. They go sooner if a call has room for them,
    /// if the pool is full, or when it is closed or drained. Each job of a key waits in its turn.
    ///
    /// A `most` of 0 is an error, as it is for `gather`. The wait counts toward [`shed_after`](Self::shed_after),
    /// and must be shorter than that.
    pub fn gather_within<M>(mut self, most: usize, wait: Duration) -> Self
    where
        W: Handler<Gathered<M>>,
        M: Message + Send + 'static,
    {
        let new = Gathering::new::<W, M>(most, wait);
        self.config.gatherings.retain(|old| old.message_type != new.message_type);
        self.config.gatherings.push(new);
        self
    }
}
