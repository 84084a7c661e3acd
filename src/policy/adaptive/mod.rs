//! The search for the size with the best throughput, as a pure function of what each tick shows.
//!
//! 1. It measures the throughput at its *home* size, and then at a *trial* size a step above or below.
//! 2. The larger of the two wins if it gains enough, beyond the noise. So a flat top is left at its near end.
//! 3. A trial that wins is the new home, and wins in a row lengthen the step. One that loses shortens it, and turns round
//!    unless the last step up has paid in full.
//! 4. Back at home it measures again. If the lost trial would have won or nearly won against that, it is repeated.
//! 5. With the shortest step, it stays at home for most of the time. Windows there that agree count as one, with less noise.
//! 6. When the throughput at home jumps or collapses, it begins again with the longest step.
//!
//! It tries a larger size only while jobs wait for workers. With workers to spare it slowly follows their use down.

mod log;
#[cfg(test)]
mod tests;
mod verdict;
mod window;

use std::time::Duration;

pub(crate) use log::AttemptLog;

use self::verdict::Verdict;
use self::window::{Attempts, Window};

/// How often it is told the load.
pub(crate) const TICK: Duration = Duration::from_millis(100);

/// With a gain in throughput of this part of the gain in size, more workers have paid in full.
const IN_FULL: f64 = 0.7;

/// Steps, as logarithms of the factor between two sizes: about an eighth more, and twice as many.
const SHORTEST_STEP: f64 = 0.12;
const LONGEST_STEP: f64 = std::f64::consts::LN_2;

/// A change of throughput at home, as a logarithm, that shows that the service has changed.
const UPHEAVAL: f64 = 0.4;

/// In seconds: the longest stay at home, and how long workers must be spare before some leave.
const LONGEST_STAY: f64 = 8.0;
const SPARE_FOR: f64 = 5.0;

#[derive(Clone, Copy)]
pub(crate) struct Load {
    pub(crate) size: usize,
    /// Workers that are busy, and jobs that could start.
    pub(crate) wanted: usize,
    pub(crate) bounds: (usize, usize),
}

pub(crate) struct Adaptive {
    window: Window,
    /// What is known of home. The present window is a trial if its size is another.
    home: Option<Window>,
    /// The trial that has just lost, and its step.
    lost: Option<(Window, f64)>,
    upward: bool,
    step: f64,
    has_just_won: bool,
    /// Home was reached by a step up that paid in full, so the best size is not below it.
    has_paid_in_full: bool,
    /// Attempts that began at an earlier size, and are yet to end.
    unsettled: f64,
    /// Seconds since the size last changed, and how many to stay for.
    age: f64,
    stay: f64,
}

impl Default for Adaptive {
    fn default() -> Self {
        let (window, step) = (Window::default(), LONGEST_STEP);
        Self {
            window,
            home: None,
            lost: None,
            upward: true,
            step,
            has_just_won: false,
            has_paid_in_full: false,
            unsettled: 0.0,
            age: 0.0,
            stay: 0.0,
        }
    }
}

impl Adaptive {
    /// Takes the attempts of the time that has `passed`, and gives the size to have from now on.
    pub(crate) fn tick(&mut self, load: Load, passed: Duration, attempts: &mut Attempts) -> usize {
        let size = self.decide(load, passed.as_secs_f64(), attempts);
        *attempts = Attempts::up_to(self.age + TICK.as_secs_f64());
        size
    }

