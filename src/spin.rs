//! Waiting a moment before going to sleep, where that has lately paid.
//!
//! Putting a thread to sleep and waking it costs more than a short job. So an idle worker watches
//! for a job, and a caller for its reply, for a few microseconds first. Each time that is in vain
//! they pass up more of their next chances, so slow jobs and a slow trickle cost no extra CPU.

use std::cell::Cell;
use std::time::{Duration, Instant};

/// The longest that anything spins.
pub(crate) const SPIN_TIME: Duration = Duration::from_micros(40);

/// A thread that gets its core back no sooner than this has given it to one that only the scheduler stops.
const LATE: Duration = Duration::from_millis(1);

/// The longest that a thread then keeps from offering it again, in multiples of the time that it has lost.
const LONGEST_ABSTENTION: u32 = 128;

thread_local! {
    static OFFERS: Cell<Offers> = const { Cell::new(Offers { not_before: None, abstention: 1 }) };
}

#[derive(Clone, Copy)]
struct Offers {
    not_before: Option<Instant>,
    /// Grows with each offer that ends late, and shrinks slowly with the others.
    abstention: u32,
}

impl Offers {
    fn after(self, began: Instant, ended: Instant) -> Self {
        let away = ended - began;
        if away < LATE {
            return Self { not_before: None, abstention: self.abstention.max(2) - 1 };
        }
        let abstention = (self.abstention * 8).min(LONGEST_ABSTENTION);
        Self { not_before: Some(ended + away.min(10 * LATE) * abstention), abstention }
    }
}

/// Offers the core to other threads, since the one that is awaited may be waiting for it. Gives the time afterwards.
///
/// Beside a busy process each offer would cost a whole time slice. There it soon stops offering, and gives `None`.
/// A late return is no loss if `was_well_used` says so of the time away.
pub(crate) fn offer_core(now: Instant, was_well_used: impl FnOnce(Duration) -> bool) -> Option<Instant> {
    let offers = Some(OFFERS.get()).filter(|offers| offers.not_before.is_none_or(|due| due <= now))?;
    std::thread::yield_now();
    let back = Instant::now();
    if back - now < LATE || !was_well_used(back - now) {
        OFFERS.set(offers.after(now, back));
    }
    Some(back)
}

/// The most chances that are passed up in a row.
const MOST_SKIPS: u16 = 255;

/// Whether spinning has paid lately.
#[derive(Clone, Copy)]
pub(crate) struct SpinBackoff {
    skips_left: u16,
    skips: u16,
}

impl SpinBackoff {
    pub(crate) const FRESH: Self = Self { skips_left: 0, skips: 0 };

    /// Says whether to spin this time.
    #[inline]
    pub(crate) fn is_worth_a_try(&mut self) -> bool {
        let worth_it = self.skips_left == 0;
        self.skips_left = self.skips_left.saturating_sub(1);
        worth_it
    }

    pub(crate) fn is_skipping(&self) -> bool {
        self.skips_left > 0
    }

    #[inline]
    pub(crate) fn note(&mut self, paid: bool) {
        self.skips = if paid { 0 } else { (self.skips * 2 + 1).min(MOST_SKIPS) };
        self.skips_left = self.skips / 2;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tries_in(chances: usize, spin_backoff: &mut SpinBackoff, pays: bool) -> usize {
        (0..chances)
            .filter(|_| spin_backoff.is_worth_a_try().then(|| spin_backoff.note(pays)).is_some())
            .count()
    }

    #[test]
    fn spinning_in_vain_becomes_rare_and_comes_back_when_it_pays() {
        let mut spin_backoff = SpinBackoff::FRESH;
        assert!(tries_in(10_000, &mut spin_backoff, false) < 100);
        assert!(tries_in(10_000, &mut spin_backoff, true) > 9_800);
    }

    #[test]
    fn offers_that_come_back_late_are_made_ever_more_seldom_up_to_a_limit() {
        let (began, mut offers) = (Instant::now(), Offers { not_before: None, abstention: 1 });
        let mut rest_after = |away: Duration| {
            offers = offers.after(began, began + away);
            offers.not_before.map(|due| due - (began + away))
        };
        assert_eq!(rest_after(SPIN_TIME), None);
        assert_eq!([LATE; 4].map(&mut rest_after), [8, 64, 128, 128].map(|times| Some(LATE * times)));
        assert_eq!(rest_after(LATE * 60_000), Some(LATE * 1280));
        assert!((0..200).all(|_| rest_after(SPIN_TIME).is_none()));
        assert_eq!(rest_after(LATE), Some(LATE * 8));
    }
}
