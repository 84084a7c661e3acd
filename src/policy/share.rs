//! What one tenant may have of the workers, and of the room.

use std::time::Duration;

use crate::clock::spacing;

/// One tenant's part of the pool, as [`PoolBuilder::tenants`](crate::PoolBuilder::tenants) gives it.
///
/// A job whose share has a zero in it is refused as [invalid](crate::Refusal::Invalid).
///
/// ```
/// use actix_pool::Share;
/// use std::time::Duration;
///
/// let paying = Share::weight(4);
/// let trial = Share::weight(1).limit(2).rate_limit(10, Duration::from_secs(1));
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub struct Share {
    pub(crate) weight: usize,
    pub(crate) limit: usize,
    /// The time between two starts. Zero stands for a rate that makes no sense.
    pub(crate) spacing: Option<Duration>,
}

impl Share {
    /// Tenants with waiting jobs get the workers' time in proportion to their weights.
    pub const fn weight(weight: usize) -> Self {
        Self { weight, limit: usize::MAX, spacing: None }
    }

    /// Runs at most `jobs` of this tenant at once.
    pub const fn limit(mut self, jobs: usize) -> Self {
        self.limit = jobs;
        self
    }

    /// Starts at most `jobs` of this tenant's attempts in each `period`, evenly spaced.
    pub fn rate_limit(mut self, jobs: usize, period: Duration) -> Self {
        self.spacing = Some(spacing(jobs, period).unwrap_or_default());
        self
    }

    /// Whether it may hold a job back although a worker is free.
    pub(crate) fn has_a_cap(&self) -> bool {
        self.limit != usize::MAX || self.spacing.is_some()
    }

    pub(crate) fn problem(&self) -> Option<&'static str> {
        match self {
            Self { weight: 0, .. } => Some("a tenant's weight must be at least 1"),
            Self { limit: 0, .. } => Some("a tenant's limit must be at least 1"),
            Self { spacing: Some(Duration::ZERO), .. } => {
                Some("the jobs and the period of a tenant's rate limit must be above zero")
            }
            _ => None,
        }
    }
}

impl Default for Share {
    /// A weight of 1, with no limit and no rate.
    fn default() -> Self {
        Self::weight(1)
    }
}

/// The pool's capacity as a tenant meets it, while so many jobs of others wait.
///
/// It may fill four fifths of what they leave, and never the last place unless that is its first. So places stay
/// free for a newcomer, and tenants that all want more end up with equal parts.
pub(crate) fn capacity_for_tenant(capacity: usize, others: usize) -> usize {
    match capacity.saturating_sub(others) {
        0 | 1 => capacity,
        left => capacity - 1 - (left - 1) / 5,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tenants_that_take_all_they_may_leave_a_place_for_one_more() {
        for (capacity, floods) in [(2, 1), (4, 1), (16, 3), (100, 10), (10_000, 50)] {
            let mut held = vec![0; floods];
            for tenant in (0..floods).cycle().take(capacity * floods) {
                let waiting: usize = held.iter().sum();
                held[tenant] += usize::from(waiting < capacity_for_tenant(capacity, waiting - held[tenant]));
            }
            let waiting: usize = held.iter().sum();
            assert!((capacity / 2..capacity).contains(&waiting), "{held:?} of {capacity}");
            assert!(held[0] - held[floods - 1] <= 1, "{held:?}");
            assert!(waiting < capacity_for_tenant(capacity, waiting));
        }
        assert_eq!([0, 1].map(|capacity| capacity_for_tenant(capacity, 0)), [0, 1]);
    }
}
