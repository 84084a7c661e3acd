//! Gauges and counters: one pool's share of series that others of its name write too.
//!
//! A recorder is users' code, and may start or drop a pool. No lock is held while it runs, and its
//! handles are not dropped under one.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock};

use metrics::{Counter, Gauge, counter, describe_counter, describe_gauge, gauge};
use parking_lot::Mutex;

use super::recorder::RecorderId;
use crate::report::Stats;

type Reader<T> = fn(&Stats) -> T;

/// A metric's name, its description, and where to read it.
type Metric<T> = (&'static str, &'static str, Reader<T>);

const GAUGES: [Metric<usize>; 10] = [
    ("actix_pool_workers", "Workers that exist.", |stats| stats.workers),
    ("actix_pool_workers_busy", "Workers that hold a job.", |stats| stats.busy),
    ("actix_pool_workers_stuck", "Workers whose thread is blocked.", |stats| stats.stuck),
    ("actix_pool_jobs_waiting", "Jobs that wait or back off.", |stats| stats.waiting),
    ("actix_pool_jobs_running", "Jobs that run.", |stats| stats.running),
    ("actix_pool_senders_waiting", "Senders that wait for room.", |stats| stats.senders_waiting),
    ("actix_pool_capacity_jobs", "The most jobs that may wait.", |stats| stats.capacity),
    ("actix_pool_tenants", "Tenants whose jobs are queued or run.", |stats| stats.tenants),
    ("actix_pool_overloaded", "Pools that shed jobs just now.", |stats| stats.overloaded.into()),
    ("actix_pool_breaker_open", "Pools whose breaker holds jobs back.", |stats| stats.breaker_open.into()),
];

const COUNTERS: [Metric<u64>; 8] = [
    ("actix_pool_jobs_accepted_total", "Jobs accepted.", |stats| stats.accepted),
    ("actix_pool_jobs_refused_total", "Jobs refused.", |stats| stats.refused),
    ("actix_pool_jobs_succeeded_total", "Jobs that ended with their reply.", |stats| stats.succeeded),
    ("actix_pool_jobs_failed_total", "Jobs that ended in any other way.", |stats| stats.failed),
    ("actix_pool_jobs_shed_total", "Jobs shed under overload.", |stats| stats.shed),
    ("actix_pool_retries_total", "Failed attempts that were to be followed by another.", |stats| {
        stats.retries
    }),
    ("actix_pool_restarts_total", "Workers rebuilt after a crash or an interrupted job.", |stats| {
        stats.restarts
    }),
    ("actix_pool_dead_letters_total", "Failures that nobody waited for.", |stats| stats.dead_letters),
];

/// Keeps sums of gauges exact in an `f64`, where a capacity of `usize::MAX` would swallow the rest.
const LARGEST_GAUGE: usize = u32::MAX as usize;

type Gauges = [Gauge; GAUGES.len()];
type Counters = [Counter; COUNTERS.len()];

/// A recorder and a pool's name.
type FamilyId = (RecorderId, String);

/// The global recorder's entries stay when their pools have gone, so that a later pool goes on counting.
static FAMILIES: LazyLock<Mutex<HashMap<FamilyId, Arc<Mutex<Family>>>>> = LazyLock::new(Mutex::default);

/// What the pools of one name report to one recorder.
#[derive(Default)]
struct Family {
    /// How many shares there are. Changed only under the lock of [`FAMILIES`].
    pools: usize,
    /// A count enters these only after it has been added to the recorder's counter.
    sums: Values,
    /// The newest pool's, for when the recorder cannot be reached. Should a local recorder take the place
    /// of another whose pool is still open, it then sees that pool leave.
    gauges: Option<Gauges>,
    memory: Memory,
}

#[derive(Clone, Copy, Default)]
struct Values {
    gauges: [u64; GAUGES.len()],
    counters: [u64; COUNTERS.len()],
}

/// Whether the global recorder keeps our counters, or must be told their totals.
///
/// To tell every recorder would be simpler, but `absolute` makes DogStatsD's exporter drop the increments
/// that it has not sent yet. And `absolute` alone will not do, as StatsD's ignores it. The facade does not
/// say when a series is new, but a registry gives it away: only then does it keep the label it was given.
#[derive(Clone, Copy, Default, PartialEq)]
enum Memory {
    /// It has never kept a label, so there is no telling.
    #[default]
    Unknown,
    Keeps,
    /// It has made a series anew after we had counted something.
    Forgets,
}

