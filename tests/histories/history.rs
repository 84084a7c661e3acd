//! What a history is made of, and how one is drawn.

use std::time::Duration;

use actix_pool::{Dispatch, Order, Overflow};
use proptest::collection::vec;
use proptest::option::weighted;
use proptest::prelude::*;
use proptest::sample::select;

/// The most regular workers that a history asks for.
pub const MOST_WORKERS: usize = 4;

/// A time, in the unit of the history's stage.
pub type Ticks = u32;

/// Where a history is played.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Stage {
    /// On the current arbiter, where every time is exact.
    PausedClock,
    /// On the pool's own threads, where calls race with the workers.
    Threads,
}

impl Stage {
    pub fn time(self, ticks: Ticks) -> Duration {
        ticks * Duration::from_micros(if self == Self::Threads { 200 } else { 10_000 })
    }
}

#[derive(Clone, Debug)]
pub struct History {
    pub settings: Settings,
    pub steps: Vec<Step>,
    /// Without one, the last handle is dropped.
    pub ending: Option<Shutdown>,
}

#[derive(Clone, Copy, Debug)]
pub struct Settings {
    pub stage: Stage,
    pub workers: usize,
    /// The idle timeout of a pool that is elastic from 0 to [`MOST_WORKERS`].
    pub elastic: Option<Ticks>,
    pub threads: usize,
    pub dispatch: Dispatch,
    pub order: Order,
    pub steal: bool,
    pub key_affinity: bool,
    /// Only on threads.
    pub blocking: bool,
    pub capacity: Option<usize>,
    pub overflow: Overflow,
    pub room_timeout: Option<Ticks>,
    pub job_timeout: Option<Ticks>,
    /// The time between two starts.
    pub rate_limit: Option<Ticks>,
    pub category_limit: usize,
    /// Tenant 0 has a weight of 3, tenant 1 a limit of 1, and tenant 2 this time between two starts.
    pub shares: Option<Ticks>,
    /// Whether jobs name their tenants.
    pub tenants: bool,
    pub shed_after: Option<Ticks>,
    /// The failures that open it, and its backoff.
    pub breaker: Option<(usize, Ticks)>,
    /// Only on the paused clock, and where the pool is not elastic.
    pub adaptive: bool,
    /// The most jobs in a call, and how long they wait for more.
    pub gather: Option<(usize, Ticks)>,
    /// The workers are `Stateful`, and not actors.
    pub stateful: bool,
    /// A scaler of the user's asks for another size every so often. Only where nothing else sizes the pool.
    pub scaler: Option<Ticks>,
    pub router: bool,
    pub own_queue: bool,
    /// For how long it has a worker rest after each job.
    pub middleware: Option<Ticks>,
    /// How many stuck workers are replaced. Only on threads.
    pub stuck: Option<usize>,
    /// The pool is started in a `System` that a step may stop, and whether it outlives that. Only on threads.
    pub hosted: Option<bool>,
    /// After so many calls, the factory always panics, and the pool gives up.
    pub lasting_failure: Option<usize>,
    pub max_jobs: Option<usize>,
    pub max_lifetime: Option<Ticks>,
    pub crash_backoff: Option<Ticks>,
    /// Every so many calls of the factory for one worker, one panics.
    pub failed_starts: Option<usize>,
}

