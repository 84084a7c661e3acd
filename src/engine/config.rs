//! A pool's settings.

use std::any::{Any, TypeId};
use std::collections::HashMap;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use slog::Drain;

use crate::clock::Clock;
use crate::guard::{Guarded, discard_where_it_may_block};
use crate::job::RawOptions;
use crate::policy::{Dispatch, JobQueue, Middleware, Order, Overflow, Restart, WorkerLoad};
use crate::report::{DeadLetter, Stats};
use crate::worker_set::{Bounds, MAX_WORKERS};

type Router = Box<dyn Fn(&dyn Any, &[WorkerLoad]) -> Option<usize> + Send + Sync>;
type Observer = Box<dyn Fn(&Stats) + Send + Sync>;

pub(crate) struct Config {
    pub(crate) name: String,
    pub(crate) clock: Clock,
    pub(crate) on_current_arbiter: bool,
    pub(crate) cores: usize,
    pub(crate) stripes: usize,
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
    /// The time between two starts, under a rate limit.
    pub(crate) start_interval: Option<Duration>,
    pub(crate) category_limits: HashMap<Arc<str>, usize>,
    /// Every job gets a plan, whatever its type.
    pub(crate) steers_all: bool,
    /// The message types that have options.
    pub(crate) steered_types: Vec<TypeId>,
    pub(crate) users: Guarded<Users>,
}

/// The settings that hold users' code.
pub(crate) struct Users {
    pub(crate) logger: slog::Logger,
    pub(crate) options: HashMap<TypeId, RawOptions>,
    pub(crate) middleware: Vec<Box<dyn Middleware>>,
    pub(crate) router: Option<Router>,
    pub(crate) queue: Option<Box<dyn JobQueue>>,
    pub(crate) on_dead_letter: Option<Box<dyn Fn(DeadLetter) + Send + Sync>>,
    pub(crate) observer: Option<Observer>,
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
            options: HashMap::new(),
            middleware: Vec::new(),
            router: None,
            queue: None,
            on_dead_letter: None,
            observer: None,
        };
        Self {
            name: "pool".to_owned(),
            clock: Clock::System,
            on_current_arbiter: false,
            cores,
            stripes: 1,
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
            category_limits: HashMap::new(),
            steers_all: false,
            steered_types: Vec::new(),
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

    /// Works out the settings that follow from the others.
    pub(crate) fn derive(&mut self) {
        let users = &mut *self.users;
        users.logger = users.logger.new(slog::o!("pool" => self.name.escape_debug().to_string()));
        if self.order == Order::Lifo || users.queue.is_some() {
            self.dispatch = Dispatch::Shared;
        }
        self.steered_types = users.options.keys().copied().collect();
        self.steers_all = self.job_timeout.is_some()
            || self.overflow == Overflow::DropOldest
            || !users.middleware.is_empty()
            || users.router.is_some()
            || users.queue.is_some();
        self.stripes = if self.on_current_arbiter { 1 } else { self.cores.min(self.threads).min(16) };
    }
}
