//! Room for a job that is yet to be made.

use std::sync::Arc;
use std::task::{Context, Poll};

use futures::task::AtomicWaker;

use super::Jobs;
use crate::error::Refusal;
use crate::job::Needs;

/// A place in the pool for one job, or a turn in the line for one.
pub(crate) struct Reservation {
    jobs: Arc<Jobs>,
    turn: u64,
    waker: Arc<AtomicWaker>,
}

impl Reservation {
    /// A job that `may_be_held` has no use for a free worker, only for room to wait.
    pub(crate) fn new(jobs: &Arc<Jobs>, may_be_held: bool) -> Self {
        let waker = Arc::new(AtomicWaker::new());
        let turn = jobs.admission.reserve(&waker, Needs { unknown: may_be_held, ..Needs::default() });
        jobs.serve_line();
        Self { jobs: Arc::clone(jobs), turn, waker }
    }

    pub(crate) fn poll(&self, cx: &Context<'_>) -> Poll<Result<(), Refusal>> {
        self.waker.register(cx.waker());
        self.jobs.admission.answer(self.turn).map_or(Poll::Pending, Poll::Ready)
    }

    /// The terms on which to offer the job, if it holds a place.
    #[cfg(feature = "tower")]
    pub(crate) fn terms(&self) -> Option<crate::engine::admission::Terms> {
        use crate::engine::admission::{Terms, WhenFull};
        let terms = Terms { bounded: false, ..Terms::outside(WhenFull::Reserved(self.turn)) };
        (self.jobs.admission.answer(self.turn) == Some(Ok(()))).then_some(terms)
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.jobs.admission.give_up(self.turn);
        self.jobs.serve_line();
    }
}
