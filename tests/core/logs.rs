//! The slog records of a pool, and where they go by default.

use std::collections::BTreeMap;
use std::fmt;
use std::panic::AssertUnwindSafe;
use std::sync::Mutex;

use actix_pool::{Cause, Event, Retirement};
use futures::StreamExt;
use slog::KV;

use crate::kit::*;
use crate::scripted::{Script, Step};
use crate::support::*;

/// Keeps each record as `LEVEL message key=value …`, with the keys in order.
struct Lines(AssertUnwindSafe<Record<String>>);

struct Fields(BTreeMap<String, String>);

impl slog::Serializer for Fields {
    fn emit_arguments(&mut self, key: slog::Key, value: &fmt::Arguments<'_>) -> slog::Result {
        self.0.insert(key.to_string(), value.to_string());
        Ok(())
    }
}

impl slog::Drain for Lines {
    type Ok = ();
    type Err = slog::Never;

    fn log(&self, record: &slog::Record<'_>, shared: &slog::OwnedKVList) -> Result<(), slog::Never> {
        let mut fields = Fields(BTreeMap::new());
        shared.serialize(record, &mut fields).and(record.kv().serialize(record, &mut fields)).unwrap();
        let fields: Vec<_> = fields.0.iter().map(|(key, value)| format!("{key}={value}")).collect();
        self.0.push(format!("{} {} {}", record.level().as_str(), record.msg(), fields.join(" ")));
        Ok(())
    }
}

pub fn logger() -> (slog::Logger, Record<String>) {
    let lines = Record::new();
    (slog::Logger::root(Lines(AssertUnwindSafe(lines.clone())), slog::o!()), lines)
}

#[test]
fn a_pools_life_is_logged_in_structured_records() {
    run_paused(async || {
        let (logger, lines) = logger();
        let pool = started(local(1).name("p").logger(logger)).await;
        pool.do_send(Crash);
        settle().await;
        pool.pause();
        pool.resume();
        pool.close().await;
        let crash = std::any::type_name::<Crash>();
        let letter = format!(
            r#"WARNING dead letter attempts=1 id=None job=1 pool=p reason=Panicked("boom") type={crash}"#
        );
        let expected = [
            "INFO pool resized from=0 pool=p to=1",
            "INFO worker started pool=p worker=0",
            &format!(
                r#"ERROR worker crashed id=None job=1 pool=p reason=Panicked("boom") type={crash} worker=0"#
            ),
            &letter,
            "INFO worker started pool=p worker=0",
            "INFO pool paused pool=p",
            "INFO pool resumed pool=p",
            "INFO pool closing cause=Requested pool=p",
            "INFO worker retired pool=p reason=Shutdown worker=0",
            "INFO pool closed cause=Requested pool=p",
        ];
        assert_eq!(lines.take(), expected);
    });
}

