//! Every load, with its targets.

use super::Rival::{BestActorPool, BestPlainPool, Just};
use super::Target::{Share, Speedup, Under};
use super::{Flood, Load, Target, Work};
use crate::racers::Entrant::{self, *};

const POOLS: &[Entrant] = &[
    Ours,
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
const KEEP_UP: &[Target] = &[Speedup(BestActorPool, 0.97), Speedup(BestPlainPool, 0.97)];
const SLEEP_AS_WELL: &[Target] = &[Share(0, Just(BareTasks), 1.05), Under(1, 40.0)];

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
        title: "200,000 request/reply, 64 in flight",
        work: Work::Flood(Flood::InFlight(64), 200_000),
        entrants: POOLS,
        metrics: TIME,
        targets: &[
            Speedup(BestActorPool, 2.5),
            Speedup(BestPlainPool, 1.25),
            Speedup(Just(SyncArbiter), 1.5),
        ],
    },
    Load {
        name: "one-by-one",
        title: "10,000 request/reply, one at a time",
        work: Work::Flood(Flood::InFlight(1), 10_000),
        entrants: POOLS,
        metrics: TIME,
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
        entrants: &[Ours, Floor],
        metrics: TIME,
        targets: &[Share(0, Just(Floor), 0.5)],
    },
    Load {
        name: "current",
        title: "200,000 request/reply on the current arbiter",
        work: Work::Flood(Flood::CurrentArbiter, 200_000),
        entrants: &[Ours, OneActor],
        metrics: TIME,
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
        name: "idle",
        title: "An idle pool",
        work: Work::Idle,
        entrants: POOLS,
        metrics: &["CPU ms/s"],
        // None: this leaves room only for reading the clocks.
        targets: &[Under(0, 0.05)],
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
];
