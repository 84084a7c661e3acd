//! Which worker this thread is polling, so that a handler's context can find its pool and its job.

use std::any::TypeId;
use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;

use crate::engine::Core;
use crate::report::{JobInfo, JobState};

thread_local! {
    static CURRENT: RefCell<Option<Rc<Shift>>> = const { RefCell::new(None) };
}

/// What a worker's own code may know about it.
pub(crate) struct Shift {
    pub(crate) core: Arc<Core>,
    pub(crate) id: usize,
    actor_type: TypeId,
    /// The number and message type of the plain job that it runs.
    pub(super) plain_job: Cell<Option<(u64, &'static str)>>,
}

impl Shift {
    pub(super) fn new<W: 'static>(core: Arc<Core>, id: usize) -> Rc<Self> {
        Rc::new(Self { core, id, actor_type: TypeId::of::<W>(), plain_job: Cell::new(None) })
    }

    /// Asks the worker that is being polled, if there is one and its actor is a `W`.
    pub(crate) fn with_current<W: 'static, T>(ask: impl FnOnce(&Self) -> T) -> Option<T> {
        let current = |shift: &RefCell<Option<Rc<Self>>>| {
            shift.borrow().as_deref().filter(|shift| shift.actor_type == TypeId::of::<W>()).map(ask)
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
        match self.plain_job.get() {
            Some((number, message_type)) => Some(JobInfo::plain(number, message_type, JobState::Running, 1)),
            None => self.core.running_ticket(self.id).map(|ticket| ticket.info(&self.core.config.clock)),
        }
    }
}
