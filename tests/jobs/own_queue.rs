//! A user's own queue, sound or faulty.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use actix_pool::{JobError, JobInfo, JobQueue, Pool, Retry};

use crate::kit::*;
use crate::support::*;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fault {
    PushPanics,
    PopPanics,
    Loses,
    Withholds,
    Repeats,
}

/// Puts the lowest priority first, which the pool's own order never does.
#[derive(Clone, Default)]
struct LowestFirst {
    jobs: Arc<Mutex<Vec<JobInfo>>>,
    fault: Option<Fault>,
    mended: Arc<AtomicBool>,
}

impl LowestFirst {
    fn with(fault: Fault) -> Self {
        Self { fault: Some(fault), ..Self::default() }
    }

    fn fault(&self) -> Option<Fault> {
        self.fault.filter(|_| !self.mended.load(SeqCst))
    }
}

impl JobQueue for LowestFirst {
    fn push(&self, job: JobInfo) {
        match self.fault() {
            Some(Fault::PushPanics) => panic!("{BOOM}"),
            Some(Fault::Loses) => {}
            _ => self.jobs.lock().unwrap().push(job),
        }
    }

    fn pop(&self) -> Option<JobInfo> {
        match self.fault() {
            Some(Fault::PopPanics) => panic!("{BOOM}"),
            Some(Fault::Withholds) => None,
            Some(Fault::Repeats) => self.jobs.lock().unwrap().first().cloned(),
            _ => {
                let mut jobs = self.jobs.lock().unwrap();
                let first = (0..jobs.len()).min_by_key(|at| jobs[*at].priority)?;
                Some(jobs.remove(first))
            }
        }
    }
}

/// Lets tasks with these numbers, as their priorities too, wait together, and gives the order in which they ran.
async fn order_of(pool: &Pool<Worker>, numbers: &[usize]) -> Vec<usize> {
    let log = Log::new();
    pool.pause();
    numbers.iter().for_each(|number| pool.job(log.task(*number)).priority(*number as i32).do_send());
    pool.resume();
    finish(pool).await;
    log.order()
}

#[test]
fn a_users_queue_decides_the_order_for_every_worker() {
    run_paused(async || {
        let pool = started(local(3).queue(LowestFirst::default())).await;
        assert_eq!(order_of(&pool, &[3, 1, 4, 2, 5]).await, [1, 2, 3, 4, 5]);
    });
}

#[test]
fn a_users_queue_gets_plain_jobs_and_each_retry() {
    run_paused(async || {
        let (pool, log) = (started(local(1).queue(LowestFirst::default())).await, Log::new());
        pool.job(log.task(0).taking(SECOND).acting(&[Act::Fail]))
            .priority(1)
            .retry(Retry::attempts(2))
            .do_send();
        settle().await;
        pool.job(log.task(1)).priority(2).do_send();
        pool.do_send(log.task(2));
        finish(&pool).await;
        assert_eq!(log.order(), [0, 2, 0, 1]);
    });
}

#[test]
fn jobs_that_ended_in_a_users_queue_are_skipped() {
    run_paused(async || {
        let (pool, log) = (started(local(1).queue(LowestFirst::default())).await, Log::new());
        pool.pause();
        pool.job(log.task(0)).id("cancelled").do_send();
        assert!(pool.cancel("cancelled"));
        assert_eq!(pool.job(log.task(1)).deadline(SECOND).send().await, Err(JobError::Expired));
        assert_eq!(order_of(&pool, &[2, 3, 1]).await, [1, 2, 3]);
        assert_eq!(log.order(), [0usize; 0]);
    });
}

#[test]
fn a_faulty_queue_loses_and_repeats_no_job() {
    for fault in [Fault::PushPanics, Fault::PopPanics, Fault::Loses, Fault::Withholds, Fault::Repeats] {
        run_paused(async move || {
            let pool = started(local(2).queue(LowestFirst::with(fault))).await;
            assert_eq!(order_of(&pool, &[3, 1, 4, 2]).await, [3, 1, 4, 2], "{fault:?}");
            assert_eq!(pool.close().await.stats.restarts, 0);
        });
    }
}

#[test]
fn a_queue_decides_the_order_again_once_its_fault_has_passed() {
    for fault in [Fault::PushPanics, Fault::PopPanics, Fault::Loses, Fault::Withholds] {
        run_paused(async move || {
            let queue = LowestFirst::with(fault);
            let pool = started(local(1).queue(queue.clone())).await;
            order_of(&pool, &[1, 2, 3]).await;
            queue.mended.store(true, SeqCst);
            assert_eq!(order_of(&pool, &[6, 4, 5]).await, [4, 5, 6], "{fault:?}");
        });
    }
}

#[test]
fn stop_hands_back_the_jobs_that_a_queue_has_lost() {
    run_paused(async || {
        let pool = started(local(0).queue(LowestFirst::with(Fault::Loses))).await;
        (0..3).for_each(|number| pool.do_send(Echo(number)));
        let unstarted = pool.stop().await.unstarted;
        let messages: Vec<Echo> = unstarted.into_iter().filter_map(|mut job| job.take_message()).collect();
        assert_eq!(messages, [0, 1, 2].map(Echo));
    });
}

#[test]
fn a_key_keeps_its_order_whatever_a_users_queue_prefers() {
    run_paused(async || {
        let (pool, log) = (started(local(0).queue(LowestFirst::default())).await, Log::new());
        (0..4).for_each(|number| pool.job(log.task(number)).key(1).priority(-(number as i32)).do_send());
        pool.resize(2).await.unwrap();
        finish(&pool).await;
        assert_eq!(log.order(), [0, 1, 2, 3]);
    });
}

#[test]
fn threads_that_share_a_users_queue_run_each_job_once() {
    run(async || {
        let (pool, notes) =
            (started(builder().workers(3).queue(LowestFirst::default())).await, Record::new());
        (0..300).for_each(|number| pool.do_send(Note(notes.clone(), number)));
        assert_at_rest(pool.close().await.stats);
        let mut notes = notes.take();
        notes.sort_unstable();
        assert_eq!(notes, Vec::from_iter(0..300));
    });
}

#[test]
fn a_users_queue_is_rid_of_withdrawn_jobs_once_none_waits() {
    run_paused(async || {
        let queue = LowestFirst::default();
        let pool = started(local(1).queue(queue.clone())).await;
        let gate = occupy(&pool, 1).await;
        (0..10).for_each(|id| pool.job(Count).id(id).do_send());
        // Under the queue's own lock, which a `pop` on this thread would wait for.
        assert!(queue.jobs.lock().unwrap().iter().all(|job| pool.cancel(job.id.as_ref().unwrap())));
        settle().await;
        assert_eq!(queue.jobs.lock().unwrap().len(), 0);

        let kept = pool.job(Count).priority(-1).send();
        (0..10).for_each(|_| drop(pool.send(Count)));
        gate.open();
        settle().await;
        assert_eq!((kept.await, queue.jobs.lock().unwrap().len()), (Ok(1), 0));
    });
}

#[test]
fn a_users_queue_is_rid_of_the_jobs_that_failed_starts_have_ended() {
    run_paused(async || {
        let queue = LowestFirst::default();
        let builder = actix_pool::PoolSupervisor::try_builder(|_| Err::<Worker, _>("down"));
        let pool = builder.workers(1).queue(queue.clone()).on_current_arbiter().start().unwrap();
        assert_eq!(pool.send(Count).await, Err(JobError::StartFailed("down".into())));
        settle().await;
        assert_eq!(queue.jobs.lock().unwrap().len(), 0);
    });
}
