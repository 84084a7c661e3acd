//! A queue's streams and consumer on the server: their names, their making, and the calls on them.

use std::error::Error as _;
use std::time::Duration;

use async_nats::Client;
use async_nats::jetstream::consumer::{self, AckPolicy, pull};
use async_nats::jetstream::stream::{self, DiscardPolicy, RetentionPolicy, Stream};
use async_nats::jetstream::{self, ErrorCode};
use futures::lock::Mutex;
use tokio::runtime::Handle;

use super::error::Error;
use super::wire::{Packet, is_token};

/// The one durable consumer, which every process shares.
const CONSUMER: &str = "workers";

/// How long a note stays if nobody erases it, because its process died first.
const NOTE_LIFETIME: Duration = Duration::from_secs(90 * 24 * 60 * 60);

/// The longest span that is given to the server, whose sums of times could overflow.
pub(super) const LONGEST: Duration = Duration::from_secs(30 * 24 * 60 * 60);

/// The server takes no shorter window, and a shorter wait could not be kept alive.
const SHORTEST: Duration = Duration::from_millis(100);

/// The most bytes in one pull, unless a single job may be larger. By default, the server cuts off a
/// client that is 64 MiB behind, and several sources may share one.
const PULL_BYTES: usize = 8 << 20;

/// More than a delivery's two subjects take, which count against a pull's bytes.
const SUBJECT_BYTES: usize = 4096;

/// What a [`QueueBuilder`](super::QueueBuilder) collects.
#[derive(Clone, Debug)]
pub(super) struct Settings {
    pub(super) name: String,
    pub(super) ack_wait: Duration,
    pub(super) duplicate_window: Duration,
    pub(super) replicas: usize,
    pub(super) logger: slog::Logger,
}

impl Settings {
    fn check(&self) -> Result<(), Error> {
        require(is_token(&self.name), "name", "use 1 to 64 ASCII letters, digits, `-` and `_`")?;
        require(self.ack_wait >= SHORTEST, "ack_wait", "use at least 100 ms")?;
        require(self.duplicate_window >= SHORTEST, "duplicate_window", "use at least 100 ms")?;
        require((1..=5).contains(&self.replicas), "replicas", "use 1 to 5")
    }

    fn stream(&self, part: &str, subjects: &[&str]) -> stream::Config {
        stream::Config {
            name: format!("actix-pool_{}_{part}", self.name),
            subjects: subjects.iter().map(|tail| subject(&self.name, tail)).collect(),
            // If an operator sets a limit, a full stream must refuse new messages, not drop old ones.
            discard: DiscardPolicy::New,
            num_replicas: self.replicas,
            ..Default::default()
        }
    }
}

pub(super) fn require(holds: bool, setting: &'static str, problem: &'static str) -> Result<(), Error> {
    if holds { Ok(()) } else { Err(Error::Invalid { setting, problem: problem.to_owned() }) }
}

fn subject(queue: &str, tail: &str) -> String {
    format!("actix-pool.{queue}.{tail}")
}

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
    /// It is not stored.
    Refused(Error),
}

impl Answer {
    /// Where this very message is stored.
    pub(super) fn sequence(self) -> Result<u64, Error> {
        match self {
            Self::Stored(sequence) => Ok(sequence),
            Self::Duplicate(_) | Self::IdTaken => Err(Error::Broker("the message's id is taken".into())),
            Self::Refused(error) => Err(error),
        }
    }
}

/// An open queue.
pub(super) struct Broker {
    pub(super) name: String,
    pub(super) client: Client,
    pub(super) jobs: Stream,
    pub(super) dead: Stream,
    pub(super) notes: Stream,
    /// Held while a dead letter is stored in two parts, so that two payloads do not take each other's
    /// room for a letter.
    pub(super) splitting: Mutex<()>,
    /// The consumer's own, which may differ from the setting.
    pub(super) ack_wait: Duration,
    pub(super) logger: slog::Logger,
    /// Where the queue was opened, and where its sources do their talking.
    pub(super) runtime: Handle,
    jetstream: jetstream::Context,
}

