//! The methods that set a job's options, which `JobOptions` and `JobBuilder` share.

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
