//! A pool that follows its load.

use actix_pool::{Backoff, Event, Restart, Retirement};
use tokio::time::{Instant, sleep};

use crate::rig::*;
use crate::support::*;

#[test]
fn an_elastic_pool_starts_at_its_minimum_unless_told_otherwise() {
    run_paused(async || {
        assert_eq!(started(local().elastic(3..=9)).await.stats().workers, 3);
        let pool = started(local().elastic(3..=9).workers(5)).await;
        assert_workers_change(&pool, 60 * SECOND, 5, 3).await;
    });
}

#[test]
fn each_job_that_would_wait_gets_a_worker_at_once_up_to_the_maximum() {
    run_paused(async || {
        for (builder, mode) in each_dispatch() {
            let (pool, gate) = (started(builder.elastic(0..=4)).await, Gate::new());
            for jobs in 1..=6 {
                pool.do_send(Hold(gate.clone()));
                settle().await;
                assert_eq!((pool.stats().workers, gate.arrivals()), (jobs.min(4), jobs.min(4)), "{mode}");
            }
            gate.open();
            assert_eq!(pool.close().await.stats.succeeded, 6);
        }
    });
}

#[test]
fn a_burst_gets_one_worker_for_each_job_and_no_more() {
    run_paused(async || {
        for min in [0, 2] {
            for (builder, mode) in each_dispatch() {
                let (pool, gate) = (started(builder.elastic(min..=100)).await, Gate::new());
                let _replies = send_held(&pool, &gate, 7);
                settle().await;
                assert_eq!((pool.stats().workers, gate.arrivals()), (7, 7), "{mode}, from {min}");
            }
        }
    });
}

#[test]
fn a_worker_that_is_still_starting_is_not_added_twice() {
    run_paused(async || {
        let pool = started(slow_to_start(SECOND).elastic(0..=100)).await;
        let mut replies = Vec::new();
        for number in 0..3 {
            replies.push(pool.send(Echo(number)));
            sleep(100 * MS).await;
        }
        assert_eq!(all_succeed(replies).await, [0, 1, 2]);
        assert_eq!(pool.stats().workers, 3);
    });
}

#[test]
fn jobs_that_more_workers_would_not_help_add_none() {
    run_paused(async || {
        let (pool, gate) = (started(local().elastic(1..=8)).await, Gate::new());
        for _ in 0..5 {
            pool.job(Hold(gate.clone())).key("one").do_send();
            pool.job(Echo(0)).delay(HOUR).do_send();
        }
        settle().await;
        assert_eq!((pool.stats().workers, pool.stats().waiting), (1, 9));
    });
}

#[test]
fn a_delayed_job_wakes_an_empty_pool() {
    run_paused(async || {
        let (pool, start) = (started(local().elastic(0..=2).idle_timeout(MS)).await, Instant::now());
        assert_eq!(pool.job(Echo(1)).delay(SECOND).send().await, Ok(1));
        assert_eq!(start.elapsed(), SECOND);
    });
}

#[test]
fn an_elastic_pool_grows_past_a_worker_that_backs_off() {
    run_paused(async || {
        let restart = Restart::default().crash_backoff(Backoff::fixed(HOUR));
        let pool = started(local().elastic(1..=2).restart(restart)).await;
        for _ in 0..2 {
            pool.send(Crash).await.unwrap_err();
        }
        let start = Instant::now();
        assert_eq!(pool.send(Echo(1)).await, Ok(1));
        assert!(start.elapsed() < SECOND, "the job waited {:?}", start.elapsed());
    });
}

#[test]
fn surplus_workers_retire_at_the_idle_timeout_down_to_the_minimum() {
    run_paused(async || {
        let pool = started(local().elastic(2..=5).idle_timeout(SECOND)).await;
        occupy(&pool, 5).await.release().await;
        let mut events = pool.events();
        assert_workers_change(&pool, SECOND, 5, 2).await;
        sleep(HOUR).await;
        assert_eq!(retirements(&mut events), [Retirement::Idle; 3]);
        assert_eq!((pool.stats().workers, pool.stats().restarts), (2, 0));
    });
}

#[test]
fn each_surplus_worker_gets_its_own_idle_timeout() {
    run_paused(async || {
        let pool = started(local().elastic(0..=2).idle_timeout(10 * SECOND)).await;
        pool.do_send(Nap(SECOND));
        pool.do_send(Nap(4 * SECOND));
        assert_workers_change(&pool, 11 * SECOND, 2, 1).await;
        assert_workers_change(&pool, 3 * SECOND - 5 * MS, 1, 0).await;
    });
}

#[test]
fn a_fixed_pool_neither_grows_nor_shrinks() {
    run_paused(async || {
        let pool = started(local().workers(2).bounds(0..=9).idle_timeout(MS)).await;
        let mut events = pool.events();
        (0..9).for_each(|_| pool.do_send(Nap(SECOND)));
        sleep(HOUR).await;
        assert_eq!(news(&mut events), []);
    });
}

