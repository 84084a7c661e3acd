//! Jobs that run later.
//!
//! 1. The producer stores the job in a stream of its own, as one of the server's message schedules.
//! 2. At its time, the server replaces it with a copy on the subject `due` of the same stream.
//! 3. Any source moves that copy to the stream of jobs, and only then acknowledges it.
//!
//! The server could put the copy straight among the jobs only if they shared a stream. That stream could
//! then not refuse jobs when it is full, and a released worker, whose consumer has no filter, would run
//! every schedule at once.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use async_nats::header::NATS_EXPECTED_LAST_SEQUENCE;
use async_nats::jetstream::AckKind;
use async_nats::{Message, Subject, Subscriber};
use futures::StreamExt;
use time::OffsetDateTime;
use time::format_description::well_known::Rfc3339;
use tokio::time::{sleep, timeout, timeout_at};

use super::api::{Fault, StreamInfo};
use super::broker::{Answer, Broker, Spell};
use super::dead;
use super::error::{Error, require};
use super::headers::{SCHEDULE, is_stripped};
use super::layout::PullLimits;
use super::pull::Puller;
use super::settings::{Consumer, MOST_MOVES, Stream};
use super::tag::Tag;
use super::watch::report;
use super::wire::{Failure, Kind, Packet};

/// The year 2200. The server's times end in 2262, and it would take a later one as past.
const LATEST: Duration = Duration::from_secs(7_258_118_400);

/// How long a producer goes by its last look at a stream with no limits.
const TRUSTED: Duration = Duration::from_secs(1);

/// How often a producer tries for the room that it has seen, while others get in first.
const TRIES: usize = 100;

/// More than the stream adds to a message: its subject, and the record around it.
const OVERHEAD: u64 = 256;

/// How often a source asks whether any job has been delayed yet, and how long a due job stays away after trouble.
const PAUSE: Duration = Duration::from_secs(1);

/// How long a source moves jobs before it looks at their stream and consumer again.
const SHIFT: Duration = Duration::from_secs(10);

/// How long a count of the due jobs may take, and how long they go uncounted if it takes longer.
const COUNT_WAIT: Duration = Duration::from_secs(2);
const UNCOUNTED: Duration = Duration::from_secs(60);

/// Whether the server has message schedules. It may have been upgraded since the last look.
pub(super) async fn is_supported(broker: &Broker) -> Result<bool, Error> {
    if !broker.layout.facts().has_schedules {
        broker.layout.stream(Stream::Jobs).await?;
    }
    Ok(broker.layout.facts().has_schedules)
}

/// Adds the headers that make a job a schedule. `due` is `None` if it is beyond all times.
pub(super) fn schedule(broker: &Broker, job: &mut Packet, due: Option<SystemTime>) -> Result<(), Error> {
    let since_epoch = due.map(|due| due.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default());
    let since_epoch = since_epoch.unwrap_or(Duration::MAX);
    require(since_epoch <= LATEST, "delay", "use a time before the year 2200")?;
    let due = (OffsetDateTime::UNIX_EPOCH + since_epoch).format(&Rfc3339).map_err(Error::broker)?;
    job.set(SCHEDULE, &format!("@at {due}"));
    job.set("Nats-Schedule-Target", &broker.subject(Consumer::Movers.tail()));
    Ok(())
}

/// Step 1.
///
/// A stream with schedules drops its oldest messages at a limit. So if it has one, a job is sent only
/// while there is room, and on condition that nothing has been added since.
pub(super) async fn offer(broker: &Broker, mut job: Packet) -> Result<Answer, Error> {
    let tail = format!("delayed.{}", broker.new_token());
    let mut unlimited_at = broker.delaying.lock().await;
    let mut tries = 0..TRIES;
    while unlimited_at.is_none_or(|seen| seen.elapsed() >= TRUSTED) {
        let info = broker.layout.stream(Stream::Delayed).await?;
        if tries.start == 0 {
            broker.layout.consumer(Consumer::Movers).await?;
        }
        if !info.config.has("max_msgs") && !info.config.has("max_bytes") {
            *unlimited_at = Some(Instant::now());
            break;
        }
        job.set(NATS_EXPECTED_LAST_SEQUENCE.as_ref(), &info.state.last_seq.to_string());
        if !has_room(&info, job.size() as u64) {
            return Ok(Answer::Refused(Error::Broker("the stream of delayed jobs is full".into())));
        }
        match broker.offer(Stream::Delayed, &tail, job.clone()).await? {
            Answer::Overtaken if tries.next().is_some() => {
                sleep(Duration::from_millis(fastrand::u64(..10))).await
            }
            answer => return Ok(answer),
        }
    }
    drop(unlimited_at);
    broker.offer(Stream::Delayed, &tail, job).await
}

/// Half of each limit stays free, because in step 2 a job is there twice for a moment.
fn has_room(info: &StreamInfo, bytes: u64) -> bool {
    let fits = |limit, used: u64| info.config.limit(limit).is_none_or(|most| used <= most / 2);
    fits("max_msgs", info.state.messages.saturating_add(1))
        && fits("max_bytes", info.state.bytes.saturating_add(bytes).saturating_add(OVERHEAD))
}

/// How many jobs are due, and have not been moved.
pub(super) async fn count_due(broker: &Broker) -> Result<u64, Fault> {
    match broker.consumer(Consumer::Movers).await {
        Err(fault) if fault.is_missing() => Ok(0),
        found => Ok(found?.lag()),
    }
}

