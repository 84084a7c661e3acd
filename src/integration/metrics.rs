//! A pool's counts and times, through the `metrics` facade.
//!
//! An exporter may forget a series that has been idle, and a handle to that series then leads nowhere.
//! So wherever the recorder can be reached, series are registered again before they are written.

mod histograms;
mod recorder;
mod share;

use std::time::Duration;

use self::histograms::Histograms;
use self::recorder::RecorderId;
use self::share::Share;
use crate::engine::{Config, Meter};
use crate::pool::PoolBuilder;
use crate::report::Stats;

impl<W> PoolBuilder<W> {
    /// Reports to the `metrics` recorder that is installed when the pool starts, with the pool's
    /// [name](Self::name) as the label `pool`. Needs the `metrics` feature, and an exporter that uses
    /// `metrics` 0.25.
    ///
    /// Gauges and counters follow the [stats](crate::Stats) within 50 ms. Pools with one name add up,
    /// and a pool leaves the gauges once it has ended and its handles are dropped. Series that the global
    /// recorder has dropped as idle come back when the pool next has work.
    ///
    /// - Gauges and counters are up to date when `close` returns. An idle pool does no work for them.
    /// - Gauges are set and counters are incremented, so an exporter such as StatsD's, which can do no more, gets
    ///   both.
    /// - After an exporter's `idle_timeout`, gauges and counters come back with their true values, and histograms
    ///   from the next job on. For this the process keeps the totals of each name.
    /// - A local recorder (`with_local_recorder`) is reached only while the pool starts. Series that it drops stay
    ///   gone, and pools add up only if one thread started them. Two that follow each other on one thread at one
    ///   address count as one.
    /// - A job that never starts is in neither histogram. The histograms time every job, so each costs three clock
    ///   reads, and an allocation even if nobody waits for it.
    pub fn metrics(mut self) -> Self {
        self.before_start = Some(install);
        self
    }
}

fn install(config: &mut Config) {
    // The name goes as it is: the exporter escapes it for its own format.
    let (recorder, pool) = (RecorderId::current(), &config.name);
    let metrics = Metrics { histograms: Histograms::new(recorder, pool), share: Share::new(recorder, pool) };
    config.users.meter = Some(Box::new(metrics));
}

struct Metrics {
    histograms: Histograms,
    share: Share,
}

impl Meter for Metrics {
    fn show(&self, stats: &Stats) {
        self.share.show(stats);
    }

    fn waited(&self, time: Duration) {
        self.histograms.wait.record(time);
    }

    fn ran(&self, time: Duration) {
        self.histograms.run.record(time);
    }
}
