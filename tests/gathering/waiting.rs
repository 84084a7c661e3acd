//! The wait for more jobs.

use std::time::Duration;

use actix_pool::{JobError, WaitCause};
use futures::future::join_all;
use tokio::time::{Instant, sleep};

use crate::kit::*;
use crate::support::*;

#[test]
fn jobs_wait_for_more_until_the_first_has_waited_long_enough() {
    run_paused(async || {
        let (pool, calls) = store(|pool| pool.gather_within(4, SECOND).workers(3)).await;
        for _ in 0..2 {
            let (start, first) = (Instant::now(), pool.send(Row(1)));
            sleep(900 * MS).await;
            assert_eq!(pool.snapshot().waiting[0].cause, WaitCause::Delay);
            assert_eq!(
                (pool.send(Row(2)).await, first.await, start.elapsed()),
                (Ok(4), Ok(2), SECOND + CALL)
            );
        }
        assert_eq!(calls.take(), [[1, 2], [1, 2]]);
    });
}

#[test]
fn a_full_call_goes_at_once_and_the_next_has_a_wait_of_its_own() {
    run_paused(async || {
        let ((pool, calls), start) = (store(|pool| pool.gather_within(4, SECOND)).await, Instant::now());
        outcomes(&pool, 0..4).await;
        assert_eq!(start.elapsed(), CALL);
        outcomes(&pool, 0..2).await;
        assert_eq!((start.elapsed(), sizes(&calls)), (SECOND + 2 * CALL, vec![4, 2]));
    });
}

#[test]
fn the_wait_holds_no_worker() {
    run_paused(async || {
        let ((pool, _), start) = (store(|pool| pool.gather_within(4, HOUR)).await, Instant::now());
        pool.do_send(Row(1));
        assert_eq!((pool.send(Other(2)).await, start.elapsed()), (Ok(()), CALL));
    });
}

#[test]
fn neither_a_close_nor_a_drain_nor_a_full_pool_sits_the_wait_out() {
    run_paused(async || {
        let ((pool, calls), start) =
            (store(|pool| pool.gather_within(9, Duration::MAX).capacity(3)).await, Instant::now());
        outcomes(&pool, 0..4).await;
        let _replies = send(&pool, 0..3);
        pool.drain().await;
        let _replies = send(&pool, 0..2);
        assert_eq!(pool.close().await.stats.succeeded, 9);
        assert_eq!((start.elapsed(), sizes(&calls)), (3 * CALL, vec![4, 3, 2]));
    });
}

#[test]
fn a_stop_hands_back_the_jobs_that_wait_for_more() {
    run_paused(async || {
        let (pool, calls) = store(|pool| pool.gather_within(9, HOUR)).await;
        (0..3).for_each(|row| pool.do_send(Row(row)));
        assert_eq!((pool.stop().await.unstarted.len(), calls.count()), (3, 0));
    });
}

#[test]
fn a_job_that_is_cancelled_or_expires_meanwhile_is_left_out() {
    run_paused(async || {
        let (pool, calls) = store(|pool| pool.gather_within(9, SECOND)).await;
        let jobs =
            [pool.job(Row(0)).id("gone"), pool.job(Row(1)), pool.job(Row(2)).deadline(MS), pool.job(Row(3))];
        let replies = jobs.map(|job| job.send());
        assert!(pool.cancel("gone"));
        assert_eq!(join_all(replies).await, [Err(JobError::Cancelled), Ok(2), Err(JobError::Expired), Ok(6)]);
        assert_eq!(calls.take(), [[1, 3]]);
    });
}

#[test]
fn a_call_with_room_takes_those_that_wait_for_more_and_any_call_takes_an_urgent_one() {
    run_paused(async || {
        let (pool, calls) = store(|pool| pool.gather_within(3, HOUR)).await;
        pool.pause();
        (0..4).for_each(|row| pool.do_send(Row(row)));
        pool.job(Row(9)).priority(1).do_send();
        pool.resume();
        calls.reaches(2).await;
        assert_eq!(calls.take(), [vec![0, 9, 1], vec![2, 3]]);
    });
}

#[test]
fn keyed_jobs_do_not_sit_the_wait_out_in_a_drain_or_a_full_pool() {
    run_paused(async || {
        let ((pool, _), start) =
            (store(|pool| pool.gather_within(99, HOUR).capacity(4)).await, Instant::now());
        (0..3).for_each(|row| pool.job(Row(row)).key(0).do_send());
        pool.drain().await;
        let mut replies = Vec::from_iter((0..16).map(|row| pool.job(Row(row)).key(row).send()));
        join_all(replies.drain(..8)).await;
        assert!(start.elapsed() < SECOND);
    });
}
