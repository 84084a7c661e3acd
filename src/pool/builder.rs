//! Making a builder, and starting a pool from it.

use std::fmt::{self, Display};
use std::ops::RangeInclusive;
use std::time::Duration;

use actix::{Actor, Context};
use futures::future::{FutureExt, TryFutureExt, ready};

use super::Pool;
use crate::clock::spacing;
use crate::engine::Config;
use crate::error::{SizeError, StartError};
use crate::guard::Guarded;
use crate::policy::{Overflow, Rule, Scaler};
use crate::supervisor::{PoolSupervisor, launch};
use crate::worker::Factory;
use crate::worker_set::{Bounds, MAX_WORKERS};

/// The settings of a pool that is yet to start, from [`PoolSupervisor::builder`].
///
/// A duration of 30 years or more, such as `Duration::MAX`, means never, and a limit of `usize::MAX` means none. A
/// setting that makes no sense is reported by [`start`](Self::start).
#[must_use = "a builder does nothing until `start` is called"]
pub struct PoolBuilder<W> {
    factory: Factory<W>,
    pub(crate) config: Config,
    pub(super) workers: Option<usize>,
    pub(super) threads: Option<usize>,
    pub(super) bounds: RangeInclusive<usize>,
    pub(super) rate_limit: Option<(usize, Duration)>,
    pub(super) scaler: Option<Scaler>,
    /// Adds an integration, once the other settings are known.
    pub(crate) before_start: Option<fn(&mut Config)>,
}

impl<W: Actor<Context = Context<W>>> PoolSupervisor<W> {
    /// Begins a pool whose workers come from `factory`.
    ///
    /// The factory runs on the worker's thread, at its start and after each crash, so `W` need not
    /// be `Send`. A panic in it is a failed start, which is [retried](crate::Restart). Surviving any
    /// panic needs `panic = "unwind"`, Rust's default.
    ///
    /// ```
    /// # use actix::prelude::*;
    /// # use actix_pool::PoolSupervisor;
    /// struct Worker;
    /// impl Actor for Worker { type Context = Context<Self>; }
    ///
    /// let pool = PoolSupervisor::builder(|| Worker).elastic(1..=8).capacity(100).start()?;
    /// # futures::executor::block_on(pool.close());
    /// # Ok::<(), actix_pool::StartError>(())
    /// ```
    ///
    /// # The actor in a pool
    ///
    /// Messages and replies must be `Send`. Each worker is a real actor in a real context:
    ///
    /// | In the actor | In a pool |
    /// |---|---|
    /// | `started` | Runs each time the worker is built. No job starts until its `ctx.wait`s are over. A panic in it is a failed start. |
    /// | `ctx.wait` | Holds back the worker's next job. Other workers steal what waits for it. |
    /// | Timers, streams, spawned futures | Run between jobs and while a job awaits: one that is due waits for one more job at most, or a few milliseconds of short ones. They end with the actor. A panic in one is a crash. |
    /// | `ctx.address()`, `ctx.notify` | Reach this one actor until it is rebuilt. Such messages are not jobs: they are not counted, and may be handled while a job awaits. |
    /// | `ctx.stop()` | Counts as a crash. A `StreamHandler` calls it when its stream ends, unless you override `finished`. |
    /// | `stopping` | `Running::Continue` undoes a `ctx.stop()`, but not a retirement or a shutdown. |
    /// | `stopped` | Runs whenever the actor ends, except after a panic. Put clean-up that must always run in `Drop`. |
    /// | `ctx.terminate()` | Counts as a crash. Outside a job's handler, do not follow `cancel_future` with it: actix then spins for ever in any context that has another future, as a worker's always has. Use `ctx.stop()`. |
    ///
    /// A crash leaves the other workers of its thread alone, and the process's panic hook still prints each panic.
    /// A panic in `stopped`, a hook, or the `Drop` of a worker, an unrun message or an unclaimed reply costs no
    /// job. One in a hook or at a worker's end is logged as `panic contained`.
    ///
    /// # tokio's budget
    ///
    /// tokio makes a task yield after 128 operations, which `futures::executor::block_on` cannot do, so it would
    /// hang. That budget is lifted for the factory, `started`, jobs' handlers, hooks, `stopped` and `Drop`, and
    /// each poll of a job's future has a whole one. The actor's timers and own messages share one, as in any actor.
    /// With [`blocking`](PoolBuilder::blocking) there is none at all.
    pub fn builder(factory: impl Fn() -> W + Send + Sync + 'static) -> PoolBuilder<W> {
        Self::try_builder(move |_| Ok::<W, std::convert::Infallible>(factory()))
    }

