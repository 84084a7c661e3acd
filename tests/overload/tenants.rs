//! Tenants share the workers' time.

use actix_pool::{
    Input, JobError, JobOptions, Order, PoolBuilder, PoolSupervisor, Retry, Share, WorkerContext,
};
use tokio::time::{Instant, sleep};

use crate::flood;
use crate::kit::*;
use crate::support::*;

/// The weight is the name's length.
fn weighted(workers: usize) -> PoolBuilder<Worker> {
    local(workers).tenants(|name| Share::weight(name.len().max(1)))
}

fn starts_of(order: &[usize], task: usize) -> usize {
    order.iter().filter(|started| **started == task).count()
}

#[test]
fn beside_a_flood_in_a_full_pool_a_quiet_job_gets_in_and_ends_within_two_job_times() {
    run_paused(async || {
        for capacity in [2, 4, 16, 64, 5000] {
            let (pool, log) = (started(local(4).capacity(capacity)).await, Log::new());
            flood(&pool, "noisy", capacity + 200, &log.task(0).taking(10 * MS));
            for round in 0..20 {
                sleep(33 * MS).await;
                let (quiet, sent) = (log.task(1).taking(10 * MS), Instant::now());
                let job = pool.job(quiet).tenant(format!("quiet {}", round % 3));
                if round % 2 == 0 {
                    job.send().await.unwrap().unwrap();
                } else {
                    let ended = Record::new();
                    let note = ended.clone();
                    job.on_end(move |_| note.push(())).try_send().unwrap();
                    assert!(pool.stats().waiting <= capacity);
                    ended.reaches(1).await;
                }
                assert!(sent.elapsed() <= 20 * MS, "{:?} at a capacity of {capacity}", sent.elapsed());
            }
            pool.abort().await;
        }
    });
}

#[test]
fn the_workers_time_splits_by_weight_whatever_the_jobs_lengths() {
    run_paused(async || {
        for (workers, capacity, [short, long]) in
            [(1, 1000, [1, 20]), (4, 1000, [20, 1]), (8, 40, [5, 100]), (8, 40, [100, 5])]
        {
            let (pool, log) = (started(weighted(workers).capacity(capacity)).await, Log::new());
            flood(&pool, "a", 100, &log.task(1).taking(short * MS));
            flood(&pool, "bbb", 100, &log.task(3).taking(long * MS));
            sleep(5 * SECOND).await;
            let order = log.order();
            let ratio =
                (starts_of(&order, 3) as u32 * long) as f64 / (starts_of(&order, 1) as u32 * short) as f64;
            assert!((2.7..3.3).contains(&ratio), "{ratio} with {workers} workers, {short} and {long} ms");
            pool.abort().await;
        }
    });
}

#[test]
fn a_lone_tenant_gets_every_worker_and_idling_earns_no_credit() {
    run_paused(async || {
        for capacity in [0, 1, 100] {
            let (pool, log) = (started(weighted(4).capacity(capacity)).await, Log::new());
            flood(&pool, "a", 20, &log.task(0).taking(10 * MS));
            sleep(995 * MS).await;
            assert_eq!(log.order().len(), 400);
            flood(&pool, "b", 20, &log.task(1).taking(10 * MS));
            sleep(200 * MS).await;
            let order = log.order();
            assert!((32..=48).contains(&starts_of(&order, 0)), "{order:?} at a capacity of {capacity}");
            pool.abort().await;
        }
    });
}

#[test]
fn the_first_named_job_does_not_wait_for_the_backlog_that_it_finds() {
    run_paused(async || {
        let (pool, log) = (started(local(2).category_limit("db", 1)).await, Log::new());
        for number in 0..40 {
            pool.do_send(log.task(0).taking(10 * MS));
            pool.job(log.task(0).taking(10 * MS)).key(number).do_send();
            pool.job(log.task(0).taking(10 * MS)).category("db").do_send();
            pool.job(log.task(0).taking(10 * MS)).priority(9).do_send();
        }
        sleep(15 * MS).await;
        pool.job(log.task(1)).tenant("new").category("db").send().await.unwrap().unwrap();
        assert!(log.now() <= 30);
        finish(&pool).await;
        assert_eq!((pool.stats().succeeded, pool.stats().tenants), (161, 0));
    });
}

#[test]
fn a_flood_does_not_starve_a_tenant_that_needs_the_same_category_or_the_same_workers() {
    run_paused(async || {
        for by_key in [false, true] {
            let (pool, log) = (started(local(4).category_limit("db", 2)).await, Log::new());
            let job = |task: Task, tenant, number: usize| {
                let job = pool.job(task.taking(10 * MS)).tenant(tenant);
                if by_key { job.key(number) } else { job.category("db") }
            };
            (0..400).for_each(|number| job(log.task(0), "noisy", number).do_send());
            for number in 1000..1010 {
                sleep(33 * MS).await;
                let sent = Instant::now();
                job(log.task(1), "quiet", number).send().await.unwrap().unwrap();
                assert!(sent.elapsed() <= 20 * MS, "{:?}", sent.elapsed());
            }
            finish(&pool).await;
            assert_eq!(log.running.peak(), if by_key { 4 } else { 2 });
        }
    });
}

#[test]
fn priority_and_order_hold_within_a_tenant_and_do_not_pass_another() {
    run_paused(async || {
        for (order, expected) in [(Order::Fifo, [3, 0, 4, 1, 2]), (Order::Lifo, [3, 1, 4, 0, 2])] {
            let (pool, log) = (started(weighted(1).order(order)).await, Log::new());
            pool.pause();
            let jobs = [(2, "a", 1), (3, "a", 9), (4, "a", 5), (0, "b", 0), (1, "b", 0)];
            for (task, tenant, priority) in jobs {
                pool.job(log.task(task).taking(MS)).tenant(tenant).priority(priority).do_send();
            }
            pool.resume();
            finish(&pool).await;
            assert_eq!(log.order(), expected);
        }
    });
}

