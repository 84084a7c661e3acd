//! Pools that pull their jobs.

use std::collections::VecDeque;
use std::panic::AssertUnwindSafe;
use std::pin::pin;
use std::task::{Context, Poll};

use actix::Message;
use actix_pool::{
    Cause, DeadLetter, Input, JobError, JobOptions, Overflow, PoolSupervisor, Repeat, Retry, Source,
};
use futures::channel::mpsc;
use futures::executor::block_on;
use futures::future::{BoxFuture, join};
use futures::{FutureExt, StreamExt, stream};

use crate::support::*;
use crate::{local, settle};

/// How a job ended, as its source heard it.
#[derive(Clone, Debug, PartialEq)]
enum Heard {
    Replied,
    Failed(JobError),
    /// It never started, and its message came back.
    Returned(JobError),
}

/// A source that notes all that it is asked and told.
struct Broker<M> {
    jobs: VecDeque<(M, usize)>,
    /// The room that was offered at each pull.
    pulls: Record<usize>,
    heard: Record<(usize, Heard)>,
    prefetch: usize,
    options: Option<JobOptions<M>>,
    flushed: BoxFuture<'static, ()>,
    closes: usize,
}

fn broker<M>(jobs: impl IntoIterator<Item = M>) -> Broker<M> {
    Broker {
        jobs: jobs.into_iter().zip(0..).collect(),
        pulls: Record::new(),
        heard: Record::new(),
        prefetch: usize::MAX,
        options: None,
        flushed: futures::future::always_ready(|| ()).boxed(),
        closes: 0,
    }
}

/// What was heard of each job, in the order of pulling. Fails unless each was heard of once.
fn in_order(heard: &Record<(usize, Heard)>) -> Vec<Heard> {
    let mut heard = heard.take();
    heard.sort_by_key(|(tag, _)| *tag);
    assert!(heard.iter().map(|(tag, _)| *tag).eq(0..heard.len()), "{heard:?}");
    heard.into_iter().map(|(_, heard)| heard).collect()
}

impl<M: Message + 'static> Source for Broker<M> {
    type Job = M;
    type Receipt = usize;

    fn poll_pull(&mut self, _: &mut Context<'_>, room: usize) -> Poll<Option<(M, usize)>> {
        assert_eq!(self.closes, 0);
        self.pulls.push(room);
        Poll::Ready(self.jobs.pop_front())
    }

    fn settle(&mut self, tag: usize, outcome: Result<M::Result, DeadLetter>) -> Option<DeadLetter> {
        let heard = match outcome {
            Ok(_) => Heard::Replied,
            Err(letter) if letter.job.attempt > 0 => Heard::Failed(letter.reason),
            Err(mut letter) => {
                assert!(letter.take_message::<M>().is_some());
                Heard::Returned(letter.reason)
            }
        };
        self.heard.push((tag, heard));
        None
    }

    fn prefetch(&self) -> usize {
        self.prefetch
    }

    fn options(&self, _: &M, _: &usize) -> Option<JobOptions<M>> {
        self.options.clone()
    }

    fn close(&mut self) {
        self.closes += 1;
    }

    fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        self.flushed.poll_unpin(cx)
    }
}

fn held(gate: &Gate, count: usize) -> Broker<Hold> {
    broker(vec![Hold(gate.clone()); count])
}

#[test]
fn a_source_is_pulled_only_as_far_as_there_is_room() {
    run_paused(async || {
        for overflow in [Overflow::Wait, Overflow::Refuse, Overflow::DropOldest] {
            for (capacity, prefetch, pulled) in [(3, usize::MAX, 5), (0, usize::MAX, 2), (9, 1, 3), (9, 0, 2)]
            {
                let (pool, gate) =
                    (started(local(2).capacity(capacity).overflow(overflow)).await, Gate::new());
                let source = Broker { prefetch, ..held(&gate, 20) };
                let pulls = source.pulls.clone();
                let serving = tokio::spawn(pool.serve(source));
                settle().await;
                assert_eq!(pulls.take(), Vec::from_iter((1..=pulled).rev()));
                gate.open();
                let source = serving.await.unwrap();
                assert_eq!((in_order(&source.heard), source.closes), (vec![Heard::Replied; 20], 1));
            }
        }
    });
}

