//! A worker that fails to start is retried with backoff.

use std::time::Duration;

use actix::prelude::*;
use actix_pool::{Backoff, JobError, PoolBuilder, PoolSupervisor, Refusal, Restart, StartError};
use tokio::time::{Instant, sleep};

use crate::kit::*;
use crate::scripted::{Add, Script, Scripted};
use crate::support::*;

/// Where a start goes wrong.
#[derive(Clone, Copy, Debug)]
enum Fault {
    Factory,
    Started,
    WaitInStarted,
}

/// One worker whose first `failures` starts panic. The record has the time of each start.
fn failing(fault: Fault, failures: usize) -> (PoolBuilder<Scripted>, Record<Instant>) {
    println!("{fault:?}");
    let starts = Record::new();
    let record = starts.clone();
    let start = move || {
        record.push(Instant::now());
        assert!(record.count() > failures, "{BOOM}");
    };
    let script = Script::new();
    let builder = match fault {
        Fault::Factory => PoolSupervisor::builder(move || {
            start();
            script.actor()
        })
        .workers(1),
        Fault::Started => script.on_start(move |_| start()).builder(),
        Fault::WaitInStarted => script
            .on_start(move |ctx| {
                let start = start.clone();
                ctx.wait(fut::wrap_future(tokio::task::yield_now()).map(move |(), _, _| start()));
            })
            .builder(),
    };
    (builder, starts)
}

const FAULTS: [Fault; 3] = [Fault::Factory, Fault::Started, Fault::WaitInStarted];

fn gaps(times: &[Instant]) -> Vec<Duration> {
    times.windows(2).map(|pair| pair[1] - pair[0]).collect()
}

fn start_failed() -> JobError {
    JobError::StartFailed(BOOM.into())
}

#[test]
fn three_failed_starts_are_retried_after_growing_delays_and_cost_no_job() {
    run_paused(async || {
        for fault in FAULTS {
            let (builder, starts) = failing(fault, 3);
            let pool = builder.on_current_arbiter().start().unwrap();
            let reply = pool.send(Add(1));
            pool.ready().await.unwrap();
            assert_eq!(reply.await, Ok(1));
            let gaps = gaps(&starts.take());
            assert_eq!(gaps.len(), 3);
            for (gap, whole) in gaps.into_iter().zip([10, 20, 40]) {
                assert!((whole / 2 * MS..=(whole + 1) * MS).contains(&gap), "{gap:?} for {whole} ms");
            }
            assert_eq!(pool.close().await.stats.failed, 0);
        }
    });
}

#[test]
fn a_lasting_failure_reaches_ready_and_every_waiting_caller() {
    on_every_layout(async |layout| {
        for fault in FAULTS {
            let (letters, quickly) = (Record::new(), Backoff::fixed(MS));
            let builder = failing(fault, usize::MAX).0.workers(2).on_dead_letter(letters.hook());
            let restart = Restart::default().start_attempts(2).start_backoff(quickly);
            let pool = layout.of(builder.restart(restart)).start().unwrap();
            pool.do_send(Add(1));
            assert_eq!(pool.send(Add(2)).await, Err(start_failed()));
            assert!(matches!(pool.ready().await, Err(StartError::StartFailed(error)) if error == BOOM));
            let late = pool.send(Add(3));
            assert_at_rest(pool.close().await.stats);
            assert_eq!((late.await, reasons(&letters)), (Err(start_failed()), vec![start_failed()]));
        }
    });
}

#[test]
fn a_lasting_failure_turns_away_senders_that_wait_for_room() {
    run_paused(async || {
        let pool = failing(Fault::Factory, usize::MAX).0.capacity(0).on_current_arbiter().start().unwrap();
        let replies: Vec<_> = (0..3).map(|_| pool.send(Add(1))).collect();
        let outcomes = futures::future::join_all(replies).await;
        assert_eq!(outcomes[2], Err(JobError::Refused(Refusal::StartFailed)));
    });
}

#[test]
fn a_pool_that_could_not_start_keeps_trying_slowly_and_recovers() {
    run_paused(async || {
        let (builder, starts) = failing(Fault::Factory, 20);
        let pool = builder.on_current_arbiter().start().unwrap();
        assert_eq!(pool.send(Add(1)).await, Err(start_failed()));
        assert_eq!(starts.count(), 8);
        starts.reaches(21).await;
        assert!(gaps(&starts.take())[8..].iter().all(|gap| (SECOND..=2 * SECOND + MS).contains(gap)));
        assert_eq!(pool.send(Add(2)).await, Ok(2));
        pool.ready().await.unwrap();
    });
}

