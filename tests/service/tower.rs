//! A pool as a `tower::Service`.

use std::task::Poll;

use actix_pool::{Cause, Dispatch, JobError, JobOptions, Overflow, Pool, PoolBuilder, Refusal};
use futures::{FutureExt, StreamExt, future, stream};
use tokio::time::{Instant, sleep};
use tower::load_shed::error::Overloaded;
use tower::timeout::error::Elapsed;
use tower::{Service, ServiceBuilder, ServiceExt};

use crate::support::*;

const READY: Poll<Result<(), JobError>> = Poll::Ready(Ok(()));

async fn ready(pool: &mut Pool<Worker>) -> Result<(), JobError> {
    ServiceExt::<Echo>::ready(pool).await.map(drop)
}

/// Polls once.
fn readiness(pool: &mut Pool<Worker>) -> Poll<Result<(), JobError>> {
    ready(pool).now_or_never().map_or(Poll::Pending, Poll::Ready)
}

/// A pool whose only worker is held at the gate.
async fn held(builder: PoolBuilder<Worker>) -> (Pool<Worker>, Gate) {
    let (pool, gate) = (started(builder.workers(1).on_current_arbiter()).await, Gate::new());
    pool.do_send(Hold(gate.clone()));
    gate.reached_by(1).await;
    (pool, gate)
}

#[test]
fn one_pool_serves_each_message_type_and_a_crash_fails_one_call() {
    run(async || {
        let pool = started(builder().workers(1)).await;
        assert_eq!(pool.clone().oneshot(Echo(7)).await, Ok(7));
        assert_eq!(pool.clone().oneshot(Crash).await, Err(JobError::Panicked(BOOM.into())));
        assert_eq!(pool.clone().oneshot(Count).await, Ok(1));
    });
}

#[test]
fn a_full_pool_is_not_ready_until_there_is_room_under_any_overflow_policy() {
    run_paused(async || {
        for overflow in [Overflow::Wait, Overflow::Refuse, Overflow::DropOldest] {
            let (mut pool, gate) = held(builder().capacity(1).overflow(overflow)).await;
            let first = pool.send(Echo(1));
            assert_eq!(readiness(&mut pool), Poll::Pending);
            // In a task of its own, which only the pool can wake.
            let second = actix::spawn(pool.oneshot(Echo(2)));
            sleep(SECOND).await;
            gate.open();
            assert_eq!((first.await, second.await.unwrap()), (Ok(1), Ok(2)));
        }
    });
}

#[test]
fn a_ready_handle_holds_one_place_that_nobody_else_can_take() {
    run_paused(async || {
        let (pool, gate) = held(builder().capacity(2).overflow(Overflow::Refuse)).await;
        let mut service = pool.clone();
        assert_eq!([readiness(&mut service), readiness(&mut service)], [READY; 2]);
        pool.try_send(Echo(1)).unwrap();
        assert_eq!(pool.try_send(Echo(2)).unwrap_err().reason, Refusal::Full);
        assert_eq!(readiness(&mut service.clone()), Poll::Pending);
        let reply = service.call(Echo(3));
        assert_eq!((pool.stats().waiting, readiness(&mut service)), (2, Poll::Pending));
        gate.open();
        assert_eq!(reply.await, Ok(3));
    });
}

#[test]
fn a_dropped_handle_passes_its_place_to_the_next_in_line() {
    run_paused(async || {
        let (pool, _gate) = held(builder().capacity(1)).await;
        let [mut first, mut second, mut third, mut fourth] = [(); 4].map(|()| pool.clone());
        assert_eq!(readiness(&mut first), READY);
        assert!([&mut second, &mut third, &mut fourth].into_iter().all(|next| readiness(next).is_pending()));
        drop((second, first));
        assert_eq!((readiness(&mut fourth), readiness(&mut third)), (Poll::Pending, READY));
        drop((third, fourth));
        pool.try_send(Echo(1)).unwrap();
    });
}

#[test]
fn with_no_capacity_ready_means_a_free_worker_and_the_job_goes_to_it() {
    run_paused(async || {
        let pool = builder().workers(2).capacity(0).dispatch(Dispatch::RoundRobin).steal(false);
        let (mut pool, gate) = (started(pool.on_current_arbiter()).await, Gate::new());
        pool.do_send(Hold(gate.clone()));
        gate.reached_by(1).await;
        for number in 0..4 {
            ready(&mut pool).await.unwrap();
            assert_eq!(readiness(&mut pool.clone()), Poll::Pending);
            assert_eq!(tokio::time::timeout(HOUR, pool.call(Echo(number))).await, Ok(Ok(number)));
        }
    });
}

