//! What each worker says of its job, so that another thread can name the job however long it blocks.
//!
//! A worker pays a few plain stores to its own slot. No protocol depends on them, so they are never loom's, and a
//! reader may mix up two jobs that follow each other at once.

use std::collections::BinaryHeap;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};

use super::{Slot, WorkerHandle, Workers};
use crate::clock::Nanos;
use crate::report::{JobInfo, JobState};

const HINTS: usize = 64;

/// Only its worker writes it.
#[derive(Default)]
pub(super) struct Activity {
    /// The job's number, or 0. Written last, with a `Release` that pairs with the `Acquire` of each reader.
    job: AtomicU64,
    since: AtomicU64,
    /// An index into [`MessageTypes`].
    message_type: AtomicU32,
    /// The job has been left to a future.
    awaits: AtomicBool,
}

impl Activity {
    #[inline]
    pub(super) fn clear(&self) {
        self.job.store(0, Relaxed);
    }

    /// The job's number, and when it began.
    #[inline]
    fn read(&self) -> Option<(u64, Nanos)> {
        let number = self.job.load(Acquire);
        (number > 0).then(|| (number, Nanos::new(self.since.load(Relaxed))))
    }
}

/// Numbers the names of message types, since a name does not fit in an atomic.
pub(super) struct MessageTypes {
    names: boxcar::Vec<&'static str>,
    /// By a hash of the name's address: where it was last found.
    hints: [AtomicU32; HINTS],
}

impl MessageTypes {
    pub(super) fn new() -> Self {
        Self { names: boxcar::Vec::new(), hints: [const { AtomicU32::new(0) }; HINTS] }
    }

    /// Two workers may add one name at the same moment, and then both numbers are good.
    fn index_of(&self, name: &'static str) -> u32 {
        let hint = &self.hints[(name.as_ptr().addr() ^ name.len()) % HINTS];
        let hinted = hint.load(Relaxed);
        if self.names.get(hinted as usize).is_some_and(|known| std::ptr::eq(*known, name)) {
            return hinted;
        }
        let known = self.names.iter().find(|(_, known)| std::ptr::eq(**known, name));
        let index = known.map_or_else(|| self.names.push(name), |(index, _)| index) as u32;
        hint.store(index, Relaxed);
        index
    }
}

/// What one pass over every slot has found.
#[derive(Default)]
pub(crate) struct Survey {
    /// The ids of the workers whose jobs began first, in that order.
    pub(crate) longest: Vec<usize>,
    /// When the last of all jobs began.
    pub(crate) latest: Nanos,
    /// How many jobs are still in their handlers.
    pub(crate) in_handler: usize,
}

impl WorkerHandle {
    /// Notes the time, for the jobs that begin from now on.
    #[inline]
    pub(crate) fn note_time(&self, now: Nanos) {
        self.slot.activity().since.store(now.get(), Relaxed);
    }

    /// Notes a job of the same type as its last.
    #[inline]
    pub(crate) fn note_number(&self, number: u64) {
        self.slot.activity().job.store(number, Release);
    }

    #[inline]
    pub(crate) fn note_awaiting(&self, awaits: bool) {
        self.slot.activity().awaits.store(awaits, Relaxed);
    }
}

impl Slot {
    /// Whether its job, if it has one, is still in its handler.
    pub(crate) fn is_in_handler(&self) -> bool {
        !self.activity().awaits.load(Relaxed)
    }
}

impl Workers {
    #[inline]
    pub(crate) fn note_job(&self, worker: &WorkerHandle, number: u64, message_type: &'static str) {
        if !std::ptr::eq(worker.message_type.get(), message_type) {
            worker.message_type.set(message_type);
            worker.slot.activity().message_type.store(self.message_types.index_of(message_type), Release);
        }
        worker.note_number(number);
    }

    /// The job that a worker holds. The attempt and the time are this worker's, although a job that has timed out may
    /// be in its next attempt elsewhere.
    pub(crate) fn job_of(&self, id: usize, now: Nanos) -> Option<JobInfo> {
        let slot = self.get(id)?;
        let (number, since) = slot.activity().read()?;
        let job = match slot.running_job() {
            Some((record, attempt)) => JobInfo { attempt, ..record.info(&self.config.clock) },
            None => {
                let name =
                    self.message_types.names.get(slot.activity().message_type.load(Acquire) as usize)?;
                JobInfo::plain(number, name, JobState::Running, 1)
            }
        };
        Some(JobInfo { ran: now.since(since).into(), ..job })
    }

    /// Reads one cache line of each slot, and takes no lock.
    pub(crate) fn survey(&self, most: usize) -> Survey {
        let (mut survey, mut longest) = (Survey::default(), BinaryHeap::with_capacity(most + 1));
        for (id, slot) in self.slots.iter() {
            let Some((_, since)) = slot.activity().read() else { continue };
            survey.latest = survey.latest.max(since);
            survey.in_handler += usize::from(slot.is_in_handler());
            if longest.len() < most {
                longest.push((since, id));
            } else if let Some(mut shortest) = longest.peek_mut().filter(|shortest| since < shortest.0) {
                *shortest = (since, id);
            }
        }
        Survey { longest: longest.into_sorted_vec().into_iter().map(|(_, id)| id).collect(), ..survey }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_name_keeps_one_number_although_many_share_a_hint() {
        let text: &'static str = "x".repeat(4 * HINTS).leak();
        let (types, names) = (MessageTypes::new(), Vec::from_iter((1..text.len()).map(|end| &text[..end])));
        for _ in 0..2 {
            assert!(names.iter().map(|name| types.index_of(name)).eq(0..names.len() as u32));
        }
    }
}
