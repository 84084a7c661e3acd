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
    ///
    /// The pool starts at the minimum, or at [`workers`](Self::workers). For no maximum, end the range at
    /// [`MAX_WORKERS`](crate::MAX_WORKERS).
    ///
    /// It adds no worker while it is paused, nor for a job that one would not help: a job that is delayed, backs
    /// off, or waits behind another of its key or for its category. The first job of a key does count, even if its
    /// own worker is busy, since more workers are what lets later keys spread.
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
    ///
    /// A worker retires once the pool has had one to spare for this long without a break, or with zero as soon as
    /// it is idle. The pool times the surplus and not each worker, so it shrinks under round-robin dispatch too,
    /// and bursts that come closer together start and retire nobody. If waiting jobs need that worker when the time
    /// is up, the pool looks again after another `timeout`, and no sooner than 100 ms.
    pub fn idle_timeout(mut self, timeout: Duration) -> Self {
        self.config.idle_timeout = timeout;
        self
    }

    /// Lets a function decide the size, or has the pool [find it](Scaler::adaptive).
    ///
    /// Set [`bounds`](Self::bounds) too, or it may ask for up to [`MAX_WORKERS`](crate::MAX_WORKERS). A period of
    /// zero is an error, and so is a scaler together with [`elastic`](Self::elastic).
    pub fn scaler(mut self, scaler: Scaler) -> Self {
        self.scaler = Some(scaler);
        self
    }

    /// Retires a worker at this age, between jobs, and replaces it if it is still needed.
    ///
    /// At most a quarter of the workers are replaced at once. The others serve on until their turn.
    ///
    /// The new actor has the same id and mailbox. It is no crash, and does not count in `restarts`. Zero is an
    /// error.
    pub fn max_lifetime(mut self, lifetime: Duration) -> Self {
        self.config.max_lifetime = lifetime;
        self
    }

    /// Replaces a worker after this many jobs. The first workers get unequal, smaller shares, so
    /// that they do not leave together.
    ///
    /// As with [`max_lifetime`](Self::max_lifetime), the id and the mailbox stay. 0 is an error.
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
    ///
    /// Every worker on that thread counts as stuck, from [`WorkerStuck`](crate::Event::WorkerStuck) until
    /// [`WorkerRecovered`](crate::Event::WorkerRecovered). The blocking job is not interrupted, and copies of a
    /// broadcast stay. A job that only awaits is never stuck: limit that with [`job_timeout`](Self::job_timeout).
    ///
    /// It measures wall time, so choose a limit well above the pauses of a busy machine. Zero is an error, and so
    /// is this together with [`on_current_arbiter`](Self::on_current_arbiter).
    pub fn stuck_after(mut self, limit: Duration) -> Self {
        self.config.stuck_after = Some(limit);
        self
    }

    /// Replaces stuck workers on new threads, up to `most` at a time. Each retires when it lets go.
    ///
    /// It needs [`stuck_after`](Self::stuck_after). Blocked threads do not count toward [`threads`](Self::threads).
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
    ///
    /// 0 is an error. If the operating system refuses a thread, the worker shares an existing one. With none, that
    /// is a failed start.
    ///
    /// A thread starts with its first worker, and ends with its last. If workers have spawned tasks there, such as
    /// a shared client's connection, it stays until they end or the pool does, and serves the next worker. That
    /// holds for the factory and `started` too, so give a loop that belongs to one actor to `ctx.spawn` or
    /// `run_interval`, which end with it. A socket or timer that no task of that thread holds does not keep it, and
    /// fails once it has ended: make those outside the pool, or use [`blocking`](Self::blocking), whose runtime
    /// lasts as long as the pool.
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
    ///
    /// It needs a running `System`. Never block that thread on the pool's futures, since the workers run there too.
    /// It cannot go with `blocking`, `outlive_system`, `stuck_after` or `stack_size`.
    pub fn on_current_arbiter(mut self) -> Self {
        self.config.on_current_arbiter = true;
        self
    }

    /// The stack size of the workers' threads, from 64 KiB to 1 GiB, in bytes. The default is Rust's.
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
    ///
    /// It runs on the sender's thread.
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
    ///
    /// With `true`, keys that share a worker wait for each other, even beside idle workers, and a job that awaits a
    /// child of another key deadlocks if the two share one. The workers that an elastic pool adds take only keys
    /// that have no worker yet.
    ///
    /// # A key's worker
    ///
    /// The pool remembers workers by bucket, so a key costs no memory once its jobs have ended. Keys hash into
    /// 16,384 buckets, a table of 64 KiB that is made for the first key.
    ///
    /// | Event | The key's worker |
    /// |---|---|
    /// | the first job in its bucket | the next worker in turn, busy or not. With no workers, or in an elastic pool that is all busy and can grow, whichever takes the job |
    /// | the key is idle, for however long, or another worker retires | stays |
    /// | its worker is busy and another is idle | stays, and the job waits: keyed jobs are never stolen |
    /// | its worker crashes, or is replaced for `max_jobs` or `max_lifetime` | stays: the same id, with a new actor |
    /// | its worker retires, or is stuck | changes, once the key's running job has let go |
    /// | the pool grows | stays, with the exception below |
    ///
    /// So that new workers do not go unused, one that holds more than 1.25 × 16,384 / *workers* + 8 buckets gives
    /// some up. That is 10,248 buckets in a pool of 2, and 328 in a pool of 64. A key never moves in this way while
    /// it has a live job. Treat what an actor keeps for a key as a cache, which a crash or a move empties.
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
    ///
    /// The limit is exact, however many threads send, and running jobs do not count. A job that could start at
    /// once, on a worker that is idle or that [`elastic`](Self::elastic) can add, needs no room.
    ///
    /// Senders that wait for room get it in the order of their calls within each tenant, whatever their priority,
    /// and an idle worker goes to the first whose job could start. `try_send` never takes room, or a worker, that
    /// one of them could use. With a capacity of 4,096 or more, they enter up to 1 ms after room appears, or as
    /// soon as a worker is idle.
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
    ///
    /// They are then refused with [`Refusal::TimedOut`](crate::Refusal::TimedOut). With zero, so is any sender that
    /// would wait.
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
    ///
    /// - The capacity pushes back on senders as ever, and deadlines apply.
    /// - Idle time and pauses save up no burst. A start that is up to 3 ms late keeps to the schedule, so a high
    ///   rate holds on coarse timers.
    /// - Each turn goes to the highest priority that could start, with or without a key. A retry takes a turn. A
    ///   job that is cancelled or expires takes none.
    /// - `close` keeps to the rate. `stop` does not wait for it.
    /// - Zero jobs, or a period of zero, is an error.
    pub fn rate_limit(mut self, jobs: usize, period: Duration) -> Self {
        self.rate_limit = Some((jobs, period));
        self
    }

    /// Runs at most `jobs` of a category at once. Those that wait for it hold up no other job.
    ///
    /// - They hold no worker and do not make an elastic pool grow, but take places in the capacity. They go by
    ///   priority, and then oldest first.
    /// - Each running job holds one permit, after a timeout or a cancel until its handler has let go. A job that is
    ///   delayed, backs off, waits behind another of its key or is tied to a busy worker holds none.
    /// - 0 is an error.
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
    ///
    /// A [`blocking`](Self::blocking) pool also has a thread `NAME-io`, and one that hosts a `System` has
    /// `NAME-system`.
    pub fn name(mut self, name: impl Into<String>) -> Self {
        self.config.name = name.into();
        self
    }

    /// Where events and dead letters are logged. The default is the `log` facade.
    ///
    /// Each record has the key `pool`, the pool's name. A job that succeeds logs nothing. Line breaks and control
    /// characters in names, ids and panic messages are escaped.
    ///
    /// | Level | Message | Other keys |
    /// |---|---|---|
    /// | info | `worker started`, `worker recovered` | `worker` |
    /// | info | `worker retired` | `worker`, `reason` |
    /// | error | `worker crashed`, also for a failed start | `worker`, `reason`, the `job`, `id` and `type` of its job if it had one, and a `hint` where `blocking()` would have prevented it |
    /// | warning | `worker stuck` | `worker`, and the `job`, `id` and `type` of its job if it has one |
    /// | info | `pool resized` | `from`, `to` |
    /// | info | `pool paused`, `pool resumed` | |
    /// | warning | `pool overloaded`, `breaker opened` | |
    /// | warning | `overload ended` | `shed` |
    /// | info | `breaker closed` | |
    /// | info | `pool closing`, `pool closed` | `cause` |
    /// | warning | `System ends before its pool`: it was stopped, or dropped as at the end of `main` | `jobs`, how many the pool had, and `hint` |
    /// | warning, or info for a cancelled job | `dead letter` | `reason`, `job`, `id`, `type`, `attempts` |
    /// | error | `panic contained` | `message`, and `in`: a hook, middleware, the router, the queue, the scaler, or a worker's end or clean-up |
    ///
    /// Shed jobs are not logged singly.
    pub fn logger(mut self, logger: slog::Logger) -> Self {
        self.config.users.logger = logger;
        self
    }

    /// Receives, in place of the log, each job that fails or is refused with nobody waiting for it.
    ///
    /// The hook runs on whichever thread ends the job, so it should be quick. It may call the pool.
    ///
    /// A panic in it is logged. Letters that the hook itself causes reach it four deep, and are then logged. For a
    /// stream of letters, let it feed a channel.
    pub fn on_dead_letter(mut self, hook: impl Fn(DeadLetter) + Send + Sync + 'static) -> Self {
        self.config.users.on_dead_letter = Some(Box::new(hook));
        self
    }
}