#[test]
fn one_worker_that_cannot_start_fails_no_job_while_another_can() {
    run_paused(async || {
        let factory = |id| if id == 0 { Err("no licence") } else { Ok(Worker::default()) };
        let builder = PoolSupervisor::try_builder(factory).workers(2).steal(false);
        let pool = builder.on_current_arbiter().start().unwrap();
        let replies: Vec<_> = (0..6).map(|_| pool.send(Nap(10 * SECOND))).collect();
        assert!(matches!(pool.ready().await, Err(StartError::StartFailed(error)) if error == "no licence"));
        assert_eq!(futures::future::try_join_all(replies).await, Ok(vec![1; 6]));
    });
}

#[test]
fn a_worker_that_stops_as_soon_as_it_starts_does_not_spin() {
    run_paused(async || {
        let stop_at_once: fn(&mut Context<Scripted>) = |ctx| ctx.stop();
        let stop_soon: fn(&mut Context<Scripted>) = |ctx| _ = ctx.run_later(MS, |_, ctx| ctx.stop());
        for stop in [stop_at_once, stop_soon] {
            let starts = Census::new();
            let census = starts.clone();
            let script = Script::new().on_start(move |ctx| {
                census.token();
                stop(ctx);
            });
            let pool = script.builder().on_current_arbiter().start().unwrap();
            sleep(10 * SECOND).await;
            assert!((5..25).contains(&starts.made()), "{} starts", starts.made());
            pool.close().await;
        }
    });
}

#[test]
fn shutdown_does_not_wait_out_a_start_backoff() {
    run(async || {
        let (builder, starts) = failing(Fault::Factory, usize::MAX);
        let pool = builder.restart(Restart::default().start_backoff(Backoff::fixed(HOUR))).start().unwrap();
        let reply = pool.send(Add(1));
        starts.reaches(1).await;
        assert_eq!(pool.stop().await.unstarted.len(), 1);
        assert_eq!(reply.await, Err(STOPPED));
    });
}

fn broken() -> PoolBuilder<Worker> {
    PoolSupervisor::try_builder(|_| Err::<Worker, _>("broken")).on_current_arbiter()
}

#[test]
fn a_broken_factory_does_not_grow_an_elastic_pool_past_its_jobs() {
    run_paused(async || {
        let pool = broken().elastic(0..=8).start().unwrap();
        pool.do_send(Echo(1));
        tokio::time::sleep(100 * MS).await;
        assert_eq!((pool.stats().workers, pool.stats().waiting), (1, 1));
    });
}

#[test]
fn the_failed_start_of_a_worker_that_is_retiring_ends_no_job() {
    run_paused(async || {
        let pool = broken().workers(1).start().unwrap();
        pool.do_send(Echo(1));
        pool.resize(0).await.unwrap();
        assert_eq!((pool.stats().failed, pool.stats().waiting), (0, 1));
    });
}

#[test]
fn an_arbiter_that_stops_while_its_worker_is_built_is_a_failed_start() {
    run(async || {
        let (gate, builds) = (Gate::new(), Census::new());
        let first_build = gate.clone();
        let factory = move |_| {
            let (gate, is_first) = (first_build.clone(), (builds.token(), builds.made() == 1).1);
            async move {
                if is_first {
                    gate.pass().await;
                    Arbiter::current().stop();
                    std::future::pending::<()>().await;
                }
                Ok::<_, String>(Worker::default())
            }
        };
        let pool = PoolSupervisor::async_builder(factory).workers(1).start().unwrap();
        let mut events = pool.events();
        gate.open();
        let reason = JobError::StartFailed("its arbiter stopped".into());
        assert_eq!(
            next_event(&mut events, |_| true).await,
            actix_pool::Event::WorkerCrashed { worker: 0, reason }
        );
        assert_eq!(pool.send(Echo(1)).await, Ok(1));
    });
}

#[test]
fn a_worker_that_stops_in_started_has_failed_to_start() {
    run_paused(async || {
        let pool = Script::new().on_start(|ctx| ctx.stop()).builder().on_current_arbiter().start().unwrap();
        let outcome = tokio::time::timeout(HOUR, pool.send(Add(1))).await;
        assert_eq!(outcome, Ok(Err(JobError::StartFailed("it stopped while starting".into()))));
    });
}
