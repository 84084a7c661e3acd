//! Workers that block their threads. These need real threads and time, so a busy machine may show any
//! worker as stuck for a moment, and the tests allow for that.

use std::time::Duration;

use actix_pool::{Dispatch, Event, Pool, PoolBuilder, Reply, Retirement, WorkerContext};

use crate::rig::*;
use crate::support::*;

const LIMIT: Duration = Duration::from_millis(20);

/// Workers that are helped only by the watch for stuck threads, as they neither steal nor compare loads.
fn watchful() -> PoolBuilder<Worker> {
    builder().stuck_after(LIMIT).steal(false).dispatch(Dispatch::RoundRobin)
}

/// A job that blocks its thread.
struct Blocked {
    gate: Gate,
    reply: Reply<usize>,
    worker: usize,
}

async fn block(pool: &Pool<Worker>) -> Blocked {
    let (gate, ids) = (Gate::new(), Record::new());
    let (its_gate, its_ids) = (gate.clone(), ids.clone());
    let reply = pool.send(run_on_worker(move |_, ctx| {
        its_ids.push(ctx.worker_id().unwrap());
        its_gate.pass_blocking();
        ctx.worker_id().unwrap()
    }));
    ids.reaches(1).await;
    Blocked { gate, reply, worker: ids.take()[0] }
}

impl Blocked {
    async fn release(self) {
        self.gate.open();
        assert_eq!(self.reply.await, Ok(self.worker));
    }
}

/// The workers that answer so many jobs.
async fn who_answers(pool: &Pool<Worker>, jobs: usize) -> Vec<usize> {
    all_succeed((0..jobs).map(|_| pool.send(WhoAreYou)).collect()).await
}

#[test]
fn a_stuck_worker_is_reported_and_avoided_until_it_recovers() {
    run(async || {
        let pool = started(watchful().workers(2)).await;
        let mut events = pool.events();
        let blocked = block(&pool).await;
        let worker = blocked.worker;
        assert_eq!(who_answers(&pool, 10).await, [1 - worker; 10], "its waiting jobs move on");
        next_event(&mut events, |event| *event == Event::WorkerStuck { worker }).await;
        assert_eq!(who_answers(&pool, 10).await, [1 - worker; 10], "new jobs avoid it");
        until(|| (pool.stats().stuck, pool.stats().workers) == (1, 2)).await;
        blocked.release().await;
        next_event(&mut events, |event| *event == Event::WorkerRecovered { worker }).await;
        until(|| pool.stats().stuck == 0).await;
        while pool.send(WhoAreYou).await != Ok(worker) {}
        assert_eq!(pool.close().await.stats.restarts, 0);
    });
}

#[test]
fn a_worker_is_not_stuck_before_the_limit() {
    run(async || {
        let start = std::time::Instant::now();
        let pool = started(builder().workers(1).stuck_after(5 * LIMIT)).await;
        let mut events = pool.events();
        let blocked = block(&pool).await;
        next_event(&mut events, |event| matches!(event, Event::WorkerStuck { .. })).await;
        assert!(start.elapsed() >= 5 * LIMIT);
        blocked.release().await;
        pool.close().await;
    });
}

#[test]
fn a_job_that_awaits_for_longer_than_the_limit_is_not_stuck() {
    run(async || {
        let pool = started(builder().workers(2).stuck_after(LIMIT)).await;
        let (held, mut events) = (occupy(&pool, 1).await, pool.events());
        let blocked = block(&pool).await;
        next_event(&mut events, |event| *event == Event::WorkerStuck { worker: blocked.worker }).await;
        until(|| pool.stats().stuck == 1).await;
        blocked.release().await;
        held.release().await;
        pool.close().await;
    });
}

#[test]
fn the_neighbours_on_a_blocked_thread_are_avoided_too() {
    run(async || {
        let pool = started(watchful().workers(4).threads(2)).await;
        let blocked = block(&pool).await;
        assert!(!who_answers(&pool, 20).await.contains(&blocked.worker));
        until(|| pool.stats().stuck == 2).await;
        blocked.release().await;
        until(|| pool.stats().stuck == 0).await;
        assert_at_rest(pool.close().await.stats);
    });
}

#[test]
fn a_worker_added_to_a_blocked_thread_strands_no_job() {
    run(async || {
        let pool = started(watchful().workers(2).threads(2)).await;
        let blocked = block(&pool).await;
        drop(pool.grow(2));
        assert!(!who_answers(&pool, 20).await.contains(&blocked.worker));
        blocked.release().await;
        assert_at_rest(pool.close().await.stats);
    });
}

