//! The handle of a queue, and its settings.

use std::fmt;
use std::marker::PhantomData;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use actix::Message;
use async_nats::{Client, jetstream};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::admin::QueueAdmin;
use super::broker::Broker;
use super::delayed::count_due_if_allowed;
use super::error::Error;
use super::publish::{Outgoing, Stored};
use super::settings::{Consumer, Settings};
use super::source::QueueSource;
use crate::policy::Scaler;

/// A work queue of `M` on JetStream, for producers and workers alike. Clones are cheap.
///
/// Its futures need a tokio runtime, as the client's do. An actix `System` is one. The
/// [module](super) has an example.
pub struct Queue<M> {
    broker: Arc<Broker>,
    message: PhantomData<fn(M) -> M>,
}

/// The settings of a [`Queue`].
///
/// All but the logger are kept on the server, and count only when the queue is first made there.
#[must_use = "a builder does nothing until `open`"]
pub struct QueueBuilder<M> {
    settings: Settings,
    message: PhantomData<fn(M) -> M>,
}

impl<M> QueueBuilder<M> {
    /// How long after its process dies or goes silent a job is delivered again.
    ///
    /// It does not limit a job's time. It is from 100 ms to 30 days, and the default is 30 s.
    ///
    /// A cluster takes up to 9 s to choose a leader, and a client up to its `connection_timeout` (5 s) to give up
    /// on a frozen member. Keep it well above their sum, or jobs of live processes will run twice.
    pub fn ack_wait(mut self, wait: Duration) -> Self {
        self.settings.ack_wait = wait;
        self
    }

    /// How long the server remembers a job's [id](Outgoing::id).
    ///
    /// It is from 100 ms to 30 days, and the default is 2 minutes. A lower limit of the server's wins.
    pub fn duplicate_window(mut self, window: Duration) -> Self {
        self.settings.duplicate_window = Some(window);
        self
    }

    /// How many servers of a cluster keep a copy of the queue, from 1 to 5. The default is 1.
    pub fn replicas(mut self, copies: usize) -> Self {
        self.settings.replicas = copies;
        self
    }

    /// The most bytes in each of the queue's streams, as some accounts require. The default is no limit.
    ///
    /// There are three streams, or four with delayed jobs. A full queue refuses new jobs. Delayed jobs may fill
    /// half of their stream.
    pub fn max_bytes(mut self, bytes: u64) -> Self {
        self.settings.max_bytes = Some(bytes);
        self
    }

    /// Where dead letters and trouble with the server are logged. The default is the `log` facade.
    pub fn logger(mut self, logger: slog::Logger) -> Self {
        self.settings.logger = logger;
        self
    }

    /// Opens the queue, and first makes its streams and consumer if the server lacks them.
    ///
    /// The queue's sources talk to the server, and keep their jobs alive, on the runtime that awaits this. So it
    /// must keep running, and nothing may block it, as a blocking handler under `on_current_arbiter` would.
    ///
    /// # Settings on the server
    ///
    /// New streams have file storage, and nothing that exists is changed. A setting there that would lose or
    /// strand jobs is [`Error::Invalid`], and one that only slows or weakens the queue is logged.
    ///
    /// | Of | Error | Warning |
    /// |---|---|---|
    /// | any stream | `sealed`, `mirror`, `no_ack`, `allow_msg_counter`, `retention: interest`, `subjects` that lack the queue's | fewer `num_replicas` than asked for, `storage: memory`, `persist_mode: async` |
    /// | jobs, dead letters | `discard: old` with `max_msgs` or `max_bytes`; `max_msgs_per_subject` without `discard_new_per_subject` | `discard: old` with no limit, `max_age`, `allow_rollup_hdrs`, `allow_msg_ttl` |
    /// | jobs, delayed jobs | any `retention` but `workqueue` | a shorter `duplicate_window` than asked for |
    /// | dead letters | | `deny_delete`, `deny_purge`, `subject_transform` |
    /// | notes | `discard_new_per_subject`, `subject_transform` | `deny_purge`, a `max_age` under 30 days |
    /// | delayed jobs, when one is sent | `max_age`, `max_msgs_per_subject`, `subject_transform`, no `allow_msg_schedules` | |
    /// | a consumer | `deliver_subject`, `headers_only`, `max_deliver`, `backoff`, `priority_groups`, another `ack_policy`, `deliver_policy` or filter | `max_ack_pending`, `max_waiting` under 512, `ack_wait` under 100 ms, `replay_policy: original`, `inactive_threshold`, `mem_storage`, fewer `num_replicas`, a pause |
    ///
    /// | Limit | Effect |
    /// |---|---|
    /// | A stream's `max_msgs` or `max_bytes`, an account's storage | New jobs are refused. A job whose dead letter or note is refused stays in the queue |
    /// | A limit on the stream of delayed jobs | The server would drop the oldest, so producers send one job at a time and leave half free. They notice a new limit within 1 s |
    /// | `max_payload`, `max_msg_size` | `Error::TooLarge` |
    /// | A consumer's `max_batch`, `max_bytes` and `max_expires`, the server's `max_request_batch` | Fetches keep to them. A job over `max_bytes` is fetched alone |
    /// | The server's or the account's `max_ack_pending` or `duplicate_window` | The queue is made within them |
    /// | An account that requires `max_bytes` | Set [`max_bytes`](Self::max_bytes) |
    /// | The server's `max_pending` (64 MiB by default) | It cuts off a client that is so far behind. A source fetches at most 8 MiB at a time, or `max_payload` if that is more, so give sources of large jobs a client each |
    ///
    /// `max_age` drops jobs, and so does lowering a limit below what a stream holds, whatever its `discard`.
    pub async fn open(self, client: Client) -> Result<Queue<M>, Error> {
        self.open_with(jetstream::new(client)).await
    }

