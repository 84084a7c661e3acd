//! One tenant's jobs in one lane, by rank. Most come in that order, and then cost no search.

use std::collections::{BTreeMap, VecDeque};

use crate::queue::Rank;

/// It keeps room for this many, however few are left.
const SMALL: usize = 64;

pub(super) struct Line<J> {
    /// Sorted. A job that is taken from the middle leaves a gap, but the first is never one.
    in_order: VecDeque<(Rank, Option<J>)>,
    gaps: usize,
    others: BTreeMap<Rank, J>,
}

impl<J> Default for Line<J> {
    fn default() -> Self {
        Self { in_order: VecDeque::new(), gaps: 0, others: BTreeMap::new() }
    }
}

impl<J> Line<J> {
    pub(super) fn len(&self) -> usize {
        self.in_order.len() - self.gaps + self.others.len()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.in_order.is_empty() && self.others.is_empty()
    }

    pub(super) fn insert(&mut self, rank: Rank, job: J) {
        match self.in_order.back() {
            Some((last, _)) if rank <= *last => _ = self.others.insert(rank, job),
            _ => self.in_order.push_back((rank, Some(job))),
        }
    }

    pub(super) fn first(&self) -> Option<(Rank, &J)> {
        let in_order = self.in_order.front().and_then(|(rank, job)| Some((*rank, job.as_ref()?)));
        let other = self.others.first_key_value().map(|(rank, job)| (*rank, job));
        other.filter(|other| in_order.is_none_or(|first| other.0 < first.0)).or(in_order)
    }

    pub(super) fn ranks(&self) -> impl Iterator<Item = Rank> {
        let in_order = self.in_order.iter().filter(|(_, job)| job.is_some()).map(|(rank, _)| *rank);
        in_order.chain(self.others.keys().copied())
    }

    pub(super) fn remove(&mut self, rank: Rank) -> Option<J> {
        let at = match self.in_order.front() {
            Some((first, _)) if *first == rank => Some(0),
            _ => self.in_order.binary_search_by_key(&rank, |(rank, _)| *rank).ok(),
        };
        let Some(job) = at.and_then(|at| self.in_order[at].1.take()) else {
            return self.others.remove(&rank);
        };
        self.gaps += 1;
        while self.in_order.front().is_some_and(|(_, job)| job.is_none()) {
            self.in_order.pop_front();
            self.gaps -= 1;
        }
        if self.gaps > self.in_order.len() / 2 {
            self.in_order.retain(|(_, job)| job.is_some());
            self.gaps = 0;
        }
        if self.in_order.capacity() > SMALL.max(8 * self.in_order.len()) {
            self.in_order.shrink_to(2 * self.in_order.len());
        }
        Some(job)
    }
}

#[cfg(test)]
mod tests {
    use std::cmp::Reverse;

    use super::*;

    #[test]
    fn it_behaves_as_a_sorted_map() {
        let (mut line, mut map, mut random) = (Line::default(), BTreeMap::new(), fastrand::Rng::with_seed(1));
        for step in 0..20_000 {
            let recent = (Reverse(i32::from(random.u8(..8) == 0)), step - random.u64(..=step.min(6)));
            match random.u8(..5) {
                0 => assert_eq!(line.remove(recent), map.remove(&recent)),
                1 => _ = map.pop_first().inspect(|(rank, job)| assert_eq!(line.remove(*rank), Some(*job))),
                _ => _ = map.entry(recent).or_insert_with(|| (line.insert(recent, step), step).1),
            }
            assert_eq!(line.first(), map.first_key_value().map(|(rank, job)| (*rank, job)));
        }
        assert_eq!((line.ranks().count(), line.len()), (map.len(), map.len()));
        map.into_iter().rev().for_each(|(rank, job)| assert_eq!(line.remove(rank), Some(job)));
        assert!(line.is_empty() && line.in_order.capacity() <= SMALL);
    }
}
