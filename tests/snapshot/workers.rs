//! What a snapshot and the stats say of the workers.

use std::any::type_name;
use std::time::{Duration, Instant};

use actix::prelude::*;
use actix_pool::{Event, JobError, PoolSupervisor, Retry, WorkerContext, WorkerState};
use tokio::time::sleep;

use crate::kit::*;
use crate::support::*;

#[test]
fn workers_that_block_past_their_timeout_are_busy_and_named_with_the_senders_behind_them() {
    run(async || {
        let (pool, gate) = (started(builder().workers(2).capacity(2)).await, Gate::new());
        let blocked = ["a", "b"].map(|id| pool.job(Block(gate.clone())).id(id).timeout(20 * MS).send());
        gate.reached_by(2).await;
        assert_eq!(futures::future::join_all(blocked).await, vec![Err(JobError::TimedOut); 2]);
        let replies = Vec::from_iter((0..48).map(|number| pool.send(Echo(number))));

        let snapshot = pool.snapshot();
        let stats = snapshot.stats;
        assert_eq!((stats.busy, stats.running, stats.idle, stats.senders_waiting), (2, 0, 0, 46));
        let mut ids = Vec::new();
        for worker in &snapshot.workers {
            let job = worker.job.as_ref().unwrap();
            assert_eq!((job.message_type, job.attempt), (type_name::<Block>(), 1));
            assert!(job.ran >= 20 * MS && worker.blocked && worker.interrupted == Some(JobError::TimedOut));
            assert!(worker.thread.as_deref().is_some_and(|name| name.starts_with("pool-")), "{worker:?}");
            ids.extend(job.id.as_deref());
        }
        ids.sort_unstable();
        assert_eq!(ids, ["a", "b"]);
        let (start, end) = (
            "Every worker has been blocked for ",
            " in `Block`, past its timeout; 2 jobs are ready; 46 senders wait for room.",
        );
        assert!(snapshot.diagnosis.starts_with(start) && snapshot.diagnosis.ends_with(end), "{snapshot}");

        gate.open();
        futures::future::try_join_all(replies).await.unwrap();
        until(|| pool.stats().idle == 2).await;
        assert_eq!((pool.stats().busy, pool.stats().senders_waiting), (0, 0));
        assert_eq!(pool.snapshot().diagnosis, "All 2 workers are idle; no job waits.");
    });
}

#[test]
fn a_plain_job_is_named_and_timed_on_the_pools_clock() {
    run_paused(async || {
        let pool = started(local(2)).await;
        sleep(HOUR).await;
        let gate = occupy(&pool, 1).await;
        sleep(2 * SECOND).await;
        pool.do_send(Nap(HOUR));
        sleep(40 * SECOND).await;
        let snapshot = pool.snapshot();
        let jobs = snapshot.workers.iter().map(|worker| worker.job.as_ref().unwrap());
        assert_eq!(
            Vec::from_iter(jobs.map(|job| (job.number, job.message_type, job.ran))),
            [(1, type_name::<Hold>(), 42 * SECOND), (2, type_name::<Nap>(), 40 * SECOND)]
        );
        let first = snapshot.workers[0].id;
        let expected = format!(
            "Every worker has been busy for 40 s, and worker {first} for 42 s in `Hold`; no job waits."
        );
        assert_eq!(snapshot.diagnosis, expected);
        gate.open();
        settle().await;
        let states = pool.snapshot().workers.into_iter().map(|worker| (worker.state, worker.job.is_some()));
        assert_eq!(Vec::from_iter(states), [(WorkerState::Busy, true), (WorkerState::Idle, false)]);
    });
}

#[test]
fn a_plain_job_is_not_charged_with_the_time_of_the_one_before_it() {
    run(async || {
        let mut not_before = Instant::now();
        let pool = started(builder().workers(1)).await;
        let gates = [(); 4].map(|()| Gate::new());
        pool.pause();
        gates.iter().for_each(|gate| pool.do_send(Block(gate.clone())));
        pool.resume();
        let job = || pool.snapshot().workers[0].job.clone().unwrap();
        for (number, gate) in (1..).zip(&gates) {
            gate.reached_by(1).await;
            assert_eq!(job().number, number);
            assert!(job().ran <= not_before.elapsed(), "job {number}");
            until(|| job().ran >= 50 * MS).await;
            not_before = Instant::now();
            gate.open();
        }
    });
}

#[derive(Message)]
#[rtype(result = "()")]
struct HalfWay(Gate);

impl Handler<HalfWay> for Worker {
    type Result = ResponseFuture<()>;
    fn handle(&mut self, HalfWay(gate): HalfWay, ctx: &mut Context<Self>) -> Self::Result {
        ctx.progress().set(0.5);
        Box::pin(async move { gate.pass().await })
    }
}

