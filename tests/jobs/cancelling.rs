//! Cancelling through a handle, by id and by a signal.

use actix_pool::{JobError, JobHandle, JobOptions, JobState, Refusal, WorkerContext};
use futures::FutureExt;
use futures::future::join_all;
use tokio_util::sync::CancellationToken;

use crate::kit::*;
use crate::support::*;

#[test]
fn a_cancelled_waiting_job_reports_at_once_and_frees_its_place_and_its_message() {
    run(async || {
        let (pool, census) = (started(builder().workers(1).capacity(1)).await, Census::new());
        let gate = occupy(&pool, 1).await;
        let job = || pool.job(Carry(census.token()));
        for job in [job(), job().priority(1), job().key(1), job().delay(HOUR), job().deadline(HOUR)] {
            let handle = job.submit().await.unwrap();
            let alive = census.alive();
            assert_eq!(pool.try_send(Echo(0)).unwrap_err().reason, Refusal::Full);
            assert!(handle.cancel());
            assert_eq!((pool.stats().waiting, census.alive()), (0, alive - 1));
            assert_eq!(handle.now_or_never(), Some(Err(JobError::Cancelled)));
        }
        pool.try_send(Echo(0)).unwrap();
        gate.open();
        let stats = pool.close().await.stats;
        assert_eq!((stats.succeeded, stats.failed), (2, 5));
    });
}

#[test]
fn cancelling_says_false_once_the_job_has_ended_and_leaves_its_outcome() {
    run_paused(async || {
        let pool = started(local(1)).await;
        let done = pool.submit(Echo(1)).await.unwrap();
        finish(&pool).await;
        assert!(!done.cancel());
        assert_eq!(done.await, Ok(1));
        let cancelled = running(pool.send(Nap(HOUR))).await;
        assert_eq!((cancelled.cancel(), cancelled.cancel()), (true, false));
        finish(&pool).await;
        assert_eq!(pool.stats().failed, 1);
    });
}

#[test]
fn the_jobs_around_many_cancelled_ones_run_in_order() {
    run_paused(async || {
        let (pool, log) = (started(local(1)).await, Log::new());
        let gate = occupy(&pool, 1).await;
        let mut doomed = Vec::new();
        for number in 0..1000 {
            match number % 100 {
                0 => pool.do_send(log.task(number)),
                50 => drop(JobHandle::from(pool.send(log.task(number)))),
                _ => doomed.push(JobHandle::from(pool.send(log.task(number)))),
            }
        }
        assert!(doomed.iter().all(JobHandle::cancel));
        gate.open();
        finish(&pool).await;
        assert_eq!(log.order(), Vec::from_iter((0..1000).step_by(50)));
    });
}

#[test]
fn an_id_cancels_a_waiting_or_a_running_job() {
    run_paused(async || {
        let ((pool, letters), log) = (with_letters(local(1)).await, Log::new());
        (0..3).for_each(|number| pool.job(log.task(number).taking(SECOND)).id(number).do_send());
        settle().await;
        assert_eq!([1, 0, 0, 9].map(|id| pool.cancel(id)), [true, true, false, false]);
        finish(&pool).await;
        assert_eq!(log.timeline(), [(0, 0), (2, 1)]);
        assert_eq!(reasons(&letters), [JobError::Cancelled, JobError::Cancelled]);
    });
}

#[test]
fn a_token_cancels_its_jobs_and_no_others() {
    run_paused(async || {
        let (pool, log, token) = (started(local(1)).await, Log::new(), CancellationToken::new());
        let options = JobOptions::new().cancel_on(token.clone().cancelled_owned());
        let replies = [0, 1, 2].map(|number| pool.job(log.task(number).taking(HOUR)).with(&options).send());
        let other = pool.job(log.task(3)).cancel_on(CancellationToken::new().cancelled_owned()).send();
        settle().await;
        token.cancel();
        assert_eq!(join_all(replies).await, vec![Err(JobError::Cancelled); 3]);
        assert_eq!(other.await, Ok(Ok(1)));
        assert_eq!(log.timeline(), [(0, 0), (3, 1)]);
    });
}

#[test]
fn a_job_whose_token_is_already_cancelled_never_starts() {
    run(async || {
        let (pool, log, token) = (started(builder().workers(1)).await, Log::new(), CancellationToken::new());
        token.cancel();
        for number in 0..50 {
            let reply = pool.job(log.task(number)).cancel_on(token.clone().cancelled_owned()).send();
            assert_eq!(reply.await, Err(JobError::Cancelled));
        }
        pool.close().await;
        assert_eq!(log.order(), [0usize; 0]);
    });
}

#[test]
fn a_signal_is_dropped_once_its_job_has_ended() {
    run_paused(async || {
        let (pool, census) = (started(local(1)).await, Census::new());
        let token = census.token();
        let never = std::future::pending::<()>().map(move |()| drop(token));
        assert_eq!(pool.job(Nap(SECOND)).cancel_on(never).send().await, Ok(0));
        settle().await;
        assert_eq!(census.alive(), 0);
    });
}