#[test]
fn an_elastic_pool_grows_past_the_workers_on_a_blocked_thread() {
    run(async || {
        let pool = started(builder().elastic(2..=2).threads(1).stuck_after(LIMIT)).await;
        let blocked = block(&pool).await;
        until(|| pool.stats().stuck == 2).await;
        pool.set_bounds(2..=3).await.unwrap();
        assert_eq!(pool.send(WhoAreYou).await, Ok(2));
        blocked.release().await;
        pool.close().await;
    });
}

#[test]
fn stuck_workers_are_replaced_on_new_threads_up_to_the_limit() {
    run(async || {
        let pool = started(watchful().workers(1).threads(1).replace_stuck(2)).await;
        let mut events = pool.events();
        let [first, second, third] = [block(&pool).await, block(&pool).await, block(&pool).await];
        until(|| pool.stats().stuck == 3).await;
        let waiting = pool.send(Echo(1));
        assert_eq!((pool.stats().workers, pool.stats().size, pool.stats().waiting), (3, 1, 1));
        let retired = Event::WorkerRetired { worker: first.worker, reason: Retirement::Replaced };
        first.release().await;
        next_event(&mut events, |event| *event == retired).await;
        second.release().await;
        third.release().await;
        assert_eq!(waiting.await, Ok(1));
        until(|| pool.stats().workers == 1).await;
        assert_at_rest(pool.close().await.stats);
    });
}

#[test]
fn a_stuck_worker_past_the_limit_is_replaced_once_an_earlier_one_has_left() {
    run(async || {
        let pool = started(watchful().workers(1).replace_stuck(1)).await;
        let [first, second] = [block(&pool).await, block(&pool).await];
        until(|| pool.stats().stuck == 2).await;
        first.release().await;
        assert_eq!(pool.send(Echo(1)).await, Ok(1));
        second.release().await;
        pool.close().await;
    });
}

#[test]
fn a_resize_does_not_wait_for_a_worker_that_was_replaced() {
    run(async || {
        let pool = started(watchful().workers(1).replace_stuck(9)).await;
        let blocked = block(&pool).await;
        assert_eq!(pool.send(Echo(1)).await, Ok(1));
        pool.resize(0).await.unwrap();
        blocked.release().await;
        pool.close().await;
    });
}

#[test]
fn a_worker_that_gets_stuck_after_a_quiet_spell_is_reported_and_recovers() {
    run(async || {
        let (pool, gate) = (started(builder().workers(1).stuck_after(20 * MS)).await, Gate::new());
        // An async job leaves the thread free, so the supervisor has stopped watching by its end.
        pool.send(Nap(60 * MS)).await.unwrap();
        let mut events = pool.events();
        let blocked = pool.send(Block(gate.clone()));
        let is_health =
            |event: &Event| matches!(event, Event::WorkerStuck { .. } | Event::WorkerRecovered { .. });
        gate.reached_by(1).await;
        until(|| pool.stats().stuck == 1).await;
        gate.open();
        blocked.await.unwrap();
        pool.close().await;

        // A loaded machine can hold the thread up at other times too, but the two always take turns.
        let mut health = Vec::new();
        while let Some(event) = futures::StreamExt::next(&mut events).await {
            health.extend(is_health(&event).then_some(matches!(event, Event::WorkerStuck { .. })));
        }
        let stuck = health.iter().filter(|is_stuck| **is_stuck).count();
        assert!(stuck >= 1 && (health.len() - stuck).abs_diff(stuck) <= 1, "{health:?}");
    });
}

#[test]
fn a_worker_that_is_stuck_in_a_hook_leaves_its_replacement_free_for_a_sender() {
    run(async || {
        let pool = started(builder().workers(1).capacity(0).stuck_after(100 * MS).replace_stuck(1)).await;
        let gate = Gate::new();
        let blocks = gate.clone();
        pool.job(Echo(1)).on_end(move |_| blocks.pass_blocking()).do_send();
        gate.reached_by(1).await;
        assert_eq!(pool.send(Echo(2)).await, Ok(2));
        gate.open();
        assert_at_rest(pool.close().await.stats);
    });
}

#[test]
fn a_worker_that_was_never_stuck_never_recovers() {
    run(async || {
        let pool = started(builder().workers(1).stuck_after(HOUR)).await;
        let mut events = pool.events();
        for number in 0..3 {
            assert_eq!(pool.send(Echo(number)).await, Ok(number));
        }
        assert_eq!(news(&mut events), []);
    });
}
