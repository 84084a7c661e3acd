//! A set of jobs whose outcomes are taken together.

use std::fmt;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures::channel::oneshot;
use futures::future::{Either, Shared as SharedFuture, join_all, select};
use futures::stream::FuturesUnordered;
use futures::task::AtomicWaker;
use futures::{FutureExt, Stream, StreamExt};
use tokio::sync::{Semaphore, SemaphorePermit};

use super::alarm::alarm;
use crate::engine::Engine;
use crate::error::JobError;
use crate::pool::{Completion, JobHandle, Pool};
use crate::sync::Mutex;

/// A set of jobs, in the manner of tokio's `JoinSet`, and a `Stream` of their outcomes as they come.
///
/// The stream ends when the batch is empty and has no [`BatchAdder`]. Dropping a batch cancels its jobs.
///
/// ```
/// use actix_pool::{Input, PoolSupervisor};
///
/// # futures::executor::block_on(async {
/// let pool = PoolSupervisor::from_fn(|n: u32| n + 1).start()?;
/// let batch = pool.batch(100);
/// for n in 0..3 {
///     batch.add(pool.send(Input::new(n)))?;
/// }
/// assert_eq!(batch.join_all().await, [Ok(1), Ok(2), Ok(3)]);
/// # Ok::<(), Box<dyn std::error::Error>>(()) }).unwrap();
/// ```
#[must_use = "dropping a batch cancels its jobs"]
pub struct Batch<R> {
    engine: Arc<Engine>,
    shared: Arc<Shared<R>>,
    jobs: FuturesUnordered<Member<R>>,
    /// The releases of jobs whose outcomes have been taken.
    unreleased: Vec<SharedFuture<oneshot::Receiver<()>>>,
}

/// Adds jobs to a [`Batch`] from another task, and keeps its stream from ending.
pub struct BatchAdder<R>(Arc<Shared<R>>);

/// The outcome of one job of a [`Batch`].
#[derive(Debug)]
#[non_exhaustive]
pub struct Finished<R> {
    /// The job's place in the order of adding, from 0.
    pub index: usize,
    /// Its [id](crate::JobOptions::id).
    pub id: Option<Arc<str>>,
    /// How it ended.
    pub outcome: Result<R, JobError>,
}

/// What a [`Batch`] has to give.
#[derive(Debug)]
pub enum BatchNext<R> {
    /// A job has ended.
    Ready(Finished<R>),
    /// None has, but one may.
    NotYet,
    /// The batch is empty and has no [`BatchAdder`].
    Never,
}

/// A job that a [`Batch`] did not take, because it holds its limit of untaken outcomes, or is gone.
///
/// The job was sent, and runs on.
#[non_exhaustive]
pub struct BatchFull<R> {
    /// The job's handle.
    pub handle: JobHandle<R>,
}

struct Shared<R> {
    state: Mutex<State<R>>,
    /// A permit for each job that may be added before an outcome is taken. Closed before the batch
    /// last gathers, and looked at under the lock of `state`, so that no job is added too late.
    room: Semaphore,
    waker: AtomicWaker,
}

struct State<R> {
    added: Vec<Member<R>>,
    next_index: usize,
    adders: usize,
}

struct Member<R> {
    index: usize,
    handle: JobHandle<R>,
}

impl<W> Pool<W> {
    /// An empty [`Batch`] that holds at most `limit` jobs whose outcomes have not been taken.
    pub fn batch<R>(&self, limit: usize) -> Batch<R> {
        let state = Mutex::new(State { added: Vec::new(), next_index: 0, adders: 0 });
        let room = Semaphore::new(limit.min(Semaphore::MAX_PERMITS));
        Batch {
            engine: Arc::clone(&self.engine),
            shared: Arc::new(Shared { state, room, waker: AtomicWaker::new() }),
            jobs: FuturesUnordered::new(),
            unreleased: Vec::new(),
        }
    }
}

impl<R> Shared<R> {
    fn add(&self, handle: JobHandle<R>) -> Result<usize, BatchFull<R>> {
        self.fill(self.room.try_acquire().ok(), handle)
    }

