//! Where the order in which actix polls a context could show through.

use actix::prelude::*;
use actix_pool::{JobError, PoolSupervisor};

use crate::kit::*;
use crate::support::*;

/// Never agrees to stop, and notes what it does.
struct Stubborn(Record<&'static str>);

impl Actor for Stubborn {
    type Context = Context<Self>;

    fn stopping(&mut self, ctx: &mut Context<Self>) -> Running {
        let timer = ctx.run_later(HOUR, |_, _| {});
        ctx.cancel_future(timer);
        Running::Continue
    }

    fn stopped(&mut self, ctx: &mut Context<Self>) {
        self.0.push(if ctx.state() == ActorState::Stopped { "stopped" } else { "stopped too early" });
    }
}

/// Notes each poll of a response that never ends.
#[derive(Message)]
#[rtype(result = "()")]
struct Steps<const ATOMIC: bool>;

fn steps(record: &Record<&'static str>) -> ResponseActFuture<Stubborn, ()> {
    let record = record.clone();
    Box::pin(fut::wrap_future(std::future::poll_fn(move |_| {
        record.push("step");
        std::task::Poll::Pending
    })))
}

impl Handler<Steps<true>> for Stubborn {
    type Result = AtomicResponse<Self, ()>;
    fn handle(&mut self, _: Steps<true>, _: &mut Context<Self>) -> Self::Result {
        AtomicResponse::new(steps(&self.0))
    }
}

impl Handler<Steps<false>> for Stubborn {
    type Result = ActorResponse<Self, ()>;
    fn handle(&mut self, _: Steps<false>, _: &mut Context<Self>) -> Self::Result {
        ActorResponse::r#async(steps(&self.0))
    }
}

#[test]
fn a_job_that_times_out_takes_no_further_step_and_stopped_runs_once_although_stopping_continues() {
    run_paused(async || {
        for atomic in [true, false] {
            let record = Record::new();
            let noted = record.clone();
            let builder = PoolSupervisor::builder(move || Stubborn(noted.clone()));
            let pool = started(builder.workers(1).on_current_arbiter().job_timeout(SECOND)).await;
            let reply = if atomic { pool.send(Steps::<true>) } else { pool.send(Steps::<false>) };
            settle().await;
            assert!(record.take().contains(&"step"));
            assert_eq!(reply.await, Err(JobError::TimedOut));
            settle().await;
            assert_eq!(record.take(), ["stopped"]);
            pool.close().await;
            assert_eq!(record.take(), ["stopped"]);
        }
    });
}

#[test]
fn a_handler_that_cancels_the_contexts_current_handle_changes_nothing() {
    on_every_layout(async |layout| {
        let pool = started(layout.of(builder().workers(1))).await;
        for count in 1..=3 {
            pool.do_send(run_on_worker(|_, ctx| ctx.cancel_future(ctx.handle())));
            assert_eq!(pool.send(Count).await, Ok(count));
        }
        assert_eq!(pool.close().await.stats.restarts, 0);
    });
}
