//! The span of a call of gathered jobs.

use actix_pool::{Gathered, Input, PoolSupervisor};
use futures::future::join_all;
use tracing::span::Id;
use tracing::{Span, Subscriber, info_span};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};
use tracing_subscriber::registry::{LookupSpan, Registry};

use crate::alone::run_alone;
use crate::support::*;

/// The names of each span that follows from another, and of that.
struct Links(Record<[&'static str; 2]>);

impl<S: Subscriber + for<'a> LookupSpan<'a>> Layer<S> for Links {
    fn on_follows_from(&self, span: &Id, follows: &Id, spans: Context<'_, S>) {
        self.0.push([span, follows].map(|id| spans.span(id).unwrap().name()));
    }
}

#[test]
fn a_call_runs_in_a_span_that_follows_from_each_senders() {
    run_alone(async || {
        let links = Record::new();
        let _subscribed = tracing::subscriber::set_default(Registry::default().with(Links(links.clone())));
        let name =
            |Gathered(jobs): Gathered<()>| vec![Span::current().metadata().unwrap().name(); jobs.len()];
        let pool = started(PoolSupervisor::from_fn(name).on_current_arbiter().workers(1).gather(9)).await;
        let replies =
            [info_span!("one"), info_span!("two")].map(|span| span.in_scope(|| pool.send(Input::new(()))));
        assert_eq!(join_all(replies).await, [Ok("gathered"), Ok("gathered")]);
        assert_eq!(links.take(), [["gathered", "one"], ["gathered", "two"]]);
    });
}
