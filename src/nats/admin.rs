//! What an operator does with a queue: count its jobs, and list, replay and delete its dead letters.

use std::fmt;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use time::OffsetDateTime;

use super::api::Kept;
use super::broker::Broker;
use super::dead;
use super::delayed::count_due;
use super::error::{Error, require};
use super::headers::{self, DELIVERIES, FAILURE, Labels, REASON};
use super::layout::has_schedules;
use super::settings::{Consumer, Stream};
use super::text::unescape;
use super::wire::Packet;

/// A page of dead letters ends once it holds so many bytes.
const PAGE_BYTES: usize = 16 << 20;

/// A queue as its operator sees it, whatever its type of job. From [`Queue::admin`](super::Queue::admin).
///
/// Clones are cheap. While the server is away, a call keeps trying for 15 s or more, so give it a timeout if
/// somebody waits.
///
/// Connect to JetStream's own servers, not to a leaf node, if jobs take over three quarters of `max_payload`. Such
/// a letter is read as a message over that limit, and a leaf node of nats-server 2.15 then drops its link to the hub.
///
/// ```no_run
/// # async fn tidy(admin: actix_pool::nats::QueueAdmin) -> Result<(), actix_pool::nats::Error> {
/// let mut after = 0;
/// while let page @ [.., last] = &admin.dead_letters(after, 100).await?[..] {
///     for letter in page.iter().filter(|letter| letter.reason.contains("timed out")) {
///         admin.replay(letter.sequence).await?;
///     }
///     after = last.sequence;
/// }
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct QueueAdmin {
    broker: Arc<Broker>,
}

/// How many jobs a queue has, in all processes. The counts are read one after another.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct QueueCounts {
    /// Jobs that no process has fetched yet.
    pub ready: u64,
    /// Jobs that have been fetched and have not ended: they run, wait in a process, back off or were given back.
    pub active: u64,
    /// Jobs that are not yet due.
    pub delayed: u64,
    /// Dead letters.
    pub dead: u64,
    /// How long the oldest ready or active job has been queued. A delay does not count.
    pub oldest: Option<Duration>,
}

/// A job in a queue's dead-letter stream.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct DeadJob {
    /// Its place in that stream, by which it is replayed or deleted.
    pub sequence: u64,
    /// When it became a dead letter.
    pub time: SystemTime,
    /// `failed`, `lost`, `undecodable` or `unknown-version`. Later releases may add more.
    pub failure: String,
    /// What went wrong, for people.
    pub reason: String,
    /// How often it was delivered, for whatever cause.
    pub deliveries: u64,
    /// Its [id](super::Outgoing::id).
    pub id: Option<String>,
    /// Its [tenant](super::Outgoing::tenant).
    pub tenant: Option<String>,
    /// Its sender's [headers](super::Outgoing::header), sorted by name.
    pub headers: Vec<(String, String)>,
    /// The job's bytes, which are JSON unless it was undecodable. `None` if they were stored apart, and
    /// somebody has removed them.
    pub payload: Option<Vec<u8>>,
}

impl DeadJob {
    pub(super) fn read(letter: &Kept, payload: Option<Bytes>) -> Self {
        let text = |name| headers::get(&letter.packet.headers, name).unwrap_or_default();
        let Labels { id, tenant, headers } = Labels::read(&letter.packet.headers, None);
        Self {
            sequence: letter.sequence,
            time: letter.time.into(),
            failure: text(FAILURE).to_owned(),
            reason: unescape(text(REASON)),
            deliveries: text(DELIVERIES).parse().unwrap_or(0),
            id,
            tenant,
            headers,
            payload: payload.map(Vec::from),
        }
    }
}

impl QueueAdmin {
    pub(super) fn new(broker: Arc<Broker>) -> Self {
        Self { broker }
    }

    /// The queue's name.
    pub fn name(&self) -> &str {
        self.broker.name()
    }

