//! A pool's settings.

use std::any::{Any, TypeId};
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use slog::Drain;

use crate::clock::Clock;
use crate::guard::{Guarded, discard_where_it_may_block};
use crate::job::{Gathering, RawOptions};
use crate::policy::{Backoff, Dispatch, JobQueue, Middleware, Order, Overflow, Restart, Share, WorkerLoad};
use crate::report::{DeadLetter, Stats};
use crate::worker_set::{Bounds, MAX_WORKERS};

type Router = Box<dyn Fn(&dyn Any, &[WorkerLoad]) -> Option<usize> + Send + Sync>;

type Shares = Box<dyn Fn(&str) -> Share + Send + Sync>;

/// Is shown the pool's numbers. It is users' code.
pub(crate) trait Meter: Send + Sync {
    /// On the supervisor's thread, soon after the stats have changed.
    fn show(&self, stats: &Stats);
    /// On the worker's thread, when an attempt starts.
    fn waited(&self, time: Duration);
    /// On the worker's thread, when it lets go of an attempt.
    fn ran(&self, time: Duration);
}

pub(crate) struct Config {
    pub(crate) name: String,
    pub(crate) clock: Clock,
    pub(crate) on_current_arbiter: bool,
    pub(crate) cores: usize,
    /// Into how many pieces the workers' counts and the keys are split, so that threads seldom meet at one.
    pub(crate) stripes: usize,
    pub(crate) key_shards: usize,
    pub(crate) bounds: Bounds,
    pub(crate) elastic: bool,
    pub(crate) idle_timeout: Duration,
    pub(crate) max_lifetime: Duration,
    pub(crate) max_jobs: usize,
    pub(crate) restart: Restart,
    pub(crate) stuck_after: Option<Duration>,
    pub(crate) replace_stuck: usize,
    pub(crate) threads: usize,
    pub(crate) stack_size: Option<usize>,
    pub(crate) blocking: bool,
    pub(crate) outlives_system: bool,
    pub(crate) dispatch: Dispatch,
    pub(crate) order: Order,
    pub(crate) steal: bool,
    pub(crate) capacity: usize,
    pub(crate) overflow: Overflow,
    pub(crate) room_timeout: Duration,
    pub(crate) job_timeout: Option<Duration>,
    /// The time between two starts, under the rate limit that the pool starts with.
    pub(crate) start_interval: Option<Duration>,
    pub(crate) shed_after: Option<Duration>,
    /// How many failures in a row open it, and for how long.
    pub(crate) breaker: Option<(usize, Backoff)>,
    pub(crate) category_limits: Vec<(Arc<str>, usize)>,
    pub(crate) gatherings: Vec<Gathering>,
    pub(crate) key_affinity: bool,
    /// Every job gets a record, and is timed.
    pub(crate) times_all: bool,
    pub(crate) users: Guarded<Users>,
}

/// The settings that hold users' code.
pub(crate) struct Users {
    pub(crate) logger: slog::Logger,
    pub(crate) options: Vec<(TypeId, RawOptions)>,
    pub(crate) middleware: Vec<Box<dyn Middleware>>,
    pub(crate) router: Option<Router>,
    pub(crate) tenants: Option<Shares>,
    pub(crate) queue: Option<Box<dyn JobQueue>>,
    pub(crate) on_dead_letter: Option<Box<dyn Fn(DeadLetter) + Send + Sync>>,
    pub(crate) meter: Option<Box<dyn Meter>>,
}

/// Writes to the `log` facade.
pub(crate) fn default_logger() -> slog::Logger {
    slog::Logger::root(slog_stdlog::StdLog.filter(passes_max_level).ignore_res(), slog::o!())
}

/// The `log` facade leaves both of its maximum levels to the caller.
fn passes_max_level(record: &slog::Record<'_>) -> bool {
    let level = match record.level() {
        slog::Level::Critical | slog::Level::Error => log::Level::Error,
        slog::Level::Warning => log::Level::Warn,
        slog::Level::Info => log::Level::Info,
        slog::Level::Debug | slog::Level::Trace => log::Level::Debug,
    };
    level <= log::STATIC_MAX_LEVEL && level <= log::max_level()
}