#[test]
fn a_source_waits_out_a_pool_that_others_have_filled() {
    run_paused(async || {
        let (pool, gate) = (started(local(1).capacity(1)).await, Gate::new());
        (0..2).for_each(|_| pool.do_send(Hold(gate.clone())));
        let source = broker([Echo(0)]);
        let pulls = source.pulls.clone();
        let serving = actix::spawn(pool.serve(source));
        settle().await;
        assert_eq!(pulls.count(), 0);
        gate.open();
        assert_eq!(in_order(&serving.await.unwrap().heard), [Heard::Replied]);
    });
}

#[test]
fn a_source_waits_out_a_drain() {
    run_paused(async || {
        let pool = started(local(2)).await;
        pool.do_send(Nap(SECOND));
        let drained = pool.drain();
        let serving = actix::spawn(pool.serve(broker([Echo(0)])));
        settle().await;
        assert_eq!(pool.stats().accepted, 1);
        drained.await;
        assert_eq!(in_order(&serving.await.unwrap().heard), [Heard::Replied]);
    });
}

#[test]
fn a_source_hears_how_each_job_ended_under_its_own_options() {
    run_paused(async || {
        let act = async |n: u8| match n {
            0 => Ok(()),
            1 => Err("no"),
            2 => panic!("{BOOM}"),
            _ => std::future::pending().await,
        };
        let pool = started(PoolSupervisor::from_async_fn(act).workers(1).on_current_arbiter()).await;
        let options = Some(JobOptions::new().timeout(SECOND).retry(Retry::attempts(2)));
        let source = pool.serve(Broker { options, ..broker((0..4).map(Input::new)) }).await;
        let failures = [JobError::Failed, JobError::Panicked(BOOM.into()), JobError::TimedOut];
        assert_eq!(in_order(&source.heard), [&[Heard::Replied][..], &failures.map(Heard::Failed)].concat());
        assert_eq!((pool.stats().retries, pool.stats().dead_letters), (3, 0));
    });
}

#[test]
fn a_pool_that_ends_pulls_no_more_and_returns_what_never_started() {
    run_paused(async || {
        let returned = Heard::Returned(JobError::Stopped(Cause::Requested));
        for (end, running, waiting) in [
            (actix_pool::Pool::close as fn(&_) -> _, Heard::Replied, Heard::Replied),
            (actix_pool::Pool::stop, Heard::Replied, returned.clone()),
            (actix_pool::Pool::abort, Heard::Failed(JobError::Cancelled), returned),
        ] {
            let pool = started(local(1).capacity(2)).await;
            let serving = actix::spawn(pool.serve(broker(vec![Nap(SECOND); 9])));
            settle().await;
            let report = end(&pool).await;
            let source = serving.await.unwrap();
            assert_eq!(in_order(&source.heard), [running, waiting.clone(), waiting]);
            assert_eq!((source.jobs.len(), source.closes), (6, 1));
            assert_eq!((report.unstarted.len(), report.stats.dead_letters), (0, 0));
        }
    });
}

#[test]
fn a_signal_returns_the_unstarted_and_waits_for_the_running() {
    run_paused(async || {
        let pool = started(local(1).capacity(2)).await;
        let source = pool.serve(broker(vec![Nap(HOUR); 9])).until(tokio::time::sleep(SECOND)).await;
        let returned = Heard::Returned(JobError::Cancelled);
        assert_eq!(in_order(&source.heard), [Heard::Replied, returned.clone(), returned]);
        assert_eq!((source.jobs.len(), source.closes), (6, 1));
        let source = pool.serve(broker([Echo(0)])).until(std::future::pending::<()>()).await;
        assert_eq!(in_order(&source.heard), [Heard::Replied]);
    });
}

