//! One pull at a time from a consumer: keeping to the server's limits, and every way in which a pull ends.

use std::time::{Duration, Instant};

use async_nats::Message;

use super::broker::{Broker, Spell};
use super::layout::PullLimits;
use super::settings::Consumer;
use crate::clock::later;

/// How long a pull waits on the server. One that is unanswered for twice as long is taken as lost.
///
/// It is out of step with round delays, such as [`RESPITE`](super::verdict::RESPITE), because a job's
/// delay and the next pull begin together. If a job falls due just as the only pull expires,
/// nats-server 2.9 puts it off for a whole `ack_wait`, and sends its latest job again as if it were new.
const EXPIRY: Duration = Duration::from_millis(1700);

/// The pause after a pull that could not be made.
const PAUSE: Duration = Duration::from_millis(250);

/// The least time from one empty pull to the next, however soon the consumer makes them expire.
const QUICKEST: Duration = Duration::from_millis(50);

/// The most jobs in one pull.
const MOST_JOBS: usize = 1024;

/// The most bytes in one pull, unless a single job may be larger. By default, the server cuts off a
/// client that is 64 MiB behind, and several sources may share one.
const MOST_BYTES: usize = 8 << 20;

/// More than a delivery's two subjects take, which count against a pull's bytes.
const SUBJECT_BYTES: usize = 4096;

const TROUBLE: &str = "cannot pull jobs, but will keep trying";

/// What a status from the server says of a pull.
#[derive(Debug, PartialEq)]
enum Notice {
    /// A sign of life.
    Open,
    Ended,
    /// Too few of its bytes are left for the next job.
    OutOfBytes,
    /// Its server has handed over or is stopping, and another pull will do.
    Moved,
    /// The consumer is missing, or has changed.
    Refused,
}

impl Notice {
    fn of(code: u16, description: &str) -> Self {
        match (code, description) {
            (100, _) => Self::Open,
            (404 | 408, _) | (409, "Batch Completed") => Self::Ended,
            (409, "Message Size Exceeds MaxBytes") => Self::OutOfBytes,
            (409, "Leadership Change" | "Server Shutdown") => Self::Moved,
            _ => Self::Refused,
        }
    }
}

/// A pull that the server has not finished with, or the pause after one.
struct Open {
    asked: usize,
    left: usize,
    began: Instant,
    ends: Option<Instant>,
    /// Whether the server owes an answer by then.
    is_awaited: bool,
}

/// The queue may have changed, and should be looked at.
#[must_use]
pub(super) struct Doubt(pub(super) bool);

pub(super) struct Puller {
    consumer: Consumer,
    prefix: String,
    /// Numbers the pulls, so that the end of an old one is not taken for the end of the latest.
    count: u64,
    open: Option<Open>,
    /// The next job is larger than a pull may be, and comes only to one that names no size.
    is_oversized: bool,
    trouble: Spell,
}

impl Puller {
    pub(super) fn new(broker: &Broker, consumer: Consumer) -> Self {
        let prefix = broker.client.new_inbox();
        Self { consumer, prefix, count: 0, open: None, is_oversized: false, trouble: Spell::default() }
    }

    /// What to subscribe to.
    pub(super) fn inboxes(&self) -> String {
        format!("{}.*", self.prefix)
    }

    fn inbox(&self) -> String {
        format!("{}.{}", self.prefix, self.count)
    }

    pub(super) fn is_open(&self) -> bool {
        self.open.is_some()
    }

    /// When to call [`Self::give_up`].
    pub(super) fn deadline(&self) -> Option<Instant> {
        self.open.as_ref()?.ends
    }

