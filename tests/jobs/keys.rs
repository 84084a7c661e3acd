//! Jobs with one key run one at a time, in order, on one worker.

use std::collections::HashSet;

use actix_pool::{Backoff, Dispatch, JobError, JobOptions, Order, Pool, Refusal, Retry};
use futures::future::join_all;
use tokio::time::sleep;

use crate::kit::{Act::*, *};
use crate::support::*;

/// The worker of each of so many keys.
async fn homes(pool: &Pool<Worker>, keys: usize) -> Vec<usize> {
    let replies = join_all((0..keys).map(|key| pool.job(WhoAreYou).key(key).send())).await;
    replies.into_iter().map(Result::unwrap).collect()
}

#[test]
fn one_key_runs_one_job_at_a_time_in_order_on_one_worker() {
    let modes = [local(4), local(4).dispatch(Dispatch::RoundRobin), local(4).order(Order::Lifo)];
    for builder in modes {
        run_paused(async move || {
            let (pool, log) = (started(builder).await, Log::new());
            (0..20).for_each(|number| pool.job(log.task(number).taking(MS)).key("key").do_send());
            finish(&pool).await;
            let starts = log.take(|start| (start.task, start.at, start.worker));
            assert_eq!(starts, Vec::from_iter((0..20).map(|number| (number, number as u128, starts[0].2))));
        });
    }
}

#[test]
fn different_keys_run_at_once() {
    for builder in [local(4), local(0).elastic(0..=4), local(1).elastic(1..=4)] {
        run_paused(async move || {
            let (pool, log) = (started(builder).await, Log::new());
            (0..8).for_each(|number| pool.job(log.task(number).taking(SECOND)).key(number % 4).do_send());
            finish(&pool).await;
            assert_eq!(log.times(), [0, 0, 0, 0, 1000, 1000, 1000, 1000]);
        });
    }
}

#[test]
fn keys_spread_over_the_workers_when_plain_jobs_come_between() {
    run_paused(async || {
        let pool = started(local(2).dispatch(Dispatch::RoundRobin)).await;
        let mut jobs_by_worker = [0, 0];
        for key in 0..20 {
            jobs_by_worker[pool.job(WhoAreYou).key(key).send().await.unwrap()] += 1;
            pool.send(Echo(0)).await.unwrap();
        }
        assert!(jobs_by_worker.iter().all(|jobs| *jobs >= 5), "{jobs_by_worker:?}");
    });
}

#[test]
fn a_key_spans_message_types_and_outranks_priority_and_delay() {
    run_paused(async || {
        let (pool, log) = (started(local(2)).await, Log::new());
        pool.job(Nap(SECOND)).key(String::from("key")).do_send();
        pool.job(log.task(0)).key("key").delay(2 * SECOND).priority(-1).do_send();
        pool.job(log.task(1)).key("key").priority(9).do_send();
        pool.job(log.task(2)).key("key").delay(3 * SECOND).do_send();
        finish(&pool).await;
        assert_eq!(log.timeline(), [(0, 2000), (1, 2000), (2, 3000)]);
    });
}

#[test]
fn jobs_that_wait_for_their_key_hold_up_no_other() {
    run_paused(async || {
        let (pool, log) = (started(local(1)).await, Log::new());
        let retry = Retry::attempts(2).backoff(Backoff::fixed(SECOND));
        pool.job(log.task(0).acting(&[Fail])).key("a").retry(retry).do_send();
        pool.job(log.task(1)).key("a").do_send();
        pool.job(log.task(2)).key("b").do_send();
        pool.do_send(log.task(3));
        finish(&pool).await;
        assert_eq!(log.timeline(), [(0, 0), (2, 0), (3, 0), (0, 1000), (1, 1000)]);
    });
}

#[test]
fn a_key_keeps_its_worker_through_idleness_crashes_and_growth() {
    run_paused(async || {
        let pool = started(local(3)).await;
        let before = homes(&pool, 30).await;
        assert_eq!(HashSet::<&usize>::from_iter(&before).len(), 3);
        sleep(HOUR).await;
        assert_eq!(pool.job(Crash).key(0_usize).send().await, Err(panicked()));
        pool.resize(7).await.unwrap();
        assert_eq!(homes(&pool, 30).await, before);
    });
}

