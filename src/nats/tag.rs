//! Which stored job a delivery is.

use async_nats::{Message, Subject};

/// Names a stored job. The time tells apart the jobs of a stream that was deleted and made again.
#[derive(Clone, Copy, Debug, Hash, PartialEq, Eq)]
pub(super) struct Key {
    pub(super) sequence: u64,
    /// In Unix nanoseconds.
    pub(super) stored_at: u64,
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
    /// Takes the subject for its acknowledgement out of a message, if that is a delivery.
    pub(super) fn take(message: &mut Message) -> Option<(Self, Subject)> {
        message.reply.take().and_then(|ack| Some((Self::parse(&ack)?, ack)))
    }

    /// Reads `$JS.ACK.[domain.account.]stream.consumer.deliveries.sequence.delivery.time.pending[.…]`.
    pub(super) fn parse(subject: &str) -> Option<Self> {
        // As bytes, since a search for a character is slow to start, and these tokens are short.
        let rest = subject.strip_prefix("$JS.ACK.")?.as_bytes();
        let names = if rest.iter().filter(|byte| **byte == b'.').count() == 6 { 2 } else { 4 };
        let mut tokens = rest.split(|byte| *byte == b'.').skip(names);
        let mut number = |skipped| str::from_utf8(tokens.nth(skipped)?).ok()?.parse::<u64>().ok();
        let deliveries = number(0)?.try_into().ok()?;
        Some(Self { key: Key { sequence: number(0)?, stored_at: number(1)? }, deliveries })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_forms_of_acknowledgement_subject_are_read() {
        let tag = Some(Tag { key: Key { sequence: 7, stored_at: 99 }, deliveries: 2 });
        assert_eq!(Tag::parse("$JS.ACK.stream.workers.2.7.8.99.0"), tag);
        assert_eq!(Tag::parse("$JS.ACK._.account.stream.workers.2.7.8.99.0.token"), tag);
        assert_eq!(Tag::parse("$JS.ACK.stream.workers.2"), None);
    }
}
