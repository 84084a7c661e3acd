//! A queue's parts on the server: their names, and the settings that they are made with.

use std::time::Duration;

use serde_json::json;

use super::api::Config;
use super::error::{Error, require};
use super::text::is_token;

/// How long a note stays if nobody erases it, because its process died first.
const NOTE_LIFETIME: Duration = Duration::from_secs(90 * 24 * 60 * 60);

/// The longest span that is given to the server, whose sums of times could overflow.
pub(super) const LONGEST: Duration = Duration::from_secs(30 * 24 * 60 * 60);

/// The server takes no shorter window, and a shorter wait could not be kept alive.
pub(super) const SHORTEST: Duration = Duration::from_millis(100);

/// How soon a due job is offered again if its mover dies. A repeated move is a duplicate, and does no harm.
const MOVE_WAIT: Duration = Duration::from_secs(5);

/// The most due jobs that are being moved at once, and so the most that keep trying a full queue.
pub(super) const MOST_MOVES: usize = 256;

/// One of a queue's streams.
#[derive(Clone, Copy, Debug, Hash, PartialEq, Eq)]
pub(super) enum Stream {
    Jobs,
    Dead,
    Notes,
    /// Made when the first job is delayed.
    Delayed,
}

impl Stream {
    /// The ends of its subjects.
    pub(super) fn tails(self) -> &'static [&'static str] {
        match self {
            Self::Jobs => &["jobs"],
            Self::Dead => &["dead", "dead.payload"],
            Self::Notes => &["notes.*"],
            Self::Delayed => &["delayed.*", "due"],
        }
    }

    fn suffix(self) -> &'static str {
        match self {
            Self::Jobs => "jobs",
            Self::Dead => "dead",
            Self::Notes => "notes",
            Self::Delayed => "delayed",
        }
    }
}

/// One of a queue's durable consumers, which every process shares.
#[derive(Clone, Copy, Debug, Hash, PartialEq, Eq)]
pub(super) enum Consumer {
    Workers,
    /// Takes the delayed jobs that have fallen due.
    Movers,
}

impl Consumer {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Workers => "workers",
            Self::Movers => "movers",
        }
    }

    pub(super) fn stream(self) -> Stream {
        match self {
            Self::Workers => Stream::Jobs,
            Self::Movers => Stream::Delayed,
        }
    }

    /// The end of the subject that it takes.
    pub(super) fn tail(self) -> &'static str {
        match self {
            Self::Workers => "jobs",
            Self::Movers => "due",
        }
    }
}

/// What a [`QueueBuilder`](super::QueueBuilder) collects.
#[derive(Clone, Debug)]
pub(super) struct Settings {
    pub(super) name: String,
    pub(super) ack_wait: Duration,
    /// `None` leaves it to the server: 2 minutes, or its limit if that is less.
    pub(super) duplicate_window: Option<Duration>,
    pub(super) replicas: usize,
    pub(super) max_bytes: Option<u64>,
    pub(super) logger: slog::Logger,
}

impl Settings {
    pub(super) fn new(name: String, logger: slog::Logger) -> Self {
        let ack_wait = Duration::from_secs(30);
        Self { name, ack_wait, duplicate_window: None, replicas: 1, max_bytes: None, logger }
    }

    pub(super) fn check(&self) -> Result<(), Error> {
        require(is_token(&self.name), "name", "use 1 to 64 ASCII letters, digits, `-` and `_`")?;
        require(self.ack_wait >= SHORTEST, "ack_wait", "use at least 100 ms")?;
        let window_is_long = self.duplicate_window.is_none_or(|window| window >= SHORTEST);
        require(window_is_long, "duplicate_window", "use at least 100 ms")?;
        require(self.max_bytes != Some(0), "max_bytes", "use at least 1")?;
        require((1..=5).contains(&self.replicas), "replicas", "use 1 to 5")
    }

    pub(super) fn subject(&self, tail: &str) -> String {
        format!("actix-pool.{}.{tail}", self.name)
    }

    pub(super) fn stream_name(&self, stream: Stream) -> String {
        format!("actix-pool_{}_{}", self.name, stream.suffix())
    }

    pub(super) fn stream_config(&self, stream: Stream) -> Config {
        let common = Config::new(json!({
            "name": self.stream_name(stream),
            "subjects": Vec::from_iter(stream.tails().iter().map(|tail| self.subject(tail))),
            "retention": "limits",
            "storage": "file",
            // A full stream must refuse new messages, not drop old ones.
            "discard": "new",
            "num_replicas": self.replicas,
            "max_bytes": self.max_bytes.map_or(-1, |bytes| i64::try_from(bytes).unwrap_or(i64::MAX)),
        }));
        let window = self.duplicate_window.map_or(0, |window| nanos(window.min(LONGEST)));
        let queue = json!({ "retention": "workqueue", "duplicate_window": window });
        match stream {
            Stream::Jobs => common.with(queue),
            Stream::Dead => common,
            Stream::Notes => common.with(
                json!({ "max_msgs_per_subject": 1, "max_age": nanos(NOTE_LIFETIME), "discard": "old" }),
            ),
            // The server keeps schedules only in a stream that would drop, so producers see that it never has to.
            Stream::Delayed => {
                common.with(queue).with(json!({ "allow_msg_schedules": true, "discard": "old" }))
            }
        }
    }

    pub(super) fn consumer_config(&self, consumer: Consumer) -> Config {
        let common = Config::new(json!({
            "durable_name": consumer.name(),
            "deliver_policy": "all",
            "replay_policy": "instant",
            "ack_policy": "explicit",
            // At its own limit the server would only stop delivering, and tell whoever listens just then.
            "max_deliver": -1,
            // Each source has a pull waiting.
            "max_waiting": 65_536,
        }));
        common.with(match consumer {
            // Jobs that back off count as pending, so any limit would let them block the queue.
            Consumer::Workers => {
                json!({ "ack_wait": nanos(self.ack_wait.min(LONGEST)), "max_ack_pending": -1 })
            }
            Consumer::Movers => json!({
                "ack_wait": nanos(MOVE_WAIT),
                "max_ack_pending": MOST_MOVES,
                "filter_subject": self.subject(consumer.tail()),
            }),
        })
    }
}

pub(super) fn nanos(span: Duration) -> u64 {
    span.as_nanos().try_into().unwrap_or(u64::MAX)
}
