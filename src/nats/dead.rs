//! Storing a dead letter, so surely that its job may then leave the queue.
//!
//! 1. A payload that does not fit beside the headers is stored first, on its own.
//! 2. The letter is sent under its job's key, so that a job that comes twice leaves one letter.
//! 3. If the server knows that id, the earlier letter is read back: the server also remembers the ids of
//!    letters that were removed, or never stored. Unless it is whole, the letter goes under a spare id.
//! 4. A payload that surely has no letter is removed, or each try would take more of a full stream's room.
//!    One that has a letter is looked for again, since a purge may have come between the two.

use async_nats::HeaderMap;
use async_nats::header::NATS_MESSAGE_ID;
use async_nats::jetstream::stream::RawMessageErrorKind;
use bytes::Bytes;

use super::broker::{Answer, Broker};
use super::error::Error;
use super::wire::{PAYLOAD_AT, Packet, Tag};

/// Succeeds only if the stream has a letter of this job, with its payload.
pub(super) async fn store(broker: &Broker, tag: Tag, mut letter: Packet) -> Result<(), Error> {
    let payload = letter.payload.clone();
    if letter.with_spare_id(tag).size() <= broker.dead_letter_limit() {
        return offer(broker, tag, letter, &payload).await?.into_result();
    }
    let _turn = broker.splitting.lock().await;
    // The payload fitted once, so with no headers it fits again.
    let bare = Packet { headers: HeaderMap::new(), payload: std::mem::take(&mut letter.payload) };
    let payload_at = broker.offer(&broker.dead, "dead.payload", bare).await?.sequence()?;
    letter.headers.insert(PAYLOAD_AT, payload_at.to_string());
    // With no answer the letter may be stored, so its payload stays.
    let outcome = offer(broker, tag, letter, &payload).await?;
    if matches!(outcome, Outcome::Stored) {
        let read = broker.dead.get_raw_message(payload_at).await;
        if read.is_err_and(|error| error.kind() == RawMessageErrorKind::NoMessageFound) {
            return Err(Error::Broker("the payload was removed while its dead letter was stored".into()));
        }
    } else if let Err(error) = broker.dead.delete_message(payload_at).await {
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
    let answer = match broker.offer(&broker.dead, "dead", letter.clone()).await? {
        Answer::Duplicate(at) if read_payload(broker, tag, at).await.as_ref() == Some(payload) => {
            return Ok(Outcome::StoredBefore);
        }
        Answer::Duplicate(_) | Answer::IdTaken => {
            broker.offer(&broker.dead, "dead", letter.with_spare_id(tag)).await?
        }
        answer @ (Answer::Stored(_) | Answer::Refused(_)) => answer,
    };
    Ok(answer.sequence().map_or_else(Outcome::NotStored, |_| Outcome::Stored))
}

/// The payload of the job's letter at `sequence`. What cannot be read counts as gone, at the cost of a copy.
async fn read_payload(broker: &Broker, tag: Tag, sequence: u64) -> Option<Bytes> {
    let letter = broker.dead.get_raw_message(sequence).await.ok()?;
    if letter.headers.get(NATS_MESSAGE_ID)?.as_str() != tag.key.to_string() {
        return None;
    }
    match letter.headers.get(PAYLOAD_AT) {
        Some(at) => Some(broker.dead.get_raw_message(at.as_str().parse().ok()?).await.ok()?.payload),
        None => Some(letter.payload),
    }
}
