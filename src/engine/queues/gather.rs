//! A worker's search for jobs to add to its call. Jobs that are gathered never lie in a mailbox.

use std::collections::BTreeMap;
use std::ops::Bound::{self, Excluded, Unbounded};
use std::sync::Arc;

use super::Queues;
use crate::engine::workers::WorkerHandle;
use crate::job::{Job, JobRecord};
use crate::queue::{Call, Rank};

/// How many other jobs a search looks past, in each queue, for each that the call may hold.
const PASSED: usize = 32;

/// How far a search has got in the backlog, and in the worker's pinned queue.
pub(crate) struct Search {
    call: Call,
    places: [Place; 2],
}

#[derive(Clone, Copy)]
struct Place {
    from: Bound<Rank>,
    may_pass: usize,
}

impl Search {
    pub(crate) fn new(call: Call) -> Self {
        Self { call, places: [Place { from: Unbounded, may_pass: call.most.saturating_mul(PASSED) }; 2] }
    }
}

impl Place {
    /// Moves up to the next job that suits.
    fn advance(&mut self, jobs: &BTreeMap<Rank, Job>, gathering: u32) -> Option<Rank> {
        for (rank, job) in jobs.range((self.from, Unbounded)) {
            if job.record().is_some_and(|job| job.gathers_with() == Some(gathering)) {
                return Some(*rank);
            }
            (self.from, self.may_pass) = (Excluded(*rank), self.may_pass.checked_sub(1)?);
        }
        None
    }
}

impl Queues {
    /// Takes the best job that may join the call. A user's queue has no say in that.
    pub(crate) fn take_to_join(&self, worker: &WorkerHandle, search: &mut Search) -> Option<Arc<JobRecord>> {
        let (slot, Search { call, places: [in_backlog, in_pinned] }) = (&*worker.slot, search);
        let job = if self.has_tenants() {
            self.take_fairly(worker, true, Some(*call))
        } else {
            self.backlog.change(|backlog| {
                slot.pinned.change(|pinned| {
                    self.may_start(slot).then_some(())?;
                    match (
                        in_backlog.advance(backlog, call.gathering),
                        in_pinned.advance(pinned, call.gathering),
                    ) {
                        (Some(shared), own) if own.is_none_or(|own| shared < own) => backlog.remove(&shared),
                        (_, own) => pinned.remove(&own?),
                    }
                })
            })
        };
        self.note_leftovers();
        job?.record().cloned()
    }
}
