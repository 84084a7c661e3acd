//! The line of senders that wait for room.
//!
//! 1. A sender joins the line, raises `CONTENDED` and `SENDERS`, and then serves the line itself.
//! 2. Whoever makes room changes the counts, and then serves the line if it sees `SENDERS`. Each
//!    side writes before it reads, so one of them sees the other.
//! 3. Serving accepts the job on its sender's behalf. So jobs enter in the order in which they were
//!    sent, whether or not their futures are polled, and a dropped future takes no room with it.
//! 4. Room to wait goes to the first in line, or with tenants to each in turn that holds less than its part. A
//!    free worker goes to the first whose job could start.
//! 5. One thread serves at a time, and looks again under the lock before it stops.
//! 6. A large pool lets room gather for a millisecond, or until a worker is idle. Otherwise it would
//!    wake its sender for every job.

use std::cell::Cell;
use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::task::AtomicWaker;

use super::room::{Asker, Claims, Room};
use super::waiting::{Sender, WaitingSenders};
use super::{Admission, Admitted};
use crate::engine::gates::Obstacle;
use crate::engine::status::{AdmissionWord, flag};
use crate::engine::timers::{Timer, Timers};
use crate::error::Refusal;
use crate::job::{JobRecord, Key, Needs};
use crate::sync::MutexGuard;

/// The least capacity at which room may gather, and for how long.
const LARGE: usize = 4096;
const GATHER: Duration = Duration::from_millis(1);

#[derive(Default)]
pub(super) struct AdmissionQueue {
    pub(super) waiting: WaitingSenders,
    turns: u64,
    serving: bool,
    /// That of the job which the serving thread is taking to the gates.
    launching_key: Option<Key>,
    /// The answers to reservations that are still held.
    answers: HashMap<u64, Result<(), Refusal>>,
    /// How many of those answers are a place.
    pub(super) reserved: usize,
    /// What the jobs need that were let in for a free worker, and are not at the gates yet.
    pub(super) entering: Vec<(u64, Obstacle)>,
    /// The turn under the rate limit for which a timer has been set.
    awaited_turn: Option<Instant>,
}

impl AdmissionQueue {
    pub(super) fn has_line(&self) -> bool {
        self.serving || self.waiting.len() > 0
    }

    /// Whether a job of this key is in line, or has left it and is not at the gates yet.
    pub(super) fn has_key(&self, key: Option<Key>) -> bool {
        key.is_some() && (key == self.launching_key || self.waiting.has_key(key))
    }

    fn answer(&mut self, turn: u64, answer: Result<(), Refusal>) {
        self.reserved += usize::from(answer.is_ok());
        self.answers.insert(turn, answer);
    }

    fn remove(&mut self, turn: u64, timers: &Timers) -> Option<Sender> {
        let waiter = self.waiting.remove(turn)?;
        timers.cancel(waiter.timer);
        if let Sender::Job(job) = &waiter.sender {
            job.state.lock().extras().turn = None;
        }
        Some(waiter.sender)
    }

    pub(super) fn give_up(&mut self, turn: u64, timers: &Timers) {
        self.remove(turn, timers);
        self.reserved -= usize::from(self.answers.remove(&turn) == Some(Ok(())));
    }
}

/// What has come of serving the line once.
pub(crate) enum Answered {
    Accepted(Arc<JobRecord>, Admitted),
    Refused(Arc<JobRecord>, Refusal),
    /// A reservation has its answer.
    Place(Arc<AtomicWaker>),
}

/// The right to serve the line. It holds the lock from each answer until [`Serving::unlock`].
pub(crate) struct Serving<'a> {
    admission: &'a Admission,
    queue: Option<MutexGuard<'a, AdmissionQueue>>,
}

