//! The soak's jobs, the ways in which they are sent, and the count of what became of them.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use actix::Message;
use actix_pool::{AsyncHandler, Gathered, JobContext, JobError, Pool, Retry, Stateful};
use futures::executor::block_on;

/// A prime, so that crashes meet every way of sending.
pub const CRASH_EVERY: u64 = 997;
const CRASH: &str = "a planned crash";
const HOUR: Duration = Duration::from_secs(3600);

/// One bit for each job.
pub struct Bitmap(Vec<AtomicU64>);

impl Bitmap {
    fn new(bits: u64) -> Self {
        // Set bits mean "not yet", so that every page is resident from the start.
        Self((0..bits.div_ceil(64)).map(|_| AtomicU64::new(u64::MAX)).collect())
    }

    /// Marks a job, and says whether it was unmarked.
    fn mark(&self, job: u64) -> bool {
        let bit = 1 << (job % 64);
        self.0[(job / 64) as usize].fetch_and(!bit, Relaxed) & bit != 0
    }

    pub fn marked(&self) -> u64 {
        self.0.iter().map(|word| u64::from(word.load(Relaxed).count_zeros())).sum()
    }
}

/// What happened, counted apart from the pool's own stats.
pub struct Tally {
    /// A job is marked by the attempt that ends it, or by its sender if it was cancelled before that.
    pub done: Bitmap,
    pub doubled: AtomicU64,
    /// Handlers that have panicked.
    pub crashes: AtomicU64,
    /// Jobs that crashed with no retry, and the crashes that reached a caller or the dead letters.
    pub lost_to_crashes: AtomicU64,
    pub reported: AtomicU64,
    pub cancelled: AtomicU64,
    /// Jobs that shared a call.
    pub gathered: AtomicU64,
    /// Any other error, and any wrong reply.
    pub surprises: AtomicU64,
    pub resizes: AtomicU64,
}

impl Tally {
    pub fn new(jobs: u64) -> Self {
        let [doubled, crashes, lost_to_crashes, reported, cancelled, gathered, surprises, resizes] =
            Default::default();
        Self {
            done: Bitmap::new(jobs),
            doubled,
            crashes,
            lost_to_crashes,
            reported,
            cancelled,
            gathered,
            surprises,
            resizes,
        }
    }

    pub fn failure(&self, error: &JobError) {
        let planned = matches!(error, JobError::Panicked(message) if message == CRASH);
        if planned { &self.reported } else { &self.surprises }.fetch_add(1, Relaxed);
    }

    fn mark(&self, job: u64) -> u64 {
        if !self.done.mark(job) {
            self.doubled.fetch_add(1, Relaxed);
        }
        job
    }

    fn crash(&self) -> ! {
        self.crashes.fetch_add(1, Relaxed);
        // Unlike `panic!`, this prints nothing.
        std::panic::resume_unwind(Box::new(CRASH))
    }
}

pub type Marker = Stateful<State>;

pub struct State(pub Arc<Tally>);

/// Has one attempt.
#[derive(Message)]
#[rtype(result = "u64")]
struct Job(u64);

/// May be gathered, and has a second attempt, in which it never crashes.
#[derive(Clone, Message)]
#[rtype(result = "u64")]
pub struct Row(u64);

/// Is cancelled soon after it is sent, and so may run or not. Its sender marks it.
#[derive(Message)]
#[rtype(result = "u64")]
struct Doomed(u64);

impl AsyncHandler<Job> for State {
    async fn handle(&mut self, Job(job): Job, _: &JobContext<Self>) -> u64 {
        if job.is_multiple_of(61) {
            tokio::task::yield_now().await;
        }
        if self.0.mark(job).is_multiple_of(CRASH_EVERY) {
            self.0.lost_to_crashes.fetch_add(1, Relaxed);
            self.0.crash();
        }
        job
    }
}

impl AsyncHandler<Row> for State {
    async fn handle(&mut self, Row(job): Row, context: &JobContext<Self>) -> u64 {
        if job.is_multiple_of(CRASH_EVERY) && context.job().is_some_and(|job| job.attempt == 1) {
            self.0.crash();
        }
        self.0.mark(job)
    }
}

impl AsyncHandler<Gathered<Row>> for State {
    async fn handle(&mut self, Gathered(rows): Gathered<Row>, _: &JobContext<Self>) -> Vec<u64> {
        self.0.gathered.fetch_add(rows.len() as u64, Relaxed);
        if rows.iter().any(|row| row.0.is_multiple_of(CRASH_EVERY)) {
            self.0.crash();
        }
        rows.iter().map(|row| self.0.mark(row.0)).collect()
    }
}

impl AsyncHandler<Doomed> for State {
    async fn handle(&mut self, Doomed(job): Doomed, _: &JobContext<Self>) -> u64 {
        tokio::task::yield_now().await;
        job
    }
}

/// Sends most jobs plainly. Awaiting a reply now and then bounds the queues.
///
/// The first job with a tenant moves the pool to the fair queue for good, so `tenants` may hold that off.
pub fn send(pool: &Pool<Marker>, tally: &Tally, jobs: Range<u64>, tenants: bool) {
    let hear = |job, outcome| match outcome {
        Ok(reply) => _ = tally.surprises.fetch_add(u64::from(reply != job), Relaxed),
        Err(error) => tally.failure(&error),
    };
    let ask = |job| hear(job, block_on(pool.send(Job(job))));
    let row = |job| pool.job(Row(job)).retry_crashes(Retry::attempts(2));
    for job in jobs {
        match job % 4096 {
            0 | 2048 => ask(job),
            1..=16 => pool.job(Job(job)).key(job % 13).do_send(),
            17..=20 => pool.job(Job(job)).priority(1).timeout(HOUR).do_send(),
            21..=52 if tenants => pool.job(Job(job)).tenant((job % 5).to_string()).do_send(),
            53..=56 if tenants => row(job).tenant(job.to_string()).do_send(),
            57..=120 => row(job).do_send(),
            121 => hear(job, block_on(row(job).send())),
            122 | 123 if !job.is_multiple_of(CRASH_EVERY) => {
                let handle = actix_pool::JobHandle::from(pool.job(Doomed(job)).priority(2).send());
                (0..job % 3).for_each(|_| std::thread::yield_now());
                match (handle.cancel(), block_on(handle)) {
                    (true, Err(JobError::Cancelled)) => _ = tally.cancelled.fetch_add(1, Relaxed),
                    (true, Err(JobError::Refused(_))) => hear(job, block_on(pool.send(Doomed(job)))),
                    (false, outcome @ Ok(_)) => hear(job, outcome),
                    _ => _ = tally.surprises.fetch_add(1, Relaxed),
                }
                tally.mark(job);
            }
            ..2048 => pool.do_send(Job(job)),
            _ => pool.try_send(Job(job)).unwrap_or_else(|_| ask(job)),
        }
    }
}
