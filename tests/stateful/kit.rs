//! A state that tells what becomes of it, and its handlers.

use std::rc::Rc;

use actix::Message;
use actix_pool::{AsyncHandler, JobContext, PoolBuilder, PoolSupervisor, Stateful};
use tokio::task::yield_now;

use crate::support::*;

/// What happens to a [`Ledger`], with its balance at that time.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fate {
    Built,
    Closed(usize),
    Dropped(usize),
}

pub struct Ledger {
    pub balance: usize,
    /// Not `Send`.
    fates: Rc<Record<Fate>>,
}

impl Ledger {
    pub fn open(fates: &Record<Fate>) -> Self {
        fates.push(Fate::Built);
        Self { balance: 0, fates: Rc::new(fates.clone()) }
    }

    /// Needs a timer, so it ends only if it is really awaited.
    pub async fn close(self) {
        tokio::time::sleep(MS).await;
        self.fates.push(Fate::Closed(self.balance));
    }
}

impl Drop for Ledger {
    fn drop(&mut self) {
        self.fates.push(Fate::Dropped(self.balance));
    }
}

pub type Ledgers = PoolBuilder<Stateful<Ledger>>;

/// One worker, whose ledger is closed when it retires.
pub fn ledgers() -> (Ledgers, Record<Fate>) {
    let gate = Gate::new();
    gate.open();
    ledgers_closing_at(&gate)
}

/// As [`ledgers`], with a clean-up that begins at the gate.
pub fn ledgers_closing_at(gate: &Gate) -> (Ledgers, Record<Fate>) {
    let fates = Record::new();
    let (gate, record) = (gate.clone(), fates.clone());
    let builder = PoolSupervisor::builder(move || {
        let gate = gate.clone();
        Stateful::new(Ledger::open(&record)).on_retire(async move |ledger| {
            gate.pass().await;
            ledger.close().await;
        })
    });
    (builder.workers(1), fates)
}

/// Each way to give workers their threads.
pub const HOSTS: [fn(Ledgers) -> Ledgers; 3] =
    [std::convert::identity, Ledgers::blocking, Ledgers::on_current_arbiter];

/// Lets a pool on a paused clock do all that it can within a second.
pub async fn settle() {
    tokio::time::sleep(SECOND).await;
}

/// Reads the balance, yields, writes it back with the amount added, and replies with that.
#[derive(Clone, Message)]
#[rtype(result = "usize")]
pub struct Post(pub usize);

impl AsyncHandler<Post> for Ledger {
    async fn handle(&mut self, Post(amount): Post, _: &JobContext<Self>) -> usize {
        let before = self.balance;
        yield_now().await;
        self.balance = before + amount;
        self.balance
    }
}

/// What the balance is off by in the middle of a job.
pub const HALF_WAY: usize = 100;

/// Waits at the gate with the balance half changed.
impl AsyncHandler<Hold> for Ledger {
    async fn handle(&mut self, Hold(gate): Hold, _: &JobContext<Self>) -> usize {
        self.balance += HALF_WAY;
        gate.pass().await;
        self.balance -= HALF_WAY;
        self.balance
    }
}

impl AsyncHandler<Crash> for Ledger {
    async fn handle(&mut self, _: Crash, _: &JobContext<Self>) {
        self.balance += HALF_WAY;
        yield_now().await;
        panic!("{BOOM}");
    }
}

/// Runs an async closure with the ledger and the job's context. Make one with [`with_ledger`].
#[derive(Clone)]
pub struct WithLedger<F, R>(F, std::marker::PhantomData<fn() -> R>);

pub fn with_ledger<R, F: AsyncFnOnce(&mut Ledger, &JobContext<Ledger>) -> R>(closure: F) -> WithLedger<F, R> {
    WithLedger(closure, std::marker::PhantomData)
}

impl<F, R: 'static> Message for WithLedger<F, R> {
    type Result = R;
}

impl<F: AsyncFnOnce(&mut Self, &JobContext<Self>) -> R, R: 'static> AsyncHandler<WithLedger<F, R>>
    for Ledger
{
    async fn handle(&mut self, WithLedger(closure, _): WithLedger<F, R>, job: &JobContext<Self>) -> R {
        closure(self, job).await
    }
}
