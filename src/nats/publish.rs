//! The producer's side: storing a job, and waiting for its reply.

use std::fmt;
use std::marker::PhantomData;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use actix::Message;
use async_nats::jetstream::context::{PublishError, PublishErrorKind};
use bytes::Bytes;
use futures::StreamExt;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::api::readable;
use super::broker::{Answer, Broker};
use super::delayed;
use super::error::{Error, require};
use super::headers::Labels;
use super::settings::Stream;
use super::wire::{Packet, read_reply, to_json};

/// The pauses before a job is sent again, in milliseconds. They let a cluster finish storing another sender's copy
/// of a job whose id is [taken](Answer::IdTaken), or tell all its members of a stream's new leader.
const PAUSES: [u64; 6] = [5, 15, 40, 100, 250, 600];

/// Another id would let the job in, but a later repeat would then be stored too. Only the sender can choose.
const ID_TAKEN: &str = "the server remembers the job's id from a copy that it has not stored: send the job \
                        again after the queue's `duplicate_window`, or with another id";

/// A job on its way to a queue, from [`Queue::job`](super::Queue::job).
#[must_use = "a job is sent only by `publish` or `request`"]
pub struct Outgoing<M> {
    broker: Arc<Broker>,
    json: Result<Bytes, String>,
    labels: Labels,
    due: Due,
    message: PhantomData<fn(M)>,
}

/// When a job may start.
#[derive(Clone, Copy, Debug)]
enum Due {
    After(Duration),
    At(SystemTime),
}

/// The server's word that it has a job.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stored {
    /// The job's place in the stream, from 1. Delayed jobs have a stream of their own.
    pub sequence: u64,
    /// Whether an earlier job had the same id. If so, nothing was added, and `sequence` is that job's.
    pub duplicate: bool,
}

impl<M> Outgoing<M> {
    pub(super) fn new(broker: Arc<Broker>, job: &M) -> Self
    where
        M: Serialize,
    {
        Self {
            broker,
            json: to_json(job),
            labels: Labels::default(),
            due: Due::After(Duration::ZERO),
            message: PhantomData,
        }
    }

    /// Names the job, so that it is stored once however often it is sent within the queue's
    /// [`duplicate_window`](super::QueueBuilder::duplicate_window). Any text of 1 to 1,024 bytes will do.
    ///
    /// For a known id, `publish` gives a [duplicate](Stored::duplicate), and `request` gives [`Error::Duplicate`].
    /// That job may since have ended, or been purged.
    ///
    /// A cluster may also remember the id of a job that it refused, as nats-server 2.10.26 does when the queue is
    /// full. That id then gives [`Error::Broker`] until the window has passed, even if there is room. Send the job
    /// later, or with another id.
    pub fn id(mut self, id: impl ToString) -> Self {
        self.labels.id = Some(id.to_string());
        self
    }

    /// Says whose job this is, for the [tenants](crate::PoolBuilder::tenants) of the pool that runs it. Any text
    /// of up to 1,024 bytes will do. It wins over a tenant in the pool's `options`.
    ///
    /// The queue itself stays in order of arrival: a pool shares fairly among the jobs that it has
    /// [fetched](super::QueueSource::prefetch).
    pub fn tenant(mut self, name: impl AsRef<str>) -> Self {
        self.labels.tenant = Some(name.as_ref().to_owned()).filter(|name| !name.is_empty());
        self
    }

    /// Adds a header, such as `traceparent`, which a handler [can read](super::Delivered::header).
    ///
    /// It is sent as it is, so the job is [`Error::Invalid`] unless:
    ///
    /// - the name is printable ASCII with no space or colon, and does not begin with `Actix-Pool-`;
    /// - the value has no control character, and no space at either end;
    /// - neither contains `Nats-`, which the server would act on;
    /// - all of the job's headers fit in 8 KiB.
    pub fn header(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.labels.headers.push((name.into(), value.into()));
        self
    }

    /// Keeps the job from starting for this long after it is sent. See [`at`](Self::at).
    pub fn delay(mut self, delay: Duration) -> Self {
        self.due = Due::After(delay);
        self
    }

    /// Keeps the job from starting before this time, by the server's clock. It waits on the server.
    ///
    /// That takes nats-server 2.12 or later: with an older one, a time in the future is [`Error::Invalid`].
    /// So is one after the year 2200. The ids of delayed jobs are remembered apart from those of the others.
    ///
    /// A delayed job may take just under three quarters of the server's `max_payload`.
    ///
    /// Any source queues the job once it is due. The server passes over a job that falls due while its account is
    /// full. Each source then finds it, reading up to 32 delayed jobs every 5 s.
    pub fn at(mut self, time: SystemTime) -> Self {
        self.due = Due::At(time);
        self
    }

