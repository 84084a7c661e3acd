//! Whose turn it is among the tenants whose senders wait for room.

use std::collections::{BTreeSet, VecDeque};

use crate::job::{TenantId, TenantMap, forget_tenant};

/// How many of the tenants that had no room are asked again in one search.
const SECOND_LOOKS: usize = 8;

/// Each tenant in `turns` is in one of the two queues, once. It may stay there for a while after its last sender has left.
#[derive(Default)]
pub(super) struct TenantLine {
    turns: TenantMap<BTreeSet<u64>>,
    /// Those that may have room, and take it in turn.
    next: VecDeque<TenantId>,
    /// Those that were found to hold their part.
    full: VecDeque<TenantId>,
    /// How many tenants have no sender left.
    gone: usize,
}

impl TenantLine {
    pub(super) fn senders_of(&self, tenant: TenantId) -> usize {
        self.turns.get(&tenant).map_or(0, BTreeSet::len)
    }

    pub(super) fn add(&mut self, tenant: TenantId, turn: u64) {
        self.gone -= usize::from(self.turns.get(&tenant).is_some_and(BTreeSet::is_empty));
        let new = || {
            self.next.push_back(tenant);
            BTreeSet::new()
        };
        self.turns.entry(tenant).or_insert_with(new).insert(turn);
    }

    pub(super) fn remove(&mut self, tenant: TenantId, turn: u64) {
        self.gone += usize::from(
            self.turns.get_mut(&tenant).is_some_and(|turns| turns.remove(&turn) && turns.is_empty()),
        );
        if self.gone > self.turns.len() / 2 {
            self.gone = 0;
            let mut stays = |tenant: &TenantId| {
                !self.turns[tenant].is_empty() || forget_tenant(&mut self.turns, *tenant).is_none()
            };
            self.next.retain(&mut stays);
            self.full.retain(&mut stays);
        }
    }

    /// The first sender of the next tenant for which `has_room` holds.
    pub(super) fn find(&mut self, has_room: impl Fn(u64) -> bool) -> Option<u64> {
        let first = |tenant| self.turns[&tenant].first().copied().filter(|turn| has_room(*turn));
        for _ in 0..self.full.len().min(SECOND_LOOKS) {
            let tenant = self.full.pop_front()?;
            if first(tenant).is_some() { self.next.push_back(tenant) } else { self.full.push_back(tenant) }
        }
        loop {
            let tenant = self.next.pop_front()?;
            let Some(turn) = first(tenant) else {
                self.full.push_back(tenant);
                continue;
            };
            self.next.push_back(tenant);
            return Some(turn);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tenants_take_turns_and_one_that_has_no_room_holds_up_no_other() {
        let (mut line, tenant) = (TenantLine::default(), |turn| TenantId(turn / 10));
        [10, 11, 12, 20, 21, 30].into_iter().for_each(|turn| line.add(tenant(turn), turn));
        let mut serve = |full| {
            let turn = line.find(|turn| tenant(turn) != TenantId(full))?;
            line.remove(tenant(turn), turn);
            Some(turn)
        };
        assert_eq!([0, 2, 2, 2, 2].map(&mut serve), [Some(10), Some(30), Some(11), Some(12), None]);
        assert_eq!([0, 0].map(&mut serve), [Some(20), Some(21)]);
        assert!(line.turns.is_empty() && line.next.is_empty() && line.full.is_empty());
    }
}