#[test]
fn a_stuck_worker_is_logged_with_its_job() {
    run(async || {
        let ((logger, lines), gate) = (logger(), Gate::new());
        let pool = started(builder().workers(1).name("p").logger(logger).stuck_after(20 * MS)).await;
        pool.job(Block(gate.clone())).id("in\nvoice").do_send();
        let block = std::any::type_name::<Block>();
        let expected =
            format!(r#"WARNING worker stuck id=Some("in\nvoice") job=1 pool=p type={block} worker=0"#);
        until(|| lines.take().contains(&expected)).await;
        gate.open();
    });
}

#[test]
fn the_events_tell_the_same_story_and_end_with_the_pool() {
    on_every_layout(async |layout| {
        let pool = started(layout.of(builder().workers(1))).await;
        // A worker that has taken a job has told of its start.
        pool.send(Count).await.unwrap();
        let events = pool.events();
        pool.do_send(Crash);
        pool.send(Count).await.unwrap();
        pool.close().await;
        let expected = [
            Event::WorkerCrashed { worker: 0, reason: boom() },
            Event::WorkerStarted { worker: 0 },
            Event::Closing(Cause::Requested),
            Event::WorkerRetired { worker: 0, reason: Retirement::Shutdown },
            Event::Closed(Cause::Requested),
        ];
        assert_eq!(events.collect::<Vec<_>>().await, expected);
    });
}

#[test]
fn a_job_that_succeeds_logs_nothing() {
    run_paused(async || {
        let (logger, lines) = logger();
        let pool = started(local(2).logger(logger)).await;
        lines.take();
        pool.do_send(Count);
        pool.send(Nap(SECOND)).await.unwrap();
        assert_eq!(lines.take(), [""; 0]);
    });
}

#[test]
fn a_dead_letter_is_logged_unless_a_hook_takes_it() {
    run_paused(async || {
        for hooked in [false, true] {
            let (logger, lines) = logger();
            let builder = local(1).logger(logger);
            let pool = started(if hooked { builder.on_dead_letter(drop) } else { builder }).await;
            pool.close().await;
            lines.take();
            pool.do_send(Count);
            let lines = lines.take();
            assert_eq!(lines.len(), usize::from(!hooked));
            assert!(lines.iter().all(|line| line.contains("reason=Refused(Closed(Requested))")), "{lines:?}");
        }
    });
}

#[test]
fn a_withdrawn_job_is_logged_at_info_level() {
    run_paused(async || {
        let (logger, lines) = logger();
        let pool = started(local(0).logger(logger)).await;
        lines.take();
        drop(pool.send(Count));
        let levels: Vec<_> = lines.take().iter().map(|line| line.starts_with("INFO dead letter")).collect();
        assert_eq!(levels, [true]);
    });
}

#[test]
fn a_panic_at_a_workers_end_is_logged() {
    run_paused(async || {
        let (logger, lines) = logger();
        let builder = Script::new().panicking_at(Step::Stopped).builder();
        started(builder.logger(logger).on_current_arbiter()).await.close().await;
        let line = r#"ERROR panic contained in=a worker's end message="boom" pool=pool"#;
        assert!(lines.take().iter().any(|logged| logged == line));
    });
}

#[test]
fn users_text_cannot_break_a_log_line() {
    run_paused(async || {
        let (logger, lines) = logger();
        let pool = started(local(1).name("one\ntwo").logger(logger)).await;
        pool.job(run_on_worker::<(), _>(|_, _| panic!("{BOOM}\n\x1b[2J"))).id("three\rfour").do_send();
        pool.close().await;
        let text = lines.take().concat();
        assert!(!text.contains(char::is_control), "{text:?}");
        assert!(
            [r"one\ntwo", r"boom\n\u{1b}[2J", r"three\rfour"].iter().all(|part| text.contains(part)),
            "{text}"
        );
    });
}

#[test]
fn a_logger_that_panics_stops_nothing() {
    struct Broken;
    impl slog::Drain for Broken {
        type Ok = ();
        type Err = slog::Never;
        fn log(&self, _: &slog::Record<'_>, _: &slog::OwnedKVList) -> Result<(), slog::Never> {
            panic!("{BOOM}")
        }
    }
    on_every_layout(async |layout| {
        let pool =
            started(layout.of(builder().workers(1).logger(slog::Logger::root(Broken, slog::o!())))).await;
        pool.do_send(Crash);
        assert_eq!(pool.send(Echo(1)).await, Ok(1));
        assert_at_rest(pool.close().await.stats);
    });
}

#[test]
fn records_go_to_the_log_facade_by_default() {
    /// The facade is the whole program's, so this keeps only what its own pool logs.
    struct Facade(Mutex<Vec<(log::Level, String)>>);
    impl log::Log for Facade {
        fn enabled(&self, _: &log::Metadata<'_>) -> bool {
            true
        }
        fn log(&self, record: &log::Record<'_>) {
            let line = record.args().to_string();
            if line.contains("pool: facade") && record.target().starts_with("actix_pool") {
                self.0.lock().unwrap().push((record.level(), line));
            }
        }
        fn flush(&self) {}
    }
    static FACADE: Facade = Facade(Mutex::new(Vec::new()));

    log::set_logger(&FACADE).unwrap();
    log::set_max_level(log::LevelFilter::Warn);
    run(async || {
        let pool = started(builder().workers(1).name("facade")).await;
        pool.do_send(Crash);
        pool.close().await;
        let lines = FACADE.0.lock().unwrap();
        let heads: Vec<_> =
            lines.iter().map(|(level, line)| (*level, line.split(',').next().unwrap())).collect();
        assert_eq!(heads, [(log::Level::Error, "worker crashed"), (log::Level::Warn, "dead letter")]);
        assert!(lines.iter().all(|(_, line)| line.contains(r#"reason: Panicked("boom")"#)), "{lines:?}");
    });
}

#[test]
fn an_outage_and_a_run_of_shed_jobs_take_two_records_each() {
    run_paused(async || {
        let (logger, lines) = logger();
        let backoff = actix_pool::Backoff::fixed(SECOND);
        let pool = started(local(1).name("p").logger(logger).breaker(1, backoff).shed_after(100 * MS)).await;
        pool.send(Crash).await.unwrap_err();
        (0..50).for_each(|number| pool.do_send(Echo(number)));
        tokio::time::sleep(SECOND).await;
        pool.send(Echo(0)).await.unwrap();
        settle().await;
        let expected = [
            "WARNING breaker opened pool=p",
            "WARNING pool overloaded pool=p",
            "WARNING overload ended pool=p shed=50",
            "INFO breaker closed pool=p",
        ];
        let is_of_the_pool = |line: &String| !line.contains("worker") && !line.contains("resized");
        assert_eq!(Vec::from_iter(lines.take().into_iter().filter(is_of_the_pool)), expected);
    });
}
