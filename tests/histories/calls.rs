//! A history's settings and jobs, as calls of the public API.

use std::convert::Infallible;
use std::future::{pending, ready};
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering};

use actix::{Handler, MailboxError};
use actix_pool::{
    Backoff, JobError, JobHandle, JobOptions, Pool, PoolBuilder, PoolSupervisor, Reply, Restart, Retry,
    Scaler, Share,
};
use futures::FutureExt;
use futures::future::LocalBoxFuture;

use crate::history::{Job, MOST_WORKERS, Options, Settings, Stage, Verb};
use crate::hooks::{OddQueue, Witness};
use crate::journal::{Answer, Audience, Notice};
use crate::support::BOOM;
use crate::worker::{Cast, Performer, Task, World};

const LIMITED: &str = "limited";

/// The future of a job, which the player holds until the end.
pub enum Held {
    Reply(Reply<Answer>),
    Handle(JobHandle<Answer>),
    Submit(LocalBoxFuture<'static, Option<JobHandle<Answer>>>),
    Request(LocalBoxFuture<'static, Result<Answer, MailboxError>>),
}

/// Applies a setting if it has a value.
fn with<T, V>(target: T, value: Option<V>, set: impl FnOnce(T, V) -> T) -> T {
    match value {
        Some(value) => set(target, value),
        None => target,
    }
}

/// Counts by worker, since with one count for all, the same worker could get every failure.
fn count_build(builds: &mut Vec<usize>, id: usize) -> usize {
    builds.push(id);
    id + builds.iter().filter(|built| **built == id).count()
}

pub fn builder<W: Cast>(settings: Settings, world: &World) -> PoolBuilder<W> {
    let time = |ticks: Option<u32>| ticks.map(|ticks| settings.stage.time(ticks));
    let (for_workers, for_letters, builds) = (world.clone(), world.clone(), Mutex::new(Vec::new()));
    let factory = move |id: usize| {
        let build = count_build(&mut builds.lock().unwrap(), id);
        assert!(settings.failed_starts.is_none_or(|every| !build.is_multiple_of(every)), "{BOOM}");
        let builds = builds.lock().unwrap().len();
        assert!(settings.lasting_failure.is_none_or(|good| builds <= good), "{BOOM}");
        // A pool that churns would keep the paused clock from jumping, and the test from ending.
        match settings.stage == Stage::PausedClock && for_workers.journal.lock().note_build() {
            true => pending().left_future(),
            false => ready(Ok::<_, Infallible>(W::of(Performer::new(&for_workers)))).right_future(),
        }
    };
    let restart = Restart::default()
        .start_attempts(if settings.lasting_failure.is_some() { 2 } else { usize::MAX })
        .start_backoff(Backoff::fixed(settings.stage.time(1)))
        .crash_backoff(Backoff::fixed(time(settings.crash_backoff).unwrap_or_default()));
    let mut builder = PoolSupervisor::async_builder(factory)
        .workers(settings.workers)
        .dispatch(settings.dispatch)
        .order(settings.order)
        .steal(settings.steal)
        .key_affinity(settings.key_affinity)
        .overflow(settings.overflow)
        .category_limit(LIMITED, settings.category_limit)
        .restart(restart)
        .on_dead_letter(move |letter| for_letters.note_letter(letter, Audience::DeadLetters));
    builder =
        with(builder, time(settings.elastic), |it, idle| it.elastic(0..=MOST_WORKERS).idle_timeout(idle));
    builder = with(builder, settings.capacity, PoolBuilder::capacity);
    builder = with(builder, time(settings.room_timeout), PoolBuilder::room_timeout);
    builder = with(builder, time(settings.job_timeout), PoolBuilder::job_timeout);
    builder = with(builder, time(settings.rate_limit), |it, period| it.rate_limit(1, period));
    builder = with(builder, settings.max_jobs, PoolBuilder::max_jobs);
    builder = with(builder, time(settings.max_lifetime), PoolBuilder::max_lifetime);
    builder = with(builder, time(settings.shed_after), PoolBuilder::shed_after);
    builder = with(builder, settings.breaker, |it, (failures, backoff)| {
        it.breaker(failures, Backoff::fixed(settings.stage.time(backoff)))
    });
    builder = with(builder, time(settings.shares), |it, period| {
        it.tenants(move |name| match name {
            "0" => Share::weight(3),
            "1" => Share::weight(1).limit(1),
            "2" => Share::weight(1).rate_limit(1, period),
            _ => Share::default(),
        })
    });
    builder =
        with(builder, settings.gather, |it, (most, wait)| it.gather_within(most, settings.stage.time(wait)));
    builder = with(builder, time(settings.scaler), |it, period| {
        it.scaler(Scaler::new(period, |stats| 1 + stats.accepted as usize % MOST_WORKERS))
    });
    builder = with(builder, time(settings.middleware), |it, rest| {
        it.middleware(Witness(world.journal.clone(), rest))
    });
    builder = with(builder, settings.own_queue.then(OddQueue::default), PoolBuilder::queue);
    builder = with(builder, settings.router.then(AtomicUsize::default), |it, turns| {
        it.router(move |_, workers| {
            Some(workers.get(turns.fetch_add(1, Ordering::Relaxed) % MOST_WORKERS)?.id)
        })
    });
    builder =
        with(builder, settings.stuck, |it, most| it.stuck_after(settings.stage.time(3)).replace_stuck(most));
    if settings.hosted == Some(true) {
        builder = builder.outlive_system();
    }
    if settings.adaptive {
        builder = builder.bounds(0..=MOST_WORKERS).scaler(Scaler::adaptive());
    }
    match settings.stage {
        Stage::PausedClock => builder.on_current_arbiter(),
        Stage::Threads if settings.blocking => builder.blocking().threads(settings.threads),
        Stage::Threads => builder.threads(settings.threads),
    }
}

fn job_options<R: Clone + 'static>(options: Options, index: usize, world: &World) -> JobOptions<Task<R>> {
    let (time, journal) = (|ticks| world.stage.time(ticks), world.journal.clone());
    let mut set = JobOptions::new().priority(options.priority);
    if options.tracked {
        set = set.id(index).on_end(move |_| journal.lock().jobs[index].ends += 1);
    }
    let tenant = options.tenant.map(|tenant| tenant.to_string());
    if options.by_functions {
        set = with(set, options.key, |it, key| it.key_by(move |_| key));
        set = with(set, tenant, |it, tenant| it.tenant_by(move |_| tenant.clone())).retry_if(|_, _| true);
    } else {
        set = with(with(set, options.key, JobOptions::key), tenant, JobOptions::tenant);
    }
    set = with(set, options.room_timeout.map(time), JobOptions::room_timeout);
    set = with(set, options.cancel_on.map(time), |it, time| it.cancel_on(tokio::time::sleep(time)));
    set = with(set, options.fail_on_err.then_some(()), |it, ()| it.fail_on_err());
    set = with(set, options.stops_pool.then_some(()), |it, ()| it.stop_on_failure());
    set = with(set, options.limited.then_some(LIMITED), JobOptions::category);
    set = with(set, options.timeout.map(time), JobOptions::timeout);
    set = with(set, options.deadline.map(time), JobOptions::deadline);
    set = with(set, options.delay.map(time), JobOptions::delay);
    set = with(set, options.retry_after.map(time), |it, delay| {
        it.retry_after(move |failure| failure.ok().map(|_| delay))
    });
    with(set, options.retry, |it, (attempts, backoff)| {
        it.retry(Retry::attempts(attempts).backoff(Backoff::fixed(time(backoff))))
    })
}

/// Offers a job, and gives its future if it has one.
pub fn send<R, W>(pool: &Pool<W>, world: &World, job: Job) -> Option<(usize, Held)>
where
    R: Clone + Send + 'static,
    W: Cast + Handler<Task<R>>,
{
    let task = world.task::<R>(job, true);
    let index = task.index;
    let options = job.options.map(|options| job_options(options, index, world)).unwrap_or_default();
    let held = match job.verb {
        Verb::DoSend => {
            pool.job(task).with(&options).do_send();
            None
        }
        Verb::TrySend => {
            let accepted = pool.job(task).with(&options).try_send().is_ok();
            world.journal.lock().jobs[index].accepted = Some(accepted);
            None
        }
        Verb::Send => Some(Held::Reply(pool.job(task).with(&options).send())),
        Verb::Submit => {
            let mut submit = pool.job(task).with(&options).submit().map(Result::ok).boxed_local();
            match (&mut submit).now_or_never() {
                Some(Some(handle)) => Some(Held::Handle(handle)),
                Some(None) => Some(Held::Submit(ready(None).boxed_local())),
                None => Some(Held::Submit(submit)),
            }
        }
        Verb::AddrDoSend => {
            pool.addr().do_send(task);
            None
        }
        Verb::AddrSend => Some(Held::Request(pool.addr().send(task).boxed_local())),
    };
    held.map(|held| (index, held))
}

/// Waits for a job's outcome, and enters it.
pub async fn hear(world: &World, index: usize, held: Held) {
    let handle = match held {
        Held::Reply(reply) => Some(reply.into()),
        Held::Handle(handle) => Some(handle),
        Held::Submit(submit) => submit.await,
        Held::Request(request) => {
            let answer = request.await.ok();
            return world.journal.lock().jobs[index].answer = answer;
        }
    };
    let Some(mut handle) = handle else { return world.journal.lock().jobs[index].accepted = Some(false) };
    let outcome = (&mut handle).await;
    let (number, mut journal) = (handle.info().number, world.journal.lock());
    let entry = &mut journal.jobs[index];
    let accepted = !matches!(outcome, Err(JobError::Refused(_)));
    (entry.accepted, entry.answer) = (Some(accepted), outcome.clone().ok());
    let error = match outcome {
        Ok(Err(_)) if entry.job.options().counts_errors() => Some(JobError::Failed),
        outcome => outcome.err(),
    };
    if accepted {
        journal.notices.push(Notice { number, index: Some(index), to: Audience::Caller, error });
    }
}