#[test]
fn single_jobs_near_the_idle_timeout_each_run_unprompted() {
    run_paused(async || {
        for (builder, mode) in each_dispatch() {
            let pool = started(builder.elastic(0..=2).idle_timeout(5 * MS)).await;
            for (number, gap) in [4, 5, 6].repeat(4).into_iter().enumerate() {
                let start = Instant::now();
                assert_eq!(pool.send(Echo(number)).await, Ok(number));
                assert!(start.elapsed().is_zero(), "{mode}");
                sleep(gap * MS).await;
            }
            assert_eq!(pool.stats().workers, 0, "{mode}");
        }
    });
}

#[test]
fn a_job_that_races_the_last_workers_retirement_runs() {
    run(async || {
        let pool = started(builder().elastic(0..=1).idle_timeout(MS / 1000)).await;
        for number in 0..100 {
            assert_eq!(pool.send(Echo(number)).await, Ok(number));
            match number % 3 {
                0 => until(|| pool.stats().size == 0).await,
                1 => until(|| pool.stats().workers == 0).await,
                _ => {}
            }
        }
        assert_at_rest(pool.close().await.stats);
    });
}

#[test]
fn a_trickle_lets_the_pool_shrink_in_every_dispatch_mode() {
    run_paused(async || {
        for (builder, mode) in each_dispatch() {
            let pool = started(builder.elastic(1..=16).idle_timeout(SECOND)).await;
            assert_eq!(occupy(&pool, 16).await.release().await.len(), 16);
            // Often enough that, taking turns, no worker is ever idle for a whole timeout.
            for _ in 0..100 {
                pool.send(Nap(5 * MS)).await.unwrap();
                sleep(15 * MS).await;
            }
            assert_eq!(pool.stats().workers, 1, "{mode}");
        }
    });
}

#[test]
fn bursts_within_the_idle_timeout_cause_no_churn() {
    run_paused(async || {
        for (builder, mode) in each_dispatch() {
            let pool = started(builder.elastic(0..=8).idle_timeout(SECOND)).await;
            occupy(&pool, 8).await.release().await;
            let mut events = pool.events();
            for _ in 0..10 {
                sleep(900 * MS).await;
                all_succeed((0..8).map(|_| pool.send(Nap(10 * MS))).collect()).await;
            }
            assert_eq!(news(&mut events), [], "{mode}");
        }
    });
}

#[test]
fn an_idle_timeout_and_a_lifetime_shorter_than_a_job_interrupt_nothing() {
    run_paused(async || {
        let pool = started(local().elastic(0..=2).idle_timeout(MS).max_lifetime(2 * MS)).await;
        let start = Instant::now();
        all_succeed((0..6).map(|_| pool.send(Nap(SECOND))).collect()).await;
        assert_eq!(start.elapsed().as_secs(), 3);
        sleep(SECOND).await;
        assert_eq!((pool.stats().workers, pool.stats().restarts), (0, 0));
    });
}

#[test]
fn a_paused_pool_grows_only_once_it_is_resumed() {
    run_paused(async || {
        let (pool, gate) = (started(local().elastic(0..=4)).await, Gate::new());
        pool.pause();
        let _replies = send_held(&pool, &gate, 3);
        sleep(HOUR).await;
        assert_eq!(pool.stats().workers, 0);
        pool.resume();
        gate.reached_by(3).await;
    });
}

#[test]
fn an_elastic_pool_follows_its_load_again_after_a_resize() {
    run_paused(async || {
        let pool = started(local().elastic(1..=8).idle_timeout(SECOND)).await;
        pool.resize(6).await.unwrap();
        assert_workers_change(&pool, SECOND, 6, 1).await;
        let mut events = pool.events();
        let _held = occupy(&pool, 2).await;
        assert!(news(&mut events).contains(&Event::Resized { from: 1, to: 2 }));
    });
}

#[test]
fn a_wider_range_serves_the_jobs_that_already_wait() {
    run_paused(async || {
        let (pool, gate) = (started(local().elastic(0..=1)).await, Gate::new());
        let _replies = send_held(&pool, &gate, 5);
        settle().await;
        pool.set_bounds(0..=3).await.unwrap();
        settle().await;
        assert_eq!(gate.arrivals(), 3);
    });
}

#[test]
fn with_no_capacity_a_job_is_accepted_for_a_worker_yet_to_start() {
    run_paused(async || {
        let (pool, gate) = (started(local().elastic(0..=3).capacity(0)).await, Gate::new());
        let accepted = [(); 4].map(|()| pool.try_send(Hold(gate.clone())).is_ok());
        assert_eq!(accepted, [true, true, true, false]);
        gate.reached_by(3).await;
    });
}

#[test]
fn a_spare_worker_retires_although_a_job_waited_for_another_at_its_timeout() {
    run_paused(async || {
        let pool = started(local().elastic(1..=2).workers(2).idle_timeout(SECOND)).await;
        let mut homes = Vec::new();
        for key in 0..3 {
            homes.push(pool.job(WhoAreYou).key(key).send().await.unwrap());
        }
        assert_eq!(homes[0], homes[2]);
        pool.job(Nap(5 * SECOND / 2)).key(0).do_send();
        pool.job(Nap(HOUR)).key(2).do_send();
        assert_workers_change(&pool, 3 * SECOND, 2, 1).await;
    });
}
