//! The builder's settings.

use std::any::{Any, TypeId};
use std::ops::RangeInclusive;
use std::time::Duration;

use actix::{Handler, Message};

use super::PoolBuilder;
use crate::job::JobOptions;
use crate::policy::{Dispatch, JobQueue, Middleware, Order, Overflow, Restart, Scaler, WorkerLoad};
use crate::report::DeadLetter;

/// Sets one entry of a short list.
fn replace<K: PartialEq, V>(entries: &mut Vec<(K, V)>, key: K, value: V) {
    entries.retain(|(other, _)| *other != key);
    entries.push((key, value));
}

/// # Size
impl<W> PoolBuilder<W> {
    /// The size at start, at most [`MAX_WORKERS`](crate::MAX_WORKERS). With 0, jobs wait.
    ///
    /// The default is the number of cores, or the minimum if the pool is elastic.
    pub fn workers(mut self, workers: usize) -> Self {
        self.workers = Some(workers);
        self
    }

    /// Adds a worker whenever a job would otherwise wait, and retires idle ones, within `range`.
    pub fn elastic(mut self, range: RangeInclusive<usize>) -> Self {
        self.config.elastic = true;
        self.bounds(range)
    }

    /// The sizes that `resize`, `grow`, `shrink` and a scaler must keep within. It shares its range with
    /// [`elastic`](Self::elastic), and the later call wins.
    pub fn bounds(mut self, range: RangeInclusive<usize>) -> Self {
        self.bounds = range;
        self
    }

    /// How long an elastic pool keeps a worker that it does not need. The default is 60 s.
    pub fn idle_timeout(mut self, timeout: Duration) -> Self {
        self.config.idle_timeout = timeout;
        self
    }

    /// Lets a function decide the size, or has the pool [find it](Scaler::adaptive).
    pub fn scaler(mut self, scaler: Scaler) -> Self {
        self.scaler = Some(scaler);
        self
    }

    /// Retires a worker at this age, between jobs, and replaces it if it is still needed.
    ///
    /// At most a quarter of the workers are replaced at once. The others serve on until their turn.
    pub fn max_lifetime(mut self, lifetime: Duration) -> Self {
        self.config.max_lifetime = lifetime;
        self
    }

    /// Replaces a worker after this many jobs. The first workers get unequal, smaller shares, so
    /// that they do not leave together.
    pub fn max_jobs(mut self, jobs: usize) -> Self {
        self.config.max_jobs = jobs;
        self
    }
}

/// # Health
impl<W> PoolBuilder<W> {
    /// How crashes and failed starts are treated.
    pub fn restart(mut self, policy: Restart) -> Self {
        self.config.restart = policy;
        self
    }

    /// Reports a worker that blocks its thread this long. Until it lets go, that thread gets no
    /// jobs, and those that waited for it move on.
    pub fn stuck_after(mut self, limit: Duration) -> Self {
        self.config.stuck_after = Some(limit);
        self
    }

    /// Replaces stuck workers on new threads, up to `most` at a time. Each retires when it lets go.
    pub fn replace_stuck(mut self, most: usize) -> Self {
        self.config.replace_stuck = most;
        self
    }
}

/// # Threads
impl<W> PoolBuilder<W> {
    /// The most threads for workers. The default is 64, or the cores if they are more. A
    /// [`blocking`](Self::blocking) pool has no limit by default.
    ///
    /// Each worker has its own until there are this many, and then they share. A blocking handler
    /// holds up every worker on its thread.
    pub fn threads(mut self, threads: usize) -> Self {
        self.threads = Some(threads);
        self
    }

    /// Lets the factory, the handlers and the worker's `Drop` do whatever they may do under `SyncArbiter`:
    /// call a synchronous client that has a runtime of its own, `Runtime::block_on`, `blocking_send` or
    /// `blocking_lock`. Without this, tokio panics at those.
    ///
    /// The worker is the same actor, and its timers, async handlers and `actix::spawn` work as ever, but tokio's
    /// budget makes none of its futures yield. Each has a thread of its own, unless [`threads`](Self::threads) says otherwise. That thread has no
    /// `Arbiter::current()`. One more thread drives the timers and I/O of all, and runs what `tokio::spawn` is given.
    ///
    /// ```
    /// use actix_pool::{Blocking, PoolSupervisor};
    ///
    /// let pool = PoolSupervisor::closures().blocking().start()?;
    /// let (rows, mut received) = tokio::sync::mpsc::channel(1);
    /// pool.do_send(Blocking(move || rows.blocking_send("a row")));
    /// assert_eq!(received.blocking_recv(), Some("a row"));
    /// # Ok::<(), actix_pool::StartError>(())
    /// ```
    pub fn blocking(mut self) -> Self {
        self.config.blocking = true;
        self
    }

    /// Gives the pool a `System` of its own, even when it is started inside one. It and its address then work on
    /// when the caller's `System` stops, as actix-web's does on SIGTERM.
    ///
    /// In a worker, `System::current()` and the system services are then the pool's.
    pub fn outlive_system(mut self) -> Self {
        self.config.outlives_system = true;
        self
    }

