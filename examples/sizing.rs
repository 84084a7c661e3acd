//! Runs one load at several pool sizes and with the adaptive scaler, and prints the comparison.
//!
//! ```text
//! cargo run --release --example sizing             # 1, 2, 4, … 64 workers
//! cargo run --release --example sizing -- 3 6 12   # these sizes
//! ```
//!
//! Each job computes a little and then blocks, as a call to a database would. More workers help until
//! the cores are full. Put your own job in `work` to size your own pool.

use std::error::Error;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::hint::black_box;
use std::num::NonZeroUsize;
use std::process::ExitCode;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use actix::ResponseFuture;
use actix_pool::{Input, JobError, JobInfo, Middleware, PoolSupervisor, Scaler, Timing};

const JOBS: u32 = 500;

/// How long the adaptive scaler has the load before it is measured, and the most workers that it may try.
const SEARCH: Duration = Duration::from_secs(6);
const MOST_WORKERS: usize = 256;

fn work(job: u32) {
    let mut hasher = DefaultHasher::new();
    (0..20_000).for_each(|round| (job, round).hash(&mut hasher));
    black_box(hasher.finish());
    std::thread::sleep(Duration::from_millis(2));
}

/// Middleware that times the jobs, once the measurement has begun.
#[derive(Clone, Default)]
struct Stopwatch(Arc<OnceLock<Timing>>);

impl Middleware for Stopwatch {
    fn after(&self, job: &JobInfo, outcome: Result<(), &JobError>) -> Option<ResponseFuture<()>> {
        self.0.get()?.after(job, outcome)
    }
}

/// Runs the whole load, at this size or else at the adaptive scaler's. Gives the size, the time that it took and the
/// jobs' own times.
async fn measure(workers: Option<usize>) -> Result<(usize, Duration, Timing), Box<dyn Error>> {
    let stopwatch = Stopwatch::default();
    // The jobs block, so each worker needs a thread of its own.
    let builder = PoolSupervisor::from_fn(work).blocking().middleware(stopwatch.clone());
    let pool = match workers {
        Some(workers) => builder.workers(workers).start()?,
        None => builder.bounds(1..=MOST_WORKERS).scaler(Scaler::adaptive()).start()?,
    };
    let search_ends = Instant::now() + SEARCH;
    while workers.is_none() && Instant::now() < search_ends {
        pool.submit_all((0..JOBS).map(Input::new)).await?;
        pool.wait_idle().await;
    }
    pool.ready().await?;
    let timing = stopwatch.0.get_or_init(Timing::new).clone();
    let began = Instant::now();
    pool.submit_all((0..JOBS).map(Input::new)).await?;
    pool.wait_idle().await;
    let (took, size) = (began.elapsed(), pool.stats().size);
    pool.close().await;
    Ok((size, took, timing))
}

async fn compare() -> Result<(), Box<dyn Error>> {
    let size = |text: String| match text.parse::<NonZeroUsize>() {
        Ok(size) => Ok(size.get()),
        Err(_) => Err(format!("{text:?} is not a size; usage: sizing [WORKERS]..., each at least 1")),
    };
    let mut sizes = std::env::args().skip(1).map(size).collect::<Result<Vec<_>, _>>()?;
    if sizes.is_empty() {
        sizes = vec![1, 2, 4, 8, 16, 32, 64];
    }
    println!("{JOBS} jobs, sent at once\n");
    println!("      workers        time    jobs/s  speed-up    wait p99     run p50     run p99");
    let mut first = None;
    for fixed in sizes.into_iter().map(Some).chain([None]) {
        let (size, took, timing) = measure(fixed).await?;
        let workers = format!("{}{size}", if fixed.is_some() { "" } else { "adaptive: " });
        let (waits, runs) = (timing.waits(), timing.runs());
        println!(
            "{workers:>13} {took:>11.1?} {:>9.0} {:>8.1}x {:>11.1?} {:>11.1?} {:>11.1?}",
            f64::from(JOBS) / took.as_secs_f64(),
            first.get_or_insert(took).div_duration_f64(took),
            waits.percentile(99.0),
            runs.percentile(50.0),
            runs.percentile(99.0),
        );
    }
    Ok(())
}

#[actix::main]
async fn main() -> ExitCode {
    compare()
        .await
        .inspect_err(|error| eprintln!("{error}"))
        .map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}
