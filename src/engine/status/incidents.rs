//! The last few crashes and dead letters, for snapshots.

use std::collections::VecDeque;

// No protocol depends on this lock, so it is never loom's. Nothing is locked inside it.
use parking_lot::Mutex;

use super::Status;
use crate::clock::Nanos;
use crate::report::{Incident, Snapshot};

/// The newest first, each with when it happened.
#[derive(Default)]
pub(super) struct Incidents(Mutex<VecDeque<(Nanos, Incident)>>);

impl Incidents {
    pub(super) fn add(&self, incident: Incident, now: Nanos) {
        let mut kept = self.0.lock();
        kept.truncate(Snapshot::FEW - 1);
        kept.push_front((now, incident));
    }

    fn list(&self, now: Nanos) -> Vec<Incident> {
        let aged =
            |(at, incident): &(Nanos, Incident)| Incident { ago: now.since(*at).into(), ..incident.clone() };
        self.0.lock().iter().map(aged).collect()
    }
}

impl Status {
    pub(crate) fn last_crashes(&self, now: Nanos) -> Vec<Incident> {
        self.crashes.list(now)
    }

    pub(crate) fn last_dead_letters(&self, now: Nanos) -> Vec<Incident> {
        self.dead_letters.list(now)
    }
}
