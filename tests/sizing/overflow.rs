//! What a full pool does with one more job.

use actix_pool::{DeadLetter, JobError, Overflow, Pool, Refusal, Retirement};
use tokio::time::Instant;

use crate::rig::*;
use crate::support::*;

/// A pool whose one worker is held, with room for two jobs and both taken by `Note`s 0 and 1.
struct Full {
    pool: Pool<Worker>,
    held: Held,
    notes: Record<usize>,
    letters: Record<DeadLetter>,
}

async fn full(overflow: Overflow) -> Full {
    let letters = Record::new();
    let pool =
        started(local().workers(1).capacity(2).overflow(overflow).on_dead_letter(letters.hook())).await;
    let (held, notes) = (occupy(&pool, 1).await, send_notes(&pool, 2));
    Full { pool, held, notes, letters }
}

#[test]
fn by_default_send_waits_try_send_refuses_and_do_send_queues() {
    run_paused(async || {
        let Full { pool, held, notes, .. } = full(Overflow::default()).await;
        let mut sent = pool.send(Note(notes.clone(), 3));
        assert_eq!(pool.try_send(Echo(0)).unwrap_err().reason, Refusal::Full);
        pool.do_send(Note(notes.clone(), 2));
        assert!(stays_pending(&mut sent).await);
        assert_eq!(pool.stats().waiting, 3);
        held.release().await;
        sent.await.unwrap();
        assert_eq!(notes.take(), [0, 1, 2, 3]);
    });
}

#[test]
fn refuse_bounds_every_way_to_send() {
    run_paused(async || {
        let Full { pool, held, notes, letters } = full(Overflow::Refuse).await;
        assert_eq!(pool.send(Echo(1)).await, Err(JobError::Refused(Refusal::Full)));
        assert_eq!(pool.submit(Echo(2)).await.unwrap_err().message, Echo(2));
        assert_eq!(pool.try_send(Echo(3)).unwrap_err().reason, Refusal::Full);
        pool.do_send(Echo(4));
        pool.addr().do_send(Echo(5));
        letters.reaches(2).await;
        for (mut letter, number) in letters.take().into_iter().zip([4, 5]) {
            assert_eq!(letter.take_message(), Some(Echo(number)));
            assert_eq!(letter.reason, JobError::Refused(Refusal::Full));
        }
        held.release().await;
        let stats = pool.close().await.stats;
        assert_eq!((stats.accepted, stats.refused, notes.take()), (3, 5, vec![0, 1]));
    });
}

#[test]
fn drop_oldest_ends_the_oldest_waiting_job_and_says_so() {
    run_paused(async || {
        let Full { pool, held, notes, letters } = full(Overflow::DropOldest).await;
        let dropped = pool.send(Note(notes.clone(), 2));
        pool.try_send(Note(notes.clone(), 3)).unwrap();
        pool.do_send(Note(notes.clone(), 4));
        assert_eq!(dropped.await, Err(JobError::Dropped));
        assert_eq!(pool.stats().waiting, 2);
        let describe = |mut letter: DeadLetter| (letter.take_message::<Note>().unwrap().1, letter.reason);
        let letters: Vec<_> = letters.take().into_iter().map(describe).collect();
        assert_eq!(letters, [(0, JobError::Dropped), (1, JobError::Dropped)]);
        held.release().await;
        assert_at_rest(pool.close().await.stats);
        assert_eq!(notes.take(), [3, 4]);
    });
}

#[test]
fn drop_oldest_looks_across_all_mailboxes() {
    run_paused(async || {
        for (builder, _) in each_dispatch() {
            let pool = started(builder.workers(3).capacity(4).overflow(Overflow::DropOldest)).await;
            let (held, notes) = (occupy(&pool, 3).await, send_notes(&pool, 50));
            held.release().await;
            pool.close().await;
            let mut kept = notes.take();
            kept.sort_unstable();
            assert_eq!(kept, [46, 47, 48, 49]);
        }
    });
}

#[test]
fn drop_oldest_refuses_when_no_job_waits() {
    run_paused(async || {
        let pool = started(local().workers(1).capacity(0).overflow(Overflow::DropOldest)).await;
        let held = occupy(&pool, 1).await;
        assert_eq!(pool.send(Echo(0)).await, Err(JobError::Refused(Refusal::Full)));
        held.release().await;
    });
}

