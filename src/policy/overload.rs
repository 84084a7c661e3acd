//! When a pool is overloaded and which jobs it sheds, as a pure function of their waits. It is CoDel, for requests.
//!
//! The pool is *late* from when some job has waited longer than the target, until a job starts promptly or none
//! waits. It is overloaded once it has been late for a whole interval. Its clock stands still during a pause.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::clock::Nanos;

const LEAST_INTERVAL: Duration = Duration::from_millis(100);

/// Names one wait: when it began or will begin, and which of those that begin then.
pub(crate) type WaitKey = (Nanos, u64);

/// How a job's start bears on the overload.
#[derive(Debug, PartialEq)]
pub(crate) enum Start {
    Late,
    Prompt,
    /// It has passed jobs that are late. That shows spare workers only if none of those could start.
    PromptOutOfTurn,
}

pub(crate) struct Overload<J> {
    target: Nanos,
    interval: Nanos,
    waiting: BTreeMap<WaitKey, J>,
    issued: u64,
    /// Lateness before this moment does not count.
    relieved: Nanos,
    late_since: Option<Nanos>,
    is_overloaded: bool,
    paused_since: Option<Nanos>,
    paused_for: Nanos,
}

impl<J> Overload<J> {
    pub(crate) fn new(target: Duration) -> Self {
        Self {
            target: Nanos::limit(target),
            interval: Nanos::limit(target.saturating_mul(2).max(LEAST_INTERVAL)),
            waiting: BTreeMap::new(),
            issued: 0,
            relieved: Nanos::default(),
            late_since: None,
            is_overloaded: false,
            paused_since: None,
            paused_for: Nanos::default(),
        }
    }

    pub(crate) fn is_overloaded(&self) -> bool {
        self.is_overloaded
    }

    pub(crate) fn set_paused(&mut self, paused: bool, now: Nanos) {
        let since = self.paused_since.take().unwrap_or(now);
        self.paused_for = self.paused_for.plus(now.since(since));
        self.paused_since = paused.then_some(now);
    }

    /// Begins a wait now, or after a delay.
    pub(crate) fn begin(&mut self, job: J, delay: Nanos, now: Nanos) -> WaitKey {
        self.issued += 1;
        let key = (self.own_time(now).plus(delay), self.issued);
        self.waiting.insert(key, job);
        key
    }

    /// Ends a wait, and says what it shows if the job starts.
    pub(crate) fn end(&mut self, key: WaitKey, now: Nanos) -> Start {
        let now = self.catch_up(now);
        self.waiting.remove(&key);
        self.relieve_if_none_waits(now);
        match self.oldest() {
            _ if now.since(key.0) > self.target => Start::Late,
            Some(oldest) if now.since(oldest) > self.target => Start::PromptOutOfTurn,
            _ => Start::Prompt,
        }
    }

    /// The pool has shown that it keeps up.
    pub(crate) fn relieve(&mut self, now: Nanos) {
        (self.relieved, self.late_since, self.is_overloaded) = (self.own_time(now), None, false);
    }

    /// The next job to shed. Its wait goes on until it is ended.
    pub(crate) fn overdue(&mut self, after: Option<WaitKey>, now: Nanos) -> Option<(WaitKey, &J)> {
        let now = self.catch_up(now);
        let from = after.map_or_else(WaitKey::default, |(since, which)| (since, which + 1));
        let (key, job) = self.waiting.range(from..).next().filter(|_| self.is_overloaded)?;
        (self.shed_at(key.0) <= now).then_some((*key, job))
    }

    /// When a job may next be overdue.
    pub(crate) fn next_look(&self) -> Option<Nanos> {
        let oldest = self.oldest().filter(|_| self.paused_since.is_none())?;
        let due = match self.is_overloaded {
            true => self.shed_at(oldest),
            false => {
                self.late_since.unwrap_or(self.late_from(oldest)).plus(self.interval).plus(Nanos::new(1))
            }
        };
        Some(due.plus(self.paused_for))
    }

    fn own_time(&self, now: Nanos) -> Nanos {
        self.paused_since.unwrap_or(now).since(self.paused_for)
    }

    fn oldest(&self) -> Option<Nanos> {
        self.waiting.keys().next().map(|(since, _)| *since)
    }

    fn late_from(&self, since: Nanos) -> Nanos {
        since.plus(self.target).max(self.relieved)
    }

    fn shed_at(&self, since: Nanos) -> Nanos {
        since.plus(self.target).plus(self.target)
    }

    /// Gives the time on its own clock.
    fn catch_up(&mut self, now: Nanos) -> Nanos {
        let now = self.own_time(now);
        self.late_since =
            self.late_since.or(self.oldest().map(|since| self.late_from(since)).filter(|from| *from < now));
        self.is_overloaded = self.late_since.is_some_and(|since| since.plus(self.interval) < now);
        now
    }

    fn relieve_if_none_waits(&mut self, now: Nanos) {
        if self.oldest().is_none_or(|oldest| now < oldest) {
            (self.late_since, self.is_overloaded) = (None, false);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(millis: u64) -> Nanos {
        Nanos::of(Duration::from_millis(millis))
    }

    /// With a target of 100 ms, and jobs that have begun to wait at these times.
    fn waiting_since<const N: usize>(times: [u64; N]) -> (Overload<u64>, [WaitKey; N]) {
        let mut overload = Overload::new(Duration::from_millis(100));
        let keys = times.map(|time| overload.begin(time, Nanos::default(), at(time)));
        (overload, keys)
    }

    fn overdue(overload: &mut Overload<u64>, now: u64) -> Vec<u64> {
        let mut after = None;
        let next = || overload.overdue(after, at(now)).map(|(key, job)| (after = Some(key), *job).1);
        std::iter::from_fn(next).collect()
    }

    #[test]
    fn jobs_are_shed_only_after_a_whole_interval_of_lateness_and_then_at_twice_the_target() {
        let (mut overload, keys) = waiting_since([0, 0, 90, 150]);
        assert_eq!(overload.end(keys[0], at(250)), Start::Late);
        assert_eq!(
            (overload.next_look(), overdue(&mut overload, 300)),
            (Some(at(300).plus(Nanos::new(1))), vec![])
        );
        assert_eq!(overdue(&mut overload, 301), [0, 90]);
        keys[1..3].iter().for_each(|key| _ = overload.end(*key, at(301)));
        assert_eq!((overload.is_overloaded(), overload.next_look()), (true, Some(at(350))));
        overload.end(keys[3], at(302));
        assert_eq!((overload.is_overloaded(), overload.next_look()), (false, None));
    }

    #[test]
    fn relief_begins_the_interval_anew() {
        let (mut overload, keys) = waiting_since([0, 200]);
        assert_eq!(overload.end(keys[1], at(250)), Start::PromptOutOfTurn);
        overload.relieve(at(250));
        assert_eq!([450, 451].map(|now| overdue(&mut overload, now).len()), [0, 1]);
    }

    #[test]
    fn a_pause_and_a_delay_are_no_waiting() {
        let (mut overload, keys) = waiting_since([0]);
        let delayed = overload.begin(1, at(500), at(0));
        overload.set_paused(true, at(50));
        assert_eq!((overload.next_look(), overdue(&mut overload, 9000)), (None, vec![]));
        overload.set_paused(false, at(10_050));
        assert_eq!(
            [overload.end(keys[0], at(10_100)), overload.end(delayed, at(10_600))],
            [Start::Prompt, Start::Prompt]
        );
    }
}
