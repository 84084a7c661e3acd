//! Whether a trial size is better than the home size.

use super::window::Window;

/// The least gain in throughput for more workers, as a part of the gain in size.
const WORTHWHILE: f64 = 0.15;

pub(super) struct Verdict {
    pub(super) wins: bool,
    /// As logarithms: how many times the smaller size the larger is, and how many times its throughput it has.
    pub(super) growth: f64,
    pub(super) gain: f64,
    /// A little chance could have turned it the other way.
    is_close: bool,
}

impl Verdict {
    pub(super) fn of(trial: &Window, home: &Window) -> Self {
        let (smaller, larger) = if home.size < trial.size { (home, trial) } else { (trial, home) };
        let (growth, gain) = ((larger.size as f64 / smaller.size as f64).ln(), larger.gain_over(smaller));
        let needed = WORTHWHILE * growth + smaller.error().min(larger.error());
        // Where nothing succeeds at either size, the gain is NaN, and the smaller wins.
        let wins = (gain >= needed) == (trial.size > home.size);
        Self { wins, growth, gain, is_close: (gain - needed).abs() < trial.noise_against(home) / 2.0 }
    }

    pub(super) fn deserves_another_try(&self) -> bool {
        self.wins || self.is_close
    }
}
