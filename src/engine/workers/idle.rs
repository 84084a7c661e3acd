//! The idle workers, and how long the pool has had that many to spare.

use std::collections::VecDeque;
use std::time::Instant;

/// How many workers a search for a suitable one looks at.
const LOOKS: usize = 16;

#[derive(Default)]
pub(crate) struct IdleList {
    /// The regular workers, then the extra ones, each with the latest to go idle near the end.
    lists: [Vec<usize>; 2],
    /// By worker: which list it is in, and where.
    places: Vec<Option<(bool, u32)>>,
    /// `since[k]` is the moment from which more than `k` regular workers have been idle without a
    /// break. It follows the count and not the workers, so taking turns hides no surplus.
    since: VecDeque<Instant>,
    /// The supervisor wants to hear when the next worker goes idle.
    pub(crate) watched: bool,
}

impl IdleList {
    pub(crate) fn len(&self) -> usize {
        self.lists[0].len() + self.lists[1].len()
    }

    /// Adds a worker that is not in the list. Only an elastic pool needs to give the time.
    pub(crate) fn push(&mut self, worker: usize, extra: bool, now: Option<Instant>) {
        if self.places.len() <= worker {
            self.places.resize(worker + 1, None);
        }
        let list = &mut self.lists[usize::from(extra)];
        self.places[worker] = Some((extra, list.len() as u32));
        list.push(worker);
        self.since.extend(now.filter(|_| !extra));
    }

    /// Removes a worker, and says whether it was in the list.
    pub(crate) fn remove(&mut self, worker: usize) -> bool {
        let Some((extra, at)) = self.places.get_mut(worker).and_then(Option::take) else { return false };
        let list = &mut self.lists[usize::from(extra)];
        list.swap_remove(at as usize);
        if let Some(&moved) = list.get(at as usize) {
            self.places[moved] = Some((extra, at));
        }
        if !extra {
            self.since.pop_back();
        }
        true
    }

    /// The worker to use next: the warmest, and an extra one last, so that it can time out.
    pub(crate) fn first(&self) -> Option<usize> {
        self.lists[0].last().or(self.lists[1].last()).copied()
    }

    pub(crate) fn all(&self) -> Vec<usize> {
        self.lists.concat()
    }

    /// A worker that is `suitable`, from a sample spread over the list.
    pub(crate) fn find(&self, suitable: impl Fn(usize) -> bool) -> Option<usize> {
        let sample = self.lists.iter().flat_map(|list| list.iter().rev().step_by(list.len() / LOOKS + 1));
        sample.copied().find(|worker| suitable(*worker))
    }

    /// Since when there has been a regular worker to spare.
    pub(crate) fn spare_since(&self) -> Option<Instant> {
        self.since.front().copied()
    }

    /// Names the regular worker to retire as spare. The caller removes it next.
    pub(crate) fn give_up_spare(&mut self) -> Option<usize> {
        // `remove` forgets the newest moment, and here it is the oldest that is used up.
        self.since.rotate_left(self.since.len().min(1));
        self.lists[0].first().copied()
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn workers_that_take_turns_still_show_a_surplus() {
        let (mut idle, start) = (IdleList::default(), Instant::now());
        let at = |seconds| Some(start + Duration::from_secs(seconds));
        (0..3).for_each(|worker| idle.push(worker, false, at(worker as u64)));
        for worker in 0..3 {
            assert!(idle.remove(worker) && !idle.remove(worker));
            idle.push(worker, false, at(10));
        }
        for expected in [at(0), at(1), at(10)] {
            assert_eq!(idle.spare_since(), expected);
            let spare = idle.give_up_spare().unwrap();
            assert!(idle.remove(spare));
        }
        assert_eq!((idle.spare_since(), idle.give_up_spare()), (None, None));
    }

    #[test]
    fn extra_workers_are_used_last() {
        let mut idle = IdleList::default();
        idle.push(0, false, None);
        idle.push(1, true, None);
        assert_eq!((idle.len(), idle.first(), idle.find(|worker| worker != 0)), (2, Some(0), Some(1)));
        idle.remove(0);
        assert_eq!(idle.first(), Some(1));
    }
}
