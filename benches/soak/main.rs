//! The soak: `cargo bench --bench soak`, or `cargo bench --bench soak -- JOBS` for fewer than 100M jobs.
//!
//! Several threads send jobs to one pool while another resizes it, and one job in 997 panics. The run
//! fails unless each job ran once and ended as it should, and memory, threads and descriptors stayed flat.

mod footprint;
mod jobs;

use std::ops::Range;
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use actix_pool::{Lease, Pool, PoolSupervisor, Stateful};
use futures::executor::block_on;

use footprint::Footprint;
use jobs::{CRASH_EVERY, Marker, State, Tally, send};

const JOBS: u64 = 100_000_000;
const SENDERS: u64 = 4;
const MOST_WORKERS: usize = 8;
/// The size at which the pool is measured, at rest between two rounds.
const RESTING_WORKERS: usize = 4;
const ROUNDS: u64 = 20;
/// The first rounds, in which jobs wait in mailboxes.
const WITHOUT_TENANTS: usize = 14;
/// Rounds in which buffers may still grow to their working size: at the start, and once there are tenants.
const WARM_UP: usize = 3;
/// How much the heap and the resident memory may grow after those.
const HEAP_SLACK: usize = 256 << 10;
const RESIDENT_SLACK: usize = 16 << 20;
/// How long the pool may go without ending a job.
const PATIENCE: Duration = Duration::from_secs(60);

/// Changes the size, and adds extra workers now and then, until the round is over.
fn keep_resizing(pool: &Pool<Marker>, tally: &Tally, over: &AtomicBool) {
    while !over.load(Relaxed) {
        let lease = (fastrand::u8(..4) == 0).then(|| pool.grow_for(2, Lease::idle(Duration::from_millis(1))));
        block_on(pool.resize(fastrand::usize(..=MOST_WORKERS))).expect("the size is within the bounds");
        tally.resizes.fetch_add(1, Relaxed);
        thread::sleep(Duration::from_millis(1));
        if let Some(lease) = lease {
            block_on(block_on(lease).expect("the pool is open").dismiss());
        }
    }
}

/// Runs these jobs, and leaves the pool at rest.
fn round(pool: &Pool<Marker>, tally: &Tally, jobs: Range<u64>, tenants: bool) {
    let over = AtomicBool::new(false);
    thread::scope(|scope| {
        let resizer = scope.spawn(|| keep_resizing(pool, tally, &over));
        let senders: Vec<_> =
            parts(jobs, SENDERS).map(|jobs| scope.spawn(|| send(pool, tally, jobs, tenants))).collect();
        senders.into_iter().for_each(|sender| sender.join().expect("a sender panicked"));
        block_on(pool.wait_idle());
        over.store(true, Relaxed);
        resizer.join().expect("the resizer panicked");
    });
    block_on(pool.resize(RESTING_WORKERS)).expect("the size is within the bounds");
}

fn parts(whole: Range<u64>, count: u64) -> impl Iterator<Item = Range<u64>> {
    let edge = move |part: u64| whole.start + (whole.end - whole.start) * part / count;
    (0..count).map(move |part| edge(part)..edge(part + 1))
}

/// Ends the process if the pool stops ending jobs, until the returned sender is dropped.
fn watch(pool: Pool<Marker>) -> (mpsc::Sender<()>, thread::JoinHandle<()>) {
    let (watching, done) = mpsc::channel();
    let watchdog = thread::spawn(move || {
        let mut ended = 0;
        while done.recv_timeout(PATIENCE) == Err(RecvTimeoutError::Timeout) {
            let stats = pool.stats();
            if std::mem::replace(&mut ended, stats.ended) == stats.ended {
                eprintln!("FAILED: the pool hangs: {stats:?}");
                std::process::exit(1);
            }
        }
    });
    (watching, watchdog)
}

