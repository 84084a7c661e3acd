//! Pools that need no actor of the user's.

use std::fmt;
use std::marker::PhantomData;
use std::sync::Arc;

use actix::{Actor, Context, Handler, Message, MessageResult, ResponseFuture};
use futures::{FutureExt, Stream, StreamExt};

use crate::error::{JobError, StartError};
use crate::job::{Gathered, OnlyReply};
use crate::pool::{Pool, PoolBuilder};
use crate::supervisor::PoolSupervisor;
use crate::worker_set::MAX_WORKERS;

/// The most threads that [`run_all`] starts.
const MOST_THREADS: usize = 512;

/// The worker of [`PoolSupervisor::closures`]. It runs [`Blocking`] and [`Async`] jobs.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Closures;

/// A closure as a job. Its reply is what it returns.
#[derive(Clone, Copy)]
pub struct Blocking<F>(pub F);

/// A closure that returns a future, as a job. The future is made on the worker, and need not be `Send`.
#[derive(Clone, Copy)]
pub struct Async<F>(pub F);

impl Actor for Closures {
    type Context = Context<Self>;
}

impl<F: FnOnce() -> R, R: 'static> Message for Blocking<F> {
    type Result = R;
}

impl<F: FnOnce() -> R, R: 'static> Handler<Blocking<F>> for Closures {
    type Result = MessageResult<Blocking<F>>;

    fn handle(&mut self, Blocking(closure): Blocking<F>, _: &mut Context<Self>) -> Self::Result {
        MessageResult(closure())
    }
}

impl<F: FnOnce() -> T, T: Future + 'static> Message for Async<F> {
    type Result = T::Output;
}

impl<F: FnOnce() -> T, T: Future + 'static> Handler<Async<F>> for Closures {
    type Result = ResponseFuture<T::Output>;

    fn handle(&mut self, Async(closure): Async<F>, _: &mut Context<Self>) -> Self::Result {
        Box::pin(closure())
    }
}

impl PoolSupervisor<Closures> {
    /// Begins a pool that runs closures.
    ///
    /// ```
    /// use actix_pool::{Async, Blocking, PoolSupervisor};
    ///
    /// # futures::executor::block_on(async {
    /// let pool = PoolSupervisor::closures().workers(2).start()?;
    /// assert_eq!(pool.send(Blocking(|| 2 + 2)).await?, 4);
    /// assert_eq!(pool.send(Async(|| async { "done" })).await?, "done");
    /// # Ok::<(), Box<dyn std::error::Error>>(()) }).unwrap();
    /// ```
    pub fn closures() -> PoolBuilder<Closures> {
        Self::builder(|| Closures)
    }
}

/// The worker of [`PoolSupervisor::from_fn`]: one function from `T` to `R`. It runs [`Input`] jobs.
pub struct FnWorker<T, R>(Arc<dyn Fn(T) -> ResponseFuture<R> + Send + Sync>);

/// An argument for an [`FnWorker`], as a job.
pub struct Input<T, R> {
    /// The argument.
    pub value: T,
    reply: PhantomData<fn() -> R>,
}

impl<T, R> Input<T, R> {
    /// Makes the job. The pool's function settles `R`.
    pub fn new(value: T) -> Self {
        Self { value, reply: PhantomData }
    }
}

impl<T: Clone, R> Clone for Input<T, R> {
    fn clone(&self) -> Self {
        Self::new(self.value.clone())
    }
}

impl<T, R: 'static> Message for Input<T, R> {
    type Result = R;
}

impl<T: 'static, R: 'static> Actor for FnWorker<T, R> {
    type Context = Context<Self>;
}

impl<T: 'static, R: 'static> Handler<Input<T, R>> for FnWorker<T, R> {
    type Result = ResponseFuture<R>;

    fn handle(&mut self, input: Input<T, R>, _: &mut Context<Self>) -> Self::Result {
        (self.0)(input.value)
    }
}

impl<T, R> Gathered<Input<T, R>> {
    /// The argument for a function of gathered inputs.
    pub(crate) fn into_values(self) -> Gathered<T> {
        Gathered(self.0.into_iter().map(|input| input.value).collect())
    }
}

/// For a function of [`Gathered`] inputs.
impl<T: 'static, R: 'static> Handler<Gathered<Input<T, R>>> for FnWorker<Gathered<T>, Vec<R>> {
    type Result = ResponseFuture<Vec<R>>;

