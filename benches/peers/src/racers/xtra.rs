//! xtra's actors on one shared mailbox.

use std::thread;

use anyhow::Result;
use futures_util::FutureExt;
use xtra::{Actor, Address, Context, Handler, Mailbox};

use super::{Racer, WORKERS, runtime};
use crate::job::Job;

struct Worker;

impl Actor for Worker {
    type Stop = ();

    async fn stopped(self) {}
}

impl Handler<Job> for Worker {
    type Return = u64;

    async fn handle(&mut self, job: Job, ctx: &mut Context<Self>) -> u64 {
        job.run(|child| {
            let sent = ctx.mailbox().address().send(child).detach().now_or_never();
            drop(sent.expect("the mailbox has room").expect("the actors run"));
        })
    }
}

#[derive(Clone)]
pub struct Xtra(Address<Worker>);

impl Xtra {
    /// An actor that `blocks` gets a thread of its own, so that it cannot hold up the other.
    pub fn start(blocks: bool) -> Result<Self> {
        let (runtime, (address, mailbox)) = (runtime()?, Mailbox::unbounded());
        for _ in 0..WORKERS {
            let actor = xtra::run(mailbox.clone(), Worker);
            if blocks {
                thread::spawn(move || runtime.block_on(actor));
            } else {
                runtime.spawn(actor);
            }
        }
        Ok(Self(address))
    }
}

impl Racer for Xtra {
    async fn tell(&self, job: Job) {
        drop(self.0.send(job).detach().await.expect("the actors run"));
    }

    async fn ask(&self, job: Job) -> u64 {
        self.0.send(job).await.expect("the actor replies")
    }
}
