//! The threads that workers live on: started when a worker needs one, and ended with their last task.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::{Arc, Weak, mpsc};
use std::time::{Duration, Instant};

use actix_rt::System;

use super::host::{Host, Kind, Spec};
use crate::clock::later;
use crate::engine::Engine;
use crate::guard::discard_where_it_may_block;
use crate::sync::Mutex;
use crate::worker::ThreadAssignment;
use crate::worker_set::Role;

/// Starts a worker's task on the thread that calls it.
pub(super) type StartWorker = Arc<dyn Fn(ThreadAssignment) + Send + Sync>;

/// Whoever takes the worker out has it: the thread, or the supervisor.
type Offer = Mutex<Option<ThreadAssignment>>;

/// How long a vacant thread has to take up a worker.
const OFFER_TIME: Duration = Duration::from_millis(100);

thread_local! {
    /// Dropped with its thread's locals, after the runtime, so that the join it asks for is instant.
    static LAST_NOTICE: Cell<Option<SendOnDrop>> = const { Cell::new(None) };
}

/// From a thread to the supervisor.
#[derive(Clone, Copy)]
enum Notice {
    /// It had no task left in its vacancy with this number.
    Empty(usize, u64),
    Ended(usize),
    DriverEnded,
}

struct SendOnDrop(Notice, mpsc::Sender<Notice>, Arc<Engine>);

impl Drop for SendOnDrop {
    fn drop(&mut self) {
        let _ = self.1.send(self.0);
        self.2.status.notify_supervisor();
    }
}

pub(super) struct Threads {
    engine: Arc<Engine>,
    /// It holds the factory, until the pool ends.
    start_worker: Option<StartWorker>,
    hosts: Vec<Option<Host>>,
    /// The thread that drives the timers and I/O of a blocking pool.
    driver: Option<Host>,
    /// The threads that have workers and may get more, by population and index.
    open: BTreeSet<(usize, usize)>,
    /// The threads that have no worker and run on for their tasks, each with the number of that vacancy.
    vacant: BTreeMap<usize, u64>,
    vacancies: u64,
    /// Vacant threads that have yet to take up a worker, and until when they may.
    offers: BTreeMap<usize, (Weak<Offer>, Option<Instant>)>,
    /// The indexes that have no thread.
    free: BTreeSet<usize>,
    notices: (mpsc::Sender<Notice>, mpsc::Receiver<Notice>),
}

impl Threads {
    pub(super) fn new(engine: Arc<Engine>, start_worker: StartWorker) -> Self {
        Self {
            engine,
            start_worker: Some(start_worker),
            offers: BTreeMap::new(),
            hosts: Vec::new(),
            driver: None,
            open: BTreeSet::new(),
            vacant: BTreeMap::new(),
            vacancies: 0,
            free: BTreeSet::new(),
            notices: mpsc::channel(),
        }
    }

    fn all(&self) -> impl Iterator<Item = &Host> {
        self.hosts.iter().flatten().chain(&self.driver)
    }

    pub(super) fn all_joined(&self) -> bool {
        self.all().next().is_none()
    }

    /// Whether nothing but `spawn_blocking` keeps the threads that are left.
    pub(super) fn only_blocking_calls_remain(&self) -> bool {
        self.all().all(|host| host.blocking_calls() > 0)
    }

    pub(super) fn blocking_calls(&self) -> usize {
        self.all().map(Host::blocking_calls).sum()
    }

    /// Gives a worker a task. Where there is no thread for it, that counts as a failed start.
    pub(super) fn assign(&mut self, id: usize, role: Role) {
        let Some(start_worker) = self.start_worker.clone() else { return };
        if self.engine.config.on_current_arbiter {
            self.engine.control.thread(0);
            return start_worker(ThreadAssignment::new(Arc::clone(&self.engine), id, role, 0));
        }
        match self.choose() {
            Ok(thread) => {
                let was_vacant = self.vacant.contains_key(&thread);
                self.change_population(thread, 1);
                let assignment = ThreadAssignment::new(Arc::clone(&self.engine), id, role, thread);
                let offer = Arc::new(Mutex::new(Some(assignment)));
                if was_vacant {
                    self.offers.insert(thread, (Arc::downgrade(&offer), later(Instant::now(), OFFER_TIME)));
                }
                let start = move || {
                    let assignment = offer.lock().take();
                    assignment.into_iter().for_each(&*start_worker);
                };
                self.hosts[thread].as_ref().inspect(|host| host.run(start));
            }
            Err(error) => {
                let delay = self.engine.control.start_failed(id, format!("cannot start a thread: {error}"));
                self.engine.control.task_ended(id, delay);
            }
        }
    }

    /// Takes workers back from vacant threads that some task blocks, and says when to look again.
    pub(super) fn review_offers(&mut self) -> Option<Instant> {
        self.offers.retain(|_, (offer, _)| offer.strong_count() > 0);
        for (offer, until) in self.offers.values_mut() {
            if until.take_if(|until| *until <= Instant::now()).is_some() {
                offer
                    .upgrade()
                    .and_then(|offer| offer.lock().take())
                    .into_iter()
                    .for_each(ThreadAssignment::withdraw);
            }
        }
        self.offers.values().filter_map(|(_, until)| *until).min()
    }

