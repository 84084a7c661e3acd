//! The jobs that a source holds: keeping them alive, and letting them go.
//!
//! An acknowledgement names only a place in a stream. If the stream has been deleted and made again, a late
//! one would remove the stranger's job that is now in that place. So:
//!
//! 1. A job is acknowledged at once only if it came, or its stream was seen to be the same, within [`FRESH`].
//! 2. Otherwise it waits, and is kept alive, until a look at the stream. One look serves all that wait.
//! 3. If the stream is another, the jobs from before it are forgotten.
//!
//! That also carries acknowledgements over an outage.

use std::collections::HashMap;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use async_nats::Subject;
use async_nats::jetstream::AckKind;
use futures::FutureExt;
use futures::future::BoxFuture;
use time::OffsetDateTime;

use super::broker::{Broker, Spell};
use super::pull::now;
use super::settings::Stream;
use super::tag::Key;
use crate::clock::{Alarm, later};

/// Too short for a stream to be deleted, made and filled. It also bounds how often a source looks.
const FRESH: Duration = Duration::from_millis(100);

/// The pause after a look that failed.
const PAUSE: Duration = Duration::from_millis(250);

/// How often `ack_wait` is read again, at least, in case an operator has shortened it.
const LONGEST_TICK: Duration = Duration::from_secs(1);

struct Entry {
    key: Key,
    /// Where its latest delivery is acknowledged.
    ack: Subject,
    came: Instant,
}

/// When a look began, and when the stream that it found was made, if it found one.
pub(super) struct Look(Instant, Option<OffsetDateTime>);

pub(super) enum Due {
    KeepAlive,
    Looked(Look),
}

pub(super) struct Held {
    broker: Arc<Broker>,
    /// By their place in the stream.
    jobs: HashMap<u64, Entry>,
    /// The jobs of step 2.
    ended: Vec<Key>,
    look: Option<BoxFuture<'static, Look>>,
    created: Option<OffsetDateTime>,
    seen: Option<Instant>,
    /// Nothing that was seen before this counts.
    doubted: Instant,
    kept_alive: Instant,
    tick: Option<Instant>,
    alarm: Alarm,
}

impl Held {
    pub(super) fn new(broker: Arc<Broker>) -> Self {
        Self {
            created: Some(broker.layout.facts().created),
            broker,
            jobs: HashMap::new(),
            ended: Vec::new(),
            look: None,
            seen: None,
            doubted: now(),
            kept_alive: now(),
            tick: None,
            alarm: Alarm::default(),
        }
    }

    /// Holds a job, and says whether it is new. After an outage the server may send one that is still here.
    pub(super) fn insert(&mut self, key: Key, ack: Subject) -> bool {
        let came = now();
        if self.tick.is_none() {
            self.kept_alive = came;
            self.set_tick();
        }
        self.jobs.insert(key.sequence, Entry { key, ack, came }).is_none_or(|old| old.key != key)
    }

    /// How many jobs have ended, and wait to be acknowledged.
    pub(super) fn unacknowledged(&self) -> usize {
        self.ended.len()
    }

    pub(super) fn doubt(&mut self) {
        self.doubted = now();
    }

    /// Steps 1 and 2.
    pub(super) async fn acknowledge(&mut self, key: Key) {
        let Some(entry) = self.jobs.get(&key.sequence) else { return };
        let seen = self.seen.map_or(entry.came, |seen| seen.max(entry.came));
        if seen >= self.doubted && now().saturating_duration_since(seen) < FRESH && self.broker.is_connected()
        {
            return self.release(key, AckKind::Ack).await;
        }
        self.ended.push(key);
        self.look.get_or_insert_with(|| look(Arc::clone(&self.broker)).boxed());
    }

    /// Lets a job go at once. A late refusal costs a stranger's job at most an early delivery.
    pub(super) async fn release(&mut self, key: Key, kind: AckKind) {
        if let std::collections::hash_map::Entry::Occupied(entry) = self.jobs.entry(key.sequence)
            && entry.get().key == key
        {
            self.broker.acknowledge(entry.remove().ack, kind).await;
        }
    }

    pub(super) fn poll_due(&mut self, cx: &mut Context<'_>) -> Poll<Due> {
        if self.alarm.rings(self.tick, cx) {
            return Poll::Ready(Due::KeepAlive);
        }
        let looked = self.look.as_mut().map_or(Poll::Pending, |look| look.poll_unpin(cx));
        self.look.take_if(|_| looked.is_ready());
        looked.map(Due::Looked)
    }

    pub(super) async fn attend(&mut self, due: Due) {
        match due {
            Due::KeepAlive => self.keep_alive().await,
            Due::Looked(look) => self.conclude(look).await,
        }
    }

    async fn keep_alive(&mut self) {
        if now().saturating_duration_since(self.kept_alive) >= self.period() {
            self.kept_alive = now();
            for entry in self.jobs.values().filter(|_| self.broker.is_connected()) {
                self.broker.acknowledge(entry.ack.clone(), AckKind::Progress).await;
            }
        }
        self.set_tick();
        self.tick.take_if(|_| self.jobs.is_empty());
    }

    fn period(&self) -> Duration {
        self.broker.layout.facts().ack_wait / 3
    }

    fn set_tick(&mut self) {
        self.tick = crate::clock::earliest(later(self.kept_alive, self.period()), later(now(), LONGEST_TICK));
    }

    /// Step 3.
    async fn conclude(&mut self, Look(began, created): Look) {
        if std::mem::replace(&mut self.created, created) != created || created.is_none() {
            // Only when it changes: a stream that was restored from a backup is younger than its jobs.
            self.jobs.retain(|_, entry| match created {
                Some(created) => i128::from(entry.key.stored_at) >= created.unix_timestamp_nanos(),
                None => entry.came >= began,
            });
        }
        self.seen = Some(began);
        for key in std::mem::take(&mut self.ended) {
            self.release(key, AckKind::Ack).await;
        }
    }
}

async fn look(broker: Arc<Broker>) -> Look {
    let (stream, mut trouble) = (broker.stream_name(Stream::Jobs), Spell::default());
    loop {
        let began = now();
        if broker.is_connected() {
            match broker.api().stream(&stream).await {
                Ok(info) => return Look(began, Some(info.created)),
                Err(fault) if fault.is_missing() => return Look(began, None),
                Err(fault) => trouble.warn(&broker, "cannot acknowledge jobs, but will keep trying", &fault),
            }
        }
        tokio::time::sleep(PAUSE).await;
    }
}
