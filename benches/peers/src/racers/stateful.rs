//! actix-pool with `Stateful` workers, whose async handler is ready at once.

use actix_pool::{AsyncHandler, JobContext, Pool, PoolSupervisor, Stateful};
use anyhow::Result;

use super::{Racer, WORKERS};
use crate::job::Job;

struct Worker;

impl AsyncHandler<Job> for Worker {
    async fn handle(&mut self, job: Job, context: &JobContext<Self>) -> u64 {
        job.run(|child| context.pool().do_send(child))
    }
}

#[derive(Clone)]
pub struct OursStateful(Pool<Stateful<Worker>>);

impl OursStateful {
    pub async fn start() -> Result<Self> {
        let pool = PoolSupervisor::builder(|| Stateful::new(Worker)).workers(WORKERS).start()?;
        pool.ready().await?;
        Ok(Self(pool))
    }
}

impl Racer for OursStateful {
    async fn tell(&self, job: Job) {
        self.0.do_send(job);
    }

    async fn ask(&self, job: Job) -> u64 {
        self.0.send(job).await.expect("the job ends with a reply")
    }
}
