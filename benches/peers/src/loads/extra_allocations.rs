//! What an async handler allocates beyond a plain one.

use anyhow::Result;

use super::throughput;
use crate::AllocationCounter;
use crate::job::Job;
use crate::racers::{Ours, OursStateful, Racer, Setup};

const WARM_UP: u64 = 1_000;
const REQUESTS: u64 = 20_000;

/// How many more allocations `Stateful` makes than an actor: for a job with no reply, and for a request.
pub async fn measure(counter: AllocationCounter) -> Result<Vec<f64>> {
    // A pool that closes with its last handle would allocate meanwhile.
    let plain = count(Box::leak(Box::new(Ours::start(Setup::Plain, false).await?)), counter).await;
    let stateful = count(Box::leak(Box::new(OursStateful::start().await?)), counter).await;
    Ok(vec![stateful[0] - plain[0], stateful[1] - plain[1]])
}

async fn count(racer: &impl Racer, counter: AllocationCounter) -> [f64; 2] {
    let ask = async |requests| {
        for number in 0..requests {
            assert_eq!(racer.ask(Job::Empty(number)).await, number);
        }
    };
    let with_no_reply = throughput::allocations(racer, counter).await;
    ask(WARM_UP).await;
    let before = counter();
    ask(REQUESTS).await;
    [with_no_reply, (counter() - before) as f64 / REQUESTS as f64]
}