#[test]
fn shrinking_moves_only_the_keys_of_the_workers_that_left() {
    run_paused(async || {
        let pool = started(local(4)).await;
        let before = homes(&pool, 40).await;
        pool.resize(2).await.unwrap();
        let left: Vec<_> = pool.broadcast(WhoAreYou).await.into_iter().flatten().collect();
        let after = homes(&pool, 40).await;
        for (before, after) in before.iter().zip(&after) {
            assert!(if left.contains(before) { after == before } else { left.contains(after) });
        }
        assert_eq!(homes(&pool, 40).await, after);
    });
}

#[test]
fn a_key_that_got_its_worker_from_the_backlog_keeps_it() {
    run_paused(async || {
        let pool = started(local(0).elastic(0..=4)).await;
        let naps = join_all((0..4_usize).map(|key| pool.job(Nap(SECOND)).key(key).send())).await;
        for (key, home) in naps.into_iter().enumerate().rev() {
            assert_eq!(pool.job(WhoAreYou).key(key).send().await, home);
        }
    });
}

#[test]
fn a_key_waits_for_its_worker_though_another_is_idle() {
    run_paused(async || {
        let (pool, log) = (started(local(1)).await, Log::new());
        let home = homes(&pool, 1).await[0];
        pool.do_send(Nap(SECOND));
        settle().await;
        pool.grow(1).await.unwrap();
        pool.job(log.task(0)).key(0_usize).do_send();
        finish(&pool).await;
        assert_eq!(log.take(|start| (start.worker, start.at)), [(home, 1000)]);
    });
}

#[test]
fn a_key_moves_on_only_after_its_retiring_worker_has_finished() {
    run_paused(async || {
        let (pool, log) = (started(local(1)).await, Log::new());
        (0..3).for_each(|number| pool.job(log.task(number).taking(SECOND)).key(1).do_send());
        settle().await;
        drop(pool.resize(0));
        sleep(5 * SECOND).await;
        pool.resize(3).await.unwrap();
        finish(&pool).await;
        assert_eq!(log.timeline(), [(0, 0), (1, 5001), (2, 6001)]);
    });
}

#[test]
fn a_key_goes_on_past_a_job_that_crashes_is_cancelled_or_expires() {
    run_paused(async || {
        let (pool, log) = (started(local(2)).await, Log::new());
        let job = |task| pool.job(task).key(1);
        job(log.task(0).acting(&[Hang])).id(0).do_send();
        job(log.task(1)).id(1).do_send();
        job(log.task(2)).deadline(MS).do_send();
        job(log.task(3).acting(&[Panic])).do_send();
        job(log.task(4)).delay(HOUR).deadline(2 * SECOND).do_send();
        job(log.task(5)).do_send();
        sleep(SECOND).await;
        assert!(pool.cancel(1) && pool.cancel(0));
        finish(&pool).await;
        assert_eq!(log.timeline(), [(0, 0), (3, 1000), (5, 2000)]);
    });
}

#[test]
fn a_key_stays_taken_while_a_timed_out_handler_still_blocks() {
    run(async || {
        let (pool, gate, notes) = (started(builder().workers(1)).await, Gate::new(), Record::new());
        assert_eq!(pool.job(Block(gate.clone())).key(1).timeout(MS).send().await, Err(JobError::TimedOut));
        pool.job(Note(notes.clone(), 1)).key(1).do_send();
        // With its worker retiring, only the key keeps the next job from the new worker.
        let retired = pool.resize(0);
        drop(pool.grow_for(1, actix_pool::Lease::absolute(HOUR)));
        pool.send(Note(notes.clone(), 0)).await.unwrap();
        assert_eq!(notes.take(), [0]);
        gate.open();
        retired.await.unwrap();
        pool.close().await;
        assert_eq!(notes.take(), [1]);
    });
}

