//! Small tools for this program's tests.

use std::num::NonZeroUsize;
use std::thread::{self, ThreadId};

use actix::prelude::*;
use actix_pool::{Cause, DeadLetter, JobError, Pool, PoolBuilder, Refusal, Retry};
use futures::future::try_join_all;

use crate::support::*;

pub const CLOSED: Refusal = Refusal::Closed(Cause::Requested);
pub const STOPPED: JobError = JobError::Stopped(Cause::Requested);

/// Where a pool's workers live.
#[derive(Clone, Copy, Debug)]
pub enum Layout {
    OwnThreads,
    OneThread,
    CurrentArbiter,
    Blocking,
}

impl Layout {
    pub const ALL: [Self; 4] = [Self::OwnThreads, Self::OneThread, Self::CurrentArbiter, Self::Blocking];

    pub fn of<W>(self, builder: PoolBuilder<W>) -> PoolBuilder<W> {
        match self {
            Self::OwnThreads => builder,
            Self::OneThread => builder.threads(1),
            Self::CurrentArbiter => builder.on_current_arbiter(),
            Self::Blocking => builder.blocking(),
        }
    }
}

/// Runs a test once for each layout. A failure's output ends with the layout at fault.
pub fn on_every_layout(test: impl AsyncFn(Layout) + Send + 'static) {
    run(async move || {
        for layout in Layout::ALL {
            println!("{layout:?}");
            test(layout).await;
        }
    });
}

/// A builder for `run_paused`.
pub fn local(workers: usize) -> PoolBuilder<Worker> {
    builder().workers(workers).on_current_arbiter()
}

/// On a paused clock, lets everything happen that can without a timer.
pub async fn settle() {
    tokio::time::sleep(MS).await;
}

/// Starts so many jobs, which run until the gate that this gives is opened.
pub async fn occupy(pool: &Pool<Worker>, workers: usize) -> Gate {
    let gate = Gate::new();
    (0..workers).for_each(|_| pool.do_send(Hold(gate.clone())));
    gate.reached_by(workers).await;
    gate
}

/// Sends one job to each of so many workers, which must all run at once, and gives their ids in order.
pub async fn meet(pool: &Pool<Worker>, workers: usize) -> Vec<usize> {
    let gate = Gate::new();
    let replies: Vec<_> = (0..workers).map(|_| pool.send(Hold(gate.clone()))).collect();
    gate.reached_by(workers).await;
    gate.open();
    sorted(try_join_all(replies).await.unwrap())
}

/// Makes a job fail its first attempt, and back off for an hour.
pub async fn backing_off(pool: &Pool<Worker>) -> actix_pool::Reply<Result<(), ()>> {
    let retries = pool.stats().retries;
    let retry = Retry::attempts(2).backoff(actix_pool::Backoff::fixed(HOUR));
    let reply = pool.job(run_on_worker(|_, _| Err(()))).retry(retry).send();
    until(|| pool.stats().retries > retries && pool.stats().running == 0).await;
    reply
}

/// The ids of the threads that the pool's workers are on, by worker.
pub async fn threads_of(pool: &Pool<Worker>) -> Vec<ThreadId> {
    let threads = pool.broadcast(run_on_worker(|_, _| thread::current().id())).await;
    threads.into_iter().map(Result::unwrap).collect()
}

pub fn sorted<T: Ord>(mut items: Vec<T>) -> Vec<T> {
    items.sort();
    items
}

pub fn numbers(count: usize) -> Vec<usize> {
    (0..count).collect()
}

pub fn cores() -> usize {
    thread::available_parallelism().map_or(1, NonZeroUsize::get)
}

pub fn boom() -> JobError {
    JobError::Panicked(BOOM.into())
}

/// Takes the dead letters so far, and gives their reasons.
pub fn reasons(letters: &Record<DeadLetter>) -> Vec<JobError> {
    letters.take().into_iter().map(|letter| letter.reason).collect()
}

/// Runs a closure when it is dropped.
pub struct OnDrop(Option<Box<dyn FnOnce() + Send + Sync>>);

impl OnDrop {
    pub fn new(action: impl FnOnce() + Send + Sync + 'static) -> Self {
        Self(Some(Box::new(action)))
    }

    pub fn panic() -> Self {
        Self::new(|| panic!("{BOOM}"))
    }
}

impl Drop for OnDrop {
    fn drop(&mut self) {
        self.0.take().into_iter().for_each(|action| action());
    }
}

/// Carries a value, and replies with it.
pub struct Carry<T>(pub T);

impl<T: 'static> Message for Carry<T> {
    type Result = T;
}

impl<T: 'static> Handler<Carry<T>> for Worker {
    type Result = MessageResult<Carry<T>>;
    fn handle(&mut self, Carry(value): Carry<T>, _: &mut Context<Self>) -> Self::Result {
        MessageResult(value)
    }
}
