//! A pool's metrics under exporters that forget idle series, or heed only part of the facade.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, mpsc};

use actix_pool::{Pool, PoolBuilder};
use metrics::{
    Counter, CounterFn, Gauge, GaugeFn, Histogram, Key, KeyName, Metadata, Recorder, SharedString, Unit,
};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};
use metrics_util::MetricKindMask;

use crate::alone::run_alone;
use crate::metrics::value;
use crate::support::*;

/// The global recorder, with an idle timeout.
struct Forgetful(PrometheusHandle);

impl Forgetful {
    fn install() -> Self {
        let builder = PrometheusBuilder::new().idle_timeout(MetricKindMask::ALL, Some(100 * MS));
        Self(builder.set_buckets(&[1.0]).unwrap().install_recorder().unwrap())
    }

    async fn forgets_everything(&self) {
        until(|| self.0.render().is_empty()).await;
    }

    fn read<const N: usize>(&self, names: [&str; N]) -> [f64; N] {
        let page = self.0.render();
        names.map(|name| value(&page, &format!("actix_pool_{name}{{pool=\"pool\"}}")))
    }
}

#[test]
fn forgotten_series_come_back_with_true_values_and_the_first_sample() {
    run_alone(async || {
        let prometheus = Forgetful::install();
        let _quiet = started(builder().workers(2).capacity(5).metrics()).await;
        let pool = started(builder().workers(1).capacity(4).metrics()).await;
        pool.send(Crash).await.unwrap_err();
        for number in 0..3 {
            pool.send(Echo(number)).await.unwrap();
        }
        // An idle pool that did any work for its metrics would keep them alive.
        prometheus.forgets_everything().await;

        pool.send(Echo(3)).await.unwrap();
        pool.close().await;
        let series = ["jobs_succeeded_total", "jobs_failed_total", "workers", "capacity_jobs"];
        let page = prometheus.0.render();
        let read = |name| value(&page, &format!("actix_pool_{name}{{pool=\"pool\"}}"));
        assert_eq!(series.map(read), [4.0, 1.0, 2.0, 9.0]);
        assert_eq!(["job_wait_seconds_count", "job_run_seconds_count"].map(read), [1.0, 1.0]);
        let documented = include_str!("../../docs/services.md").matches("\n| `actix_pool_").count();
        assert_eq!(page.matches("# TYPE ").count(), documented);
    });
}

#[test]
fn a_forgotten_counter_still_holds_the_jobs_of_pools_that_have_gone() {
    run_alone(async || {
        let prometheus = Forgetful::install();
        for total in [1.0, 2.0, 3.0] {
            let pool = started(builder().workers(1).metrics()).await;
            pool.send(Echo(1)).await.unwrap();
            pool.close().await;
            assert_eq!(prometheus.read(["jobs_succeeded_total"]), [total]);
            drop(pool);
            prometheus.forgets_everything().await;
        }
    });
}

#[test]
fn pools_that_count_at_once_add_up_exactly() {
    run_alone(async || {
        let prometheus = Forgetful::install();
        let pools = [(); 4].map(|()| builder().workers(1).metrics().start().unwrap());
        pools[0].send(Echo(0)).await.unwrap();
        prometheus.forgets_everything().await;
        (0..2000).for_each(|number| pools[number % 4].do_send(Echo(number)));
        futures::future::join_all(pools.iter().map(Pool::close)).await;
        let series = ["jobs_succeeded_total", "job_run_seconds_count", "workers"];
        assert_eq!(prometheus.read(series), [2001.0, 2000.0, 0.0]);
    });
}

#[test]
fn a_pool_with_a_local_recorder_leaves_the_global_one_alone() {
    run_alone(async || {
        let (global, local) = (Forgetful::install(), Pushed::default());
        let pool = local.start(builder().workers(1));
        pool.send(Echo(1)).await.unwrap();
        pool.close().await;
        assert_eq!((local.read("jobs_succeeded_total"), &*global.0.render()), (1.0, ""));
    });
}

