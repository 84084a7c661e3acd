//! The builder's settings for bad days.

use std::time::Duration;

use super::PoolBuilder;
use crate::policy::{Backoff, Share};

/// # Overload
impl<W> PoolBuilder<W> {
    /// Gives each [tenant](crate::JobOptions::tenant) its share. Without this, all have `Share::weight(1)`.
    ///
    /// Tenants with waiting jobs share the workers' time by weight, and priority orders the jobs within each. A lone
    /// tenant gets every worker, and idling earns no credit. A tenant may fill four fifths of the room that the others
    /// leave, so a newcomer finds some, unless jobs that pass the [capacity](Self::capacity) have taken it.
    ///
    /// The function is called as each job is sent, with `""` for one that has no tenant, and a tenant's latest answer
    /// holds. A job for which it panics is refused. Once a pool has tenants, all workers take from one queue, so
    /// [`dispatch`](Self::dispatch), [`steal`](Self::steal) and a [`router`](Self::router) have no effect. It cannot
    /// go with a [`queue`](Self::queue) of your own, under which a job's tenant is only a name.
    ///
    /// ```
    /// use actix_pool::{Input, PoolSupervisor, Share};
    ///
    /// let pool = PoolSupervisor::from_fn(|n: u32| n + 1)
    ///     .tenants(|name| if name.starts_with("paid-") { Share::weight(4) } else { Share::weight(1).limit(2) })
    ///     .start()?;
    /// let reply = pool.job(Input::new(1)).tenant("paid-17").send();
    /// assert_eq!(futures::executor::block_on(reply)?, 2);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn tenants(mut self, share: impl Fn(&str) -> Share + Send + Sync + 'static) -> Self {
        self.config.users.tenants = Some(Box::new(share));
        self
    }

    /// Bounds the wait under lasting overload, while a short burst loses nothing.
    ///
    /// The pool is overloaded once, for a whole interval (twice `wait`, and at least 100 ms), some job has been waiting
    /// longer than `wait` and none has started sooner. A job that passes others by its priority or its tenant does not
    /// count, while those could have started. During an overload, a job that has waited twice `wait` ends with
    /// [`JobError::Shed`](crate::JobError::Shed). If its sender still waits for room, it is refused as timed out.
    ///
    /// Time in a delay, a backoff or a pause is no waiting. Time behind a key, a limit, a rate or the breaker is.
    /// Broadcasts are never shed.
    pub fn shed_after(mut self, wait: Duration) -> Self {
        self.config.shed_after = Some(wait);
        self
    }

    /// Holds jobs back during an outage: from when so many attempts in a row have failed, until one succeeds.
    ///
    /// Meanwhile jobs are accepted, and use up no attempts. After each backoff one job, of those with the fewest
    /// attempts, runs as a probe. Give jobs a timeout, since the next probe waits for the last. `close` keeps to the
    /// breaker; deadlines, `stop` and `close_within` do not wait for it.
    ///
    /// A crash and a timeout are failures, and so is an `Err` reply under [`retry`](crate::JobOptions::retry) or
    /// [`fail_on_err`](crate::JobOptions::fail_on_err). Cancelled jobs and broadcasts do not count.
    pub fn breaker(mut self, failures: usize, backoff: Backoff) -> Self {
        self.config.breaker = Some((failures, backoff));
        self
    }
}
