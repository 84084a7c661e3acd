//! A queue as a pool's source: its settings, and what each outcome means.

use std::any::Any;
use std::fmt;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use actix::Message;
use futures::FutureExt;
use serde::Serialize;
use tokio::task::JoinHandle;

use super::broker::Broker;
use super::details::{Delivered, FromDelivery};
use super::headers::tenant;
use super::link::{Line, Order};
use super::pace::Pace;
use super::session::Session;
use super::verdict::{Delivery, Errand, Next, RESPITE};
use super::wire::{Failure, Kind, Packet, decode, reply_token, to_json};
use crate::error::{JobError, Refusal};
use crate::guard::{catch, discard};
use crate::job::{JobOptions, RawOptions};
use crate::policy::{Backoff, Retry};
use crate::report::DeadLetter;
use crate::workload::{Private, Source};

const DEFAULT_RETRY: Retry = Retry::attempts(5)
    .backoff(Backoff::exponential(Duration::from_secs(1), Duration::from_secs(60)).jitter());

/// A [`Queue`](super::Queue)'s jobs, for [`Pool::serve`](crate::Pool::serve).
///
/// `serve` outlasts any outage of the server. It ends when the pool or the client closes, once the
/// last acknowledgement is sent, so await it before the process exits. If it is dropped instead,
/// unstarted jobs are given back, and running ones are delivered again after the queue's `ack_wait`.
/// Either way it first waits up to 1.7 s for its last fetch, which cannot be withdrawn.
///
/// Jobs are kept alive three times in each `ack_wait`, also in a paused or full pool. Acknowledgements are not
/// confirmed one by one: a job whose acknowledgement the server misses, as in a restart, runs again. `serve` logs
/// a warning if it ends with no sign that the server has heard the last ones.
///
/// Failed jobs go to the queue's dead-letter stream, not to the pool's dead letters. A letter that is refused is
/// tried again each second.
///
/// # When the queue changes
///
/// A source looks at the queue again after a third of `ack_wait` (1 to 10 s), and at once when a fetch goes
/// wrong. Lasting trouble is logged once. [`open`](super::QueueBuilder::open) lists the settings that are errors.
///
/// | What happens | The source |
/// |---|---|
/// | A stream or a consumer is deleted | warns, and makes it again with the settings that it last saw. To remove a queue, stop its workers first. With a new consumer, running jobs may be repeated and attempts begin anew |
/// | The stream of jobs is made anew while a job runs | drops that job's acknowledgement, which would remove a new job. It checks before it acknowledges any job that it has had for 100 ms |
/// | The consumer gets a setting that is an error | warns, and fetches nothing until that is changed |
/// | The dead-letter stream gets one | warns, and leaves failed jobs in the queue, unrun |
/// | Another stream gets one | warns, and goes on |
/// | `ack_wait` or a limit on fetches changes | follows it |
/// | The consumer has given up on a job, as under `max_deliver` | warns. Delete the consumer, and the job runs |
/// | A leader changes, or a fetch ends on its time or its bytes | fetches again, in silence |
/// | A fetch is refused or goes unanswered, or the client is disconnected | warns, and keeps trying. Acknowledgements wait for the server |
/// | The server is silent for 3 s of a look, and ignores a ping | warns, and has the client reconnect, for all who share it |
///
/// # Limits
///
/// - nats-server 2.9 mishandles a retry that does not fit in a fetch, or falls due just as one expires (every
///   1.7 s when idle). It waits for `ack_wait`, and another job may run an extra time, even with no attempt
///   left. No job is dropped.
/// - The server stores headers that are not well formed, but the client drops its connection on reading one, so
///   no source sees that job. At each redelivery it delays the jobs fetched with it, until you delete it from
///   the stream.
#[must_use = "a source does nothing until a pool serves it"]
pub struct QueueSource<M> {
    broker: Arc<Broker>,
    retry: Retry,
    prefetch: Option<usize>,
    options: Option<JobOptions<M>>,
    /// The source's own `retry_if` and `retry_after`.
    own_rules: RawOptions,
    /// Those, and for any that it lacks, the one that the pool has for this type of job.
    rules: Option<RawOptions>,
    pace: Pace,
    /// From the start of `serve` until every job is settled.
    session: Option<Session>,
    /// The link's task, which outlives the session by its last errands.
    link: Option<JoinHandle<()>>,
}

/// Tells a [`QueueSource`] which job has ended.
pub struct Receipt(Delivery);

impl<M> QueueSource<M> {
    pub(super) fn new(broker: Arc<Broker>) -> Self {
        let pace = Pace::new(Instant::now());
        Self {
            broker,
            retry: DEFAULT_RETRY,
            prefetch: None,
            options: None,
            own_rules: RawOptions::NONE,
            rules: None,
            pace,
            session: None,
            link: None,
        }
    }

