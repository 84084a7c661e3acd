//! Every load, with its targets.

use super::Rival::{BestActorPool, BestOfThree, BestPlainPool, Just};
use super::Target::{Share, Speedup, Under};
use super::{Flood, Load, Replies, Target, Work};
use crate::duties::Duties;
use crate::machine::Machine::{Crowded, Pinned};
use crate::racers::Entrant::{self, *};
use crate::racers::Setup;

const POOLS: &[Entrant] = &[
    Ours,
    OursBlocking,
    SyncArbiter,
    ByHand,
    Ractor,
    Kameo,
    KameoUnbounded,
    Xtra,
    Rayon,
    Threadpool,
    Tokio,
    SpawnBlocking,
    Floor,
];
const TIME: &[&str] = &["ns a job"];
const TIME_AND_CPU: &[&str] = &["ns a job", "CPU ns a job"];
const KEEP_UP: &[Target] = &[Speedup(BestActorPool, 0.97), Speedup(BestPlainPool, 0.97)];
const SLEEP_AS_WELL: &[Target] = &[Share(0, Just(BareTasks), 1.25), Under(1, 45.0)];
/// This leaves room only for reading the clocks.
const NO_CPU: Target = Under(0, 0.05);
const THRIFTY: Target = Share(1, BestOfThree, 1.05);

const ONE: Replies = Replies::from_tasks(1);
const SOME: Replies = Replies::from_tasks(64);
const MANY: Replies = Replies::from_tasks(256);

const TIMEOUT: Setup = Setup::Duties(Duties { timeout: true, ..Duties::NONE });
const METRICS: Setup = Setup::Duties(Duties { metrics: true, ..Duties::NONE });
const SPAN: Setup = Setup::Duties(Duties { span: true, ..Duties::NONE });
const ALL_THREE: Setup = Setup::Duties(Duties::ALL);

/// Request/reply as in a service, against the three pools that it would otherwise use.
const fn service(
    name: &'static str,
    title: &'static str,
    replies: Replies,
    targets: &'static [Target],
) -> Load {
    let entrants = &[Ours, OursBlocking, SyncArbiter, Rayon, SpawnBlocking];
    Load { name, title, work: Work::Replies(replies), entrants, metrics: TIME_AND_CPU, targets }
}

/// What our pool with `blocking()` is held to, where it races.
pub fn blocking_target(load: &Load) -> Option<Target> {
    match load.work {
        Work::Idle => Some(NO_CPU),
        work => work.is_timed_by_the_job().then_some(Speedup(Just(Ours), 0.9)),
    }
}

