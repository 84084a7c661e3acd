//! The options of a job, as users write them.

use std::any::Any;
use std::fmt;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

use actix::Message;

use super::call::Cloner;
use super::resolved::{Key, RareOptions, RetryRule};
use super::signal::Signal;
use super::tenant::Tenant;
use crate::error::JobError;
use crate::policy::Retry;

/// An attempt's outcome, where the reply is an `Option<M::Result>`.
pub(crate) type Outcome<'a> = Result<&'a dyn Any, &'a JobError>;

/// Options with the message's type erased. `None` leaves the choice to the next level.
#[derive(Clone, Default)]
pub(crate) struct RawOptions {
    pub(crate) timeout: Option<Duration>,
    pub(crate) priority: Option<i32>,
    /// Never set together with `key_by`.
    pub(crate) key: Option<Key>,
    /// Never set together with `tenant_by`.
    pub(crate) tenant: Option<Box<Tenant>>,
    pub(crate) rare: Option<Box<RareOptions>>,
}

impl RawOptions {
    pub(crate) const NONE: Self = Self { timeout: None, priority: None, key: None, tenant: None, rare: None };

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.timeout.is_none()
            && self.priority.is_none()
            && self.key.is_none()
            && self.tenant.is_none()
            && self.rare.is_none()
    }

    /// Fills what is not set here from `other`.
    pub(crate) fn inherit(&mut self, other: &Self) {
        fn fill<T: Clone>(own: &mut Option<T>, other: &Option<T>) {
            if own.is_none() {
                own.clone_from(other);
            }
        }
        let (has_key, has_tenant) = (self.has_key(), self.has_tenant());
        fill(&mut self.timeout, &other.timeout);
        fill(&mut self.priority, &other.priority);
        fill(&mut self.key, &other.key.filter(|_| !has_key));
        fill(&mut self.tenant, if has_tenant { &None } else { &other.tenant });
        let Some(other) = &other.rare else { return };
        let own = self.rare();
        fill(&mut own.deadline, &other.deadline);
        fill(&mut own.delay, &other.delay);
        fill(&mut own.room_timeout, &other.room_timeout);
        fill(&mut own.id, &other.id);
        fill(&mut own.category, &other.category);
        fill(&mut own.key_by, if has_key { &None } else { &other.key_by });
        fill(&mut own.tenant_by, if has_tenant { &None } else { &other.tenant_by });
        fill(&mut own.retry, &other.retry);
        fill(&mut own.retry_after, &other.retry_after);
        fill(&mut own.retry_if, &other.retry_if);
        fill(&mut own.is_err, &other.is_err);
        fill(&mut own.on_end, &other.on_end);
        fill(&mut own.cancel_on, &other.cancel_on);
        own.stop_on_failure |= other.stop_on_failure;
    }

    fn has_key(&self) -> bool {
        self.key.is_some() || self.rare.as_ref().is_some_and(|rare| rare.key_by.is_some())
    }

    pub(crate) fn reads_the_message(&self) -> bool {
        self.rare.as_ref().is_some_and(|rare| rare.key_by.is_some() || rare.tenant_by.is_some())
    }

    pub(crate) fn has_tenant(&self) -> bool {
        self.tenant.is_some() || self.rare.as_ref().is_some_and(|rare| rare.tenant_by.is_some())
    }

    /// Whether a job with these options may have to wait although a worker is free.
    #[inline]
    pub(crate) fn may_be_held(&self, has_limit: impl FnOnce(&str) -> bool) -> bool {
        let holds = |rare: &RareOptions| {
            rare.delay.is_some_and(|delay| !delay.is_zero())
                || rare.category.as_deref().is_some_and(has_limit)
                || rare.gathering.is_some()
        };
        self.has_key()
            || self.rare.as_deref().is_some_and(holds)
            || self.tenant.as_ref().is_some_and(|tenant| tenant.share.has_a_cap())
    }

    pub(crate) fn rare(&mut self) -> &mut RareOptions {
        self.rare.get_or_insert_default()
    }

    pub(crate) fn set_key(&mut self, key: impl Hash) {
        self.key = Some(hash(key));
        self.rare.iter_mut().for_each(|rare| rare.key_by = None);
    }

    pub(crate) fn set_key_by<M: 'static, K: Hash>(&mut self, key: impl Fn(&M) -> K + Send + Sync + 'static) {
        self.key = None;
        self.rare().key_by = Some(Arc::new(move |message| message.downcast_ref().map(&key).map(hash)));
    }

    pub(crate) fn set_tenant(&mut self, name: &str) {
        self.tenant = Some(Tenant::named(name));
        self.rare.iter_mut().for_each(|rare| rare.tenant_by = None);
    }

    pub(crate) fn set_tenant_by<M: 'static, N: AsRef<str>>(
        &mut self,
        name: impl Fn(&M) -> N + Send + Sync + 'static,
    ) {
        self.tenant = None;
        self.rare().tenant_by =
            Some(Arc::new(move |message| Some(Tenant::named(name(message.downcast_ref()?).as_ref()))));
    }

    pub(crate) fn set_retry<M: Clone + 'static>(&mut self, policy: Retry, covers_errors: bool) {
        let cloner: Cloner = |message, copy| {
            if let Some(copy) = copy.downcast_mut::<Option<M>>() {
                *copy = message.downcast_ref().cloned();
            }
        };
        self.rare().retry = Some(RetryRule { policy, cloner, covers_errors });
    }

    pub(crate) fn set_fail_on_err<T: 'static, E: 'static>(&mut self) {
        self.rare().is_err =
            Some(|reply| matches!(reply.downcast_ref::<Option<Result<T, E>>>(), Some(Some(Err(_)))));
    }

    pub(crate) fn set_retry_if<R: 'static>(
        &mut self,
        test: impl Fn(Result<&R, &JobError>, usize) -> bool + Send + Sync + 'static,
    ) {
        self.rare().retry_if = Some(Arc::new(move |outcome, attempt| test(typed(outcome), attempt)));
    }

    pub(crate) fn set_retry_after<R: 'static>(
        &mut self,
        delay: impl Fn(Result<&R, &JobError>) -> Option<Duration> + Send + Sync + 'static,
    ) {
        self.rare().retry_after = Some(Arc::new(move |outcome| delay(typed(outcome))));
    }

    pub(crate) fn set_on_end<R: 'static>(
        &mut self,
        callback: impl Fn(Result<&R, &JobError>) + Send + Sync + 'static,
    ) {
        self.rare().on_end = Some(Arc::new(move |outcome| callback(typed(outcome))));
    }

    pub(crate) fn set_cancel_on(&mut self, signal: impl Future + Send + 'static) {
        self.rare().cancel_on = Some(Signal::new(signal));
    }
}

