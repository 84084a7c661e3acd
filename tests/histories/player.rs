//! Plays a history against a real pool.

use std::thread::JoinHandle;

use actix_pool::{Completion, JobHandle, Lease, LeaseHandle, Overflow, Pool, Report, Stateful};
use proptest::prelude::*;

use crate::calls::{Held, builder, hear, send};
use crate::could_start::{a_worker_is_free, one_that_waits};
use crate::history::{History, Job, MOST_WORKERS, Response, Settings, Shutdown, Stage, Step, Verb};
use crate::host::Host;
use crate::journal::{Answer, Audience, Journal};
use crate::support::{Census, HOUR, SECOND, until};
use crate::worker::{ByActorFuture, ByFuture, ByValue, Cast, InBulk, Performer, World};

/// What is left when a history has been played.
pub struct Played {
    pub settings: Settings,
    pub journal: Journal,
    pub report: Report,
    /// The workers that were alive when the shutdown's future resolved.
    pub workers_left: usize,
    pub messages_left: usize,
}

struct Player<W> {
    settings: Settings,
    world: World,
    pool: Pool<W>,
    held: Vec<(usize, Held)>,
    leases: Vec<(usize, Completion<Result<LeaseHandle, actix_pool::SizeError>>)>,
    shutdowns: Vec<Completion<Report>>,
    senders: Vec<JoinHandle<()>>,
    chores: Vec<tokio::task::JoinHandle<()>>,
    host: Option<Host>,
    /// The size that was last asked for.
    size: usize,
    /// The most regular workers that may still have a job.
    regular: usize,
}

pub async fn play(History { settings, steps, ending }: History) -> Result<Played, TestCaseError> {
    let stage = settings.stage;
    let world = World { stage, journal: Default::default(), messages: Census::new(), workers: Census::new() };
    let played = match settings.stateful {
        false => play_out(Player::<Performer>::new(settings, &world), steps, ending).await,
        true => play_out(Player::<Stateful<Performer>>::new(settings, &world), steps, ending).await,
    };
    let churned = played.as_ref().map_or(world.journal.lock().churned(), |played| played.journal.churned());
    prop_assert!(!churned, "workers start and leave without end");
    played
}

async fn play_out<W: Cast>(
    mut player: Player<W>,
    steps: Vec<Step>,
    ending: Option<Shutdown>,
) -> Result<Played, TestCaseError> {
    let stage = player.settings.stage;
    for step in steps.into_iter().chain(ending.map(Step::Shutdown)) {
        let pool = player.pool.clone();
        let hangs = || TestCaseError::fail(format!("{step:?} hangs: {:?}", pool.stats()));
        in_time(stage, player.take(step)).await.ok_or_else(hangs)??;
    }
    in_time(stage, player.finish()).await.ok_or_else(|| TestCaseError::fail("the end hangs"))
}

async fn in_time<T>(stage: Stage, future: impl Future<Output = T>) -> Option<T> {
    tokio::time::timeout(if stage == Stage::Threads { 30 * SECOND } else { HOUR }, future).await.ok()
}

impl<W: Cast> Player<W> {
    fn new(settings: Settings, world: &World) -> Self {
        let (host, pool) = match settings.hosted {
            None => (None, builder(settings, world).start().unwrap()),
            Some(_) => {
                let (host, pool) = Host::start(builder(settings, world));
                (Some(host), pool)
            }
        };
        let mut player = Self {
            settings,
            world: world.clone(),
            pool,
            host,
            chores: Vec::new(),
            held: Vec::new(),
            leases: Vec::new(),
            shutdowns: Vec::new(),
            senders: Vec::new(),
            size: settings.workers,
            regular: 0,
        };
        world.journal.lock().rate_limit = settings.rate_limit;
        player.allow(if settings.sizes_itself() { MOST_WORKERS } else { settings.workers }, 0);
        player
    }

    /// Sets the ceiling, for so many regular workers and for a lease that is about to be asked for.
    fn allow(&mut self, regular: usize, leasing: usize) {
        self.regular = regular;
        let overflow = if let Overflow::Grow(most) = self.settings.overflow { most } else { 0 };
        let leased: usize = self.leases.iter().map(|(workers, _)| workers).sum();
        self.world.journal.lock().ceiling =
            regular + overflow + leased + leasing + self.settings.stuck.unwrap_or(0);
    }