    fn handle(&mut self, inputs: Gathered<Input<T, R>>, _: &mut Context<Self>) -> Self::Result {
        (self.0)(inputs.into_values())
    }
}

/// Gives a function of [`Gathered`] inputs just one.
impl<T: 'static, R: 'static> Handler<Input<T, R>> for FnWorker<Gathered<T>, Vec<R>> {
    type Result = OnlyReply<R>;

    fn handle(&mut self, input: Input<T, R>, _: &mut Context<Self>) -> Self::Result {
        OnlyReply::of_future::<Self>((self.0)(Gathered(vec![input.value])))
    }
}

impl<T: 'static, R: 'static> PoolSupervisor<FnWorker<T, R>> {
    /// Begins a pool whose workers all run one blocking function.
    ///
    /// ```
    /// use actix_pool::{Input, PoolSupervisor};
    ///
    /// let pool = PoolSupervisor::from_fn(|word: &str| word.len()).start()?;
    /// assert_eq!(futures::executor::block_on(pool.send(Input::new("four"))), Ok(4));
    /// # Ok::<(), actix_pool::StartError>(())
    /// ```
    pub fn from_fn(function: impl Fn(T) -> R + Send + Sync + 'static) -> PoolBuilder<FnWorker<T, R>> {
        Self::from_async_fn(move |value| std::future::ready(function(value)))
    }

    /// Begins a pool whose workers all run one async function.
    pub fn from_async_fn<F>(function: impl Fn(T) -> F + Send + Sync + 'static) -> PoolBuilder<FnWorker<T, R>>
    where
        F: Future<Output = R> + 'static,
    {
        let function: Arc<dyn Fn(T) -> ResponseFuture<R> + Send + Sync> =
            Arc::new(move |value| Box::pin(function(value)));
        Self::builder(move || FnWorker(Arc::clone(&function)))
    }
}

/// Runs a stream of [`Blocking`] or [`Async`] closures, `concurrency` at a time, on a pool of its own.
///
/// Gives each outcome as it comes, with the closure's index. Closures are taken only while the
/// outcomes are polled. Dropping the stream cancels what is left, though a closure that blocks runs to
/// its end. Beyond 512, workers share threads.
///
/// For a list of unlike closures, box them: `Blocking(Box<dyn FnOnce() -> R + Send>)`.
///
/// ```
/// use actix_pool::{Blocking, run_all};
/// use futures::{StreamExt, stream};
///
/// let closures = stream::iter((1..=4).map(|n| Blocking(move || n * n)));
/// let outcomes = run_all(2, closures)?.map(|(_index, square)| square.unwrap());
/// assert_eq!(futures::executor::block_on(outcomes.collect::<Vec<u32>>()).iter().sum::<u32>(), 30);
/// # Ok::<(), actix_pool::StartError>(())
/// ```
///
/// # Errors
///
/// If `concurrency` is 0 or above [`MAX_WORKERS`](crate::MAX_WORKERS), or no thread can be started.
pub fn run_all<S, M>(
    concurrency: usize,
    closures: S,
) -> Result<impl Stream<Item = (usize, Result<M::Result, JobError>)>, StartError>
where
    S: Stream<Item = M>,
    M: Message<Result: Send> + Send + 'static,
    Closures: Handler<M>,
{
    struct AbortOnDrop(Pool<Closures>);

    impl Drop for AbortOnDrop {
        fn drop(&mut self) {
            self.0.abort();
        }
    }

    if !(1..=MAX_WORKERS).contains(&concurrency) {
        return Err(StartError::Invalid {
            setting: "concurrency",
            problem: format!("it must be between 1 and {}", MAX_WORKERS),
        });
    }
    let pool =
        AbortOnDrop(PoolSupervisor::closures().elastic(0..=concurrency).threads(MOST_THREADS).start()?);
    let send = move |(index, closure)| {
        let AbortOnDrop(pool) = &pool;
        pool.send(closure).map(move |outcome| (index, outcome))
    };
    Ok(closures.enumerate().map(send).buffer_unordered(concurrency))
}

impl<F> fmt::Debug for Blocking<F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Blocking").finish_non_exhaustive()
    }
}

impl<F> fmt::Debug for Async<F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Async").finish_non_exhaustive()
    }
}

impl<T, R> fmt::Debug for FnWorker<T, R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("FnWorker").finish_non_exhaustive()
    }
}

impl<T: fmt::Debug, R> fmt::Debug for Input<T, R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Input").field(&self.value).finish()
    }
}
