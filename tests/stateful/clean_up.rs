//! A worker that retires in good order awaits its state's clean-up, and only an abort cuts that short.

use std::panic::AssertUnwindSafe;

use actix::{Arbiter, System};
use actix_pool::{Cause, Event, JobError, Lease, Overflow, Pool, PoolSupervisor, Retirement, Stateful};
use futures::{FutureExt, StreamExt};
use tokio::time::Instant;

use crate::kit::Fate::*;
use crate::kit::*;
use crate::support::*;

type LedgerPool = Pool<Stateful<Ledger>>;

/// Checks that what `retire` does, or else time, retires a worker for `reason`, and that its ledger is closed once.
fn is_cleaned_up(
    reason: Retirement,
    settings: fn(Ledgers) -> Ledgers,
    retire: impl AsyncFnOnce(&LedgerPool) + Send + 'static,
) {
    run_paused(async move || {
        let (builder, fates) = ledgers();
        let pool = started(settings(builder.on_current_arbiter())).await;
        let mut events = pool.events();
        retire(&pool).await;
        let retired = next_event(&mut events, |event| matches!(event, Event::WorkerRetired { .. })).await;
        assert!(matches!(retired, Event::WorkerRetired { reason: why, .. } if why == reason), "{retired:?}");
        settle().await;
        let ends = Vec::from_iter(fates.take().into_iter().filter(|fate| *fate != Built));
        assert_eq!(ends, [Closed(1), Dropped(1)]);
    });
}

async fn post(pool: &LedgerPool) {
    assert_eq!(pool.send(Post(1)).await, Ok(1));
}

#[test]
fn a_worker_cleans_up_when_the_pool_shrinks() {
    is_cleaned_up(
        Retirement::Resized,
        |pool| pool.workers(2),
        async |pool| {
            assert_eq!(pool.broadcast(Post(1)).await, [Ok(1), Ok(1)]);
            pool.shrink(1).await.unwrap();
        },
    );
}

#[test]
fn a_worker_cleans_up_when_it_has_been_idle() {
    is_cleaned_up(Retirement::Idle, |pool| pool.elastic(0..=1).idle_timeout(HOUR), post);
}

#[test]
fn a_worker_cleans_up_at_the_end_of_its_lifetime() {
    is_cleaned_up(Retirement::MaxLifetime, |pool| pool.max_lifetime(HOUR), post);
}

#[test]
fn a_worker_cleans_up_after_its_last_job() {
    is_cleaned_up(Retirement::MaxJobs, |pool| pool.max_jobs(1), post);
}

#[test]
fn a_worker_cleans_up_when_its_lease_ends() {
    is_cleaned_up(
        Retirement::LeaseEnded,
        |pool| pool.workers(0),
        async |pool| {
            let lease = pool.grow_for(1, Lease::absolute(HOUR)).await.unwrap();
            post(pool).await;
            lease.dismiss().await;
        },
    );
}

#[test]
fn a_worker_for_an_overflow_cleans_up() {
    is_cleaned_up(
        Retirement::Idle,
        |pool| pool.capacity(0).overflow(Overflow::Grow(1)),
        async |pool| {
            let gate = Gate::new();
            pool.do_send(Hold(gate.clone()));
            gate.reached_by(1).await;
            post(pool).await;
        },
    );
}

#[test]
fn a_stuck_worker_that_was_replaced_cleans_up_once_it_is_free() {
    run(async || {
        let ((builder, fates), gate) = (ledgers(), Gate::new());
        let pool = started(builder.threads(2).stuck_after(200 * MS).replace_stuck(1)).await;
        let (mut events, blocked) = (pool.events(), gate.clone());
        pool.do_send(Post(1));
        pool.do_send(with_ledger(async move |_, _| blocked.pass_blocking()));
        gate.reached_by(1).await;
        fates.reaches(2).await;
        gate.open();
        let replaced = Event::WorkerRetired { worker: 0, reason: Retirement::Replaced };
        next_event(&mut events, |event| *event == replaced).await;
        assert_eq!(fates.take()[..4], [Built, Built, Closed(1), Dropped(1)]);
    });
}