impl Default for Config {
    fn default() -> Self {
        let cores = std::thread::available_parallelism().map_or(1, NonZeroUsize::get);
        let users = Users {
            logger: default_logger(),
            options: Vec::new(),
            middleware: Vec::new(),
            router: None,
            tenants: None,
            queue: None,
            on_dead_letter: None,
            meter: None,
        };
        Self {
            name: "pool".to_owned(),
            clock: Clock::new(None),
            on_current_arbiter: false,
            cores,
            stripes: 1,
            key_shards: 1,
            bounds: Bounds { min: 0, max: MAX_WORKERS },
            elastic: false,
            idle_timeout: Duration::from_secs(60),
            max_lifetime: Duration::MAX,
            max_jobs: usize::MAX,
            restart: Restart::default(),
            stuck_after: None,
            replace_stuck: 0,
            threads: cores.max(64),
            stack_size: None,
            blocking: false,
            outlives_system: false,
            dispatch: Dispatch::default(),
            order: Order::default(),
            steal: true,
            capacity: 65_536,
            overflow: Overflow::default(),
            room_timeout: Duration::MAX,
            job_timeout: None,
            start_interval: None,
            shed_after: None,
            breaker: None,
            category_limits: Vec::new(),
            gatherings: Vec::new(),
            key_affinity: true,
            times_all: false,
            users: Guarded::new(users),
        }
    }
}

impl Drop for Config {
    fn drop(&mut self) {
        if self.blocking {
            discard_where_it_may_block(self.users.take());
        }
    }
}

impl Config {
    pub(crate) fn thread_name(&self, suffix: &str) -> String {
        format!("{}-{suffix}", self.name.escape_debug())
    }

    /// The options for every job of a message type.
    #[inline]
    pub(crate) fn options_for(&self, message_type: TypeId) -> Option<&RawOptions> {
        self.users.options.iter().find(|(of, _)| *of == message_type).map(|(_, options)| options)
    }

    /// A category's place among those that have a limit.
    pub(crate) fn limit_of(&self, category: &str) -> Option<usize> {
        self.category_limits.iter().position(|(name, _)| **name == *category)
    }

    /// A message type's place among those that are gathered.
    pub(crate) fn gathering_of(&self, message_type: TypeId) -> Option<u32> {
        self.gatherings.iter().position(|of| of.message_type == message_type).map(|place| place as u32)
    }

    /// Otherwise it begins to share fairly when the first job names a tenant.
    pub(crate) fn starts_with_tenants(&self) -> bool {
        let users = &self.users;
        users.queue.is_none()
            && (users.tenants.is_some() || users.options.iter().any(|(_, options)| options.has_tenant()))
    }

    /// Whether a job may get more from the pool than a timeout.
    #[inline]
    pub(crate) fn adds_options(&self) -> bool {
        let users = &*self.users;
        !users.options.is_empty() || users.router.is_some() || users.tenants.is_some()
    }

    /// Whether sending a job may run a function of the user's.
    pub(crate) fn calls_users_on_send(&self) -> bool {
        let users = &self.users;
        users.router.is_some()
            || users.queue.is_some()
            || users.tenants.is_some()
            || users.options.iter().any(|(_, options)| options.reads_the_message())
    }

    /// Whether a run of jobs may share one mailbox, for thieves to even out.
    #[inline]
    pub(crate) fn keeps_runs_together(&self) -> bool {
        self.steal && self.dispatch == Dispatch::LeastLoaded
    }

    /// Whether the overflow policy makes `do_send` need room, and no sender wait for it.
    #[inline]
    pub(crate) fn bounds_every_job(&self) -> bool {
        matches!(self.overflow, Overflow::Refuse | Overflow::DropOldest)
    }

    /// Works out the settings that follow from the others.
    pub(crate) fn derive(&mut self) {
        let users = &mut *self.users;
        users.logger = users.logger.new(slog::o!("pool" => self.name.escape_debug().to_string()));
        if self.order == Order::Lifo || users.queue.is_some() {
            self.dispatch = Dispatch::Shared;
        }
        // A job with options of its type's is never plain.
        for Gathering { message_type, .. } in &self.gatherings {
            if users.options.iter().all(|(of, _)| of != message_type) {
                users.options.push((*message_type, RawOptions::NONE));
            }
        }
        self.times_all = self.job_timeout.is_some()
            || self.shed_after.is_some()
            || self.breaker.is_some()
            || self.overflow == Overflow::DropOldest
            || !users.middleware.is_empty()
            || users.meter.is_some()
            || users.router.is_some()
            || users.tenants.is_some()
            || users.queue.is_some();
        self.stripes = if self.on_current_arbiter { 1 } else { self.cores.min(self.threads).min(16) };
        self.key_shards = if self.on_current_arbiter { 1 } else { 16 };
    }
}
