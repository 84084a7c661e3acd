//! An open queue, and the messages that are sent to its streams and its consumers.

use std::error::Error as _;
use std::time::{Duration, Instant};

use async_nats::jetstream::{self, AckKind, ErrorCode};
use async_nats::{Client, Subject};
use futures::lock::Mutex;
use tokio::runtime::Handle;

use super::api::{Api, ConsumerInfo, Fault};
use super::error::Error;
use super::layout::Layout;
use super::settings::{Consumer, Settings, Stream};
use super::wire::Packet;

/// What the server said of a message that was sent to a stream.
pub(super) enum Answer {
    /// It is at this sequence.
    Stored(u64),
    /// It is not stored, since a message with its id was put at this sequence. That one may have gone since.
    Duplicate(u64),
    /// It is not stored, since its id is taken, though by no stored message.
    ///
    /// A cluster takes an id before it stores the message. That message may still be on its way. If it
    /// was refused, or lost with a leader, some versions keep the id for the whole duplicate window.
    IdTaken,
    /// It is not stored, since the stream has grown past the sequence that it named.
    Overtaken,
    /// It is not stored.
    Refused(Error),
}

impl Answer {
    /// Where this very message is stored.
    pub(super) fn sequence(self) -> Result<u64, Error> {
        match self {
            Self::Stored(sequence) => Ok(sequence),
            Self::Duplicate(_) | Self::IdTaken => Err(Error::Broker("the message's id is taken".into())),
            Self::Overtaken => Err(Error::Broker("another message got in first".into())),
            Self::Refused(error) => Err(error),
        }
    }
}

/// An open queue.
pub(super) struct Broker {
    pub(super) client: Client,
    pub(super) layout: Layout,
    /// Held while a dead letter is stored in two parts, so that two payloads do not take each other's
    /// room for a letter.
    pub(super) splitting: Mutex<()>,
    /// When the stream of delayed jobs was last seen to have no limit. Held while one that has is published to.
    pub(super) delaying: Mutex<Option<Instant>>,
    /// When a count of the due jobs last went unanswered.
    pub(super) due_unanswered: parking_lot::Mutex<Option<Instant>>,
    /// Where the queue was opened, and where its sources do their talking.
    pub(super) runtime: Handle,
}

impl Broker {
    pub(super) async fn open(jetstream: jetstream::Context, settings: Settings) -> Result<Self, Error> {
        Ok(Self {
            client: jetstream.client(),
            layout: Layout::open(Api(jetstream), settings).await?,
            splitting: Mutex::default(),
            delaying: Mutex::default(),
            due_unanswered: parking_lot::Mutex::default(),
            runtime: Handle::current(),
        })
    }

    pub(super) fn name(&self) -> &str {
        &self.layout.settings.name
    }

    pub(super) fn api(&self) -> &Api {
        &self.layout.api
    }

    pub(super) fn stream_name(&self, stream: Stream) -> String {
        self.layout.settings.stream_name(stream)
    }

    pub(super) fn subject(&self, tail: &str) -> String {
        self.layout.settings.subject(tail)
    }

    pub(super) fn reply_subject(&self, token: &str) -> String {
        self.subject(&format!("reply.{token}"))
    }

    /// A token of a subject that no other call, in any process, gives.
    pub(super) fn new_token(&self) -> String {
        let inbox = self.client.new_inbox();
        inbox.rsplit('.').next().unwrap_or(&inbox).to_owned()
    }

    /// The most bytes in a job.
    pub(super) fn job_limit(&self) -> usize {
        self.size_limit(self.layout.facts().largest_job)
    }

    /// The most bytes in a message to a stream with this `max_msg_size`.
    pub(super) fn size_limit(&self, of_stream: Option<usize>) -> usize {
        of_stream.unwrap_or(usize::MAX).min(self.client.max_payload())
    }