    /// Asks for up to so many jobs. With no `limits` nothing may be fetched, and this only pauses.
    pub(super) async fn pull(&mut self, broker: &Broker, jobs: usize, limits: Option<PullLimits>) {
        self.count += 1;
        let (mut asked, mut is_awaited) = (jobs.min(MOST_JOBS), false);
        if !broker.is_connected() {
            // The client would save pulls up, and send them all when it is.
            self.trouble.warn(broker, TROUBLE, &"the client is not connected");
        } else if let Some(limits) = limits {
            let most = MOST_BYTES.max(broker.client.max_payload().saturating_add(SUBJECT_BYTES));
            let size = match std::mem::take(&mut self.is_oversized) {
                true => (1, None),
                false => {
                    (asked.min(limits.jobs.unwrap_or(asked)), Some(most.min(limits.bytes.unwrap_or(most))))
                }
            };
            let wait = EXPIRY.min(limits.wait.unwrap_or(EXPIRY));
            (asked, is_awaited) =
                (size.0, broker.pull(self.consumer, self.inbox(), size, wait).await.is_ok());
        }
        let ends = after(if is_awaited { 2 * EXPIRY } else { PAUSE });
        self.open = Some(Open { asked, left: asked, began: now(), ends, is_awaited });
    }

    pub(super) fn job_came(&mut self) {
        self.trouble.end();
        self.open.take_if(|pull| {
            pull.left = pull.left.saturating_sub(1);
            pull.left == 0
        });
    }

    /// Hears a message that is no job.
    pub(super) fn status_came(&mut self, broker: &Broker, message: &Message) -> Doubt {
        let is_latest = *message.subject == *self.inbox();
        let Some((code, pull)) = message.status.zip(self.open.as_mut().filter(|_| is_latest)) else {
            return Doubt(false);
        };
        let description = message.description.as_deref().unwrap_or("no such consumer");
        let (status, is_empty) = (Notice::of(code.as_u16(), description), pull.left == pull.asked);
        let next_at = match status {
            Notice::Open => return Doubt(false),
            Notice::Ended | Notice::OutOfBytes => {
                self.trouble.end();
                self.is_oversized = is_empty && status == Notice::OutOfBytes;
                later(pull.began, QUICKEST).filter(|_| is_empty && status == Notice::Ended)
            }
            Notice::Moved => after(PAUSE),
            Notice::Refused => {
                self.trouble.warn(broker, TROUBLE, &format_args!("{code} {description}"));
                after(PAUSE)
            }
        };
        (pull.ends, pull.is_awaited) = (next_at, false);
        self.open.take_if(|_| next_at.is_none());
        Doubt(status == Notice::Refused)
    }

    pub(super) fn give_up(&mut self, broker: &Broker) -> Doubt {
        // A pull that is still being filled, over a slow line, is no trouble.
        let is_lost = self.open.take().is_some_and(|pull| pull.is_awaited && pull.left == pull.asked);
        if is_lost {
            self.trouble.warn(broker, TROUBLE, &"a pull got no answer");
        }
        Doubt(is_lost)
    }

    /// Whether the server may still send jobs.
    pub(super) fn is_awaited(&self) -> bool {
        self.open.as_ref().is_some_and(|pull| pull.is_awaited)
    }
}

/// The time on the clock of the runtime.
pub(super) fn now() -> Instant {
    tokio::time::Instant::now().into_std()
}

pub(super) fn after(delay: Duration) -> Option<Instant> {
    later(now(), delay)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_status_of_the_server_has_its_meaning() {
        for (code, description, status) in [
            (100, "Idle Heartbeat", Notice::Open),
            (404, "No Messages", Notice::Ended),
            (408, "Request Timeout", Notice::Ended),
            (408, "Interest Expired", Notice::Ended),
            (408, "Requests Pending", Notice::Ended),
            (409, "Batch Completed", Notice::Ended),
            (409, "Message Size Exceeds MaxBytes", Notice::OutOfBytes),
            (409, "Leadership Change", Notice::Moved),
            (409, "Server Shutdown", Notice::Moved),
            (400, "Bad Request - Priority Group missing", Notice::Refused),
            (409, "Consumer Deleted", Notice::Refused),
            (409, "Consumer is push based", Notice::Refused),
            (409, "Exceeded MaxRequestBatch of 25", Notice::Refused),
            (409, "Exceeded MaxRequestExpires of 1s", Notice::Refused),
            (409, "Exceeded MaxRequestMaxBytes of 1024", Notice::Refused),
            (409, "Exceeded MaxWaiting", Notice::Refused),
            (423, "Nats-Wrong-Pin-Id", Notice::Refused),
            (503, "", Notice::Refused),
            (599, "From A Later Server", Notice::Refused),
        ] {
            assert_eq!(Notice::of(code, description), status, "{code} {description}");
        }
    }
}
