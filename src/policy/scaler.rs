//! A rule for the pool's size.

use std::fmt;
use std::num::NonZeroUsize;
use std::time::Duration;

use futures::FutureExt;
use futures::future::{LocalBoxFuture, ready};

use super::{AttemptLog, TICK};
use crate::report::Stats;

/// A function that gives the pool's size, asked once every period.
///
/// The answer is clamped to the pool's [bounds](crate::PoolBuilder::bounds), and a panic leaves the
/// size as it is. The function runs on the supervisor's thread, so it must not block.
///
/// ```
/// use actix_pool::Scaler;
/// use std::time::Duration;
///
/// let two_spare = Scaler::new(Duration::from_secs(1), |stats| stats.running + 2);
/// ```
#[must_use]
pub struct Scaler {
    pub(crate) period: Duration,
    pub(crate) rule: Rule,
}

pub(crate) type SizeFunction = Box<dyn FnMut(Stats) -> LocalBoxFuture<'static, usize> + Send>;

pub(crate) enum Rule {
    Function(SizeFunction),
    Adaptive(AttemptLog),
}

impl Scaler {
    /// Finds the size at which most jobs succeed each second, and follows it as it moves. It needs
    /// [`bounds`](crate::PoolBuilder::bounds), and keeps at least one worker.
    ///
    /// It keeps trying a size a little larger or smaller, and takes the larger only if that pays. It grows only while
    /// jobs wait for workers, and slowly gives up workers that have nothing to do. Each trial lasts half a second or
    /// two job times at the least. It follows a change within a minute if jobs take up to about 100 ms, and needs several
    /// minutes if some take a second. It waits for new workers to start: at first for up to 10 s, and twice as long
    /// each time that was too short.
    ///
    /// ```
    /// use actix_pool::{PoolSupervisor, Scaler};
    ///
    /// let pool = PoolSupervisor::closures().bounds(1..=256).scaler(Scaler::adaptive()).start()?;
    /// # Ok::<(), actix_pool::StartError>(())
    /// ```
    pub fn adaptive() -> Self {
        Self { period: TICK, rule: Rule::Adaptive(AttemptLog::default()) }
    }

    /// A scaler that answers at once.
    pub fn new(period: Duration, mut size: impl FnMut(Stats) -> usize + Send + 'static) -> Self {
        Self::from_async(period, move |stats| ready(size(stats)))
    }

    /// A scaler that has to ask somewhere. The next period begins when it has answered.
    pub fn from_async<F>(period: Duration, mut size: impl FnMut(Stats) -> F + Send + 'static) -> Self
    where
        F: Future<Output = usize> + 'static,
    {
        Self { period, rule: Rule::Function(Box::new(move |stats| size(stats).boxed_local())) }
    }

    /// A worker for every `jobs` waiting jobs, rounded up, and at least one while any job runs.
    pub fn per_waiting(period: Duration, jobs: NonZeroUsize) -> Self {
        Self::new(period, move |stats| stats.waiting.div_ceil(jobs.get()).max(stats.running.min(1)))
    }
}

impl fmt::Debug for Scaler {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Scaler").field("period", &self.period).finish_non_exhaustive()
    }
}