    /// Runs the workers and the supervisor on the arbiter that calls `start`, and on its clock.
    ///
    /// This suits cheap async workers, and tests with paused time. A blocking handler blocks the
    /// pool's timers too.
    pub fn on_current_arbiter(mut self) -> Self {
        self.config.on_current_arbiter = true;
        self
    }

    /// The stack size of the workers' threads, in bytes.
    pub fn stack_size(mut self, bytes: usize) -> Self {
        self.config.stack_size = Some(bytes);
        self
    }
}

/// # Queueing
impl<W> PoolBuilder<W> {
    /// Which mailbox a job goes to. The default is [`Dispatch::LeastLoaded`].
    pub fn dispatch(mut self, dispatch: Dispatch) -> Self {
        self.config.dispatch = dispatch;
        self
    }

    /// Lets a function pick a worker's id for each message, when it is sent.
    ///
    /// Where it gives `None`, an unknown id or a panic, the dispatch decides. A key, a priority or a
    /// retry goes its own way, as does a job that a full pool accepts for a free worker. Any other
    /// stays where it is sent if [stealing](Self::steal) is off.
    pub fn router(
        mut self,
        router: impl Fn(&dyn Any, &[WorkerLoad]) -> Option<usize> + Send + Sync + 'static,
    ) -> Self {
        self.config.users.router = Some(Box::new(router));
        self
    }

    /// Whether an idle worker takes jobs that wait in another's mailbox. The default is `true`.
    pub fn steal(mut self, steal: bool) -> Self {
        self.config.steal = steal;
        self
    }

    /// Whether a [key](JobOptions::key) stays with one worker, so that this can cache what belongs to it. The
    /// default is `true`.
    ///
    /// With `false`, the jobs of a key still run one at a time and in order, but any idle worker takes the next, and an
    /// elastic pool grows for it. So no key ever waits for another.
    pub fn key_affinity(mut self, affinity: bool) -> Self {
        self.config.key_affinity = affinity;
        self
    }

    /// The order among jobs of one priority. The default is [`Order::Fifo`].
    pub fn order(mut self, order: Order) -> Self {
        self.config.order = order;
        self
    }

    /// Lets a queue of your own order the jobs, in place of priority and [`order`](Self::order).
    /// Implies [`Dispatch::Shared`].
    pub fn queue(mut self, queue: impl JobQueue) -> Self {
        self.config.users.queue = Some(Box::new(queue));
        self
    }

    /// The most jobs that may wait in the whole pool. The default is 65,536.
    ///
    /// `do_send`, jobs from `ctx.pool()`, broadcasts and retries pass it. With 0, a job is accepted only
    /// while a worker is free. One job may then wait for its key's worker, its delay, its category or
    /// the rate limit.
    pub fn capacity(mut self, jobs: usize) -> Self {
        self.config.capacity = jobs;
        self
    }

    /// What a full pool does with one more job. The default is [`Overflow::Wait`].
    pub fn overflow(mut self, overflow: Overflow) -> Self {
        self.config.overflow = overflow;
        self
    }

    /// Limits how long `send` and `submit` wait for room.
    pub fn room_timeout(mut self, limit: Duration) -> Self {
        self.config.room_timeout = limit;
        self
    }
}

/// # Jobs
impl<W> PoolBuilder<W> {
    /// Limits the running time of every job that has no timeout of its own.
    pub fn job_timeout(mut self, limit: Duration) -> Self {
        self.config.job_timeout = Some(limit);
        self
    }

    /// Sets the options of every job of type `M`, however it is sent. A second call for `M` replaces the first.
    pub fn options<M: Message + 'static>(mut self, options: JobOptions<M>) -> Self
    where
        W: Handler<M>,
    {
        replace(&mut self.config.users.options, TypeId::of::<M>(), options.raw);
        self
    }

    /// Starts at most `jobs` attempts in each `period`, evenly spaced. The others wait.
    pub fn rate_limit(mut self, jobs: usize, period: Duration) -> Self {
        self.rate_limit = Some((jobs, period));
        self
    }

    /// Runs at most `jobs` of a category at once. Those that wait for it hold up no other job.
    pub fn category_limit(mut self, category: impl AsRef<str>, jobs: usize) -> Self {
        replace(&mut self.config.category_limits, category.as_ref().into(), jobs);
        self
    }

    /// Adds middleware around every job.
    pub fn middleware(mut self, middleware: impl Middleware) -> Self {
        self.config.users.middleware.push(Box::new(middleware));
        self
    }
}

/// # Reporting
impl<W> PoolBuilder<W> {
    /// The pool's name in logs and metrics. Its threads are `NAME-0`, `NAME-1`, … and
    /// `NAME-supervisor`. The default is `pool`.
    pub fn name(mut self, name: impl Into<String>) -> Self {
        self.config.name = name.into();
        self
    }

    /// Where events and dead letters are logged. The default is the `log` facade.
    pub fn logger(mut self, logger: slog::Logger) -> Self {
        self.config.users.logger = logger;
        self
    }

    /// Receives, in place of the log, each job that fails or is refused with nobody waiting for it.
    ///
    /// The hook runs on whichever thread ends the job, so it should be quick. It may call the pool.
    pub fn on_dead_letter(mut self, hook: impl Fn(DeadLetter) + Send + Sync + 'static) -> Self {
        self.config.users.on_dead_letter = Some(Box::new(hook));
        self
    }
}