    async fn take(&mut self, step: Step) -> Result<(), TestCaseError> {
        let stage = self.settings.stage;
        match step {
            Step::Send(job) => self.held.extend(match job.response {
                Response::Value => send::<ByValue, W>(&self.pool, &self.world, job),
                Response::Bulk => send::<InBulk, W>(&self.pool, &self.world, job),
                Response::Future => send::<ByFuture, W>(&self.pool, &self.world, job),
                Response::ActorFuture => send::<ByActorFuture, W>(&self.pool, &self.world, job),
            }),
            Step::Burst(jobs) => self.burst(jobs),
            Step::Chores(way, count) => {
                self.chores.push(actix::spawn(crate::chores::send(&self.pool, &self.world, way, count)))
            }
            Step::StopSystem => self.stop_system().await,
            Step::Cancel(back) => self.cancel(back),
            Step::Forget(back) => drop(self.give_up(back)),
            Step::Resize { workers, wait } => self.resize(workers, wait).await,
            Step::Lease { workers, idle, time } => {
                self.allow(self.regular, workers);
                let lease = if idle { Lease::idle } else { Lease::absolute }(stage.time(time));
                self.leases.push((workers, self.pool.grow_for(workers, lease)));
            }
            Step::Dismiss => {
                if let Some((_, lease)) = self.leases.pop()
                    && let Ok(lease) = lease.await
                {
                    lease.dismiss().await;
                    self.allow(self.regular, 0);
                }
            }
            Step::SetCapacity(jobs) => self.pool.set_capacity(jobs),
            Step::SetRate(ticks) => {
                let mut journal = self.world.journal.lock();
                journal.rate_epoch += usize::from(journal.rate_limit.is_none());
                journal.rate_limit = ticks;
                drop(journal);
                match ticks {
                    Some(ticks) => self.pool.set_rate_limit(1, stage.time(ticks)).unwrap(),
                    None => self.pool.lift_rate_limit(),
                }
            }
            Step::Pause => {
                self.pool.pause();
                let mut journal = self.world.journal.lock();
                journal.paused = !journal.closed;
            }
            Step::Resume => self.resume(),
            Step::Pass(0) => tokio::task::yield_now().await,
            Step::Pass(ticks) => return self.pass(ticks).await,
            Step::Probe(ticks) => return self.probe(ticks).await,
            Step::Settle { drain } => return self.settle(drain).await,
            Step::Rest => return self.rest().await,
            Step::Shutdown(how) => self.shut_down(how),
        }
        Ok(())
    }

    fn burst(&mut self, jobs: usize) {
        let (pool, world) = (self.pool.clone(), self.world.clone());
        let burst = move || {
            for verb in [Verb::DoSend, Verb::TrySend].into_iter().cycle().take(jobs) {
                send::<ByValue, W>(&pool, &world, Job { verb, ..Job::default() });
            }
        };
        match self.settings.stage {
            Stage::PausedClock => burst(),
            Stage::Threads => self.senders.push(std::thread::spawn(burst)),
        }
    }

    fn give_up(&mut self, back: usize) -> Option<(usize, Held)> {
        let (index, held) = self.held.remove(self.held.len().checked_sub(back + 1)?);
        self.world.journal.lock().jobs[index].given_up = true;
        Some((index, held))
    }

    /// A future that has no `cancel` is dropped.
    fn cancel(&mut self, back: usize) {
        let (index, handle): (usize, JobHandle<Answer>) = match self.give_up(back) {
            Some((index, Held::Reply(reply))) => (index, reply.into()),
            Some((index, Held::Handle(handle))) => (index, handle),
            _ => return,
        };
        let cancelled = handle.cancel();
        self.world.journal.lock().jobs[index].cancelled |= cancelled;
        self.held.insert(0, (index, Held::Handle(handle)));
    }

    async fn resize(&mut self, workers: usize, wait: bool) {
        let elastic = self.settings.sizes_itself();
        self.allow(self.regular.max(workers), 0);
        let shrinks = workers <= std::mem::replace(&mut self.size, workers);
        let resized = self.pool.resize(workers);
        if wait && resized.await.is_ok() && shrinks && !elastic {
            self.allow(workers, 0);
        }
    }

    /// Lets time pass. On the paused clock, also checks that no job and no sender waits for nothing.
    async fn pass(&self, ticks: u32) -> Result<(), TestCaseError> {
        let stage = self.settings.stage;
        tokio::time::sleep(stage.time(ticks)).await;
        let snapshot = self.pool.snapshot();
        let waiting: usize = snapshot.waiting.iter().map(|group| group.jobs).sum();
        prop_assert!(stage == Stage::Threads || waiting == snapshot.stats.waiting, "{snapshot}");
        if stage == Stage::Threads {
            return Ok(());
        }
        let fault = || {
            let (stats, journal) = (self.pool.stats(), self.world.journal.lock());
            let waits = || {
                let unexplained = journal.rate_limit.is_none() && !journal.explains_the_waiting(stats);
                let job = one_that_waits(&self.pool, self.settings, &journal);
                (unexplained || job.is_some())
                    .then(|| format!("waiting beside an idle worker: {job:?} {stats:?}"))
            };
            a_worker_is_free(&self.pool, self.settings, &journal).then(waits).flatten()
        };
        // Others have been woken at this same moment, and need their turns.
        for _ in 0..100 {
            if fault().is_none() {
                return Ok(());
            }
            tokio::task::yield_now().await;
        }
        fault().map_or(Ok(()), |fault| Err(TestCaseError::fail(fault)))
    }