#[test]
fn a_limit_and_a_rate_hold_up_no_other_and_grow_no_pool() {
    run_paused(async || {
        let shares = |name: &str| match name {
            "limited" => Share::weight(1).limit(2),
            "slow" => Share::weight(1).rate_limit(2, 100 * MS),
            _ => Share::default(),
        };
        let (pool, log) = (started(local(0).elastic(0..=16).tenants(shares)).await, Log::new());
        for _ in 0..4 {
            pool.job(log.task(0).taking(70 * MS)).tenant("limited").do_send();
            pool.job(log.task(1).taking(MS)).tenant("slow").do_send();
        }
        sleep(10 * MS).await;
        pool.do_send(log.task(2));
        finish(&pool).await;
        let mut timeline = log.timeline();
        timeline.sort_unstable();
        assert_eq!(
            timeline,
            [(0, 0), (0, 0), (0, 70), (0, 70), (1, 0), (1, 50), (1, 100), (1, 150), (2, 10)]
        );
        assert!(pool.stats().workers <= 4, "{:?}", pool.stats());
    });
}

#[test]
fn a_rate_holds_across_a_tenants_quiet_moments_counts_retries_and_is_then_forgotten() {
    run_paused(async || {
        let (pool, log) =
            (started(local(2).tenants(|_| Share::weight(1).rate_limit(1, SECOND))).await, Log::new());
        let job = |script| pool.job(log.task(0).acting(script)).tenant("a").retry(Retry::attempts(2)).send();
        job(&[]).await.unwrap().unwrap();
        job(&[Act::Fail]).await.unwrap().unwrap();
        assert_eq!((log.times(), pool.stats().tenants), (vec![0, 1000, 2000], 1));
        sleep(SECOND + MS).await;
        assert_eq!(pool.stats().tenants, 0);
    });
}

#[test]
fn a_limit_is_freed_by_a_crash_a_timeout_and_a_cancel_and_a_stop_hands_back_what_it_holds() {
    run_paused(async || {
        let (pool, log) = (started(local(3).tenants(|_| Share::weight(1).limit(1))).await, Log::new());
        let job = |act| pool.job(log.task(0).acting(act)).tenant("a");
        let (crashed, timed_out) = (job(&[Act::Panic]).send(), job(&[Act::Hang]).timeout(MS).send());
        let (cancelled, last) = (job(&[Act::Hang]).send(), job(&[Act::Hang]).send());
        assert_eq!((crashed.await, timed_out.await), (Err(panicked()), Err(JobError::TimedOut)));
        assert!(running(cancelled).await.cancel());
        let _last = running(last).await;
        (0..3).for_each(|_| job(&[]).do_send());
        let report = pool.abort().await;
        assert_eq!((report.unstarted.len(), report.stats.tenants, log.running.peak()), (3, 0, 1));
        assert_eq!(report.unstarted[0].job.tenant.as_deref(), Some("a"));
    });
}

#[test]
fn the_tenant_comes_from_the_job_or_else_from_its_message_and_a_broadcast_has_none() {
    run_paused(async || {
        let (asked, log) = (Record::new(), Log::new());
        let note = asked.clone();
        let builder =
            local(2).options(JobOptions::<Task>::new().tenant_by(|task| format!("t{}", task.number)));
        let pool =
            started(builder.tenants(move |name| (note.push(name.to_owned()), Share::default()).1)).await;
        pool.do_send(log.task(1));
        pool.job(log.task(2)).tenant(String::from("own")).do_send();
        pool.addr().send(log.task(3)).await.unwrap().unwrap();
        assert_eq!(pool.broadcast(log.task(4)).await.len(), 2);
        let own_tenant = || run_on_worker(|_, ctx| ctx.job().unwrap().tenant);
        assert_eq!(pool.job(own_tenant()).tenant("x").send().await, Ok(Some("x".into())));
        assert_eq!(pool.job(own_tenant()).tenant("").send().await, Ok(None));
        assert_eq!(asked.take(), ["t1", "own", "t3", "x", ""]);
    });
}

#[test]
fn on_threads_every_job_of_many_tenants_ends_and_nothing_is_kept() {
    run(async || {
        let share =
            |name: &str| if name.ends_with('7') { Share::weight(3).limit(1) } else { Share::default() };
        let pool = started(PoolSupervisor::from_fn(|n: usize| n).workers(3).capacity(8).tenants(share)).await;
        let send = |sender: usize| {
            for number in 0..2000 {
                let job = pool.job(Input::new(number)).tenant(format!("{}", number % (sender * 10 + 1)));
                let job = if number % 5 == 0 { job.key(number % 3) } else { job };
                drop(futures::executor::block_on(job.submit()).unwrap());
            }
        };
        std::thread::scope(|scope| (0..4).for_each(|sender| _ = scope.spawn(move || send(sender))));
        let stats = pool.close().await.stats;
        assert_eq!((stats.succeeded, stats.tenants), (8000, 0));
    });
}

#[test]
fn a_tenants_job_that_waits_for_a_permit_does_not_keep_its_next_out_of_a_full_pool() {
    run_paused(async || {
        let pool = builder().on_current_arbiter().workers(2).capacity(1).category_limit("one", 1);
        let (pool, gate) = (started(pool.tenants(|_| Share::weight(1).limit(1))).await, Gate::new());
        pool.job(Hold(gate.clone())).tenant("a").category("one").do_send();
        gate.reached_by(1).await;
        pool.job(Count).tenant("b").category("one").do_send();
        assert!(pool.job(Count).tenant("b").try_send().is_ok());
    });
}