/// As [`count_due`], but 0 if there is no quick answer: a user who delays no jobs needs no permission to ask.
pub(super) async fn count_due_if_allowed(broker: &Broker) -> u64 {
    let has_just_failed = broker.due_unanswered.lock().is_some_and(|at| at.elapsed() < UNCOUNTED);
    if has_just_failed || !broker.layout.facts().has_schedules {
        return 0;
    }
    let counted = timeout(COUNT_WAIT, count_due(broker)).await.ok().and_then(Result::ok);
    *broker.due_unanswered.lock() = counted.is_none().then(Instant::now);
    counted.unwrap_or(0)
}

/// Step 3. Ends only with the client.
pub(super) async fn move_due_jobs(broker: &Arc<Broker>) {
    let puller = Puller::new(broker, Consumer::Movers);
    let Ok(inbox) = broker.client.subscribe(puller.inboxes()).await else { return };
    let mut mover = Mover { broker, puller, inbox, troubles: Default::default() };
    loop {
        let shift_ends = Instant::now() + SHIFT;
        let limits = mover.look().await;
        let mut goes_well = limits.is_some();
        while goes_well && Instant::now() < shift_ends {
            let Some(went_well) = mover.move_batch(limits).await else { return };
            goes_well = went_well;
        }
        if !goes_well {
            sleep(PAUSE).await;
        }
    }
}

struct Mover<'a> {
    broker: &'a Broker,
    puller: Puller,
    inbox: Subscriber,
    /// With the stream, with the consumer, and with a move.
    troubles: [Spell; 3],
}

impl Mover<'_> {
    /// Gives the consumer's limits, if there is a stream of delayed jobs and it is safe to pull from.
    async fn look(&mut self) -> Option<PullLimits> {
        let (broker, [stream, consumer, _]) = (self.broker, &mut self.troubles);
        if !broker.layout.facts().has_schedules || !broker.is_connected() {
            return None;
        }
        match broker.api().stream(&broker.stream_name(Stream::Delayed)).await {
            Ok(_) => {}
            Err(fault) if fault.is_missing() => return None,
            Err(fault) => {
                stream.warn(broker, "cannot look for delayed jobs, but will keep trying", &fault);
                return None;
            }
        }
        report(
            broker,
            stream,
            "delayed jobs may be refused or lost",
            broker.layout.stream(Stream::Delayed).await,
        );
        let movers = broker.layout.consumer(Consumer::Movers).await;
        report(broker, consumer, "no delayed job runs", movers).map(|info| PullLimits::of(&info.config))
    }

    /// Makes one pull, and moves what comes. Says whether the pull went well, or `None` if the client has closed.
    async fn move_batch(&mut self, limits: Option<PullLimits>) -> Option<bool> {
        let Self { broker, puller, inbox, troubles: [.., trouble] } = self;
        let (broker, mut is_doubted) = (*broker, false);
        puller.pull(broker, MOST_MOVES, limits).await;
        while let Some(deadline) = puller.deadline() {
            let mut arrivals = (&mut *inbox).ready_chunks(MOST_MOVES);
            let Ok(messages) = timeout_at(deadline.into(), arrivals.next()).await else {
                is_doubted |= puller.give_up(broker).0;
                break;
            };
            let mut moves = Vec::new();
            for mut message in messages? {
                if let Some((tag, ack)) = Tag::take(&mut message) {
                    puller.job_came();
                    moves.push(move_job(broker, message, tag, ack));
                } else {
                    is_doubted |= puller.status_came(broker, &message).0;
                }
            }
            let moved = futures::future::join_all(moves).await;
            match moved.iter().find_map(|moved| moved.as_ref().err()) {
                Some(error) => {
                    trouble.warn(broker, "cannot queue a job that is due, but will keep trying", error)
                }
                None if moved.is_empty() => {}
                None => trouble.end(),
            }
        }
        Some(!is_doubted)
    }
}

async fn move_job(broker: &Broker, due: Message, tag: Tag, ack: Subject) -> Result<(), Error> {
    let moved = if is_stripped(&due) {
        Err(Error::Broker("it came without its payload: turn off the consumer's `headers_only`".into()))
    } else {
        queue_or_bury(broker, &due, tag).await
    };
    broker.acknowledge(ack, if moved.is_ok() { AckKind::Ack } else { AckKind::Nak(Some(PAUSE)) }).await;
    moved
}

/// A job that the stream of jobs can never take would keep a place among the moves for good.
async fn queue_or_bury(broker: &Broker, due: &Message, tag: Tag) -> Result<(), Error> {
    let id = format!("due-{}", tag.key);
    let queue = || broker.requeue(Packet::due_job(due.headers.as_ref(), due.payload.clone()), &id);
    let mut queued = queue().await;
    if matches!(queued, Err(Error::TooLarge { .. })) {
        // The limit may have been raised since the last look.
        broker.layout.stream(Stream::Jobs).await?;
        queued = queue().await;
    }
    let Err(error @ Error::TooLarge { .. }) = queued else { return queued };
    let failure = Failure::new(Kind::Failed, format!("it fell due, and cannot be queued: {error}"));
    dead::store(broker, due, tag, &failure).await?;
    broker.warn("dead letter", &failure.reason);
    Ok(())
}
