//! One serving of a queue: when to fetch, and which of the fetched jobs may run now.

use std::collections::VecDeque;
use std::task::{Context, Poll};
use std::time::Duration;

use super::link::{Arrival, Line, Order};
use super::verdict::{Delivery, Errand};

pub(super) struct Session {
    line: Line,
    pub(super) closed: bool,
    fetching: bool,
    /// Jobs that were pulled and are not yet settled.
    pub(super) in_pool: usize,
    /// Jobs that wait to run alone. Nothing is fetched until they have.
    suspects: VecDeque<Delivery>,
    /// Whether a suspect has the pool to itself, from the order to mark it until it is settled.
    alone: bool,
    /// Jobs that arrived, and wait for a suspect to finish.
    ready: VecDeque<Delivery>,
}

impl Session {
    pub(super) fn new(line: Line) -> Self {
        let (suspects, ready) = (VecDeque::new(), VecDeque::new());
        Self { line, closed: false, fetching: false, in_pool: 0, suspects, alone: false, ready }
    }

    /// The next job that may run. Gives `None` if the link has gone.
    pub(super) fn poll_next(&mut self, cx: &mut Context<'_>, room: usize) -> Poll<Option<Delivery>> {
        loop {
            if !self.alone
                && let Some(job) = self.ready.pop_front()
            {
                return Poll::Ready(Some(job));
            }
            let Poll::Ready(arrival) = self.line.arrivals.poll_recv(cx) else { break };
            match arrival {
                None => return Poll::Ready(None),
                Some(Arrival::Job(job)) => self.ready.push_back(job),
                Some(Arrival::Suspect(job)) => self.suspects.push_back(job),
                Some(Arrival::Marked(Some(job))) => return Poll::Ready(Some(job)),
                Some(Arrival::Marked(None)) => self.alone = false,
                Some(Arrival::FetchDone) => self.fetching = false,
            }
        }
        if !self.is_wary() && !self.fetching {
            self.fetching = true;
            // Half of what may be out at once, so that the server fills one half while the pool runs the other.
            self.line.order(Order::Fetch(room.min(room.saturating_add(self.in_pool).div_ceil(2))));
        } else if !self.alone
            && self.in_pool == 0
            && let Some(suspect) = self.suspects.pop_front()
        {
            self.alone = true;
            self.line.order(Order::Errand(suspect, Errand::Mark));
        }
        Poll::Pending
    }

    pub(super) fn is_wary(&self) -> bool {
        self.alone || !self.suspects.is_empty()
    }

    /// Tells the link how a job that [`Self::poll_next`] gave has ended.
    pub(super) fn conclude(&mut self, order: Order) {
        // While a suspect runs alone, no other job is out to end.
        self.alone = false;
        self.line.order(order);
    }

    pub(super) fn close(&mut self) {
        if std::mem::replace(&mut self.closed, true) {
            return;
        }
        self.line.order(Order::Close);
        self.line.arrivals.close();
        while let Ok(arrival) = self.line.arrivals.try_recv() {
            self.ready.extend(arrival.into_job());
        }
        for job in self.ready.drain(..).chain(self.suspects.drain(..)) {
            self.line.order(Order::Errand(job, Errand::GiveBack(Duration::ZERO)));
        }
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.close();
    }
}
