//! A pool's metrics, as Prometheus reads them.

use actix_pool::{Backoff, JobError, Pool, PoolBuilder, Retry};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusRecorder};
use tokio::time::sleep;

use crate::support::*;

/// The value of a series on a page of metrics.
#[track_caller]
pub fn value(page: &str, series: &str) -> f64 {
    let value = page.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' '));
    value.unwrap_or_else(|| panic!("no {series} in:\n{page}")).parse().unwrap()
}

/// A recorder for one test.
struct Prometheus(PrometheusRecorder);

impl Prometheus {
    fn new() -> Self {
        Self(PrometheusBuilder::new().set_buckets(&[1.0]).unwrap().build_recorder())
    }

    fn start(&self, builder: PoolBuilder<Worker>) -> Pool<Worker> {
        metrics::with_local_recorder(&self.0, || builder.start().unwrap())
    }

    /// Starts a pool with metrics, on the paused clock.
    fn watch(&self, builder: PoolBuilder<Worker>) -> Pool<Worker> {
        self.start(builder.metrics().on_current_arbiter())
    }

    fn page(&self) -> String {
        self.0.handle().render()
    }

    /// Reads series of the pool with the default name.
    fn now<const N: usize>(&self, names: [&str; N]) -> [f64; N] {
        let page = self.page();
        names.map(|name| value(&page, &format!("actix_pool_{name}{{pool=\"pool\"}}")))
    }

    /// Reads them once the promised 50 ms have passed.
    async fn soon<const N: usize>(&self, names: [&str; N]) -> [f64; N] {
        sleep(52 * MS).await;
        self.now(names)
    }
}

#[test]
fn a_pool_reports_nothing_unless_asked() {
    run(async || {
        let prometheus = Prometheus::new();
        prometheus.start(builder().workers(1)).close().await;
        assert_eq!(prometheus.page(), "");
    });
}

#[test]
fn every_metric_is_described_documented_and_named_by_the_conventions() {
    run_paused(async || {
        let prometheus = Prometheus::new();
        prometheus.watch(builder().workers(1)).send(Echo(1)).await.unwrap();
        let (page, manual) = (prometheus.page(), include_str!("../../docs/services.md"));
        let types: Vec<_> =
            page.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split_once(' ')).collect();
        assert_eq!(types.len(), manual.matches("\n| `actix_pool_").count());
        for (name, kind) in types {
            assert!(name.bytes().all(|byte| byte == b'_' || byte.is_ascii_lowercase()), "{name}");
            assert_eq!(name.ends_with("_total"), kind == "counter", "{name}");
            assert_eq!(name.ends_with("_seconds"), kind == "histogram", "{name}");
            assert!(page.contains(&format!("# HELP {name} ")), "{name}");
            assert!(manual.contains(&format!("| `{name}` | {kind} |")), "{name}");
        }
    });
}

#[test]
fn gauges_follow_each_change_with_no_later_job_to_nudge_them() {
    run_paused(async || {
        let (prometheus, gate) = (Prometheus::new(), Gate::new());
        let gauges = ["workers", "capacity_jobs", "jobs_waiting", "jobs_running"];
        let pool = prometheus.watch(builder().workers(2).capacity(9));
        assert_eq!(prometheus.soon(gauges).await, [2.0, 9.0, 0.0, 0.0]);
        pool.pause();
        (0..5).for_each(|_| pool.do_send(Hold(gate.clone())));
        assert_eq!(prometheus.soon(gauges).await, [2.0, 9.0, 5.0, 0.0]);
        pool.resume();
        assert_eq!(prometheus.soon(gauges).await, [2.0, 9.0, 3.0, 2.0]);
        pool.set_capacity(7);
        assert_eq!(prometheus.soon(gauges).await, [2.0, 7.0, 3.0, 2.0]);
        pool.grow(1);
        assert_eq!(prometheus.soon(gauges).await, [3.0, 7.0, 2.0, 3.0]);
        gate.open();
        assert_eq!(prometheus.soon(gauges).await, [3.0, 7.0, 0.0, 0.0]);
        pool.shrink(2);
        assert_eq!(prometheus.soon(gauges).await, [1.0, 7.0, 0.0, 0.0]);
    });
}

#[test]
fn busy_workers_and_waiting_senders_show_as_they_come_and_go() {
    run_paused(async || {
        let (prometheus, gate) = (Prometheus::new(), Gate::new());
        let gauges = ["workers_busy", "senders_waiting"];
        let pool = prometheus.watch(builder().workers(1).capacity(0));
        pool.do_send(Hold(gate.clone()));
        assert_eq!(prometheus.soon(gauges).await, [1.0, 0.0]);
        let senders = [pool.send(Echo(1)), pool.send(Echo(2))];
        assert_eq!(prometheus.soon(gauges).await, [1.0, 2.0]);
        drop(senders);
        assert_eq!(prometheus.soon(gauges).await, [1.0, 0.0]);
        gate.open();
        assert_eq!(prometheus.soon(gauges).await, [0.0, 0.0]);
    });
}

#[test]
fn a_job_that_backs_off_shows_as_waiting() {
    run_paused(async || {
        let prometheus = Prometheus::new();
        let pool = prometheus.watch(builder().workers(1));
        let retry = Retry::attempts(2).backoff(Backoff::exponential(HOUR, HOUR));
        pool.job(Nap(HOUR)).timeout(SECOND).retry_crashes(retry).do_send();
        let series = ["jobs_waiting", "jobs_running", "retries_total"];
        assert_eq!(prometheus.soon(series).await, [0.0, 1.0, 0.0]);
        sleep(SECOND).await;
        assert_eq!(prometheus.soon(series).await, [1.0, 0.0, 1.0]);
    });
}

