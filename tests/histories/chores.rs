//! Jobs that go many at a time, through a broadcast, a stream or a batch. Their callers learn no numbers, so the
//! journal only counts them.

use actix::{Context, Handler, Message};
use actix_pool::{AsyncHandler, JobContext, JobError, Pool};
use futures::future::LocalBoxFuture;
use futures::{FutureExt, StreamExt, stream};
use tokio::time::Instant;

use crate::history::Way;
use crate::worker::{Cast, Performer, World};

/// Ends at once, and replies with its place among its like.
#[derive(Clone, Message)]
#[rtype(result = "usize")]
pub struct Chore(usize);

#[derive(Debug, Default)]
pub struct Chores {
    /// How many may be in the pool.
    pub outstanding: usize,
    pub last_start: Option<Instant>,
    pub ran: usize,
    pub outcomes: Vec<Result<usize, JobError>>,
    pub out_of_order: bool,
}

impl Chores {
    pub fn count(&self, which: impl Fn(&JobError) -> bool) -> usize {
        self.outcomes.iter().filter(|outcome| outcome.as_ref().is_err_and(&which)).count()
    }

    pub fn refused(&self) -> usize {
        self.count(|error| matches!(error, JobError::Refused(_)))
    }
}

impl Performer {
    fn do_chore(&self, Chore(place): Chore) -> usize {
        let chores = &mut self.world.journal.lock().chores;
        (chores.ran, chores.last_start) = (chores.ran + 1, Some(Instant::now()));
        place
    }
}

impl Handler<Chore> for Performer {
    type Result = usize;
    fn handle(&mut self, chore: Chore, _: &mut Context<Self>) -> usize {
        self.do_chore(chore)
    }
}

impl AsyncHandler<Chore> for Performer {
    async fn handle(&mut self, chore: Chore, _: &JobContext<Self>) -> usize {
        self.do_chore(chore)
    }
}

/// Gives a future that enters their outcomes.
pub fn send<W: Cast>(pool: &Pool<W>, world: &World, way: Way, count: usize) -> LocalBoxFuture<'static, ()> {
    let chores = (0..count).map(Chore);
    let (most, outcomes) = match way {
        Way::Broadcast => (pool.stats().workers + count, pool.broadcast(Chore(0)).boxed_local()),
        Way::Map => (count, pool.map(stream::iter(chores), 2).collect().boxed_local()),
        Way::Batch => {
            let batch = pool.batch(count);
            chores.for_each(|chore| assert!(batch.add(pool.send(chore)).is_ok()));
            (count, batch.join_all().boxed_local())
        }
    };
    let journal = world.journal.clone();
    journal.lock().chores.outstanding += most;
    Box::pin(async move {
        let (outcomes, chores): (Vec<_>, _) = (outcomes.await, &mut journal.lock().chores);
        let is_misplaced =
            |(place, outcome): (usize, &Result<usize, _>)| outcome.as_ref().is_ok_and(|own| *own != place);
        chores.out_of_order |= way != Way::Broadcast && outcomes.iter().enumerate().any(is_misplaced);
        chores.outstanding -= most;
        chores.outcomes.extend(outcomes);
    })
}
