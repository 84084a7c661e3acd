//! The wake-up protocol: no job waits while a worker that may take it is idle.
//!
//! A sender:
//! 1. pushes its job to a mailbox;
//! 2. claims the mailbox's owner, if that is in the idle list. The job is then as good as started;
//! 3. or else lists the mailbox as loaded, for thieves, and claims any idle worker.
//!
//! A worker that finds no job:
//! 4. joins the idle list;
//! 5. looks once more, under the lock of every queue that it looks at. If a sender's step 1 came
//!    before that lock, the worker sees the job. If it came after, the sender sees step 4;
//! 6. parks, unless it has been claimed meanwhile.
//!
//! A worker that stops being idle, for a job or for any other reason:
//! 7. leaves the idle list, lists its own mailbox if that holds jobs, and claims another worker if
//!    any job is left. This passes on a claim that it used up for some other job, or could not use.
//!
//! The supervisor:
//! 8. follows up, a moment later, a claim of a worker whose thread something else may be blocking. If
//!    a job still waits, it claims a worker whose thread is free, or else one on each thread.
//!
//! The backlog has no owner, and a pinned queue no thieves. For both, a `SeqCst` word stands in for the lock of step 5.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use super::idle::IdleList;
use super::slot::sleep;
use super::{Slot, Workers};
use crate::engine::status::flag;
use crate::engine::timers::Timer;
use crate::sync::{AcqRel, Acquire, Relaxed, Release, SeqCst, write_then_read};

/// How soon a claim is followed up, and how seldom at the least.
const FOLLOW_UP: Duration = Duration::from_millis(2);
const LAST_FOLLOW_UP: Duration = Duration::from_millis(64);

impl Workers {
    /// Steps 2 and 3.
    #[inline]
    pub(crate) fn pushed(&self, slot: &Slot) {
        // `resume` claims every idle worker, after it has lowered the signal.
        let is_paused = || self.status.has(flag::PAUSED);
        if slot.sleep.load(SeqCst) != sleep::AWAKE && !is_paused() {
            return self.hand_over(slot);
        }
        if self.config.steal {
            self.list(slot);
            // Asked after the listing, which the workers that a `resume` has claimed may have missed.
            if is_paused() {
                return;
            }
            if self.is_summoned(slot) { self.follow_up(FOLLOW_UP) } else { self.wake_any() }
        }
    }

    /// Whether a worker is about to take step 7, which spares a sender the claim of step 3.
    ///
    /// Where threads are crowded with async workers, that turns a wake-up of a thread for each job into
    /// a chain of wake-ups within one thread.
    #[inline]
    pub(crate) fn is_summoned(&self, slot: &Slot) -> bool {
        slot.summoned.load(Relaxed)
            && self.thread_of(slot).is_some_and(|thread| thread.multiplexes.load(Relaxed))
    }

    fn hand_over(&self, slot: &Slot) {
        let prompt = self.is_prompt(slot.id);
        if self.config.steal && (!prompt || self.shares_thread(slot)) {
            // The owner may be a while, so the job must be within reach of the follow-up.
            self.list(slot);
        }
        if !self.claim(slot) {
            if self.config.steal {
                self.list(slot);
                self.wake_any();
            }
        } else if self.config.steal && !prompt {
            self.prompt_idle_worker().map(|other| self.claim(&self.slots[other]));
        }
    }

    fn shares_thread(&self, slot: &Slot) -> bool {
        self.thread_of(slot).is_some_and(|thread| thread.population() > 1)
    }

    /// Step 8: sets the timer, unless it is set.
    fn follow_up(&self, delay: Duration) {
        write_then_read();
        if !self.following_up.load(SeqCst) && !self.following_up.swap(true, SeqCst) {
            self.timers.set_after(delay, Timer::FollowUp(delay));
        }
    }