#[test]
fn a_stuck_worker_shows_until_it_lets_go() {
    run(async || {
        let (prometheus, gate) = (Prometheus::new(), Gate::new());
        let pool = prometheus.start(builder().workers(1).stuck_after(MS).metrics());
        pool.do_send(Block(gate.clone()));
        until(|| prometheus.now(["workers_stuck", "jobs_running"]) == [1.0; 2]).await;
        gate.open();
        until(|| prometheus.now(["workers_stuck", "jobs_running"]) == [0.0; 2]).await;
    });
}

#[test]
fn counters_are_final_when_close_returns() {
    run(async || {
        let prometheus = Prometheus::new();
        let pool = prometheus.start(builder().workers(1).metrics());
        pool.do_send(Crash);
        let crashed = pool.job(Crash).retry_crashes(Retry::attempts(4)).send().await;
        assert_eq!(crashed, Err(JobError::Panicked(BOOM.into())));
        for number in 0..7 {
            pool.send(Echo(number)).await.unwrap();
        }
        pool.pause();
        pool.set_capacity(0);
        (0..6).for_each(|number| assert!(pool.try_send(Echo(number)).is_err()));
        pool.close().await;
        let jobs = ["jobs_accepted_total", "jobs_refused_total", "jobs_succeeded_total", "jobs_failed_total"];
        assert_eq!(prometheus.now(jobs), [9.0, 6.0, 7.0, 2.0]);
        assert_eq!(
            prometheus.now(["retries_total", "restarts_total", "dead_letters_total"]),
            [3.0, 5.0, 1.0]
        );
        assert_eq!(prometheus.now(["workers", "job_run_seconds_count"]), [0.0, 12.0]);
    });
}

#[test]
fn histograms_hold_the_wait_from_the_start_of_a_job_and_the_run_from_its_end() {
    run_paused(async || {
        let prometheus = Prometheus::new();
        let pool = prometheus.watch(builder().workers(1));
        pool.do_send(Nap(2 * SECOND));
        pool.do_send(Nap(5 * SECOND));
        let series = [
            "job_wait_seconds_count",
            "job_wait_seconds_sum",
            "job_run_seconds_count",
            "job_run_seconds_sum",
        ];
        sleep(3 * SECOND).await;
        assert_eq!(prometheus.now(series).map(f64::round), [2.0, 2.0, 1.0, 2.0]);
        pool.wait_idle().await;
        assert_eq!(prometheus.now(series).map(f64::round), [2.0, 2.0, 2.0, 7.0]);
    });
}

#[test]
fn the_pools_name_is_the_only_label() {
    run_paused(async || {
        let prometheus = Prometheus::new();
        let pool = prometheus.watch(builder().workers(1).name("mail"));
        pool.job(Echo(1)).id("secret-id").category("secret-category").key("secret-key").do_send();
        pool.close().await;
        let page = prometheus.page();
        assert_eq!(value(&page, r#"actix_pool_jobs_succeeded_total{pool="mail"}"#), 1.0);
        for line in page.lines().filter(|line| line.starts_with("actix_pool_")) {
            let labels = line.split(['{', '}']).nth(1).unwrap();
            assert_eq!(labels.split(",le=").next(), Some(r#"pool="mail""#), "{line}");
        }
    });
}

#[test]
fn an_odd_name_is_escaped_once_and_stays_inside_its_label() {
    run_paused(async || {
        for (name, label) in [
            ("it's é", "it's é"),
            ("a\"} 1\nforged 2", r#"a\"} 1\nforged 2"#),
            (r"C:\new\", r"C:\\new\\"),
            ("", ""),
        ] {
            let prometheus = Prometheus::new();
            let _pool = prometheus.watch(builder().workers(3).name(name));
            sleep(SECOND).await;
            assert_eq!(value(&prometheus.page(), &format!("actix_pool_workers{{pool=\"{label}\"}}")), 3.0);
        }
    });
}

#[test]
fn pools_with_one_name_add_up_and_one_that_goes_takes_only_its_share_of_the_gauges() {
    run_paused(async || {
        let prometheus = Prometheus::new();
        let old = prometheus.watch(builder().workers(2).capacity(usize::MAX));
        let new = prometheus.watch(builder().workers(3).capacity(5));
        old.do_send(Echo(1));
        new.do_send(Echo(2));
        assert_eq!(prometheus.soon(["workers", "jobs_succeeded_total"]).await, [5.0, 2.0]);
        old.close().await;
        drop(old);
        assert_eq!(
            prometheus.soon(["workers", "capacity_jobs", "jobs_succeeded_total"]).await,
            [3.0, 5.0, 2.0]
        );
    });
}

#[test]
fn an_outage_and_its_shedding_show_and_no_tenant_is_named() {
    run_paused(async || {
        let prometheus = Prometheus::new();
        let pool = prometheus.watch(builder().workers(1).breaker(1, Backoff::fixed(HOUR)).shed_after(SECOND));
        pool.send(Crash).await.unwrap_err();
        pool.job(Echo(0)).tenant("a-customer").do_send();
        sleep(2 * SECOND).await;
        pool.job(Echo(1)).tenant("a-customer").do_send();
        sleep(SECOND + MS).await;
        assert_eq!(prometheus.soon(["breaker_open", "overloaded", "jobs_shed_total"]).await, [1.0; 3]);
        assert!(!prometheus.page().contains("a-customer"));
    });
}
