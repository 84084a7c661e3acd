//! A worker that acts out each job, and writes every attempt in the journal.

use std::marker::PhantomData;

use actix::prelude::*;
use actix_pool::{AsyncHandler, DeadLetter, Gathered, JobContext, JobInfo, Pool, Stateful, WorkerContext};

use crate::chores::Chore;
use crate::history::{Fault, Job, Stage};
use crate::journal::{Answer, Audience, Notice, SharedJournal};
use crate::support::{BOOM, Census, Token};

/// What everybody in one history shares.
#[derive(Clone)]
pub struct World {
    pub stage: Stage,
    pub journal: SharedJournal,
    pub messages: Census,
    pub workers: Census,
}

impl World {
    pub fn task<R>(&self, job: Job, from_outside: bool) -> Task<R> {
        let index = self.journal.lock().offer(job, from_outside);
        Task { index, job, _token: self.messages.token(), response: PhantomData }
    }

    /// Enters a job that has come back, as a dead letter or in a report.
    pub fn note_letter(&self, mut letter: DeadLetter, to: Audience) {
        fn index_of<R: 'static>(letter: &mut DeadLetter) -> Option<usize> {
            letter.take_message::<Task<R>>().map(|task| task.index)
        }
        // Its caller hears of it too.
        if letter.job.message_type == std::any::type_name::<Chore>() && to == Audience::Report {
            return;
        }
        let index = index_of::<ByValue>(&mut letter)
            .or_else(|| index_of::<ByFuture>(&mut letter))
            .or_else(|| index_of::<ByActorFuture>(&mut letter))
            .or_else(|| index_of::<InBulk>(&mut letter));
        let mut journal = self.journal.lock();
        match (letter.job.number, index) {
            (0, Some(index)) => journal.jobs[index].accepted = Some(false),
            (number, _) => journal.notices.push(Notice { number, index, to, error: Some(letter.reason) }),
        }
    }
}

/// A job's message. `R` picks the handler's type of response.
#[derive(Clone)]
pub struct Task<R> {
    pub index: usize,
    job: Job,
    _token: Token,
    response: PhantomData<R>,
}

#[derive(Clone)]
pub struct ByValue;
#[derive(Clone)]
pub struct ByFuture;
#[derive(Clone)]
pub struct ByActorFuture;
#[derive(Clone)]
pub struct InBulk;

impl<R> Message for Task<R> {
    type Result = Answer;
}

/// A worker for every kind of task.
pub trait Cast:
    Actor<Context = Context<Self>>
    + Handler<Task<ByValue>>
    + Handler<Task<ByFuture>>
    + Handler<Task<ByActorFuture>>
    + Handler<Task<InBulk>>
    + Handler<Chore>
    + Handler<Gathered<Task<InBulk>>>
{
    fn of(performer: Performer) -> Self;
}

impl Cast for Performer {
    fn of(performer: Performer) -> Self {
        performer
    }
}

impl Cast for Stateful<Performer> {
    fn of(performer: Performer) -> Self {
        Self::new(performer).on_retire(async |performer| {
            tokio::task::yield_now().await;
            assert!(!performer.is_half_way);
        })
    }
}

pub struct Performer {
    /// An async handler has it.
    is_half_way: bool,
    pub world: World,
    _token: Token,
}

impl Actor for Performer {
    type Context = Context<Self>;
}

impl Performer {
    pub fn new(world: &World) -> Self {
        Self { is_half_way: false, world: world.clone(), _token: world.workers.token() }
    }

    fn begin<R>(&self, task: &Task<R>, ctx: &mut Context<Self>) -> Running {
        let running =
            self.enter(task, &ctx.pool(), (ctx.job().unwrap().number, ctx.worker_id().unwrap()), None);
        if running.fault == Some(Fault::Stop) {
            ctx.stop();
        }
        running
    }

    fn begin_all<W: Cast>(
        &self,
        tasks: &[Task<InBulk>],
        jobs: &[JobInfo],
        pool: &Pool<W>,
        worker: usize,
    ) -> Vec<Running> {
        let mut all = Vec::<Running>::new();
        assert_eq!(tasks.len(), jobs.len());
        for (task, job) in tasks.iter().zip(jobs) {
            all.push(self.enter(task, pool, (job.number, worker), all.first().map(|first| first.place)));
        }
        all
    }

