//! The pool's handle, and the ways to send it a job.

use std::any::Any;
use std::collections::BTreeMap;
use std::fmt;
use std::marker::PhantomData;
use std::sync::Arc;

use actix::{Actor, Addr, Context, Handler, Message, Recipient};
use futures::future::join_all;
use futures::stream::BoxStream;

use super::{Completion, JobBuilder, JobHandle, Reply, Submit};
use crate::engine::{Engine, Terms, WhenFull};
use crate::error::{JobError, Refused};
use crate::job::{Listener, RawOptions};
use crate::report::{CategoryStats, Event, JobInfo, PoolState, Snapshot, Stats};
use crate::supervisor::{Inlet, PoolSupervisor};

/// A handle to a pool of workers of type `W`. Clones are cheap, and work on any thread.
///
/// The pool closes when its last handle and address are dropped. Its futures need no particular runtime.
///
/// | Call | When the pool is full | Gives |
/// |---|---|---|
/// | [`do_send`](Self::do_send) | queues anyway | nothing |
/// | [`try_send`](Self::try_send) | refuses | the message, if refused |
/// | [`send`](Self::send) | waits | the reply |
/// | [`submit`](Self::submit) | waits | a handle to the job |
///
/// ```
/// use actix_pool::{Input, PoolSupervisor};
///
/// # futures::executor::block_on(async {
/// let pool = PoolSupervisor::from_fn(|n: u64| n * n).workers(2).start()?;
/// let handle = pool.submit(Input::new(2)).await?;
/// assert_eq!(pool.send(Input::new(3)).await?, 9);
/// assert_eq!(handle.await?, 4);
/// assert_eq!(pool.close().await.stats.succeeded, 2);
/// # Ok::<(), Box<dyn std::error::Error>>(()) }).unwrap();
/// ```
pub struct Pool<W> {
    pub(crate) engine: Arc<Engine>,
    holder: Holder,
    /// The place that `poll_ready` holds for this handle's next `call`.
    #[cfg(feature = "tower")]
    pub(crate) reservation: Option<crate::engine::Reservation>,
    worker: PhantomData<fn() -> W>,
}

/// Whose handle it is.
#[derive(Clone)]
pub(super) enum Holder {
    /// A user's, with the address that keeps the pool open.
    Owner(#[expect(dead_code, reason = "held for its drop")] Arc<dyn Any + Send + Sync>),
    /// That of the worker with this id, from `ctx.pool()`.
    Worker(usize),
}

impl<W> Pool<W> {
    pub(super) fn new(engine: Arc<Engine>, holder: Holder) -> Self {
        Self {
            engine,
            holder,
            #[cfg(feature = "tower")]
            reservation: None,
            worker: PhantomData,
        }
    }

    #[inline]
    pub(crate) fn terms(&self, when_full: WhenFull) -> Terms {
        match self.holder {
            Holder::Owner(_) => Terms::outside(when_full),
            Holder::Worker(id) => Terms { bounded: false, insider: true, when_full, from: Some(id) },
        }
    }
}

/// # Sending
impl<W: Actor<Context = Context<W>>> Pool<W> {
    pub(super) fn owning(engine: Arc<Engine>, addr: Addr<PoolSupervisor<W>>) -> Self {
        Self::new(engine, Holder::Owner(Arc::new(addr)))
    }

    /// Sends a job and forgets it. If it is refused or fails, it is a [dead letter](crate::DeadLetter).
    ///
    /// As in actix, it passes the capacity, unless the [overflow policy](crate::Overflow) says otherwise.
    #[inline]
    pub fn do_send<M>(&self, message: M)
    where
        W: Handler<M>,
        M: Message<Result: Send> + Send + 'static,
    {
        self.engine.jobs.tell::<W, M>(message, RawOptions::NONE, self.terms(WhenFull::Refuse));
    }

