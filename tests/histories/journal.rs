//! What the player, the workers and the hooks saw, kept apart from the pool's own counts.

use std::sync::{Arc, Mutex, MutexGuard};

use actix_pool::{JobError, Stats};
use tokio::time::Instant;

use crate::chores::Chores;
use crate::history::{Job, Options, Response, Ticks};

/// More workers than any history has a use for at one moment.
const CHURN: usize = 300;

/// A reply: the job's index in the journal, as `Err` if the attempt was to fail.
pub type Answer = Result<usize, usize>;

#[derive(Default)]
pub struct Journal {
    /// Every job that was offered.
    pub jobs: Vec<Entry>,
    /// Every call of a handler, in order.
    pub attempts: Vec<Attempt>,
    /// Everything that the pool has said about how an accepted job ended.
    pub notices: Vec<Notice>,
    pub chores: Chores,
    /// The numbers of the jobs that middleware was shown.
    pub seen_before: Vec<u64>,
    pub seen_after: Vec<u64>,
    /// The most jobs that the calls so far allow to run at once.
    pub ceiling: usize,
    /// The time between two starts, and how often a limit has been set where there was none.
    pub rate_limit: Option<Ticks>,
    pub rate_epoch: usize,
    pub paused: bool,
    pub closed: bool,
    pub stopped: bool,
    pub aborted: bool,
    pub lost_system: bool,
    /// When the latest worker was built, and how many were built at that very moment.
    builds: Option<(Instant, usize)>,
}

pub struct Entry {
    pub job: Job,
    pub sent: Instant,
    /// It came from outside, after a shutdown was called.
    pub late: bool,
    /// Whether it was accepted, if its sender was told.
    pub accepted: Option<bool>,
    /// It was cancelled, or its future was dropped.
    pub given_up: bool,
    /// What `cancel` said.
    pub cancelled: bool,
    /// The reply that its caller got.
    pub answer: Option<Answer>,
    /// The calls of its `on_end`.
    pub ends: usize,
}

#[derive(Clone, Debug)]
pub struct Attempt {
    pub index: usize,
    /// The place of the first attempt of its call.
    pub call: usize,
    /// The pool's number for the job.
    pub number: u64,
    pub worker: usize,
    pub began: Instant,
    /// The attempts that were running when it began, as places in `Journal::attempts`.
    pub beside: Vec<usize>,
    pub ceiling: usize,
    pub rate_limit: Option<Ticks>,
    pub rate_epoch: usize,
    pub while_paused: bool,
    pub running: bool,
    pub answer: Option<Answer>,
}

#[derive(Clone, Debug)]
pub struct Notice {
    pub number: u64,
    /// Unknown for a dead letter that has no message.
    pub index: Option<usize>,
    pub to: Audience,
    pub error: Option<JobError>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Audience {
    Caller,
    DeadLetters,
    Report,
}

impl Journal {
    /// Enters a job that is about to be offered, and gives its index.
    pub fn offer(&mut self, job: Job, from_outside: bool) -> usize {
        self.stopped |= job.options().stops_pool;
        self.jobs.push(Entry {
            job,
            sent: Instant::now(),
            late: from_outside && self.closed,
            accepted: None,
            given_up: job.options().cancel_on.is_some(),
            cancelled: false,
            answer: None,
            ends: 0,
        });
        self.jobs.len() - 1
    }

    /// Enters the start of an attempt, and gives its place.
    pub fn begin(&mut self, index: usize, number: u64, worker: usize, call: Option<usize>) -> usize {
        let place = self.attempts.len();
        self.attempts.push(Attempt {
            index,
            call: call.unwrap_or(place),
            number,
            worker,
            began: Instant::now(),
            beside: (0..place).filter(|earlier| self.attempts[*earlier].running).collect(),
            ceiling: self.ceiling,
            rate_limit: self.rate_limit,
            rate_epoch: self.rate_epoch,
            while_paused: self.paused,
            running: true,
            answer: None,
        });
        place
    }

    /// Counts a worker that is about to be built, and says whether the pool has churned.
    pub fn note_build(&mut self) -> bool {
        let now = Instant::now();
        let earlier = self.builds.filter(|(at, _)| *at == now || self.churned());
        self.builds = Some((now, earlier.map_or(0, |(_, builds)| builds) + 1));
        self.churned()
    }

    pub fn churned(&self) -> bool {
        self.builds.is_some_and(|(_, builds)| builds >= CHURN)
    }

    /// Whether every job that waits, and every sender who waits for room, may do so beside an idle worker.
    pub fn explains_the_waiting(&self, stats: Stats) -> bool {
        let sender_waits =
            ((stats.accepted + stats.refused) as usize) < self.jobs.len() - self.may_be_unseen();
        stats.waiting <= self.may_be_held() && (!sender_waits || self.paused || stats.waiting > 0)
    }

    /// How many jobs actix itself may have dropped: those for a stopped address, or for a caller who has gone.
    pub fn may_be_unseen(&self) -> usize {
        let through_addr = self.jobs.iter().filter(|entry| entry.job.verb.is_through_addr());
        let may_stop_itself = self.jobs.iter().any(|entry| entry.job.options().stops_pool);
        through_addr.filter(|entry| entry.late || entry.given_up || may_stop_itself).count()
    }

    /// At least as many as the jobs that wait for something other than a worker.
    fn may_be_held(&self) -> usize {
        let is_held = |entry: &&Entry| {
            let Options { key, limited, retry, delay, tenant, .. } = entry.job.options();
            let is_live = entry.ends == 0 && entry.accepted != Some(false);
            self.paused
                || (is_live
                    && (key.is_some()
                        || tenant > Some(0)
                        || limited
                        || retry.is_some()
                        || delay.is_some()
                        || entry.job.response == Response::Bulk))
        };
        self.jobs.iter().filter(is_held).count() + self.chores.outstanding
    }

    pub fn attempts_of(&self, index: usize) -> impl Iterator<Item = &Attempt> {
        self.attempts.iter().filter(move |attempt| attempt.index == index)
    }
}

#[derive(Clone, Default)]
pub struct SharedJournal(Arc<Mutex<Journal>>);

impl SharedJournal {
    pub fn lock(&self) -> MutexGuard<'_, Journal> {
        self.0.lock().unwrap()
    }
}