    /// Counts the queue's jobs. The cost does not grow with their number.
    pub async fn counts(&self) -> Result<QueueCounts, Error> {
        let (broker, api) = (&*self.broker, self.broker.api());
        let (mut delayed, mut due, mut due_since) = (0, 0, None);
        let jobs = api.stream(&broker.stream_name(Stream::Jobs)).await?;
        if has_schedules(&jobs.config) {
            let stream = broker.stream_name(Stream::Delayed);
            delayed = match api.stream(&stream).await {
                Err(fault) if fault.is_missing() => 0,
                found => found?.state.messages,
            };
            due = count_due(broker).await?;
            if due > 0 {
                due_since = api.next(&stream, &broker.subject("due"), 1).await?.map(|first| first.time);
            }
        }
        let workers = broker.consumer(Consumer::Workers).await?;
        let since =
            (jobs.state.messages > 0).then_some(jobs.state.first_ts).into_iter().chain(due_since).min();
        let now = jobs.now.unwrap_or_else(OffsetDateTime::now_utc);
        Ok(QueueCounts {
            ready: workers.num_pending.saturating_add(due),
            active: workers.num_ack_pending,
            delayed: delayed.saturating_sub(due),
            dead: api.count(&self.stream(), &broker.subject("dead")).await?,
            oldest: since.map(|since| (now - since).try_into().unwrap_or_default()),
        })
    }

    /// Up to `limit` dead letters whose sequence is greater than `after`, oldest first. Begin with 0.
    ///
    /// A page ends early once it holds 16 MiB, so only an empty page is the last.
    pub async fn dead_letters(&self, after: u64, limit: usize) -> Result<Vec<DeadJob>, Error> {
        self.page(after, limit, |after| self.next_after(after)).await
    }

    /// Up to `limit` of the latest dead letters, newest first, and no more once they hold 16 MiB.
    pub async fn latest_dead_letters(&self, limit: usize) -> Result<Vec<DeadJob>, Error> {
        let last = self.broker.api().stream(&self.stream()).await?.state.last_seq;
        self.page(last.saturating_add(1), limit, |before| self.last_before(before)).await
    }

    /// Puts a dead letter's job back in the queue, with its labels and all its attempts, and removes the letter.
    ///
    /// Says `false` if there is no such letter. The letter goes only once the job is stored, so a replay that
    /// is interrupted loses nothing. Repeating it within the queue's `duplicate_window` adds no second job,
    /// unless the first try was refused or the job is within 128 bytes of the size limit.
    pub async fn replay(&self, sequence: u64) -> Result<bool, Error> {
        let Some(letter) = self.letter(sequence).await? else { return Ok(false) };
        self.check_replay().await?;
        self.replay_letter(&letter).await.map(|()| true)
    }

    /// Replays the dead letters that there are now, oldest first, and says how many.
    ///
    /// It stops if the server refuses. It goes past a letter that is too large for the queue or has lost its
    /// payload, and gives that error at the end.
    pub async fn replay_all(&self) -> Result<u64, Error> {
        // A job that fails again must not be replayed again.
        let last = self.check_replay().await?;
        let (mut after, mut replayed, mut passed_over) = (0, 0, None);
        while let Some(letter) = self.next_after(after).await?.filter(|letter| letter.sequence <= last) {
            after = letter.sequence;
            match self.replay_letter(&letter).await {
                Ok(()) => replayed += 1,
                Err(error @ (Error::TooLarge { .. } | Error::Invalid { .. })) => passed_over = Some(error),
                Err(error) => return Err(error),
            }
        }
        passed_over.map_or(Ok(replayed), Err)
    }

    /// Removes a dead letter for good. Says `false` if there is no such letter.
    pub async fn delete(&self, sequence: u64) -> Result<bool, Error> {
        let Some(letter) = self.letter(sequence).await? else { return Ok(false) };
        self.remove(&letter).await.map(|()| true)
    }