/// Runs the soak, and says whether every check held.
fn soak(jobs: u64) -> Result<bool, Box<dyn std::error::Error>> {
    let tally = Arc::new(Tally::new(jobs));
    // The first runtime opens tokio's signal pipe, which stays for the life of the process.
    drop(tokio::runtime::Builder::new_current_thread().enable_all().build()?);
    let (before, start) = (Footprint::now()?, Instant::now());
    let (for_workers, for_letters) = (Arc::clone(&tally), Arc::clone(&tally));
    let pool = PoolSupervisor::builder(move || Stateful::new(State(Arc::clone(&for_workers))))
        .gather(16)
        .workers(RESTING_WORKERS)
        .capacity(2048)
        .on_dead_letter(move |letter| for_letters.failure(&letter.reason))
        .start()?;
    block_on(pool.ready())?;
    let (watching, watchdog) = watch(pool.clone());
    let usual = Footprint::now()?;

    println!(
        "{:>11} {:>8} {:>8} {:>9} {:>12} {:>7} {:>11}",
        "jobs", "crashes", "resizes", "heap KiB", "resident KiB", "threads", "descriptors"
    );
    let mut samples = Vec::with_capacity(ROUNDS as usize);
    for part in parts(0..jobs, ROUNDS) {
        round(&pool, &tally, part.clone(), samples.len() >= WITHOUT_TENANTS);
        let sample @ Footprint { heap, resident, threads, descriptors } = Footprint::settled(usual)?;
        let (crashes, resizes) = (tally.crashes.load(Relaxed), tally.resizes.load(Relaxed));
        let (sent, heap, resident) = (part.end, heap >> 10, resident >> 10);
        println!(
            "{sent:>11} {crashes:>8} {resizes:>8} {heap:>9} {resident:>12} {threads:>7} {descriptors:>11}"
        );
        samples.push(sample);
    }
    let stats = block_on(pool.close()).stats;
    drop((pool, watching));
    watchdog.join().expect("the watchdog panicked");
    let after = Footprint::settled(before)?;
    println!("{:.1?}, {stats:?}", start.elapsed());
    println!("threads and descriptors: {:?} before the pool, {:?} after", before.handles(), after.handles());

    let is_flat = |size: fn(&Footprint) -> usize, slack: usize| {
        samples.chunks(WITHOUT_TENANTS).map(|part| part.split_at(WARM_UP)).all(|(early, late)| {
            late.iter().map(size).max() <= early.iter().map(|sample| size(sample) + slack).max()
        })
    };
    let [crashes, lost, cancelled, gathered] =
        [&tally.crashes, &tally.lost_to_crashes, &tally.cancelled, &tally.gathered]
            .map(|count| count.load(Relaxed));
    println!("{crashes} crashes, {cancelled} jobs cancelled, {gathered} gathered");
    let checks = [
        ("no job was lost", tally.done.marked() == jobs),
        ("no job ran twice", tally.doubled.load(Relaxed) == 0),
        ("the planned crashes came, though two may share a call", crashes >= jobs / CRASH_EVERY * 99 / 100),
        ("each crash with no retry was reported once", tally.reported.load(Relaxed) == lost),
        (
            "each crash cost one restart, as a cancel may",
            (crashes..=crashes + cancelled).contains(&stats.restarts),
        ),
        ("no other job failed, and no reply was wrong", tally.surprises.load(Relaxed) == 0),
        ("the counts add up", (stats.accepted, stats.ended, stats.failed) == (jobs, jobs, lost + cancelled)),
        ("the heap is flat", is_flat(|sample| sample.heap, HEAP_SLACK)),
        ("resident memory is flat", is_flat(|sample| sample.resident, RESIDENT_SLACK)),
        (
            "threads and descriptors are flat",
            samples.iter().all(|sample| sample.handles() == usual.handles()),
        ),
        ("the closed pool left no thread or descriptor", after.handles() == before.handles()),
    ];
    checks.iter().for_each(|(check, held)| println!("{} {check}", if *held { "ok:    " } else { "FAILED:" }));
    Ok(checks.iter().all(|(_, held)| *held))
}

fn main() -> ExitCode {
    // `cargo bench` adds `--bench`.
    let jobs = std::env::args().skip(1).find(|argument| argument != "--bench");
    let outcome = match jobs.map_or(Ok(JOBS), |jobs| jobs.replace('_', "").parse()) {
        Ok(jobs @ 1..=10_000_000_000) => soak(jobs),
        _ => Err("the argument is a number of jobs, from 1 to 10_000_000_000".into()),
    };
    match outcome {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::FAILURE,
        Err(error) => {
            eprintln!("the soak could not run: {error}");
            ExitCode::FAILURE
        }
    }
}