#[test]
fn a_worker_shows_its_progress_its_mailbox_and_its_restarts() {
    run_paused(async || {
        let pool = started(local(1).name("p")).await;
        (0..2).for_each(|_| pool.do_send(Crash));
        pool.job(HalfWay(Gate::new())).id("half").do_send();
        (0..2).for_each(|number| pool.do_send(Echo(number)));
        sleep(3 * SECOND).await;
        pool.job(Echo(0)).key(1).do_send();
        let snapshot = pool.snapshot();
        let worker = &snapshot.workers[0];
        assert_eq!((worker.mailbox, worker.restarts, worker.blocked), (3, 2, false));
        assert_eq!(worker.job.as_ref().unwrap().progress, 0.5);
        let name = type_name::<HalfWay>();
        let line = format!(
            r#"busy, mailbox 3, restarts 2; running {name} (job 3, id "half", attempt 1) for 3.0 s, 50% done"#
        );
        assert!(snapshot.to_string().contains(&line), "{snapshot}");
    });
}

#[test]
fn each_worker_has_its_own_attempt_of_a_job_that_timed_out_and_was_tried_again() {
    run(async || {
        let (pool, gate) = (started(builder().workers(2)).await, Gate::new());
        let job = pool.job(Block(gate.clone())).timeout(10 * MS).retry_crashes(Retry::attempts(2));
        assert_eq!(job.send().await, Err(JobError::TimedOut));
        let attempts = pool.snapshot().workers.into_iter().map(|worker| worker.job.unwrap().attempt);
        assert_eq!(Vec::from_iter(attempts), [1, 2]);
        gate.open();
    });
}

#[test]
fn a_stuck_worker_is_shown_with_its_job_and_a_retiring_one_as_retiring() {
    run(async || {
        let pool = started(builder().workers(2).stuck_after(200 * MS)).await;
        let (gate, mut events) = (Gate::new(), pool.events());
        pool.do_send(Block(gate.clone()));
        gate.reached_by(1).await;
        let stuck = pool.snapshot().workers[0].id;
        next_event(&mut events, |event| *event == Event::WorkerStuck { worker: stuck }).await;
        let held = occupy(&pool, 1).await;
        pool.resize(0);
        let snapshot = pool.snapshot();
        let states = Vec::from_iter(snapshot.workers.iter().map(|worker| (worker.state, worker.blocked)));
        assert_eq!(states[0], (WorkerState::Stuck, true));
        assert_eq!(states[1].0, WorkerState::Retiring);
        assert!(snapshot.diagnosis.contains("in `Block`"), "{snapshot}");
        [gate, held].iter().for_each(Gate::open);
    });
}

#[test]
fn a_pool_whose_workers_cannot_start_says_why() {
    run_paused(async || {
        let builder = PoolSupervisor::builder(|| -> Worker { panic!("{BOOM}: no\ndatabase") });
        let pool = builder.workers(2).on_current_arbiter().start().unwrap();
        pool.ready().await.unwrap_err();
        settle().await;
        let snapshot = pool.snapshot();
        assert!(snapshot.workers.iter().all(|worker| worker.state == WorkerState::Starting));
        assert!(snapshot.diagnosis.contains(r#"failing to start ("boom: no\ndatabase")"#), "{snapshot}");
        assert_eq!(snapshot.crashes[0].job, None);
    });
}

#[test]
fn a_wide_pool_lists_its_longest_jobs_and_counts_the_rest() {
    run_paused(async || {
        let pool = started(local(500)).await;
        for _ in 0..300 {
            pool.do_send(Nap(HOUR));
            sleep(SECOND).await;
        }
        let snapshot = pool.snapshot();
        let times = snapshot.workers.iter().map(|worker| worker.job.as_ref().unwrap().ran);
        assert!(times.eq((237..=300).rev().map(Duration::from_secs)), "{snapshot}");
        assert!(snapshot.diagnosis.starts_with("300 of 500 workers are busy, and worker "), "{snapshot}");
        assert!(snapshot.to_string().contains("\n  and 436 more workers\n"), "{snapshot}");
    });
}

#[test]
fn a_snapshot_answers_in_a_handler_and_names_the_job_whose_hook_blocks() {
    run(async || {
        let gate = Gate::new();
        let hook_gate = gate.clone();
        let pool = started(builder().workers(1).on_dead_letter(move |_| hook_gate.pass_blocking())).await;
        let seen = pool.send(run_on_worker(|_, ctx| ctx.pool().snapshot())).await.unwrap();
        assert_eq!(seen.workers[0].job.as_ref().map(|job| job.number), Some(1));
        pool.job(Crash).id("last").do_send();
        gate.reached_by(1).await;
        let job = pool.snapshot().workers[0].job.clone().unwrap();
        assert_eq!((job.number, job.message_type), (2, type_name::<Crash>()));
        gate.open();
        pool.close().await;
        let snapshot = pool.snapshot();
        assert_eq!(
            (&*snapshot.diagnosis, snapshot.workers.len()),
            ("The pool has closed, as shutdown was requested.", 0)
        );
    });
}
