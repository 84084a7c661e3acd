//! A worker among the other users of its runtime: tokio's budget, timers, and spawned tasks.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Instant;

use actix::prelude::*;
use actix_pool::{Async, Event, JobError, Pool, PoolBuilder, PoolSupervisor};
use futures::FutureExt;
use futures::executor::block_on;
use futures::future::{BoxFuture, try_join_all};
use tokio::sync::{mpsc, oneshot};

use crate::kit::*;
use crate::support::*;

/// Uses so much of tokio's budget, which is 128, inside an executor that never refills it.
fn put_rows(rows: usize) {
    let (sender, _receiver) = mpsc::channel(rows);
    (0..rows).for_each(|row| block_on(sender.send(row)).unwrap());
}

#[test]
fn no_budget_runs_out_under_a_handler_or_its_hooks() {
    on_every_layout(async |layout| {
        let pool = started(layout.of(builder().workers(1))).await;
        pool.pause();
        let job = || run_on_worker(|_, _| put_rows(200));
        (0..8).for_each(|_| pool.do_send(job()));
        let replies = [pool.send(job()), pool.job(job()).on_end(|_| put_rows(200)).send()];
        pool.resume();
        try_join_all(replies).await.unwrap();
        assert_eq!(pool.close().await.stats.succeeded, 10);
    });
}

#[test]
fn each_async_job_has_a_whole_budget() {
    on_every_layout(async |layout| {
        let pool = started(layout.of(PoolSupervisor::closures().workers(1))).await;
        pool.pause();
        (0..80).for_each(|_| pool.do_send(Async(|| async { put_rows(50) })));
        assert_eq!(pool.close().await.stats.succeeded, 80);
    });
}

#[test]
fn no_budget_runs_out_while_a_worker_starts_or_ends() {
    struct Thrifty;

    impl Actor for Thrifty {
        type Context = Context<Self>;

        fn started(&mut self, _: &mut Context<Self>) {
            put_rows(200);
        }

        fn stopped(&mut self, _: &mut Context<Self>) {
            put_rows(200);
        }
    }

    impl Drop for Thrifty {
        fn drop(&mut self) {
            put_rows(200);
        }
    }

    on_every_layout(async |layout| {
        let factory = || {
            put_rows(200);
            Thrifty
        };
        let pool = started(layout.of(PoolSupervisor::builder(factory).workers(1))).await;
        assert_eq!(pool.close().await.stats.restarts, 0);
    });
}

#[test]
fn an_async_job_that_only_the_budget_stops_can_still_time_out() {
    run(async || {
        let pool = started(PoolSupervisor::closures().workers(1)).await;
        let endless = Async(|| async {
            loop {
                tokio::task::consume_budget().await;
            }
        });
        assert_eq!(pool.job(endless).timeout(MS).send().await, Err::<(), _>(JobError::TimedOut));
        pool.close().await;
    });
}

#[test]
fn a_blocking_worker_has_no_budget_in_its_timers_or_futures_either() {
    run(async || {
        let (pool, done) = (started(builder().workers(1).blocking()).await, Record::new());
        let (timer, future) = (done.clone(), done.clone());
        pool.do_send(run_on_worker(|_, ctx| {
            ctx.run_later(MS, move |_, _| {
                put_rows(300);
                timer.push(());
            });
            ctx.spawn(fut::wrap_future(async move {
                put_rows(300);
                future.push(());
            }));
        }));
        done.reaches(2).await;
    });
}

type SetTimer = fn(&mut Context<Worker>, Box<dyn FnOnce()>);

#[test]
fn a_timer_that_is_due_runs_before_the_next_job_or_the_one_after() {
    let timers: [SetTimer; 2] = [
        |ctx, ring| _ = ctx.run_later(MS, |_, _| ring()),
        |_, ring| _ = actix::spawn(tokio::time::sleep(MS).map(|()| ring())),
    ];
    run(async move || {
        // Short jobs first make the worker look at the clock less often.
        for (short_jobs, set_timer) in [0, 70, 1000].into_iter().flat_map(|n| timers.map(|timer| (n, timer)))
        {
            for layout in [Layout::OwnThreads, Layout::CurrentArbiter] {
                let (pool, record) = (started(layout.of(builder().workers(1))).await, Record::new());
                pool.pause();
                for number in 0..short_jobs + 5 {
                    let record = record.clone();
                    pool.do_send(run_on_worker(move |_, ctx| {
                        let Some(long) = (number + 1_usize).checked_sub(short_jobs + 1) else { return };
                        record.push("job");
                        if long == 0 {
                            set_timer(ctx, Box::new(move || record.push("timer")));
                        }
                        // The job's length is what is tested: it outlasts the timer, and a tick of any clock.
                        let began = Instant::now();
                        while began.elapsed() < 20 * MS {}
                    }));
                }
                pool.close().await;
                let order = record.take();
                assert!(order[..3].contains(&"timer"), "{layout:?} {short_jobs} {order:?}");
            }
        }
    });
}