    /// Step 8: the timer has fired, after `waited`.
    pub(crate) fn check_claims(&self, waited: Duration, has_shared_work: impl FnOnce() -> bool) {
        self.following_up.swap(false, SeqCst);
        if self.status.has(flag::PAUSED | flag::HALTED)
            || self.idle.count.load(SeqCst) == 0
            // Jobs that have ended may lie in a mailbox until the next turn under a rate limit.
            || self.status.jobs().read().waiting == 0
            || !has_shared_work()
        {
            return;
        }
        let idle = self.idle.list.lock().all();
        let is_free = |slot: &&Slot| self.thread_of(slot).is_none_or(|thread| !thread.occupied.load(Relaxed));
        let idle = || idle.iter().rev().map(|id| &*self.slots[*id]);
        let claimed = idle().filter(is_free).any(|slot| self.claim_quietly(slot));
        if !claimed {
            // A thread that is at work looks the same as one that is blocked, but gives its tasks their turns.
            let mut threads = HashSet::new();
            idle()
                .filter(|slot| threads.insert(slot.thread.load(Relaxed)))
                .for_each(|slot| _ = self.claim_quietly(slot));
        }
        // Ever more seldom while no thread is free, or while it is the rate limit that keeps the jobs.
        let next = if claimed && !self.status.is_rate_limited() {
            FOLLOW_UP
        } else {
            (waited * 2).min(LAST_FOLLOW_UP)
        };
        self.follow_up(next);
    }

    #[inline]
    fn list(&self, slot: &Slot) {
        // Pairs with the `Release` in `list_now`: seeing the flag, we see what its writer saw.
        if !slot.listed.load(Acquire) {
            self.list_now(slot);
        }
    }

    fn list_now(&self, slot: &Slot) {
        let mut list = self.loaded.list.lock();
        if !slot.listed.load(Relaxed) {
            slot.listed.store(true, Release);
            list.push_back(slot.id);
            self.loaded.count.store(list.len(), Relaxed);
        }
    }

    /// A listed mailbox that holds a job. Empty ones leave the list on the way.
    pub(crate) fn find_loaded(&self) -> Option<usize> {
        let mut list = self.loaded.list.lock();
        let mut found = None;
        while let Some(id) = list.pop_front() {
            let slot = &self.slots[id];
            // Lowered before the look, so that a sender who pushes after it lists the mailbox anew.
            slot.listed.store(false, Relaxed);
            if !slot.mailbox.is_surely_empty() {
                slot.listed.store(true, Release);
                list.push_back(id);
                found = Some(id);
                break;
            }
        }
        if self.loaded.count.load(Relaxed) != list.len() {
            self.loaded.count.store(list.len(), Relaxed);
        }
        found
    }

    /// Claims any idle worker, or else sees whether the pool should grow.
    #[inline]
    pub(crate) fn wake_any(&self) {
        while self.idle.count.load(SeqCst) > 0 {
            if self.claim(&self.slots[self.idle_choice()]) {
                return;
            }
        }
        self.consider_growing();
    }

    /// An idle worker, by a guess that may be stale.
    pub(crate) fn idle_choice(&self) -> usize {
        let first = self.idle.first.load(Acquire);
        if self.is_prompt(first) { first } else { self.prompt_idle_worker().unwrap_or(first) }
    }

    fn prompt_idle_worker(&self) -> Option<usize> {
        self.idle.list.lock().find(|id| self.is_prompt(id))
    }

    /// Whether an idle worker would run at once, as far as can be told.
    fn is_prompt(&self, id: usize) -> bool {
        let Some(slot) = self.slots.get(id).filter(|_| !self.config.on_current_arbiter) else {
            return true;
        };

        slot.sleep.load(Relaxed) == sleep::DROWSY
            || self
                .thread_of(slot)
                .is_none_or(|thread| thread.multiplexes.load(Relaxed) || !thread.occupied.load(Relaxed))
    }

    /// Takes a worker out of the idle list and wakes it. Says whether it was in the list.
    fn claim(&self, slot: &Slot) -> bool {
        let may_be_late = self.shares_thread(slot) || !self.is_prompt(slot.id);
        let claimed = self.claim_quietly(slot);
        if claimed && may_be_late && self.config.threads > 1 {
            self.follow_up(FOLLOW_UP);
        }
        claimed
    }

    fn claim_quietly(&self, slot: &Slot) -> bool {
        let mut list = self.idle.list.lock();
        if slot.sleep.load(Relaxed) == sleep::PARKED {
            slot.summoned.store(true, Relaxed);
        }
        let was = self.unlist(&mut list, slot);
        drop(list);
        if was == sleep::PARKED {
            if let Some(thread) = self.thread_of(slot) {
                thread.occupied.store(true, Relaxed);
            }
            slot.waker.lock().iter().for_each(super::burst::wake);
        }
        was != sleep::AWAKE
    }

