//! A crash costs one job.

use actix::prelude::*;
use actix_pool::{Event, JobError, Retirement, Retry, WorkerContext};
use futures::StreamExt;
use futures::future::{join_all, try_join_all};
use tokio::time::{Instant, sleep};

use crate::kit::*;
use crate::support::*;

fn is_crash(event: &Event) -> bool {
    matches!(event, Event::WorkerCrashed { .. })
}

#[test]
fn each_bad_job_names_its_panic_and_both_workers_live_on() {
    on_every_layout(async |layout| {
        for jobs in [5, 500] {
            let census = Census::new();
            let pool = started(layout.of(counted_builder(&census).workers(2))).await;
            let crash = |number| pool.send(run_on_worker::<(), _>(move |_, _| panic!("{BOOM} {number}")));
            let bad = join_all((0..jobs).map(crash));
            let good = try_join_all((0..jobs).map(|number| pool.send(Echo(number))));
            let named = (0..jobs).map(|number| Err(JobError::Panicked(format!("{BOOM} {number}"))));
            assert_eq!(bad.await, named.collect::<Vec<_>>());
            assert_eq!(good.await, Ok(numbers(jobs)));
            assert_eq!(meet(&pool, 2).await, [0, 1]);
            assert_eq!((census.alive(), census.made(), census.peak()), (2, 2 + jobs, 2));
            assert_eq!((pool.stats().workers, pool.stats().restarts), (2, jobs as u64));
            assert_at_rest(pool.close().await.stats);
        }
    });
}

#[test]
fn a_panic_of_any_payload_is_reported() {
    fn raise(payload: impl Send + 'static) {
        std::panic::resume_unwind(Box::new(payload));
    }
    run(async || {
        let pool = started(builder().workers(1)).await;
        assert_eq!(pool.send(run_on_worker(|_, _| raise(BOOM))).await, Err(boom()));
        let no_text = Err(JobError::Panicked("a value that is not text".into()));
        assert_eq!(pool.send(run_on_worker(|_, _| raise(42))).await, no_text);
        assert_eq!(pool.send(run_on_worker(|_, _| raise(OnDrop::panic()))).await, no_text);
        assert_eq!(pool.send(Echo(1)).await, Ok(1));
    });
}

#[test]
fn a_crashed_worker_is_rebuilt_at_once_however_often() {
    run_paused(async || {
        let (pool, start) = (started(local(1)).await, Instant::now());
        (0..50).for_each(|_| pool.do_send(Crash));
        assert_eq!(pool.send(WhoAreYou).await, Ok(0));
        assert_eq!(Instant::now(), start);
    });
}

#[test]
fn a_panic_in_a_timer_gives_a_fresh_worker_and_costs_only_a_running_job() {
    run_paused(async || {
        let pool = started(local(1)).await;
        let set_timer = || run_on_worker(|_, ctx| _ = ctx.run_later(SECOND, |_, _| panic!("{BOOM}")));
        pool.do_send(Count);
        pool.do_send(set_timer());
        sleep(2 * SECOND).await;
        assert_eq!((pool.stats().restarts, pool.stats().failed), (1, 0));
        assert_eq!(pool.send(Count).await, Ok(1));

        pool.do_send(set_timer());
        let (running, waiting) = (pool.send(Nap(HOUR)), pool.send(Count));
        assert_eq!((running.await, waiting.await), (Err(boom()), Ok(1)));
    });
}

#[test]
fn a_worker_that_retires_idle_stays_gone_and_is_no_crash() {
    run_paused(async || {
        let pool = started(local(2).elastic(1..=2).idle_timeout(SECOND)).await;
        let events = pool.events();
        assert_eq!(pool.send(Crash).await, Err(boom()));
        sleep(HOUR).await;
        assert_eq!((pool.stats().workers, pool.stats().restarts), (1, 1));
        pool.close().await;
        let events: Vec<_> = events.collect().await;
        let count = |test: fn(&Event) -> bool| events.iter().filter(|event| test(event)).count();
        assert_eq!(count(is_crash), 1);
        assert_eq!(count(|event| matches!(event, Event::WorkerStarted { .. })), 1);
        assert_eq!(count(|event| matches!(event, Event::WorkerRetired { reason: Retirement::Idle, .. })), 1);
    });
}

#[test]
fn jobs_behind_a_crash_run_once_in_order_with_their_retries_untouched() {
    on_every_layout(async |layout| {
        let (pool, runs) = (started(layout.of(builder().workers(1))).await, Record::new());
        let gate = occupy(&pool, 1).await;
        pool.do_send(Crash);
        for number in 0..10 {
            let runs = runs.clone();
            let job = run_on_worker(move |_, ctx| runs.push((number, ctx.job().unwrap().attempt)));
            if number % 2 == 0 {
                pool.do_send(job)
            } else {
                pool.job(job).retry_crashes(Retry::attempts(2)).do_send()
            }
        }
        gate.open();
        let stats = pool.close().await.stats;
        assert_eq!(runs.take(), (0..10).map(|number| (number, 1)).collect::<Vec<_>>());
        assert_eq!((stats.retries, stats.restarts, stats.failed), (0, 1, 1));
    });
}