#[test]
fn close_and_stop_end_only_after_the_clean_up_on_any_kind_of_thread() {
    run(async || {
        for (host, end) in HOSTS.into_iter().flat_map(|host| [Pool::close, Pool::stop].map(|end| (host, end)))
        {
            let gate = Gate::new();
            let (builder, fates) = ledgers_closing_at(&gate);
            let pool = started(host(builder)).await;
            post(&pool).await;
            let mut ended = end(&pool);
            gate.reached_by(1).await;
            assert!((&mut ended).now_or_never().is_none());
            gate.open();
            ended.await;
            assert_eq!(fates.take(), [Built, Closed(1), Dropped(1)]);
        }
    });
}

#[test]
fn a_pool_whose_last_handle_is_dropped_cleans_up() {
    run(async || {
        let (builder, fates) = ledgers();
        post(&started(builder).await).await;
        fates.reaches(3).await;
        assert_eq!(fates.take(), [Built, Closed(1), Dropped(1)]);
    });
}

#[test]
fn the_next_state_is_built_only_after_the_clean_up_and_no_job_is_lost_meanwhile() {
    run_paused(async || {
        let settings: [fn(Ledgers) -> Ledgers; 2] =
            [|pool| pool.max_jobs(1), |pool| pool.elastic(0..=1).idle_timeout(HOUR)];
        for settings in settings {
            let gate = Gate::new();
            let (builder, fates) = ledgers_closing_at(&gate);
            let pool = started(settings(builder.on_current_arbiter())).await;
            post(&pool).await;
            gate.reached_by(1).await;
            let next = pool.send(Post(2));
            settle().await;
            assert_eq!(fates.take(), [Built]);
            gate.open();
            assert_eq!(next.await, Ok(2));
            assert_eq!(fates.take()[..3], [Closed(1), Dropped(1), Built]);
        }
    });
}

#[test]
fn other_workers_take_the_jobs_of_one_that_cleans_up() {
    run_paused(async || {
        let gate = Gate::new();
        let pool = started(ledgers_closing_at(&gate).0.on_current_arbiter().workers(2).max_jobs(20)).await;
        // One key, so that the other worker keeps its whole share of jobs.
        while gate.arrivals() == 0 {
            pool.job(Post(1)).key("one").send().await.unwrap();
            settle().await;
        }
        for _ in 0..4 {
            pool.send(Post(1)).await.unwrap();
        }
        assert_eq!(gate.arrivals(), 1);
    });
}

#[test]
fn the_diagnosis_does_not_call_a_worker_idle_while_it_cleans_up() {
    run_paused(async || {
        let gate = Gate::new();
        let start = || started(ledgers_closing_at(&gate).0.on_current_arbiter().workers(1).max_jobs(1));
        let (recycled, closing) = (start().await, start().await);
        post(&recycled).await;
        let _closed = closing.close();
        gate.reached_by(2).await;
        assert_eq!(recycled.snapshot().diagnosis, "The only worker is starting; no job waits.");
        let diagnosis = closing.snapshot().diagnosis;
        assert!(diagnosis.ends_with("; the only worker is retiring; no job waits."), "{diagnosis}");
    });
}

#[test]
fn the_diagnosis_counts_workers_that_clean_up_beyond_those_that_it_lists() {
    run_paused(async || {
        let gate = Gate::new();
        let start = || started(ledgers_closing_at(&gate).0.on_current_arbiter().workers(100).max_jobs(1));
        let (recycled, shrunk) = (start().await, start().await);
        for _ in 0..80 {
            post(&recycled).await;
        }
        let _shrunk = shrunk.shrink(30);
        gate.reached_by(110).await;
        assert_eq!(recycled.snapshot().diagnosis, "80 of 100 workers are starting; no job waits.");
        assert_eq!(shrunk.snapshot().diagnosis, "30 of 100 workers are retiring; no job waits.");
    });
}

#[test]
fn an_abort_drops_a_clean_up_that_is_under_way_on_any_kind_of_thread() {
    run(async || {
        for (host, leaves) in HOSTS.into_iter().flat_map(|host| [(host, true), (host, false)]) {
            let gate = Gate::new();
            let (builder, fates) = ledgers_closing_at(&gate);
            let pool = started(host(builder.max_jobs(if leaves { 2 } else { 1 }))).await;
            post(&pool).await;
            let _closing = leaves.then(|| pool.close());
            gate.reached_by(1).await;
            pool.abort().await;
            fates.reaches(2).await;
            assert_eq!(fates.take(), [Built, Dropped(1)]);
        }
    });
}

