//! One measurement of one pool under one load. It has its process to itself.

use std::time::Duration;
use std::{process, thread};

use anyhow::{Context, Result, bail, ensure};

use crate::AllocationCounter;
use crate::loads::{Flood, Load, Work, extra_allocations, paced, replies, sleepers, throughput};
use crate::racers::{
    ByHand, Entrant, Floor, Kameo, OneActor, Ours, OursStateful, Racer, Ractor, Rayon, Setup, SpawnBlocking,
    SyncPool, Threadpool, Tokio, Xtra,
};
use crate::telemetry::Telemetry;

/// A pool that loses a job would otherwise be waited for for ever.
const PATIENCE: Duration = Duration::from_secs(120);

const NO_COUNTER: &str = "only the `counting` program counts allocations";

/// One figure for each of the load's metrics. The caller is always this thread, in an actix `System`.
pub fn take(load: &Load, entrant: Entrant, counter: Option<AllocationCounter>) -> Result<Vec<f64>> {
    ensure!(load.entrants.contains(&entrant), "{} does not run {}", entrant.name(), load.name);
    let _neighbour = load.work.machine().arrange()?;
    let telemetry = Telemetry::install(load.work.setup().duties())?;
    thread::spawn(|| {
        thread::sleep(PATIENCE);
        eprintln!("the jobs were not done after {PATIENCE:?}");
        process::exit(1);
    });
    let system = match entrant {
        Entrant::SpawnBlocking => actix::System::with_tokio_rt(SpawnBlocking::runtime),
        _ => actix::System::new(),
    };
    // Never dropped: the pools end with the process.
    let system = Box::leak(Box::new(system));
    system.block_on(start_and_measure(entrant, Sample { work: load.work, counter, telemetry }))
}

struct Sample {
    work: Work,
    counter: Option<AllocationCounter>,
    telemetry: Telemetry,
}

async fn start_and_measure(entrant: Entrant, sample: Sample) -> Result<Vec<f64>> {
    let work = sample.work;
    let blocks = matches!(work, Work::Flood(Flood::Blocking, _));
    match entrant {
        Entrant::Ours if matches!(work, Work::Sleepers { .. }) => {
            sleepers::pooled(work == Work::Sleepers { at_once: true }).await
        }
        Entrant::Ours if work == Work::ExtraAllocations => {
            extra_allocations::measure(sample.counter.context(NO_COUNTER)?).await
        }
        Entrant::Ours if work.setup() == Setup::Stateful => {
            measure(OursStateful::start().await?, sample).await
        }
        Entrant::OtherBuild => bail!("another program samples the other build"),
        Entrant::BareTasks => sleepers::bare().await,
        Entrant::Ours => measure(Ours::start(work.setup(), false).await?, sample).await,
        Entrant::OursBlocking => measure(Ours::start(work.setup(), true).await?, sample).await,
        Entrant::OursPlain => measure(Ours::start(Setup::Plain, false).await?, sample).await,
        Entrant::SyncArbiter => measure(SyncPool::start(), sample).await,
        Entrant::ByHand => measure(ByHand::start(), sample).await,
        Entrant::OneActor => measure(OneActor::start(), sample).await,
        Entrant::Ractor => measure(Ractor::start().await?, sample).await,
        Entrant::Kameo => measure(Kameo::start(true, blocks)?, sample).await,
        Entrant::KameoUnbounded => measure(Kameo::start(false, blocks)?, sample).await,
        Entrant::Xtra => measure(Xtra::start(blocks)?, sample).await,
        Entrant::Rayon => measure(Rayon::start()?, sample).await,
        Entrant::Threadpool => measure(Threadpool::start(), sample).await,
        Entrant::Tokio => measure(Tokio::start(blocks)?, sample).await,
        Entrant::SpawnBlocking => measure(SpawnBlocking, sample).await,
        Entrant::Floor => measure(Floor::start(), sample).await,
    }
}

async fn measure(racer: impl Racer, Sample { work, counter, telemetry }: Sample) -> Result<Vec<f64>> {
    // A pool that closes with its last handle would do so while the process exits.
    let racer = &*Box::leak(Box::new(racer));
    Ok(match work {
        Work::Flood(flood, jobs) => vec![throughput::measure(racer, flood, jobs).await],
        Work::Replies(load) => {
            let figures = replies::measure(racer, load).await;
            telemetry.check(racer, load.setup).await?;
            figures
        }
        Work::Allocations => vec![throughput::allocations(racer, counter.context(NO_COUNTER)?).await],
        Work::Idle => paced::idle(racer).await,
        Work::Trickle => paced::trickle(racer).await,
        Work::Busy => paced::busy(racer).await,
        Work::Sleepers { .. } | Work::ExtraAllocations => bail!("this pool has no async workers"),
    })
}
