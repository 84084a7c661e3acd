//! What a service wants done for every job, and how a rival does it by hand.

use std::sync::OnceLock;
use std::time::{Duration, Instant};

use metrics::{Histogram, histogram};
use tracing::Span;

use crate::job::Job;

/// Long enough that no job reaches it.
pub const TIMEOUT: Duration = Duration::from_secs(30);

/// The names of our pool's histograms of waits and runs, which the rivals use too.
pub const HISTOGRAMS: [&str; 2] = ["actix_pool_job_wait_seconds", "actix_pool_job_run_seconds"];

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Duties {
    pub timeout: bool,
    /// Record how long the job waited and how long it ran.
    pub metrics: bool,
    /// Run the job inside its caller's span.
    pub span: bool,
}

impl Duties {
    pub const NONE: Self = Self { timeout: false, metrics: false, span: false };
    pub const ALL: Self = Self { timeout: true, metrics: true, span: true };

    /// Calls a rival with these duties. The job is `wrapped` only if its worker has one to do.
    pub async fn by_hand(
        self,
        job: Job,
        plain: impl AsyncFnOnce(Job) -> u64,
        wrapped: impl AsyncFnOnce(WrappedJob) -> u64,
    ) -> u64 {
        let call = async {
            if self.metrics || self.span {
                let (sent, span) = (self.metrics.then(Instant::now), self.span.then(Span::current));
                wrapped(WrappedJob { job, sent, span }).await
            } else {
                plain(job).await
            }
        };
        if self.timeout {
            tokio::time::timeout(TIMEOUT, call).await.expect("the job ends in time")
        } else {
            call.await
        }
    }
}

/// A job with what its worker needs for the duties. A type of its own, so that plain jobs stay small.
#[derive(actix::Message)]
#[rtype(result = "u64")]
pub struct WrappedJob {
    job: Job,
    sent: Option<Instant>,
    span: Option<Span>,
}

impl WrappedJob {
    pub fn run(self) -> u64 {
        static HANDLES: OnceLock<[Histogram; 2]> = OnceLock::new();

        let _inside = self.span.as_ref().map(Span::enter);
        let run = || self.job.run(|_| unreachable!("jobs with duties push none"));
        let Some(sent) = self.sent else { return run() };
        let [waits, runs] = HANDLES.get_or_init(|| HISTOGRAMS.map(|name| histogram!(name)));
        let start = Instant::now();
        waits.record(start - sent);
        let reply = run();
        runs.record(start.elapsed());
        reply
    }
}