#[derive(Clone, Copy, Debug)]
pub enum Step {
    Send(Job),
    /// So many plain jobs, from another thread if the stage has threads.
    Burst(usize),
    Chores(Way, usize),
    /// Stops the `System` that the pool was started in, if that is not the player's.
    StopSystem,
    /// Cancels a job whose future is held, counting back from the latest.
    Cancel(usize),
    /// Drops such a future.
    Forget(usize),
    Resize {
        workers: usize,
        wait: bool,
    },
    Lease {
        workers: usize,
        idle: bool,
        time: Ticks,
    },
    /// Ends the latest lease.
    Dismiss,
    SetCapacity(usize),
    /// Sets the time between two starts, or lifts the limit.
    SetRate(Option<Ticks>),
    Pause,
    Resume,
    Pass(Ticks),
    /// Lets time pass, and then offers a plain job, which must get in if a worker is idle.
    Probe(Ticks),
    /// Lets the pool run, and waits until it is idle.
    Settle {
        drain: bool,
    },
    /// Settles, and waits until an elastic pool has shrunk to nothing.
    Rest,
    Shutdown(Shutdown),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Way {
    Broadcast,
    Map,
    Batch,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Shutdown {
    Close,
    CloseWithin(Ticks),
    Stop,
    Abort,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Job {
    pub verb: Verb,
    pub response: Response,
    pub runs_for: Ticks,
    /// What goes wrong, in how many of the first attempts.
    pub fault: Option<(Fault, usize)>,
    /// Each attempt pushes a plain job through `ctx.pool()`.
    pub pushes: bool,
    pub options: Option<Options>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Verb {
    #[default]
    DoSend,
    TrySend,
    Send,
    Submit,
    AddrDoSend,
    AddrSend,
}

impl Verb {
    pub fn is_through_addr(self) -> bool {
        matches!(self, Self::AddrDoSend | Self::AddrSend)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Response {
    #[default]
    Value,
    Future,
    ActorFuture,
    /// A future, of the type that a pool may gather.
    Bulk,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    Err,
    Panic,
    /// The worker stops itself.
    Stop,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Options {
    /// It has an id and an `on_end`. Without them, some options take a shorter way through the pool.
    pub tracked: bool,
    pub priority: i32,
    pub key: Option<u8>,
    pub limited: bool,
    /// The attempts, and the backoff between them.
    pub retry: Option<(usize, Ticks)>,
    /// The delay that an `Err` names.
    pub retry_after: Option<Ticks>,
    pub tenant: Option<u8>,
    pub timeout: Option<Ticks>,
    pub deadline: Option<Ticks>,
    pub delay: Option<Ticks>,
    pub room_timeout: Option<Ticks>,
    /// When its signal comes.
    pub cancel_on: Option<Ticks>,
    pub fail_on_err: bool,
    pub stops_pool: bool,
    /// Functions give its key and its tenant, and allow its retries.
    pub by_functions: bool,
}

impl Options {
    pub fn counts_errors(&self) -> bool {
        self.retry.is_some() || self.fail_on_err
    }
}

impl Settings {
    /// Whether the pool sets its own size.
    pub fn sizes_itself(&self) -> bool {
        self.elastic.is_some() || self.adaptive || self.scaler.is_some()
    }
}

impl Job {
    pub fn is_gathered(&self, settings: &Settings) -> bool {
        self.response == Response::Bulk && settings.gather.is_some()
    }

    pub fn options(&self) -> Options {
        self.options.unwrap_or_default()
    }
}

pub fn histories(stage: Stage) -> impl Strategy<Value = History> {
    let steps = prop_oneof![60 => step(stage).prop_map(|step| vec![step]), 1 => crowd()];
    (vec(steps, 0..60), settings(stage), weighted(0.85, shutdown(stage))).prop_map(
        |(steps, settings, ending)| {
            let mut steps = steps.concat();
            for step in steps.iter_mut().filter(|_| !settings.tenants) {
                if let Step::Send(Job { options: Some(options), .. }) = step {
                    options.tenant = None;
                }
            }
            for step in steps.iter_mut().filter(|_| settings.stateful) {
                if let Step::Send(Job { fault: Some((fault @ Fault::Stop, _)), .. }) = step {
                    *fault = Fault::Panic;
                }
            }
            History { settings, steps, ending }
        },
    )
}

/// So many jobs that one thing holds that their senders wait, and then others. Single steps seldom come to that.
fn crowd() -> impl Strategy<Value = Vec<Step>> {
    let free = Options { tracked: true, ..Options::default() };
    let holds = vec![
        Options { key: Some(0), ..free },
        Options { limited: true, ..free },
        Options { delay: Some(5), ..free },
        Options { tenant: Some(1), ..free },
        Options { tenant: Some(2), ..free },
    ];
    (select(holds), 0..3usize, options(), select(&[Response::Value, Response::Bulk][..])).prop_map(
        move |(hold, capacity, other, response)| {
            let send = |options, runs_for| {
                Step::Send(Job {
                    verb: Verb::Send,
                    response,
                    runs_for,
                    options: Some(options),
                    ..Job::default()
                })
            };
            let mut steps = vec![Step::SetCapacity(capacity)];
            steps.extend(std::iter::repeat_n(send(hold, 4), 5));
            steps.extend([send(other, 0), send(free, 0), Step::Probe(1)]);
            steps
        },
    )
}

prop_compose! {
    fn settings(stage: Stage)(
        (workers, elastic, threads) in (0..=MOST_WORKERS, weighted(0.3, 0..6u32), 1..=MOST_WORKERS),
        dispatch in select(&[Dispatch::LeastLoaded, Dispatch::RoundRobin, Dispatch::Shared][..]),
        (lifo, pinned, key_affinity, blocking) in
            (prop::bool::weighted(0.1), prop::bool::weighted(0.3), any::<bool>(), prop::bool::weighted(0.25)),
        capacity in weighted(0.6, 0..5usize),
        overflow in prop_oneof![
            3 => Just(Overflow::Wait),
            1 => Just(Overflow::Refuse),
            1 => Just(Overflow::DropOldest),
            1 => (1..3usize).prop_map(Overflow::Grow),
        ],
        (room_timeout, job_timeout) in (weighted(0.15, 0..8u32), weighted(0.15, 1..6u32)),
        (rate_limit, category_limit) in (weighted(0.15, 1..3u32), 1..3usize),
        (max_jobs, max_lifetime) in (weighted(0.15, 1..5usize), weighted(0.15, 2..12u32)),
        (crash_backoff, failed_starts) in (weighted(0.2, 1..4u32), weighted(0.15, 2..5usize)),
        (tenants, shares, shed_after, breaker, adaptive) in (
            prop::bool::weighted(0.4),
            weighted(0.6, 1..4u32),
            weighted(0.15, 1..4u32),
            weighted(0.15, (1..4usize, 0..5u32)),
            prop::bool::weighted(0.1),
        ),
        (gather, stateful) in (weighted(0.3, (1..5usize, prop_oneof![Just(0), 1..4u32])), prop::bool::weighted(0.25)),
(scaler, router, own_queue, middleware) in
            (weighted(0.1, 1..5u32), prop::bool::weighted(0.1), prop::bool::weighted(0.08), weighted(0.15, 0..2u32)),
        (stuck, hosted, lasting_failure) in
            (weighted(0.15, 0..3usize), weighted(0.2, any::<bool>()), weighted(0.06, 0..6usize)),
    ) -> Settings {
        let (scaler, shares) = (scaler.filter(|_| elastic.is_none() && !adaptive), shares.filter(|_| !own_queue));
        let (stuck, hosted) = if stage == Stage::Threads { (stuck, hosted) } else { (None, None) };
        let (shares, adaptive) = (shares.filter(|_| tenants), adaptive && elastic.is_none() && stage == Stage::PausedClock);
let gather = gather.map(|(most, wait): (usize, Ticks)| (most, shed_after.map_or(wait, |shed| wait.min(shed - 1))));
        let (order, steal) = (if lifo { Order::Lifo } else { Order::Fifo }, !pinned);
        Settings {
            stage, workers, elastic, threads, dispatch, order, steal, capacity, overflow, room_timeout,
            job_timeout, rate_limit, category_limit, max_jobs, max_lifetime, crash_backoff, failed_starts,
            key_affinity, blocking, tenants, shares, shed_after, breaker, adaptive, gather, stateful,
            scaler, router, own_queue, middleware, stuck, hosted, lasting_failure,
        }
    }
}

fn step(stage: Stage) -> impl Strategy<Value = Step> {
    prop_oneof![
            120 => job().prop_map(Step::Send),
            20 => (0..5u32).prop_map(Step::Pass),
            6 => (1..3u32).prop_map(Step::Probe),
            12 => (0..4usize).prop_map(Step::Cancel),
            8 => (0..4usize).prop_map(Step::Forget),
            12 => (0..=MOST_WORKERS, any::<bool>()).prop_map(|(workers, wait)| Step::Resize { workers, wait }),
            5 => (1..3usize, any::<bool>(), 0..8u32)
                .prop_map(|(workers, idle, time)| Step::Lease { workers, idle, time }),
            3 => Just(Step::Dismiss),
            3 => prop_oneof![3 => 1..12usize, 1 => 40..80usize].prop_map(Step::Burst),
            2 => (0..5usize).prop_map(Step::SetCapacity),
            1 => weighted(0.5, 1..3u32).prop_map(Step::SetRate),
            4 => Just(Step::Pause),
            6 => Just(Step::Resume),
            4 => any::<bool>().prop_map(|drain| Step::Settle { drain }),
            2 => Just(Step::Rest),
    4 => (select(&[Way::Broadcast, Way::Map, Way::Batch][..]), 1..5usize).prop_map(|(way, count)| Step::Chores(way, count)),
    3 => Just(Step::StopSystem),
            2 => shutdown(stage).prop_map(Step::Shutdown),
        ]
}

fn shutdown(stage: Stage) -> impl Strategy<Value = Shutdown> {
    // On a busy machine, a timed close would rightly leave slow threads behind.
    let timed =
        move |limit| if stage == Stage::Threads { Shutdown::Close } else { Shutdown::CloseWithin(limit) };
    prop_oneof![Just(Shutdown::Close), Just(Shutdown::Stop), Just(Shutdown::Abort), (0..8u32).prop_map(timed)]
}

prop_compose! {
    fn job()(
        verb in prop_oneof![
            4 => select(&[Verb::DoSend, Verb::TrySend, Verb::Send, Verb::Submit][..]),
            1 => select(&[Verb::AddrDoSend, Verb::AddrSend][..]),
        ],
        response in select(&[Response::Value, Response::Future, Response::ActorFuture, Response::Bulk, Response::Bulk][..]),
        runs_for in prop_oneof![Just(0), 0..6u32],
        fault in weighted(0.3, (select(&[Fault::Err, Fault::Panic, Fault::Stop][..]), 1..4usize)),
        pushes in prop::bool::weighted(0.1),
        options in weighted(0.6, options()),
    ) -> Job {
        Job { verb, response, runs_for, fault, pushes, options: options.filter(|_| !verb.is_through_addr()) }
    }
}

prop_compose! {
    fn options()(
        tracked in prop::bool::weighted(0.8),
        priority in prop_oneof![2 => Just(0), 1 => -1..=1],
        key in weighted(0.4, 0..2u8),
        limited in prop::bool::weighted(0.25),
        retry in weighted(0.4, (1..4usize, 0..3u32)),
        timeout in weighted(0.25, 0..4u32),
        deadline in weighted(0.15, 0..10u32),
        delay in weighted(0.15, 1..5u32),
        retry_after in weighted(0.3, 0..6u32),
        tenant in weighted(0.7, 0..3u8),
(room_timeout, cancel_on, fail_on_err, stops_pool, by_functions) in (
            weighted(0.05, 0..5u32),
            weighted(0.05, 0..6u32),
            prop::bool::weighted(0.1),
            prop::bool::weighted(0.01),
            prop::bool::weighted(0.1),
        ),
    ) -> Options {
        Options {
            tracked, priority, key, limited, retry, timeout, deadline, delay, retry_after, tenant,
            room_timeout, cancel_on, fail_on_err, stops_pool, by_functions,
        }
    }
}
