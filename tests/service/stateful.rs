//! Async handlers behind tower, and in their sender's span.

use actix::Message;
use actix_pool::{AsyncHandler, JobContext, PoolSupervisor, Stateful};
use tower::ServiceExt;
use tracing::{Instrument, Span, info_span};
use tracing_subscriber::registry::Registry;

use crate::alone::run_alone;
use crate::support::*;

/// The span of each step of each job.
#[derive(Default)]
struct Trail(Vec<Option<&'static str>>);

#[derive(Message)]
#[rtype(result = "Vec<Option<&'static str>>")]
struct Walk;

impl AsyncHandler<Walk> for Trail {
    async fn handle(&mut self, _: Walk, _: &JobContext<Self>) -> Vec<Option<&'static str>> {
        for _ in 0..2 {
            self.0.push(Span::current().metadata().map(tracing::Metadata::name));
            tokio::task::yield_now().await;
        }
        self.0.clone()
    }
}

#[test]
fn an_async_handler_is_a_service_and_runs_in_its_senders_span_across_awaits() {
    run_alone(async || {
        let _subscribed = tracing::subscriber::set_default(Registry::default());
        let builder = PoolSupervisor::builder(|| Stateful::new(Trail::default()));
        let pool = started(builder.on_current_arbiter().workers(1)).await;
        pool.clone().oneshot(Walk).instrument(info_span!("sender")).await.unwrap();
        assert_eq!(pool.oneshot(Walk).await, Ok(vec![Some("sender"), Some("sender"), None, None]));
    });
}