#[test]
fn keys_keep_their_order_through_retries_timeouts_crashes_and_resizes() {
    const SCRIPTS: [&[Act]; 5] = [&[], &[Fail], &[Hang, Fail], &[Panic], &[Fail, Hang, Panic]];
    run_paused(async || {
        let retry = Retry::attempts(4).backoff(Backoff::exponential(MS, 8 * MS));
        let options = JobOptions::<Task>::new().timeout(20 * MS).retry(retry);
        let (pool, logs) = (started(local(3).options(options)).await, [(); 4].map(|()| Log::new()));
        for number in 0..25 {
            for (key, log) in logs.iter().enumerate() {
                pool.job(log.task(number).taking(3 * MS).acting(SCRIPTS[(number + key) % 5]))
                    .key(key)
                    .do_send();
            }
        }
        for size in [1, 5, 0, 2, 6, 3].into_iter().cycle().take(36) {
            sleep(13 * MS).await;
            drop(pool.resize(size));
        }
        finish(&pool).await;
        assert_eq!(pool.stats().succeeded, 100);
        for (key, log) in logs.iter().enumerate() {
            let attempts =
                |number: usize| (1..=SCRIPTS[(number + key) % 5].len() + 1).map(move |n| (number, n));
            assert_eq!(
                log.take(|start| (start.task, start.attempt)),
                Vec::from_iter((0..25).flat_map(attempts))
            );
            assert_eq!(log.running.peak(), 1);
        }
    });
}

#[test]
fn keys_keep_their_order_on_threads_while_the_pool_resizes() {
    run(async || {
        let (pool, logs) = (started(builder().workers(2).capacity(16)).await, [(); 5].map(|()| Log::new()));
        for number in 0..100 {
            for (key, log) in logs.iter().enumerate() {
                let job = pool.job(log.task(number).acting(&[Fail])).key(key).retry(Retry::attempts(2));
                job.submit().await.unwrap();
            }
            if number % 5 == 0 {
                drop(pool.resize(1 + number % 4));
            }
        }
        assert_eq!(pool.close().await.stats.succeeded, 500);
        for log in logs {
            assert_eq!(log.order(), Vec::from_iter((0..100).flat_map(|number| [number; 2])));
            assert_eq!(log.running.peak(), 1);
        }
    });
}

#[test]
fn stop_hands_back_a_long_line_of_one_key_in_order() {
    run_paused(async || {
        let pool = started(local(0)).await;
        (0..3000).for_each(|number| pool.job(Echo(number)).key(1).do_send());
        let unstarted = pool.stop().await.unstarted;
        assert!(
            unstarted.into_iter().map(|mut job| job.take_message::<Echo>().unwrap()).eq((0..3000).map(Echo))
        );
    });
}

#[test]
fn a_panic_in_key_by_refuses_that_job_alone() {
    run_paused(async || {
        let options = JobOptions::new().key_by(|Echo(number): &Echo| assert!(*number > 0, "{BOOM}"));
        let pool = started(local(1).options(options)).await;
        let refused = pool.try_send(Echo(0)).unwrap_err();
        assert!(matches!(refused.reason, Refusal::Invalid(problem) if problem.contains("key_by")));
        assert_eq!((refused.message, pool.send(Echo(1)).await), (Echo(0), Ok(1)));
    });
}

#[test]
fn new_keys_take_the_workers_in_turn_unless_a_busy_pool_can_grow() {
    for builder in [local(2), local(2).elastic(2..=2), local(2).overflow(actix_pool::Overflow::Grow(1))] {
        run_paused(async move || {
            let pool = started(builder).await;
            (1..=2).for_each(|hours| pool.do_send(Nap(hours * HOUR)));
            settle().await;
            let workers =
                futures::future::try_join_all((0..6).map(|key| pool.job(WhoAreYou).key(key).send()));
            assert_eq!(workers.await, Ok(vec![0, 1, 0, 1, 0, 1]));
        });
    }
    run_paused(async || {
        let pool = started(local(2).elastic(2..=3)).await;
        for key in 0..4 {
            settle().await;
            assert_eq!(pool.job(WhoAreYou).key(key).send().await, Ok(key % 2));
        }
    });
}

#[test]
fn a_key_that_waits_for_a_retiring_worker_moves_on_at_once() {
    run_paused(async || {
        let (pool, log) = (started(local(2)).await, Log::new());
        pool.job(Nap(SECOND)).key(0).do_send();
        pool.job(Nap(HOUR)).key(1).do_send();
        pool.job(Count).key(2).do_send();
        pool.job(log.task(0)).key(3).do_send();
        settle().await;
        pool.resize(1).await.unwrap();
        assert_eq!(log.take(|start| (start.worker, start.at)), [(0, 1000)]);
    });
}
