//! Delayed jobs that the server has passed over.
//!
//! The server tries a schedule once. If it cannot store the copy just then, as in an account that is full, it keeps
//! the schedule, says nothing, and tries no more until it restarts. Storing the schedule anew has it try again.
//! No call finds such a job, so each source keeps reading through the stream, a little at a time.

use std::time::Duration;

use async_nats::header::NATS_EXPECTED_LAST_SUBJECT_SEQUENCE;
use time::OffsetDateTime;
use time::format_description::well_known::Rfc3339;
use tokio::time::sleep;

use super::api::Kept;
use super::broker::{Answer, Broker, Spell};
use super::delayed::schedule;
use super::error::Error;
use super::headers::{self, SCHEDULE};
use super::settings::Stream;
use super::wire::Packet;

/// The pause between two stretches, and how late a job must be.
const PERIOD: Duration = Duration::from_secs(5);

/// The most messages in one stretch, and the bytes at which it ends.
const MOST_MESSAGES: usize = 32;
const MOST_BYTES: usize = 256 << 10;

/// Never ends.
pub(super) async fn renew_overdue_jobs(broker: &Broker) {
    let (mut next, mut trouble) = (None, Spell::default());
    loop {
        sleep(PERIOD).await;
        if broker.layout.facts().has_schedules && broker.is_connected() {
            match read_stretch(broker, &mut next).await {
                Ok(()) => trouble.end(),
                Err(error) => trouble.warn(broker, "delayed jobs may be overdue, but are kept", &error),
            }
        }
    }
}

/// Goes on from the sequence `next`, and sets it for the stretch after.
async fn read_stretch(broker: &Broker, next: &mut Option<u64>) -> Result<(), Error> {
    let stream = broker.stream_name(Stream::Delayed);
    // The mover reports a stream that it cannot see.
    let Ok(info) = broker.api().stream(&stream).await else { return Ok(()) };
    let (first, last) = (info.state.first_seq, info.state.last_seq);
    // Sources begin at different places, so that more of them are through sooner.
    let next = next.get_or_insert_with(|| fastrand::u64(first..=last.max(first)));
    let (now, mut bytes) = (info.now.unwrap_or_else(OffsetDateTime::now_utc), 0);
    for _ in 0..MOST_MESSAGES {
        let Some(kept) = broker.api().next(&stream, ">", *next).await? else {
            *next = 0;
            break;
        };
        (*next, bytes) = (kept.sequence.saturating_add(1), bytes + kept.packet.size());
        if let Some(due) = due(&kept).filter(|due| now - kept.time.max(*due) >= PERIOD) {
            renew(broker, kept, due).await?;
        }
        if bytes >= MOST_BYTES {
            break;
        }
    }
    Ok(())
}

fn due(job: &Kept) -> Option<OffsetDateTime> {
    OffsetDateTime::parse(headers::get(&job.packet.headers, SCHEDULE)?.strip_prefix("@at ")?, &Rfc3339).ok()
}

/// A schedule replaces the one on its subject. It is refused if the server has got to that one meanwhile.
async fn renew(broker: &Broker, old: Kept, due: OffsetDateTime) -> Result<(), Error> {
    let Some(tail) = old.subject.strip_prefix(&broker.subject("")) else { return Ok(()) };
    let mut job = Packet::due_job(Some(&old.packet.headers), old.packet.payload);
    schedule(broker, &mut job, Some(due.into()))?;
    job.set(NATS_EXPECTED_LAST_SUBJECT_SEQUENCE.as_ref(), &old.sequence.to_string());
    match broker.offer(Stream::Delayed, tail, job).await? {
        Answer::Overtaken => Ok(()),
        answer => answer.sequence().map(drop),
    }
}
