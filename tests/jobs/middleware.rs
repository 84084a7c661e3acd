//! Code around each job, and the two kinds that ship with the pool.

use std::time::Duration;

use actix::ResponseFuture;
use actix_pool::{Cooldown, Durations, JobError, JobInfo, Middleware, Retry, Timing};
use tokio::time::sleep;

use crate::kit::{Act::*, *};
use crate::support::*;

type Wait = Option<ResponseFuture<()>>;

/// Middleware made of a closure for `before` and one for `after`.
struct Around<B, A>(B, A);

impl<B, A> Middleware for Around<B, A>
where
    B: Fn(&JobInfo) -> Wait + Send + Sync + 'static,
    A: Fn(&JobInfo, Result<(), JobError>) -> Wait + Send + Sync + 'static,
{
    fn before(&self, job: &JobInfo) -> Wait {
        self.0(job)
    }

    fn after(&self, job: &JobInfo, outcome: Result<(), &JobError>) -> Wait {
        self.1(job, outcome.map_err(JobError::clone))
    }
}

fn before(step: impl Fn(&JobInfo) -> Wait + Send + Sync + 'static) -> impl Middleware {
    Around(step, |_: &JobInfo, _| None)
}

fn after(step: impl Fn(&JobInfo, Result<(), JobError>) -> Wait + Send + Sync + 'static) -> impl Middleware {
    Around(|_: &JobInfo| None, step)
}

/// Notes `first` before each job, and `last` after it.
fn noting(notes: &Record<usize>, first: usize, last: usize) -> impl Middleware {
    let note = |number| {
        let notes = notes.clone();
        move || -> Wait {
            notes.push(number);
            None
        }
    };
    let (first, last) = (note(first), note(last));
    Around(move |_: &JobInfo| first(), move |_: &JobInfo, _| last())
}

fn waiting(time: Duration) -> Wait {
    Some(Box::pin(sleep(time)))
}

#[test]
fn middlewares_nest_around_every_job_and_finish_before_its_caller_hears() {
    run(async || {
        let notes = Record::new();
        let pool =
            started(builder().workers(1).middleware(noting(&notes, 1, 5)).middleware(noting(&notes, 2, 4)))
                .await;
        pool.do_send(Note(notes.clone(), 3));
        pool.recipient().send(Note(notes.clone(), 3)).await.unwrap();
        pool.send(Note(notes.clone(), 3)).await.unwrap();
        assert_eq!(notes.take(), [1, 2, 3, 4, 5].repeat(3));
        pool.close().await;
    });
}

#[test]
fn middleware_runs_on_the_workers_thread() {
    run(async || {
        let threads = Record::new();
        let record = threads.clone();
        let note = move || -> Wait {
            record.push(std::thread::current().id());
            None
        };
        let again = note.clone();
        let pool = started(
            builder().workers(2).middleware(Around(move |_: &JobInfo| note(), move |_: &JobInfo, _| again())),
        )
        .await;
        let thread = pool.send(run_on_worker(|_, _| std::thread::current().id())).await.unwrap();
        assert_eq!(threads.take(), [thread; 2]);
        pool.close().await;
    });
}

#[test]
fn middleware_sees_the_details_and_the_outcome_of_each_attempt() {
    run_paused(async || {
        let seen = Record::new();
        let record = seen.clone();
        let watcher = after(move |job, outcome| {
            record.push((job.id.as_deref() == Some("job"), job.attempt, outcome));
            None
        });
        let (pool, log) = (started(local(1).middleware(watcher)).await, Log::new());
        let job = pool.job(log.task(0).acting(&[Fail, Panic, Hang])).id("job").timeout(SECOND);
        job.retry(Retry::forever()).send().await.unwrap().unwrap();
        pool.job(Echo(0)).deadline(Duration::ZERO).do_send();
        pool.job(Nap(HOUR)).cancel_on(sleep(SECOND)).do_send();
        pool.close().await;
        let expected = [
            (true, 1, Err(JobError::Failed)),
            (true, 2, Err(panicked())),
            (true, 3, Err(JobError::TimedOut)),
            (true, 4, Ok(())),
            (false, 1, Err(JobError::Cancelled)),
        ];
        assert_eq!(seen.take(), expected);
    });
}

#[test]
fn a_wait_before_delays_the_handler_and_its_timeout() {
    run_paused(async || {
        let builder =
            local(1).middleware(before(|_| waiting(SECOND))).middleware(before(|_| waiting(SECOND)));
        let (pool, log) = (started(builder).await, Log::new());
        let reply = pool.job(log.task(0).taking(HOUR)).timeout(10 * MS).send();
        settle().await;
        assert_eq!(pool.stats().running, 1);
        assert_eq!((reply.await, log.times(), log.now()), (Err(JobError::TimedOut), vec![2000], 2010));
    });
}

#[test]
fn a_job_that_ends_during_a_wait_before_never_reaches_its_handler() {
    run_paused(async || {
        let (pool, letters) = with_letters(local(1).middleware(before(|_| waiting(HOUR)))).await;
        let log = Log::new();
        pool.job(log.task(0)).cancel_on(sleep(SECOND)).do_send();
        pool.job(log.task(1)).deadline(2 * SECOND).do_send();
        let stats = pool.close().await.stats;
        assert_eq!((log.order(), log.now(), stats.failed, stats.restarts), (vec![], 2000, 2, 0));
        assert!(
            letters.take().iter_mut().map(|letter| letter.take_message::<Task>().unwrap().number).eq([0, 1])
        );
    });
}