#[test]
fn a_worker_that_stops_itself_after_replying_fails_no_job() {
    on_every_layout(async |layout| {
        for stop in [Context::<Worker>::stop, Context::terminate] {
            let pool = started(layout.of(builder().workers(1))).await;
            let gate = occupy(&pool, 1).await;
            pool.do_send(Count);
            let (last, next) = (pool.send(run_on_worker(move |_, ctx| stop(ctx))), pool.send(Count));
            gate.open();
            assert_eq!((last.await, next.await), (Ok(()), Ok(1)));
            let stats = pool.close().await.stats;
            assert_eq!((stats.restarts, stats.failed), (1, 0));
        }
    });
}

#[test]
fn a_worker_that_stops_itself_idle_or_mid_job_is_rebuilt() {
    run_paused(async || {
        let pool = started(local(1)).await;
        let mut events = pool.events();
        let stop_later = || run_on_worker(|_, ctx| _ = ctx.run_later(SECOND, |_, ctx| ctx.stop()));
        pool.do_send(stop_later());
        let crash = Event::WorkerCrashed { worker: 0, reason: JobError::WorkerStopped };
        assert_eq!(next_event(&mut events, is_crash).await, crash);

        pool.do_send(stop_later());
        let (running, waiting) = (pool.send(Nap(HOUR)), pool.send(Count));
        assert_eq!((running.await, waiting.await), (Err(JobError::WorkerStopped), Ok(1)));
        let stats = pool.close().await.stats;
        assert_eq!((stats.restarts, stats.failed), (2, 1));
    });
}

#[test]
fn a_worker_whose_arbiter_stops_idle_or_mid_job_gets_another() {
    run(async || {
        let pool = started(builder().workers(1)).await;
        let mut events = pool.events();
        let arbiter = async || pool.send(run_on_worker(|_, _| Arbiter::current())).await.unwrap();
        arbiter().await.stop();
        next_event(&mut events, is_crash).await;

        let (second, gate) = (arbiter().await, Gate::new());
        let (running, waiting) = (pool.send(Hold(gate.clone())), pool.send(Count));
        gate.reached_by(1).await;
        second.stop();
        assert_eq!((running.await, waiting.await), (Err(JobError::WorkerStopped), Ok(1)));
        let stats = pool.close().await.stats;
        assert_eq!((stats.restarts, stats.failed), (2, 1));
        assert_at_rest(stats);
    });
}

#[test]
fn every_worker_of_a_stopped_arbiter_gets_another_even_during_close() {
    run(async || {
        let (pool, gate) = (started(builder().workers(3).threads(1)).await, Gate::new());
        let arbiter = pool.send(run_on_worker(|_, _| Arbiter::current())).await.unwrap();
        let running = join_all((0..3).map(|_| pool.send(Hold(gate.clone()))));
        gate.reached_by(3).await;
        let waiting = try_join_all((0..9).map(|number| pool.send(Echo(number))));
        let closed = pool.close();
        arbiter.stop();
        assert_eq!(running.await, vec![Err(JobError::WorkerStopped); 3]);
        assert_eq!(waiting.await, Ok(numbers(9)));
        assert_at_rest(closed.await.stats);
    });
}

#[test]
fn a_crash_leaves_the_other_workers_of_its_thread_their_state_and_their_jobs() {
    run(async || {
        let pool = started(builder().workers(4).threads(1)).await;
        pool.broadcast(Count).await;
        let gate = Gate::new();
        let running = try_join_all((0..3).map(|_| pool.send(Hold(gate.clone()))));
        gate.reached_by(3).await;
        assert_eq!(pool.send(Crash).await, Err(boom()));
        gate.open();
        let survivors = running.await.unwrap();
        let counts = (0..4).map(|id| Ok(if survivors.contains(&id) { 2 } else { 1 }));
        assert_eq!(pool.broadcast(Count).await, counts.collect::<Vec<_>>());
        assert_eq!(pool.close().await.stats.restarts, 1);
    });
}

#[test]
fn a_worker_that_crashes_again_and_again_leaves_its_threads_other_tasks_their_turns() {
    run_paused(async || {
        let pool = started(local(1)).await;
        let first = pool.send(Crash);
        (0..2000).for_each(|_| pool.do_send(Crash));
        let watcher = pool.clone();
        let left = actix::spawn(async move { (first.await, watcher.stats().waiting) });
        let (outcome, waiting) = left.await.unwrap();
        assert_eq!(outcome, Err(boom()));
        assert!(waiting > 1900, "{waiting}");
        pool.abort().await;
    });
}
