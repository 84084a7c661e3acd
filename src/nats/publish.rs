//! The producer's side: storing a job, and waiting for its reply.

use std::fmt;
use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

use actix::Message;
use bytes::Bytes;
use futures::StreamExt;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::broker::{Answer, Broker, require};
use super::error::Error;
use super::wire::{Packet, read_reply, to_json};

/// The most bytes in an id.
const LONGEST_ID: usize = 1024;

/// The pauses before a job whose id is [taken](Answer::IdTaken) is sent again, in milliseconds. They let
/// a cluster finish storing another sender's copy.
const ID_PAUSES: [u64; 6] = [5, 15, 40, 100, 250, 600];

/// Another id would let the job in, but a later repeat would then be stored too. Only the sender can choose.
const ID_TAKEN: &str = "the server remembers the job's id from a copy that it has not stored: send the job \
                        again after the queue's `duplicate_window`, or with another id";

/// A job on its way to a queue, from [`Queue::job`](super::Queue::job).
#[must_use = "a job is sent only by `publish` or `request`"]
pub struct Outgoing<M> {
    broker: Arc<Broker>,
    json: Result<Bytes, String>,
    id: Option<String>,
    message: PhantomData<fn(M)>,
}

/// The server's word that it has a job.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stored {
    /// The job's place in the stream, from 1.
    pub sequence: u64,
    /// Whether an earlier job had the same id. If so, nothing was added, and `sequence` is that job's.
    pub duplicate: bool,
}

impl<M> Outgoing<M> {
    pub(super) fn new(broker: Arc<Broker>, job: &M) -> Self
    where
        M: Serialize,
    {
        Self { broker, json: to_json(job), id: None, message: PhantomData }
    }

    /// Names the job, so that it is stored once however often it is sent within the queue's
    /// [`duplicate_window`](super::QueueBuilder::duplicate_window). Any text of 1 to 1,024 bytes will do.
    ///
    /// A cluster may also remember the id of a job that it refused. Sending that id again then gives
    /// [`Error::Broker`] until the window has passed.
    pub fn id(mut self, id: impl ToString) -> Self {
        self.id = Some(id.to_string());
        self
    }

    /// Sends the job, and waits until the server has stored it.
    ///
    /// If the future is dropped midway, the job may or may not be stored.
    pub async fn publish(self) -> Result<Stored, Error> {
        self.store(None).await
    }

    /// Sends the job, and waits up to `limit` for the reply of the attempt that ends it.
    ///
    /// Neither the limit nor dropping the future withdraws a stored job. Replies are not stored: one
    /// that is sent while this client is disconnected is missed.
    pub async fn request(self, limit: Duration) -> Result<M::Result, Error>
    where
        M: Message<Result: DeserializeOwned>,
    {
        let exchange = async {
            let broker = Arc::clone(&self.broker);
            let inbox = broker.client.new_inbox();
            let token = inbox.rsplit('.').next().unwrap_or(&inbox);
            let mut replies =
                broker.client.subscribe(broker.reply_subject(token)).await.map_err(Error::broker)?;
            if self.store(Some(token)).await?.duplicate {
                return Err(Error::Duplicate);
            }
            read_reply(&replies.next().await.ok_or_else(|| Error::Broker("the client closed".into()))?)
        };
        tokio::time::timeout(limit, exchange).await.unwrap_or(Err(Error::TimedOut))
    }

    async fn store(self, reply_token: Option<&str>) -> Result<Stored, Error> {
        let id = self.id.as_deref();
        require(id.is_none_or(|id| (1..=LONGEST_ID).contains(&id.len())), "id", "use 1 to 1,024 bytes")?;
        let packet = Packet::job(self.json.map_err(Error::Encode)?, id, reply_token);
        let (size, limit) = (packet.size(), self.broker.job_limit());
        if size > limit {
            return Err(Error::TooLarge { size, limit });
        }
        let mut pauses = ID_PAUSES.into_iter().map(Duration::from_millis);
        loop {
            match self.broker.offer(&self.broker.jobs, "jobs", packet.clone()).await? {
                Answer::Stored(sequence) => return Ok(Stored { sequence, duplicate: false }),
                // If that job has left the stream, it has ended, so there is nothing to look up.
                Answer::Duplicate(sequence) => return Ok(Stored { sequence, duplicate: true }),
                Answer::Refused(error) => return Err(error),
                Answer::IdTaken => match pauses.next() {
                    Some(pause) => tokio::time::sleep(pause).await,
                    None => return Err(Error::Broker(ID_TAKEN.into())),
                },
            }
        }
    }
}

impl<M> fmt::Debug for Outgoing<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Outgoing")
            .field("queue", &self.broker.name)
            .field("id", &self.id)
            .finish_non_exhaustive()
    }
}