    /// Sends a job if there is room, and forgets it.
    ///
    /// # Errors
    ///
    /// The message comes back, with the reason, if it is not accepted.
    #[inline]
    pub fn try_send<M>(&self, message: M) -> Result<(), Refused<M>>
    where
        W: Handler<M>,
        M: Message<Result: Send> + Send + 'static,
    {
        self.try_send_with(message, RawOptions::NONE)
    }

    /// Sends a job, and gives a future of its reply.
    ///
    /// The job is queued by this call, or as soon as there is room, in the order of the calls.
    /// Dropping the future withdraws a job that has not started.
    #[inline]
    pub fn send<M>(&self, message: M) -> Reply<M::Result>
    where
        W: Handler<M>,
        M: Message<Result: Send> + Send + 'static,
    {
        self.request(message, RawOptions::NONE, Listener::Caller, self.terms(WhenFull::Wait))
    }

    /// Sends a job, and gives a future that is ready once it is accepted, with a handle to it.
    ///
    /// Dropping that future withdraws the job, as for [`send`](Self::send). Dropping the handle does not.
    pub fn submit<M>(&self, message: M) -> Submit<M>
    where
        W: Handler<M>,
        M: Message<Result: Send> + Send + 'static,
    {
        Submit::new(self.send(message))
    }

    /// Begins a job with options, to be sent with any of the same four verbs.
    pub fn job<M>(&self, message: M) -> JobBuilder<'_, W, M>
    where
        W: Handler<M>,
        M: Message<Result: Send> + Send + 'static,
    {
        JobBuilder::new(self, message)
    }

    /// Runs a copy of the message on every worker that takes jobs now, and gives the outcomes in
    /// the order of the workers' ids.
    ///
    /// The copies pass the capacity. Dropping the future lets them run.
    ///
    /// With no workers there is no outcome, and a worker that starts later gets no copy. The copies take their
    /// type's options, but for the key and the id. A copy stays with its worker, also while that is stuck or is
    /// being rebuilt. A retiring worker runs its copy before it leaves, unless the pool is paused, or the worker
    /// has yet to start or would first have to be rebuilt, as after a crash or at `max_jobs`. Such a copy ends with
    /// [`JobError::WorkerStopped`], and so does that of a worker which has used up its start attempts.
    pub fn broadcast<M>(&self, message: M) -> Completion<Vec<Result<M::Result, JobError>>>
    where
        W: Handler<M>,
        M: Message<Result: Send> + Clone + Send + 'static,
    {
        let send_to = |worker| {
            let mut options = RawOptions::NONE;
            options.rare().only_on = Some(worker as u32);
            let terms = Terms { bounded: false, ..self.terms(WhenFull::Refuse) };
            self.request(message.clone(), options, Listener::Caller, terms).into()
        };
        let handles: Vec<JobHandle<M::Result>> =
            self.engine.jobs.open_workers().into_iter().map(send_to).collect();
        Completion::new(join_all(handles))
    }

    /// The supervisor's address, for code that expects an actix actor. It keeps the pool open.
    ///
    /// Its jobs take one more hop, and its mailbox has no bound, so its `try_send` acts as
    /// `do_send`. A `JobError` reaches the caller as `MailboxError::Closed`, and the dead letters with its
    /// reason. Once the pool has ended the address is disconnected, and actix drops what is sent to it.
    ///
    /// Its `send` does wait for room, and a refusal too is `MailboxError::Closed`. A job counts as sent when it
    /// reaches the supervisor. A later job from the handle may overtake it, but a later `wait_idle` or `close` does
    /// not.
    #[must_use]
    pub fn addr(&self) -> Addr<PoolSupervisor<W>> {
        Inlet::addr(&self.engine)
    }

    /// The [address](Self::addr), for one type of message.
    #[must_use]
    pub fn recipient<M>(&self) -> Recipient<M>
    where
        W: Handler<M>,
        M: Message<Result: Send> + Send + 'static,
    {
        self.addr().recipient()
    }

