//! How long attempts wait and run. Workers record these for every job, so each thread has its own handles.

use std::cell::RefCell;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use coarsetime::Instant;
use metrics::{Histogram, Unit, describe_histogram, histogram};

use super::recorder::RecorderId;

/// How long a thread uses a handle before it registers again. Far below any sensible idle timeout.
const HANDLE_LIFE: Duration = Duration::from_millis(10);

thread_local! {
    /// Two for a worker's thread, and more where pools share an arbiter.
    static HANDLES: RefCell<Vec<Handle>> = const { RefCell::new(Vec::new()) };
}

struct Handle {
    series: u64,
    histogram: Histogram,
    expires: Instant,
}

/// A pool's two histograms.
pub(super) struct Histograms {
    pub(super) wait: Series,
    pub(super) run: Series,
}

impl Histograms {
    /// Describes and registers the series with `recorder`, which is the current one.
    pub(super) fn new(recorder: RecorderId, pool: &str) -> Self {
        let series = |name, description| Series::new(recorder, pool, name, description);
        Self {
            wait: series("actix_pool_job_wait_seconds", "How long an attempt waited for a worker."),
            run: series("actix_pool_job_run_seconds", "How long an attempt ran."),
        }
    }
}

pub(super) struct Series {
    /// Unique in the process.
    number: u64,
    recorder: RecorderId,
    name: &'static str,
    pool: Arc<str>,
    /// For when the recorder cannot be reached.
    first: Histogram,
}

impl Series {
    fn new(recorder: RecorderId, pool: &str, name: &'static str, description: &'static str) -> Self {
        static MADE: AtomicU64 = AtomicU64::new(0);
        describe_histogram!(name, Unit::Seconds, description);
        let pool = Arc::<str>::from(pool);
        let first = histogram!(name, "pool" => Arc::clone(&pool));
        Self { number: MADE.fetch_add(1, Relaxed), recorder, name, pool, first }
    }

    #[inline]
    pub(super) fn record(&self, sample: Duration) {
        if !self.recorder.is_global() {
            return self.first.record(sample);
        }
        // Real time, since the exporter's clock is never paused.
        let now = Instant::now_without_cache_update();
        // A shared borrow, which a recorder that leads back here can take too.
        let recorded = HANDLES.try_with(|handles| {
            let handles = handles.try_borrow().ok()?;
            let handle = handles.iter().find(|handle| handle.series == self.number && now < handle.expires);
            handle.map(|handle| handle.histogram.record(sample))
        });
        if recorded != Ok(Some(())) {
            self.register_and_record(now, sample);
        }
    }

    #[cold]
    fn register_and_record(&self, now: Instant, sample: Duration) {
        if !self.recorder.is_reachable() {
            return self.first.record(sample);
        }
        let histogram = histogram!(self.name, "pool" => Arc::clone(&self.pool));
        histogram.record(sample);
        let _ = HANDLES.try_with(|handles| {
            let Ok(mut handles) = handles.try_borrow_mut() else { return };
            handles.retain(|handle| now < handle.expires);
            handles.push(Handle { series: self.number, histogram, expires: now + HANDLE_LIFE.into() });
        });
    }
}
