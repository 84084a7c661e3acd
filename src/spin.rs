//! Waiting a moment before going to sleep, where that has lately paid.
//!
//! Putting a thread to sleep and waking it costs more than a short job. So an idle worker watches
//! for a job, and a caller for its reply, for a few microseconds first. Each time that is in vain
//! they pass up more of their next chances, so slow jobs and a slow trickle cost no extra CPU.

use std::time::Duration;

/// The longest that anything spins.
pub(crate) const SPIN_TIME: Duration = Duration::from_micros(40);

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
    fn lingering_in_vain_becomes_rare_and_comes_back_when_it_pays() {
        let mut spin_backoff = SpinBackoff::FRESH;
        assert!(tries_in(10_000, &mut spin_backoff, false) < 100);
        assert!(tries_in(10_000, &mut spin_backoff, true) > 9_800);
    }
}