    fn enter<R, W: Cast>(
        &self,
        task: &Task<R>,
        pool: &Pool<W>,
        (number, worker): (u64, usize),
        call: Option<usize>,
    ) -> Running {
        let mut journal = self.world.journal.lock();
        let earlier = journal.attempts_of(task.index).count();
        let place = journal.begin(task.index, number, worker, call);
        drop(journal);
        let fault = task.job.fault.filter(|(_, attempts)| earlier < *attempts).map(|(fault, _)| fault);
        if task.job.pushes {
            pool.do_send(self.world.task::<ByFuture>(Job::default(), false));
        }
        let time = self.world.stage.time(task.job.runs_for);
        Running { journal: self.world.journal.clone(), index: task.index, place, fault, time }
    }
}

/// An attempt, which runs until this is dropped.
struct Running {
    journal: SharedJournal,
    index: usize,
    place: usize,
    fault: Option<Fault>,
    time: std::time::Duration,
}

impl Running {
    fn answer(self) -> Answer {
        let answer = match self.fault {
            Some(Fault::Panic) => panic!("{BOOM}"),
            Some(Fault::Err) => Err(self.index),
            Some(Fault::Stop) | None => Ok(self.index),
        };
        self.journal.lock().attempts[self.place].answer = Some(answer);
        answer
    }

    async fn answer_later(self) -> Answer {
        if !self.time.is_zero() {
            tokio::time::sleep(self.time).await;
        }
        self.answer()
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.journal.lock().attempts[self.place].running = false;
    }
}

impl Handler<Task<ByValue>> for Performer {
    type Result = Answer;
    fn handle(&mut self, task: Task<ByValue>, ctx: &mut Context<Self>) -> Answer {
        let running = self.begin(&task, ctx);
        if self.world.stage == Stage::Threads {
            std::thread::sleep(running.time);
        }
        running.answer()
    }
}

impl Handler<Task<ByFuture>> for Performer {
    type Result = ResponseFuture<Answer>;
    fn handle(&mut self, task: Task<ByFuture>, ctx: &mut Context<Self>) -> Self::Result {
        Box::pin(self.begin(&task, ctx).answer_later())
    }
}

impl Handler<Task<ByActorFuture>> for Performer {
    type Result = ResponseActFuture<Self, Answer>;
    fn handle(&mut self, task: Task<ByActorFuture>, ctx: &mut Context<Self>) -> Self::Result {
        Box::pin(self.begin(&task, ctx).answer_later().into_actor(self))
    }
}

impl Handler<Task<InBulk>> for Performer {
    type Result = ResponseFuture<Answer>;
    fn handle(&mut self, task: Task<InBulk>, ctx: &mut Context<Self>) -> Self::Result {
        Box::pin(self.begin(&task, ctx).answer_later())
    }
}

/// No job has its answer before the call has, so none has if one panics.
async fn answer_all(all: Vec<Running>) -> Vec<Answer> {
    if let Some(time) = all.iter().map(|running| running.time).max().filter(|time| !time.is_zero()) {
        tokio::time::sleep(time).await;
    }
    assert!(all.iter().all(|running| running.fault != Some(Fault::Panic)), "{BOOM}");
    all.into_iter().map(Running::answer).collect()
}

impl Handler<Gathered<Task<InBulk>>> for Performer {
    type Result = ResponseFuture<Vec<Answer>>;
    fn handle(&mut self, Gathered(tasks): Gathered<Task<InBulk>>, ctx: &mut Context<Self>) -> Self::Result {
        let all = self.begin_all(&tasks, &ctx.jobs(), &ctx.pool(), ctx.worker_id().unwrap());
        if all.iter().any(|running| running.fault == Some(Fault::Stop)) {
            ctx.stop();
        }
        Box::pin(answer_all(all))
    }
}

impl Performer {
    /// Panics, which no history excuses, if the state has outlived a job that was stopped half way.
    async fn hold<T>(&mut self, job: impl Future<Output = T>) -> T {
        assert!(!std::mem::replace(&mut self.is_half_way, true), "the state is half changed");
        let answer = job.await;
        self.is_half_way = false;
        answer
    }
}

impl<R: 'static> AsyncHandler<Task<R>> for Performer {
    async fn handle(&mut self, task: Task<R>, job: &JobContext<Self>) -> Answer {
        let running =
            self.enter(&task, &job.pool(), (job.job().unwrap().number, job.worker_id().unwrap()), None);
        self.hold(running.answer_later()).await
    }
}

impl AsyncHandler<Gathered<Task<InBulk>>> for Performer {
    async fn handle(
        &mut self,
        Gathered(tasks): Gathered<Task<InBulk>>,
        job: &JobContext<Self>,
    ) -> Vec<Answer> {
        let all = self.begin_all(&tasks, &job.jobs(), &job.pool(), job.worker_id().unwrap());
        self.hold(answer_all(all)).await
    }
}