#[test]
fn grow_adds_a_worker_for_each_job_past_the_capacity_up_to_its_limit() {
    run_paused(async || {
        for (builder, mode) in each_dispatch() {
            let pool = started(builder.workers(1).capacity(2).overflow(Overflow::Grow(2))).await;
            let (gate, mut events) = (Gate::new(), pool.events());
            for workers in [1, 1, 1, 2, 3] {
                pool.try_send(Hold(gate.clone())).unwrap();
                settle().await;
                assert_eq!((pool.stats().workers, gate.arrivals()), (workers, workers), "{mode}");
            }
            assert_eq!(pool.try_send(Echo(0)).unwrap_err().reason, Refusal::Full);
            let mut sent = pool.send(Echo(1));
            assert!(stays_pending(&mut sent).await);
            assert_eq!((pool.stats().size, pool.stats().waiting), (1, 2), "{mode}");
            gate.open();
            assert_eq!(sent.await, Ok(1));
            settle().await;
            assert_eq!((pool.stats().workers, retirements(&mut events)), (1, vec![Retirement::Idle; 2]));
        }
    });
}

#[test]
fn grow_serves_a_pool_with_no_workers_and_no_capacity() {
    run(async || {
        let pool = started(builder().workers(0).capacity(0).overflow(Overflow::Grow(1))).await;
        for number in 0..50 {
            assert_eq!(pool.send(Echo(number)).await, Ok(number));
        }
        until(|| pool.stats().workers == 0).await;
        pool.close().await;
    });
}

#[test]
fn an_elastic_pool_reaches_its_maximum_before_it_overflows() {
    run_paused(async || {
        let pool = started(local().elastic(0..=2).capacity(1).overflow(Overflow::Grow(1))).await;
        let gate = Gate::new();
        let _replies = send_held(&pool, &gate, 9);
        settle().await;
        let stats = pool.stats();
        assert_eq!((stats.size, stats.workers, stats.running, stats.waiting), (2, 3, 3, 1));
    });
}

#[test]
fn a_sender_gives_up_at_the_room_timeout_and_keeps_its_message() {
    run_paused(async || {
        let pool = started(local().workers(0).capacity(0).room_timeout(SECOND)).await;
        let start = Instant::now();
        let refused = pool.submit(Echo(7)).await.unwrap_err();
        assert_eq!((refused.reason, refused.message, start.elapsed()), (Refusal::TimedOut, Echo(7), SECOND));
        let sent = pool.job(Echo(8)).room_timeout(HOUR).send().await;
        assert_eq!((sent, start.elapsed()), (Err(JobError::Refused(Refusal::TimedOut)), SECOND + HOUR));
    });
}

#[test]
fn the_room_timeout_ends_once_the_job_is_accepted() {
    run_paused(async || {
        let pool = started(local().workers(1).capacity(1).room_timeout(2 * SECOND)).await;
        let naps = [SECOND, HOUR, HOUR].map(|nap| pool.send(Nap(nap)));
        assert_eq!(all_succeed(naps.into()).await, [0; 3]);
    });
}

#[test]
fn grow_adds_workers_for_do_send_too_and_queues_the_rest() {
    run_paused(async || {
        for (builder, mode) in each_dispatch() {
            let pool = started(builder.workers(1).capacity(2).overflow(Overflow::Grow(2))).await;
            let (_held, gate) = (occupy(&pool, 1).await, Gate::new());
            (0..6).for_each(|_| pool.do_send(Hold(gate.clone())));
            settle().await;
            assert_eq!((pool.stats().workers, pool.stats().waiting), (3, 4), "{mode}");
        }
    });
}

#[test]
fn with_no_capacity_a_job_that_drops_another_gets_its_place() {
    run_paused(async || {
        let pool = started(local().workers(1).capacity(0).overflow(Overflow::DropOldest)).await;
        let delayed = pool.job(Echo(1)).delay(HOUR).send();
        let held = occupy(&pool, 1).await;
        let newer = pool.send(Echo(2));
        held.release().await;
        assert_eq!((delayed.await, newer.await), (Err(JobError::Dropped), Ok(2)));
    });
}

#[test]
fn the_room_timeout_holds_behind_a_sender_whose_job_cannot_start() {
    run_paused(async || {
        let pool = started(local().workers(2).capacity(1).category_limit("db", 1)).await;
        let _replies = [(); 3].map(|()| pool.job(Nap(HOUR)).category("db").send());
        settle().await;
        let (start, late) = (Instant::now(), pool.job(Echo(1)).category("db").room_timeout(SECOND).send());
        assert_eq!((late.await, start.elapsed()), (Err(JobError::Refused(Refusal::TimedOut)), SECOND));
    });
}
