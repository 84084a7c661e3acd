//! Which workers exist, and in what state. Pure bookkeeping: the engine acts on what changes here.

mod member;
mod sizing;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Instant;

pub use sizing::MAX_WORKERS;

pub(crate) use member::{Change, Member, Role, Stage, Tally};
pub(crate) use sizing::{Bounds, Demand, Limits};

use crate::policy::CrashWindow;
use crate::report::{Event, Retirement};

pub(crate) struct WorkerSet {
    members: Vec<Option<Member>>,
    free_ids: BTreeSet<usize>,
    starting: BTreeSet<usize>,
    surplus: BTreeSet<usize>,
    pub(crate) tally: Tally,
    pub(crate) limits: Limits,
    pub(crate) crashes: CrashWindow,
    /// Workers that need a task on some thread, and the moment before which they must not get one.
    pub(crate) unspawned: Vec<(usize, Option<Instant>)>,
    /// Every worker has been told to retire, and none may be added.
    pub(crate) ending: bool,
    /// No supervisor is left to give a worker a task.
    pub(crate) orphaned: bool,
    leases: u64,
    pub(crate) effects: Effects,
}

/// What the engine must see to once it has let go of the set.
#[derive(Default)]
pub(crate) struct Effects {
    pub(crate) touched: Vec<usize>,
    pub(crate) events: Vec<Event>,
    pub(crate) released: Vec<Arc<Change>>,
}

impl WorkerSet {
    pub(crate) fn new(limits: Limits) -> Self {
        Self {
            members: Vec::new(),
            free_ids: BTreeSet::new(),
            starting: BTreeSet::new(),
            surplus: BTreeSet::new(),
            tally: Tally::default(),
            limits,
            crashes: CrashWindow::default(),
            unspawned: Vec::new(),
            ending: false,
            orphaned: false,
            leases: 0,
            effects: Effects::default(),
        }
    }

    pub(crate) fn get(&self, id: usize) -> Option<&Member> {
        self.members.get(id)?.as_ref()
    }

    pub(crate) fn ids(&self) -> impl Iterator<Item = usize> {
        (0..self.members.len()).filter(|id| self.members[*id].is_some())
    }

    pub(crate) fn count_restart(&mut self, id: usize) {
        if let Some(Some(member)) = self.members.get_mut(id) {
            member.restarts += 1;
        }
    }

    pub(crate) fn ids_where(&self, test: impl Fn(usize, &Member) -> bool) -> Vec<usize> {
        (0..self.members.len()).filter(|id| self.get(*id).is_some_and(|member| test(*id, member))).collect()
    }

    pub(crate) fn new_lease(&mut self) -> u64 {
        self.leases += 1;
        self.leases
    }

    /// Adds a worker under the lowest free id.
    pub(crate) fn add(&mut self, role: Role) -> usize {
        let id = self.free_ids.pop_first().unwrap_or_else(|| {
            self.members.push(None);
            self.members.len() - 1
        });
        self.members[id] = Some(Member::new(role));
        self.count(id, true);
        self.unspawned.push((id, None));
        id
    }

    /// Changes a worker, and keeps every count and index true.
    pub(crate) fn update<T>(&mut self, id: usize, change: impl FnOnce(&mut Member) -> T) -> Option<T> {
        self.get(id)?;
        self.count(id, false);
        let member = self.members[id].as_mut()?;
        let result = change(member);
        if member.is_settled() {
            self.effects.released.extend(std::mem::take(&mut member.awaited_by));
        }
        self.count(id, true);
        Some(result)
    }

    pub(crate) fn remove(&mut self, id: usize) {
        self.count(id, false);
        if let Some(member) = self.members[id].take() {
            self.free_ids.insert(id);
            self.effects.released.extend(member.awaited_by);
            let reason = member.retiring.unwrap_or(Retirement::Shutdown);
            self.effects.events.push(Event::WorkerRetired { worker: id, reason });
        }
    }

    pub(crate) fn retire(&mut self, id: usize, reason: Retirement) {
        self.update(id, |member| _ = member.retiring.get_or_insert(reason));
    }

    pub(crate) fn retire_all(&mut self) {
        self.ending = true;
        (0..self.members.len()).for_each(|id| self.retire(id, Retirement::Shutdown));
    }

    pub(crate) fn starting(&self) -> impl ExactSizeIterator<Item = usize> {
        self.starting.iter().copied()
    }

    /// The workers that retire because the pool was made smaller, by hand or for want of jobs.
    pub(crate) fn surplus(&self) -> impl Iterator<Item = usize> {
        self.surplus.iter().copied()
    }

    /// Keeps `change` open until each of these workers serves, or has left if it is retiring.
    pub(crate) fn attach(&mut self, change: &Arc<Change>, ids: Vec<usize>) {
        for id in ids {
            if let Some(member) = self.members[id].as_mut().filter(|member| !member.is_settled()) {
                member.awaited_by.push(Arc::clone(change));
            }
        }
    }

    /// Lets go of everything that waits for a worker, as none will be waited for any longer.
    pub(crate) fn release_all(&mut self) {
        for member in self.members.iter_mut().flatten() {
            self.effects.released.append(&mut member.awaited_by);
        }
    }

    fn count(&mut self, id: usize, present: bool) {
        let Some(member) = &self.members[id] else { return };
        self.tally.count(member, present);
        let index = match (member.retiring, member.stage) {
            (Some(Retirement::Resized | Retirement::Idle), _) if member.role == Role::Regular => {
                Some(&mut self.surplus)
            }
            (None, Stage::New | Stage::Resting) => Some(&mut self.starting),
            _ => None,
        };
        if let Some(index) = index {
            _ = if present { index.insert(id) } else { index.remove(&id) };
        }
        if self.effects.touched.last() != Some(&id) {
            self.effects.touched.push(id);
        }
    }
}