    async fn probe(&self, ticks: u32) -> Result<(), TestCaseError> {
        self.pass(ticks).await?;
        for _ in 0..100 {
            tokio::task::yield_now().await;
        }
        let journal = self.world.journal.lock();
        let must_get_in = self.settings.stage == Stage::PausedClock
            && !journal.closed
            && a_worker_is_free(&self.pool, self.settings, &journal);
        let (index, stats) = (journal.jobs.len(), self.pool.stats());
        drop(journal);
        send::<ByValue, W>(&self.pool, &self.world, Job { verb: Verb::TrySend, ..Job::default() });
        prop_assert!(
            !must_get_in || self.world.journal.lock().jobs[index].accepted == Some(true),
            "kept out: {stats:?}"
        );
        Ok(())
    }

    fn resume(&mut self) {
        self.world.journal.lock().paused = false;
        self.pool.resume();
    }

    /// Sees to it that jobs can run.
    async fn revive(&mut self) {
        self.resume();
        if self.size == 0 && self.settings.elastic.is_none() {
            self.resize(1, false).await;
        }
    }

    async fn settle(&mut self, drain: bool) -> Result<(), TestCaseError> {
        self.revive().await;
        let accepted = self.pool.stats().accepted;
        if drain { self.pool.drain() } else { self.pool.wait_idle() }.await;
        let stats = self.pool.stats();
        prop_assert!(stats.ended >= accepted, "idle before {accepted} jobs had ended: {stats:?}");
        Ok(())
    }

    async fn rest(&mut self) -> Result<(), TestCaseError> {
        self.settle(false).await?;
        while self.settings.elastic.is_some() && self.pool.stats().size > 0 {
            tokio::time::sleep(self.settings.stage.time(5)).await;
        }
        Ok(())
    }

    /// A close resumes the pool, and starts a worker if there is none.
    fn expect_close(&mut self) {
        self.allow(self.regular.max(1), 0);
        self.world.journal.lock().paused = false;
    }

    fn shut_down(&mut self, how: Shutdown) {
        self.expect_close();
        self.shutdowns.push(match how {
            Shutdown::Close => self.pool.close(),
            Shutdown::CloseWithin(limit) => self.pool.close_within(self.settings.stage.time(limit)),
            Shutdown::Stop => self.pool.stop(),
            Shutdown::Abort => self.pool.abort(),
        });
        let mut journal = self.world.journal.lock();
        journal.closed = true;
        journal.stopped |= how != Shutdown::Close;
        journal.aborted |= matches!(how, Shutdown::Abort | Shutdown::CloseWithin(_));
    }

    async fn stop_system(&mut self) {
        let Some(host) = &mut self.host else { return };
        host.stop();
        if self.settings.hosted == Some(false) {
            self.shutdowns.push(self.pool.closed());
            self.pool.closed().await;
            // Nobody is left to join the threads.
            until(|| self.world.workers.alive() == 0 && self.pool.stats().running == 0).await;
            let mut journal = self.world.journal.lock();
            (journal.closed, journal.stopped, journal.aborted, journal.lost_system) =
                (true, true, true, true);
        }
    }

    async fn finish(mut self) -> Played {
        // A stream keeps the pool open.
        if !self.chores.is_empty() && !self.world.journal.lock().closed {
            self.revive().await;
        }
        for chores in std::mem::take(&mut self.chores) {
            chores.await.unwrap();
        }
        self.expect_close();
        let Self { settings, world, pool, held, shutdowns, senders, host: _host, .. } = self;
        senders.into_iter().for_each(|sender| sender.join().unwrap());
        let (closed, last_word) = (pool.closed(), pool.closed());
        drop(pool);
        closed.await;
        let workers_left = world.workers.alive();
        for shutdown in shutdowns {
            shutdown.await.unstarted.into_iter().for_each(|job| world.note_letter(job, Audience::Report));
        }
        for (index, held) in held {
            hear(&world, index, held).await;
        }
        let report = last_word.await;
        let journal = std::mem::take(&mut *world.journal.lock());
        Played { settings, journal, report, workers_left, messages_left: world.messages.alive() }
    }
}
