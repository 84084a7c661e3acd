//! Feeding a pool from a source.

use std::any::TypeId;
use std::fmt;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context as TaskContext, Poll, Waker, ready};

use actix::{Actor, Context, Handler, Message};
use futures::StreamExt;
use futures::future::{Either, select};
use futures::stream::{BoxStream, FuturesUnordered};

use super::{Private, Source};
use crate::engine::{Burst, Reservation, Terms, WhenFull};
use crate::guard::contain;
use crate::job::{JobOptions, JobRecord, Listener};
use crate::pool::{JobHandle, Pool};
use crate::report::DeadLetter;

/// How many jobs are pulled, and how many settled, before other tasks get a turn.
const BATCH: usize = 128;

type ReplyOf<S> = <<S as Source>::Job as Message>::Result;

/// The future of [`Pool::serve`].
///
/// Dropping it gives the source back its jobs that wait or back off. Running jobs go on, with no further
/// attempt, but the source does not hear of them: to stop in good order, use [`until`](Self::until).
#[must_use = "a source is served only while this future is polled"]
pub struct Serve<W, S: Source> {
    pool: Pool<W>,
    /// `None` once it has been handed back.
    source: Option<S>,
    pulled: FuturesUnordered<Pulled<S>>,
    /// How many jobs have been pulled so far.
    count: u64,
    /// Wakes the task when the pool resizes, gets new bounds, resumes or closes. `None` once pulling has ended.
    changes: Option<BoxStream<'static, ()>>,
    /// A turn in the line for room, while the pool is full.
    turn: Option<Reservation>,
    /// The latest job, if it has had to wait for room. Free workers that it cannot use are no reason to pull more.
    in_line: Option<Arc<JobRecord>>,
}

struct Pulled<S: Source> {
    index: u64,
    handle: JobHandle<ReplyOf<S>>,
    receipt: Option<S::Receipt>,
}

// Neither is ever pinned in place.
impl<S: Source> Unpin for Pulled<S> {}
impl<W, S: Source> Unpin for Serve<W, S> {}

impl<W: Actor<Context = Context<W>>> Pool<W> {
    /// Pulls jobs from a [`Source`] as fast as there is room, and tells it how each one ended.
    ///
    /// The future gives the source back once that has run dry or the pool has begun to close, and
    /// every job has been settled. Await it, or spawn it on any runtime. It keeps the pool open.
    ///
    /// # How serving ends
    ///
    /// | Cause | The source's jobs that wait or back off | Its running jobs | The source comes back |
    /// |---|---|---|---|
    /// | `poll_pull` gives `None`, or `close` | run, with all their retries | finish | yes |
    /// | the signal of [`until`](Serve::until) | return as `Cancelled` | finish | yes |
    /// | `stop` | return as `Stopped` | finish | yes |
    /// | `abort` | return as `Stopped` | end as `Cancelled` | yes |
    /// | the future is dropped | return as `Cancelled` | finish, unheard by the source | no |
    ///
    /// In every row but the first, no job gets a further attempt: a running one that fails ends with that failure.
    /// A job that was pulled just as other senders filled the pool waits for room. If serving ends first, it
    /// returns as `Refused`.
    pub fn serve<S>(&self, mut source: S) -> Serve<W, S>
    where
        S: Source<Job: Message<Result: Send> + Send + 'static>,
        W: Handler<S::Job>,
    {
        let mut of_type = JobOptions::default();
        of_type.raw = self.engine.config.options_for(TypeId::of::<S::Job>()).cloned().unwrap_or_default();
        source.hear_type_options(Private, of_type);
        Serve {
            pool: self.clone(),
            source: Some(source),
            pulled: FuturesUnordered::new(),
            count: 0,
            changes: Some(self.engine.status.changes()),
            turn: None,
            in_line: None,
        }
    }
}

impl<S: Source> Future for Pulled<S> {
    type Output = (Option<S::Receipt>, Result<ReplyOf<S>, DeadLetter>);

    fn poll(mut self: Pin<&mut Self>, cx: &mut TaskContext<'_>) -> Poll<Self::Output> {
        let outcome = ready!(self.handle.poll_settled(cx));
        Poll::Ready((self.receipt.take(), outcome))
    }
}

impl<W, S: Source> Serve<W, S> {
    fn settle(&mut self, (receipt, outcome): <Pulled<S> as Future>::Output) {
        if let Some(letter) =
            self.source.as_mut().zip(receipt).and_then(|(source, receipt)| source.settle(receipt, outcome))
        {
            self.pool.engine.status.dead_letter(letter);
        }
    }

    fn stop_pulling(&mut self) {
        self.turn = None;
        if let (Some(_), Some(source)) = (self.changes.take(), &mut self.source) {
            source.close();
        }
    }

    /// Pulls no more, and takes back the jobs that do not run.
    fn halt(&mut self) {
        self.turn = None;
        // Youngest first, so that the room which one frees lets no other in.
        let mut pulled: Vec<_> = self.pulled.iter().collect();
        pulled.sort_unstable_by_key(|pulled| std::cmp::Reverse(pulled.index));
        pulled.into_iter().for_each(|pulled| pulled.handle.take_back());
        self.stop_pulling();
    }

