//! Version 1 of the wire format. Stored jobs outlive releases, so nothing here may change its meaning.

use std::fmt::Write;

use async_nats::header::NATS_MESSAGE_ID;
use async_nats::{HeaderMap, Message};
use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::error::Error;
use crate::guard::catch;

const VERSION: &str = "Actix-Pool-Version";
const REPLY: &str = "Actix-Pool-Reply";
const FAILURE: &str = "Actix-Pool-Failure";
const REASON: &str = "Actix-Pool-Reason";
const DELIVERIES: &str = "Actix-Pool-Deliveries";
const JOB_ID: &str = "Actix-Pool-Job-Id";
const JOB_VERSION: &str = "Actix-Pool-Job-Version";
pub(super) const PAYLOAD_AT: &str = "Actix-Pool-Payload-At";

/// How the headers begin that the server acts on. Older servers find them even inside a value.
const RESERVED: &str = "Nats-";

/// The most bytes of a reason that are kept, before escaping.
const LONGEST_REASON: usize = 1024;

/// The most bytes of a job's own headers that its dead letter repeats.
const MOST_KEPT_HEADERS: usize = 16 * 1024;

/// Why a job, or its reply, came to nothing.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Kind {
    Failed,
    Lost,
    Undecodable,
    UnknownVersion,
    BadReply,
}

impl Kind {
    fn as_str(self) -> &'static str {
        match self {
            Self::Failed => "failed",
            Self::Lost => "lost",
            Self::Undecodable => "undecodable",
            Self::UnknownVersion => "unknown-version",
            Self::BadReply => "bad-reply",
        }
    }
}

/// A failure's kind, for programs, and its reason, for people.
pub(super) struct Failure {
    pub(super) kind: Kind,
    pub(super) reason: String,
}

impl Failure {
    pub(super) fn new(kind: Kind, reason: impl Into<String>) -> Self {
        let mut reason = reason.into();
        let end = (0..=LONGEST_REASON).rev().find(|end| reason.is_char_boundary(*end));
        reason.truncate(end.unwrap_or(0));
        Self { kind, reason }
    }

    fn headers(&self) -> HeaderMap {
        let mut headers = versioned();
        headers.insert(FAILURE, self.kind.as_str());
        headers.insert(REASON, escape(&self.reason));
        headers
    }
}

/// A message with no subject yet.
#[derive(Clone)]
pub(super) struct Packet {
    pub(super) headers: HeaderMap,
    pub(super) payload: Bytes,
}

impl Packet {
    pub(super) fn job(payload: Bytes, id: Option<&str>, reply_token: Option<&str>) -> Self {
        let mut headers = versioned();
        if let Some(id) = id {
            headers.insert(NATS_MESSAGE_ID, escape(id));
        }
        if let Some(token) = reply_token {
            headers.insert(REPLY, token);
        }
        Self { headers, payload }
    }

    /// A reply with the handler's answer, or with the reason that it cannot be sent.
    pub(super) fn reply(json: Result<Bytes, String>, limit: usize) -> Self {
        let problem = match json.map(|payload| Self { headers: versioned(), payload }) {
            Ok(reply) if reply.size() <= limit => return reply,
            Ok(reply) => format!("it takes {} bytes and the limit is {limit}", reply.size()),
            Err(problem) => format!("it cannot be written as JSON: {problem}"),
        };
        Self::no_reply(&Failure::new(Kind::BadReply, problem))
    }

    pub(super) fn no_reply(failure: &Failure) -> Self {
        Self { headers: failure.headers(), payload: Bytes::new() }
    }

    /// The job's dead letter. Its headers leave room within `limit`, but its payload may not fit.
    pub(super) fn dead_letter(job: &Message, tag: Tag, failure: &Failure, limit: usize) -> Self {
        let mut headers = HeaderMap::new();
        let mut room = MOST_KEPT_HEADERS.min(limit / 4);
        for (name, values) in job.headers.iter().flat_map(HeaderMap::iter) {
            let name = match name.as_ref() {
                "Nats-Msg-Id" => JOB_ID,
                VERSION => JOB_VERSION,
                name if name.starts_with("Actix-Pool-") || name.contains(RESERVED) => continue,
                name => name,
            };
            for value in values.iter().filter(|value| !value.as_str().contains(RESERVED)) {
                if let (Some(left), Ok(name)) = (
                    room.checked_sub(line_size(name, value.as_str())),
                    name.parse::<async_nats::HeaderName>(),
                ) {
                    room = left;
                    headers.append(name, value.clone());
                }
            }
        }
        for (name, values) in failure.headers().iter() {
            values.iter().for_each(|value| headers.insert(name.clone(), value.clone()));
        }
        headers.insert(DELIVERIES, tag.deliveries.to_string());
        headers.insert(NATS_MESSAGE_ID, tag.key.to_string());
        Self { headers, payload: job.payload.clone() }
    }

    /// This dead letter under an id that no other delivery of its job uses.
    pub(super) fn with_spare_id(&self, tag: Tag) -> Self {
        let mut letter = self.clone();
        letter.headers.insert(NATS_MESSAGE_ID, format!("{}-{}", tag.key, tag.deliveries));
        letter
    }

    /// The bytes that count against the server's limits.
    pub(super) fn size(&self) -> usize {
        let lines = self.headers.iter().flat_map(|(name, values)| {
            values.iter().map(move |value| line_size(name.as_ref(), value.as_str()))
        });
        "NATS/1.0\r\n\r\n".len() + lines.sum::<usize>() + self.payload.len()
    }
}