    /// Publishes to one of the queue's streams. After an error, the message may or may not be stored.
    pub(super) async fn offer(&self, stream: Stream, tail: &str, packet: Packet) -> Result<Answer, Error> {
        let sent = self.api().0.publish_with_headers(self.subject(tail), packet.headers, packet.payload);
        match sent.await.map_err(Error::broker)?.await {
            Ok(ack) if ack.stream != self.stream_name(stream) => {
                let problem = format!("the stream `{}` has taken over the queue's subject", ack.stream);
                Ok(Answer::Refused(Error::Broker(problem.into())))
            }
            // Sequences begin at 1. This is how nats-server 2.10 says it; later ones give the error below.
            Ok(ack) if ack.sequence == 0 => Ok(Answer::IdTaken),
            Ok(ack) if ack.duplicate => Ok(Answer::Duplicate(ack.sequence)),
            Ok(ack) => Ok(Answer::Stored(ack.sequence)),
            Err(error) => {
                match error.source().and_then(|said| said.downcast_ref().map(jetstream::Error::error_code)) {
                    Some(ErrorCode::STREAM_DUPLICATE_MESSAGE_CONFLICT) => Ok(Answer::IdTaken),
                    Some(
                        ErrorCode::STREAM_WRONG_LAST_SEQUENCE
                        | ErrorCode::STREAM_WRONG_LAST_SEQUENCE_CONSTANT,
                    ) => Ok(Answer::Overtaken),
                    Some(_) => Ok(Answer::Refused(Error::broker(error))),
                    None => Err(Error::broker(error)),
                }
            }
        }
    }

    /// Puts a job that is kept in another stream into the queue, so surely that it may then leave that stream.
    ///
    /// `id` makes a repeat a duplicate. A second copy is the lesser evil, so the job goes without it if it must.
    pub(super) async fn requeue(&self, job: Packet, id: &str) -> Result<(), Error> {
        let limit = self.job_limit();
        let named = job.moved(id);
        if named.size() <= limit {
            match self.offer(Stream::Jobs, "jobs", named).await? {
                Answer::Stored(_) | Answer::Duplicate(_) => return Ok(()),
                Answer::IdTaken => {}
                answer => return answer.sequence().map(drop),
            }
        }
        self.offer(Stream::Jobs, "jobs", job.fitted(limit)?).await?.sequence().map(drop)
    }

    /// Asks for up to `jobs` to be sent to `inbox` within `wait`.
    pub(super) async fn pull(
        &self,
        consumer: Consumer,
        inbox: String,
        (jobs, bytes): (usize, Option<usize>),
        wait: Duration,
    ) -> Result<(), Error> {
        let subject =
            format!("CONSUMER.MSG.NEXT.{}.{}", self.stream_name(consumer.stream()), consumer.name());
        let (bytes, wait) = (bytes.unwrap_or(0), wait.as_nanos());
        let body = format!(r#"{{"batch":{jobs},"max_bytes":{bytes},"expires":{wait}}}"#);
        let request = async_nats::Request::new().inbox(inbox).payload(body.into());
        self.api().0.send_request(subject, request).await.map_err(Error::broker)
    }

    /// Waits for no answer: if an acknowledgement is lost, the job is delivered again.
    pub(super) async fn acknowledge(&self, subject: Subject, kind: AckKind) {
        let _ = self.client.publish(subject, kind.into()).await;
    }

    /// A consumer as it stands. Nothing is made or judged.
    pub(super) async fn consumer(&self, consumer: Consumer) -> Result<ConsumerInfo, Fault> {
        self.api().consumer(&self.stream_name(consumer.stream()), consumer.name()).await
    }

    pub(super) fn is_connected(&self) -> bool {
        self.client.connection_state() == async_nats::connection::State::Connected
    }

    /// Logs trouble that no caller is there to hear of.
    pub(super) fn warn(&self, what: &str, why: &dyn std::fmt::Display) {
        self.layout.warn(what, why);
    }
}

/// Logs lasting trouble once, and again only if it changes, or has ended in between.
#[derive(Default)]
pub(super) struct Spell(Option<String>);

impl Spell {
    pub(super) fn warn(&mut self, broker: &Broker, what: &str, why: &dyn std::fmt::Display) {
        let why = why.to_string();
        if self.0.as_ref() != Some(&why) {
            broker.warn(what, &why);
            self.0 = Some(why);
        }
    }

    pub(super) fn end(&mut self) {
        self.0 = None;
    }
}
