//! actix-pool, with its default settings but for what the set-up names.

use actix::{Actor, Context, Handler};
use actix_pool::{Pool, PoolSupervisor, Retry, WorkerContext};
use anyhow::Result;

use super::{Racer, Setup, WORKERS};
use crate::duties::TIMEOUT;
use crate::job::Job;

struct Worker;

impl Actor for Worker {
    type Context = Context<Self>;
}

impl Handler<Job> for Worker {
    type Result = u64;

    fn handle(&mut self, job: Job, ctx: &mut Context<Self>) -> u64 {
        job.run(|child| ctx.pool().do_send(child))
    }
}

#[derive(Clone)]
pub struct Ours(Pool<Worker>, Setup);

impl Ours {
    pub async fn start(setup: Setup, blocking: bool) -> Result<Self> {
        let mut builder = PoolSupervisor::builder(|| Worker).workers(WORKERS);
        if blocking {
            builder = builder.blocking();
        }
        if setup == Setup::CurrentArbiter {
            builder = builder.on_current_arbiter();
        }
        if setup.duties().timeout {
            builder = builder.job_timeout(TIMEOUT);
        }
        if setup.duties().metrics {
            builder = builder.metrics();
        }
        let pool = builder.start()?;
        pool.ready().await?;
        Ok(Self(pool, setup))
    }
}

impl Racer for Ours {
    async fn tell(&self, job: Job) {
        self.0.do_send(job);
    }

    async fn ask(&self, job: Job) -> u64 {
        self.0.send(job).await.expect("the job ends with a reply")
    }

    async fn ask_with(&self, _: Setup, number: u64, job: Job) -> u64 {
        let reply = match self.1 {
            Setup::Plain | Setup::CurrentArbiter | Setup::Stateful | Setup::Duties(_) => self.0.send(job),
            Setup::Keys(keys) => self.0.job(job).key(number % keys).send(),
            Setup::Priorities(levels) => self.0.job(job).priority((number % levels) as i32).send(),
            Setup::Tenants => {
                self.0.job(job).tenant(["north", "east", "south", "west"][number as usize % 4]).send()
            }
            Setup::Retry => self.0.job(job).retry_crashes(Retry::attempts(3)).send(),
        };
        reply.await.expect("the job ends with a reply")
    }

    async fn tell_all(&self, jobs: impl Iterator<Item = Job>) {
        assert!(self.0.submit_all(jobs).await.is_ok(), "a job was refused");
    }
}