    /// Sends the job, and waits until the server has stored it.
    ///
    /// It tries for about a second while no server listens for the queue, as just after a cluster has made it.
    /// If the future is dropped midway, the job may or may not be stored.
    pub async fn publish(self) -> Result<Stored, Error> {
        self.store(None).await
    }

    /// Sends the job, and waits up to `limit` for the reply of the attempt that ends it.
    ///
    /// Neither the limit nor dropping the future withdraws a stored job. Replies are not stored: one
    /// that is sent while this client is disconnected is missed. If a job runs twice, the first reply wins. One
    /// that is over the server's `max_payload` (1 MiB by default) gives [`Error::BadReply`].
    pub async fn request(self, limit: Duration) -> Result<M::Result, Error>
    where
        M: Message<Result: DeserializeOwned>,
    {
        let exchange = async {
            let broker = Arc::clone(&self.broker);
            let token = &broker.new_token();
            let mut replies =
                broker.client.subscribe(broker.reply_subject(token)).await.map_err(Error::broker)?;
            if self.store(Some(token)).await?.duplicate {
                return Err(Error::Duplicate);
            }
            read_reply(&replies.next().await.ok_or_else(|| Error::Broker("the client closed".into()))?)
        };
        tokio::time::timeout(limit, exchange).await.unwrap_or(Err(Error::TimedOut))
    }

    /// A time that has passed still counts, where it can, so that a late repeat meets its id.
    async fn is_delayed(&self) -> Result<bool, Error> {
        let has_passed = match self.due {
            Due::After(Duration::ZERO) => return Ok(false),
            Due::After(_) => false,
            Due::At(time) => time <= SystemTime::now(),
        };
        let is_supported = delayed::is_supported(&self.broker).await?;
        require(is_supported || has_passed, "delay", "delayed jobs need nats-server 2.12 or later")?;
        Ok(is_supported)
    }

    async fn store(self, reply_token: Option<&str>) -> Result<Stored, Error> {
        self.labels.check()?;
        let is_delayed = self.is_delayed().await?;
        let mut packet = Packet::job(self.json.map_err(Error::Encode)?, &self.labels, reply_token);
        if is_delayed {
            packet.keep_id();
            let due = match self.due {
                Due::After(delay) => SystemTime::now().checked_add(delay),
                Due::At(time) => Some(time),
            };
            delayed::schedule(&self.broker, &mut packet, due)?;
        }
        // Sources read delayed jobs from their stream, to find any that are overdue.
        let most = if is_delayed { readable(self.broker.client.max_payload()) } else { usize::MAX };
        let (size, limit) = (packet.size(), self.broker.job_limit().min(most));
        if size > limit {
            return Err(Error::TooLarge { size, limit });
        }
        let mut pauses = PAUSES.into_iter().map(Duration::from_millis);
        loop {
            let answer = match is_delayed {
                true => delayed::offer(&self.broker, packet.clone()).await,
                false => self.broker.offer(Stream::Jobs, "jobs", packet.clone()).await,
            };
            if answer.as_ref().is_err_and(reached_no_stream)
                && let Some(pause) = pauses.next()
            {
                tokio::time::sleep(pause).await;
                continue;
            }
            match answer? {
                Answer::Stored(sequence) => return Ok(Stored { sequence, duplicate: false }),
                // If that job has left the stream, it has ended, so there is nothing to look up.
                Answer::Duplicate(sequence) => return Ok(Stored { sequence, duplicate: true }),
                Answer::Refused(error) => return Err(error),
                Answer::Overtaken => return Err(Error::Broker("other jobs kept getting in first".into())),
                Answer::IdTaken => match pauses.next() {
                    Some(pause) => tokio::time::sleep(pause).await,
                    None => return Err(Error::Broker(ID_TAKEN.into())),
                },
            }
        }
    }
}

/// Whether no server listened for the job, which is then surely not stored.
fn reached_no_stream(error: &Error) -> bool {
    let Error::Broker(cause) = error else { return false };
    cause.downcast_ref().map(PublishError::kind) == Some(PublishErrorKind::StreamNotFound)
}

impl<M> fmt::Debug for Outgoing<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Outgoing")
            .field("queue", &self.broker.name())
            .field("id", &self.labels.id)
            .field("due", &self.due)
            .finish_non_exhaustive()
    }
}
