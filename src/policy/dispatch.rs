//! Where a job waits, in which order, and what happens when there is no room.

/// Which mailbox a job goes to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Dispatch {
    /// An idle worker's, or else the one with the fewest jobs, the running one included.
    ///
    /// A pool of more than 64 workers compares two. With stealing on, a choice among busy workers
    /// is kept for a short run of jobs, and what a job pushes with `do_send` stays with its worker.
    #[default]
    LeastLoaded,
    /// Each worker's in turn.
    RoundRobin,
    /// None: every worker takes from one queue, so jobs start in one pool-wide order.
    Shared,
}

/// The order among waiting jobs of one priority.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Order {
    /// Oldest first, in each mailbox.
    #[default]
    Fifo,
    /// Newest first, so old jobs starve under steady load. Implies [`Dispatch::Shared`].
    Lifo,
}

/// What a full pool does with one more job. Jobs from `ctx.pool()` pass under every policy.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Overflow {
    /// `send` and `submit` wait for room, `try_send` refuses, and `do_send` queues anyway.
    #[default]
    Wait,
    /// All four refuse.
    Refuse,
    /// The oldest waiting job ends with [`JobError::Dropped`](crate::JobError::Dropped). If none
    /// waits, the new job is refused.
    DropOldest,
    /// An extra worker starts, up to this many at once, and leaves as soon as it is idle. Past
    /// that, as `Wait`.
    ///
    /// None starts under a rate limit, where it would not help.
    Grow(usize),
}

/// One worker, as a [router](crate::PoolBuilder::router) sees it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct WorkerLoad {
    /// The worker's id.
    pub id: usize,
    /// The jobs in its mailbox, and the running one.
    pub load: usize,
}
