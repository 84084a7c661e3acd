//! Version 1 of the wire format. Stored jobs outlive releases, so nothing here may change its meaning.

use async_nats::{HeaderMap, Message};
use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::error::Error;
use super::headers::{
    self, DELIVERIES, FAILURE, ID, JOB_ID, JOB_VERSION, Labels, REASON, REPLY, TENANT, VERSION,
};
use super::tag::Tag;
use super::text::{RESERVED, escape, is_token, unescape};
use crate::guard::catch;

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
    /// A job with labels that have been [checked](Labels::check).
    pub(super) fn job(payload: Bytes, labels: &Labels, reply_token: Option<&str>) -> Self {
        let mut job = Self { headers: versioned(), payload };
        labels.headers.iter().for_each(|(name, value)| headers::append(&mut job.headers, name, value));
        labels.id.iter().for_each(|id| job.set(ID, &escape(id)));
        labels.tenant.iter().for_each(|tenant| job.set(TENANT, &escape(tenant)));
        reply_token.iter().for_each(|token| job.set(REPLY, token));
        job
    }

    /// This job as one that will be stored again. The server drops `Nats-Msg-Id` when a job falls due.
    pub(super) fn keep_id(&mut self) {
        if let Some(id) = self.headers.get(ID).cloned() {
            self.headers.insert(JOB_ID, id);
        }
    }

    /// A job that has fallen due, less the headers of its schedule.
    pub(super) fn due_job(headers: Option<&HeaderMap>, payload: Bytes) -> Self {
        let mut job = Self { headers: HeaderMap::new(), payload };
        for (name, value) in headers.into_iter().flat_map(headers::lines) {
            if !name.contains(RESERVED) && !value.contains(RESERVED) {
                headers::append(&mut job.headers, name, value);
            }
        }
        job
    }

    /// The job of a dead letter, as it was published. Nobody waits for its reply any more.
    pub(super) fn revived(letter: &HeaderMap, payload: Bytes) -> Self {
        let mut job = Self { headers: HeaderMap::new(), payload };
        for (name, value) in headers::lines(letter).filter(|(_, value)| !value.contains(RESERVED)) {
            match name {
                JOB_VERSION => job.set(VERSION, value),
                JOB_ID | TENANT => job.set(name, value),
                _ if headers::is_users(name) => headers::append(&mut job.headers, name, value),
                _ => {}
            }
        }
        job
    }

    /// This job within `limit`, if need be without the two headers that a job can do without.
    pub(super) fn fitted(self, limit: usize) -> Result<Self, Error> {
        let mut job = self;
        if job.size() > limit {
            let mut fewer = HeaderMap::new();
            let lines =
                headers::lines(&job.headers).filter(|line| *line != (VERSION, "1") && line.0 != JOB_ID);
            lines.for_each(|(name, value)| headers::append(&mut fewer, name, value));
            job.headers = fewer;
        }
        let size = job.size();
        if size <= limit { Ok(job) } else { Err(Error::TooLarge { size, limit }) }
    }

    /// Sets one of the format's own headers.
    pub(super) fn set(&mut self, name: &str, value: &str) {
        self.headers.insert(name, async_nats::HeaderValue::from_lossy(value));
    }

    /// This job under the id of a move. An empty id of its own keeps that one from passing for it.
    pub(super) fn moved(&self, id: &str) -> Self {
        let mut moved = self.with_id(id);
        if headers::get(&self.headers, JOB_ID).is_none() {
            moved.set(JOB_ID, "");
        }
        moved
    }

    fn with_id(&self, id: &str) -> Self {
        let mut named = self.clone();
        named.set(ID, id);
        named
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
        let mut letter = Self { headers: failure.headers(), payload: job.payload.clone() };
        letter.set(DELIVERIES, &tag.deliveries.to_string());
        letter.set(ID, &tag.key.to_string());
        let own = [
            (JOB_VERSION, header(job, VERSION)),
            (JOB_ID, header(job, JOB_ID).or(header(job, ID))),
            (TENANT, header(job, TENANT)),
        ];
        let own = own.into_iter().filter_map(|(name, value)| Some((name, value?)));
        let users = job.headers.iter().flat_map(headers::lines).filter(|(name, _)| headers::is_users(name));
        let mut room = MOST_KEPT_HEADERS.min(limit / 4);
        for (name, value) in own.chain(users).filter(|(_, value)| !value.contains(RESERVED)) {
            if let Some(left) = room.checked_sub(headers::line_size(name, value)) {
                room = left;
                headers::append(&mut letter.headers, name, value);
            }
        }
        letter
    }

    /// This dead letter under an id that no other delivery of its job uses.
    pub(super) fn with_spare_id(&self, tag: Tag) -> Self {
        self.with_id(&format!("{}-{}", tag.key, tag.deliveries))
    }

    /// The bytes that count against the server's limits.
    pub(super) fn size(&self) -> usize {
        let lines = headers::lines(&self.headers).map(|(name, value)| headers::line_size(name, value));
        let frame = if self.headers.is_empty() { "" } else { "NATS/1.0\r\n\r\n" };
        frame.len() + lines.sum::<usize>() + self.payload.len()
    }
}

pub(super) fn is_only_versioned(headers: &HeaderMap) -> bool {
    headers::lines(headers).eq([(VERSION, "1")])
}

pub(super) fn versioned() -> HeaderMap {
    let mut headers = HeaderMap::new();
    headers.insert(VERSION, "1");
    headers
}

fn header<'a>(message: &'a Message, name: &str) -> Option<&'a str> {
    headers::get(message.headers.as_ref()?, name)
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_reason_is_cut_between_characters() {
        assert_eq!(Failure::new(Kind::Failed, "€".repeat(1000)).reason, "€".repeat(341));
    }
}