#[test]
fn calls_that_wait_for_their_key_keep_to_the_capacity() {
    run_paused(async || {
        let pool = builder().workers(4).capacity(2).options(JobOptions::<Hold>::new().key("one"));
        let (mut pool, gate) = (started(pool.on_current_arbiter()).await, Gate::new());
        let mut replies = Vec::new();
        while ServiceExt::<Hold>::ready(&mut pool).now_or_never().is_some() {
            replies.push(pool.call(Hold(gate.clone())));
            sleep(MS).await;
        }
        assert_eq!((pool.stats().running, pool.stats().waiting), (1, 2));
    });
}

#[test]
fn an_elastic_pool_with_no_workers_and_no_capacity_is_ready() {
    run_paused(async || {
        let pool = started(builder().elastic(0..=1).capacity(0).on_current_arbiter()).await;
        assert_eq!(pool.oneshot(Echo(1)).await, Ok(1));
    });
}

#[test]
fn more_capacity_or_a_resume_makes_a_waiting_handle_ready() {
    run_paused(async || {
        let make_room: [fn(&Pool<Worker>); 2] = [|pool| pool.set_capacity(1), Pool::resume];
        for make_room in make_room {
            let mut pool = started(builder().workers(1).capacity(0).on_current_arbiter()).await;
            pool.pause();
            assert_eq!(readiness(&mut pool), Poll::Pending);
            make_room(&pool);
            assert_eq!(ready(&mut pool).await, Ok(()));
        }
    });
}

#[test]
fn a_close_fails_waiting_handles_and_does_not_wait_for_a_held_place() {
    run_paused(async || {
        let closed = JobError::Refused(Refusal::Closed(Cause::Requested));
        let (mut pool, gate) = held(builder().capacity(1)).await;
        assert_eq!(readiness(&mut pool), READY);
        let waiting = actix::spawn(pool.clone().oneshot(Echo(1)));
        sleep(SECOND).await;
        let report = pool.close();
        assert_eq!(waiting.await.unwrap(), Err(closed.clone()));
        gate.open();
        assert_eq!(report.await.stats.accepted, 1);
        assert_eq!(pool.call(Echo(2)).await, Err(closed.clone()));
        assert_eq!(readiness(&mut pool), Poll::Ready(Err(closed)));
    });
}

#[test]
fn a_drain_delays_calls_and_refuses_none() {
    run_paused(async || {
        let (mut early, gate) = held(builder()).await;
        let mut late = early.clone();
        assert_eq!(readiness(&mut early), READY);
        let drained = early.drain();
        assert_eq!(readiness(&mut late), Poll::Pending);
        let reply = early.call(Echo(1));
        assert_eq!(early.stats().accepted, 1);
        gate.open();
        drained.await;
        assert_eq!((reply.await, late.oneshot(Echo(2)).await), (Ok(1), Ok(2)));
    });
}

#[test]
fn a_call_without_readiness_keeps_to_the_capacity() {
    run_paused(async || {
        let (mut pool, _gate) = held(builder().capacity(0).overflow(Overflow::Refuse)).await;
        assert_eq!(readiness(&mut pool), Poll::Pending);
        assert_eq!(pool.call(Echo(1)).await, Err(JobError::Refused(Refusal::Full)));
    });
}

#[test]
fn a_workers_own_handle_is_ready_although_the_pool_is_full() {
    run_paused(async || {
        use actix_pool::WorkerContext;
        let pool = started(builder().workers(1).capacity(0).on_current_arbiter()).await;
        let push = run_on_worker(|_, ctx| {
            let mut own = ctx.pool();
            (readiness(&mut own), own.call(Echo(5)))
        });
        let (readiness, reply) = pool.send(push).await.unwrap();
        assert_eq!((readiness, reply.await), (READY, Ok(5)));
    });
}

