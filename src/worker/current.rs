//! Which worker this thread is polling, so that a handler's context can find its pool and its job.

use std::any::TypeId;
use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;

use futures::future::LocalBoxFuture;

use crate::engine::Engine;
use crate::report::{JobInfo, JobState};

thread_local! {
    static CURRENT: RefCell<Option<Rc<CurrentWorker>>> = const { RefCell::new(None) };
}

/// What a worker's own code may know about it.
pub(crate) struct CurrentWorker {
    pub(crate) engine: Arc<Engine>,
    pub(crate) id: usize,
    actor_type: TypeId,
    /// The number and message type of the plain job that it runs.
    pub(super) plain_job: Cell<Option<(u64, &'static str)>>,
    /// What an actor that has stopped leaves for its worker to await, once the actor is dropped.
    pub(crate) clean_up: Cell<Option<LocalBoxFuture<'static, ()>>>,
}

impl CurrentWorker {
    pub(super) fn new<W: 'static>(engine: Arc<Engine>, id: usize) -> Rc<Self> {
        Rc::new(Self {
            engine,
            id,
            actor_type: TypeId::of::<W>(),
            plain_job: Cell::new(None),
            clean_up: Cell::new(None),
        })
    }

    /// Asks the worker that is being polled, if there is one and its actor is a `W`.
    pub(crate) fn with_current<W: 'static, T>(ask: impl FnOnce(&Self) -> T) -> Option<T> {
        let current = |worker: &RefCell<Option<Rc<Self>>>| {
            worker.borrow().as_deref().filter(|worker| worker.actor_type == TypeId::of::<W>()).map(ask)
        };
        CURRENT.try_with(current).ok().flatten()
    }

    /// Runs `work` with this as the current worker.
    pub(super) fn enter<T>(self: &Rc<Self>, work: impl FnOnce() -> T) -> T {
        let outer = CURRENT.try_with(|current| current.replace(Some(Rc::clone(self))));
        let result = work();
        let _ = outer.map(|outer| CURRENT.set(outer));
        result
    }

    pub(crate) fn job(&self) -> Option<JobInfo> {
        self.jobs().next()
    }

    pub(crate) fn jobs(&self) -> impl Iterator<Item = JobInfo> {
        let plain =
            self.plain_job.get().map(|(number, name)| JobInfo::plain(number, name, JobState::Running, 1));
        let records = if plain.is_none() { self.engine.jobs.all_running_on(self.id) } else { Vec::new() };
        plain.into_iter().chain(records.into_iter().map(|record| record.info(&self.engine.config.clock)))
    }
}
