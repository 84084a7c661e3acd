//! The slow paths of a delivery, which must store something before the job can be let go.
//!
//! Each gives a [`Verdict`] for the link to carry out. If the server cannot be reached or refuses, the
//! job is left in the queue to come again, so no path drops one.

use std::sync::Arc;
use std::time::Duration;

use async_nats::Message;

use super::broker::Broker;
use super::dead;
use super::error::{Error, require};
use super::headers::is_stripped;
use super::note::{Note, Standing};
use super::settings::Stream;
use super::tag::Tag;
use super::wire::{Failure, Kind, Packet, is_only_versioned, versioned};
use crate::policy::Retry;

/// How long a job stays away after trouble that is not its own, so that nothing spins.
pub(super) const RESPITE: Duration = Duration::from_secs(1);

/// A job as JetStream delivered it.
pub(super) struct Delivery {
    pub(super) tag: Tag,
    /// Which attempt this is, once its note has been read.
    pub(super) attempt: usize,
    /// Boxed, since a delivery is moved through several queues.
    pub(super) message: Box<Message>,
    /// Its only header said version 1, and has been taken off.
    was_versioned: bool,
}

impl Delivery {
    /// Most jobs have only the header that means the same as none. Freeing it at once, while it is in the cache,
    /// also spares each later step a search.
    pub(super) fn new(tag: Tag, mut message: Message) -> Self {
        let was_versioned = message.headers.take_if(|headers| is_only_versioned(headers)).is_some();
        Self { tag, attempt: 1, message: Box::new(message), was_versioned }
    }
}

/// What the link is to do with a delivery.
pub(super) enum Verdict {
    Run,
    RunAlone,
    /// It is noted as running alone, and must now do so.
    Marked,
    /// Send the reply if anybody waits for it, and take the job out of the queue.
    Ack(Option<Packet>),
    /// Have it delivered again after so long.
    Nak(Duration),
}

/// What the user's rules make of a failure.
#[derive(Clone, Copy)]
pub(super) enum Next {
    /// The source's own backoff.
    BackOff,
    After(Duration),
    Never,
}

/// A slow path to take.
pub(super) enum Errand {
    /// Look up its earlier deliveries.
    Review,
    /// Note that it is about to run alone.
    Mark,
    /// Return it after so long, at no cost to its attempts.
    GiveBack(Duration),
    /// An attempt failed, perhaps with an `Err` reply that the sender should get if it was the last.
    Fail(Failure, Option<Packet>, Next),
    /// No attempt could succeed.
    Reject(Failure),
}

impl Errand {
    pub(super) async fn run(
        self,
        broker: Arc<Broker>,
        retry: Retry,
        mut job: Delivery,
    ) -> (Delivery, Verdict) {
        let fallback = match self {
            Self::GiveBack(delay) => delay,
            Self::Fail(_, _, Next::After(delay)) => delay.max(RESPITE),
            Self::Fail(..) => retry.backoff.delay(job.tag.deliveries).max(RESPITE),
            Self::Review | Self::Mark | Self::Reject(_) => RESPITE,
        };
        let verdict = self.decide(&broker, retry, &mut job).await;
        let verdict = verdict.unwrap_or_else(|error| leave_queued(&broker, &error, fallback));
        (job, verdict)
    }

    async fn decide(self, broker: &Broker, retry: Retry, job: &mut Delivery) -> Result<Verdict, Error> {
        let Tag { key, deliveries } = job.tag;
        if job.was_versioned {
            job.message.headers = Some(versioned());
        }
        let mut note = Note::read(broker, job.tag).await?;
        job.attempt = note.attempt(deliveries);
        match self {
            Self::Review => match note.standing(deliveries, retry.attempts) {
                Standing::Run => Ok(Verdict::Run),
                Standing::RunAlone => Ok(Verdict::RunAlone),
                Standing::Failed => bury(broker, job, Failure::new(Kind::Failed, note.reason), None).await,
                Standing::Lost => {
                    let reason = "its process died or went silent, even when the job ran alone";
                    bury(broker, job, Failure::new(Kind::Lost, reason), None).await
                }
            },
            Self::Mark => {
                note.alone = true;
                note.write(broker, key).await.map(|()| Verdict::Marked)
            }
            Self::GiveBack(delay) => {
                note.give_back();
                note.write(broker, key).await.map(|()| Verdict::Nak(delay))
            }
            Self::Fail(failure, reply, next) => {
                (note.alone, note.is_final) = (false, matches!(next, Next::Never));
                note.failed = note.failed.saturating_add(1);
                note.reason.clone_from(&failure.reason);
                if note.failed < retry.attempts && !note.is_final {
                    note.write(broker, key).await?;
                    return Ok(Verdict::Nak(match next {
                        Next::After(delay) => delay,
                        Next::BackOff | Next::Never => retry.backoff.delay(note.failed),
                    }));
                }
                let error = match bury(broker, job, failure, reply).await {
                    Ok(verdict) => return Ok(verdict),
                    Err(error) => error,
                };
                // With this note it does not run again when it comes back, so it need not back off.
                note.write(broker, key).await?;
                Ok(leave_queued(broker, &error, RESPITE))
            }
            Self::Reject(failure) => {
                let buried = bury(broker, job, failure, None).await;
                if buried.is_err() {
                    // Or this delivery would count as lost, and the job be blamed for killing its process.
                    note.give_back();
                    note.write(broker, key).await?;
                }
                buried
            }
        }
    }
}

fn leave_queued(broker: &Broker, error: &Error, delay: Duration) -> Verdict {
    broker.warn("cannot store a job's note or dead letter, so it stays in the queue", error);
    Verdict::Nak(delay)
}

/// Stores the job's dead letter, and only then lets the job go.
async fn bury(
    broker: &Broker,
    job: &Delivery,
    failure: Failure,
    reply: Option<Packet>,
) -> Result<Verdict, Error> {
    if is_stripped(&job.message) {
        // A sender could have set that header too, so the stream has the last word.
        let stored = broker.api().message(&broker.stream_name(Stream::Jobs), job.tag.key.sequence).await?;
        let is_whole = stored.is_some_and(|stored| stored.packet.payload.is_empty());
        require(is_whole, "headers_only", "the consumer delivers jobs without their payloads")?;
    }
    dead::store(broker, &job.message, job.tag, &failure).await?;
    broker.warn("dead letter", &failure.reason);
    Ok(Verdict::Ack(Some(reply.unwrap_or_else(|| Packet::no_reply(&failure)))))
}