#[test]
fn a_task_that_another_thread_wakes_runs_before_the_next_job_or_the_one_after() {
    on_every_layout(async |layout| {
        let (pool, record) = (started(layout.of(builder().workers(1))).await, Record::new());
        let ((wake, woken), noted, waiting) = (oneshot::channel::<()>(), record.clone(), Gate::new());
        let waits = waiting.clone();
        waiting.open();
        let task = async move { waits.pass().then(|()| woken).map(|_| noted.push("task")).await };
        pool.do_send(run_on_worker(|_, _| _ = actix::spawn(task)));
        waiting.reached_by(1).await;
        pool.pause();
        let wake = Arc::new(Mutex::new(Some(wake)));
        for _ in 0..5 {
            let (record, wake) = (record.clone(), Arc::clone(&wake));
            pool.do_send(run_on_worker(move |_, _| {
                record.push("job");
                std::thread::spawn(move || drop(wake.lock().unwrap().take())).join().unwrap();
                let began = Instant::now();
                while began.elapsed() < 20 * MS {}
            }));
        }
        pool.close().await;
        let order = record.take();
        assert!(order[..3].contains(&"task"), "{order:?}");
    });
}

type Spawn = fn(BoxFuture<'static, ()>);

/// Each way to spawn a task, in each kind of pool that has it.
fn spawners() -> Vec<(PoolBuilder<Worker>, Spawn)> {
    let (local, shared): (Spawn, Spawn) = (|task| _ = actix::spawn(task), |task| _ = tokio::spawn(task));
    vec![
        (builder(), local),
        (builder(), shared),
        (builder(), |task| _ = Arbiter::current().spawn(task)),
        (builder().blocking(), local),
        (builder().blocking(), shared),
    ]
}

#[test]
fn a_task_that_a_job_has_spawned_outlasts_a_shrink_and_ends_with_the_pool() {
    run(async || {
        for (builder, spawn) in spawners() {
            let (pool, census) = (builder.elastic(0..=2).idle_timeout(MS).start().unwrap(), Census::new());
            let ((client, mut requests), token) =
                (mpsc::unbounded_channel::<oneshot::Sender<()>>(), census.token());
            let connection = async move {
                let _token = token;
                while let Some(reply) = requests.recv().await {
                    tokio::time::sleep(MS).await;
                    reply.send(()).unwrap();
                }
            };
            pool.send(run_on_worker(move |_, _| spawn(connection.boxed()))).await.unwrap();
            for _ in 0..3 {
                until(|| pool.stats().workers == 0).await;
                let (reply, replied) = oneshot::channel();
                client.send(reply).unwrap();
                replied.await.unwrap();
                pool.send(Count).await.unwrap();
            }
            pool.close().await;
            assert_eq!(census.alive(), 0);
        }
    });
}

#[test]
fn a_thread_that_is_kept_for_a_task_serves_the_next_worker_and_ends_with_that_task() {
    thread_local! {
        static TOKEN: std::cell::Cell<Option<Token>> = const { std::cell::Cell::new(None) };
    }
    run(async || {
        // In a blocking pool, `tokio::spawn` uses the thread that drives the runtime.
        for (builder, spawn) in spawners().into_iter().take(4) {
            let (pool, gate, census) = (started(builder.workers(1)).await, Gate::new(), Census::new());
            let (held, token) = (gate.clone(), census.token());
            pool.do_send(run_on_worker(move |_, _| {
                TOKEN.set(Some(token));
                spawn(async move { held.pass().await }.boxed());
            }));
            gate.reached_by(1).await;
            let before = threads_of(&pool).await;
            pool.resize(0).await.unwrap();
            pool.resize(1).await.unwrap();
            assert_eq!(threads_of(&pool).await, before);
            pool.resize(0).await.unwrap();
            gate.open();
            until(|| census.alive() == 0).await;
        }
    });
}

#[test]
fn a_new_worker_does_not_wait_for_a_kept_thread_that_its_task_blocks() {
    run(async || {
        let (pool, go, blocked) = (started(builder().workers(1)).await, Gate::new(), Gate::new());
        let (waits, blocks) = (go.clone(), blocked.clone());
        let task = async move { waits.pass().map(|()| blocks.pass_blocking()).await };
        pool.send(run_on_worker(|_, _| _ = actix::spawn(task))).await.unwrap();
        pool.resize(0).await.unwrap();
        go.open();
        blocked.reached_by(1).await;
        pool.resize(1).await.unwrap();
        assert_eq!(pool.send(Count).await, Ok(1));
        blocked.open();
        pool.close().await;
    });
}

#[test]
fn a_job_that_runs_through_a_stop_can_use_a_task_on_a_thread_that_has_no_worker() {
    run(async || {
        let (pool, gate, used) = (started(builder().workers(2)).await, Gate::new(), Gate::new());
        let (running, mut events) = (pool.send(Hold(used.clone())), pool.events());
        used.reached_by(1).await;
        let held = gate.clone();
        let task = async move { held.pass().map(|()| used.open()).await };
        pool.send(run_on_worker(|_, _| _ = actix::spawn(task))).await.unwrap();
        let stopped = pool.stop();
        next_event(&mut events, |event| matches!(event, Event::WorkerRetired { .. })).await;
        gate.open();
        assert!(running.await.is_ok());
        stopped.await;
    });
}

#[test]
fn a_thread_stops_although_a_task_keeps_it_from_parking() {
    run(async || {
        for end in [Pool::close, Pool::abort] {
            for (builder, spawn) in spawners() {
                let pool = started(builder.workers(1).stack_size(1 << 20)).await;
                let restless = async {
                    loop {
                        tokio::task::yield_now().await;
                    }
                };
                pool.send(run_on_worker(move |_, _| spawn(restless.boxed()))).await.unwrap();
                assert_eq!(end(&pool).await.abandoned, 0);
            }
        }
    });
}

#[test]
fn an_abort_leaves_the_blocking_calls_of_ended_jobs_behind_and_counts_them() {
    run(async || {
        for end in [Pool::abort, |pool: &Pool<_>| pool.close_within(MS)] {
            for builder in [PoolSupervisor::closures(), PoolSupervisor::closures().blocking()] {
                let (pool, gate) = (started(builder.workers(2)).await, Gate::new());
                for calls in 1..=2 {
                    let held = gate.clone();
                    let job = Async(|| tokio::task::spawn_blocking(move || held.pass_blocking()).map(drop));
                    let job = pool.submit(job).await.unwrap();
                    gate.reached_by(calls).await;
                    job.cancel();
                }
                assert_eq!(end(&pool).await.abandoned, 2);
                gate.open();
            }
        }
    });
}

#[test]
fn a_close_waits_for_the_blocking_calls_that_jobs_have_left() {
    run(async || {
        let (pool, gate, done) =
            (started(builder().workers(1)).await, Gate::new(), Arc::new(AtomicBool::new(false)));
        let (held, finished, mut events) = (gate.clone(), Arc::clone(&done), pool.events());
        let call = move || {
            held.pass_blocking();
            finished.store(true, SeqCst);
        };
        pool.do_send(run_on_worker(|_, _| _ = tokio::task::spawn_blocking(call)));
        gate.reached_by(1).await;
        let mut closed = pool.close();
        next_event(&mut events, |event| matches!(event, Event::WorkerRetired { .. })).await;
        assert!((&mut closed).now_or_never().is_none());
        gate.open();
        assert_eq!((closed.await.abandoned, done.load(SeqCst)), (0, true));
    });
}

#[test]
fn a_pool_on_a_paused_clock_keeps_to_it_for_a_job_from_a_plain_thread() {
    run_paused(async || {
        let pool = started(local(1)).await;
        tokio::time::advance(HOUR).await;
        let (runs, began) = (Arc::new(AtomicUsize::new(0)), tokio::time::Instant::now());
        let job = || {
            run_on_worker({
                let runs = Arc::clone(&runs);
                move |_, _| runs.fetch_add(1, SeqCst)
            })
        };
        let send =
            || (pool.job(job()).deadline(60 * SECOND).send(), pool.job(job()).delay(60 * SECOND).send());
        let (with_deadline, delayed) = std::thread::scope(|scope| scope.spawn(send).join().unwrap());
        assert_eq!((with_deadline.await, delayed.await), (Ok(0), Ok(1)));
        assert_eq!(began.elapsed().as_secs(), 60);
    });
}
