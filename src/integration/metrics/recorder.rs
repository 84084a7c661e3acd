//! Which recorder a pool reports to. The facade lends recorders and never names them, so we go by address.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread::{self, ThreadId};

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct RecorderId {
    address: usize,
    /// Where a local recorder was in use, since another may come to have its address. `None` for the
    /// global one, which never moves.
    thread: Option<ThreadId>,
}

impl RecorderId {
    /// The recorder that the facade's macros reach on this thread, just now.
    pub(super) fn current() -> Self {
        let address = current_address();
        Self { address, thread: (!is_global(address)).then(|| thread::current().id()) }
    }

    pub(super) fn is_global(self) -> bool {
        self.thread.is_none()
    }

    /// Whether the facade's macros reach it from here. A local recorder was only lent while the pool started.
    pub(super) fn is_reachable(self) -> bool {
        self.is_global() && self.address == current_address()
    }
}

fn current_address() -> usize {
    metrics::with_recorder(|recorder| std::ptr::from_ref(recorder).addr())
}

fn is_global(address: usize) -> bool {
    static LAST_SEEN: AtomicUsize = AtomicUsize::new(0);
    if LAST_SEEN.load(Relaxed) == address {
        return true;
    }
    // Only a new thread is sure to have no local recorder.
    let global = thread::Builder::new().spawn(current_address).ok().and_then(|thread| thread.join().ok());
    global.inspect(|global| LAST_SEEN.store(*global, Relaxed)) == Some(address)
}
