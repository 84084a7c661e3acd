//! A first-in, first-out queue of jobs of mixed types.

use std::any::Any;
use std::collections::VecDeque;
use std::marker::PhantomData;
use std::sync::Arc;

use actix::{Actor, Context, Handler, Message};

use crate::job::{Job, JobRecord, SpareBoxes, TypedQueue, TypedQueueOf, boxed};

/// The most buffer that an empty queue keeps for its next jobs, in bytes.
const KEPT_BYTES: usize = 4096;

#[derive(Default)]
pub(crate) struct Fifo {
    order: VecDeque<Entry>,
    queues: Vec<Box<dyn TypedQueue>>,
    len: usize,
}

enum Entry {
    /// The next `count` messages of one typed queue, numbered on from `first`.
    Run {
        first: u64,
        count: usize,
        queue: u32,
    },
    Record(Arc<JobRecord>),
}

impl Fifo {
    #[inline]
    pub(super) fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub(super) fn first_number(&self) -> Option<u64> {
        self.order.front().map(|entry| match entry {
            Entry::Run { first, .. } => *first,
            Entry::Record(record) => record.number(),
        })
    }

    /// The first job's number, and its record unless it is plain.
    pub(super) fn first(&self) -> Option<(u64, Option<&JobRecord>)> {
        self.order.front().map(|entry| match entry {
            Entry::Run { first, .. } => (*first, None),
            Entry::Record(record) => (record.number(), Some(&**record)),
        })
    }

    #[inline]
    pub(super) fn pop(&mut self, spares: &mut SpareBoxes) -> Option<Job> {
        if let Entry::Run { first, queue, .. } = *self.order.front()? {
            let boxed = self.queues[queue as usize].pop(spares);
            self.advance(1);
            return Some(Job::Plain { number: first, boxed });
        }
        let Entry::Record(record) = self.order.pop_front()? else { return None };
        self.len -= 1;
        Some(Job::Record(record))
    }

    /// Pops the first job into an empty box, if it is a plain one of that box's type.
    #[inline]
    pub(super) fn refill(&mut self, boxed: &mut dyn Any) -> Option<u64> {
        let Entry::Run { first, queue, .. } = *self.order.front()? else { return None };
        self.queues[queue as usize].refill(boxed).then(|| {
            self.advance(1);
            first
        })
    }

    /// Notes that `taken` messages have left the first run.
    #[inline]
    fn advance(&mut self, taken: usize) {
        if let Some(Entry::Run { first, count, .. }) = self.order.front_mut() {
            *first += taken as u64;
            *count -= taken;
            if *count == 0 {
                self.order.pop_front();
            }
        }
        self.len -= taken;
    }

    /// Notes that `added` messages have joined a typed queue.
    #[inline]
    fn extend_run(&mut self, number: u64, added: usize, index: usize) {
        match self.order.back_mut() {
            Some(Entry::Run { first, count, queue })
                if *queue as usize == index && *first + *count as u64 == number =>
            {
                *count += added
            }
            _ => self.order.push_back(Entry::Run { first: number, count: added, queue: index as u32 }),
        }
        self.len += added;
    }

    /// Puts the last job's message in the place of its record, if that is `job` and is needed no more. Says whether it did.
    pub(super) fn make_last_plain(&mut self, job: &Arc<JobRecord>) -> bool {
        let is_last = matches!(self.order.back(), Some(Entry::Record(last)) if Arc::ptr_eq(last, job));
        let moved = (is_last && job.is_needless()).then(|| job.call.move_message(&mut self.queues));
        let Some(index) = moved.flatten() else { return false };
        self.order.pop_back();
        self.len -= 1;
        self.extend_run(job.number(), 1, index);
        true
    }

    /// Moves the first `jobs` to the end of `other`.
    pub(super) fn move_to(&mut self, jobs: usize, other: &mut Self) {
        let stay = self.len.saturating_sub(jobs);
        while self.len > stay {
            if let Some(&Entry::Run { first, count, queue }) = self.order.front() {
                let moved = count.min(self.len - stay);
                let index = self.queues[queue as usize].move_to(moved, &mut other.queues);
                other.extend_run(first, moved, index);
                self.advance(moved);
            } else {
                other.order.extend(self.order.pop_front());
                (self.len, other.len) = (self.len - 1, other.len + 1);
            }
        }
    }

    /// Moves the records of jobs that have ended into `removed`, to be dropped outside the lock.
    pub(super) fn remove_ended(&mut self, removed: &mut Vec<Arc<JobRecord>>) {
        self.order.retain(|entry| match entry {
            Entry::Record(record) if record.has_ended() => {
                removed.push(Arc::clone(record));
                self.len -= 1;
                false
            }
            _ => true,
        });
    }

    /// Whether it is empty, and keeps the buffers of a burst.
    #[inline]
    pub(super) fn is_bloated(&self) -> bool {
        let queues: usize = self.queues.iter().map(|queue| queue.allocated_bytes()).sum();
        self.len == 0 && queues + self.order.capacity() * size_of::<Entry>() > KEPT_BYTES
    }
}

/// Accepted jobs on their way to a queue.
pub(crate) trait Enqueue {
    fn first_number(&self) -> u64;
    fn count(&self) -> usize;
    fn load(self, fifo: &mut Fifo);
    fn into_jobs(self) -> impl Iterator<Item = Job>;
}

impl Enqueue for Arc<JobRecord> {
    fn first_number(&self) -> u64 {
        self.number()
    }

    fn count(&self) -> usize {
        1
    }

    fn load(self, fifo: &mut Fifo) {
        fifo.order.push_back(Entry::Record(self));
        fifo.len += 1;
    }

    fn into_jobs(self) -> impl Iterator<Item = Job> {
        std::iter::once(Job::Record(self))
    }
}

/// One or more plain jobs of one type, numbered on from `first`.
///
/// The iterator runs under a mailbox's lock, so it must be the pool's own, never a user's.
pub(crate) struct Messages<W, I> {
    first: u64,
    messages: I,
    worker: PhantomData<fn(W)>,
}

impl<W, I> Messages<W, I> {
    #[inline]
    pub(crate) fn new(first: u64, messages: I) -> Self {
        Self { first, messages, worker: PhantomData }
    }
}

impl<W, M, I> Enqueue for Messages<W, I>
where
    W: Actor<Context = Context<W>> + Handler<M>,
    M: Message + Send + 'static,
    I: ExactSizeIterator<Item = M>,
{
    #[inline]
    fn first_number(&self) -> u64 {
        self.first
    }

    #[inline]
    fn count(&self) -> usize {
        self.messages.len()
    }

    #[inline]
    fn load(self, fifo: &mut Fifo) {
        let added = self.messages.len();
        let index = TypedQueueOf::<W, M>::fill(&mut fifo.queues, |queue| {
            self.messages.for_each(|message| queue.push_back(message))
        });
        fifo.extend_run(self.first, added, index);
    }

    fn into_jobs(self) -> impl Iterator<Item = Job> {
        self.messages
            .zip(self.first..)
            .map(|(message, number)| Job::Plain { number, boxed: boxed::<W, M>(message) })
    }
}