    /// A vacant thread, or a new one while there may be more, or else the emptiest that works.
    fn choose(&mut self) -> io::Result<usize> {
        let config = &self.engine.config;
        let works = |thread: &usize| {
            !self.engine.control.thread(*thread).is_stuck()
                && self.hosts[*thread].as_ref().is_some_and(Host::is_alive)
        };
        let working = || self.open.iter().map(|(_, thread)| *thread).filter(works);
        let count = if config.stuck_after.is_some() { working().count() } else { self.open.len() };
        match (
            working().next(),
            self.vacant.keys().copied().filter(|thread| !self.offers.contains_key(thread)).find(works),
        ) {
            (Some(emptiest), _) if count >= config.threads => Ok(emptiest),
            (_, Some(vacant)) => Ok(vacant),
            (emptiest, None) => self.spawn().or_else(|error| emptiest.ok_or(error)),
        }
    }

    fn spawn(&mut self) -> io::Result<usize> {
        let thread = self.free.first().copied().unwrap_or(self.hosts.len());
        let kind = if self.engine.config.blocking {
            Kind::Blocking(self.driver()?.share_runtime())
        } else {
            Kind::Arbiter
        };
        let host = self.start_host(&thread.to_string(), kind, Notice::Ended(thread))?;
        self.free.remove(&thread);
        self.hosts.resize_with(self.hosts.len().max(thread + 1), || None);
        self.hosts[thread] = Some(host);
        Ok(thread)
    }

    fn driver(&mut self) -> io::Result<&Host> {
        let driver = self
            .driver
            .take()
            .map_or_else(|| self.start_host("io", Kind::Driver, Notice::DriverEnded), Ok)?;
        Ok(self.driver.insert(driver))
    }

    fn start_host(&self, suffix: &str, kind: Kind, last: Notice) -> io::Result<Host> {
        let config = &self.engine.config;
        // An arbiter whose `System` has been dropped is better off with one of its own.
        let system =
            System::try_current().filter(|system| system.arbiter().alive() || !matches!(kind, Kind::Arbiter));
        let name = config.thread_name(suffix);
        let host = Host::spawn(Spec { name, kind, stack_size: config.stack_size, system })?;
        let last = self.notice(last);
        host.run(move || LAST_NOTICE.set(Some(last)));
        Ok(host)
    }

    fn notice(&self, notice: Notice) -> SendOnDrop {
        SendOnDrop(notice, self.notices.0.clone(), Arc::clone(&self.engine))
    }

    pub(super) fn vacated(&mut self, thread: usize) {
        if !self.engine.config.on_current_arbiter {
            self.change_population(thread, -1);
        }
    }

    fn change_population(&mut self, thread: usize, change: isize) {
        let state = self.engine.control.thread(thread);
        let before = state.population();
        let population = before.saturating_add_signed(change);
        state.set_population(population);
        self.open.remove(&(before, thread));
        self.vacant.remove(&thread);
        match &self.hosts[thread] {
            Some(host) if population == 0 => {
                self.vacancies += 1;
                self.vacant.insert(thread, self.vacancies);
                let empty = self.notice(Notice::Empty(thread, self.vacancies));
                host.when_empty(Box::new(move || drop(empty)));
            }
            Some(host) if host.is_alive() => _ = self.open.insert((population, thread)),
            None if population == 0 => _ = self.free.insert(thread),
            _ => {}
        }
    }

    /// Stops the threads that have become empty, and joins those that have ended.
    pub(super) fn read_notices(&mut self) {
        while let Ok(notice) = self.notices.1.try_recv() {
            self.heed(notice);
        }
    }

    fn heed(&mut self, notice: Notice) {
        match notice {
            Notice::Empty(thread, vacancy) if self.vacant.get(&thread) == Some(&vacancy) => {
                self.vacant.remove(&thread);
                self.hosts[thread].iter_mut().for_each(Host::stop);
            }
            Notice::Empty(..) => {}
            Notice::Ended(thread) => {
                self.hosts[thread].take().into_iter().for_each(Host::join);
                self.change_population(thread, 0);
            }
            Notice::DriverEnded => self.driver.take().into_iter().for_each(Host::join),
        }
    }

    /// Stops the threads that have no worker, whatever tasks they have.
    pub(super) fn stop_vacant(&mut self) {
        for thread in std::mem::take(&mut self.vacant).into_keys() {
            self.hosts[thread].iter_mut().for_each(Host::stop);
        }
    }

    /// A driver runs on until the threads that use it have ended.
    pub(super) fn stop_all(&mut self) {
        self.hosts.iter_mut().flatten().chain(&mut self.driver).for_each(Host::stop);
    }

    pub(super) fn drop_factory(&mut self) {
        let factory = self.start_worker.take();
        if self.engine.config.blocking {
            discard_where_it_may_block(factory);
        }
    }

    /// Blocks while stopped threads end, for at most `patience`. The rest are left to run out.
    pub(super) fn join_within(&mut self, patience: Duration) {
        let start = Instant::now();
        while !self.all_joined()
            && let Ok(notice) = self.notices.1.recv_timeout(patience.saturating_sub(start.elapsed()))
        {
            self.heed(notice);
        }
    }
}
