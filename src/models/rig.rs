//! A pool for a model: the engine, its workers, and the supervisor's part in sizing.

use std::sync::Arc;

use futures::channel::mpsc::UnboundedReceiver;
use futures::{FutureExt, StreamExt};
use loom::thread::{self, JoinHandle};

use super::worker::{Note, Scribe, Worker};
use crate::engine::{Command, Config, Engine, Target, Terms, WhenFull};
use crate::job::{JobRecord, Listener, RawOptions};

/// The terms of `try_send`.
pub(super) const TRY: Terms = Terms::outside(WhenFull::Refuse);

pub(super) struct Rig {
    pub(super) engine: Arc<Engine>,
    pub(super) workers: Vec<Worker>,
    commands: UnboundedReceiver<Command>,
}

impl Rig {
    /// A pool whose workers have started, and have yet to look for a job.
    pub(super) fn new(workers: usize, configure: impl FnOnce(&mut Config)) -> Self {
        let mut config = Config::default();
        configure(&mut config);
        let (engine, commands) = Engine::new(config, Box::new(()));
        drop(engine.control.resize(Target::Exactly(workers)));
        let mut rig = Self { engine, workers: Vec::new(), commands };
        rig.start_workers();
        rig
    }

    fn start_workers(&mut self) {
        let (unspawned, _) = self.engine.control.take_unspawned();
        self.workers.extend(unspawned.into_iter().map(|(id, _)| Worker::start(&self.engine, id)));
    }

    /// Calls the engine from a new thread.
    pub(super) fn spawn<T: 'static>(&self, call: impl FnOnce(&Arc<Engine>) -> T + 'static) -> JoinHandle<T> {
        let engine = Arc::clone(&self.engine);
        thread::spawn(move || call(&engine))
    }

    /// Runs the last worker on a new thread while `race` runs on this one.
    pub(super) fn beside_last_worker<T>(&mut self, race: impl FnOnce(&mut Self) -> T) -> T {
        let mut worker = self.workers.pop().expect("the rig has a worker");
        let running = thread::spawn(move || {
            worker.run();
            worker
        });
        let result = race(self);
        self.workers.push(running.join().unwrap());
        result
    }

    /// Runs the supervisor and the workers for as long as any of them is woken.
    pub(super) fn settle(&mut self) {
        while self.workers.iter_mut().any(Worker::run) || self.supervise() {}
    }

    /// Follows the load if the supervisor has been called, and says whether it had.
    pub(super) fn supervise(&mut self) -> bool {
        let called = self.commands.next().now_or_never().is_some();
        if called {
            self.engine.status.begin_look();
            // The models' idle timeout is zero, so a timer for it is due at once.
            if self.engine.control.follow_load().is_some() {
                self.engine.status.notify_supervisor();
            }
            self.start_workers();
        }
        called
    }

    /// The jobs that handlers have had, by name.
    pub(super) fn ran(&self) -> Vec<usize> {
        let mut ran: Vec<_> = self.workers.iter().flat_map(Worker::ran).copied().collect();
        ran.sort_unstable();
        ran
    }
}

/// Sends a plain job, and says whether it was accepted.
pub(super) fn tell(engine: &Arc<Engine>, name: usize, terms: Terms) -> bool {
    tell_with(engine, name, no_options(), terms)
}

pub(super) fn tell_with(engine: &Arc<Engine>, name: usize, options: RawOptions, terms: Terms) -> bool {
    engine.jobs.try_tell::<Scribe, _>(Note(name), options, terms).is_ok()
}

pub(super) fn no_options() -> RawOptions {
    RawOptions::default()
}

pub(super) fn keyed() -> RawOptions {
    let mut options = no_options();
    options.set_key(7);
    options
}

/// Sends a job as `send` does.
pub(super) fn ask(engine: &Arc<Engine>, name: usize, options: RawOptions) -> Arc<JobRecord> {
    engine.jobs.ask::<Scribe, _>(
        Note(name),
        options,
        (Listener::Caller, None),
        Terms::outside(WhenFull::Wait),
    )
}

/// What the job's caller would hear, if anything.
pub(super) fn outcome(record: &JobRecord) -> Option<Result<(), crate::JobError>> {
    let state = record.state.lock();
    state.published.then(|| state.extras.as_ref().and_then(|extras| extras.error.clone()).map_or(Ok(()), Err))
}