#[test]
fn an_abort_begins_no_clean_up() {
    run_paused(async || {
        let (gate, job_gate) = (Gate::new(), Gate::new());
        let (builder, fates) = ledgers_closing_at(&gate);
        let pool = started(builder.on_current_arbiter().workers(2)).await;
        let held = pool.send(Hold(job_gate.clone()));
        job_gate.reached_by(1).await;
        pool.abort().await;
        assert_eq!((held.await, gate.arrivals()), (Err(JobError::Cancelled), 0));
        let fates = fates.take();
        assert!(fates.len() == 4 && fates.contains(&Dropped(0)) && fates.contains(&Dropped(HALF_WAY)));
    });
}

#[test]
fn close_within_waits_for_a_clean_up_until_its_limit() {
    run_paused(async || {
        let gate = Gate::new();
        let (builder, fates) = ledgers_closing_at(&gate);
        let (pool, start) = (started(builder.on_current_arbiter()).await, Instant::now());
        pool.close_within(HOUR).await;
        assert_eq!((start.elapsed().as_secs(), gate.arrivals()), (HOUR.as_secs(), 1));
        assert_eq!(fates.take(), [Built, Dropped(0)]);
    });
}

#[test]
fn a_system_that_stops_drops_a_clean_up_and_the_pool_ends() {
    watched(|| {
        for host in HOSTS {
            let gate = Gate::new();
            let (builder, fates) = ledgers_closing_at(&gate);
            let system = System::new();
            let pool = system.block_on(async {
                let pool = started(host(builder.max_jobs(1))).await;
                post(&pool).await;
                gate.reached_by(1).await;
                System::current().stop();
                pool
            });
            system.run().unwrap();
            assert_eq!(futures::executor::block_on(pool.closed()).cause, Cause::SystemStopped);
            futures::executor::block_on(fates.reaches(2));
            assert_eq!(fates.take(), [Built, Dropped(1)]);
        }
    });
}

#[test]
fn a_worker_whose_arbiter_stops_during_its_clean_up_starts_again_with_no_failure() {
    run(async || {
        let gate = Gate::new();
        let (builder, fates) = ledgers_closing_at(&gate);
        let pool = started(builder.max_jobs(1)).await;
        let events = pool.events();
        let arbiter = pool.send(with_ledger(async |_, _| Arbiter::current())).await.unwrap();
        gate.reached_by(1).await;
        arbiter.stop();
        fates.reaches(3).await;
        assert_eq!(fates.take(), [Built, Dropped(0), Built]);
        post(&pool).await;
        pool.abort().await;
        let events: Vec<_> = events.collect().await;
        assert!(!events.iter().any(|event| matches!(event, Event::WorkerCrashed { .. })), "{events:?}");
    });
}

#[test]
fn a_panic_in_the_clean_up_is_logged_and_costs_no_job() {
    struct Errors(AssertUnwindSafe<Record<String>>);

    impl slog::Drain for Errors {
        type Ok = ();
        type Err = slog::Never;

        fn log(&self, record: &slog::Record<'_>, _: &slog::OwnedKVList) -> Result<(), slog::Never> {
            if record.level() == slog::Level::Error {
                self.0.push(record.msg().to_string());
            }
            Ok(())
        }
    }

    run(async || {
        let errors = Record::new();
        let logger = slog::Logger::root(Errors(AssertUnwindSafe(errors.clone())), slog::o!());
        let worker = || Stateful::new(Ledger::open(&Record::new())).on_retire(async |_| panic!("{BOOM}"));
        let pool = started(PoolSupervisor::builder(worker).workers(1).max_jobs(2).logger(logger)).await;
        for balance in [1, 2, 1] {
            assert_eq!(pool.send(Post(1)).await, Ok(balance));
        }
        assert_eq!(pool.close().await.stats.restarts, 0);
        assert_eq!(errors.take(), ["panic contained"; 2]);
    });
}
