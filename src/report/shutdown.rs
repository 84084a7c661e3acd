//! The report of a shutdown.

use super::{DeadLetter, Stats};
use crate::error::Cause;

/// What a pool leaves behind.
///
/// ```
/// use actix_pool::{Input, PoolSupervisor};
///
/// let pool = PoolSupervisor::from_fn(|n: u32| n).workers(0).start()?;
/// pool.do_send(Input::new(7));
/// let mut report = futures::executor::block_on(pool.stop());
/// let input: Input<u32, u32> = report.unstarted[0].take_message().unwrap();
/// assert_eq!(input.value, 7);
/// # Ok::<(), actix_pool::StartError>(())
/// ```
#[derive(Debug)]
#[non_exhaustive]
pub struct Report {
    /// Why the pool closed.
    pub cause: Cause,
    /// The jobs that waited or backed off when the pool stopped, oldest first.
    ///
    /// They go to the first future of `stop`, `abort` or `close_within` that resolves. If every
    /// such future is dropped, they are dead letters.
    pub unstarted: Vec<DeadLetter>,
    /// How many running jobs an abort cancelled.
    pub cancelled: usize,
    /// How many handlers, and calls of `spawn_blocking` that jobs had made, still blocked their threads when
    /// the pool gave up waiting for them.
    pub abandoned: usize,
    /// The final counts.
    pub stats: Stats,
}