impl Serving<'_> {
    pub(crate) fn unlock(&mut self) {
        self.queue = None;
    }

    /// The caller must go on until this gives `None`.
    #[must_use]
    pub(crate) fn next(&mut self) -> Option<Answered> {
        let (admission, status) = (self.admission, &self.admission.status);
        let queue = self.queue.get_or_insert_with(|| admission.queue.lock());
        let answered = admission.answer_next(queue);
        queue.launching_key =
            if let Some(Answered::Accepted(job, _)) = &answered { job.options.key } else { None };
        queue.serving = answered.is_some();
        // Whoever joins or leaves the line has it served, so the count of senders changes nowhere unseen.
        status.stats_changed();
        if !queue.has_line() {
            status.set(flag::SENDERS | flag::ROOM_DUE, false);
            if queue.reserved == 0 {
                status.jobs().lower(AdmissionWord::CONTENDED);
            }
        }
        answered
    }
}

impl Admission {
    /// Step 5. Gives `None` if another thread is serving.
    pub(crate) fn serve(&self) -> Option<Serving<'_>> {
        let mut queue = self.queue.lock();
        (!std::mem::replace(&mut queue.serving, true))
            .then_some(Serving { admission: self, queue: Some(queue) })
    }

    fn answer_next(&self, queue: &mut AdmissionQueue) -> Option<Answered> {
        let counts = self.status.jobs();
        let (turn, answer) = loop {
            let first = queue.waiting.first()?;
            if !self.status.has(flag::SENDERS) {
                self.status.set(flag::ROOM_DUE, false);
                self.status.set(flag::SENDERS, true);
            }
            let word = counts.word();
            let (turn, for_free_worker) = match self.status.check_open(word, false) {
                Ok(()) => self.next_with_room(queue, first)?,
                Err(Refusal::Draining) => return None,
                Err(refusal) => break (first, Err(refusal)),
            };
            let number = if queue.waiting.is_job(turn) { counts.accept(word, 1) } else { Some(0) };
            if let Some(first) = number {
                let needs = queue.waiting.needs(turn);
                for_free_worker.then(|| self.note_entering(queue, first, needs));
                break (turn, Ok(Admitted { first, count: 1, for_free_worker }));
            }
        };
        Some(match (queue.remove(turn, &self.timers)?, answer) {
            (Sender::Job(job), Ok(admitted)) => Answered::Accepted(job, admitted),
            (Sender::Job(job), Err(refusal)) => Answered::Refused(job, refusal),
            (Sender::Place(waker), answer) => {
                queue.answer(turn, answer.map(drop));
                Answered::Place(waker)
            }
        })
    }

    /// Step 4. Also says whether it is for a free worker.
    fn next_with_room(&self, queue: &mut AdmissionQueue, first: u64) -> Option<(u64, bool)> {
        let AdmissionQueue { waiting, entering, reserved, .. } = queue;
        let room_of = |by| self.room(Claims { reserved: *reserved, tolerated: 0, by });
        let in_room =
            |room: Room, needs| match room.for_job(|| self.check_start(entering, needs).is_ok(), true) {
                (0, _) => None,
                (_, to_wait) => Some(to_wait == 0),
            };
        let mut room = room_of(Asker::Newcomer);
        if self.queues.has_tenants() && room.to_wait + room.to_start > 0 {
            let answer = Cell::new(None);
            let has_room = |needs: Needs| {
                answer.set(in_room(room_of(Asker::Tenant(needs.tenant)), needs));
                answer.get().is_some()
            };
            if let Some(turn) = waiting.next_of_tenants(has_room) {
                return Some((turn, answer.get()?));
            }
            room = room_of(Asker::Full);
        } else if let Some(for_free_worker) = in_room(room, waiting.needs(first)) {
            return Some((first, for_free_worker));
        }
        if room.awaits_turn {
            let due = self.queues.turn_is_due().err().unwrap_or_else(|| Some(self.config.clock.now()));
            if std::mem::replace(&mut queue.awaited_turn, due) != due {
                self.timers.set(due, Timer::Room(None));
            }
        }
        self.that_could_start(queue, room.to_start.min(1)).pop().map(|turn| (turn, true))
    }

    pub(super) fn that_could_start(&self, queue: &mut AdmissionQueue, most: usize) -> Vec<u64> {
        let entering = &queue.entering;
        let find = |needs| self.check_start(entering, needs);
        queue.waiting.that_could_start(most, |obstacle| self.stands(entering, obstacle), find)
    }

    /// The delay of the job in line with this turn is over.
    pub(crate) fn end_delay(&self, turn: u64) {
        self.queue.lock().waiting.reconsider(turn);
    }

    /// Step 1, but for serving. The job's phase timer is set for `limit`.
    pub(crate) fn join(&self, job: &Arc<JobRecord>, limit: Option<Instant>) {
        let (mut queue, needs) = (self.lock_as_newcomer(), job.options.needs());
        let turn = queue.turns;
        let delay_ends = needs.not_before.and_then(|due| self.config.clock.instant(due));
        let timer = delay_ends.and_then(|at| self.timers.set(Some(at), Timer::Room(Some(turn))));
        queue.waiting.push(turn, Sender::Job(Arc::clone(job)), needs, timer);
        let mut state = job.state.lock();
        state.extras().turn = Some(turn);
        self.timers.set_for_phase(job, &mut state, limit);
    }

    /// Takes a place for a job that is yet to be made, or else joins the line as in step 1. Gives the turn.
    pub(crate) fn reserve(&self, waker: &Arc<AtomicWaker>, needs: Needs) -> u64 {
        let mut queue = self.lock_as_newcomer();
        let (turn, is_open) = (queue.turns, self.status.check_open(self.status.jobs().word(), false).is_ok());
        // With room for the whole line too, it need not wait for whoever is serving that.
        if is_open && self.room_behind_line(&mut queue, needs, 0).0 > 0 {
            queue.answer(turn, Ok(()));
        } else {
            queue.waiting.push(turn, Sender::Place(Arc::clone(waker)), needs, None);
        }
        turn
    }

    fn lock_as_newcomer(&self) -> MutexGuard<'_, AdmissionQueue> {
        let mut queue = self.queue.lock();
        queue.turns += 1;
        self.status.jobs().raise(AdmissionWord::CONTENDED);
        queue
    }

    pub(crate) fn answer(&self, turn: u64) -> Option<Result<(), Refusal>> {
        self.queue.lock().answers.get(&turn).copied()
    }

    /// Gives up a reservation. The caller serves the line next.
    pub(crate) fn give_up(&self, turn: u64) {
        self.queue.lock().give_up(turn, &self.timers);
    }

    /// Takes a job out of the line, and says whether it was there. The caller serves the line next.
    #[must_use]
    pub(crate) fn leave(&self, job: &JobRecord) -> bool {
        let mut queue = self.queue.lock();
        let turn = job.state.lock().extras.as_ref().and_then(|extras| extras.turn);
        turn.and_then(|turn| queue.remove(turn, &self.timers)).is_some()
    }

    /// Gives a job whose time in line is up a moment more, if it only waits for the thread that is serving.
    #[must_use]
    pub(crate) fn reprieve(&self, job: &Arc<JobRecord>) -> bool {
        let (mut queue, tenant) = (self.queue.lock(), job.options.tenant().id);
        let in_line = self.in_line_with(&mut queue, tenant);
        let could_start = || self.check_start(&queue.entering, job.options.needs()).is_ok();
        let room = || self.room(Claims { reserved: queue.reserved, tolerated: 0, by: Asker::Tenant(tenant) });
        let has_room = queue.serving && room().suffices(in_line, could_start);
        let mut state = job.state.lock();
        let reprieved = has_room && state.extras.as_ref().is_some_and(|extras| extras.turn.is_some());
        self.timers.set_for_phase(job, &mut state, self.config.clock.after(GATHER).filter(|_| reprieved));
        reprieved
    }

    pub(crate) fn senders_waiting(&self) -> usize {
        if self.status.jobs().word().has(AdmissionWord::CONTENDED) {
            self.queue.lock().waiting.len()
        } else {
            0
        }
    }

    pub(crate) fn jobs_in_line(&self) -> Vec<Arc<JobRecord>> {
        self.queue.lock().waiting.jobs().cloned().collect()
    }

    /// Step 6. Says whether the line is sure to be served later.
    #[must_use]
    pub(crate) fn gather(&self) -> bool {
        let large = self.status.capacity() >= LARGE;
        if large && self.status.set(flag::SENDERS, false) {
            self.status.set(flag::ROOM_DUE, true);
            self.timers.set_after(GATHER, Timer::Room(None));
        }
        large
    }
}
