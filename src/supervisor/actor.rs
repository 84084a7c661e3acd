//! The supervisor as an actix actor.

use std::fmt;
use std::marker::PhantomData;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context as TaskContext, Poll, Waker};
use std::time::Duration;

use actix::dev::{EnvelopeProxy, MessageResponse, OneshotSender};
use actix::{Actor, ActorContext, ActorFuture, Addr, AsyncContext, Context, Handler, Message, WrapFuture};

use super::duties::Duties;
use super::home::Home;
use super::inlet::Inlet;
use super::scaling::follow_scaler;
use crate::engine::{Config, Engine, Target, Terms, WhenFull};
use crate::error::StartError;
use crate::guard::{Guarded, contain};
use crate::job::{Listener, RawOptions};
use crate::policy::Scaler;
use crate::worker::{Factory, WorkerTask};

/// How many messages from the `Addr` are passed on before the timers get a turn.
const BATCH: usize = 256;

/// The actor that owns a pool: it starts and ends the workers' threads, sizes the pool, and fires
/// its timers. Start one with [`PoolSupervisor::builder`].
///
/// It handles every message that `W` handles, by passing it to the pool, so its
/// [address](crate::Pool::addr) can stand in for a single `W`'s.
pub struct PoolSupervisor<W: 'static> {
    duties: Duties,
    scaler: Option<Guarded<Scaler>>,
    /// The message being handled was sent before any close or drain.
    sent_in_time: bool,
    worker: PhantomData<fn() -> W>,
}

/// Makes a pool, and starts its supervisor.
pub(crate) fn launch<W: Actor<Context = Context<W>>>(
    mut config: Config,
    workers: usize,
    factory: Factory<W>,
    scaler: Option<Scaler>,
) -> Result<(Arc<Engine>, Addr<PoolSupervisor<W>>), StartError> {
    let home = Home::new(&mut config)?;
    let arbiter = home.arbiter().clone();
    let (inlet, addr) = Inlet::<W>::new();
    let (engine, commands) = Engine::new(config, Box::new(inlet));
    drop(engine.control.resize(Target::Near(workers)));
    home.watch_system(&engine);
    let factory = Arc::new(factory);
    let start_worker =
        Arc::new(move |assignment| drop(actix_rt::spawn(WorkerTask::new(assignment, Arc::clone(&factory)))));
    let duties = Duties::new(Arc::clone(&engine), commands, start_worker, home);
    let supervisor = PoolSupervisor::<W> {
        duties,
        scaler: scaler.map(Guarded::new),
        sent_in_time: false,
        worker: PhantomData,
    };
    arbiter.spawn_fn(move || drop(supervisor.start()));
    Ok((engine, addr))
}

impl<W: 'static> Actor for PoolSupervisor<W> {
    type Context = Context<Self>;

    fn started(&mut self, ctx: &mut Context<Self>) {
        self.duties.engine.jobs.set_runtime(tokio::runtime::Handle::try_current().ok());
        ctx.spawn(Supervise);
        if let Some(scaler) = self.scaler.take() {
            ctx.spawn(follow_scaler(Arc::clone(&self.duties.engine), scaler).into_actor(self));
        }
    }
}

impl<W: 'static> PoolSupervisor<W> {
    /// Passes on the next message from the `Addr`, and says whether there was one.
    fn pass_on(&mut self, ctx: &mut Context<Self>, cx: &mut TaskContext<'_>) -> bool {
        let Some((mut envelope, sent_in_time)) = Inlet::<W>::next(&self.duties.engine, cx) else {
            return false;
        };
        self.sent_in_time = sent_in_time;
        contain(|| {
            envelope.handle(self, ctx);
            drop(envelope);
        });
        self.duties.engine.jobs.end_transit();
        true
    }
}

struct Supervise;

impl<W: 'static> ActorFuture<PoolSupervisor<W>> for Supervise {
    type Output = ();

    fn poll(
        self: Pin<&mut Self>,
        supervisor: &mut PoolSupervisor<W>,
        ctx: &mut Context<PoolSupervisor<W>>,
        cx: &mut TaskContext<'_>,
    ) -> Poll<()> {
        supervisor.duties.begin_look(cx);
        if (0..BATCH).all(|_| supervisor.pass_on(ctx, cx)) {
            cx.waker().wake_by_ref();
        }
        let engine = &supervisor.duties.engine;
        if engine.status.closed_by().is_none() && Inlet::<W>::is_deserted(engine) {
            Inlet::<W>::flush(engine);
            engine.control.close(Duration::MAX);
        }
        supervisor.duties.poll(cx).map(|()| ctx.stop())
    }
}

impl<W: 'static> Drop for PoolSupervisor<W> {
    /// However the supervisor goes, no caller is left waiting. `Duties` does the rest when it is dropped.
    fn drop(&mut self) {
        self.duties.abort_unless_done();
        let mut ctx = Context::new();
        while self.pass_on(&mut ctx, &mut TaskContext::from_waker(Waker::noop())) {}
        Inlet::<W>::close(&self.duties.engine);
    }
}

impl<W: 'static> fmt::Debug for PoolSupervisor<W> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PoolSupervisor")
            .field("name", &self.duties.engine.config.name)
            .finish_non_exhaustive()
    }
}

/// A message on its way from the supervisor to the pool.
pub struct Forward<M> {
    engine: Arc<Engine>,
    message: M,
    insider: bool,
}

impl<M> fmt::Debug for Forward<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Forward").finish_non_exhaustive()
    }
}

impl<W, M> Handler<M> for PoolSupervisor<W>
where
    W: Actor<Context = Context<W>> + Handler<M>,
    M: Message<Result: Send> + Send + 'static,
{
    type Result = Forward<M>;

    fn handle(&mut self, message: M, _: &mut Context<Self>) -> Forward<M> {
        Forward { engine: Arc::clone(&self.duties.engine), message, insider: self.sent_in_time }
    }
}

impl<W, M> MessageResponse<PoolSupervisor<W>, M> for Forward<M>
where
    W: Actor<Context = Context<W>> + Handler<M>,
    M: Message<Result: Send> + Send + 'static,
{
    fn handle(self, _: &mut Context<PoolSupervisor<W>>, caller: Option<OneshotSender<M::Result>>) {
        let Self { engine, message, insider } = self;
        if caller.is_none() {
            return engine.jobs.tell::<W, M>(
                message,
                RawOptions::NONE,
                Terms { insider, ..Terms::outside(WhenFull::Refuse) },
            );
        }
        // A refusal reaches the caller as a closed channel, and the dead letters with its reason.
        let terms = Terms { insider, ..Terms::outside(WhenFull::Wait) };
        engine.jobs.ask::<W, M>(message, RawOptions::NONE, (Listener::Relay, caller), terms);
    }
}
