//! A queue that async handlers with state serve.

use actix_pool::{AsyncHandler, JobContext, PoolSupervisor, Stateful};

use crate::fixture::*;
use crate::support::{BOOM, HOUR, run};

struct Transcript(String);

impl AsyncHandler<Job> for Transcript {
    async fn handle(&mut self, job: Job, _: &JobContext<Self>) -> Result<String, String> {
        tokio::task::yield_now().await;
        let Job::Echo(text) = job else { panic!("{BOOM}") };
        self.0 += &text;
        Ok(self.0.clone())
    }
}

#[test]
fn the_state_lasts_from_one_request_to_the_next_until_a_job_panics() {
    run(async || {
        let nats = Fixture::new().await;
        let pool = PoolSupervisor::builder(|| Stateful::new(Transcript(String::new()))).workers(1);
        let pool = pool.start().unwrap();
        let _serving = tokio::spawn(pool.serve(nats.source(1)));
        let ask = async |text| nats.queue.request(&echo(text), HOUR).await.unwrap().unwrap();
        assert_eq!([ask("a").await, ask("b").await], ["a", "ab"]);
        nats.publish([Job::Panic(String::new())]).await;
        nats.dead_letter(1).await;
        assert_eq!(ask("c").await, "c");
    });
}
