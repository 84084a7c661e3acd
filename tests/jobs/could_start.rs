//! A job that could start at once on an idle worker is never kept out or held up by jobs or senders that cannot.

use actix::prelude::*;
use actix_pool::{Backoff, JobBuilder, Overflow, Pool, PoolBuilder, Refusal, Retry, WorkerContext};
use futures::future::{join_all, try_join_all};
use tokio::time::sleep;

use crate::kit::{Act::*, *};
use crate::support::*;

type Options = for<'a> fn(JobBuilder<'a, Worker, Task>) -> JobBuilder<'a, Worker, Task>;

/// Each way in which many jobs can wait while all workers but one at most are idle.
const HOLDS: [Options; 3] = [|job| job.category("db"), |job| job.key("hot"), |job| job.delay(HOUR)];

/// Jobs that none of those keeps from starting.
const FREE: [Options; 4] =
    [|job| job, |job| job.priority(-1), |job| job.key("cold"), |job| job.category("mail").key("cool")];

fn crowded() -> PoolBuilder<Worker> {
    local(4).capacity(8).category_limit("db", 1).category_limit("mail", 1)
}

/// Sends so many jobs of an hour that senders wait, and gives their futures.
async fn flood(pool: &Pool<Worker>, hold: Options) -> Vec<actix_pool::Reply<Result<usize, usize>>> {
    let mut replies = Vec::new();
    for _ in 0..2 {
        replies.extend((0..10).map(|number| hold(pool.job(Log::new().task(number).taking(HOUR))).send()));
        settle().await;
    }
    assert_eq!(pool.stats().waiting, 8);
    replies
}

#[test]
fn a_full_pool_with_senders_in_line_lets_in_any_job_that_can_start_however_it_is_sent() {
    let builders: [fn() -> _; 3] =
        [crowded, || crowded().workers(1).elastic(1..=4), || crowded().overflow(Overflow::Refuse)];
    run_paused(async move || {
        for (builder, hold) in builders.into_iter().flat_map(|builder| HOLDS.map(|hold| (builder, hold))) {
            for free in FREE {
                let pool = started(builder().key_affinity(false)).await;
                let (_flood, log) = (flood(&pool, hold).await, Log::new());
                free(pool.job(log.task(0))).send().await.unwrap().unwrap();
                free(pool.job(log.task(1))).try_send().unwrap();
                assert_eq!(hold(pool.job(log.task(2))).try_send().unwrap_err().reason, Refusal::Full);
                settle().await;
                assert_eq!((log.timeline(), pool.stats().waiting), (vec![(0, 0), (1, 0)], 8));
                pool.abort().await;
            }
        }
    });
}

#[test]
fn with_affinity_a_job_gets_past_the_line_once_its_keys_worker_is_free() {
    run_paused(async || {
        let pool = started(crowded().workers(2)).await;
        for (key, worker) in [("hot", 0), ("cold", 1), ("beside hot", 0), ("beside cold", 1)] {
            assert_eq!(pool.job(WhoAreYou).key(key).send().await, Ok(worker));
        }
        let (_flood, log) = (flood(&pool, HOLDS[1]).await, Log::new());
        let job = |number, key| pool.job(log.task(number).taking(SECOND)).key(key).send();
        let _blocked = job(0, "beside hot");
        try_join_all([job(1, "cold"), job(2, "beside cold")]).await.unwrap();
        pool.send(log.task(3)).await.unwrap().unwrap();
        assert_eq!((log.timeline(), pool.stats().waiting), (vec![(1, 0), (2, 1000), (3, 2000)], 8));
    });
}

#[test]
fn senders_whose_jobs_could_start_keep_their_order_and_so_do_those_of_one_key() {
    run_paused(async || {
        let pool = started(crowded().workers(2).key_affinity(false)).await;
        let (_flood, log) = (flood(&pool, HOLDS[0]).await, Log::new());
        let job = |number| pool.job(log.task(number).taking(SECOND));
        let blocked = [job(0).key(1).category("db").send(), job(1).key(1).send()];
        let replies =
            [job(2).key(2).send(), job(3).key(2).send(), job(4).send(), job(5).category("mail").send()];
        assert_eq!(job(6).key(1).try_send().unwrap_err().reason, Refusal::Full);
        try_join_all(replies).await.unwrap();
        assert_eq!(log.timeline(), [(2, 0), (3, 1000), (4, 2000), (5, 3000)]);
        try_join_all(blocked).await.unwrap();
        assert_eq!(log.order(), [0, 1]);
    });
}