/// As the exporters of the StatsD family, at their least helpful: a gauge can only be set, and `absolute`
/// loses the increments before it.
#[derive(Clone, Default)]
struct Pushed {
    series: Arc<Mutex<HashMap<Key, Arc<Number>>>>,
    /// Called at each registration of a gauge.
    hook: Option<Arc<dyn Fn() + Send + Sync>>,
}

#[derive(Default)]
struct Number(Mutex<f64>);

impl Pushed {
    fn start(&self, builder: PoolBuilder<Worker>) -> Pool<Worker> {
        metrics::with_local_recorder(self, || builder.metrics().start().unwrap())
    }

    fn number(&self, key: &Key) -> Arc<Number> {
        Arc::clone(self.series.lock().unwrap().entry(key.clone()).or_default())
    }

    fn read(&self, name: &str) -> f64 {
        *self.number(&Key::from_parts(format!("actix_pool_{name}"), &[("pool", "pool")])).0.lock().unwrap()
    }
}

impl Recorder for Pushed {
    fn describe_counter(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
    fn describe_gauge(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
    fn describe_histogram(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}

    fn register_counter(&self, key: &Key, _: &Metadata<'_>) -> Counter {
        Counter::from_arc(self.number(key))
    }

    fn register_gauge(&self, key: &Key, _: &Metadata<'_>) -> Gauge {
        self.hook.iter().for_each(|hook| hook());
        Gauge::from_arc(self.number(key))
    }

    fn register_histogram(&self, _: &Key, _: &Metadata<'_>) -> Histogram {
        Histogram::noop()
    }
}

impl CounterFn for Number {
    fn increment(&self, value: u64) {
        *self.0.lock().unwrap() += value as f64;
    }

    fn absolute(&self, _: u64) {
        *self.0.lock().unwrap() = 0.0;
    }
}

impl GaugeFn for Number {
    fn increment(&self, _: f64) {}
    fn decrement(&self, _: f64) {}

    fn set(&self, value: f64) {
        *self.0.lock().unwrap() = value;
    }
}

#[test]
fn an_exporter_that_only_sets_gauges_and_increments_counters_gets_the_sums() {
    run_alone(async || {
        let (global, local) = (Pushed::default(), Pushed::default());
        metrics::set_global_recorder(global.clone()).ok().unwrap();
        let pools = [2, 3].map(|workers| builder().workers(workers).metrics().start().unwrap());
        let local_pools = [2, 3].map(|workers| local.start(builder().workers(workers)));
        for (exporter, [leaving, staying]) in [(&global, pools), (&local, local_pools)] {
            until(|| exporter.read("workers") == 5.0).await;
            staying.send(Echo(1)).await.unwrap();
            leaving.send(Echo(2)).await.unwrap();
            leaving.close().await;
            until(|| [exporter.read("workers"), exporter.read("jobs_succeeded_total")] == [3.0, 2.0]).await;
        }
    });
}

#[test]
fn a_lingering_pool_does_not_count_for_a_later_recorder_at_the_same_address() {
    run(async || {
        let mut recorder = Pushed::default();
        let _lingering = recorder.start(builder().workers(2));
        until(|| recorder.read("workers") == 2.0).await;

        recorder = Pushed::default();
        let later = std::thread::scope(|scope| scope.spawn(|| recorder.start(builder().workers(3))).join());
        later.unwrap().close().await;
        assert_eq!(recorder.read("workers"), 0.0);
    });
}

#[test]
fn a_recorder_may_start_a_pool_of_the_same_name() {
    run_alone(async || {
        let (arm, armed) = mpsc::channel();
        let (armed, inner) = (Mutex::new(armed), Record::new());
        let pools = inner.clone();
        let hook = move || {
            if armed.lock().unwrap().try_recv() == Ok(()) {
                pools.push(builder().workers(2).metrics().start().unwrap());
            }
        };
        let exporter = Pushed { hook: Some(Arc::new(hook)), ..Pushed::default() };
        metrics::set_global_recorder(exporter.clone()).ok().unwrap();
        let outer = started(builder().workers(1).metrics()).await;
        arm.send(()).unwrap();
        outer.send(Echo(1)).await.unwrap();
        until(|| exporter.read("workers") == 3.0).await;
    });
}
