//! Senders that wait for room.
//!
//! 1. A sender joins the line, raises `CONTENDED` and `SENDERS`, and then serves the line itself.
//! 2. Whoever makes room changes the counts, and then serves the line if it sees `SENDERS`. Each
//!    side writes before it reads, so one of them sees the other.
//! 3. Serving accepts the job on its sender's behalf. So jobs enter in the order in which they were
//!    sent, whether or not their futures are polled, and a dropped future takes no room with it.
//! 4. One thread serves at a time, and looks again under the lock before it stops.
//! 5. A large pool lets room gather for a millisecond, or until a worker is idle. Otherwise it would
//!    wake its sender for every job.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use futures::task::AtomicWaker;

use super::admit::Need;
use super::timer::Timer;
use super::{Engine, signal};
use crate::clock::earliest;
use crate::error::Refusal;
use crate::guard::contain;
use crate::job::JobRecord;
use crate::queue::AdmissionWord;
use crate::sync::{MutexGuard, Relaxed};

/// The least capacity at which room may gather, and for how long.
const LARGE: usize = 4096;
const GATHER: Duration = Duration::from_millis(1);

#[derive(Default)]
pub(super) struct Room {
    line: BTreeMap<u64, Waiter>,
    turns: u64,
    serving: bool,
    /// The answers to reservations that are still held.
    answers: HashMap<u64, Result<(), Refusal>>,
    /// How many of those answers are a place.
    reserved: usize,
}

enum Waiter {
    Job(Arc<JobRecord>),
    /// `gated`: its job may wait although a worker is free.
    Place {
        waker: Arc<AtomicWaker>,
        gated: bool,
    },
}

impl Room {
    pub(super) fn has_line(&self) -> bool {
        self.serving || !self.line.is_empty()
    }

    /// The places that are reserved, or waited for.
    pub(super) fn spoken_for(&self) -> usize {
        self.reserved + self.line.len()
    }

    fn need(&self, gated: bool) -> Need {
        Need { gated, reserved: self.reserved, tolerated: 0 }
    }

    fn reserve(&mut self) -> u64 {
        (self.turns, self.reserved) = (self.turns + 1, self.reserved + 1);
        self.answers.insert(self.turns, Ok(()));
        self.turns
    }

    fn give_up(&mut self, turn: u64) {
        self.line.remove(&turn);
        if self.answers.remove(&turn) == Some(Ok(())) {
            self.reserved -= 1;
        }
    }

    fn join(&mut self, waiter: Waiter) -> u64 {
        self.turns += 1;
        self.line.insert(self.turns, waiter);
        self.turns
    }
}

/// A place in the pool for one job that is yet to be made, or a turn in the line for one.
pub(crate) struct Reservation {
    engine: Arc<Engine>,
    turn: u64,
    waker: Arc<AtomicWaker>,
}

impl Reservation {
    pub(crate) fn new(engine: &Arc<Engine>, gated: bool) -> Self {
        let waker = Arc::new(AtomicWaker::new());
        let mut room = engine.room.lock();
        engine.ledger.raise(AdmissionWord::CONTENDED);
        // With room for the whole line too, it need not wait for whoever is serving that.
        let turn = if engine.room_behind_line(&room, gated) > 0 {
            room.reserve()
        } else {
            room.join(Waiter::Place { waker: Arc::clone(&waker), gated })
        };
        engine.serve(room);
        Self { engine: Arc::clone(engine), turn, waker }
    }

    pub(crate) fn poll(&self, cx: &Context<'_>) -> Poll<Result<(), Refusal>> {
        self.waker.register(cx.waker());
        self.answer().map_or(Poll::Pending, Poll::Ready)
    }

    /// The terms on which to offer the job that it is for, if it holds a place.
    #[cfg(feature = "tower")]
    pub(crate) fn terms(&self) -> Option<super::Terms> {
        let terms = super::Terms::outside(super::WhenFull::Reserved(self.turn));
        (self.answer() == Some(Ok(()))).then_some(super::Terms { bounded: false, ..terms })
    }

    fn answer(&self) -> Option<Result<(), Refusal>> {
        self.engine.room.lock().answers.get(&self.turn).copied()
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        let mut room = self.engine.room.lock();
        room.give_up(self.turn);
        self.engine.serve(room);
    }
}

impl Engine {
    /// How many jobs would be accepted now without waiting.
    pub(crate) fn free_room(&self) -> usize {
        self.room_behind_line(&self.room.lock(), false)
    }

    fn room_behind_line(&self, room: &Room, gated: bool) -> usize {
        let need = Need { reserved: room.spoken_for(), ..room.need(gated) };
        self.check_open(self.ledger.word(), false).map_or(0, |()| self.room_for(need).1)
    }

    /// Turns a place into a job in one step, so that nobody sees both, or neither.
    pub(super) fn use_reservation<T>(&self, turn: u64, admit: impl FnOnce() -> T) -> T {
        let mut room = self.room.lock();
        room.give_up(turn);
        admit()
    }

