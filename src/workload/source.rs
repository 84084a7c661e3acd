//! Where a pool can pull its jobs from.

use std::task::{Context, Poll};

use actix::Message;
use futures::{Stream, StreamExt};

use crate::job::JobOptions;
use crate::report::DeadLetter;

/// No other crate can name this, so none can call or override a method that takes it.
#[derive(Debug)]
pub struct Private;

/// A supply of jobs that hears how each one ended: the seam for a broker. See [`Pool::serve`](crate::Pool::serve).
///
/// Any `Stream` of messages is a source (pin it if it is not `Unpin`), and its failed jobs are dead
/// letters. A source's methods run in the task that awaits `serve`.
///
/// ```
/// use actix_pool::{DeadLetter, Input, PoolSupervisor, Source};
/// use std::task::{Context, Poll};
///
/// /// Rows to do, and rows that are done.
/// struct Table { todo: Vec<u32>, done: Vec<u32> }
///
/// impl Source for Table {
///     type Job = Input<u32, ()>;
///     type Receipt = u32;
///
///     fn poll_pull(&mut self, _: &mut Context<'_>, _room: usize) -> Poll<Option<(Self::Job, u32)>> {
///         Poll::Ready(self.todo.pop().map(|row| (Input::new(row), row)))
///     }
///
///     fn settle(&mut self, row: u32, outcome: Result<(), DeadLetter>) -> Option<DeadLetter> {
///         match outcome {
///             Ok(()) => self.done.push(row),
///             Err(letter) if letter.job.attempt == 0 => self.todo.push(row),
///             Err(letter) => return Some(letter),
///         }
///         None
///     }
/// }
///
/// let pool = PoolSupervisor::from_fn(|_row: u32| ()).start().unwrap();
/// let table = futures::executor::block_on(pool.serve(Table { todo: vec![1, 2, 3], done: vec![] }));
/// assert_eq!(table.done.len(), 3);
/// ```
pub trait Source {
    /// The message.
    type Job: Message;

    /// What the source needs to tell which job has ended: a delivery tag, say.
    type Receipt;

    /// Called by `serve` before all else, with the pool's options for this type of job.
    #[doc(hidden)]
    fn hear_type_options(&mut self, _: Private, of_type: JobOptions<Self::Job>) {
        let _ = of_type;
    }

    /// Whether `poll_pull` only hands over jobs that are at hand, so that workers may be woken once for several.
    #[doc(hidden)]
    fn never_blocks(&self, _: Private) -> bool {
        false
    }

    /// Gives the next job, or `None` if there will be no more.
    ///
    /// Called only while the pool has room. `room`, at least 1, is how many jobs it would take now,
    /// for a source that fetches several at a time.
    ///
    /// A source that requeues in [`settle`](Self::settle) should give `Pending`, not `None`, while any of
    /// its jobs is out. It is asked again after each one is settled, with no need to wake the task.
    fn poll_pull(&mut self, cx: &mut Context<'_>, room: usize) -> Poll<Option<(Self::Job, Self::Receipt)>>;

    /// Hears, once for each job that was pulled, how it ended.
    ///
    /// A job that never started has an `attempt` of 0. It has its message in the letter, as has one that
    /// backed off. Return a letter to pass it on to the pool's dead letters.
    fn settle(
        &mut self,
        receipt: Self::Receipt,
        outcome: Result<<Self::Job as Message>::Result, DeadLetter>,
    ) -> Option<DeadLetter>;

    /// The most of its jobs that may wait, beyond one for each worker. By default, only the capacity limits them.
    fn prefetch(&self) -> usize {
        usize::MAX
    }

    /// Options for a job that was just pulled.
    fn options(&self, job: &Self::Job, receipt: &Self::Receipt) -> Option<JobOptions<Self::Job>> {
        let _ = (job, receipt);
        None
    }

    /// Called once, when nothing more will be pulled. Jobs may still be settled after it.
    fn close(&mut self) {}

    /// Drives the source's own work, such as sending acknowledgements. Called at every turn, and
    /// `serve` does not end until it is ready.
    fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let _ = cx;
        Poll::Ready(())
    }
}

impl<S: Stream<Item: Message> + Unpin> Source for S {
    type Job = S::Item;
    type Receipt = ();

    fn poll_pull(&mut self, cx: &mut Context<'_>, _: usize) -> Poll<Option<(S::Item, ())>> {
        self.poll_next_unpin(cx).map(|job| job.map(|job| (job, ())))
    }

    fn settle(
        &mut self,
        (): (),
        outcome: Result<<S::Item as Message>::Result, DeadLetter>,
    ) -> Option<DeadLetter> {
        outcome.err()
    }
}

/// A source that keeps every worker repeating one job, until the pool closes or `serve` is
/// [stopped](crate::Serve::until).
///
/// Failed runs are dead letters. No copy waits for a worker, so other jobs get their turn. An
/// elastic pool grows to its maximum.
#[derive(Clone, Debug)]
pub struct Repeat<M>(pub M);

impl<M: Message + Clone> Source for Repeat<M> {
    type Job = M;
    type Receipt = ();

    fn poll_pull(&mut self, _: &mut Context<'_>, _: usize) -> Poll<Option<(M, ())>> {
        Poll::Ready(Some((self.0.clone(), ())))
    }

    fn settle(&mut self, (): (), outcome: Result<M::Result, DeadLetter>) -> Option<DeadLetter> {
        outcome.err().filter(|letter| letter.job.attempt > 0)
    }

    fn prefetch(&self) -> usize {
        0
    }
}