fn hash(key: impl Hash) -> Key {
    let mut hasher = DefaultHasher::new();
    key.hash(&mut hasher);
    Key::new(hasher.finish()).unwrap_or(Key::MAX)
}

fn typed<R: 'static>(outcome: Outcome<'_>) -> Result<&R, &JobError> {
    outcome?.downcast_ref::<Option<R>>().and_then(Option::as_ref).ok_or(&JobError::NoReply)
}

/// Writes the option methods for a type with a field `raw: RawOptions` and a message type `M`.
macro_rules! option_setters {
    () => {
        /// Limits each attempt's running time, in place of the pool's `job_timeout`.
        ///
        /// It counts from the call of the handler, and ends the attempt as a [cancel](crate::JobHandle::cancel)
        /// does, with [`TimedOut`](crate::JobError::TimedOut). With zero the handler is still called, and the job
        /// times out unless it has ended when the timer fires.
        pub fn timeout(mut self, limit: std::time::Duration) -> Self {
            self.raw.timeout = Some(limit);
            self
        }

        /// Limits the job's whole life, counted from when it is sent. An expired job never starts.
        ///
        /// A job that waits for room then ends with [`Refusal::TimedOut`](crate::Refusal::TimedOut), one that waits
        /// or backs off with [`Expired`](crate::JobError::Expired), and one that runs with
        /// [`TimedOut`](crate::JobError::TimedOut). It is never retried. Deadlines also pass while the pool is
        /// paused or has no workers. With zero, the job expires.
        pub fn deadline(mut self, limit: std::time::Duration) -> Self {
            self.raw.rare().deadline = Some(limit);
            self
        }

        /// Keeps the job from starting for this long after it is sent.
        ///
        /// Meanwhile it takes a place in the capacity, but no worker. `wait_idle` and `close` wait for it, even if
        /// it is never due, and `stop` hands it back. Zero is no delay.
        pub fn delay(mut self, delay: std::time::Duration) -> Self {
            self.raw.rare().delay = Some(delay);
            self
        }

        /// Limits how long `send` and `submit` wait for room, in place of the pool's `room_timeout`.
        pub fn room_timeout(mut self, limit: std::time::Duration) -> Self {
            self.raw.rare().room_timeout = Some(limit);
            self
        }

        /// Higher goes first, pool-wide, and equals keep their order. The default is 0.
        ///
        /// It interrupts no running job. Nothing ages into a higher priority, so a lower one starves while higher
        /// ones keep every worker, or their category's limit, busy. A deadline bounds that wait.
        pub fn priority(mut self, priority: i32) -> Self {
            self.raw.priority = Some(priority);
            self
        }

        /// Jobs with one key run one at a time, in order, and on the same worker while it lives, unless
        /// [`key_affinity`](crate::PoolBuilder::key_affinity) is off.
        ///
        /// Only where thousands of keys crowd the old workers of a pool that has grown does a key move,
        /// and then only while it has no live job.
        ///
        /// - The order is that of acceptance, through crashes, retries and resizes, and under every order and
        ///   dispatch. Priority does not change it. `do_send` is accepted at once, so its job goes before those of
        ///   senders who still wait for room.
        /// - A key is pool-wide, across message types. Only its 64-bit hash is kept, so `1_u32` and `1_u64` differ,
        ///   and two keys that collide count as one.
        /// - A job keeps its key until it ends, backoffs and delay included. After a timeout or a cancel, the key
        ///   stays taken until the handler has let go of its worker.
        /// - A job that waits for its key holds no worker, but takes a place in the capacity.
        pub fn key(mut self, key: impl std::hash::Hash) -> Self {
            self.raw.set_key(key);
            self
        }

        /// Takes the key from the message. If that panics, the job is refused as
        /// [invalid](crate::Refusal::Invalid).
        pub fn key_by<K: std::hash::Hash>(mut self, key: impl Fn(&M) -> K + Send + Sync + 'static) -> Self {
            self.raw.set_key_by(key);
            self
        }

        /// Says whose job this is. Tenants [share](crate::PoolBuilder::tenants) the workers' time and the room
        /// fairly. Jobs without one, or with an empty name, belong to one unnamed tenant.
        pub fn tenant(mut self, name: impl AsRef<str>) -> Self {
            self.raw.set_tenant(name.as_ref());
            self
        }

        /// Takes the tenant from the message.
        pub fn tenant_by<N: AsRef<str>>(mut self, name: impl Fn(&M) -> N + Send + Sync + 'static) -> Self {
            self.raw.set_tenant_by(name);
            self
        }

        /// Names the job for `find` and `cancel`. It is refused while a live job has the same id.
        ///
        /// A job that waits for room holds its id too. The pool forgets an id when its job ends.
        pub fn id(mut self, id: impl ToString) -> Self {
            self.raw.rare().id = Some(id.to_string().into());
            self
        }

        /// Counts the job under a category, which the pool may limit. Counts stay for the pool's life.
        pub fn category(mut self, category: impl AsRef<str>) -> Self {
            self.raw.rare().category = Some(category.as_ref().into());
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
        ///
        /// A crash is `Panicked`, `WorkerStopped` or `NoReply`.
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

        /// Lets a failure name the delay before the next attempt, as HTTP's `Retry-After` does. `None` or a panic
        /// leaves the retry's own backoff. Without a retry it does nothing.
        ///
        /// The delay is kept however long it is, and `close` waits for it. Cap one that comes from outside.
        pub fn retry_after(
            mut self,
            delay: impl Fn(Result<&M::Result, &$crate::JobError>) -> Option<std::time::Duration>
            + Send
            + Sync
            + 'static,
        ) -> Self {
            self.raw.set_retry_after(delay);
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
        ///
        /// Running jobs then finish, and waiting ones end with `Stopped(Cause::JobFailed)`. The report has that
        /// cause too.
        pub fn stop_on_failure(mut self) -> Self {
            self.raw.rare().stop_on_failure = true;
            self
        }

        /// Cancels the job once `signal` completes: a token's `cancelled_owned()`, say, or a channel.
        ///
        /// A panic in it cancels too. The supervisor polls it, and so does a worker that is about to start the job.
        /// A timer or socket that it makes belongs to the supervisor's runtime, and ends with the pool, so options
        /// that several pools share should hold a token or a channel.
        pub fn cancel_on(mut self, signal: impl Future + Send + 'static) -> Self {
            self.raw.set_cancel_on(signal);
            self
        }

        /// Calls back when the accepted job ends, before its caller hears, on the thread that ends it.
        ///
        /// So it should be quick. It may call the pool. A panic in it is logged, and changes no outcome.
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
/// Each option is settled alone, and one from [`with`](Self::with) comes between the job's own and its type's. To
/// lift a limit for one job, give it `Duration::MAX`: 30 years or more means never. To lift a retry, give it
/// `Retry::attempts(1)`.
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
///
/// # Cost
///
/// | A job with | Costs |
/// |---|---|
/// | no options, that nobody waits for | no allocation and no clock read |
/// | a caller who waits, or a span | one allocation. Dropping the handle right after `submit` frees it, as a rule |
/// | a timeout, a priority or a key | that allocation and three clock reads. A priority or a key also takes a shared lock or two |
/// | any other option | a second allocation |
/// | an [async handler](crate::AsyncHandler) | one allocation more |
///
/// In a pool with a `job_timeout`, metrics, middleware, a router, a `JobQueue` or `Overflow::DropOldest`, every job
/// costs at least what one with a timeout does. Options on one message type cost the other types nothing.
///
/// Setting a deadline or a delay, cancelling and expiring each cost O(log n) in the live jobs. For a job in a
/// mailbox that is amortised: its message and timers go at once, and its record goes in a sweep once such records
/// outnumber the waiting jobs.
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
            .field("id", &self.raw.rare.as_ref().and_then(|rare| rare.id.as_ref()))
            .field("category", &self.raw.rare.as_ref().and_then(|rare| rare.category.as_ref()))
            .field("priority", &self.raw.priority)
            .field("timeout", &self.raw.timeout)
            .finish_non_exhaustive()
    }
}