    /// As [`builder`](Self::builder), for a factory that takes the worker's id and may fail.
    ///
    /// Ids count from 0. A rebuilt worker keeps its id, and a new one takes the lowest that is free.
    pub fn try_builder<E: Display + 'static>(
        factory: impl Fn(usize) -> Result<W, E> + Send + Sync + 'static,
    ) -> PoolBuilder<W> {
        Self::async_builder(move |id| ready(factory(id)))
    }

    /// As [`try_builder`](Self::try_builder), for a factory that has to wait: for a connection, say.
    pub fn async_builder<F, E>(factory: impl Fn(usize) -> F + Send + Sync + 'static) -> PoolBuilder<W>
    where
        F: Future<Output = Result<W, E>> + 'static,
        E: Display,
    {
        PoolBuilder {
            factory: Guarded::new(Box::new(move |id| {
                factory(id).map_err(|error| error.to_string()).boxed_local()
            })),
            config: Config::default(),
            workers: None,
            threads: None,
            bounds: 0..=MAX_WORKERS,
            rate_limit: None,
            scaler: None,
            before_start: None,
        }
    }
}

impl<W: Actor<Context = Context<W>>> PoolBuilder<W> {
    /// Starts the pool. It takes jobs at once, and [`Pool::ready`] waits for its workers.
    ///
    /// Inside an actix `System`, the pool's arbiters belong to it and stop with it. Anywhere else,
    /// and with [`outlive_system`](Self::outlive_system), the pool hosts a `System` of its own.
    ///
    /// # Errors
    ///
    /// If a setting makes no sense, or the supervisor gets no thread.
    pub fn start(mut self) -> Result<Pool<W>, StartError> {
        let workers = self.settle_size()?;
        let default_threads = if self.config.blocking { MAX_WORKERS } else { self.config.threads };
        self.config.threads = self.threads.unwrap_or(default_threads);
        self.check()?;
        self.config.start_interval = self.rate_limit.map(start_interval).transpose()?;
        if let Some(Rule::Adaptive(attempts)) = self.scaler.as_ref().map(|scaler| &scaler.rule) {
            self.config.users.middleware.push(Box::new(attempts.clone()));
        }
        if let Some(integrate) = self.before_start {
            integrate(&mut self.config);
        }
        self.config.derive();
        let (engine, addr) = launch(self.config, workers, self.factory, self.scaler)?;
        Ok(Pool::owning(engine, addr))
    }
}

impl<W> PoolBuilder<W> {
    fn settle_size(&mut self) -> Result<usize, StartError> {
        let config = &mut self.config;
        let invalid =
            |setting| move |error: SizeError| StartError::Invalid { setting, problem: error.to_string() };
        let (min, max) = (*self.bounds.start(), *self.bounds.end());
        config.bounds = Bounds::new(min, max, config.elastic).map_err(invalid(if config.elastic {
            "elastic"
        } else {
            "bounds"
        }))?;
        let default = if config.elastic { min } else { config.cores.clamp(min, max) };
        config.bounds.check(self.workers.unwrap_or(default) as i128).map_err(invalid("workers"))
    }

