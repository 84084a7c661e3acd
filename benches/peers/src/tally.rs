//! Counts finished jobs without sharing a cache line: each thread has a counter that it alone writes.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{LazyLock, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use crossbeam_utils::CachePadded;
use tokio::runtime::{Builder, Runtime};

/// How long the watcher sleeps between looks, and so about how late it may notice the last job.
const LOOK_EVERY: Duration = Duration::from_micros(200);

static COUNTERS: Mutex<Vec<&AtomicU64>> = Mutex::new(Vec::new());

/// Lends the watcher a thread. The blocking threads of the caller's runtime may be a rival's workers.
static WATCHER: LazyLock<Runtime> =
    LazyLock::new(|| Builder::new_current_thread().build().expect("a runtime starts"));

thread_local! {
    static MINE: &'static AtomicU64 = {
        let counter: &CachePadded<AtomicU64> = Box::leak(Box::default());
        COUNTERS.lock().expect("no holder panics").push(counter);
        counter
    };
}

/// Counts one job as finished.
#[inline]
pub fn count() {
    // Pairs with the `Acquire` in `total`, so that whoever counts a job sees what it wrote.
    MINE.with(|mine| mine.store(mine.load(Ordering::Relaxed) + 1, Ordering::Release));
}

/// How many jobs have finished in this process.
pub fn total() -> u64 {
    COUNTERS.lock().expect("no holder panics").iter().map(|counter| counter.load(Ordering::Acquire)).sum()
}

/// The time from the start of `send` until it has returned and exactly `jobs` more jobs have finished.
pub async fn time(jobs: u64, send: impl Future<Output = ()>) -> Duration {
    let runtime = &*WATCHER;
    let (goal, start) = (total() + jobs, Instant::now());
    send.await;
    // Watch from another thread: `SyncArbiter` needs this one to forward its jobs.
    let watcher = runtime.spawn_blocking(move || {
        while total() < goal {
            thread::sleep(LOOK_EVERY);
        }
        start.elapsed()
    });
    let elapsed = watcher.await.expect("the watcher does not panic");
    assert_eq!(total(), goal, "more jobs ran than were sent");
    elapsed
}
