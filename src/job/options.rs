//! The options of a job, as users write them.

use std::any::Any;
use std::fmt;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

use actix::Message;

use super::call::Cloner;
use super::signal::Signal;
use crate::error::JobError;
use crate::guard::discard;
use crate::policy::Retry;

/// An attempt's outcome, where the reply is an `Option<M::Result>`.
pub(crate) type Outcome<'a> = Result<&'a dyn Any, &'a JobError>;

type KeyOf = Arc<dyn Fn(&dyn Any) -> Option<u64> + Send + Sync>;
type RetryTest = Arc<dyn Fn(Outcome<'_>, usize) -> bool + Send + Sync>;
type OnEnd = Arc<dyn Fn(Outcome<'_>) + Send + Sync>;

/// Options with the message's type erased. `None` leaves the choice to the next level.
#[derive(Clone, Default)]
pub(crate) struct RawOptions {
    pub(crate) timeout: Option<Duration>,
    pub(crate) deadline: Option<Duration>,
    pub(crate) delay: Option<Duration>,
    pub(crate) room_timeout: Option<Duration>,
    pub(crate) priority: Option<i32>,
    pub(crate) key: Option<Key>,
    pub(crate) id: Option<Arc<str>>,
    pub(crate) category: Option<Arc<str>>,
    pub(crate) hooks: Option<Box<Hooks>>,
}

#[derive(Clone)]
pub(crate) enum Key {
    Fixed(u64),
    Computed(KeyOf),
}

/// The options that hold users' code.
#[derive(Clone, Default)]
pub(crate) struct Hooks {
    pub(crate) retry: Option<RetryRule>,
    pub(crate) retry_if: Option<RetryTest>,
    pub(crate) is_err: Option<fn(&dyn Any) -> bool>,
    pub(crate) stop_on_failure: bool,
    pub(crate) on_end: Option<OnEnd>,
    pub(crate) cancel_on: Option<Signal>,
}

#[derive(Clone, Copy)]
pub(crate) struct RetryRule {
    pub(crate) policy: Retry,
    pub(crate) cloner: Cloner,
    pub(crate) covers_errors: bool,
}

impl Drop for Hooks {
    fn drop(&mut self) {
        discard(self.retry_if.take());
        discard(self.on_end.take());
        discard(self.cancel_on.take());
    }
}

impl RawOptions {
    /// `None` if nothing is set, so that the job can stay plain.
    pub(crate) fn unless_empty(self) -> Option<Box<Self>> {
        let empty = [self.timeout, self.deadline, self.delay, self.room_timeout] == [None; 4]
            && self.priority.is_none()
            && self.key.is_none()
            && self.id.is_none()
            && self.category.is_none()
            && self.hooks.is_none();
        (!empty).then(|| Box::new(self))
    }

    /// Fills what is not set here from `other`.
    pub(crate) fn inherit(&mut self, other: &Self) {
        fn fill<T: Clone>(own: &mut Option<T>, other: &Option<T>) {
            if own.is_none() {
                own.clone_from(other);
            }
        }
        fill(&mut self.timeout, &other.timeout);
        fill(&mut self.deadline, &other.deadline);
        fill(&mut self.delay, &other.delay);
        fill(&mut self.room_timeout, &other.room_timeout);
        fill(&mut self.priority, &other.priority);
        fill(&mut self.key, &other.key);
        fill(&mut self.id, &other.id);
        fill(&mut self.category, &other.category);
        if let Some(other) = &other.hooks {
            let own = self.hooks();
            fill(&mut own.retry, &other.retry);
            fill(&mut own.retry_if, &other.retry_if);
            fill(&mut own.is_err, &other.is_err);
            fill(&mut own.on_end, &other.on_end);
            fill(&mut own.cancel_on, &other.cancel_on);
            own.stop_on_failure |= other.stop_on_failure;
        }
    }

    /// What makes no sense in these options, if anything.
    pub(crate) fn problem(&self) -> Option<&'static str> {
        let hooks = self.hooks.as_ref()?;
        match hooks.retry {
            Some(rule) if rule.policy.attempts == 0 => {
                Some("Retry::attempts counts the first try, so it must be at least 1")
            }
            _ => None,
        }
    }

    /// Whether a job with these options may have to wait although a worker is free.
    pub(crate) fn is_gated(&self, category_is_limited: bool) -> bool {
        category_is_limited || self.key.is_some() || self.delay.is_some_and(|delay| !delay.is_zero())
    }

    pub(crate) fn hooks(&mut self) -> &mut Hooks {
        self.hooks.get_or_insert_default()
    }

    pub(crate) fn set_key(&mut self, key: impl Hash) {
        self.key = Some(Key::Fixed(hash(key)));
    }

    pub(crate) fn set_key_by<M: 'static, K: Hash>(&mut self, key: impl Fn(&M) -> K + Send + Sync + 'static) {
        self.key = Some(Key::Computed(Arc::new(move |message| message.downcast_ref().map(&key).map(hash))));
    }

    pub(crate) fn set_retry<M: Clone + 'static>(&mut self, policy: Retry, covers_errors: bool) {
        let cloner: Cloner = |message, copy| {
            if let Some(copy) = copy.downcast_mut::<Option<M>>() {
                *copy = message.downcast_ref().cloned();
            }
        };
        self.hooks().retry = Some(RetryRule { policy, cloner, covers_errors });
    }

    pub(crate) fn set_fail_on_err<T: 'static, E: 'static>(&mut self) {
        self.hooks().is_err =
            Some(|reply| matches!(reply.downcast_ref::<Option<Result<T, E>>>(), Some(Some(Err(_)))));
    }

    pub(crate) fn set_retry_if<R: 'static>(
        &mut self,
        test: impl Fn(Result<&R, &JobError>, usize) -> bool + Send + Sync + 'static,
    ) {
        self.hooks().retry_if = Some(Arc::new(move |outcome, attempt| test(typed(outcome), attempt)));
    }

    pub(crate) fn set_on_end<R: 'static>(
        &mut self,
        callback: impl Fn(Result<&R, &JobError>) + Send + Sync + 'static,
    ) {
        self.hooks().on_end = Some(Arc::new(move |outcome| callback(typed(outcome))));
    }

    pub(crate) fn set_cancel_on(&mut self, signal: impl Future + Send + 'static) {
        self.hooks().cancel_on = Some(Signal::new(signal));
    }
}

