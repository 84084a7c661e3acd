//! JetStream's API: the few calls that a queue makes, and the parts of their answers that it reads.
//!
//! Settings stay JSON, so that one which a newer server has added is neither an error nor lost.

use std::time::{Duration, Instant};

use async_nats::jetstream::context::RequestErrorKind;
use async_nats::jetstream::response::Response;
use async_nats::jetstream::{self, ErrorCode};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};
use time::OffsetDateTime;
use tokio::time::{sleep, timeout};

use super::error::Error;
use super::headers;
use super::wire::Packet;

/// How long a call is repeated while it gets no answer. A cluster takes up to 9 s to choose a leader.
const PATIENCE: Duration = Duration::from_secs(15);

/// How long the first try waits. A cluster drops some calls that race, so each try waits twice as long.
const FIRST_WAIT: Duration = Duration::from_secs(1);

/// The pause after a cluster has said that it is not ready.
pub(super) const PAUSE: Duration = Duration::from_millis(100);

/// The most bytes in a message that is safe to read from a stream, on a server with this `max_payload`.
///
/// It comes as base64 in JSON, and a leaf node drops its connection to the hub if that is over the limit.
pub(super) fn readable(max_payload: usize) -> usize {
    max_payload.saturating_sub(1024) / 4 * 3
}

/// Why a call has no result.
#[derive(Debug, thiserror::Error)]
pub(super) enum Fault {
    #[error(transparent)]
    Refused(jetstream::Error),
    #[error("`{0}` got no answer: the server is away, or the user lacks the permission")]
    Unanswered(String),
    #[error("`{0}` failed: {1}")]
    Failed(String, String),
}

impl Fault {
    pub(super) fn is(&self, code: ErrorCode) -> bool {
        matches!(self, Self::Refused(error) if error.error_code() == code)
    }

    /// Whether the stream or the consumer does not exist.
    pub(super) fn is_missing(&self) -> bool {
        self.is(ErrorCode::STREAM_NOT_FOUND) || self.is(ErrorCode::CONSUMER_NOT_FOUND)
    }

    /// Whether a cluster says this while it forms, or chooses a leader.
    fn may_pass(&self) -> bool {
        [
            ErrorCode::CLUSTER_NOT_AVAILABLE,
            ErrorCode::CLUSTER_NOT_LEADER,
            ErrorCode::CLUSTER_INCOMPLETE,
            ErrorCode::CLUSTER_NO_PEERS,
            ErrorCode::STREAM_OFFLINE,
        ]
        .into_iter()
        .any(|code| self.is(code))
    }
}

impl From<Fault> for Error {
    fn from(fault: Fault) -> Self {
        Self::broker(fault)
    }
}

/// The settings of a stream or a consumer, by the server's names.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
pub(super) struct Config(pub(super) Map<String, Value>);

impl Config {
    pub(super) fn new(settings: Value) -> Self {
        serde_json::from_value(settings).unwrap_or_default()
    }

    /// These settings, with `changes` in place of their own.
    pub(super) fn with(mut self, changes: Value) -> Self {
        self.0.extend(Self::new(changes).0);
        self
    }

    /// A number over 0. The server writes "no limit" as 0 or as -1.
    pub(super) fn limit(&self, name: &str) -> Option<u64> {
        self.0.get(name)?.as_u64().filter(|limit| *limit > 0)
    }

    pub(super) fn size(&self, name: &str) -> Option<usize> {
        self.limit(name)?.try_into().ok()
    }

    pub(super) fn span(&self, name: &str) -> Option<Duration> {
        self.limit(name).map(Duration::from_nanos)
    }

    pub(super) fn text(&self, name: &str) -> &str {
        self.0.get(name).and_then(Value::as_str).unwrap_or_default()
    }

