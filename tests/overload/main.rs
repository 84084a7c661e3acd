//! Bad days: a tenant that floods, more load than the pool can do, an outage, and a service of unknown strength.

#[path = "../jobs/kit.rs"]
#[allow(dead_code, reason = "each test program uses its own part")]
mod kit;
#[path = "../support/mod.rs"]
mod support;

mod adaptive;
mod breaker;
mod rate;
mod retry_after;
mod room;
mod settings;
mod shedding;
mod tenants;

use actix_pool::{Event, Pool};
use futures::stream::BoxStream;
use futures::{FutureExt, StreamExt};

use kit::Task;
use support::Worker;

/// Has so many senders of a tenant each send one job after another, until the pool closes.
fn flood(pool: &Pool<Worker>, tenant: &'static str, senders: usize, task: &Task) {
    for _ in 0..senders {
        let (pool, task) = (pool.clone(), task.clone());
        actix::spawn(async move {
            while pool.state() == actix_pool::PoolState::Open {
                let _ = pool.job(task.clone()).tenant(tenant).send().await;
            }
        });
    }
}

/// The events so far that tell of an overload or the breaker.
fn alarms(events: &mut BoxStream<'static, Event>) -> Vec<Event> {
    let is_alarm = |event: &Event| {
        matches!(
            event,
            Event::Overloaded | Event::OverloadEnded { .. } | Event::BreakerOpened | Event::BreakerClosed
        )
    };
    std::iter::from_fn(|| events.next().now_or_never().flatten()).filter(is_alarm).collect()
}