fn hash(key: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    key.hash(&mut hasher);
    hasher.finish()
}

fn typed<R: 'static>(outcome: Outcome<'_>) -> Result<&R, &JobError> {
    outcome?.downcast_ref::<Option<R>>().and_then(Option::as_ref).ok_or(&JobError::NoReply)
}

/// Writes the option methods for a type with a field `raw: RawOptions` and a message type `M`.
macro_rules! option_setters {
    () => {
        /// Limits each attempt's running time, in place of the pool's `job_timeout`.
        pub fn timeout(mut self, limit: std::time::Duration) -> Self {
            self.raw.timeout = Some(limit);
            self
        }

        /// Limits the job's whole life, counted from when it is sent. An expired job never starts.
        pub fn deadline(mut self, limit: std::time::Duration) -> Self {
            self.raw.deadline = Some(limit);
            self
        }

        /// Keeps the job from starting for this long after it is sent.
        pub fn delay(mut self, delay: std::time::Duration) -> Self {
            self.raw.delay = Some(delay);
            self
        }

        /// Limits how long `send` and `submit` wait for room, in place of the pool's `room_timeout`.
        pub fn room_timeout(mut self, limit: std::time::Duration) -> Self {
            self.raw.room_timeout = Some(limit);
            self
        }

        /// Higher goes first, pool-wide, and equals keep their order. The default is 0.
        pub fn priority(mut self, priority: i32) -> Self {
            self.raw.priority = Some(priority);
            self
        }

        /// Jobs with one key run one at a time, in order, and on the same worker while it lives.
        ///
        /// Only where thousands of keys crowd the old workers of a pool that has grown does a key move,
        /// and then only while it has no live job.
        pub fn key(mut self, key: impl std::hash::Hash) -> Self {
            self.raw.set_key(key);
            self
        }

        /// Takes the key from the message.
        pub fn key_by<K: std::hash::Hash>(mut self, key: impl Fn(&M) -> K + Send + Sync + 'static) -> Self {
            self.raw.set_key_by(key);
            self
        }

        /// Names the job for `find` and `cancel`. It is refused while a live job has the same id.
        pub fn id(mut self, id: impl ToString) -> Self {
            self.raw.id = Some(id.to_string().into());
            self
        }

        /// Counts the job under a category, which the pool may limit. Counts stay for the pool's life.
        pub fn category(mut self, category: impl AsRef<str>) -> Self {
            self.raw.category = Some(category.as_ref().into());
            self
        }

        /// Tries again after an `Err` reply, a crash or a timeout. The caller gets the last
        /// attempt's outcome. Implies [`fail_on_err`](Self::fail_on_err).
        pub fn retry<T: 'static, E: 'static>(mut self, retry: $crate::Retry) -> Self
        where
            M: Clone + actix::Message<Result = Result<T, E>>,
        {
            self.raw.set_retry::<M>(retry, true);
            self.fail_on_err()
        }

        /// Tries again after a crash or a timeout only, whatever the reply's type.
        pub fn retry_crashes(mut self, retry: $crate::Retry) -> Self
        where
            M: Clone,
        {
            self.raw.set_retry::<M>(retry, false);
            self
        }

        /// Narrows a retry to the failures that pass `test`, which gets the failed attempt's outcome
        /// and its number, from 1. A panic counts as `false`. Without a retry it does nothing.
        pub fn retry_if(
            mut self,
            test: impl Fn(Result<&M::Result, &$crate::JobError>, usize) -> bool + Send + Sync + 'static,
        ) -> Self {
            self.raw.set_retry_if(test);
            self
        }

        /// Counts an `Err` reply as a failure: in the stats, and as a dead letter where nobody waits.
        pub fn fail_on_err<T: 'static, E: 'static>(mut self) -> Self
        where
            M: actix::Message<Result = Result<T, E>>,
        {
            self.raw.set_fail_on_err::<T, E>();
            self
        }

        /// Stops the pool if the job fails for good, unless it was cancelled. An `Err` reply is a failure
        /// only with [`fail_on_err`](Self::fail_on_err) or [`retry`](Self::retry).
        pub fn stop_on_failure(mut self) -> Self {
            self.raw.hooks().stop_on_failure = true;
            self
        }

        /// Cancels the job once `signal` completes: a token's `cancelled_owned()`, say, or a channel.
        pub fn cancel_on(mut self, signal: impl Future + Send + 'static) -> Self {
            self.raw.set_cancel_on(signal);
            self
        }

        /// Calls back when the accepted job ends, before its caller hears, on the thread that ends it.
        pub fn on_end(
            mut self,
            callback: impl Fn(Result<&M::Result, &$crate::JobError>) + Send + Sync + 'static,
        ) -> Self {
            self.raw.set_on_end(callback);
            self
        }

        /// Fills the options that are not set here from `options`.
        pub fn with(mut self, options: &$crate::JobOptions<M>) -> Self {
            self.raw.inherit(&options.raw);
            self
        }
    };
}