fn line_size(name: &str, value: &str) -> usize {
    name.len() + ": \r\n".len() + value.len()
}

fn versioned() -> HeaderMap {
    let mut headers = HeaderMap::new();
    headers.insert(VERSION, "1");
    headers
}

fn header<'a>(message: &'a Message, name: &str) -> Option<&'a str> {
    Some(message.headers.as_ref()?.get(name)?.as_str())
}

pub(super) fn to_json(value: &impl Serialize) -> Result<Bytes, String> {
    catch(|| serde_json::to_vec(value))?.map(Bytes::from).map_err(|error| error.to_string())
}

/// Reads the payload of a job or a reply.
pub(super) fn decode<T: DeserializeOwned>(message: &Message) -> Result<T, Failure> {
    if let Some(version) = header(message, VERSION).filter(|version| *version != "1") {
        let reason = format!("this release reads version 1 of the format, not version {version}");
        return Err(Failure::new(Kind::UnknownVersion, reason));
    }
    catch(|| serde_json::from_slice(&message.payload).map_err(|error| error.to_string()))
        .and_then(|decoded| decoded)
        .map_err(|problem| Failure::new(Kind::Undecodable, format!("cannot decode the JSON: {problem}")))
}

pub(super) fn read_reply<R: DeserializeOwned>(reply: &Message) -> Result<R, Error> {
    let reason = || unescape(header(reply, REASON).unwrap_or_default());
    match header(reply, FAILURE) {
        None => decode(reply).map_err(|failure| Error::BadReply(failure.reason)),
        Some(kind) if kind == Kind::BadReply.as_str() => Err(Error::BadReply(reason())),
        Some(_) => Err(Error::DeadLettered(reason())),
    }
}

/// The last token of the subject where the job's sender waits. A job cannot name any other subject.
pub(super) fn reply_token(job: &Message) -> Option<&str> {
    header(job, REPLY).filter(|token| is_token(token))
}

/// Whether `text` is safe as one token of a subject, and as part of a stream's name.
pub(super) fn is_token(text: &str) -> bool {
    (1..=64).contains(&text.len())
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
}

/// Percent-encodes whatever a header's value would lose, or the server might act on.
fn escape(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for (at, byte) in text.bytes().enumerate() {
        let plain = match byte {
            b'%' => false,
            b' ' => at != 0 && at != text.len() - 1,
            b'-' => !text.as_bytes()[..=at].ends_with(RESERVED.as_bytes()),
            _ => byte.is_ascii_graphic(),
        };
        if plain {
            escaped.push(byte.into());
        } else {
            let _ = write!(escaped, "%{byte:02X}");
        }
    }
    escaped
}

fn unescape(text: &str) -> String {
    let mut pieces = text.split('%');
    let mut bytes = Vec::from(pieces.next().unwrap_or_default());
    for piece in pieces {
        let coded = piece.get(..2).and_then(|hex| u8::from_str_radix(hex, 16).ok());
        bytes.push(coded.unwrap_or(b'%'));
        bytes.extend(piece.bytes().skip(if coded.is_some() { 2 } else { 0 }));
    }
    String::from_utf8_lossy(&bytes).into_owned()
}

/// Names a stored job. The time tells apart the jobs of a stream that was deleted and made again.
#[derive(Clone, Copy, Debug, Hash, PartialEq, Eq)]
pub(super) struct Key {
    sequence: u64,
    stored_at: u64,
}

impl std::fmt::Display for Key {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}-{}", self.sequence, self.stored_at)
    }
}

/// What JetStream says of a delivery, in the subject that takes its acknowledgement.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Tag {
    pub(super) key: Key,
    /// How often the job has been delivered, this time included.
    pub(super) deliveries: usize,
}

impl Tag {
    /// Reads `$JS.ACK.[domain.account.]stream.consumer.deliveries.sequence.delivery.time.pending[.…]`.
    pub(super) fn parse(subject: &str) -> Option<Self> {
        let tokens = subject.strip_prefix("$JS.ACK.")?.split('.');
        let names = if tokens.clone().count() == 7 { 2 } else { 4 };
        let mut tokens = tokens.skip(names);
        let deliveries = tokens.next()?.parse().ok()?;
        let key = Key { sequence: tokens.next()?.parse().ok()?, stored_at: tokens.nth(1)?.parse().ok()? };
        Some(Self { key, deliveries })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn escaped_text_is_inert_and_comes_back_whole() {
        for (text, escaped) in [
            ("order-17: a b", "order-17: a b"),
            (" a\r\nb ", "%20a%0D%0Ab%20"),
            ("Nats-Rollup: all", "Nats%2DRollup: all"),
            ("5%41 é", "5%2541 %C3%A9"),
        ] {
            assert_eq!((escape(text).as_str(), unescape(escaped).as_str()), (escaped, text));
        }
        assert_eq!(unescape("100% %é%"), "100% %é%");
    }

    #[test]
    fn a_long_reason_is_cut_between_characters() {
        assert_eq!(Failure::new(Kind::Failed, "€".repeat(1000)).reason, "€".repeat(341));
    }

    #[test]
    fn both_forms_of_acknowledgement_subject_are_read() {
        let tag = Some(Tag { key: Key { sequence: 7, stored_at: 99 }, deliveries: 2 });
        assert_eq!(Tag::parse("$JS.ACK.stream.workers.2.7.8.99.0"), tag);
        assert_eq!(Tag::parse("$JS.ACK._.account.stream.workers.2.7.8.99.0.token"), tag);
        assert_eq!(Tag::parse("$JS.ACK.stream.workers.2"), None);
    }
}