#[test]
fn a_signal_that_panics_cancels_its_job_alone() {
    run_paused(async || {
        let pool = started(local(1)).await;
        let broken = tokio::time::sleep(SECOND).map(|()| panic!("{BOOM}"));
        assert_eq!(pool.job(Nap(HOUR)).cancel_on(broken).send().await, Err(JobError::Cancelled));
        assert_eq!(pool.job(Nap(HOUR)).timeout(SECOND).send().await, Err(JobError::TimedOut));
    });
}

#[test]
fn a_job_that_is_cancelled_while_it_waits_for_room_is_refused() {
    run_paused(async || {
        let (pool, token) = (started(local(1).capacity(0)).await, CancellationToken::new());
        let _gate = occupy(&pool, 1).await;
        let by_id = pool.job(Echo(1)).id("id").submit();
        let by_token = pool.job(Echo(2)).cancel_on(token.clone().cancelled_owned()).submit();
        assert!(pool.cancel("id"));
        token.cancel();
        for (submit, message) in [(by_id, Echo(1)), (by_token, Echo(2))] {
            let refused = submit.await.unwrap_err();
            assert_eq!((refused.reason, refused.message), (Refusal::Cancelled, message));
        }
        assert_eq!((pool.stats().accepted, pool.stats().refused), (1, 2));
    });
}

#[test]
fn cancelling_a_job_as_it_ends_never_hits_the_next() {
    run(async || {
        let pool = started(builder().workers(1)).await;
        for round in 0..200 {
            let gate = Gate::new();
            let first = running(pool.send(Hold(gate.clone()))).await;
            let next = pool.send(run_on_worker(|_, ctx| ctx.is_cancelled()));
            gate.open();
            (0..round * 10).for_each(|_| std::hint::spin_loop());
            let expected = if first.cancel() { Err(JobError::Cancelled) } else { Ok(0) };
            assert_eq!((first.await, next.await), (expected, Ok(false)));
        }
        assert_at_rest(pool.close().await.stats);
    });
}

#[test]
fn a_blocking_handler_sees_a_cancel_a_timeout_and_an_abort_through_its_context() {
    run(async || {
        let (pool, entered) = (started(builder().workers(1)).await, Record::new());
        let poller = || {
            let entered = entered.clone();
            run_on_worker(move |worker, ctx| {
                entered.push(());
                while !ctx.is_cancelled() {
                    std::thread::yield_now();
                }
                worker.count += 1;
            })
        };
        let cancelled = pool.submit(poller()).await.unwrap();
        entered.reaches(1).await;
        assert_eq!(cancelled.info().state, JobState::Running);
        assert!(cancelled.cancel());
        assert_eq!(cancelled.await, Err(JobError::Cancelled));
        assert_eq!(pool.job(poller()).timeout(MS).send().await, Err(JobError::TimedOut));
        let after = run_on_worker(|worker, ctx| (worker.count, ctx.is_cancelled()));
        assert_eq!(pool.send(after).await, Ok((2, false)));
        let aborted = pool.send(poller());
        entered.reaches(3).await;
        assert_eq!(pool.abort().await.cancelled, 1);
        assert_eq!(aborted.await, Err(JobError::Cancelled));
    });
}

#[test]
fn a_job_can_cancel_itself() {
    run_paused(async || {
        let pool = started(local(1)).await;
        let seen = Record::new();
        let record = seen.clone();
        let job = run_on_worker(move |_, ctx| record.push((ctx.pool().cancel("me"), ctx.is_cancelled())));
        assert_eq!(pool.job(job).id("me").send().await, Err(JobError::Cancelled));
        assert_eq!((seen.take(), pool.send(Echo(1)).await), (vec![(true, true)], Ok(1)));
    });
}

#[test]
fn a_signal_with_a_timer_outlives_the_workers_that_have_asked_it() {
    run(async || {
        for _ in 0..10 {
            let options = JobOptions::<Echo>::new().cancel_on(async { tokio::time::sleep(HOUR).await });
            let pool = started(builder().workers(1).options(options)).await;
            for number in 0..3 {
                assert_eq!(pool.send(Echo(number)).await, Ok(number));
                pool.resize(0).await.unwrap();
                pool.resize(1).await.unwrap();
            }
            pool.close().await;
        }
    });
}

/// Panics when it is polled, and again when it is dropped.
struct BrokenSignal;

impl Future for BrokenSignal {
    type Output = ();
    fn poll(self: std::pin::Pin<&mut Self>, _: &mut std::task::Context<'_>) -> std::task::Poll<()> {
        panic!("{BOOM}")
    }
}

impl Drop for BrokenSignal {
    fn drop(&mut self) {
        panic!("{BOOM}")
    }
}

#[test]
fn a_signal_that_panics_in_its_poll_and_in_its_drop_costs_only_its_job() {
    run(async || {
        let pool = started(builder().workers(1)).await;
        let reply = pool.job(Echo(1)).delay(HOUR).cancel_on(BrokenSignal).send();
        assert_eq!(reply.await, Err(JobError::Cancelled));
        assert_eq!(pool.send(Echo(2)).await, Ok(2));
        assert_eq!(pool.close().await.cause, actix_pool::Cause::Requested);
    });
}