    fn fill(&self, place: Option<SemaphorePermit<'_>>, handle: JobHandle<R>) -> Result<usize, BatchFull<R>> {
        let mut state = self.state.lock();
        let Some(place) = place.filter(|_| !self.room.is_closed()) else { return Err(BatchFull { handle }) };
        place.forget();
        let index = state.next_index;
        state.next_index += 1;
        state.added.push(Member { index, handle });
        drop(state);
        self.waker.wake();
        Ok(index)
    }

    fn adder(self: &Arc<Self>) -> BatchAdder<R> {
        self.state.lock().adders += 1;
        BatchAdder(Arc::clone(self))
    }
}

impl<R> Batch<R> {
    /// Cancels every job that it holds. Their outcomes are still to be taken.
    pub fn cancel_all(&mut self) {
        self.gather();
        let mut members: Vec<_> = self.jobs.iter().collect();
        // Youngest first, so that a worker which is freed finds none of them still waiting.
        members.sort_unstable_by_key(|member| std::cmp::Reverse(member.index));
        members.into_iter().for_each(|member| _ = member.handle.cancel());
    }

    /// Waits until every job that has been added so far is [released](JobHandle::wait_released), whether or not
    /// its outcome has been taken. The future outlives the batch.
    ///
    /// ```
    /// use actix_pool::{Blocking, PoolSupervisor};
    ///
    /// # futures::executor::block_on(async {
    /// let pool = PoolSupervisor::closures().start()?;
    /// let (mut batch, folder) = (pool.batch(10), tempfile::tempdir()?);
    /// for n in 0..10 {
    ///     let path = folder.path().join(n.to_string());
    ///     batch.add(pool.send(Blocking(move || std::fs::write(path, "data"))))?;
    /// }
    /// batch.cancel_all();
    /// batch.wait_released().await;
    /// folder.close()?; // no handler writes there any more
    /// # Ok::<(), Box<dyn std::error::Error>>(()) }).unwrap();
    /// ```
    pub fn wait_released(&self) -> Completion<()> {
        let state = self.shared.state.lock();
        let held = self.jobs.iter().chain(&state.added).filter_map(|member| member.handle.when_released());
        let releases: Vec<_> = held.map(FutureExt::shared).chain(self.unreleased.iter().cloned()).collect();
        Completion::new(join_all(releases).map(drop))
    }

    /// Drops the batch and lets its jobs run. Those that fail are dead letters.
    pub fn detach(mut self) {
        self.shared.room.close();
        self.gather();
        self.jobs.clear();
    }

    /// Takes in the jobs that have been added, and says whether an adder is left.
    fn gather(&mut self) -> bool {
        let mut state = self.shared.state.lock();
        let (added, more_may_come) = (std::mem::take(&mut state.added), state.adders > 0);
        drop(state);
        self.jobs.extend(added);
        more_may_come
    }
}

impl<R: 'static> Batch<R> {
    /// Adds a job, as the future of `send` or a [`JobHandle`], and gives its index.
    ///
    /// # Errors
    ///
    /// If the batch is at its limit.
    pub fn add(&self, job: impl Into<JobHandle<R>>) -> Result<usize, BatchFull<R>> {
        self.shared.add(job.into())
    }

    /// A handle that adds jobs from elsewhere.
    #[must_use]
    pub fn adder(&self) -> BatchAdder<R> {
        self.shared.adder()
    }

    /// How many jobs it holds whose outcomes have not been taken.
    #[must_use]
    pub fn len(&self) -> usize {
        self.jobs.len() + self.shared.state.lock().added.len()
    }

    /// Whether it holds none.
    #[must_use]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Takes an outcome without waiting.
    pub fn next_now(&mut self) -> BatchNext<R> {
        self.next()
            .now_or_never()
            .map_or(BatchNext::NotYet, |next| next.map_or(BatchNext::Never, BatchNext::Ready))
    }

    /// Takes an outcome, waiting at most `limit`.
    pub async fn next_within(&mut self, limit: Duration) -> BatchNext<R> {
        let limit = pin!(alarm(Arc::clone(&self.engine), limit));
        match select(self.next(), limit).await {
            Either::Left((next, _)) => next.map_or(BatchNext::Never, BatchNext::Ready),
            Either::Right(_) => BatchNext::NotYet,
        }
    }

    /// Waits for every outcome that has not been taken, and gives them in the order of adding.
    pub async fn join_all(self) -> Vec<Result<R, JobError>> {
        let mut all: Vec<_> = self.collect().await;
        all.sort_unstable_by_key(|finished| finished.index);
        all.into_iter().map(|finished| finished.outcome).collect()
    }

    /// As [`join_all`](Self::join_all), but the first failure cancels the rest.
    ///
    /// # Errors
    ///
    /// The first job that ends with a `JobError`, or with a reply that `is_success` turns down.
    pub async fn try_join_all(mut self, is_success: impl Fn(&R) -> bool) -> Result<Vec<R>, Finished<R>> {
        let mut replies = Vec::new();
        while let Some(finished) = self.next().await {
            match finished.outcome {
                Ok(reply) if is_success(&reply) => replies.push((finished.index, reply)),
                _ => return Err(finished),
            }
        }
        replies.sort_unstable_by_key(|(index, _)| *index);
        Ok(replies.into_iter().map(|(_, reply)| reply).collect())
    }

    /// Gives the first `n` replies that pass `is_success`, and cancels the rest. Gives fewer if the batch runs out.
    pub async fn first(self, n: usize, is_success: impl Fn(&R) -> bool) -> Vec<R> {
        let success = |finished: Finished<R>| std::future::ready(finished.outcome.ok().filter(&is_success));
        self.filter_map(success).take(n).collect().await
    }
}