    /// Removes every dead letter for good, and says how many there were just before.
    pub async fn delete_all(&self) -> Result<u64, Error> {
        let letters = self.broker.api().count(&self.stream(), &self.broker.subject("dead")).await?;
        self.broker.api().purge(&self.stream(), None).await?;
        Ok(letters)
    }

    fn stream(&self) -> String {
        self.broker.stream_name(Stream::Dead)
    }

    async fn letter(&self, sequence: u64) -> Result<Option<Kept>, Error> {
        let found = self.broker.api().message(&self.stream(), sequence).await?;
        Ok(found.filter(|letter| letter.subject == self.broker.subject("dead")))
    }

    async fn next_after(&self, after: u64) -> Result<Option<Kept>, Error> {
        let Some(from) = after.checked_add(1) else { return Ok(None) };
        Ok(self.broker.api().next(&self.stream(), &self.broker.subject("dead"), from).await?)
    }

    /// The server searches only forwards. So this steps back ever further, and then halves the gap.
    async fn last_before(&self, before: u64) -> Result<Option<Kept>, Error> {
        // No letter is after `clear` and before `before`.
        let (mut clear, mut step, mut best) = (before.saturating_sub(1), 1_u64, None::<Kept>);
        loop {
            let floor = best.as_ref().map_or(0, |best| best.sequence);
            if floor >= clear {
                return Ok(best);
            }
            let after = if best.is_some() { floor.midpoint(clear) } else { clear.saturating_sub(step) };
            match self.next_after(after).await?.filter(|letter| letter.sequence < before) {
                Some(letter) => best = Some(letter),
                None => (clear, step) = (after, step.saturating_mul(2)),
            }
        }
    }

    async fn page<F>(&self, mut at: u64, limit: usize, next: impl Fn(u64) -> F) -> Result<Vec<DeadJob>, Error>
    where
        F: Future<Output = Result<Option<Kept>, Error>>,
    {
        let (mut page, mut bytes) = (Vec::new(), 0);
        while page.len() < limit
            && bytes < PAGE_BYTES
            && let Some(letter) = next(at).await?
        {
            let payload = dead::payload(&self.broker, &letter).await?;
            let apart = payload.as_ref().filter(|_| letter.packet.payload.is_empty()).map_or(0, Bytes::len);
            (at, bytes) = (letter.sequence, bytes + letter.packet.size() + apart);
            page.push(DeadJob::read(&letter, payload));
        }
        Ok(page)
    }

    /// Checks that jobs will be kept and letters can be removed, and gives the last letter's sequence.
    async fn check_replay(&self) -> Result<u64, Error> {
        self.broker.layout.stream(Stream::Jobs).await?;
        let dead = self.broker.api().stream(&self.stream()).await?;
        let problem = "the dead-letter stream must let a replayed letter be deleted";
        require(!dead.config.has("deny_delete") && !dead.config.has("sealed"), "deny_delete", problem)?;
        Ok(dead.state.last_seq)
    }

    async fn replay_letter(&self, letter: &Kept) -> Result<(), Error> {
        let Some(payload) = dead::payload(&self.broker, letter).await? else {
            let problem = format!("the payload of dead letter {} has been removed", letter.sequence);
            return Err(Error::Invalid { setting: "sequence", problem });
        };
        let id = format!("replay-{}-{}", letter.sequence, letter.time.unix_timestamp_nanos());
        self.broker.requeue(Packet::revived(&letter.packet.headers, payload), &id).await?;
        self.remove(letter).await
    }

    /// The letter goes first: a payload that is left over only takes room.
    async fn remove(&self, letter: &Kept) -> Result<(), Error> {
        let apart = dead::payload_apart(&self.broker, letter).await?;
        for message in [letter].into_iter().chain(&apart) {
            self.broker.api().delete(&self.stream(), message.sequence).await?;
        }
        Ok(())
    }
}

impl fmt::Debug for QueueAdmin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("QueueAdmin").field("queue", &self.name()).finish_non_exhaustive()
    }
}
