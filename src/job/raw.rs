//! A job's options as they were set, before those of its type and its pool fill the gaps.

use std::any::Any;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;
use std::time::Duration;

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
