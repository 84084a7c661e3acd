//! Waiting until a worker has let go of a job.

use actix::prelude::*;
use actix_pool::{JobError, JobHandle, PoolSupervisor, Retry};
use futures::{FutureExt, StreamExt};

use crate::support::*;

#[test]
fn a_cancelled_blocking_job_is_released_only_when_its_handler_returns() {
    run(async || {
        let (pool, gate, census) = (started(builder().workers(1)).await, Gate::new(), Census::new());
        let (held, token) = (gate.clone(), census.token());
        // The token is the late reply, which must be gone too.
        let mut job = JobHandle::from(pool.send(run_on_worker(move |_, _| {
            held.pass_blocking();
            token
        })));
        gate.reached_by(1).await;
        let early = job.wait_released();
        job.cancel();
        assert_eq!((&mut job).await.err(), Some(JobError::Cancelled));
        assert!(job.wait_released().now_or_never().is_none());
        gate.open();
        early.await;
        assert_eq!((census.alive(), job.wait_released().now_or_never()), (0, Some(())));
    });
}

#[test]
fn a_job_that_succeeds_never_starts_or_is_refused_is_released() {
    run(async || {
        let pool = started(builder().workers(1)).await;
        pool.pause();
        let [runs, unstarted] = [1, 2].map(|number| JobHandle::from(pool.send(Echo(number))));
        assert!(runs.wait_released().now_or_never().is_none());
        unstarted.cancel();
        assert!(unstarted.wait_released().now_or_never().is_some());
        pool.close();
        runs.wait_released().await;
        assert_eq!(runs.now_or_never(), Some(Ok(1)));
        assert!(JobHandle::from(pool.send(Echo(3))).wait_released().now_or_never().is_some());
    });
}

#[test]
fn a_job_is_released_only_when_every_attempt_has_let_go() {
    run(async || {
        let (pool, gate) = (started(builder().workers(2)).await, Gate::new());
        let job = pool.job(Block(gate.clone())).timeout(MS).retry_crashes(Retry::attempts(2));
        let mut job = job.submit().await.unwrap();
        assert_eq!((&mut job).await, Err(JobError::TimedOut));
        assert!(job.wait_released().now_or_never().is_none());
        gate.open();
        job.wait_released().await;
        assert_eq!(gate.arrivals(), 2);
    });
}

/// Keeps its job's future in its context, and blocks at the gate when it is dropped.
struct Keeper(Gate);

impl Actor for Keeper {
    type Context = Context<Self>;

    fn stopped(&mut self, _: &mut Context<Self>) {
        self.0.pass_blocking();
    }
}

#[derive(Message)]
#[rtype(result = "()")]
struct Keep(Token, Gate);

impl Handler<Keep> for Keeper {
    type Result = AtomicResponse<Self, ()>;
    fn handle(&mut self, Keep(token, gate): Keep, _: &mut Context<Self>) -> Self::Result {
        AtomicResponse::new(Box::pin(fut::wrap_future(
            async move { gate.pass().map(|()| drop(token)).await },
        )))
    }
}

#[test]
fn a_job_whose_future_lives_in_the_actor_is_released_when_that_is_dropped() {
    run(async || {
        let (stopping, running, census) = (Gate::new(), Gate::new(), Census::new());
        let gate = stopping.clone();
        let pool = started(PoolSupervisor::builder(move || Keeper(gate.clone())).workers(1)).await;
        let job = pool.submit(Keep(census.token(), running.clone())).await.unwrap();
        running.reached_by(1).await;
        job.cancel();
        stopping.reached_by(1).await;
        assert!(job.wait_released().now_or_never().is_none());
        stopping.open();
        job.wait_released().await;
        assert_eq!(census.alive(), 0);
    });
}

#[test]
fn a_batch_is_released_with_its_last_handler_even_if_the_outcomes_are_taken_or_it_is_dropped() {
    run(async || {
        let (pool, gates) = (started(builder().workers(2)).await, [Gate::new(), Gate::new()]);
        let mut batch = pool.batch(10);
        for gate in &gates {
            batch.add(pool.send(Block(gate.clone()))).unwrap();
            gate.reached_by(1).await;
        }
        batch.add(pool.send(Block(Gate::new()))).unwrap();
        batch.cancel_all();
        assert_eq!((&mut batch).count().await, 3);
        let mut released = batch.wait_released();
        drop(batch);
        gates[0].open();
        pool.send(Echo(1)).await.unwrap();
        assert!((&mut released).now_or_never().is_none());
        gates[1].open();
        released.await;
    });
}