    /// How often a job may fail before it is a dead letter, and how long it backs off in between.
    ///
    /// Attempts are counted across processes, which should agree on this setting. 0 attempts count as
    /// 1, and a backoff is at most 30 days. The default is 5 attempts, and 1 s doubling up to 60 s,
    /// with jitter. A retry in the pool's `options` runs within one delivery, and counts as one attempt here.
    /// A panic in the pool's `key_by` is a failure too.
    ///
    /// # Jobs that kill their process
    ///
    /// A dead process cannot say which of its jobs was to blame, so a lost delivery alone never makes a dead letter.
    ///
    /// 1. A job that has been lost `attempts − 1` times (at least once) must run alone. Its source stops fetching,
    ///    lets its other jobs end, notes on the server that this one is starting, and runs it.
    /// 2. If it ends, in success or failure, it is treated as any other job.
    /// 3. If it is lost again, the next process to receive it makes it a dead letter, unrun.
    ///
    /// So a fatal job kills `attempts` processes (two, if `attempts` is 1), and the jobs fetched beside it
    /// survive. What cannot be avoided:
    ///
    /// - A job that is running alone is blamed for whatever loses it then: an unrelated kill, an outage longer than
    ///   `ack_wait`, or a job from another source in the same process. It is kept as a dead letter even if it did
    ///   finish, or was only about to start.
    /// - While a job waits to run alone, and while it runs, that source's other workers are idle.
    /// - A failure or a return that cannot be noted, because the server is away, counts as a lost delivery.
    pub fn retry(mut self, retry: Retry) -> Self {
        self.retry = Retry { attempts: retry.attempts.max(1), ..retry };
        self
    }

    /// The most jobs that may wait in this process, beyond one for each worker.
    ///
    /// The default follows the pool's pace: about as many as it ends in 100 ms, up to 1,024. That is 0 for slow jobs,
    /// so no process hoards them. If quick and slow jobs share a queue, set a small number. The pool's `capacity`
    /// limits it too.
    pub fn prefetch(mut self, jobs: usize) -> Self {
        self.prefetch = Some(jobs);
        self
    }

    /// Counts an `Err` reply as a failure, like a crash or a timeout. Otherwise any reply is a success.
    ///
    /// A sender who waits gets the last attempt's reply.
    pub fn fail_on_err<T: 'static, E: 'static>(mut self) -> Self
    where
        M: Message<Result = Result<T, E>> + 'static,
    {
        self.options = Some(JobOptions::new().fail_on_err());
        self
    }

    /// Makes a failure final at once unless it passes `test`, as [`JobOptions::retry_if`] does for a local job.
    ///
    /// `test` gets the [attempt](Delivered::attempt) across all processes. A panic counts as `false`. The
    /// default is the `retry_if` that the pool has in its options for the type of job.
    pub fn retry_if(
        mut self,
        test: impl Fn(Result<&M::Result, &JobError>, usize) -> bool + Send + Sync + 'static,
    ) -> Self
    where
        M: Message + 'static,
    {
        self.own_rules.set_retry_if(test);
        self
    }

    /// Lets a failure name the delay before its next delivery, as [`JobOptions::retry_after`] does for a local job.
    ///
    /// `None` or a panic leaves the [backoff](Self::retry). A delay is at most 30 days, and the job waits on the
    /// server. The default is the `retry_after` that the pool has in its options for the type of job.
    pub fn retry_after(
        mut self,
        delay: impl Fn(Result<&M::Result, &JobError>) -> Option<Duration> + Send + Sync + 'static,
    ) -> Self
    where
        M: Message + 'static,
    {
        self.own_rules.set_retry_after(delay);
        self
    }

    /// Hands each job over as a [`Delivered`], with its attempt, its id, its tenant and its headers.
    ///
    /// The pool's `options` for the job are then those for `Delivered<M>`, not those for `M`.
    pub fn with_details(self) -> QueueSource<Delivered<M>> {
        let Self { broker, retry, prefetch, options, own_rules, rules, pace, session, link } = self;
        // These options look only at the reply, which is the same.
        let options = options.map(|options| {
            let mut same = JobOptions::default();
            same.raw = options.raw;
            same
        });
        QueueSource { broker, retry, prefetch, options, own_rules, rules, pace, session, link }
    }

    fn session(&mut self) -> &mut Session {
        self.session.get_or_insert_with(|| {
            let (line, link) = Line::open(&self.broker, self.retry);
            self.link = Some(link);
            Session::new(line)
        })
    }
}

