//! How long an extra worker stays.

use std::time::Duration;

/// When the workers of [`Pool::grow_for`](crate::Pool::grow_for) leave. They finish their job first.
///
/// With a time of zero, they leave as soon as they are idle, or at once if the lease is absolute. `resize` leaves
/// them alone.
///
/// ```
/// use actix_pool::{Lease, PoolSupervisor};
/// use std::time::Duration;
///
/// # futures::executor::block_on(async {
/// let pool = PoolSupervisor::closures().workers(1).start()?;
/// let lease = Lease::idle(Duration::from_secs(30)).or_absolute(Duration::from_secs(600));
/// let extra = pool.grow_for(3, lease).await?;
/// assert_eq!(pool.stats().workers, 4);
/// extra.dismiss().await;
/// # Ok::<(), Box<dyn std::error::Error>>(()) }).unwrap();
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub struct Lease {
    pub(crate) idle: Duration,
    pub(crate) absolute: Duration,
}

impl Lease {
    /// Each leaves once it has been idle this long.
    pub const fn idle(timeout: Duration) -> Self {
        Self { idle: timeout, absolute: Duration::MAX }
    }

    /// All leave this long after the call.
    pub const fn absolute(timeout: Duration) -> Self {
        Self::idle(Duration::MAX).or_absolute(timeout)
    }

    /// Adds an absolute timeout to an idle one: whichever comes first ends the lease.
    pub const fn or_absolute(mut self, timeout: Duration) -> Self {
        self.absolute = timeout;
        self
    }
}
