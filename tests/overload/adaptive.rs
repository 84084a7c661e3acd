//! The adaptive scaler, in a real pool. The search itself is tried against many more services beside its code.

use std::cell::Cell;
use std::convert::Infallible;
use std::rc::Rc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use actix::prelude::*;
use actix_pool::{Pool, PoolBuilder, PoolSupervisor, Scaler};
use futures::FutureExt;
use tokio::time::sleep;

use crate::support::*;

thread_local! {
    /// The service: how many calls it bears at once, how many it has, and the milliseconds of work that it has done.
    static KNEE: Cell<u32> = const { Cell::new(1) };
    static CALLS: Cell<u32> = const { Cell::new(0) };
    static WORK: Cell<u32> = const { Cell::new(0) };
}

/// Takes so many milliseconds, times the service's crowding to this power.
#[derive(Message)]
#[rtype(result = "()")]
struct Query(u32, i32);

impl Handler<Query> for Worker {
    type Result = ResponseFuture<()>;

    fn handle(&mut self, Query(millis, steepness): Query, _: &mut Context<Self>) -> Self::Result {
        CALLS.set(CALLS.get() + 1);
        let crowding = (f64::from(CALLS.get()) / f64::from(KNEE.get())).max(1.0);
        Box::pin(async move {
            sleep((millis * MS).mul_f64(crowding.powi(steepness))).await;
            CALLS.set(CALLS.get() - 1);
            WORK.set(WORK.get() + millis);
        })
    }
}

/// Starts an adaptive pool, and so many callers that each send one query after another.
async fn load(
    builder: PoolBuilder<Worker>,
    callers: usize,
    lengths: &'static [u32],
    steepness: i32,
) -> Pool<Worker> {
    let pool =
        started(builder.workers(2).bounds(1..=128).scaler(Scaler::adaptive()).on_current_arbiter()).await;
    let random = Rc::new(std::cell::RefCell::new(fastrand::Rng::with_seed(1)));
    for _ in 0..callers {
        let (pool, random) = (pool.clone(), Rc::clone(&random));
        let query = move || Query(lengths[random.borrow_mut().usize(..lengths.len())], steepness);
        actix::spawn(async move { while pool.send(query()).await.is_ok() {} });
    }
    pool
}

/// The part of the best throughput that the pool reaches in the last 20 s of a minute.
async fn after_a_minute(knee: u32) -> f64 {
    KNEE.set(knee);
    sleep(40 * SECOND).await;
    WORK.set(0);
    sleep(20 * SECOND).await;
    f64::from(WORK.get()) / f64::from(20_000 * knee)
}

/// The part of the best throughput that it reaches at first, after a jump, and after a collapse.
fn three_minutes(lengths: &'static [u32]) -> Vec<f64> {
    let parts = Record::new();
    let record = parts.clone();
    run_paused(async move || {
        let _pool = load(builder(), 200, lengths, 2).await;
        for knee in [8, 32, 6] {
            record.push(after_a_minute(knee).await);
        }
    });
    parts.take()
}

#[test]
fn it_nears_the_best_throughput_within_a_minute_and_again_after_a_jump_and_a_collapse() {
    let parts = three_minutes(&[40]);
    assert!(parts.iter().all(|part| *part >= 0.85), "{parts:?}");
}

/// Such jobs make each measurement a noisy one, and the search is late now and then. So the median counts.
#[test]
fn it_does_so_with_jobs_of_mixed_length() {
    let runs = [(); 3].map(|()| three_minutes(&[20, 20, 100]));
    let is_near = |minute: usize| runs.iter().filter(|parts| parts[minute] >= 0.85).count() >= 2;
    assert!((0..3).all(is_near), "{runs:?}");
}

#[test]
fn workers_that_are_slow_to_start_do_not_mislead_it() {
    run_paused(async || {
        let factory = async |_| {
            sleep(Duration::from_millis(1500)).await;
            Ok::<_, Infallible>(Worker::default())
        };
        let _pool = load(PoolSupervisor::async_builder(factory), 200, &[40], 2).await;
        assert!(after_a_minute(16).await >= 0.85);
    });
}

#[test]
fn workers_that_take_half_a_minute_to_start_are_waited_for() {
    run_paused(async || {
        let factory = async |_| {
            sleep(30 * SECOND).await;
            Ok::<_, Infallible>(Worker::default())
        };
        KNEE.set(8);
        let pool = load(PoolSupervisor::async_builder(factory), 200, &[40], 1).await;
        sleep(200 * SECOND).await;
        assert!(after_a_minute(8).await >= 0.85, "{:?}", pool.stats());
    });
}

#[test]
fn a_worker_that_never_starts_does_not_stop_it() {
    run_paused(async || {
        let built = AtomicUsize::new(0);
        let factory = move |_| {
            let hangs = built.fetch_add(1, SeqCst) == 3;
            sleep(if hangs { HOUR } else { MS }).map(|()| Ok::<_, Infallible>(Worker::default()))
        };
        let _pool = load(PoolSupervisor::async_builder(factory), 200, &[40], 2).await;
        assert!(after_a_minute(16).await >= 0.85);
    });
}

#[test]
fn it_grows_neither_without_a_backlog_nor_far_past_the_cores() {
    for (callers, cores, most) in [(2, 100, 2), (200, 4, 8)] {
        run_paused(async move || {
            KNEE.set(cores);
            let pool = load(builder(), callers, &[20], 1).await;
            for _ in 0..600 {
                sleep(100 * MS).await;
                assert!(pool.stats().size <= most, "{:?}", pool.stats());
            }
            assert!(WORK.get() >= 54_000 * cores.min(callers as u32));
        });
    }
}
