//! What is known of a job's earlier deliveries.
//!
//! JetStream counts deliveries, but not how they ended: a failure, a job given back and a dead process
//! all look alike. So a source notes the first two in a stream, and the rest were *lost*. A job that
//! succeeds at its first delivery never has a note.

use async_nats::HeaderMap;
use serde::{Deserialize, Serialize};

use super::broker::Broker;
use super::error::Error;
use super::settings::Stream;
use super::tag::{Key, Tag};
use super::wire::{Packet, to_json};

/// Part of the wire format.
#[derive(Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(default)]
pub(super) struct Note {
    /// Attempts that failed.
    pub(super) failed: usize,
    /// Why the latest of them did.
    pub(super) reason: String,
    /// Deliveries that were given back.
    pub(super) returned: usize,
    /// The job was started alone, and has not been heard of since.
    pub(super) alone: bool,
    /// Its latest failure was final, whatever attempts it has left.
    #[serde(rename = "final", skip_serializing_if = "std::ops::Not::not")]
    pub(super) is_final: bool,
}

/// What to do with a job that has been delivered.
#[derive(Debug, PartialEq)]
pub(super) enum Standing {
    Run,
    /// It was lost so often that it may be what kills its processes. Running alone will tell.
    RunAlone,
    /// It has no attempt left, and is here only because its dead letter could not be stored.
    Failed,
    /// It was lost even when it ran alone.
    Lost,
}

/// How many lost deliveries make a job run alone. That run is then its last attempt.
fn most_lost(attempts: usize) -> usize {
    attempts.saturating_sub(1).max(1)
}

impl Note {
    /// An unreadable note must not block its job, which only gains attempts by losing it.
    pub(super) fn parse(json: &[u8]) -> Self {
        serde_json::from_slice(json).unwrap_or_default()
    }

    /// Which attempt a delivery is: each earlier one counts, unless it was given back.
    pub(super) fn attempt(&self, deliveries: usize) -> usize {
        deliveries.saturating_sub(self.returned).max(self.failed.saturating_add(1))
    }

    pub(super) fn standing(&self, deliveries: usize, attempts: usize) -> Standing {
        let lost = deliveries.saturating_sub(1).saturating_sub(self.failed).saturating_sub(self.returned);
        if self.is_final || self.failed >= attempts {
            Standing::Failed
        } else if self.alone {
            Standing::Lost
        } else if lost >= most_lost(attempts) {
            Standing::RunAlone
        } else {
            Standing::Run
        }
    }

    /// Counts a delivery that ended with no blame on the job.
    pub(super) fn give_back(&mut self) {
        self.alone = false;
        self.returned = self.returned.saturating_add(1);
    }

    pub(super) async fn read(broker: &Broker, tag: Tag) -> Result<Self, Error> {
        if tag.deliveries <= 1 {
            return Ok(Self::default());
        }
        let (stream, subject) = (broker.stream_name(Stream::Notes), broker.subject(&tail(tag.key)));
        match broker.api().last(&stream, &subject).await {
            Err(fault) if fault.is_missing() => Ok(Self::default()),
            found => Ok(found?.map(|note| Self::parse(&note.packet.payload)).unwrap_or_default()),
        }
    }

    pub(super) async fn write(&self, broker: &Broker, key: Key) -> Result<(), Error> {
        let packet = Packet { headers: HeaderMap::new(), payload: to_json(self).map_err(Error::Encode)? };
        broker.offer(Stream::Notes, &tail(key), packet).await?.sequence().map(drop)
    }

    pub(super) async fn erase(broker: &Broker, key: Key) {
        let (stream, subject) = (broker.stream_name(Stream::Notes), broker.subject(&tail(key)));
        if let Err(error) = broker.api().purge(&stream, Some(&subject)).await {
            broker.warn("cannot erase the note of an ended job", &error);
        }
    }
}

fn tail(key: Key) -> String {
    format!("notes.{key}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_lost_deliveries_make_a_job_run_alone() {
        let note = Note { failed: 2, returned: 10, ..Note::default() };
        assert_eq!([14, 15].map(|nth| note.standing(nth, 3)), [Standing::Run, Standing::RunAlone]);
        assert_eq!([1, 2].map(|nth| Note::default().standing(nth, 1)), [Standing::Run, Standing::RunAlone]);
    }

    #[test]
    fn no_number_of_deliveries_alone_makes_a_dead_letter() {
        assert_eq!(Note::default().standing(usize::MAX, 3), Standing::RunAlone);
        assert_eq!(Note { alone: true, ..Note::default() }.standing(4, 3), Standing::Lost);
        assert_eq!(Note { failed: 3, ..Note::default() }.standing(4, 3), Standing::Failed);
    }
}
