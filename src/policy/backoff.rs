//! How long to wait before another try.

use std::time::Duration;

/// The delays between tries, for a [`Retry`](crate::Retry) or a [`Restart`](crate::Restart).
#[derive(Clone, Copy, Debug, PartialEq)]
#[must_use]
pub struct Backoff {
    first: Duration,
    cap: Duration,
    jitter: bool,
}

impl Backoff {
    /// The same delay each time.
    pub const fn fixed(delay: Duration) -> Self {
        Self::exponential(delay, delay)
    }

    /// A delay that starts at `first` and doubles, but never passes `cap`.
    pub const fn exponential(first: Duration, cap: Duration) -> Self {
        Self { first, cap, jitter: false }
    }

    /// Draws each delay at random between half of it and the whole, so that tries spread out.
    pub const fn jitter(mut self) -> Self {
        self.jitter = true;
        self
    }

    pub(crate) fn starts_with_never(&self) -> bool {
        crate::clock::is_never(self.first.min(self.cap))
    }

    /// The delay after so many failures in a row, counted from 1.
    #[must_use]
    pub fn delay(&self, failures: usize) -> Duration {
        // A nanosecond doubled this often is longer than any `Duration`.
        let doublings = failures.saturating_sub(1).min(96);
        let whole = (0..doublings).fold(self.first, |delay, _| delay.saturating_mul(2)).min(self.cap);
        if self.jitter { whole - (whole / 2).mul_f64(fastrand::f64()) } else { whole }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MS: Duration = Duration::from_millis(1);

    #[test]
    fn delays_double_up_to_the_cap() {
        let backoff = Backoff::exponential(10 * MS, 50 * MS);
        let delays = [1, 2, 3, 4, usize::MAX].map(|failures| backoff.delay(failures));
        assert_eq!(delays, [10 * MS, 20 * MS, 40 * MS, 50 * MS, 50 * MS]);
    }

    #[test]
    fn jitter_stays_between_half_and_whole() {
        for whole in [100 * MS, Duration::MAX] {
            let delays: Vec<_> = (0..100).map(|_| Backoff::fixed(whole).jitter().delay(1)).collect();
            assert!(delays.iter().all(|delay| (whole / 2..=whole).contains(delay)));
            assert!(delays.iter().any(|delay| *delay != delays[0]));
        }
    }
}
