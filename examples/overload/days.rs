//! The service, and its four bad days.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::{Duration, Instant};

use actix::prelude::*;
use actix_pool::{Backoff, Pool, PoolBuilder, PoolState, PoolSupervisor, Retry, Scaler, StartError};
use futures::future::LocalBoxFuture;
use tokio::time::{interval, sleep};

pub const LENGTH: Duration = Duration::from_secs(20);
const MS: Duration = Duration::from_millis(1);
const CALL_TIME: Duration = Duration::from_millis(20);
const SAMPLE_PERIOD: Duration = Duration::from_millis(500);

/// Values, each with its time in seconds.
pub type Curve = Vec<(f64, f64)>;

pub struct Day {
    pub title: &'static str,
    pub measure: &'static str,
    pub cure: &'static str,
    pub play: fn(bool) -> LocalBoxFuture<'static, Result<Curve, StartError>>,
}

pub const DAYS: [Day; 4] = [
    Day {
        title: "One tenant floods",
        measure: "ms for a quiet tenant's job",
        cure: "tenant(name)",
        play: |cured| Box::pin(flood(cured)),
    },
    Day {
        title: "2.5 times the load it can bear",
        measure: "ms until a caller hears",
        cure: "shed_after",
        play: |cured| Box::pin(too_much(cured)),
    },
    Day {
        title: "An outage from 4 s to 14 s",
        measure: "jobs lost",
        cure: "breaker",
        play: |cured| Box::pin(outage(cured)),
    },
    Day {
        title: "The service weakens at 8 s",
        measure: "jobs a second",
        cure: "Scaler::adaptive",
        play: |cured| Box::pin(weakening(cured)),
    },
];

/// The mean over the last three seconds.
pub fn at_the_end(curve: &Curve) -> f64 {
    let last = Vec::from_iter(curve.iter().filter(|(time, _)| *time >= LENGTH.as_secs_f64() - 3.0));
    last.iter().map(|(_, value)| value).sum::<f64>() / last.len() as f64
}

/// A client of a service that slows down steeply once it has more calls than it can bear.
#[derive(Clone)]
struct Client {
    began: Instant,
    calls: Arc<AtomicU32>,
    /// How many calls the service bears at so many seconds. With none, it is down.
    bears: fn(f64) -> u32,
}

impl Actor for Client {
    type Context = Context<Self>;
}

#[derive(Clone, Message)]
#[rtype(result = "Result<(), ()>")]
struct Call;

impl Handler<Call> for Client {
    type Result = ResponseFuture<Result<(), ()>>;

    fn handle(&mut self, _: Call, _: &mut Context<Self>) -> Self::Result {
        let (bears, calls) = ((self.bears)(self.began.elapsed().as_secs_f64()), Arc::clone(&self.calls));
        Box::pin(async move {
            if bears == 0 {
                return Err(());
            }
            let crowding = f64::from(calls.fetch_add(1, Relaxed) + 1) / f64::from(bears);
            sleep(CALL_TIME.mul_f64(crowding.max(1.0).powi(2))).await;
            calls.fetch_sub(1, Relaxed);
            Ok(())
        })
    }
}

fn clients(bears: fn(f64) -> u32) -> PoolBuilder<Client> {
    let client = Client { began: Instant::now(), calls: Arc::default(), bears };
    PoolSupervisor::builder(move || client.clone()).workers(4).threads(2).on_dead_letter(drop)
}

async fn flood(cured: bool) -> Result<Curve, StartError> {
    let pool = clients(|_| 4).start()?;
    let [noisy, quiet] = if cured { ["noisy", "quiet"] } else { [""; 2] };
    keep_busy(&pool, noisy, 400);
    Ok(time_replies(&pool, quiet, 100 * MS).await)
}

async fn too_much(cured: bool) -> Result<Curve, StartError> {
    let builder = clients(|_| 4);
    let pool = if cured { builder.shed_after(200 * MS) } else { builder }.start()?;
    Ok(time_replies(&pool, "", 2 * MS).await)
}

async fn outage(cured: bool) -> Result<Curve, StartError> {
    let builder = clients(|seconds| if (4.0..14.0).contains(&seconds) { 0 } else { 4 });
    let pool = if cured { builder.breaker(5, Backoff::exponential(100 * MS, 1000 * MS)) } else { builder }
        .start()?;
    let (sender, retry) = (pool.clone(), Retry::attempts(4).backoff(Backoff::fixed(200 * MS)));
    every(&pool, 50 * MS, move || sender.job(Call).retry(retry).do_send());
    Ok(sample(&pool, || pool.stats().failed as f64).await)
}

async fn weakening(cured: bool) -> Result<Curve, StartError> {
    let builder = clients(|seconds| if seconds < 8.0 { 32 } else { 8 }).workers(32);
    let pool = if cured { builder.bounds(1..=128).scaler(Scaler::adaptive()) } else { builder }.start()?;
    keep_busy(&pool, "", 200);
    let mut before = 0;
    let rate = || {
        let succeeded = pool.stats().succeeded;
        (succeeded - std::mem::replace(&mut before, succeeded)) as f64 / SAMPLE_PERIOD.as_secs_f64()
    };
    Ok(sample(&pool, rate).await)
}

/// Has so many callers each make one call after another.
fn keep_busy(pool: &Pool<Client>, tenant: &'static str, callers: usize) {
    for pool in std::iter::repeat_n(pool.clone(), callers) {
        actix::spawn(async move { while pool.job(Call).tenant(tenant).send().await.is_ok() {} });
    }
}

fn every(pool: &Pool<Client>, period: Duration, mut act: impl FnMut() + 'static) {
    let (pool, mut ticks) = (pool.clone(), interval(period));
    actix::spawn(async move {
        while pool.state() == PoolState::Open {
            act();
            ticks.tick().await;
        }
    });
}

/// Makes a call in each period, and samples the longest time that a caller has waited to hear.
async fn time_replies(pool: &Pool<Client>, tenant: &'static str, period: Duration) -> Curve {
    let (sender, longest) = (pool.clone(), Rc::new(RefCell::new(Duration::ZERO)));
    let heard = Rc::clone(&longest);
    every(pool, period, move || {
        let (sent, reply, heard) =
            (Instant::now(), sender.job(Call).tenant(tenant).send(), Rc::clone(&heard));
        actix::spawn(async move {
            let _ = reply.await;
            heard.replace_with(|longest| sent.elapsed().max(*longest));
        });
    });
    sample(pool, || longest.take().as_secs_f64() * 1000.0).await
}

/// Measures until the day is over, and ends the pool.
async fn sample(pool: &Pool<Client>, mut measure: impl FnMut() -> f64) -> Curve {
    let (mut curve, mut ticks) = (Curve::new(), interval(SAMPLE_PERIOD));
    let began = ticks.tick().await;
    while began.elapsed() < LENGTH {
        curve.push(((ticks.tick().await - began).as_secs_f64(), measure()));
    }
    pool.stop().await;
    curve
}