    /// The texts of a list, or a lone one.
    pub(super) fn texts(&self, name: &str) -> impl Iterator<Item = &str> + use<'_> {
        let texts = match self.0.get(name) {
            Some(Value::Array(texts)) => texts.as_slice(),
            other => other.map(std::slice::from_ref).unwrap_or_default(),
        };
        texts.iter().filter_map(Value::as_str).filter(|text| !text.is_empty())
    }

    /// Whether a setting is on, or has any content.
    pub(super) fn has(&self, name: &str) -> bool {
        match self.0.get(name) {
            None | Some(Value::Null) => false,
            Some(Value::Bool(on)) => *on,
            Some(Value::Number(_)) => self.limit(name).is_some(),
            Some(Value::String(text)) => !text.is_empty(),
            Some(Value::Array(list)) => !list.is_empty(),
            Some(Value::Object(map)) => !map.is_empty(),
        }
    }
}

#[derive(Deserialize)]
pub(super) struct StreamInfo {
    pub(super) config: Config,
    #[serde(with = "time::serde::rfc3339")]
    pub(super) created: OffsetDateTime,
    pub(super) state: StreamState,
    /// The server's clock, from 2.10.
    #[serde(default, rename = "ts", with = "time::serde::rfc3339::option")]
    pub(super) now: Option<OffsetDateTime>,
}

#[derive(Deserialize)]
pub(super) struct StreamState {
    pub(super) messages: u64,
    pub(super) bytes: u64,
    pub(super) first_seq: u64,
    pub(super) last_seq: u64,
    #[serde(with = "time::serde::rfc3339")]
    pub(super) first_ts: OffsetDateTime,
    /// The messages on each subject that was asked for.
    #[serde(default)]
    pub(super) subjects: std::collections::HashMap<String, u64>,
}

#[derive(Deserialize)]
pub(super) struct ConsumerInfo {
    pub(super) config: Config,
    pub(super) num_pending: u64,
    pub(super) num_ack_pending: u64,
    #[serde(default)]
    pub(super) paused: bool,
}

impl ConsumerInfo {
    /// The messages that have not been acknowledged.
    pub(super) fn lag(&self) -> u64 {
        self.num_pending.saturating_add(self.num_ack_pending)
    }
}

/// A message that was read from a stream.
pub(super) struct Kept {
    pub(super) subject: String,
    pub(super) sequence: u64,
    pub(super) time: OffsetDateTime,
    pub(super) packet: Packet,
}

pub(super) struct Api(pub(super) jetstream::Context);

impl Api {
    async fn call_once<T: DeserializeOwned>(
        &self,
        subject: &str,
        body: &Value,
        wait: Duration,
    ) -> Result<T, Fault> {
        let failed = |problem: String| Fault::Failed(subject.to_owned(), problem);
        match timeout(wait, self.0.request::<_, _, Response<T>>(subject.to_owned(), body)).await {
            Ok(Ok(Response::Ok(answer))) => Ok(answer),
            Ok(Ok(Response::Err { error })) => Err(Fault::Refused(error)),
            Ok(Err(error)) if error.kind() == RequestErrorKind::NoResponders => Err(failed(
                "JetStream is not enabled for this account, domain or prefix, or is out of reach".into(),
            )),
            Ok(Err(error)) if error.kind() != RequestErrorKind::TimedOut => Err(failed(error.to_string())),
            _ => Err(Fault::Unanswered(subject.to_owned())),
        }
    }

    /// Makes a call that is safe to repeat, until it is answered or [`PATIENCE`] is used up.
    async fn call<T: DeserializeOwned>(&self, subject: String, body: Value) -> Result<T, Fault> {
        let (began, mut wait) = (Instant::now(), FIRST_WAIT);
        loop {
            match self.call_once(&subject, &body, wait).await {
                outcome if began.elapsed() >= PATIENCE => return outcome,
                Err(Fault::Unanswered(_)) => wait *= 2,
                Err(fault) if fault.may_pass() => sleep(PAUSE).await,
                outcome => return outcome,
            }
        }
    }

    pub(super) async fn stream(&self, stream: &str) -> Result<StreamInfo, Fault> {
        self.call(format!("STREAM.INFO.{stream}"), json!({})).await
    }