    /// As [`open`](Self::open), where JetStream is in a [domain](jetstream::with_domain) or under an
    /// [API prefix](jetstream::with_prefix).
    ///
    /// Another account must also import `$JS.ACK.>` and the streams' subjects, as services.
    pub async fn open_with(self, jetstream: jetstream::Context) -> Result<Queue<M>, Error> {
        Ok(Queue { broker: Arc::new(Broker::open(jetstream, self.settings).await?), message: PhantomData })
    }
}

impl<M> Queue<M> {
    /// Begins to open a queue. Its name has 1 to 64 ASCII letters, digits, `-` and `_`.
    pub fn builder(name: impl Into<String>) -> QueueBuilder<M> {
        let settings = Settings::new(name.into(), crate::engine::default_logger());
        QueueBuilder { settings, message: PhantomData }
    }

    /// The queue's name.
    pub fn name(&self) -> &str {
        self.broker.name()
    }

    /// Sends a job, and waits until the server has stored it. See [`Outgoing::publish`].
    pub fn publish(&self, job: &M) -> impl Future<Output = Result<Stored, Error>> + use<M>
    where
        M: Serialize,
    {
        self.job(job).publish()
    }

    /// Sends a job, and waits up to `limit` for its reply. See [`Outgoing::request`].
    pub fn request(&self, job: &M, limit: Duration) -> impl Future<Output = Result<M::Result, Error>> + use<M>
    where
        M: Message<Result: DeserializeOwned> + Serialize,
    {
        self.job(job).request(limit)
    }

    /// Begins a job with options. It has the same two verbs.
    pub fn job(&self, job: &M) -> Outgoing<M>
    where
        M: Serialize,
    {
        Outgoing::new(Arc::clone(&self.broker), job)
    }

    /// The queue's jobs, for [`Pool::serve`](crate::Pool::serve). Any number of sources share them out.
    pub fn source(&self) -> QueueSource<M> {
        QueueSource::new(Arc::clone(&self.broker))
    }

    /// The queue's counts and its dead letters.
    pub fn admin(&self) -> QueueAdmin {
        QueueAdmin::new(Arc::clone(&self.broker))
    }

    /// How many of the queue's jobs have not ended: they wait, run or back off, in any process. A delayed
    /// job counts once it is due.
    pub async fn lag(&self) -> Result<u64, Error> {
        lag(&self.broker).await
    }

    /// A scaler that keeps a worker for every `jobs` of the [lag](Self::lag), rounded up.
    ///
    /// Each process sees the whole lag, so give its pool [bounds](crate::PoolBuilder::bounds). While
    /// the server does not answer, the size stays as it is.
    pub fn scaler(&self, period: Duration, jobs: NonZeroUsize) -> Scaler {
        let broker = Arc::clone(&self.broker);
        Scaler::from_async(period, move |stats| {
            let broker = Arc::clone(&broker);
            async move {
                match lag(&broker).await {
                    Ok(lag) => usize::try_from(lag).unwrap_or(usize::MAX).div_ceil(jobs.get()),
                    Err(error) => {
                        broker.warn("cannot read the lag, so the pool keeps its size", &error);
                        stats.size
                    }
                }
            }
        })
    }
}

async fn lag(broker: &Broker) -> Result<u64, Error> {
    // In this order, a job that is being moved may count twice, but is never missed.
    let due = count_due_if_allowed(broker).await;
    Ok(broker.consumer(Consumer::Workers).await?.lag().saturating_add(due))
}

impl<M> Clone for Queue<M> {
    fn clone(&self) -> Self {
        Self { broker: Arc::clone(&self.broker), message: PhantomData }
    }
}

impl<M> fmt::Debug for Queue<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Queue").field("name", &self.name()).finish_non_exhaustive()
    }
}

impl<M> fmt::Debug for QueueBuilder<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("QueueBuilder").field(&self.settings).finish()
    }
}
