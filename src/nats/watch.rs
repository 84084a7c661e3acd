//! Watching over a queue while a source serves it.
//!
//! Now and then, and whenever a pull goes wrong, the watch looks at every part. That makes what is missing,
//! logs what is amiss, and brings the limits up to date. If the server is slow to answer, the watch asks
//! whether it is there at all.

use std::pin::pin;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures::future::{Either, select};
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use super::broker::{Broker, Spell};
use super::error::Error;
use super::settings::{Consumer, Stream};

/// The bounds of the time between two rounds, which is a third of `ack_wait`.
const SOONEST: Duration = Duration::from_secs(1);
const LATEST: Duration = Duration::from_secs(10);

/// The least time between two rounds, however many pulls go wrong.
const PAUSE: Duration = Duration::from_millis(200);

/// How long a round may take before the server is pinged.
const SLOW: Duration = Duration::from_secs(1);

/// A pinged server has so many steps of time to send a byte. Steps, so that a pause of this process is only one.
const PING_STEPS: usize = 20;
const PING_STEP: Duration = Duration::from_millis(100);

/// Never ends. `doubt` calls for a round at once.
pub(super) async fn watch(broker: &Broker, doubt: &Notify) {
    let mut watch = Watch { broker, troubles: Default::default(), unclaimed: None };
    loop {
        if broker.is_connected() {
            let guard = async {
                loop {
                    sleep(SLOW).await;
                    leave_if_silent(broker).await;
                }
            };
            if let Either::Right((never, _)) = select(pin!(watch.round()), pin!(guard)).await {
                return never;
            }
        }
        sleep(PAUSE).await;
        let period = (broker.layout.facts().ack_wait / 3).clamp(SOONEST, LATEST);
        let _ = timeout(period - PAUSE, doubt.notified()).await;
    }
}

struct Watch<'a> {
    broker: &'a Broker,
    /// One for each look of a round.
    troubles: [Spell; 5],
    /// The first job of the stream, if at the last round the consumer had none to deliver.
    unclaimed: Option<u64>,
}

impl Watch<'_> {
    async fn round(&mut self) {
        let (broker, [jobs, workers, dead, notes, stranded]) = (self.broker, &mut self.troubles);
        let stream =
            report(broker, jobs, "jobs may be refused or lost", broker.layout.stream(Stream::Jobs).await);
        let consumer = broker.layout.consumer(Consumer::Workers).await;
        let consumer = report(broker, workers, "no job is fetched", consumer);
        report(broker, dead, "failed jobs stay in the queue", broker.layout.stream(Stream::Dead).await);
        report(broker, notes, "attempts are not counted", broker.layout.stream(Stream::Notes).await);

        let unclaimed = stream
            .zip(consumer)
            .filter(|(stream, consumer)| stream.state.messages > 0 && consumer.lag() == 0)
            .map(|(stream, _)| stream.state.first_seq);
        // Twice, since a job may end between the two looks.
        match std::mem::replace(&mut self.unclaimed, unclaimed).filter(|first| Some(*first) == unclaimed) {
            Some(first) => {
                let why =
                    format_args!("the first is at sequence {first}: delete the consumer, and they will run");
                stranded.warn(broker, "the stream has jobs that its consumer will not deliver", &why);
            }
            None => stranded.end(),
        }
    }
}

/// Logs the error of a look at a part, unless it is the same as last time.
pub(super) fn report<T>(
    broker: &Broker,
    spell: &mut Spell,
    effect: &str,
    look: Result<T, Error>,
) -> Option<T> {
    match &look {
        Ok(_) => spell.end(),
        Err(error @ Error::Invalid { setting, .. }) => {
            spell.warn(broker, &format!("{effect} until the setting `{setting}` is changed"), error);
        }
        Err(error) => spell.warn(broker, "cannot check the queue on the server, but will keep trying", error),
    }
    look.ok()
}

/// Has the client reconnect if its server sends nothing at all, as when it is frozen or cut off.
///
/// The client would notice by itself, but by default only after three minutes. A server that is there
/// answers a ping even while JetStream does not, and then the connection, which is the user's, is left alone.
async fn leave_if_silent(broker: &Broker) {
    let statistics = broker.client.statistics();
    let heard = || (statistics.in_bytes.load(Relaxed), statistics.connects.load(Relaxed));
    let before = heard();
    // Draining a subscription is the client's only call that sends a ping.
    let ping = async { broker.client.subscribe(broker.client.new_inbox()).await.ok()?.drain().await.ok() };
    let _ = timeout(PING_STEP, ping).await;
    for _ in 0..PING_STEPS {
        sleep(PING_STEP).await;
        if heard() != before || !broker.is_connected() {
            return;
        }
    }
    broker.warn("the server is silent, so the client reconnects", &"it did not answer a ping");
    let _ = broker.client.force_reconnect().await;
}