impl Family {
    fn note_new_series(&mut self) {
        let counted = self.sums.counters.iter().any(|sum| *sum > 0);
        self.memory = if counted { Memory::Forgets } else { Memory::Keeps };
    }
}

/// One pool's part in its family.
pub(super) struct Share {
    id: FamilyId,
    family: Arc<Mutex<Family>>,
    /// For when the recorder cannot be reached.
    counters: Counters,
    /// What this pool has reported. Locked before its family.
    shown: Mutex<Values>,
}

impl Share {
    /// Describes and registers the series with `recorder`, which is the current one.
    pub(super) fn new(recorder: RecorderId, pool: &str) -> Self {
        for (name, description, _) in GAUGES {
            describe_gauge!(name, description);
        }
        for (name, description, _) in COUNTERS {
            describe_counter!(name, description);
        }
        let (gauges, (counters, are_new)) = (register_gauges(pool), register_counters(pool));

        let id = (recorder, pool.to_owned());
        let mut families = FAMILIES.lock();
        let family = Arc::clone(families.entry(id.clone()).or_default());
        let mut joined = family.lock();
        joined.pools += 1;
        if are_new {
            joined.note_new_series();
        }
        let replaced = joined.gauges.replace(gauges);
        drop((joined, families));
        drop(replaced);
        Self { id, family, counters, shown: Mutex::default() }
    }

    /// Writes every series, changed or not: any of them may have been forgotten.
    pub(super) fn show(&self, stats: &Stats) {
        self.show_gauges(stats);
        self.show_counters(stats);
    }

    fn show_gauges(&self, stats: &Stats) {
        let values = GAUGES.map(|(_, _, read)| read(stats).min(LARGEST_GAUGE) as u64);
        let (mut sums, kept) = {
            let (mut shown, mut family) = (self.shown.lock(), self.family.lock());
            for ((sum, shown), value) in family.sums.gauges.iter_mut().zip(&mut shown.gauges).zip(values) {
                *sum = *sum - std::mem::replace(shown, value) + value;
            }
            (family.sums.gauges, family.gauges.clone())
        };
        let (recorder, pool) = &self.id;
        let Some(gauges) = recorder.is_reachable().then(|| register_gauges(pool)).or(kept) else { return };
        // Another pool may set newer sums just before we set ours, so look again afterwards.
        loop {
            gauges.iter().zip(sums).for_each(|(gauge, sum)| gauge.set(sum as f64));
            let written = std::mem::replace(&mut sums, self.family.lock().sums.gauges);
            if written == sums {
                return;
            }
        }
    }

    fn show_counters(&self, stats: &Stats) {
        let mut gains = COUNTERS.map(|(_, _, read)| read(stats));
        for (gain, shown) in gains.iter_mut().zip(&mut self.shown.lock().counters) {
            *gain = gain.saturating_sub(*shown);
            *shown += *gain;
        }
        let (recorder, pool) = &self.id;
        let fresh = recorder.is_reachable().then(|| register_counters(pool));
        let counters = fresh.as_ref().map_or(&self.counters, |(counters, _)| counters);
        counters.iter().zip(gains).for_each(|(counter, gain)| counter.increment(gain));

        let mut family = self.family.lock();
        if matches!(fresh, Some((_, true))) {
            family.note_new_series();
        }
        family.sums.counters.iter_mut().zip(gains).for_each(|(sum, gain)| *sum += gain);
        let (sums, memory) = (family.sums.counters, family.memory);
        drop(family);
        // `absolute` only ever raises a counter, so pools may come here in any order.
        if fresh.is_some() && memory != Memory::Keeps {
            counters.iter().zip(sums).for_each(|(counter, sum)| counter.absolute(sum));
        }
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        crate::guard::contain(|| self.show_gauges(&Stats::default()));
        let (mut families, mut family) = (FAMILIES.lock(), self.family.lock());
        family.pools -= 1;
        if family.pools > 0 {
            return;
        }
        if !self.id.0.is_global() {
            families.remove(&self.id);
        }
        let gauges = family.gauges.take();
        drop((family, families));
        drop(gauges);
    }
}

fn register_gauges(pool: &str) -> Gauges {
    let label = Arc::<str>::from(pool);
    GAUGES.map(|(name, ..)| gauge!(name, "pool" => Arc::clone(&label)))
}

/// Also says whether the recorder kept the label, as it does for a new series. See [`Memory`].
fn register_counters(pool: &str) -> (Counters, bool) {
    let label = Arc::<str>::from(pool);
    let counters = COUNTERS.map(|(name, ..)| counter!(name, "pool" => Arc::clone(&label)));
    (counters, Arc::strong_count(&label) > 1)
}
