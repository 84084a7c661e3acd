//! A call of gathered jobs, as the rest of the pool sees it.
//!
//! 1. The worker opens the call with its first job, adds others, and seals it.
//! 2. Each job leaves the call when it stops running, under its own lock.
//! 3. The worker is interrupted only once the call is sealed and no job of it runs.

use std::sync::Arc;

use super::{Slot, Workers};
use crate::job::JobRecord;
use crate::sync::SeqCst;

#[derive(Default)]
pub(super) struct OpenCall {
    jobs: Vec<Arc<JobRecord>>,
    running: usize,
    is_sealed: bool,
    has_failed: bool,
}

impl Slot {
    /// Every job of its call of gathered jobs, if it has one.
    pub(crate) fn jobs_in_call(&self) -> Vec<Arc<JobRecord>> {
        self.with_call(|call| call.as_ref().map(|call| call.jobs.clone()).unwrap_or_default())
    }

    /// Says whether every job has left.
    #[must_use]
    pub(crate) fn seal_call(&self) -> bool {
        self.with_call(|call| {
            let call = call.get_or_insert_default();
            call.is_sealed = true;
            call.running == 0
        })
    }

    /// Says whether a job of the call has failed before.
    pub(crate) fn note_failure_in_call(&self) -> bool {
        self.with_call(|call| call.as_mut().is_some_and(|call| std::mem::replace(&mut call.has_failed, true)))
    }

    /// Forgets a job that has left before the handler was called.
    pub(crate) fn leave_out(&self, job: &Arc<JobRecord>) {
        self.with_call(|call| {
            call.iter_mut().for_each(|call| call.jobs.retain(|own| !Arc::ptr_eq(own, job)))
        });
    }

    pub(crate) fn end_call(&self) {
        drop(self.with_call(Option::take));
    }
}

impl Workers {
    pub(crate) fn join_call(&self, slot: &Slot, job: &Arc<JobRecord>) {
        slot.with_call(|call| {
            let call = call.get_or_insert_default();
            self.joined.fetch_add(usize::from(call.running > 0), SeqCst);
            call.jobs.push(Arc::clone(job));
            call.running += 1;
        });
    }

    /// Says whether that leaves the worker with nothing to do.
    pub(crate) fn leave_call(&self, slot: &Slot) -> bool {
        slot.with_call(|call| {
            let Some(call) = call else { return true };
            call.running -= 1;
            self.joined.fetch_sub(usize::from(call.running > 0), SeqCst);
            call.running == 0 && call.is_sealed
        })
    }

    /// How many running jobs take no worker of their own.
    pub(crate) fn joined(&self) -> usize {
        self.joined.load(SeqCst)
    }
}
