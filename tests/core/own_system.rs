//! A pool that hosts its `System`, and what a pool says when the caller's stops.

use actix::prelude::*;
use actix_pool::{Cause, JobError};
use futures::executor::block_on;

use crate::kit::*;
use crate::logs::logger;
use crate::support::*;

#[test]
fn with_outlive_system_the_pool_and_its_address_work_on_when_the_callers_system_stops() {
    watched(|| {
        for builder in [builder(), builder().blocking()] {
            let (system, gate) = (System::new(), Gate::new());
            let pool = system.block_on(started(builder.workers(2).outlive_system()));
            (0..30).for_each(|_| pool.do_send(Hold(gate.clone())));
            let callers = System::current().id();
            System::current().stop();
            system.run().unwrap();

            gate.open();
            assert_ne!(
                block_on(pool.addr().send(run_on_worker(|_, _| System::current().id()))).unwrap(),
                callers
            );
            block_on(pool.resize(3)).unwrap();
            let report = block_on(pool.close());
            assert_eq!((report.cause, report.stats.succeeded), (Cause::Requested, 31));
        }
    });
}

#[test]
fn a_system_that_takes_jobs_with_it_is_logged_once_with_their_number_and_the_setting() {
    watched(|| {
        for (layout, jobs) in Layout::ALL.into_iter().flat_map(|layout| [(layout, 0), (layout, 30)]) {
            let (system, (logger, lines)) = (System::new(), logger());
            let pool = system.block_on(started(layout.of(builder().workers(2).logger(logger))));
            (0..jobs).for_each(|_| pool.do_send(Hold(Gate::new())));
            System::current().stop();
            system.run().unwrap();
            block_on(pool.closed());

            let warnings: Vec<_> =
                lines.take().into_iter().filter(|line| line.contains("outlive_system()")).collect();
            assert_eq!(warnings.len(), jobs.min(1), "{layout:?}");
            assert!(
                warnings.iter().all(|line| line.starts_with("WARNING") && line.contains("jobs=30")),
                "{warnings:?}"
            );
        }
    });
}

#[test]
fn the_warning_is_out_before_a_main_that_forgets_to_close_has_returned() {
    watched(|| {
        let (logger, lines) = logger();
        System::new().block_on(async {
            let pool = started(builder().workers(1).logger(logger)).await;
            (0..3).for_each(|_| pool.do_send(Hold(Gate::new())));
        });
        assert!(lines.take().iter().any(|line| line.starts_with("WARNING") && line.contains("jobs=3")));
    });
}

#[derive(Default)]
struct Service;

impl Actor for Service {
    type Context = Context<Self>;
}

impl Supervised for Service {}

impl SystemService for Service {}

impl Handler<Block> for Service {
    type Result = usize;
    fn handle(&mut self, Block(gate): Block, _: &mut Context<Self>) -> usize {
        gate.pass_blocking();
        0
    }
}

#[test]
fn a_system_service_that_blocks_delays_none_of_the_pools_timers() {
    watched(|| {
        block_on(async {
            for builder in [builder(), builder().blocking()] {
                let (pool, gate) = (started(builder.workers(1)).await, Gate::new());
                let block = Block(gate.clone());
                pool.do_send(run_on_worker(|_, _| Service::from_registry().do_send(block)));
                gate.reached_by(1).await;
                assert_eq!(pool.job(Nap(HOUR)).timeout(MS).send().await, Err(JobError::TimedOut));
                pool.resize(2).await.unwrap();
                pool.close().await;
                gate.open();
            }
        })
    });
}
