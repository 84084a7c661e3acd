//! A worker that stores rows, one at a time or many, and tells of each call.

use std::time::Duration;

use actix::prelude::*;
use actix_pool::{Gathered, JobError, Pool, PoolBuilder, PoolSupervisor, Reply};
use futures::future::join_all;

use crate::support::*;

/// How long every call takes.
pub const CALL: Duration = Duration::from_millis(10);

/// Rows that make their call panic, never end, and lose a reply.
pub const POISON: usize = 666;
pub const ENDLESS: usize = 777;
pub const MISCOUNTED: usize = 888;

/// Its reply is twice its number.
#[derive(Clone, Message)]
#[rtype(result = "usize")]
pub struct Row(pub usize);

/// A job that is never gathered.
#[derive(Message)]
#[rtype(result = "()")]
pub struct Other(pub usize);

pub type Calls = Record<Vec<usize>>;

pub struct Store(Calls);

impl Actor for Store {
    type Context = Context<Self>;
}

impl Handler<Gathered<Row>> for Store {
    type Result = ResponseFuture<Vec<usize>>;

    fn handle(&mut self, Gathered(rows): Gathered<Row>, _: &mut Context<Self>) -> Self::Result {
        let rows = Vec::from_iter(rows.into_iter().map(|row| row.0));
        self.0.push(rows.clone());
        Box::pin(async move {
            tokio::time::sleep(if rows.contains(&ENDLESS) { HOUR } else { CALL }).await;
            assert!(!rows.contains(&POISON), "{BOOM}");
            rows.iter().filter(|row| **row != MISCOUNTED).map(|row| 2 * row).collect()
        })
    }
}

impl Handler<Row> for Store {
    type Result = ResponseFuture<usize>;

    fn handle(&mut self, row: Row, ctx: &mut Context<Self>) -> Self::Result {
        let replies = self.handle(Gathered(vec![row]), ctx);
        Box::pin(async { replies.await[0] })
    }
}

impl Handler<Other> for Store {
    type Result = ResponseFuture<()>;

    fn handle(&mut self, Other(number): Other, _: &mut Context<Self>) -> Self::Result {
        self.0.push(vec![number]);
        Box::pin(tokio::time::sleep(CALL))
    }
}

/// One worker on the current arbiter, unless `set` says otherwise.
pub async fn store(set: impl FnOnce(PoolBuilder<Store>) -> PoolBuilder<Store>) -> (Pool<Store>, Calls) {
    let calls = Calls::new();
    let record = calls.clone();
    let builder = PoolSupervisor::builder(move || Store(record.clone())).on_current_arbiter().workers(1);
    (started(set(builder)).await, calls)
}

pub fn send(pool: &Pool<Store>, rows: impl IntoIterator<Item = usize>) -> Vec<Reply<usize>> {
    rows.into_iter().map(|row| pool.send(Row(row))).collect()
}

pub async fn outcomes(
    pool: &Pool<Store>,
    rows: impl IntoIterator<Item = usize>,
) -> Vec<Result<usize, JobError>> {
    join_all(send(pool, rows)).await
}

pub fn sizes(calls: &Calls) -> Vec<usize> {
    calls.take().iter().map(Vec::len).collect()
}