    /// How many of a stream's messages are on `subject`.
    pub(super) async fn count(&self, stream: &str, subject: &str) -> Result<u64, Fault> {
        let info: StreamInfo =
            self.call(format!("STREAM.INFO.{stream}"), json!({ "subjects_filter": subject })).await?;
        Ok(info.state.subjects.get(subject).copied().unwrap_or(0))
    }

    pub(super) async fn consumer(&self, stream: &str, name: &str) -> Result<ConsumerInfo, Fault> {
        self.call(format!("CONSUMER.INFO.{stream}.{name}"), json!({})).await
    }

    pub(super) async fn create_stream(&self, stream: &str, config: &Config) -> Result<StreamInfo, Fault> {
        self.call(format!("STREAM.CREATE.{stream}"), json!(config)).await
    }

    pub(super) async fn create_consumer(
        &self,
        stream: &str,
        name: &str,
        config: &Config,
    ) -> Result<ConsumerInfo, Fault> {
        // Without the action, a consumer that somebody has just made would be changed.
        let body = json!({ "stream_name": stream, "config": config, "action": "create" });
        self.call(format!("CONSUMER.CREATE.{stream}.{name}"), body).await
    }

    /// The message at `sequence`.
    pub(super) async fn message(&self, stream: &str, sequence: u64) -> Result<Option<Kept>, Fault> {
        if sequence == 0 { Ok(None) } else { self.read(stream, json!({ "seq": sequence })).await }
    }

    /// The first message on `subject` at or after `sequence`.
    pub(super) async fn next(
        &self,
        stream: &str,
        subject: &str,
        sequence: u64,
    ) -> Result<Option<Kept>, Fault> {
        self.read(stream, json!({ "seq": sequence.max(1), "next_by_subj": subject })).await
    }

    pub(super) async fn last(&self, stream: &str, subject: &str) -> Result<Option<Kept>, Fault> {
        self.read(stream, json!({ "last_by_subj": subject })).await
    }

    /// The client's own reader would keep only one value of a repeated header.
    async fn read(&self, stream: &str, which: Value) -> Result<Option<Kept>, Fault> {
        #[derive(Deserialize)]
        struct Found {
            message: Encoded,
        }

        #[derive(Deserialize)]
        struct Encoded {
            subject: String,
            seq: u64,
            #[serde(with = "time::serde::rfc3339")]
            time: OffsetDateTime,
            #[serde(default)]
            hdrs: String,
            #[serde(default)]
            data: String,
        }

        let call = format!("STREAM.MSG.GET.{stream}");
        let Encoded { subject, seq, time, hdrs, data } = match self.call::<Found>(call.clone(), which).await {
            Ok(found) => found.message,
            Err(fault) if fault.is(ErrorCode::NO_MESSAGE_FOUND) => return Ok(None),
            Err(fault) => return Err(fault),
        };
        let decode =
            |text| STANDARD.decode(text).map_err(|error| Fault::Failed(call.clone(), error.to_string()));
        let packet = Packet { headers: headers::parse(&decode(hdrs)?), payload: decode(data)?.into() };
        Ok(Some(Kept { subject, sequence: seq, time, packet }))
    }

    /// Succeeds if the message has gone, whoever removed it.
    pub(super) async fn delete(&self, stream: &str, sequence: u64) -> Result<(), Fault> {
        let body = json!({ "seq": sequence, "no_erase": true });
        match self.call::<IgnoredAny>(format!("STREAM.MSG.DELETE.{stream}"), body).await {
            // Versions differ in how they say that there is no such message.
            Err(fault @ Fault::Refused(_)) if self.message(stream, sequence).await?.is_some() => Err(fault),
            Ok(_) | Err(Fault::Refused(_)) => Ok(()),
            Err(fault) => Err(fault),
        }
    }

    /// Removes the messages on `subject`, or all. It is not repeated, since newer ones may have come.
    pub(super) async fn purge(&self, stream: &str, subject: Option<&str>) -> Result<(), Fault> {
        let body = subject.map_or(json!({}), |subject| json!({ "filter": subject }));
        self.call_once::<IgnoredAny>(&format!("STREAM.PURGE.{stream}"), &body, PATIENCE).await.map(drop)
    }
}