#[test]
fn a_sender_in_line_gets_in_the_moment_that_its_delay_is_over_or_its_turn_is_due() {
    run_paused(async || {
        let pool = started(crowded()).await;
        let (_flood, log) = (flood(&pool, HOLDS[0]).await, Log::new());
        pool.job(log.task(0)).delay(SECOND).send().await.unwrap().unwrap();
        assert_eq!(log.times(), [1000]);

        let pool = started(crowded().rate_limit(1, SECOND)).await;
        let (_flood, log) = (flood(&pool, HOLDS[0]).await, Log::new());
        try_join_all([1, 2].map(|number| pool.send(log.task(number)))).await.unwrap();
        assert_eq!((log.times(), pool.stats().waiting), (vec![998, 1998], 8));
    });
}

#[test]
fn jobs_beyond_the_capacity_that_back_off_or_wait_for_a_busy_worker_keep_no_sender_out() {
    run_paused(async || {
        let (pool, log) = (started(local(1).capacity(2)).await, Log::new());
        let retry = Retry::attempts(2).backoff(Backoff::fixed(HOUR));
        (0..9).for_each(|number| pool.job(log.task(number).acting(&[Fail])).retry(retry).do_send());
        settle().await;
        (0..9).for_each(|key| pool.job(Nap(HOUR)).key(key).do_send());
        pool.grow(1).await.unwrap();
        settle().await;
        pool.try_send(Nap(HOUR)).unwrap();
        assert_eq!(pool.try_send(Echo(1)).unwrap_err().reason, Refusal::Full);
    });
}

#[test]
fn a_source_is_served_past_senders_that_cannot_start_and_pulls_only_one_job_that_cannot() {
    run_paused(async || {
        let (pool, pulled) = (
            started(crowded().options(actix_pool::JobOptions::<Nap>::new().category("db"))).await,
            Census::new(),
        );
        let (_flood, log) = (flood(&pool, HOLDS[0]).await, Log::new());
        drop(pool.serve(futures::stream::iter((0..9).map(|number| log.task(number)))).await);
        assert_eq!(log.times(), [0; 9]);
        let naps = futures::stream::repeat_with(|| (pulled.token(), Nap(HOUR)).1);
        drop(pool.serve(naps).until(sleep(SECOND)).await);
        assert_eq!(pulled.made(), 1);
    });
}

#[test]
fn a_permit_never_waits_for_a_busy_worker_while_an_idle_one_could_use_it() {
    run_paused(async || {
        let (pool, log) = (started(local(3).category_limit("db", 1)).await, Log::new());
        pool.job(Nap(SECOND)).category("db").key(0).do_send();
        settle().await;
        // The first asks for the permit while its worker is idle, which then takes a long job.
        pool.job(log.task(0)).category("db").key(1).do_send();
        settle().await;
        pool.job(log.task(1)).category("db").do_send();
        (0..2).for_each(|key| pool.job(Nap(HOUR)).key([2, 3][key]).do_send());
        pool.job(Nap(HOUR)).key(4).do_send();
        pool.grow(1).await.unwrap();
        finish(&pool).await;
        assert_eq!(log.timeline(), [(1, 1000), (0, 3_600_002)]);
    });
}

#[test]
fn a_permit_does_not_wait_for_a_worker_that_is_being_rebuilt() {
    run_paused(async || {
        let built = Census::new();
        let factory = move |_| {
            let is_rebuild = (built.token(), built.made() > 2).1;
            async move {
                sleep(if is_rebuild { HOUR } else { MS }).await;
                Ok::<_, String>(Worker::default())
            }
        };
        let builder = actix_pool::PoolSupervisor::async_builder(factory).on_current_arbiter();
        let (pool, log) = (started(builder.workers(2).category_limit("db", 1)).await, Log::new());
        pool.job(Nap(SECOND)).category("db").key(0).do_send();
        settle().await;
        pool.job(log.task(0)).category("db").key(1).do_send();
        settle().await;
        let unkeyed = pool.job(log.task(1)).category("db").send();
        pool.job(Echo(0)).key(2).do_send();
        pool.job(Crash).key(3).send().await.unwrap_err();
        unkeyed.await.unwrap().unwrap();
        assert_eq!(log.timeline(), [(1, 1000)]);
    });
}