    pub(super) fn wait_for_room(&self, record: &Arc<JobRecord>, limited: bool) {
        let plan = record.plan.as_deref();
        let timeout = plan.and_then(|plan| plan.room_timeout).unwrap_or(self.config.room_timeout);
        let deadline = plan.and_then(|plan| plan.deadline);
        let limit = earliest(self.config.clock.after(timeout).filter(|_| limited), deadline);
        let mut room = self.room.lock();
        let mut state = record.state.lock();
        state.track().turn = Some(room.join(Waiter::Job(Arc::clone(record))));
        self.set_phase_timer(record, &mut state, limit);
        drop(state);
        self.serve(room);
    }

    /// A sender's time is up. If there is room for the whole line, it is about to be let in.
    pub(super) fn time_out_in_line(&self, record: &Arc<JobRecord>) {
        self.serve_line();
        let room = self.room.lock();
        if room.serving && self.room_behind_line(&room, true) > 0 {
            let mut state = record.state.lock();
            let again = self.config.clock.after(GATHER).filter(|_| state.phase == crate::job::Phase::Offered);
            return self.set_phase_timer(record, &mut state, again);
        }
        drop(room);
        self.leave_line(record, Refusal::TimedOut);
    }

    /// Refuses a ticket that waits for room, and says whether it still did.
    pub(super) fn leave_line(&self, record: &Arc<JobRecord>, refusal: Refusal) -> bool {
        let mut room = self.room.lock();
        let Some(turn) = record.state.lock().track.as_mut().and_then(|track| track.turn.take()) else {
            return false;
        };
        room.line.remove(&turn);
        self.serve(room);
        self.refuse(record, refusal, true);
        true
    }

    /// Refuses every job that waits for room.
    pub(super) fn turn_line_away(&self, refusal: Refusal) {
        let job =
            |waiter: &Waiter| if let Waiter::Job(record) = waiter { Some(Arc::clone(record)) } else { None };
        let records: Vec<_> = self.room.lock().line.values().filter_map(job).collect();
        records.iter().for_each(|record| _ = self.leave_line(record, refusal));
    }

    /// Step 5. Says whether the line is sure to be served later.
    pub(super) fn gather_room(&self) -> bool {
        let large = self.hints.capacity.load(Relaxed) >= LARGE;
        if large && self.set_signal(signal::SENDERS, false) & signal::SENDERS != 0 {
            self.set_signal(signal::ROOM_DUE, true);
            self.config.clock.after(GATHER).and_then(|at| self.set_timer(at, Timer::Room));
        }
        large
    }

    pub(super) fn serve_line(&self) {
        self.serve(self.room.lock());
    }

    fn serve<'a>(&'a self, mut room: MutexGuard<'a, Room>) {
        if room.serving {
            return;
        }
        room.serving = true;
        while let Some((&turn, waiter)) = room.line.first_key_value() {
            if !self.has_signal(signal::SENDERS) {
                self.ledger.raise(AdmissionWord::CONTENDED);
                self.set_signal(signal::ROOM_DUE, false);
                self.set_signal(signal::SENDERS, true);
            }
            let word = self.ledger.word();
            let answer = self.check_open(word, false).and_then(|()| match waiter {
                Waiter::Job(record) => self.try_accept(word, 1, room.need(record.is_gated())),
                Waiter::Place { gated, .. } if self.room_for(room.need(*gated)).1 == 0 => Err(Refusal::Full),
                Waiter::Place { .. } => Ok(None),
            });
            match (answer, waiter) {
                (Err(Refusal::Full | Refusal::Draining), _) => break,
                (Ok(None), Waiter::Job(_)) => continue,
                _ => {}
            }
            match room.line.remove(&turn) {
                Some(Waiter::Job(record)) => {
                    record.state.lock().track().turn = None;
                    if let Ok(Some(admitted)) = answer {
                        record.state.lock().launching = true;
                        self.accept(&record, admitted.first);
                        drop(room);
                        self.launch(&record, admitted.for_free_worker);
                        let mut state = record.state.lock();
                        state.launching = false;
                        let waker = state.waker.take();
                        drop(state);
                        contain(|| waker.into_iter().for_each(std::task::Waker::wake));
                    } else {
                        drop(room);
                        answer.err().into_iter().for_each(|refusal| self.refuse(&record, refusal, true));
                    }
                }
                Some(Waiter::Place { waker, .. }) => {
                    room.reserved += usize::from(answer.is_ok());
                    room.answers.insert(turn, answer.map(drop));
                    drop(room);
                    contain(|| waker.wake());
                }
                None => break,
            }
            room = self.room.lock();
        }
        room.serving = false;
        if room.line.is_empty() {
            self.set_signal(signal::SENDERS | signal::ROOM_DUE, false);
            if room.reserved == 0 {
                self.ledger.lower(AdmissionWord::CONTENDED);
            }
        }
    }
}
