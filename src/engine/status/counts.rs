//! The counts of jobs, kept so that senders and workers never write the same cache line.
//!
//! Every counter only grows, and every access is `SeqCst`. A snapshot reads what takes jobs out of
//! a state before what puts them in, so it may count a job that has just left, and never misses one.

use crossbeam_utils::CachePadded;

use crate::sync::{AtomicU64, Relaxed, SeqCst};

/// The number of accepted jobs, and the flags that decide whether another is accepted.
///
/// They share a word, so that a job is accepted either before a flag is raised or not at all.
#[derive(Clone, Copy)]
pub(crate) struct AdmissionWord(u64);

impl AdmissionWord {
    /// Only jobs from inside the pool are accepted.
    pub(crate) const CLOSED: u64 = 1;
    /// As `CLOSED`, until the pool is at rest.
    pub(crate) const DRAINING: u64 = 2;
    /// No job is accepted, ever again.
    pub(crate) const SEALED: u64 = 4;
    /// Senders wait for room or have reserved some, and a newcomer must not pass them.
    pub(crate) const CONTENDED: u64 = 8;
    const SHIFT: u32 = 4;

    #[inline]
    pub(crate) fn accepted(self) -> u64 {
        self.0 >> Self::SHIFT
    }

    #[inline]
    pub(crate) fn has(self, flags: u64) -> bool {
        self.0 & flags != 0
    }
}

#[derive(Default)]
struct SenderSide {
    word: AtomicU64,
    /// Some earlier count of ended jobs, which spares most senders a look at the workers' lines.
    ended_seen: AtomicU64,
}

#[derive(Default)]
struct Stripe {
    started: AtomicU64,
    succeeded: AtomicU64,
    /// Each stands for one job that succeeded and another that started, at the price of one count.
    handovers: AtomicU64,
}

#[derive(Default)]
struct FailureCounts {
    /// Attempts that did not succeed.
    interrupted: AtomicU64,
    /// Jobs that did not succeed. One that was running is counted as interrupted first.
    failed: AtomicU64,
    /// Those of them that never started, and the starts that were not a job's first.
    never_started: AtomicU64,
    repeats: AtomicU64,
}

pub(crate) struct JobCounts {
    senders: CachePadded<SenderSide>,
    stripes: Box<[CachePadded<Stripe>]>,
    failures: CachePadded<FailureCounts>,
}

#[derive(Clone, Copy)]
pub(crate) struct Counts {
    pub(crate) word: AdmissionWord,
    pub(crate) succeeded: u64,
    pub(crate) failed: u64,
    /// Jobs that have not ended.
    pub(crate) live: usize,
    /// Those of them that do not run.
    pub(crate) waiting: usize,
}

impl Counts {
    pub(crate) fn running(self) -> usize {
        self.live - self.waiting
    }

    /// Leaves out the jobs that were accepted after `earlier`.
    pub(crate) fn without_jobs_since(self, earlier: AdmissionWord) -> Self {
        let newer = (self.word.accepted() - earlier.accepted()) as usize;
        Self { live: self.live.saturating_sub(newer), waiting: self.waiting.saturating_sub(newer), ..self }
    }
}

impl JobCounts {
    pub(crate) fn new(stripes: usize) -> Self {
        let stripes = (0..stripes.max(1)).map(|_| CachePadded::default()).collect();
        Self { senders: CachePadded::default(), stripes, failures: CachePadded::default() }
    }

    /// The stripe that the workers of one thread count on.
    pub(crate) fn stripe_for(&self, thread: usize) -> usize {
        thread % self.stripes.len()
    }

    #[inline]
    pub(crate) fn word(&self) -> AdmissionWord {
        AdmissionWord(self.senders.word.load(SeqCst))
    }

    /// At least as many as the jobs that had not ended at `word`.
    #[inline]
    pub(crate) fn live_at_most(&self, word: AdmissionWord) -> u64 {
        word.accepted().saturating_sub(self.senders.ended_seen.load(Relaxed))
    }

    /// Accepts `n` jobs unless the word has changed since `seen`, and gives the first one's number.
    #[inline]
    pub(crate) fn accept(&self, seen: AdmissionWord, n: usize) -> Option<u64> {
        self.replace(seen, seen.0 + ((n as u64) << AdmissionWord::SHIFT)).then(|| seen.accepted() + 1)
    }

    /// Raises and lowers flags, unless the word has changed since `seen`.
    pub(crate) fn switch(&self, seen: AdmissionWord, raise: u64, lower: u64) -> bool {
        self.replace(seen, (seen.0 | raise) & !lower)
    }

    #[inline]
    fn replace(&self, seen: AdmissionWord, word: u64) -> bool {
        self.senders.word.compare_exchange(seen.0, word, SeqCst, SeqCst).is_ok()
    }

    pub(crate) fn raise(&self, flags: u64) {
        self.senders.word.fetch_or(flags, SeqCst);
    }

    pub(crate) fn lower(&self, flags: u64) {
        self.senders.word.fetch_and(!flags, SeqCst);
    }

    #[inline]
    pub(crate) fn started(&self, stripe: usize) {
        self.stripes[stripe].started.fetch_add(1, SeqCst);
    }

    #[inline]
    pub(crate) fn succeeded(&self, stripe: usize) {
        self.stripes[stripe].succeeded.fetch_add(1, SeqCst);
    }

    #[inline]
    pub(crate) fn succeeded_and_started(&self, stripe: usize) {
        self.stripes[stripe].handovers.fetch_add(1, SeqCst);
    }

    /// A running job is to be tried again.
    pub(crate) fn interrupted(&self) {
        self.failures.interrupted.fetch_add(1, SeqCst);
    }

    pub(crate) fn failed(&self, was_running: bool) {
        if was_running {
            self.interrupted();
        }
        self.failures.failed.fetch_add(1, SeqCst);
    }

    pub(crate) fn never_started(&self) {
        self.failures.never_started.fetch_add(1, SeqCst);
    }

    /// Comes before [`JobCounts::started`].
    pub(crate) fn repeated(&self) {
        self.failures.repeats.fetch_add(1, SeqCst);
    }

    /// At most as many as the jobs that have started, or ended without.
    pub(crate) fn left_first_wait(&self) -> u64 {
        let started =
            self.stripes.iter().map(|stripe| stripe.started.load(SeqCst) + stripe.handovers.load(SeqCst));
        let left = started.sum::<u64>() + self.failures.never_started.load(SeqCst);
        left.saturating_sub(self.failures.repeats.load(SeqCst))
    }

    pub(crate) fn read(&self) -> Counts {
        let sum = |counter: fn(&Stripe) -> &AtomicU64| {
            self.stripes.iter().map(|stripe| counter(stripe).load(SeqCst)).sum::<u64>()
        };
        let failed = self.failures.failed.load(SeqCst);
        let succeeded = sum(|stripe| &stripe.succeeded);
        let handovers = sum(|stripe| &stripe.handovers);
        let succeeded = succeeded + handovers;
        let started = sum(|stripe| &stripe.started) + handovers;
        let interrupted = self.failures.interrupted.load(SeqCst);
        let word = self.word();
        let live = word.accepted().saturating_sub(succeeded + failed);
        let waiting = (word.accepted() + interrupted).saturating_sub(started + failed).min(live);
        Counts { word, succeeded, failed, live: live as usize, waiting: waiting as usize }
    }

    /// Lets later senders start from these counts.
    pub(crate) fn remember(&self, counts: &Counts) {
        self.senders.ended_seen.store(counts.succeeded + counts.failed, Relaxed);
    }
}