#[test]
fn dropping_serve_returns_the_unstarted_in_order() {
    run_paused(async || {
        let (pool, gate) = (started(local(1).capacity(2)).await, Gate::new());
        let source = held(&gate, 9);
        let heard = source.heard.clone();
        assert!(tokio::time::timeout(SECOND, pool.serve(source)).await.is_err());
        assert_eq!(heard.take(), [1, 2].map(|tag| (tag, Heard::Returned(JobError::Cancelled))));
        gate.open();
        assert_eq!(pool.close().await.stats.succeeded, 1);
    });
}

#[test]
fn serve_ends_only_once_the_source_has_flushed() {
    run_paused(async || {
        let (pool, acknowledged) = (started(local(1)).await, Gate::new());
        let gate = acknowledged.clone();
        let flushed = async move { gate.pass().await }.boxed();
        let serving = actix::spawn(pool.serve(Broker { flushed, ..broker([Echo(0)]) }));
        settle().await;
        assert_eq!((pool.stats().succeeded, serving.is_finished()), (1, false));
        acknowledged.open();
        assert_eq!(serving.await.unwrap().heard.count(), 1);
    });
}

#[test]
fn a_source_that_keeps_panicking_fails_its_task_and_not_the_pool() {
    struct Broken;

    impl Source for Broken {
        type Job = Echo;
        type Receipt = ();

        fn poll_pull(&mut self, _: &mut Context<'_>, _: usize) -> Poll<Option<(Echo, ())>> {
            Poll::Ready(Some((Echo(0), ())))
        }

        fn settle(&mut self, (): (), _: Result<usize, DeadLetter>) -> Option<DeadLetter> {
            panic!("{BOOM}")
        }

        fn close(&mut self) {
            panic!("{BOOM}")
        }
    }

    run_paused(async || {
        let pool = started(local(1).capacity(4)).await;
        assert!(AssertUnwindSafe(async { pool.serve(Broken).await }).catch_unwind().await.is_err());
        assert_eq!(pool.send(Echo(1)).await, Ok(1));
    });
}

#[test]
fn any_stream_is_a_source_whose_failures_are_dead_letters() {
    watched(|| {
        let letters = Record::new();
        let picky = |n: u32| assert!(n != 7, "{BOOM}");
        let builder = PoolSupervisor::from_fn(picky).workers(2).capacity(200);
        let pool = builder.on_dead_letter(letters.hook()).start().unwrap();
        let not_unpin = pin!(stream::iter(0..1000).then(async |n| Input::new(n)));
        block_on(pool.serve(not_unpin));
        assert_eq!((pool.stats().succeeded, letters.count()), (999, 1));
    });
}

#[test]
fn a_quiet_source_holds_no_room_wakes_for_a_job_and_ends_with_the_pool() {
    run(async || {
        let (pool, record) = (started(builder().workers(1).capacity(0)).await, Record::new());
        let (feed, notes) = mpsc::unbounded();
        let use_the_pool = async {
            for n in 0..50 {
                assert_eq!(pool.send(Echo(n)).await, Ok(n));
                feed.unbounded_send(Note(record.clone(), n)).unwrap();
                record.reaches(n + 1).await;
            }
            pool.close().await
        };
        assert_eq!(join(pool.serve(notes), use_the_pool).await.1.stats.succeeded, 100);
    });
}

#[test]
fn sources_that_compete_for_one_place_all_finish() {
    run(async || {
        let pool = started(builder().workers(1).capacity(0)).await;
        let serve = |pool: actix_pool::Pool<Worker>| block_on(pool.serve(broker((0..200).map(Echo)))).heard;
        let threads = [(); 3].map(|()| pool.clone()).map(|pool| std::thread::spawn(move || serve(pool)));
        for thread in threads {
            assert_eq!(in_order(&thread.join().unwrap()), vec![Heard::Replied; 200]);
        }
    });
}