    /// Takes a worker out of the idle list, and gives the state that it was in.
    fn unlist(&self, list: &mut IdleList, slot: &Slot) -> u8 {
        if !list.remove(slot.id) {
            return sleep::AWAKE;
        }
        self.publish_idle(list);
        // Pairs with the `Acquire` in `WorkerHandle::is_idle`, and with the exchange in `park`.
        slot.sleep.swap(sleep::AWAKE, AcqRel)
    }

    fn publish_idle(&self, list: &IdleList) {
        if let Some(first) = list.first() {
            self.idle.first.store(first, Release);
        }
        self.idle.count.store(list.len(), SeqCst);
    }

    /// Makes a worker look at its orders, whatever it is waiting for.
    pub(crate) fn nudge(&self, id: usize) {
        let slot = &self.slots[id];
        self.unlist(&mut self.idle.list.lock(), slot);
        slot.wake();
    }

    pub(crate) fn claim_all(&self) {
        let ids = self.idle.list.lock().all();
        ids.into_iter().for_each(|id| _ = self.claim(&self.slots[id]));
    }

    /// Step 4. The worker must look thoroughly after this, before it parks.
    pub(crate) fn go_idle(&self, slot: &Slot) {
        let now = self.config.elastic.then(|| self.config.clock.now());
        let mut list = self.idle.list.lock();
        slot.summoned.store(false, Relaxed);
        list.push(slot.id, slot.is_extra(), now);
        slot.sleep.store(sleep::DROWSY, SeqCst);
        self.publish_idle(&list);
        let watched = std::mem::take(&mut list.watched);
        drop(list);
        write_then_read();
        if watched {
            self.status.notify_supervisor();
        }
    }

    /// Step 7.
    pub(crate) fn stop_idling(&self, slot: &Slot, has_shared_work: impl FnOnce() -> bool) {
        if slot.sleep.load(Acquire) != sleep::AWAKE {
            self.unlist(&mut self.idle.list.lock(), slot);
        }
        // A sender that saw this raised has listed the mailbox, so the search below meets it at a lock.
        if slot.summoned.load(Relaxed) {
            slot.summoned.store(false, Relaxed);
        }
        if self.config.steal && slot.mailbox.len() > 0 {
            self.list(slot);
        }
        write_then_read();
        let help_exists = self.idle_count() > 0 || self.may_grow();
        if help_exists && !self.status.has(flag::PAUSED) && has_shared_work() {
            self.wake_any();
        }
    }

    /// Step 2, for a job that only this worker may take.
    #[inline]
    pub(crate) fn pushed_pinned(&self, slot: &Slot) {
        if slot.sleep.load(SeqCst) == sleep::AWAKE || !self.claim(slot) {
            self.consider_growing();
        }
    }

    #[inline]
    pub(crate) fn idle_count(&self) -> usize {
        self.idle.count.load(SeqCst)
    }

    /// A guess at whether any mailbox is listed.
    #[inline]
    pub(crate) fn seems_loaded(&self) -> bool {
        self.loaded.count.load(Relaxed) > 0
    }

    /// Takes a spare worker out of the idle list, if `may_go` agrees, given since when one has been spare. That
    /// runs under the list's lock. With none to spare, the supervisor is notified when the next goes idle.
    pub(crate) fn take_spare(&self, may_go: impl FnOnce(Instant) -> bool) -> Option<usize> {
        let mut idle = self.idle.list.lock();
        idle.watched |= idle.spare_since().is_none();
        let id = may_go(idle.spare_since()?).then(|| idle.give_up_spare())??;
        self.unlist(&mut idle, self.slot(id));
        Some(id)
    }
}

#[cfg(test)]
mod tests {
    use crate::engine::fixture::Fixture;

    #[test]
    fn a_push_claims_the_idle_owner_or_else_lists_the_mailbox_and_claims_a_thief() {
        let fixture = Fixture::new(3, |_| {});
        let workers = &fixture.workers;
        [1, 2].into_iter().for_each(|id| workers.go_idle(workers.slot(id)));
        let push = |id| {
            assert!(workers.slot(id).mailbox.push(fixture.job(|_| {})).is_ok());
            workers.pushed(workers.slot(id));
            (workers.idle_count(), workers.find_loaded())
        };
        assert_eq!([push(1), push(0)], [(1, None), (0, Some(0))]);
    }
}