impl<M> Source for QueueSource<M>
where
    M: Message<Result: Serialize + 'static> + FromDelivery,
{
    type Job = M;
    type Receipt = Receipt;

    fn hear_type_options(&mut self, _: Private, of_type: JobOptions<M>) {
        self.rules.insert(self.own_rules.clone()).inherit(&of_type.raw);
        // Even a pool with no room has to watch over the queue, and move the jobs that fall due.
        self.session();
    }

    // Decoding is taken not to. If it is slow, it delays the job before by as much.
    fn never_blocks(&self, _: Private) -> bool {
        true
    }

    fn poll_pull(&mut self, cx: &mut Context<'_>, room: usize) -> Poll<Option<(M, Receipt)>> {
        let session = self.session();
        while let Some(delivery) = ready!(session.poll_next(cx, room)) {
            match decode(&delivery.message) {
                Ok(job) => {
                    session.in_pool += 1;
                    let job = M::assemble(job, &delivery.message, delivery.attempt);
                    return Poll::Ready(Some((job, Receipt(delivery))));
                }
                Err(failure) => session.conclude(Order::Errand(delivery, Errand::Reject(failure))),
            }
        }
        Poll::Ready(None)
    }

    fn settle(
        &mut self,
        Receipt(job): Receipt,
        outcome: Result<M::Result, DeadLetter>,
    ) -> Option<DeadLetter> {
        let Some(session) = &mut self.session else { return outcome.err() };
        let limit = self.broker.client.max_payload();
        let order = match outcome {
            Ok(reply) => {
                let packet = reply_token(&job.message).map(|_| Packet::reply(to_json(&reply), limit));
                discard(reply);
                Order::Succeeded(job, packet)
            }
            Err(mut letter) => {
                if matches!(letter.reason, JobError::Stopped(_) | JobError::Refused(Refusal::Closed(_))) {
                    // The pool will say so too, but the inbox must close before a job goes back.
                    session.close();
                }
                let errand = if is_blameless(&letter) {
                    Errand::GiveBack(if session.closed { Duration::ZERO } else { RESPITE })
                } else {
                    let rules = self.rules.as_ref().unwrap_or(&self.own_rules);
                    failure::<M::Result>(&mut letter, rules, job.attempt, limit)
                };
                discard(letter);
                Order::Errand(job, errand)
            }
        };
        session.in_pool -= 1;
        session.conclude(order);
        self.pace.job_ended(Instant::now());
        None
    }

    fn prefetch(&self) -> usize {
        // A suspect is blamed if the process dies, so it must not lie waiting in a paused pool.
        if self.session.as_ref().is_some_and(Session::is_wary) {
            return 0;
        }
        self.prefetch.unwrap_or_else(|| self.pace.prefetch(Instant::now()))
    }

    fn options(&self, _: &M, Receipt(job): &Receipt) -> Option<JobOptions<M>> {
        let mut options = self.options.clone();
        if let Some(name) = job.message.headers.as_ref().and_then(tenant) {
            options.get_or_insert_default().raw.set_tenant(&name);
        }
        options
    }

    fn close(&mut self) {
        self.session.iter_mut().for_each(Session::close);
    }

    fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        self.session.take_if(|session| session.closed && session.in_pool == 0);
        if let (None, Some(link)) = (&self.session, &mut self.link) {
            let _ = ready!(link.poll_unpin(cx));
            self.link = None;
        }
        Poll::Ready(())
    }
}

/// Whether a job that ended without success was only kept from finishing.
fn is_blameless(letter: &DeadLetter) -> bool {
    match letter.reason {
        JobError::Cancelled | JobError::Shed | JobError::Stopped(_) => true,
        // Its `key_by` panicked, say, as it will in every process.
        JobError::Refused(Refusal::Invalid(_)) => false,
        _ => letter.job.attempt == 0,
    }
}

fn failure<R: Serialize + 'static>(
    letter: &mut DeadLetter,
    rules: &RawOptions,
    attempt: usize,
    limit: usize,
) -> Errand {
    let reply = letter.take_reply::<R>();
    let json = reply.as_ref().map(to_json);
    let next = rules.rare.as_deref().map_or(Next::BackOff, |rules| {
        let outcome = if reply.is_some() { Ok(&reply as &dyn Any) } else { Err(&letter.reason) };
        if rules.retry_if.as_ref().is_some_and(|test| catch(|| test(outcome, attempt)) != Ok(true)) {
            return Next::Never;
        }
        let named = rules.retry_after.as_ref().and_then(|delay| catch(|| delay(outcome)).ok()?);
        named.map_or(Next::BackOff, Next::After)
    });
    discard(reply);
    let reason = match &json {
        Some(Ok(json)) => format!("{}: {}", letter.reason, String::from_utf8_lossy(json)),
        _ => letter.reason.to_string(),
    };
    Errand::Fail(Failure::new(Kind::Failed, reason), json.map(|json| Packet::reply(json, limit)), next)
}

impl<M> fmt::Debug for QueueSource<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("QueueSource")
            .field("queue", &self.broker.name())
            .field("retry", &self.retry)
            .field("prefetch", &self.prefetch)
            .finish_non_exhaustive()
    }
}

impl fmt::Debug for Receipt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Receipt").field(&self.0.tag).finish()
    }
}
