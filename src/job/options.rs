//! The options of a job, as users write them.

use std::fmt;
use std::marker::PhantomData;

use actix::Message;

use super::{RawOptions, option_setters};

/// Options for jobs of type `M`: for [the whole type](crate::PoolBuilder::options), or to
/// [reuse](crate::JobBuilder::with). [`Pool::job`](crate::Pool::job) has the same methods.
///
/// A job's own option wins over its type's, which wins over the pool's.
///
/// Each option is settled alone, and one from [`with`](Self::with) comes between the job's own and its type's. To
/// lift a limit for one job, give it `Duration::MAX`: 30 years or more means never. To lift a retry, give it
/// `Retry::attempts(1)`.
///
/// ```
/// use actix_pool::{JobOptions, Retry};
/// use std::time::Duration;
///
/// #[derive(Clone, actix::Message)]
/// #[rtype(result = "Result<(), String>")]
/// struct Charge { account: u32 }
///
/// let options = JobOptions::<Charge>::new()
///     .key_by(|charge| charge.account)
///     .timeout(Duration::from_secs(5))
///     .retry(Retry::attempts(3));
/// ```
///
/// # Cost
///
/// | A job with | Costs |
/// |---|---|
/// | no options, that nobody waits for | no allocation and no clock read |
/// | a caller who waits, or a span | one allocation. Dropping the handle right after `submit` frees it, as a rule |
/// | a timeout, a priority or a key | that allocation and three clock reads. A priority or a key also takes a shared lock or two |
/// | any other option | a second allocation |
/// | an [async handler](crate::AsyncHandler) | one allocation more |
///
/// In a pool with a `job_timeout`, metrics, middleware, a router, a `JobQueue` or `Overflow::DropOldest`, every job
/// costs at least what one with a timeout does. Options on one message type cost the other types nothing.
///
/// Setting a deadline or a delay, cancelling and expiring each cost O(log n) in the live jobs. For a job in a
/// mailbox that is amortised: its message and timers go at once, and its record goes in a sweep once such records
/// outnumber the waiting jobs.
#[must_use]
pub struct JobOptions<M> {
    pub(crate) raw: RawOptions,
    message: PhantomData<fn(M)>,
}

impl<M: Message + 'static> JobOptions<M> {
    /// No options.
    pub fn new() -> Self {
        Self::default()
    }

    option_setters!();
}

impl<M> Default for JobOptions<M> {
    fn default() -> Self {
        Self { raw: RawOptions::default(), message: PhantomData }
    }
}

impl<M> Clone for JobOptions<M> {
    fn clone(&self) -> Self {
        Self { raw: self.raw.clone(), message: PhantomData }
    }
}

impl<M> fmt::Debug for JobOptions<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("JobOptions")
            .field("id", &self.raw.rare.as_ref().and_then(|rare| rare.id.as_ref()))
            .field("category", &self.raw.rare.as_ref().and_then(|rare| rare.category.as_ref()))
            .field("priority", &self.raw.priority)
            .field("timeout", &self.raw.timeout)
            .finish_non_exhaustive()
    }
}