#[test]
fn load_shed_refuses_exactly_what_does_not_fit() {
    run_paused(async || {
        let (pool, gate) = held(builder().capacity(3)).await;
        let service = ServiceBuilder::new().load_shed().service(pool.clone());
        let calls = future::join_all((0..10).map(|number| service.clone().oneshot(Echo(number))));
        let (replies, ()) = future::join(calls, async { gate.open() }).await;
        let (served, shed) = replies.split_at(3);
        assert!(served.iter().zip(0..).all(|(reply, number)| *reply.as_ref().unwrap() == number));
        assert!(shed.iter().all(|reply| reply.as_ref().unwrap_err().is::<Overloaded>()));
        assert_eq!(service.oneshot(Echo(10)).await.unwrap(), 10);
        assert_eq!(pool.stats().accepted, 5);
    });
}

#[test]
fn a_timeout_layer_withdraws_the_waiting_job() {
    run_paused(async || {
        let (pool, gate) = held(builder()).await;
        let service = ServiceBuilder::new().timeout(SECOND).service(pool.clone());
        assert!(service.oneshot(Count).await.unwrap_err().is::<Elapsed>());
        assert_eq!(pool.stats().waiting, 0);
        gate.open();
        assert_eq!(pool.send(Count).await, Ok(1));
    });
}

#[test]
fn a_concurrency_limit_leaves_the_other_workers_idle() {
    run_paused(async || {
        let pool = started(builder().workers(6).on_current_arbiter()).await;
        let service = ServiceBuilder::new().concurrency_limit(2).service(pool);
        let start = Instant::now();
        future::try_join_all((0..6).map(|_| service.clone().oneshot(Nap(SECOND)))).await.unwrap();
        assert_eq!(start.elapsed().as_secs(), 3);
    });
}

#[test]
fn no_call_after_readiness_is_refused_when_threads_compete_for_room() {
    run(async || {
        let pool = started(builder().workers(2).capacity(1).overflow(Overflow::Refuse)).await;
        std::thread::scope(|scope| {
            for _ in 0..4 {
                scope.spawn(|| {
                    let replies = pool.clone().call_all(stream::iter((0..200).map(Echo)));
                    let replies: Vec<_> = futures::executor::block_on(replies.collect());
                    assert_eq!(replies, (0..200).map(Ok).collect::<Vec<_>>());
                });
            }
        });
        let stats = pool.close().await.stats;
        assert_eq!((stats.succeeded, stats.refused), (800, 0));
    });
}

#[test]
fn reservations_that_come_and_go_do_not_make_a_pool_with_room_seem_full() {
    run(async || {
        for policy in [Overflow::Wait, Overflow::Refuse, Overflow::DropOldest] {
            let pool = started(builder().workers(0).overflow(policy)).await;
            std::thread::scope(|scope| {
                let sender =
                    scope.spawn(|| (0..3000).for_each(|number| pool.try_send(Echo(number)).unwrap()));
                while !sender.is_finished() {
                    let cx = &mut std::task::Context::from_waker(std::task::Waker::noop());
                    assert!(Service::<Echo>::poll_ready(&mut pool.clone(), cx).is_ready());
                }
            });
            assert_eq!(pool.stop().await.unstarted.len(), 3000);
        }
    });
}

#[test]
fn load_shed_sheds_nothing_from_a_pool_that_has_a_place_for_each_caller() {
    const CALLERS: usize = 4;
    run(async || {
        for capacity in [CALLERS, 65_536] {
            let pool = started(builder().workers(2).capacity(capacity)).await;
            let service = ServiceBuilder::new().load_shed().service(pool);
            std::thread::scope(|scope| {
                for _ in 0..CALLERS {
                    scope.spawn(|| {
                        for number in 0..2000 {
                            let reply = futures::executor::block_on(service.clone().oneshot(Echo(number)));
                            assert_eq!(reply.unwrap(), number);
                        }
                    });
                }
            });
        }
    });
}

#[test]
fn no_other_caller_finds_a_pool_full_that_has_a_place_for_each() {
    run(async || {
        for overflow in [Overflow::Wait, Overflow::Refuse] {
            let builder = builder().workers(2).capacity(4).room_timeout(std::time::Duration::ZERO);
            let pool = started(builder.overflow(overflow)).await;
            std::thread::scope(|scope| {
                for caller in 0..4 {
                    let pool = &pool;
                    scope.spawn(move || {
                        for number in 0..2000 {
                            let reply = match caller {
                                0 | 1 => pool.send(Echo(number)).boxed(),
                                _ => pool.clone().oneshot(Echo(number)).boxed(),
                            };
                            assert_eq!(futures::executor::block_on(reply), Ok(number));
                        }
                    });
                }
            });
        }
    });
}
