//! One worker's queue of jobs.
//!
//! It has two halves, each with its own lock and cache line. Senders push to the back half. Workers
//! pop from the front half, and swap the two when it is empty. So under load a sender and a worker
//! meet once for a run of jobs, not once for each, and every job stays within reach of a thief.

use std::any::Any;
use std::sync::Arc;

use crossbeam_utils::CachePadded;

use super::fifo::{Enqueue, Fifo};
use crate::job::{Job, JobRecord, SpareBoxes};
use crate::sync::{Acquire, AtomicBool, AtomicUsize, Mutex, Relaxed, Release};

/// The fewest and the most jobs that a thief takes in one go, when it takes more than one.
const LEAST_HALF: usize = 16;
const MOST_HALF: usize = 4096;

#[derive(Default)]
pub(crate) struct Mailbox {
    /// Locked before `back`, where both are needed.
    front: CachePadded<Half>,
    back: CachePadded<Half>,
    /// Read under the lock of `back`, so a push that follows the drain of a closed mailbox fails.
    open: AtomicBool,
}

#[derive(Default)]
struct Half {
    jobs: Mutex<Fifo>,
    /// A copy of the length, written under the lock.
    len: AtomicUsize,
    /// In the front half: a look has found the mailbox empty, with buffers to give back.
    bloated: AtomicBool,
}

pub(crate) enum Popped {
    Job(Job),
    Empty,
    /// There is a job, but the caller's test turned it down.
    Declined,
}

impl Mailbox {
    #[inline]
    pub(crate) fn is_open(&self) -> bool {
        self.open.load(Relaxed)
    }

    pub(crate) fn set_open(&self, open: bool) {
        self.open.store(open, Relaxed);
    }

    /// The length, without a lock. It may count a job twice during a swap, but never misses one.
    #[inline]
    pub(crate) fn len(&self) -> usize {
        // Pairs with the `Release` in `pop_if`, which fills `front` before it empties `back`.
        self.back.len.load(Acquire) + self.front.len.load(Relaxed)
    }

    /// A quick guess for the worker that pops, which leaves the senders' half alone while it can.
    #[inline]
    pub(crate) fn seems_empty(&self) -> bool {
        self.front.len.load(Relaxed) == 0 && self.len() == 0
    }

    /// Whether the front half is used up, and the back half holds fewer than `few`.
    #[inline]
    pub(crate) fn is_down_to(&self, few: usize) -> bool {
        self.front.len.load(Relaxed) == 0 && self.back.len.load(Relaxed) < few
    }

    /// The exact answer. It takes the locks, which orders the caller against every sender.
    pub(crate) fn is_surely_empty(&self) -> bool {
        let front = self.front.jobs.lock();
        front.len() == 0 && self.back.jobs.lock().len() == 0
    }

    #[inline]
    pub(crate) fn push<C: Enqueue>(&self, jobs: C) -> Result<(), C> {
        let mut back = self.back.jobs.lock();
        if !self.is_open() {
            return Err(jobs);
        }
        jobs.load(&mut back);
        self.back.len.store(back.len(), Relaxed);
        Ok(())
    }

    /// See [`Fifo::make_last_plain`].
    pub(crate) fn make_last_plain(&self, job: &Arc<JobRecord>) -> bool {
        self.back.jobs.lock().make_last_plain(job)
    }

    /// Pops the first job if `wanted` agrees to its number.
    ///
    /// The test runs under the lock, so it sees whatever was done before that job was sent.
    #[inline]
    pub(crate) fn pop_if(&self, spares: &mut SpareBoxes, wanted: impl FnOnce(u64) -> bool) -> Popped {
        let mut front = self.front.jobs.lock();
        if front.len() == 0 {
            let mut back = self.back.jobs.lock();
            if back.len() == 0 {
                if front.is_bloated() || back.is_bloated() {
                    self.front.bloated.store(true, Relaxed);
                }
                return Popped::Empty;
            }
            std::mem::swap(&mut *front, &mut *back);
            self.front.len.store(front.len(), Relaxed);
            self.back.len.store(0, Release);
        }
        if !front.first_number().is_some_and(wanted) {
            return Popped::Declined;
        }
        let job = front.pop(spares);
        self.front.len.store(front.len(), Relaxed);
        job.map_or(Popped::Empty, Popped::Job)
    }

    /// As [`Mailbox::pop_if`], for a plain job of the same type as an empty box. Gives its number.
    #[inline]
    pub(crate) fn refill_if(&self, boxed: &mut dyn Any, wanted: impl FnOnce(u64) -> bool) -> Option<u64> {
        let mut front = self.front.jobs.lock();
        let number = front.first_number().is_some_and(wanted).then(|| front.refill(boxed))?;
        self.front.len.store(front.len(), Relaxed);
        number
    }

    /// Takes the older half of another's jobs, if they are so many that taking them singly would keep the thief
    /// and the owner at each other's lock. Says whether it did.
    ///
    /// Only the owner calls this. If the mailbox has closed meanwhile, it is emptied again when that worker leaves.
    pub(crate) fn steal_half(&self, victim: &Self) -> bool {
        let wanted = (victim.len() / 2).min(MOST_HALF);
        if wanted < LEAST_HALF {
            return false;
        }
        let mut taken = Fifo::default();
        victim.each_half(|half| half.move_to(wanted - taken.len(), &mut taken));
        let mut back = self.back.jobs.lock();
        taken.move_to(wanted, &mut back);
        self.back.len.store(back.len(), Relaxed);
        true
    }

    /// Looks at the first job of each half: its number, and its record unless it is plain.
    pub(crate) fn look_at_firsts<T>(&self, look: impl Fn(u64, Option<&JobRecord>) -> T) -> [Option<T>; 2] {
        [&self.front, &self.back].map(|half| half.jobs.lock().first().map(|(number, job)| look(number, job)))
    }

    /// Takes out every job, oldest first.
    pub(crate) fn drain(&self) -> Vec<Job> {
        let mut halves = Vec::new();
        self.each_half(|half| halves.push(std::mem::take(half)));
        let jobs = |mut half: Fifo| std::iter::from_fn(move || half.pop(&mut SpareBoxes::default()));
        halves.into_iter().flat_map(jobs).collect()
    }

    /// Takes out the records of jobs that ended while they waited.
    pub(crate) fn remove_ended(&self) -> Vec<Arc<JobRecord>> {
        let mut removed = Vec::new();
        self.each_half(|half| half.remove_ended(&mut removed));
        removed
    }

    /// Gives back the buffers that a burst has left, if the last look has found any.
    #[inline]
    pub(crate) fn trim(&self) {
        if self.front.bloated.load(Relaxed) {
            self.front.bloated.store(false, Relaxed);
            self.each_half(|half| {
                if half.is_bloated() {
                    *half = Fifo::default();
                }
            });
        }
    }

    fn each_half(&self, mut change: impl FnMut(&mut Fifo)) {
        let mut front = self.front.jobs.lock();
        let mut back = self.back.jobs.lock();
        change(&mut front);
        change(&mut back);
        self.front.len.store(front.len(), Relaxed);
        self.back.len.store(back.len(), Release);
    }
}
