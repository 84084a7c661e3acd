//! The senders that wait for room, in order, and sorted by what keeps their jobs from starting.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use futures::task::AtomicWaker;

use super::tenants::TenantLine;
use crate::engine::gates::Obstacle;
use crate::job::{JobRecord, Key, Needs, TenantId, TimerKey};

pub(super) enum Sender {
    Job(Arc<JobRecord>),
    /// One that wants a place for a job that is yet to be made.
    Place(Arc<AtomicWaker>),
}

pub(super) struct Waiter {
    pub(super) sender: Sender,
    pub(super) needs: Needs,
    /// Fires when its job's delay is over.
    pub(super) timer: Option<TimerKey>,
    blocked_by: Option<Obstacle>,
}

/// Each waiter that is the first of its key is in `candidates` or `blocked`, unless no free worker would help it.
#[derive(Default)]
pub(super) struct WaitingSenders {
    by_turn: BTreeMap<u64, Waiter>,
    /// Those for which no obstacle has been found.
    candidates: BTreeSet<u64>,
    blocked: HashMap<Obstacle, BTreeSet<u64>>,
    by_key: HashMap<Key, BTreeSet<u64>>,
    /// Those that are the first of their keys. Made when it is first needed.
    by_tenant: Option<TenantLine>,
}

impl WaitingSenders {
    pub(super) fn len(&self) -> usize {
        self.by_turn.len()
    }

    pub(super) fn first(&self) -> Option<u64> {
        self.by_turn.keys().next().copied()
    }

    pub(super) fn needs(&self, turn: u64) -> Needs {
        self.by_turn[&turn].needs
    }

    pub(super) fn is_job(&self, turn: u64) -> bool {
        matches!(self.by_turn[&turn].sender, Sender::Job(_))
    }

    pub(super) fn has_key(&self, key: Option<Key>) -> bool {
        key.is_some_and(|key| self.by_key.contains_key(&key))
    }

    pub(super) fn jobs(&self) -> impl Iterator<Item = &Arc<JobRecord>> {
        self.by_turn
            .values()
            .filter_map(|waiter| if let Sender::Job(job) = &waiter.sender { Some(job) } else { None })
    }

    pub(super) fn push(&mut self, turn: u64, sender: Sender, needs: Needs, timer: Option<TimerKey>) {
        needs.key.map(|key| self.by_key.entry(key).or_default().insert(turn));
        self.by_turn.insert(turn, Waiter { sender, needs, timer, blocked_by: None });
        self.reconsider(turn);
    }

    /// Makes a waiter a candidate, unless it is blocked or another of its key is ahead.
    pub(super) fn reconsider(&mut self, turn: u64) {
        let Some(Waiter { needs, blocked_by: None, .. }) = self.by_turn.get(&turn) else { return };
        if needs.key.is_none_or(|key| self.by_key[&key].first() == Some(&turn)) {
            self.candidates.insert(turn);
            self.by_tenant.iter_mut().for_each(|line| line.add(needs.tenant, turn));
        }
    }

    pub(super) fn senders_of(&mut self, tenant: TenantId) -> usize {
        self.tenant_line().0.senders_of(tenant)
    }

    /// The first sender of the next tenant that has room for its job.
    pub(super) fn next_of_tenants(&mut self, has_room: impl Fn(Needs) -> bool) -> Option<u64> {
        let (line, by_turn) = self.tenant_line();
        line.find(|turn| has_room(by_turn[&turn].needs))
    }

    fn tenant_line(&mut self) -> (&mut TenantLine, &BTreeMap<u64, Waiter>) {
        let sorted = || {
            let mut line = TenantLine::default();
            for (turn, Waiter { needs, .. }) in &self.by_turn {
                if needs.key.is_none_or(|key| self.by_key[&key].first() == Some(turn)) {
                    line.add(needs.tenant, *turn);
                }
            }
            line
        };
        (self.by_tenant.get_or_insert_with(sorted), &self.by_turn)
    }

    pub(super) fn remove(&mut self, turn: u64) -> Option<Waiter> {
        let waiter = self.by_turn.remove(&turn)?;
        self.candidates.remove(&turn);
        self.by_tenant.iter_mut().for_each(|line| line.remove(waiter.needs.tenant, turn));
        waiter.blocked_by.map(|obstacle| remove_from(&mut self.blocked, obstacle, turn));
        if let Some(next) = waiter.needs.key.and_then(|key| remove_from(&mut self.by_key, key, turn)) {
            self.reconsider(next);
        }
        if self.by_turn.is_empty() {
            *self = Self::default();
        }
        Some(waiter)
    }

    /// The turns of the first `most` whose jobs could start. It costs one test of each obstacle that has been found,
    /// however many wait behind it. `find` gives `Err(None)` for a job that is to be left out from now on.
    pub(super) fn that_could_start(
        &mut self,
        most: usize,
        stands: impl Fn(Obstacle) -> bool,
        find: impl Fn(Needs) -> Result<(), Option<Obstacle>>,
    ) -> Vec<u64> {
        let fallen: Vec<_> =
            self.blocked.keys().copied().filter(|obstacle| most > 0 && !stands(*obstacle)).collect();
        let (mut found, mut from) = (Vec::new(), 0);
        while found.len() < most {
            let groups =
                fallen.iter().filter_map(|obstacle| self.blocked.get(obstacle)).chain([&self.candidates]);
            let Some(turn) = groups.filter_map(|turns| turns.range(from..).next().copied()).min() else {
                break;
            };
            let Some(waiter) = self.by_turn.get_mut(&turn) else { break };
            from = turn + 1;
            let verdict = find(waiter.needs);
            let before = std::mem::replace(&mut waiter.blocked_by, verdict.err().flatten());
            before.map(|obstacle| remove_from(&mut self.blocked, obstacle, turn));
            match verdict {
                Ok(()) => {
                    self.candidates.insert(turn);
                    found.push(turn);
                }
                Err(obstacle) => {
                    self.candidates.remove(&turn);
                    obstacle.map(|obstacle| self.blocked.entry(obstacle).or_default().insert(turn));
                }
            }
        }
        found
    }
}

/// Gives the first turn that is left in the group.
fn remove_from<K: std::hash::Hash + Eq>(
    groups: &mut HashMap<K, BTreeSet<u64>>,
    group: K,
    turn: u64,
) -> Option<u64> {
    let turns = groups.get_mut(&group)?;
    turns.remove(&turn);
    let first = turns.first().copied();
    first.or_else(|| groups.remove(&group).and(None))
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;

    #[test]
    fn blocked_senders_are_passed_at_the_cost_of_one_test_and_keep_their_order() {
        let (mut waiting, tests) = (WaitingSenders::default(), Cell::new(0));
        let limited = Needs { limit: Some(0), ..Needs::default() };
        let key = Key::new(7);
        let line = [limited, Needs { key, ..limited }, Needs { key, ..Needs::default() }, Needs::default()];
        for (turn, needs) in (1..).zip(line) {
            waiting.push(turn, Sender::Place(Arc::default()), needs, None);
        }
        let mut search = |is_full: bool| {
            let find = |needs: Needs| {
                tests.set(tests.get() + 1);
                needs.limit.filter(|_| is_full).map_or(Ok(()), |limit| Err(Some(Obstacle::Limit(limit))))
            };
            (waiting.that_could_start(9, |_| is_full, find), tests.take())
        };
        assert_eq!([true, true, false].map(&mut search), [(vec![4], 3), (vec![4], 1), (vec![1, 2, 4], 3)]);
    }
}
