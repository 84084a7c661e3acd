//! A job's options, settled at the moment it is sent.

use std::any::Any;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::call::Cloner;
use super::options::{Hooks, Key, Outcome, RawOptions};
use super::signal::Signal;
use crate::clock::later;
use crate::error::JobError;
use crate::guard::catch;
use crate::report::{CategoryStats, JobInfo};
use crate::sync::Mutex;

/// The counts that the jobs of one category share.
pub(crate) struct Category {
    pub(crate) name: Arc<str>,
    pub(crate) is_limited: bool,
    pub(crate) stats: Mutex<CategoryStats>,
}

pub(crate) struct ResolvedOptions {
    pub(crate) sent: Instant,
    pub(crate) timeout: Duration,
    pub(crate) delay: Duration,
    pub(crate) room_timeout: Option<Duration>,
    pub(crate) deadline: Option<Instant>,
    pub(crate) priority: i32,
    pub(crate) key: Option<u64>,
    pub(crate) id: Option<Arc<str>>,
    pub(crate) category: Option<Arc<Category>>,
    /// It may have to wait although a worker is free.
    pub(crate) is_gated: bool,
    pub(crate) hooks: Option<Box<Hooks>>,
    /// The mailbox that the user's router chose.
    pub(crate) route: Option<usize>,
    /// The only worker that may run this copy of a broadcast.
    pub(crate) only_on: Option<usize>,
    /// Why the job must be refused.
    pub(crate) problem: Option<&'static str>,
    /// The sender's span, until the job ends.
    #[cfg(feature = "tracing")]
    pub(crate) span: Mutex<Option<Arc<tracing::Span>>>,
}

impl ResolvedOptions {
    pub(crate) fn new(
        options: RawOptions,
        message: &dyn Any,
        category: Option<Arc<Category>>,
        now: Instant,
    ) -> Self {
        let key = match &options.key {
            None => Ok(None),
            Some(Key::Fixed(key)) => Ok(Some(*key)),
            Some(Key::Computed(key_of)) => {
                catch(|| key_of(message)).map_err(|_| "the key_by function panicked")
            }
        };
        Self {
            sent: now,
            problem: options.problem().or(key.err()),
            is_gated: options.is_gated(category.as_ref().is_some_and(|category| category.is_limited)),
            timeout: options.timeout.unwrap_or(Duration::MAX),
            delay: options.delay.unwrap_or_default(),
            room_timeout: options.room_timeout,
            deadline: options.deadline.and_then(|limit| later(now, limit)),
            priority: options.priority.unwrap_or_default(),
            key: key.unwrap_or_default(),
            id: options.id,
            category,
            hooks: options.hooks,
            route: None,
            only_on: None,
            #[cfg(feature = "tracing")]
            span: Mutex::new(Some(tracing::Span::current()).filter(|span| !span.is_none()).map(Arc::new)),
        }
    }

    /// The name of its category, if that has a limit.
    pub(crate) fn limit(&self) -> Option<&str> {
        self.category.as_ref().filter(|category| category.is_limited).map(|category| &*category.name)
    }

    /// Whether it holds a key or a category's permit, which an attempt keeps until its worker lets go.
    pub(crate) fn is_exclusive(&self) -> bool {
        self.key.is_some() || self.limit().is_some()
    }

    pub(crate) fn cloner(&self) -> Option<Cloner> {
        Some(self.hooks.as_ref()?.retry?.cloner)
    }

    /// Whether `reply`, an `Option<M::Result>`, counts as a failure.
    pub(crate) fn is_failure(&self, reply: &dyn Any) -> bool {
        self.hooks.as_ref().and_then(|hooks| hooks.is_err).is_some_and(|is_err| is_err(reply))
    }

    /// The user's future that cancels it.
    pub(crate) fn signal(&self) -> Option<&Signal> {
        self.hooks.as_ref()?.cancel_on.as_ref()
    }

    /// How long to back off after this failed attempt, or `None` to end the job. Runs the user's test, unguarded.
    pub(crate) fn backoff(&self, failure: Outcome<'_>, attempt: usize, now: Instant) -> Option<Duration> {
        let hooks = self.hooks.as_ref()?;
        let rule = hooks.retry?;
        let covered = match failure {
            Ok(_) => rule.covers_errors,
            Err(error) => *error != JobError::Cancelled,
        };
        let retry = covered
            && attempt < rule.policy.attempts
            && self.deadline.is_none_or(|deadline| now < deadline)
            && hooks.retry_if.as_ref().is_none_or(|test| test(failure, attempt));
        retry.then(|| rule.policy.backoff.delay(attempt))
    }

    pub(super) fn describe(&self, info: &mut JobInfo) {
        info.id.clone_from(&self.id);
        info.category = self.category.as_ref().map(|category| Arc::clone(&category.name));
        info.priority = self.priority;
        info.deadline = self.deadline;
    }
}