#[test]
fn every_worker_repeats_the_job_through_resizes_and_pauses() {
    run_paused(async || {
        let pool = started(local(2)).await;
        let serving = actix::spawn(pool.serve(Repeat(Nap(SECOND))));
        let after = async |seconds: u32| {
            tokio::time::sleep(seconds * SECOND + 10 * MS).await;
            let stats = pool.stats();
            (stats.succeeded, stats.running, stats.waiting)
        };
        assert_eq!(after(3).await, (6, 2, 0));
        pool.resize(3).await.unwrap();
        assert_eq!(after(0).await, (6, 3, 0));
        pool.pause();
        assert_eq!(after(5).await, (9, 0, 0));
        pool.resume();
        assert_eq!(after(1).await, (12, 3, 0));
        assert_eq!(pool.send(Echo(1)).await, Ok(1));
        assert_at_rest(pool.stop().await.stats);
        serving.await.unwrap();
        assert_eq!(pool.stats().dead_letters, 0);
    });
}

#[test]
fn a_repeated_job_that_crashes_is_a_dead_letter_each_time() {
    run(async || {
        let letters = Record::new();
        let pool = started(builder().workers(2).on_dead_letter(letters.hook())).await;
        pool.serve(Repeat(Crash)).until(letters.reaches(10)).await;
        assert!(letters.take().iter().all(|letter| letter.reason == JobError::Panicked(BOOM.into())));
        assert_at_rest(pool.stats());
    });
}

#[test]
fn a_source_is_pulled_for_the_workers_that_wider_bounds_allow() {
    run_paused(async || {
        let (pool, gate) = (started(builder().elastic(1..=1).on_current_arbiter()).await, Gate::new());
        actix::spawn(pool.serve(actix_pool::Repeat(Hold(gate.clone()))));
        tokio::time::sleep(SECOND).await;
        pool.set_bounds(1..=8).await.unwrap();
        tokio::time::sleep(SECOND).await;
        assert_eq!(gate.arrivals(), 8);
    });
}

/// A job that takes so long, and then fails.
type Failing = Input<std::time::Duration, Result<(), ()>>;

#[test]
fn however_serving_is_ended_no_job_gets_a_further_attempt_and_each_goes_back() {
    run_paused(async || {
        for end in ["signal", "drop", "stop"] {
            let fail = async |time| {
                tokio::time::sleep(time).await;
                Err(())
            };
            let pool = started(PoolSupervisor::from_async_fn(fail).workers(1).on_current_arbiter()).await;
            // One backs off, one runs and one waits.
            let mut source = broker([MS, HOUR, MS].map(Failing::new));
            let retry = Retry::forever().backoff(actix_pool::Backoff::fixed(60 * SECOND));
            source.options = Some(JobOptions::new().retry(retry));
            let (heard, signal) = (source.heard.clone(), tokio::time::sleep(SECOND));
            match end {
                "signal" => _ = pool.serve(source).until(signal).await,
                "drop" => _ = futures::future::select(pool.serve(source), pin!(signal)).await,
                _ => _ = join(pool.serve(source), signal.then(|()| pool.stop())).await,
            }
            pool.wait_idle().await;

            let back = if end == "stop" { JobError::Stopped(Cause::Requested) } else { JobError::Cancelled };
            let mut expected = vec![
                (0, Heard::Failed(back.clone())),
                (1, Heard::Failed(JobError::Failed)),
                (2, Heard::Returned(back)),
            ];
            expected.retain(|(tag, _)| end != "drop" || *tag != 1);
            let mut heard = heard.take();
            heard.sort_by_key(|(tag, _)| *tag);
            assert_eq!((heard, pool.stats().retries), (expected, 1), "{end}");
        }
    });
}

#[test]
fn no_job_is_pulled_for_a_worker_that_blocks_past_its_timeout_until_it_returns() {
    run(async || {
        let (pool, gate) = (started(builder().workers(1)).await, Gate::new());
        let source = Broker { prefetch: 0, ..broker([Block(gate.clone()), Block(gate.clone())]) };
        let (pulls, heard) = (source.pulls.clone(), source.heard.clone());
        let mut serving = pin!(pool.serve(Broker { options: Some(JobOptions::new().timeout(MS)), ..source }));
        until(|| (&mut serving).now_or_never().is_none() && heard.count() == 1).await;
        assert_eq!(pulls.count(), 1);
        gate.open();
        serving.await;
        assert_eq!(heard.count(), 2);
    });
}
