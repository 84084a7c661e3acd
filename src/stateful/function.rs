//! A state and one function, in place of a type with handlers.

use std::fmt;
use std::rc::Rc;

use actix::{Actor, Context, Handler};

use super::Stateful;
use crate::guard::unbudgeted;
use crate::job::{Exclusive, Gathered, OnlyReply};
use crate::workload::Input;

type Respond<S, T, R> = Box<dyn Fn(&mut Stateful<S>, T) -> Exclusive<R>>;

/// A worker with the state `S` and one function from `T` to `R`. It runs [`Input`] jobs.
///
/// [`Stateful::with_fn`] and [`Stateful::with_async_fn`] make one. Its state lives as that of a [`Stateful`] does.
pub struct StatefulFn<S, T, R> {
    stateful: Stateful<S>,
    respond: Respond<S, T, R>,
}

impl<S: 'static> Stateful<S> {
    /// Makes a worker that runs one blocking function on the state.
    ///
    /// ```
    /// use actix_pool::{Input, PoolSupervisor, Stateful};
    /// use std::collections::HashSet;
    ///
    /// let worker = || Stateful::new(HashSet::new()).with_fn(|seen, word: &str| seen.insert(word));
    /// let pool = PoolSupervisor::builder(worker).workers(1).start()?;
    /// pool.do_send(Input::new("twice"));
    /// assert_eq!(futures::executor::block_on(pool.send(Input::new("twice"))), Ok(false));
    /// # Ok::<(), actix_pool::StartError>(())
    /// ```
    #[must_use]
    pub fn with_fn<T: 'static, R: 'static>(
        self,
        function: impl Fn(&mut S, T) -> R + 'static,
    ) -> StatefulFn<S, T, R> {
        self.with_async_fn(async move |state, value| unbudgeted(|| function(state, value)))
    }

    /// Makes a worker that runs one async function on the state: an `async fn`, or an `async |state, value|` closure.
    ///
    /// A closure that returns an `async` block cannot borrow the state.
    #[must_use]
    pub fn with_async_fn<T: 'static, R: 'static>(
        self,
        function: impl AsyncFn(&mut S, T) -> R + 'static,
    ) -> StatefulFn<S, T, R> {
        let function = Rc::new(function);
        let respond = move |stateful: &mut Self, value: T| {
            let function = Rc::clone(&function);
            let job = async move |state: &mut S| function(state, value).await;
            stateful.spares.respond(stateful.state.share().lend::<StatefulFn<S, T, R>, _>(job))
        };
        StatefulFn { stateful: self, respond: Box::new(respond) }
    }
}

impl<S: 'static, T: 'static, R: 'static> Actor for StatefulFn<S, T, R> {
    type Context = Context<Self>;

    fn stopped(&mut self, _: &mut Context<Self>) {
        self.stateful.retire::<Self>();
    }
}

impl<S: 'static, T: 'static, R: 'static> Handler<Input<T, R>> for StatefulFn<S, T, R> {
    type Result = Exclusive<R>;

    fn handle(&mut self, input: Input<T, R>, _: &mut Context<Self>) -> Self::Result {
        (self.respond)(&mut self.stateful, input.value)
    }
}

/// For a function of [`Gathered`] inputs.
impl<S: 'static, T: 'static, R: 'static> Handler<Gathered<Input<T, R>>>
    for StatefulFn<S, Gathered<T>, Vec<R>>
{
    type Result = Exclusive<Vec<R>>;

    fn handle(&mut self, inputs: Gathered<Input<T, R>>, _: &mut Context<Self>) -> Self::Result {
        (self.respond)(&mut self.stateful, inputs.into_values())
    }
}

/// Gives a function of [`Gathered`] inputs just one.
impl<S: 'static, T: 'static, R: 'static> Handler<Input<T, R>> for StatefulFn<S, Gathered<T>, Vec<R>> {
    type Result = OnlyReply<R>;

    fn handle(&mut self, input: Input<T, R>, _: &mut Context<Self>) -> Self::Result {
        OnlyReply::of_exclusive((self.respond)(&mut self.stateful, Gathered(vec![input.value])))
    }
}

impl<S, T, R> fmt::Debug for StatefulFn<S, T, R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("StatefulFn").field(&self.stateful).finish()
    }
}
