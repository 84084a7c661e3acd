//! What actix offers by itself.

use std::cell::Cell;
use std::sync::OnceLock;

use actix::{Actor, Addr, Arbiter, AsyncContext, Context, Handler, SyncArbiter, SyncContext};

use super::{Racer, Setup, WORKERS};
use crate::duties::WrappedJob;
use crate::job::Job;

pub struct SyncWorker;

impl Actor for SyncWorker {
    type Context = SyncContext<Self>;
}

impl Handler<Job> for SyncWorker {
    type Result = u64;

    fn handle(&mut self, job: Job, ctx: &mut SyncContext<Self>) -> u64 {
        job.run(|child| ctx.address().do_send(child))
    }
}

impl Handler<WrappedJob> for SyncWorker {
    type Result = u64;

    fn handle(&mut self, job: WrappedJob, _: &mut SyncContext<Self>) -> u64 {
        job.run()
    }
}

/// A `SyncArbiter`, started in the caller's `System` as in its docs.
#[derive(Clone)]
pub struct SyncPool(Addr<SyncWorker>);

impl SyncPool {
    pub fn start() -> Self {
        Self(SyncArbiter::start(WORKERS, || SyncWorker))
    }
}

impl Racer for SyncPool {
    async fn tell(&self, job: Job) {
        self.0.do_send(job);
    }

    async fn ask(&self, job: Job) -> u64 {
        self.0.send(job).await.expect("the actor replies")
    }

    async fn ask_with(&self, setup: Setup, _: u64, job: Job) -> u64 {
        let wrapped = async |job: WrappedJob| self.0.send(job).await.expect("the actor replies");
        setup.duties().by_hand(job, async |job| self.ask(job).await, wrapped).await
    }
}

/// The actors of [`ByHand`].
static TEAM: OnceLock<[Addr<Worker>; WORKERS]> = OnceLock::new();

/// An ordinary actor, which hands the jobs that it pushes round its team, if it has one.
#[derive(Default)]
pub struct Worker {
    turn: usize,
}

impl Actor for Worker {
    type Context = Context<Self>;
}

impl Handler<Job> for Worker {
    type Result = u64;

    fn handle(&mut self, job: Job, ctx: &mut Context<Self>) -> u64 {
        job.run(|child| {
            self.turn += 1;
            match TEAM.get() {
                Some(team) => team[self.turn % WORKERS].do_send(child),
                None => ctx.address().do_send(child),
            }
        })
    }
}

/// Ordinary actors, each on its own arbiter, that every sender takes in turn.
#[derive(Clone)]
pub struct ByHand {
    team: [Addr<Worker>; WORKERS],
    turn: Cell<usize>,
}

impl ByHand {
    pub fn start() -> Self {
        let start_one = |_| Worker::start_in_arbiter(&Arbiter::new().handle(), |_| Worker::default());
        Self { team: TEAM.get_or_init(|| std::array::from_fn(start_one)).clone(), turn: Cell::new(0) }
    }

    fn next(&self) -> &Addr<Worker> {
        &self.team[self.turn.replace(self.turn.get() + 1) % WORKERS]
    }
}

impl Racer for ByHand {
    async fn tell(&self, job: Job) {
        self.next().do_send(job);
    }

    async fn ask(&self, job: Job) -> u64 {
        self.next().send(job).await.expect("the actor replies")
    }
}

/// One ordinary actor on the caller's arbiter.
#[derive(Clone)]
pub struct OneActor(Addr<Worker>);

impl OneActor {
    pub fn start() -> Self {
        Self(Worker::start_default())
    }
}

impl Racer for OneActor {
    async fn tell(&self, job: Job) {
        self.0.do_send(job);
    }

    async fn ask(&self, job: Job) -> u64 {
        self.0.send(job).await.expect("the actor replies")
    }
}