#[test]
fn a_cooldown_holds_back_the_workers_next_job_but_not_the_reply() {
    run_paused(async || {
        let (pool, log) = (started(local(2).middleware(Cooldown(SECOND))).await, Log::new());
        assert_eq!((pool.send(log.task(0).taking(10 * MS)).await, log.now()), (Ok(Ok(1)), 10));
        (1..4).for_each(|number| pool.do_send(log.task(number).taking(20 * MS)));
        finish(&pool).await;
        assert_eq!(log.times(), [0, 10, 1010, 1030]);
    });
}

#[test]
fn a_cooldown_follows_a_crash_and_a_timeout_too() {
    run_paused(async || {
        let (pool, log) =
            (started(local(1).middleware(Cooldown(SECOND)).job_timeout(10 * MS)).await, Log::new());
        [&[Panic], &[Hang], &[Succeed]]
            .into_iter()
            .for_each(|script| pool.do_send(log.task(0).acting(script)));
        finish(&pool).await;
        assert_eq!(log.times(), [0, 1000, 2010]);
    });
}

#[test]
fn the_last_cooldown_does_not_hold_up_a_close() {
    run_paused(async || {
        let (pool, log) = (started(local(1).middleware(Cooldown(Duration::MAX))).await, Log::new());
        pool.do_send(Echo(0));
        assert_eq!((pool.close().await.stats.succeeded, log.now()), (1, 0));
    });
}

#[test]
fn a_panic_in_middleware_skips_that_step_and_no_more() {
    run_paused(async || {
        let notes = Record::new();
        let broken = || -> Wait { Some(Box::pin(async { panic!("{BOOM}") })) };
        let builder = local(1)
            .middleware(noting(&notes, 1, 5))
            .middleware(before(|_| panic!("{BOOM}")))
            .middleware(after(|_, _| panic!("{BOOM}")))
            .middleware(before(move |_| broken()))
            .middleware(after(move |_, _| broken()))
            .middleware(noting(&notes, 2, 4));
        let pool = started(builder).await;
        for _ in 0..2 {
            assert_eq!(pool.send(Note(notes.clone(), 3)).await, Ok(()));
        }
        assert_eq!((notes.take(), pool.close().await.stats.restarts), ([1, 2, 3, 4, 5].repeat(2), 0));
    });
}

/// The count, total, mean and last.
fn summary(times: &Durations) -> (u64, Duration, Duration, Duration) {
    (times.count(), times.total(), times.mean(), times.last())
}

#[test]
fn timing_keeps_wait_time_and_run_time_apart() {
    run_paused(async || {
        let timing = Timing::new();
        let pool = started(local(1).middleware(timing.clone())).await;
        assert_eq!(summary(&timing.runs()), Default::default());
        assert_eq!(timing.waits().percentile(99.0), Duration::ZERO);
        [100, 600, 200].into_iter().for_each(|millis| pool.do_send(Nap(millis * MS)));
        pool.do_send(Echo(0));
        finish(&pool).await;
        assert_eq!(summary(&timing.runs()), (4, 900 * MS, 225 * MS, Duration::ZERO));
        assert_eq!(summary(&timing.waits()), (4, 1700 * MS, 425 * MS, 900 * MS));
    });
}

#[test]
fn percentiles_are_right_to_one_percent() {
    run_paused(async || {
        let timing = Timing::new();
        let pool = started(local(1).middleware(timing.clone())).await;
        (1..=100).for_each(|seconds| pool.do_send(Nap(seconds * SECOND)));
        finish(&pool).await;
        for (percent, seconds) in [(-5.0, 1.0), (1.0, 1.0), (50.0, 50.0), (99.0, 99.0), (500.0, 100.0)] {
            let found = timing.runs().percentile(percent).as_secs_f64();
            assert!((found / seconds - 1.0).abs() <= 0.01, "{percent}: {found}");
        }
    });
}

#[test]
fn timing_gives_a_timed_out_attempt_its_own_times_though_it_is_retried() {
    for workers in [1, 2] {
        run_paused(async move || {
            let (timing, log) = (Timing::new(), Log::new());
            let pool = started(local(workers).middleware(timing.clone())).await;
            pool.pause();
            pool.job(log.task(0).acting(&[Hang])).timeout(2 * SECOND).retry(Retry::attempts(2)).do_send();
            sleep(SECOND).await;
            pool.resume();
            pool.close().await;
            assert_eq!(
                (timing.runs().count(), timing.waits().total(), timing.runs().total()),
                (2, SECOND, 2 * SECOND)
            );
        });
    }
}

/// Counts the calls of `after` that get as far as making a timer.
struct MakesTimer(Record<()>);

impl Middleware for MakesTimer {
    fn after(&self, _: &JobInfo, _: Result<(), &JobError>) -> Wait {
        let timer = sleep(MS);
        self.0.push(());
        Some(Box::pin(timer))
    }
}

#[test]
fn middleware_has_a_runtime_even_for_a_job_whose_arbiter_stops() {
    run(async || {
        let (timers, gate) = (Record::new(), Gate::new());
        let pool = started(builder().workers(1).middleware(MakesTimer(timers.clone()))).await;
        let arbiter = pool.send(run_on_worker(|_, _| actix::Arbiter::current())).await.unwrap();
        let held = pool.send(Hold(gate.clone()));
        gate.reached_by(1).await;
        arbiter.stop();
        assert_eq!((held.await, timers.count()), (Err(JobError::WorkerStopped), 2));
    });
}
