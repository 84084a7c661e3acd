//! Storing a dead letter, so surely that its job may then leave the queue.
//!
//! The stream is looked at each time, since some settings make it confirm a letter and then drop it or another.
//!
//! 1. A payload that does not fit beside the headers is stored first, on its own.
//! 2. The letter is sent under its job's key, so that a job that comes twice leaves one letter.
//! 3. If the server knows that id, the earlier letter is read back: the server also remembers the ids of
//!    letters that were removed, or never stored. Unless it is whole, the letter goes under a spare id.
//! 4. A payload that surely has no letter is removed, or each try would take more of a full stream's room.
//!    One that has a letter is looked for again, since a purge may have come between the two.

use async_nats::{HeaderMap, Message};
use bytes::Bytes;

use super::api::{Fault, Kept};
use super::broker::{Answer, Broker};
use super::error::Error;
use super::headers::{self, ID, PAYLOAD_AT};
use super::settings::Stream;
use super::tag::Tag;
use super::wire::{Failure, Packet};

/// Succeeds only if the stream has a letter of this job, with its payload.
pub(super) async fn store(broker: &Broker, job: &Message, tag: Tag, failure: &Failure) -> Result<(), Error> {
    let limit = broker.size_limit(broker.layout.stream(Stream::Dead).await?.config.size("max_msg_size"));
    let (mut letter, stream) =
        (Packet::dead_letter(job, tag, failure, limit), broker.stream_name(Stream::Dead));
    let payload = letter.payload.clone();
    if letter.with_spare_id(tag).size() <= limit {
        return offer(broker, tag, letter, &payload).await?.into_result();
    }
    let _turn = broker.splitting.lock().await;
    // The payload fitted once, so with no headers it fits again.
    let bare = Packet { headers: HeaderMap::new(), payload: std::mem::take(&mut letter.payload) };
    let payload_at = broker.offer(Stream::Dead, "dead.payload", bare).await?.sequence()?;
    letter.headers.insert(PAYLOAD_AT, payload_at.to_string());
    // With no answer the letter may be stored, so its payload stays.
    let outcome = offer(broker, tag, letter, &payload).await?;
    if matches!(outcome, Outcome::Stored) {
        // Not by reading it: it is over what is `readable`.
        if broker.api().stream(&stream).await.is_ok_and(|info| info.state.first_seq > payload_at) {
            return Err(Error::Broker("the payload was removed while its dead letter was stored".into()));
        }
    } else if let Err(error) = broker.api().delete(&stream, payload_at).await {
        broker.warn("cannot remove a payload that no dead letter refers to", &error);
    }
    outcome.into_result()
}

enum Outcome {
    Stored,
    /// An earlier delivery left a whole letter.
    StoredBefore,
    NotStored(Error),
}

impl Outcome {
    fn into_result(self) -> Result<(), Error> {
        match self {
            Self::Stored | Self::StoredBefore => Ok(()),
            Self::NotStored(error) => Err(error),
        }
    }
}

/// Steps 2 and 3.
async fn offer(broker: &Broker, tag: Tag, letter: Packet, payload: &Bytes) -> Result<Outcome, Error> {
    let answer = match broker.offer(Stream::Dead, "dead", letter.clone()).await? {
        Answer::Duplicate(at) if read_payload(broker, tag, at).await.as_ref() == Some(payload) => {
            return Ok(Outcome::StoredBefore);
        }
        Answer::Duplicate(_) | Answer::IdTaken => {
            broker.offer(Stream::Dead, "dead", letter.with_spare_id(tag)).await?
        }
        answer @ (Answer::Stored(_) | Answer::Overtaken | Answer::Refused(_)) => answer,
    };
    Ok(answer.sequence().map_or_else(Outcome::NotStored, |_| Outcome::Stored))
}

/// The payload of the job's letter at `sequence`. What cannot be read counts as gone, at the cost of a copy.
async fn read_payload(broker: &Broker, tag: Tag, sequence: u64) -> Option<Bytes> {
    let letter = broker.api().message(&broker.stream_name(Stream::Dead), sequence).await.ok()??;
    if headers::get(&letter.packet.headers, ID)? != tag.key.to_string() {
        return None;
    }
    payload(broker, &letter).await.ok()?
}

/// A letter's payload, wherever it is kept, unless it has been removed.
pub(super) async fn payload(broker: &Broker, letter: &Kept) -> Result<Option<Bytes>, Fault> {
    match headers::get(&letter.packet.headers, PAYLOAD_AT) {
        Some(_) => Ok(payload_apart(broker, letter).await?.map(|apart| apart.packet.payload)),
        None => Ok(Some(letter.packet.payload.clone())),
    }
}

/// The message that holds a letter's payload, if it has one. No header can make another letter pass for that.
pub(super) async fn payload_apart(broker: &Broker, letter: &Kept) -> Result<Option<Kept>, Fault> {
    let at = headers::get(&letter.packet.headers, PAYLOAD_AT).and_then(|at| at.parse().ok());
    let Some(at) = at else { return Ok(None) };
    let found = broker.api().message(&broker.stream_name(Stream::Dead), at).await?;
    Ok(found.filter(|apart| apart.subject != broker.subject("dead")))
}