pub static LOADS: &[Load] = &[
    Load {
        name: "empty",
        title: "1M empty jobs, no reply, one sender",
        work: Work::Flood(Flood::Empty, 1_000_000),
        entrants: POOLS,
        metrics: TIME,
        targets: &[
            Speedup(BestActorPool, 3.0),
            Speedup(BestPlainPool, 2.0),
            Speedup(Just(SyncArbiter), 1.5),
            Share(0, Just(Floor), 1.25),
        ],
    },
    Load {
        name: "in-flight",
        title: "Request/reply, 64 in flight",
        work: Work::Replies(SOME),
        entrants: POOLS,
        metrics: TIME_AND_CPU,
        targets: &[Speedup(BestOfThree, 1.25)],
    },
    Load {
        name: "one-by-one",
        title: "Request/reply, one at a time",
        work: Work::Replies(ONE),
        entrants: POOLS,
        metrics: TIME_AND_CPU,
        targets: &[Speedup(BestActorPool, 1.25), Speedup(BestPlainPool, 1.25)],
    },
    Load {
        name: "arithmetic",
        title: "100,000 jobs of a few µs of arithmetic",
        work: Work::Flood(Flood::Arithmetic, 100_000),
        entrants: POOLS,
        metrics: TIME,
        targets: KEEP_UP,
    },
    Load {
        name: "blocking",
        title: "3,000 jobs, every 20th blocks for 2 ms",
        work: Work::Flood(Flood::Blocking, 3_000),
        entrants: POOLS,
        metrics: TIME,
        targets: KEEP_UP,
    },
    Load {
        name: "senders",
        title: "400,000 empty jobs, four senders",
        work: Work::Flood(Flood::Senders(4), 400_000),
        // Each sender has a runtime, so `spawn_blocking` would have four pools.
        entrants: &[
            Ours,
            OursBlocking,
            SyncArbiter,
            ByHand,
            Ractor,
            Kameo,
            KameoUnbounded,
            Xtra,
            Rayon,
            Threadpool,
            Tokio,
            Floor,
        ],
        metrics: TIME,
        targets: &[Speedup(BestActorPool, 1.0)],
    },
    Load {
        name: "tree",
        title: "A tree of 262,143 jobs that push jobs",
        work: Work::Flood(Flood::Tree, (1 << 18) - 1),
        // With kameo's bounded mailboxes, workers that push would wait for each other for ever.
        entrants: &[
            Ours,
            OursBlocking,
            SyncArbiter,
            ByHand,
            Ractor,
            KameoUnbounded,
            Xtra,
            Rayon,
            Threadpool,
            Tokio,
            SpawnBlocking,
            Floor,
        ],
        metrics: TIME,
        targets: &[Speedup(BestActorPool, 1.0)],
    },
    Load {
        name: "at-once",
        title: "1M empty jobs, sent many at once",
        work: Work::Flood(Flood::AtOnce, 1_000_000),
        entrants: &[Ours, OursBlocking, Floor],
        metrics: TIME,
        targets: &[Share(0, Just(Floor), 0.5)],
    },
    Load {
        name: "current",
        title: "Request/reply on the current arbiter",
        work: Work::Replies(ONE.with(Setup::CurrentArbiter)),
        entrants: &[Ours, OneActor],
        metrics: TIME_AND_CPU,
        targets: &[Share(0, Just(OneActor), 1.0)],
    },
    Load {
        name: "async",
        title: "1M 10 ms async jobs, 10,000 workers, one by one",
        work: Work::Sleepers { at_once: false },
        entrants: &[Ours, BareTasks],
        metrics: &["ms", "peak MB"],
        targets: SLEEP_AS_WELL,
    },
    Load {
        name: "async-at-once",
        title: "1M 10 ms async jobs, 10,000 workers, many at once",
        work: Work::Sleepers { at_once: true },
        entrants: &[Ours, BareTasks],
        metrics: &["ms", "peak MB"],
        targets: SLEEP_AS_WELL,
    },
    Load {
        name: "allocations",
        title: "Allocations for small jobs, no reply",
        work: Work::Allocations,
        entrants: POOLS,
        metrics: &["allocations a job"],
        // None for each job: this leaves room only for a queue that grows by blocks.
        targets: &[Under(0, 0.05)],
    },
    Load {
        name: "stateful",
        title: "An async handler, request/reply, 64 in flight",
        work: Work::Replies(SOME.with(Setup::Stateful)),
        entrants: &[Ours, OursPlain, Ractor, Kameo, KameoUnbounded],
        metrics: TIME_AND_CPU,
        targets: &[Speedup(Just(Ractor), 1.5), Speedup(Just(Kameo), 1.5), Speedup(Just(KameoUnbounded), 1.5)],
    },
    Load {
        name: "stateful-extra",
        title: "An async handler's allocations, beyond a plain one's",
        work: Work::ExtraAllocations,
        entrants: &[Ours],
        metrics: &["more a job", "more a request"],
        // One for each job, and room for a queue that grows by blocks.
        targets: &[Under(0, 1.05), Under(1, 1.05)],
    },
    Load {
        name: "idle",
        title: "An idle pool",
        work: Work::Idle,
        entrants: POOLS,
        metrics: &["CPU ms/s"],
        targets: &[NO_CPU],
    },
    Load {
        name: "trickle",
        title: "1,000 empty jobs a second",
        work: Work::Trickle,
        entrants: POOLS,
        metrics: &["CPU ms/s", "CPU ms/s less pacing", "p50 µs", "p99 µs"],
        targets: &[Share(0, Just(SyncArbiter), 1.5), Share(1, Just(SyncArbiter), 1.5)],
    },
    Load {
        name: "busy",
        title: "Jobs of 250 µs at 80% load",
        work: Work::Busy,
        entrants: POOLS,
        metrics: &["p50 µs", "p99 µs"],
        targets: &[],
    },
    service("plain-256", "256 tasks", MANY, &[Speedup(BestOfThree, 1.25), THRIFTY]),
    service("timeout-64", "64 in flight, with a timeout", SOME.with(TIMEOUT), &[Speedup(BestOfThree, 1.1)]),
    service("metrics-64", "64 in flight, with metrics", SOME.with(METRICS), &[Speedup(BestOfThree, 1.1)]),
    service("span-64", "64 in flight, inside a span", SOME.with(SPAN), &[Speedup(BestOfThree, 1.1)]),
    service(
        "all-64",
        "64 in flight, with timeout, metrics and span",
        SOME.with(ALL_THREE),
        &[Speedup(BestOfThree, 1.1)],
    ),
    service(
        "all-256",
        "256 tasks, with timeout, metrics and span",
        MANY.with(ALL_THREE),
        &[Speedup(BestOfThree, 1.1), THRIFTY],
    ),
    service(
        "keys-64",
        "64 in flight, with 1,000 keys",
        SOME.with(Setup::Keys(1_000)),
        &[Speedup(BestOfThree, 0.7)],
    ),
    service(
        "priorities-64",
        "64 in flight, with 3 priorities",
        SOME.with(Setup::Priorities(3)),
        &[Speedup(BestOfThree, 0.7)],
    ),
    service(
        "retry-64",
        "64 in flight, with a retry that is never needed",
        SOME.with(Setup::Retry),
        &[Speedup(BestOfThree, 0.7)],
    ),
    Load {
        entrants: &[Ours, OursPlain],
        ..service(
            "tenants-64",
            "64 in flight, with 4 tenants",
            SOME.with(Setup::Tenants),
            &[Speedup(Just(OursPlain), 0.6)],
        )
    },
    service("pinned-1", "One at a time, pinned to one core", ONE.on(Pinned), &[Speedup(BestOfThree, 0.9)]),
    service(
        "pinned-256",
        "256 tasks, pinned to one core",
        MANY.on(Pinned),
        &[Speedup(BestOfThree, 1.0), THRIFTY],
    ),
    service(
        "crowded-1",
        "One at a time, beside a busy process",
        ONE.on(Crowded),
        &[Speedup(BestOfThree, 0.9)],
    ),
    service(
        "crowded-256",
        "256 tasks, beside a busy process",
        MANY.on(Crowded),
        &[Speedup(BestOfThree, 1.0), THRIFTY],
    ),
    service(
        "20us-1",
        "One at a time, jobs of 20 µs",
        ONE.spinning(),
        &[Speedup(BestOfThree, 1.0), Share(1, BestOfThree, 1.5)],
    ),
    service("20us-256", "256 tasks, jobs of 20 µs", MANY.spinning(), &[Speedup(BestOfThree, 0.97), THRIFTY]),
];