    /// How many jobs to pull now. With 0, the task is woken when that may have changed.
    fn room(&mut self, cx: &TaskContext<'_>) -> usize {
        // Its future wakes the task when it is let in.
        self.in_line.take_if(|job| !job.is_offered());
        if self.in_line.is_some() {
            return 0;
        }
        let engine = &self.pool.engine;
        let prefetch = self.source.as_ref().map_or(0, Source::prefetch);
        let wanted = engine.jobs.places().saturating_add(prefetch).saturating_sub(self.pulled.len());
        let mut free = if self.turn.is_some() { 0 } else { engine.jobs.free_room() };
        if wanted > 0 && free == 0 {
            if self.turn.get_or_insert_with(|| Reservation::new(&engine.jobs, false)).poll(cx).is_pending() {
                return 0;
            }
            // The place is given up, since the source may have no job for it for a long time.
            self.turn = None;
            free = engine.jobs.free_room().max(1);
        }
        self.turn = None;
        wanted.min(free)
    }
}

impl<W, S> Serve<W, S>
where
    W: Actor<Context = Context<W>> + Handler<S::Job>,
    S: Source<Job: Message<Result: Send> + Send + 'static>,
{
    /// Serves the source until `signal` completes, at the latest, and leaves the pool open.
    ///
    /// At the signal, the source gets back its jobs that wait or back off, as `Cancelled`. Running jobs get
    /// no further attempt. It hears of them as they end, and is then handed back.
    ///
    /// ```
    /// use actix_pool::{Blocking, PoolSupervisor, Repeat};
    /// use futures::{StreamExt, channel::mpsc};
    ///
    /// let pool = PoolSupervisor::closures().workers(2).start()?;
    /// let (tick, ticks) = mpsc::unbounded();
    /// let job = Blocking(move || tick.unbounded_send(()));
    /// futures::executor::block_on(pool.serve(Repeat(job)).until(ticks.take(10).count()));
    /// assert!(pool.stats().succeeded >= 10);
    /// # Ok::<(), actix_pool::StartError>(())
    /// ```
    pub async fn until(mut self, signal: impl Future) -> S {
        if let Either::Right((source, _)) = select(pin!(signal), &mut self).await {
            return source;
        }
        self.halt();
        self.await
    }

    /// Pulls what there is room for, and says whether there may be more to do at once.
    fn pull(&mut self, cx: &mut TaskContext<'_>) -> bool {
        let Some(changes) = &mut self.changes else { return false };
        let stirred = (0..BATCH).all(|_| matches!(changes.poll_next_unpin(cx), Poll::Ready(Some(()))));
        let room = self.room(cx);
        let mut pulled_any = false;
        // Users' code might wait for a worker whose wake-up is put off.
        let may_burst = self.source.as_ref().is_some_and(|source| source.never_blocks(Private))
            && !self.pool.engine.config.calls_users_on_send();
        let mut burst = (may_burst && room > 1).then(Burst::begin);
        for left in (1..=room).rev().take(BATCH) {
            burst.iter_mut().for_each(Burst::step);
            let Some(source) = self.source.as_mut().filter(|_| self.pool.engine.status.closed_by().is_none())
            else {
                break;
            };
            match source.poll_pull(cx, left) {
                Poll::Pending => break,
                Poll::Ready(None) => {
                    self.stop_pulling();
                    break;
                }
                Poll::Ready(Some((job, receipt))) => {
                    let options = source.options(&job, &receipt).unwrap_or_default().raw;
                    burst.take_if(|_| options.reads_the_message());
                    let terms = Terms::outside(WhenFull::Always);
                    let handle = JobHandle::from(self.pool.request(job, options, Listener::Source, terms));
                    self.in_line = handle.record_if_in_line();
                    self.pulled.push(Pulled { index: self.count, handle, receipt: Some(receipt) });
                    self.count += 1;
                    pulled_any = true;
                    if self.in_line.is_some() {
                        break;
                    }
                }
            }
        }
        drop(burst);
        if self.pool.engine.status.closed_by().is_some() {
            self.stop_pulling();
        }
        stirred || pulled_any
    }
}

impl<W, S> Future for Serve<W, S>
where
    W: Actor<Context = Context<W>> + Handler<S::Job>,
    S: Source<Job: Message<Result: Send> + Send + 'static>,
{
    type Output = S;

    fn poll(mut self: Pin<&mut Self>, cx: &mut TaskContext<'_>) -> Poll<S> {
        let mut settled = 0;
        while settled < BATCH
            && let Poll::Ready(Some(ended)) = self.pulled.poll_next_unpin(cx)
        {
            self.settle(ended);
            settled += 1;
        }
        if self.pull(cx) || settled == BATCH {
            cx.waker().wake_by_ref();
        }
        let flushed = self.source.as_mut().is_some_and(|source| source.poll_flush(cx).is_ready());
        let done = flushed && self.changes.is_none() && self.pulled.is_empty();
        self.source.take_if(|_| done).map_or(Poll::Pending, Poll::Ready)
    }
}

impl<W, S: Source> Drop for Serve<W, S> {
    fn drop(&mut self) {
        // The source's own panic may be what drops this, and a second one would abort the process.
        contain(|| self.halt());
        let mut left: Vec<_> = std::mem::take(&mut self.pulled).into_iter().collect();
        left.sort_unstable_by_key(|pulled| pulled.index);
        for mut pulled in left {
            if let Poll::Ready(ended) =
                Pin::new(&mut pulled).poll(&mut TaskContext::from_waker(Waker::noop()))
            {
                contain(|| self.settle(ended));
            }
        }
    }
}

impl<W, S: Source> fmt::Debug for Serve<W, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Serve").field("pulled", &self.pulled.len()).finish_non_exhaustive()
    }
}
