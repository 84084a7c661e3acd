//! The actor around a state.

use std::any::type_name;
use std::fmt;

use actix::{Actor, Context, Handler};
use futures::future::LocalBoxFuture;

use super::handler::{HasAsyncHandler, JobContext};
use super::spares::SparePlaces;
use super::state::State;
use crate::job::Exclusive;
use crate::worker::CurrentWorker;

type CleanUp<S> = Box<dyn FnOnce(S) -> LocalBoxFuture<'static, ()>>;

/// An actor that handles every message for which its state `S` has an [`AsyncHandler`](super::AsyncHandler).
///
/// The state need not be an actor, nor `Send`. No job sees it half changed: after a panic, a timeout or a
/// cancel in mid-job, it is dropped, and the pool's factory builds another.
///
/// A job that is cancelled or times out loses the state at the handler's next `await` that waits, or when it
/// returns. Started outside a pool, the actor still takes one message at a time.
///
/// ```
/// use actix::Message;
/// use actix_pool::{AsyncHandler, JobContext, PoolSupervisor, Stateful};
///
/// struct Ledger { balance: u64 }
///
/// #[derive(Message)]
/// #[rtype(result = "u64")]
/// struct Post(u64);
///
/// impl AsyncHandler<Post> for Ledger {
///     async fn handle(&mut self, Post(amount): Post, _: &JobContext<Self>) -> u64 {
///         tokio::task::yield_now().await;
///         self.balance += amount;
///         self.balance
///     }
/// }
///
/// let pool = PoolSupervisor::builder(|| Stateful::new(Ledger { balance: 0 })).workers(1).start()?;
/// pool.do_send(Post(2));
/// assert_eq!(futures::executor::block_on(pool.send(Post(3))), Ok(5));
/// # Ok::<(), actix_pool::StartError>(())
/// ```
pub struct Stateful<S> {
    pub(super) state: State<S>,
    pub(super) spares: SparePlaces,
    clean_up: Option<CleanUp<S>>,
}

impl<S: 'static> Stateful<S> {
    /// Makes the actor. Call it in the factory of any of the pool's builders.
    #[must_use]
    pub fn new(state: S) -> Self {
        Self { state: State::new(state), spares: SparePlaces::default(), clean_up: None }
    }

    /// Gives the state to `clean_up` when its worker retires or is rebuilt for its age. A second call replaces
    /// the first.
    ///
    /// The worker waits for it, and so do `close`, `stop` and `shrink`. An abort, or the limit of
    /// `close_within`, drops it. A state that may be half changed is only dropped, as is one outside a pool.
    ///
    /// It runs on the worker's thread, with no time limit of its own. The worker takes no job meanwhile, and still
    /// counts against the pool's maximum. Its next state is built afterwards. A panic in it is logged, and costs no
    /// job.
    ///
    /// ```
    /// use actix_pool::{PoolSupervisor, Stateful};
    ///
    /// struct Connection;
    /// impl Connection {
    ///     async fn close(self) { /* says goodbye to the server */ }
    /// }
    ///
    /// let pool = PoolSupervisor::builder(|| Stateful::new(Connection).on_retire(Connection::close)).start()?;
    /// futures::executor::block_on(pool.close());
    /// # Ok::<(), actix_pool::StartError>(())
    /// ```
    #[must_use]
    pub fn on_retire(mut self, clean_up: impl AsyncFnOnce(S) + 'static) -> Self {
        self.clean_up = Some(Box::new(|state| Box::pin(async move { clean_up(state).await })));
        self
    }

    /// Leaves the clean-up to the worker `W`, whose actor has stopped and is about to be dropped.
    pub(super) fn retire<W: 'static>(&mut self) {
        let Some(clean_up) = self.clean_up.take().filter(|_| self.state.is_whole()) else { return };
        let state = self.state.share();
        let future = async move {
            if let Some(state) = state.into_value() {
                clean_up(state).await;
            }
        };
        CurrentWorker::with_current::<W, _>(|worker| worker.clean_up.set(Some(Box::pin(future))));
    }
}

impl<S: 'static> Actor for Stateful<S> {
    type Context = Context<Self>;

    fn stopped(&mut self, _: &mut Context<Self>) {
        self.retire::<Self>();
    }
}

/// For each `M` of which `S` is an [`AsyncHandler`](super::AsyncHandler).
impl<S: 'static, M: HasAsyncHandler<S>> Handler<M> for Stateful<S> {
    type Result = Exclusive<M::Result>;

    fn handle(&mut self, message: M, _: &mut Context<Self>) -> Self::Result {
        let job = async move |state: &mut S| message.run_on(state, &JobContext::new()).await;
        self.spares.respond(self.state.share().lend::<Self, _>(job))
    }
}

impl<S> fmt::Debug for Stateful<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Stateful").field("state", &type_name::<S>()).finish_non_exhaustive()
    }
}
