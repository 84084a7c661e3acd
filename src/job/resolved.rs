//! A job's options, settled at the moment it is sent. The common ones lie in its record, and the rest in a box.

use std::any::Any;
use std::num::NonZeroU64;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::call::Cloner;
use super::raw::Outcome;
use super::signal::Signal;
use super::tenant::{Tenant, TenantId};
use crate::clock::Nanos;
use crate::error::JobError;
use crate::guard::discard;
use crate::policy::Retry;
use crate::report::CategoryStats;
use crate::sync::Mutex;

/// The hash of a user's key.
pub(crate) type Key = NonZeroU64;

type KeyOf = Arc<dyn Fn(&dyn Any) -> Option<Key> + Send + Sync>;
type RetryTest = Arc<dyn Fn(Outcome<'_>, usize) -> bool + Send + Sync>;
type TenantOf = Arc<dyn Fn(&dyn Any) -> Option<Box<Tenant>> + Send + Sync>;
type RetryDelay = Arc<dyn Fn(Outcome<'_>) -> Option<Duration> + Send + Sync>;
type OnEnd = Arc<dyn Fn(Outcome<'_>) + Send + Sync>;

/// What the jobs of one category share.
pub(crate) struct Category {
    /// Its place among the categories that have a limit.
    pub(crate) limit: Option<usize>,
    pub(crate) stats: Mutex<CategoryStats>,
}

pub(crate) struct ResolvedOptions {
    pub(crate) timeout: Nanos,
    pub(crate) key: Option<Key>,
    pub(crate) priority: i32,
    /// Its record notes how long it waits and runs.
    pub(crate) is_timed: bool,
    /// It may have to wait although a worker is free.
    pub(crate) may_be_held: bool,
    pub(crate) has_span: bool,
    pub(crate) tenant: Option<Box<Tenant>>,
    pub(crate) rare: Option<Box<RareOptions>>,
}

/// The options that most jobs do without. `None` leaves the choice to the next level.
#[derive(Clone, Default)]
pub(crate) struct RareOptions {
    pub(crate) deadline: Option<Duration>,
    pub(crate) delay: Option<Duration>,
    pub(crate) room_timeout: Option<Duration>,
    pub(crate) id: Option<Arc<str>>,
    pub(crate) category: Option<Arc<str>>,
    pub(crate) key_by: Option<KeyOf>,
    pub(crate) tenant_by: Option<TenantOf>,
    pub(crate) retry: Option<RetryRule>,
    pub(crate) retry_if: Option<RetryTest>,
    pub(crate) retry_after: Option<RetryDelay>,
    pub(crate) is_err: Option<fn(&dyn Any) -> bool>,
    pub(crate) stop_on_failure: bool,
    pub(crate) on_end: Option<OnEnd>,
    pub(crate) cancel_on: Option<Signal>,

    // The rest is filled in when the job is sent.
    /// What its deadline and its delay count from.
    pub(crate) sent: Nanos,
    pub(crate) counted_in: Option<Arc<Category>>,
    /// The mailbox that the user's router chose.
    pub(crate) route: Option<u32>,
    /// The only worker that may run this copy of a broadcast.
    pub(crate) only_on: Option<u32>,
    /// The place of its type among those that the pool gathers.
    pub(crate) gathering: Option<u32>,
    /// Why the job must be refused, as found while its options were settled.
    pub(crate) fault: Option<&'static str>,
}

#[derive(Clone, Copy)]
pub(crate) struct RetryRule {
    pub(crate) policy: Retry,
    pub(crate) cloner: Cloner,
    pub(crate) covers_errors: bool,
}

/// What a job needs in order to start, besides a worker.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Needs {
    pub(crate) key: Option<Key>,
    /// A permit of this limit.
    pub(crate) limit: Option<usize>,
    pub(crate) not_before: Option<Nanos>,
    /// Whose part of the room it takes.
    pub(crate) tenant: TenantId,
    /// That tenant has a limit or a rate.
    pub(crate) is_capped: bool,
    /// The job is yet to be made, and there is no telling.
    pub(crate) unknown: bool,
}

impl ResolvedOptions {
    /// For a job with none of its own, nor of its type's.
    #[inline]
    pub(crate) fn of_pool(is_timed: bool, timeout: Option<Duration>) -> Self {
        let timeout = timeout.map_or(Nanos::NEVER, Nanos::limit);
        Self {
            timeout,
            key: None,
            priority: 0,
            is_timed,
            may_be_held: false,
            has_span: false,
            tenant: None,
            rare: None,
        }
    }

    #[inline]
    fn get<'a, T>(&'a self, option: impl FnOnce(&'a RareOptions) -> Option<T>) -> Option<T> {
        self.rare.as_deref().and_then(option)
    }

    /// Whether neither the job, nor its type, nor the pool has any. A job with an option is always timed.
    #[inline]
    pub(crate) fn are_none(&self) -> bool {
        !self.is_timed && !self.has_span
    }

    #[inline]
    pub(crate) fn category(&self) -> Option<&Category> {
        self.get(|rare| rare.counted_in.as_deref())
    }

    /// Its category's limit, if that has one.
    #[inline]
    pub(crate) fn limit(&self) -> Option<usize> {
        self.category()?.limit
    }

    #[inline]
    pub(crate) fn expires(&self) -> Option<Nanos> {
        self.get(|rare| Some(rare.sent.plus(Nanos::limit(rare.deadline?))))
    }

    #[inline]
    pub(crate) fn not_before(&self) -> Option<Nanos> {
        self.get(|rare| Some(rare.sent.plus(Nanos::limit(rare.delay.filter(|delay| !delay.is_zero())?))))
    }

    #[inline]
    pub(crate) fn needs(&self) -> Needs {
        let Tenant { id: tenant, share, .. } = *self.tenant();
        let (limit, not_before) = (self.limit(), self.not_before());
        Needs { key: self.key, limit, not_before, tenant, is_capped: share.has_a_cap(), unknown: false }
    }

    #[inline]
    pub(crate) fn tenant(&self) -> &Tenant {
        self.tenant.as_deref().unwrap_or(Tenant::UNNAMED)
    }

    #[inline]
    pub(crate) fn route(&self) -> Option<usize> {
        self.get(|rare| rare.route).map(|worker| worker as usize)
    }

    #[inline]
    pub(crate) fn only_on(&self) -> Option<usize> {
        self.get(|rare| rare.only_on).map(|worker| worker as usize)
    }

    #[inline]
    pub(crate) fn gathering(&self) -> Option<u32> {
        self.get(|rare| rare.gathering)
    }

    #[inline]
    pub(crate) fn cloner(&self) -> Option<Cloner> {
        self.get(|rare| Some(rare.retry?.cloner))
    }

    /// The user's future that cancels it.
    #[inline]
    pub(crate) fn signal(&self) -> Option<&Signal> {
        self.get(|rare| rare.cancel_on.as_ref())
    }

    /// Whether `reply`, an `Option<M::Result>`, counts as a failure.
    #[inline]
    pub(crate) fn is_failure(&self, reply: &dyn Any) -> bool {
        self.get(|rare| rare.is_err).is_some_and(|is_err| is_err(reply))
    }

    /// How long to back off after this failed attempt, or `None` to end the job. Runs the user's test, unguarded.
    pub(crate) fn backoff(&self, failure: Outcome<'_>, attempt: usize, now: Nanos) -> Option<Duration> {
        let rare = self.rare.as_ref()?;
        let rule = rare.retry?;
        let covered = match failure {
            Ok(_) => rule.covers_errors,
            Err(error) => *error != JobError::Cancelled,
        };
        let retry = covered
            && attempt < rule.policy.attempts
            && self.expires().is_none_or(|expires| now < expires)
            && rare.retry_if.as_ref().is_none_or(|test| test(failure, attempt));
        retry.then(|| rule.policy.backoff.delay(attempt))
    }

    /// The delay that this failure names for itself. Runs the user's function, unguarded.
    pub(crate) fn named_delay(&self, failure: Outcome<'_>) -> Option<Duration> {
        self.get(|rare| rare.retry_after.as_ref()?(failure))
    }

    pub(crate) fn deadline(&self, clock: &crate::clock::Clock) -> Option<Instant> {
        clock.instant(self.expires()?)
    }
}

impl RareOptions {
    /// What makes no sense in these options, if anything.
    pub(crate) fn problem(&self) -> Option<&'static str> {
        match self.retry {
            Some(rule) if rule.policy.attempts == 0 => {
                Some("Retry::attempts counts the first try, so it must be at least 1")
            }
            _ => self.fault,
        }
    }
}

impl Drop for RareOptions {
    fn drop(&mut self) {
        discard(self.key_by.take());
        discard(self.tenant_by.take());
        discard(self.retry_if.take());
        discard(self.retry_after.take());
        discard(self.on_end.take());
        discard(self.cancel_on.take());
    }
}