impl<R> BatchAdder<R> {
    /// As [`Batch::add`].
    ///
    /// # Errors
    ///
    /// If the batch is at its limit, or has been dropped.
    pub fn add(&self, job: impl Into<JobHandle<R>>) -> Result<usize, BatchFull<R>> {
        self.0.add(job.into())
    }

    /// As [`add`](Self::add), but waits while the batch is at its limit, so that whoever takes the
    /// outcomes sets the pace. Dropping the future drops `job`.
    ///
    /// # Errors
    ///
    /// If the batch has been dropped.
    pub async fn add_when_room(&self, job: impl Into<JobHandle<R>>) -> Result<usize, BatchFull<R>> {
        let place = self.0.room.acquire().await.ok();
        self.0.fill(place, job.into())
    }
}

impl<R: 'static> Future for Member<R> {
    /// The outcome, and the release if that is yet to come.
    type Output = (Finished<R>, Option<oneshot::Receiver<()>>);

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let outcome = ready!(self.handle.poll_unpin(cx));
        Poll::Ready((
            Finished { index: self.index, id: self.handle.info().id, outcome },
            self.handle.when_released(),
        ))
    }
}

impl<R: 'static> Stream for Batch<R> {
    type Item = Finished<R>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Finished<R>>> {
        self.shared.waker.register(cx.waker());
        let more_may_come = self.gather();
        match ready!(self.jobs.poll_next_unpin(cx)) {
            None if more_may_come => Poll::Pending,
            None => Poll::Ready(None),
            Some((finished, release)) => {
                if self.unreleased.len() == self.unreleased.capacity() {
                    self.unreleased.retain(|release| release.clone().now_or_never().is_none());
                }
                self.unreleased.extend(release.map(FutureExt::shared));
                self.shared.room.add_permits(1);
                Poll::Ready(Some(finished))
            }
        }
    }
}

impl<R> Drop for Batch<R> {
    fn drop(&mut self) {
        self.shared.room.close();
        self.cancel_all();
    }
}

impl<R> Clone for BatchAdder<R> {
    fn clone(&self) -> Self {
        self.0.adder()
    }
}

impl<R> Drop for BatchAdder<R> {
    fn drop(&mut self) {
        self.0.state.lock().adders -= 1;
        self.0.waker.wake();
    }
}

impl<R> fmt::Debug for Batch<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let room = self.shared.room.available_permits();
        f.debug_struct("Batch").field("room", &room).finish_non_exhaustive()
    }
}

impl<R> fmt::Debug for BatchAdder<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("BatchAdder").finish_non_exhaustive()
    }
}

impl<R> fmt::Debug for BatchFull<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("BatchFull").field("handle", &self.handle).finish()
    }
}

impl<R> fmt::Display for BatchFull<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the batch is full or gone: take outcomes from it, or raise its limit")
    }
}

impl<R> std::error::Error for BatchFull<R> {}