pub(crate) use option_setters;

/// Options for jobs of type `M`: for [the whole type](crate::PoolBuilder::options), or to
/// [reuse](crate::JobBuilder::with). [`Pool::job`](crate::Pool::job) has the same methods.
///
/// A job's own option wins over its type's, which wins over the pool's.
///
/// ```
/// use actix_pool::{JobOptions, Retry};
/// use std::time::Duration;
///
/// #[derive(Clone, actix::Message)]
/// #[rtype(result = "Result<(), String>")]
/// struct Charge { account: u32 }
///
/// let options = JobOptions::<Charge>::new()
///     .key_by(|charge| charge.account)
///     .timeout(Duration::from_secs(5))
///     .retry(Retry::attempts(3));
/// ```
#[must_use]
pub struct JobOptions<M> {
    pub(crate) raw: RawOptions,
    message: PhantomData<fn(M)>,
}

impl<M: Message + 'static> JobOptions<M> {
    /// No options.
    pub fn new() -> Self {
        Self::default()
    }

    option_setters!();
}

impl<M> Default for JobOptions<M> {
    fn default() -> Self {
        Self { raw: RawOptions::default(), message: PhantomData }
    }
}

impl<M> Clone for JobOptions<M> {
    fn clone(&self) -> Self {
        Self { raw: self.raw.clone(), message: PhantomData }
    }
}

impl<M> fmt::Debug for JobOptions<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("JobOptions")
            .field("id", &self.raw.id)
            .field("category", &self.raw.category)
            .field("priority", &self.raw.priority)
            .field("timeout", &self.raw.timeout)
            .finish_non_exhaustive()
    }
}
