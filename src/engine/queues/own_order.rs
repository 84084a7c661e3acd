//! The user's own queue, which orders descriptions of the jobs that wait in the backlog.
//!
//! A job enters the backlog before its description enters the queue. The description of a job that has
//! ended stays there until it is popped, since the queue has no other way out.

use super::Queues;
use crate::engine::workers::Slot;
use crate::job::Job;
use crate::report::JobInfo;
use crate::sync::SeqCst;

impl Queues {
    pub(super) fn push_description(&self, job: JobInfo) {
        if let Some(queue) = &self.config.users.queue {
            self.status.call_hook("queue", || queue.push(job));
            self.in_user_queue.fetch_add(1, SeqCst);
            self.note_leftovers();
        }
    }

    /// Calls the supervisor if the queue holds descriptions although no job waits. The caller does not pop
    /// them itself: it may be a user who cancels jobs while holding the queue's lock.
    #[inline]
    pub(super) fn note_leftovers(&self) {
        if self.has_leftovers() {
            self.status.notify_supervisor();
        }
    }

    /// In this order, since a waiting job is in the backlog before its description is counted.
    #[inline]
    fn has_leftovers(&self) -> bool {
        self.in_user_queue.load(SeqCst) > 0 && self.backlog.is_empty()
    }

    /// The count bounds any loop over this, whatever the user's queue does.
    fn pop_description(&self) -> Option<JobInfo> {
        let (queue, held) = (self.config.users.queue.as_ref()?, &self.in_user_queue);
        held.fetch_update(SeqCst, SeqCst, |count| count.checked_sub(1)).ok()?;
        let job = self.status.call_hook("queue", || queue.pop()).flatten();
        if job.is_none() {
            // The queue may hold the entry still. A count that is too high costs nothing.
            held.fetch_add(1, SeqCst);
        }
        job
    }

    /// Takes the job that the user's queue puts first, unless a job is pinned to the worker.
    #[inline]
    pub(super) fn pop_by_own_order(&self, slot: &Slot) -> Option<Job> {
        while self.config.users.queue.is_some() && slot.pinned.is_empty() && self.may_start(slot) {
            let next = self.pop_description()?;
            let rank = self.rank(0, next.number);
            let removed = self.backlog.change(|backlog| self.may_start(slot).then(|| backlog.remove(&rank)));
            self.note_leftovers();
            match removed {
                Some(Some(job)) => return Some(job),
                Some(None) => {}
                None => self.push_description(next),
            }
        }
        None
    }

    /// Empties the user's queue if no job waits in the backlog.
    pub(crate) fn clear_descriptions(&self) {
        while self.has_leftovers()
            && let Some(job) = self.pop_description()
        {
            // It may describe a job that has come meanwhile.
            if !self.backlog.is_empty() {
                return self.push_description(job);
            }
        }
    }
}