impl Broker {
    /// Makes what is missing, and checks that what was there can keep the promise.
    pub(super) async fn open(client: Client, settings: Settings) -> Result<Self, Error> {
        settings.check()?;
        let jetstream = jetstream::new(client.clone());
        let stream = async |config| jetstream.get_or_create_stream(config).await.map_err(Error::broker);
        let dead = stream(settings.stream("dead", &["dead", "dead.payload"])).await?;
        let notes = stream(stream::Config {
            max_messages_per_subject: 1,
            max_age: NOTE_LIFETIME,
            discard: DiscardPolicy::Old,
            ..settings.stream("notes", &["notes.*"])
        })
        .await?;
        let jobs = stream(stream::Config {
            retention: RetentionPolicy::WorkQueue,
            duplicate_window: settings.duplicate_window.min(LONGEST),
            ..settings.stream("jobs", &["jobs"])
        })
        .await?;
        let is_work_queue = jobs.cached_info().config.retention == RetentionPolicy::WorkQueue;
        require(is_work_queue, "retention", "the stream of jobs on the server must be a work queue")?;

        let config = pull::Config {
            durable_name: Some(CONSUMER.into()),
            ack_policy: AckPolicy::Explicit,
            ack_wait: settings.ack_wait.min(LONGEST),
            // At its own limit the server would only stop delivering, and tell whoever listens just then.
            max_deliver: -1,
            // Jobs that back off count as pending, so any limit would let them block the queue.
            max_ack_pending: -1,
            // Each source has one pull waiting.
            max_waiting: 65_536,
            ..Default::default()
        };
        let consumer = jobs.get_or_create_consumer(CONSUMER, config).await.map_err(Error::broker)?;
        let consumer::Config { max_deliver, ack_wait, ref backoff, .. } = consumer.cached_info().config;
        require(max_deliver <= 0, "max_deliver", "the consumer on the server must have no limit")?;
        require(backoff.is_empty(), "backoff", "the consumer on the server must have none")?;

        let logger = settings.logger.new(slog::o!("queue" => settings.name.clone()));
        let runtime = Handle::current();
        let (name, splitting) = (settings.name, Mutex::new(()));
        Ok(Self { name, client, jobs, dead, notes, splitting, ack_wait, logger, runtime, jetstream })
    }

    pub(super) fn subject(&self, tail: &str) -> String {
        subject(&self.name, tail)
    }

    pub(super) fn reply_subject(&self, token: &str) -> String {
        self.subject(&format!("reply.{token}"))
    }

    /// The most bytes in a job.
    pub(super) fn job_limit(&self) -> usize {
        self.limit(&self.jobs)
    }

    /// The most bytes in a dead letter.
    pub(super) fn dead_letter_limit(&self) -> usize {
        self.limit(&self.dead)
    }

    fn limit(&self, stream: &Stream) -> usize {
        let own = usize::try_from(stream.cached_info().config.max_message_size).ok().filter(|own| *own > 0);
        own.unwrap_or(usize::MAX).min(self.client.max_payload())
    }

    /// Publishes to one of the queue's streams. After an error, the message may or may not be stored.
    pub(super) async fn offer(&self, stream: &Stream, tail: &str, packet: Packet) -> Result<Answer, Error> {
        let sent = self.jetstream.publish_with_headers(self.subject(tail), packet.headers, packet.payload);
        match sent.await.map_err(Error::broker)?.await {
            Ok(ack) if ack.stream != stream.cached_info().config.name => {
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
                    Some(_) => Ok(Answer::Refused(Error::broker(error))),
                    None => Err(Error::broker(error)),
                }
            }
        }
    }

    /// Asks for up to `batch` jobs to be sent to `inbox` within `expires`.
    pub(super) async fn pull(&self, inbox: String, batch: usize, expires: Duration) -> Result<(), Error> {
        let subject = format!("CONSUMER.MSG.NEXT.{}.{CONSUMER}", self.jobs.cached_info().config.name);
        let bytes = PULL_BYTES.max(self.client.max_payload().saturating_add(SUBJECT_BYTES));
        let body = format!(r#"{{"batch":{batch},"max_bytes":{bytes},"expires":{}}}"#, expires.as_nanos());
        let request = async_nats::Request::new().inbox(inbox).payload(body.into());
        self.jetstream.send_request(subject, request).await.map_err(Error::broker)
    }

    pub(super) async fn lag(&self) -> Result<u64, Error> {
        let info = self.jobs.consumer_info(CONSUMER).await.map_err(Error::broker)?;
        Ok(info.num_pending.saturating_add(info.num_ack_pending as u64))
    }

    pub(super) fn is_connected(&self) -> bool {
        self.client.connection_state() == async_nats::connection::State::Connected
    }

    /// Logs trouble that no caller is there to hear of.
    pub(super) fn warn(&self, what: &str, why: &dyn std::fmt::Display) {
        crate::guard::contain(|| slog::warn!(self.logger, "{what}"; "reason" => ?why.to_string()));
    }
}
