//! Jobs with no reply, as fast as the pool allows.

use std::sync::{Arc, Barrier};
use std::thread;
use std::time::Duration;

use super::Flood;
use crate::AllocationCounter;
use crate::job::Job;
use crate::racers::Racer;
use crate::tally;

/// The warm-up has about this many times fewer jobs than the measurement.
const WARM_UP_DIVISOR: u64 = 16;

/// Nanoseconds a job, after a warm-up.
pub async fn measure(racer: &impl Racer, flood: Flood, jobs: u64) -> f64 {
    run(racer, flood, jobs / WARM_UP_DIVISOR).await;
    run(racer, flood, jobs).await.as_nanos() as f64 / jobs as f64
}

/// Allocations a job, in the whole process, after a warm-up.
pub async fn allocations(racer: &impl Racer, counter: AllocationCounter) -> f64 {
    const JOBS: u64 = 20_000;
    run(racer, Flood::Empty, JOBS / WARM_UP_DIVISOR).await;
    let before = counter();
    run(racer, Flood::Empty, JOBS).await;
    (counter() - before) as f64 / JOBS as f64
}

pub async fn run(racer: &impl Racer, flood: Flood, jobs: u64) -> Duration {
    let numbers = 0..jobs;
    match flood {
        Flood::Empty => tally::time(jobs, racer.tell_each(numbers.map(Job::Empty))).await,
        Flood::AtOnce => tally::time(jobs, racer.tell_all(numbers.map(Job::Empty))).await,
        Flood::Arithmetic => tally::time(jobs, racer.tell_each(numbers.map(Job::Arithmetic))).await,
        Flood::Blocking => {
            let job = |number| if number % 20 == 19 { Job::Block } else { Job::Empty(number) };
            tally::time(jobs, racer.tell_each(numbers.map(job))).await
        }
        Flood::Tree => tally::time(jobs, racer.tell(Job::Branch(jobs.ilog2()))).await,
        Flood::Senders(senders) => from_threads(racer, senders, jobs).await,
    }
}

/// The numbers below `jobs` that fall to one of several senders.
fn share(sender: u64, senders: u64, jobs: u64) -> impl Iterator<Item = u64> {
    (sender..jobs).step_by(senders as usize)
}

async fn from_threads(racer: &impl Racer, senders: u64, jobs: u64) -> Duration {
    let line = Arc::new(Barrier::new(senders as usize + 1));
    for sender in 0..senders {
        let (racer, line) = (racer.clone(), Arc::clone(&line));
        thread::spawn(move || {
            let runtime = tokio::runtime::Builder::new_current_thread().build().expect("a runtime starts");
            // Once to say that it is ready, and once more to go, after the clock has started.
            line.wait();
            line.wait();
            runtime.block_on(racer.tell_each(share(sender, senders, jobs).map(Job::Empty)));
        });
    }
    line.wait();
    tally::time(jobs, async { _ = line.wait() }).await
}