    fn decide(&mut self, load: Load, seconds: f64, attempts: &Attempts) -> usize {
        let within = |size: usize| size.max(1).clamp(load.bounds.0, load.bounds.1);
        if load.size != self.window.size || load.size != within(load.size) {
            // It is the first tick, or somebody else has set the size.
            *self = Self::default();
            return self.move_to(within(load.size));
        }
        self.age += seconds;
        if self.unsettled > 0.0 && load.wanted >= load.size {
            self.unsettled -= attempts.all;
            return load.size;
        }
        self.window.add(load, seconds, attempts);
        let window = self.window;
        if window.has_workers_to_spare() {
            if window.seconds < SPARE_FOR && load.wanted <= load.size {
                return load.size;
            }
            *self = Self::default();
            return self.move_to(within(window.peak.clamp(load.size * 3 / 4, load.size)));
        }
        if !window.is_complete(self.step / 6.0) {
            return load.size;
        }
        let next = match self.home.filter(|home| home.size != window.size) {
            Some(home) => self.end_trial(home, window),
            None => self.review_home(window),
        };
        let size = next.unwrap_or_else(|| self.choose_trial(&window, within));
        self.move_to(size)
    }

    /// Steps 2 and 3. Gives the size to go back to, if the trial has lost.
    fn end_trial(&mut self, home: Window, trial: Window) -> Option<usize> {
        let Verdict { wins, growth, gain, .. } = Verdict::of(&trial, &home);
        let again = std::mem::replace(&mut self.has_just_won, wins);
        if wins {
            self.has_paid_in_full = trial.size > home.size && gain >= IN_FULL * growth;
            self.step =
                if again || self.has_paid_in_full { (self.step * 2.0).min(LONGEST_STEP) } else { self.step };
            (self.home, self.stay) = (Some(trial), 0.0);
            return None;
        }
        self.lost = Some((trial, self.step));
        // A step that the noise would drown tells nothing.
        let shortest = (4.0 * home.error()).clamp(SHORTEST_STEP, LONGEST_STEP);
        // A new home may have won by chance, and a larger size that gained a little may have lost by chance.
        let is_in_doubt = again || (trial.size > home.size && gain > 0.0);
        let was_shortest = self.step <= shortest || trial.size.abs_diff(home.size) == 1;
        self.stay = if was_shortest && !is_in_doubt { (4.0 * self.age).min(LONGEST_STAY) } else { 0.0 };
        self.has_paid_in_full &= self.step > shortest;
        (self.step, self.upward) = ((self.step / 2.0).max(shortest), self.has_paid_in_full || !self.upward);
        Some(home.size)
    }

    /// Steps 4 to 6. Gives the size, if it is to stay.
    fn review_home(&mut self, window: Window) -> Option<usize> {
        let before = self.home.replace(window)?;
        let (change, lost) = (window.gain_over(&before), self.lost.take());
        if change.abs() > UPHEAVAL + 3.0 * before.error() {
            (self.upward, self.step, self.stay) = (change > 0.0, LONGEST_STEP, 0.0);
            self.has_paid_in_full = false;
            return None;
        }
        let agree = change.abs() < 3.0 * window.noise_against(&before);
        let home = self.home.insert(if agree { window.with_earlier(&before) } else { window });
        if let Some((trial, step)) = lost.filter(|(trial, _)| Verdict::of(trial, home).deserves_another_try())
        {
            (self.upward, self.step, self.stay) = (trial.size > home.size, self.step.max(step), 0.0);
        }
        (self.age < self.stay).then_some(window.size)
    }

    fn choose_trial(&mut self, home: &Window, within: impl Fn(usize) -> usize) -> usize {
        let scaled = |step: f64| (home.size as f64 * step.exp()).round() as usize;
        let larger =
            if home.has_backlog() { within(scaled(self.step).max(home.size + 1)) } else { home.size };
        let smaller = within(scaled(-self.step).min(home.size.saturating_sub(1)));
        if (if self.upward { larger } else { smaller }) == home.size {
            // There is no way on, which is as good as a trial lost.
            (self.upward, self.has_just_won) = (!self.upward, false);
            self.step = (self.step / 2.0).max(SHORTEST_STEP);
        }
        if self.upward { larger } else { smaller }
    }

    fn move_to(&mut self, size: usize) -> usize {
        let before = std::mem::replace(&mut self.window, Window::new(size)).size;
        if before != size {
            (self.unsettled, self.age) = (before.max(size) as f64, 0.0);
        }
        size
    }
}