    fn check(&self) -> Result<(), StartError> {
        const AT_LEAST_ONE: &str = "it must be at least 1";
        const NOT_ZERO: &str = "it must be longer than zero";
        let config = &self.config;
        let is_zero = |duration: Option<Duration>| duration == Some(Duration::ZERO);
        let needs_threads = "it needs threads of the pool's own, so it cannot go with `on_current_arbiter`";
        let bad_option =
            config.users.options.iter().find_map(|(_, options)| options.rare.as_ref()?.problem());
        let faults = [
            (config.threads == 0, "threads", AT_LEAST_ONE),
            (config.max_jobs == 0, "max_jobs", AT_LEAST_ONE),
            (config.max_lifetime.is_zero(), "max_lifetime", NOT_ZERO),
            (is_zero(config.stuck_after), "stuck_after", NOT_ZERO),
            (config.stuck_after.is_some() && config.on_current_arbiter, "stuck_after", needs_threads),
            (config.stack_size.is_some() && config.on_current_arbiter, "stack_size", needs_threads),
            (config.blocking && config.on_current_arbiter, "blocking", needs_threads),
            (config.outlives_system && config.on_current_arbiter, "outlive_system", needs_threads),
            (
                config.stack_size.is_some_and(|size| !(64 << 10..=1 << 30).contains(&size)),
                "stack_size",
                "it must be between 64 KiB and 1 GiB",
            ),
            (
                config.replace_stuck > 0 && config.stuck_after.is_none(),
                "replace_stuck",
                "it needs `stuck_after`",
            ),
            (config.restart.start_attempts == 0, "restart", "`start_attempts` must be at least 1"),
            (
                config.restart.never_retries_a_start()
                    && (config.elastic || matches!(config.overflow, Overflow::Grow(_))),
                "restart",
                "`start_backoff` must end, as a pool that grows by itself would try another worker at once",
            ),
            (config.gatherings.iter().any(|of| of.most == 0), "gather", AT_LEAST_ONE),
            (
                config
                    .gatherings
                    .iter()
                    .any(|of| config.shed_after.is_some_and(|shed| of.wait >= shed && !of.wait.is_zero())),
                "gather_within",
                "its wait must be shorter than that of `shed_after`",
            ),
            (is_zero(config.shed_after), "shed_after", NOT_ZERO),
            (
                config.breaker.is_some_and(|(failures, _)| failures == 0),
                "breaker",
                "its failures must be at least 1",
            ),
            (
                config.breaker.is_some_and(|(_, backoff)| backoff.starts_with_never()),
                "breaker",
                "its backoff must end, or no job would ever probe",
            ),
            (
                config.users.tenants.is_some() && config.users.queue.is_some(),
                "tenants",
                "it cannot go with `queue`, which decides the order alone",
            ),
            (config.category_limits.iter().any(|(_, limit)| *limit == 0), "category_limit", AT_LEAST_ONE),
            (
                is_zero(self.scaler.as_ref().map(|scaler| scaler.period)),
                "scaler",
                "its period must be longer than zero",
            ),
            (
                self.scaler.is_some() && config.elastic,
                "scaler",
                "it cannot go with `elastic`; use `bounds` to limit it",
            ),
            (
                self.scaler.as_ref().is_some_and(|scaler| matches!(scaler.rule, Rule::Adaptive(_)))
                    && self.bounds == (0..=MAX_WORKERS),
                "scaler",
                "an adaptive scaler needs `bounds`",
            ),
            (bad_option.is_some(), "options", bad_option.unwrap_or_default()),
        ];
        match faults.into_iter().find(|(at_fault, ..)| *at_fault) {
            Some((_, setting, problem)) => Err(StartError::Invalid { setting, problem: problem.to_owned() }),
            None => Ok(()),
        }
    }
}

pub(super) fn start_interval((jobs, period): (usize, Duration)) -> Result<Duration, StartError> {
    let problem = "the jobs and the period must be above zero".to_owned();
    spacing(jobs, period).ok_or(StartError::Invalid { setting: "rate_limit", problem })
}

impl<W> fmt::Debug for PoolBuilder<W> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PoolBuilder")
            .field("name", &self.config.name)
            .field("workers", &self.workers)
            .field("bounds", &self.bounds)
            .field("capacity", &self.config.capacity)
            .finish_non_exhaustive()
    }
}