#[test]
fn a_worker_that_backs_off_during_a_cooldown_does_not_make_an_idle_one_seem_busy() {
    run_paused(async || {
        let restart = actix_pool::Restart::default().crash_backoff(Backoff::fixed(HOUR));
        let pool =
            started(local(2).capacity(0).restart(restart).middleware(actix_pool::Cooldown(HOUR))).await;
        pool.send(Crash).await.unwrap_err();
        settle().await;
        pool.try_send(Nap(HOUR)).unwrap();
        assert_eq!(pool.try_send(Echo(1)).unwrap_err().reason, Refusal::Full);
    });
}

#[test]
fn a_sender_in_line_gets_the_key_or_the_permit_that_a_job_frees_by_timing_out() {
    run_paused(async || {
        for hold in [FREE[2], |job| job.category("mail")] {
            let pool = started(crowded().key_affinity(false).middleware(actix_pool::Cooldown(HOUR))).await;
            let (_flood, log) = (flood(&pool, HOLDS[2]).await, Log::new());
            hold(pool.job(log.task(0).taking(HOUR))).timeout(SECOND).try_send().unwrap();
            hold(pool.job(log.task(1))).send().await.unwrap().unwrap();
            assert_eq!(log.timeline(), [(0, 0), (1, 1000)]);
            pool.abort().await;
        }
    });
}

#[test]
fn a_sender_in_line_gets_in_once_its_key_has_gained_a_worker_and_that_is_free() {
    run_paused(async || {
        let pool = started(crowded()).await;
        let (_flood, log) = (flood(&pool, HOLDS[2]).await, Log::new());
        let in_line = pool.job(log.task(0)).key("new").send();
        pool.job(log.task(1).taking(SECOND)).key("new").do_send();
        in_line.await.unwrap().unwrap();
        assert_eq!(log.timeline(), [(1, 0), (0, 1000)]);
    });
}

#[test]
fn the_next_turn_under_a_rate_limit_goes_to_the_most_urgent_job_whatever_its_key() {
    run_paused(async || {
        for affinity in [true, false] {
            let (pool, log) =
                (started(local(4).rate_limit(10, SECOND).key_affinity(affinity)).await, Log::new());
            (2..200).for_each(|number| pool.job(log.task(number).taking(100 * MS)).key(number).do_send());
            sleep(250 * MS).await;
            log.order();
            let urgent = [1, 0]
                .map(|number| pool.job(log.task(number)).key(number).priority(9 - number as i32).send());
            try_join_all(urgent).await.unwrap();
            assert_eq!(log.order(), [0, 1]);
            pool.abort().await;
        }
    });
}

#[test]
fn without_affinity_an_elastic_pool_grows_for_keys_that_it_has_seen_one_at_a_time() {
    run_paused(async || {
        let pool = started(local(1).elastic(1..=8).key_affinity(false)).await;
        for key in 0..16 {
            pool.job(Echo(0)).key(key).send().await.unwrap();
        }
        let log = Log::new();
        join_all(
            (0..32).map(|number| pool.job(log.task(number).taking(100 * MS)).key(number as i32 % 16).send()),
        )
        .await;
        assert_eq!(log.timeline(), Vec::from_iter((0..32).map(|number| (number, number as u128 / 8 * 100))));
    });
}

/// Awaits a child with this key.
#[derive(Message)]
#[rtype(result = "usize")]
struct Parent(usize);

impl Handler<Parent> for Worker {
    type Result = ResponseFuture<usize>;
    fn handle(&mut self, Parent(key): Parent, ctx: &mut Context<Self>) -> Self::Result {
        let child = ctx.pool().job(Echo(key)).key(key).send();
        Box::pin(async { child.await.unwrap() })
    }
}

#[test]
fn without_affinity_a_job_can_await_a_child_of_any_other_key() {
    run(async || {
        for steal in [true, false] {
            let pool = started(builder().workers(2).steal(steal).key_affinity(false)).await;
            for key in 0..50 {
                assert_eq!(pool.job(Parent(key)).key("parent").send().await, Ok(key));
            }
        }
    });
}
