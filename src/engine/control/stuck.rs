//! Finding the threads that have been blocked past `stuck_after`, and those that have recovered.

use std::time::{Duration, Instant};

use super::Control;
use crate::clock::{Nanos, earliest};
use crate::engine::workers::WorkerHandle;
use crate::report::Event;
use crate::sync::SeqCst;
use crate::worker_set::WorkerSet;

impl Control {
    /// Notes that a worker's thread enters users' code, or leaves it.
    #[inline]
    pub(crate) fn stamp(&self, worker: &WorkerHandle, entering: bool) {
        if self.config.stuck_after.is_none() {
            return;
        }
        let thread = &worker.thread;
        if thread.stamp(entering.then(|| Duration::from(self.config.clock.stamp()).as_nanos() as u64)) {
            self.change(|set| {
                self.set_stuck(set, worker.slot.thread(), false);
                set.effects.events.push(Event::WorkerRecovered { worker: thread.occupant() });
            });
        }
        if entering {
            thread.set_occupant(worker.slot.id);
            // Pairs with `watch_threads`, which lowers the flag before it reads the stamps.
            if !self.watching_threads.load(SeqCst) {
                self.status.notify_supervisor();
            }
        }
    }

    /// Deals with the threads that have been blocked too long, and says when to look again.
    pub(crate) fn watch_threads(&self) -> Option<Instant> {
        let (limit, clock) = (Nanos::limit(self.config.stuck_after?), &self.config.clock);
        self.watching_threads.store(false, SeqCst);
        let mut next = None;
        for (index, thread) in self.workers.threads() {
            let Some(entered) = thread.entered() else { continue };
            match Nanos::of(Duration::from_nanos(entered)).plus(limit) {
                due if due <= clock.stamp() => self.change(|set| {
                    // Under the set's lock, so that the recovery cannot overtake it.
                    if thread.mark_stuck(entered) {
                        set.effects.events.push(Event::WorkerStuck { worker: thread.occupant() });
                        self.set_stuck(set, Some(index), true);
                    }
                }),
                due => next = earliest(next, clock.instant(due)),
            }
        }
        self.watching_threads.store(next.is_some(), SeqCst);
        self.change(|set| set.replace_stuck(self.config.replace_stuck));
        next
    }

    fn set_stuck(&self, set: &mut WorkerSet, thread: Option<usize>, stuck: bool) {
        for id in set.ids_where(|id, _| self.workers.slot(id).thread() == thread) {
            set.update(id, |member| member.stuck = stuck);
        }
    }
}
