//! No job sees a state that another has left half changed.

use actix_pool::{AsyncHandler, JobContext, JobError, PoolSupervisor, Retry, Stateful};

use crate::kit::Fate::*;
use crate::kit::*;
use crate::support::*;

/// A ledger with a balance of 1 is dropped in mid-job, with no clean-up, before the next is built.
const REBUILT: [Fate; 3] = [Built, Dropped(1 + HALF_WAY), Built];

#[test]
fn a_panic_in_mid_job_drops_the_state_and_the_jobs_behind_it_get_a_new_one() {
    run(async || {
        for host in HOSTS {
            let (builder, fates) = ledgers();
            let pool = started(host(builder)).await;
            let (first, crash, next) = (pool.send(Post(1)), pool.send(Crash), pool.send(Post(2)));
            assert_eq!((first.await, crash.await), (Ok(1), Err(JobError::Panicked(BOOM.to_owned()))));
            assert_eq!(next.await, Ok(2));
            assert_eq!(fates.take(), REBUILT);
        }
    });
}

#[test]
fn a_cancel_in_mid_job_drops_the_state_and_builds_it_anew() {
    run(async || {
        for host in HOSTS {
            let ((builder, fates), gate) = (ledgers(), Gate::new());
            let pool = started(host(builder)).await;
            pool.do_send(Post(1));
            let handle = pool.submit(Hold(gate.clone())).await.unwrap();
            gate.reached_by(1).await;
            assert!(handle.cancel());
            assert_eq!((handle.await, pool.send(Post(2)).await), (Err(JobError::Cancelled), Ok(2)));
            assert_eq!(fates.take(), REBUILT);
        }
    });
}

#[test]
fn a_timeout_or_a_deadline_in_mid_job_drops_the_state_and_builds_it_anew() {
    run_paused(async || {
        for by_deadline in [false, true] {
            let (builder, fates) = ledgers();
            let pool = started(builder.on_current_arbiter()).await;
            pool.do_send(Post(1));
            let job = pool.job(Hold(Gate::new()));
            let job = if by_deadline { job.deadline(SECOND) } else { job.timeout(SECOND) };
            assert_eq!((job.send().await, pool.send(Post(2)).await), (Err(JobError::TimedOut), Ok(2)));
            assert_eq!(fates.take(), REBUILT);
        }
    });
}

#[test]
fn a_handler_that_sees_the_cancel_and_returns_half_way_loses_its_state_too() {
    run(async || {
        let ((builder, fates), gate) = (ledgers(), Gate::new());
        let (pool, blocked) = (started(builder).await, gate.clone());
        pool.do_send(Post(1));
        let job = with_ledger(async move |ledger, job| {
            ledger.balance += HALF_WAY;
            blocked.pass_blocking();
            if !job.is_cancelled() {
                ledger.balance -= HALF_WAY;
            }
        });
        let handle = pool.submit(job).await.unwrap();
        gate.reached_by(1).await;
        assert!(handle.cancel());
        gate.open();
        assert_eq!((handle.await, pool.send(Post(2)).await), (Err(JobError::Cancelled), Ok(2)));
        assert_eq!(fates.take(), REBUILT);
    });
}

#[test]
fn a_job_that_is_cancelled_before_it_starts_or_whose_caller_leaves_costs_no_state() {
    run(async || {
        let ((builder, fates), gate) = (ledgers(), Gate::new());
        let pool = started(builder).await;
        pool.do_send(Post(1));
        let running = pool.send(Hold(gate.clone()));
        gate.reached_by(1).await;
        assert!(pool.submit(Post(10)).await.unwrap().cancel());
        drop(running);
        gate.open();
        assert_eq!(pool.send(Post(2)).await, Ok(3));
        assert_eq!(fates.take(), [Built]);
    });
}

#[test]
fn the_retry_of_a_crash_gets_a_new_state() {
    run_paused(async || {
        let pool = started(ledgers().0.on_current_arbiter()).await;
        pool.do_send(Post(1));
        let job = with_ledger(async |ledger, job| {
            ledger.balance += HALF_WAY;
            assert!(job.job().unwrap().attempt > 1, "{BOOM}");
            ledger.balance
        });
        assert_eq!(pool.job(job).retry_crashes(Retry::attempts(2)).send().await, Ok(HALF_WAY));
    });
}

#[test]
fn a_state_whose_drop_panics_after_its_handler_did_costs_only_that_job() {
    struct Brittle;

    impl Drop for Brittle {
        fn drop(&mut self) {
            panic!("{BOOM} in drop");
        }
    }

    impl AsyncHandler<Echo> for Brittle {
        async fn handle(&mut self, Echo(number): Echo, _: &JobContext<Self>) -> usize {
            assert!(number > 0, "{BOOM}");
            number
        }
    }

    run(async || {
        let pool = started(PoolSupervisor::builder(|| Stateful::new(Brittle)).workers(1)).await;
        assert_eq!(pool.send(Echo(0)).await, Err(JobError::Panicked(BOOM.to_owned())));
        assert_eq!(pool.send(Echo(1)).await, Ok(1));
        assert_at_rest(pool.close().await.stats);
    });
}