    #[inline]
    pub(crate) fn request<M>(
        &self,
        message: M,
        options: RawOptions,
        listener: Listener,
        terms: Terms,
    ) -> Reply<M::Result>
    where
        W: Handler<M>,
        M: Message<Result: Send> + Send + 'static,
    {
        let jobs = &self.engine.jobs;
        Reply::new(Arc::clone(jobs), jobs.ask::<W, M>(message, options, (listener, None), terms))
    }

    #[inline]
    pub(super) fn try_send_with<M>(&self, message: M, options: RawOptions) -> Result<(), Refused<M>>
    where
        W: Handler<M>,
        M: Message<Result: Send> + Send + 'static,
    {
        let sent = self.engine.jobs.try_tell::<W, M>(message, options, self.terms(WhenFull::Refuse));
        sent.inspect_err(|_| self.engine.status.count_refusal())
    }
}

/// # Looking
impl<W> Pool<W> {
    /// The counts of workers and jobs.
    #[must_use]
    pub fn stats(&self) -> Stats {
        self.engine.control.stats()
    }

    /// What each worker is doing and why jobs wait, with a diagnosis in one sentence.
    ///
    /// It answers at once on any thread, whatever blocks. It walks no queue, and reads a few words of each worker.
    #[must_use]
    pub fn snapshot(&self) -> Snapshot {
        self.engine.control.snapshot()
    }

    /// The counts of each category that a job has had.
    #[must_use]
    pub fn categories(&self) -> BTreeMap<String, CategoryStats> {
        self.engine.jobs.category_stats().map(|(name, stats)| (name.to_string(), stats)).collect()
    }

    /// Whether the pool is open, paused, closing, and so on.
    #[must_use]
    pub fn state(&self) -> PoolState {
        self.engine.status.state()
    }

    /// The pool's name.
    #[must_use]
    pub fn name(&self) -> &str {
        &self.engine.config.name
    }

    /// The events from now on, up to [`Event::Closed`].
    ///
    /// A listener that falls more than 1,024 behind gets [`Event::Missed`], and slows nothing.
    ///
    /// Each listener gets every event, and none keeps the pool open.
    ///
    /// ```
    /// use actix_pool::{Event, PoolSupervisor};
    /// use futures::{StreamExt, executor::block_on};
    ///
    /// let pool = PoolSupervisor::closures().workers(1).start()?;
    /// let events = pool.events();
    /// pool.resize(2);
    /// pool.close();
    /// assert!(block_on(events.collect::<Vec<_>>()).contains(&Event::Resized { from: 1, to: 2 }));
    /// # Ok::<(), actix_pool::StartError>(())
    /// ```
    #[must_use]
    pub fn events(&self) -> BoxStream<'static, Event> {
        self.engine.status.events()
    }

    /// The live job with this [id](crate::JobOptions::id).
    pub fn find(&self, id: impl ToString) -> Option<JobInfo> {
        self.engine.jobs.find(&id.to_string()).map(|record| record.info(&self.engine.config.clock))
    }

    /// Cancels the live job with this id, as [`JobHandle::cancel`] does, and says whether there was one.
    pub fn cancel(&self, id: impl ToString) -> bool {
        self.engine
            .jobs
            .find(&id.to_string())
            .is_some_and(|record| self.engine.jobs.cancel(&record, JobError::Cancelled))
    }

    /// Waits until the live job with this id has started. Gives `false` if there is none, or it ends unstarted.
    pub fn wait_started(&self, id: impl ToString) -> Completion<bool> {
        super::reply::when_started(self.engine.jobs.find(&id.to_string()).as_deref())
    }
}

impl<W> Clone for Pool<W> {
    fn clone(&self) -> Self {
        Self::new(Arc::clone(&self.engine), self.holder.clone())
    }
}

impl<W> fmt::Debug for Pool<W> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Pool")
            .field("name", &self.name())
            .field("state", &self.state())
            .finish_non_exhaustive()
    }
}
