//! One job, with options.

use std::fmt;

use actix::{Actor, Context, Handler, Message};

use super::{Pool, Reply, Submit};
use crate::engine::WhenFull;
use crate::error::Refused;
use crate::job::{Listener, RawOptions, option_setters};

/// A message that is being given options, from [`Pool::job`].
///
/// ```
/// use actix_pool::{Input, PoolSupervisor, Retry};
/// use std::time::Duration;
///
/// # futures::executor::block_on(async {
/// let pool = PoolSupervisor::from_fn(|text: &str| text.parse::<u32>()).start()?;
/// let job = pool.job(Input::new("42")).priority(1).timeout(Duration::from_secs(5));
/// assert_eq!(job.retry(Retry::attempts(3)).send().await?, Ok(42));
/// # Ok::<(), Box<dyn std::error::Error>>(()) }).unwrap();
/// ```
#[must_use = "a job is not sent until `do_send`, `try_send`, `send` or `submit` is called"]
pub struct JobBuilder<'a, W, M> {
    pool: &'a Pool<W>,
    message: M,
    raw: RawOptions,
}

impl<'a, W, M> JobBuilder<'a, W, M>
where
    W: Actor<Context = Context<W>> + Handler<M>,
    M: Message<Result: Send> + Send + 'static,
{
    pub(super) fn new(pool: &'a Pool<W>, message: M) -> Self {
        Self { pool, message, raw: RawOptions::default() }
    }

    /// As [`Pool::do_send`].
    pub fn do_send(self) {
        self.pool.engine.jobs.tell::<W, M>(self.message, self.raw, self.pool.terms(WhenFull::Refuse));
    }

    /// As [`Pool::try_send`].
    ///
    /// # Errors
    ///
    /// The message comes back, with the reason, if it is not accepted.
    pub fn try_send(self) -> Result<(), Refused<M>> {
        self.pool.try_send_with(self.message, self.raw)
    }

    /// As [`Pool::send`].
    pub fn send(self) -> Reply<M::Result> {
        self.pool.request(self.message, self.raw, Listener::Caller, self.pool.terms(WhenFull::Wait))
    }

    /// As [`Pool::submit`].
    pub fn submit(self) -> Submit<M> {
        Submit::new(self.send())
    }

    option_setters!();
}

impl<W, M> fmt::Debug for JobBuilder<'_, W, M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("JobBuilder")
            .field("message_type", &std::any::type_name::<M>())
            .finish_non_exhaustive()
    }
}
