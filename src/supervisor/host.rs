//! One thread of the pool's, as the supervisor sees it.

use std::io;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};

use actix_rt::System;
use futures::channel::mpsc::{UnboundedSender, unbounded};
use tokio::runtime::Handle;

use super::event_loop::{self, Call, Order};

/// What a thread does about a runtime.
pub(super) enum Kind {
    /// It drives its own, and has an arbiter.
    Arbiter,
    /// It drives one for blocking threads.
    Driver,
    /// It drives none, which is what lets its tasks block.
    Blocking(SharedRuntime),
}

/// A driver's runtime. The driver runs until the last of these is dropped.
pub(super) struct SharedRuntime {
    pub(super) handle: Handle,
    _keeps_running: Option<UnboundedSender<Order>>,
}

pub(super) struct Spec {
    pub(super) name: String,
    pub(super) kind: Kind,
    pub(super) stack_size: Option<usize>,
    /// What `System::current()` is to give. With `None`, an arbiter has a `System` of its own.
    pub(super) system: Option<System>,
}

/// The threads that a runtime has started for `spawn_blocking`. Dropping the runtime waits for them.
#[derive(Default)]
pub(super) struct BlockingCalls {
    pub(super) threads: AtomicUsize,
    /// The runtime is being dropped, so only those that are busy stay.
    pub(super) awaited: AtomicBool,
}

/// Dropping it stops the thread, and does not wait for it.
pub(super) struct Host {
    /// `None` once the thread has been told to stop.
    orders: Option<UnboundedSender<Order>>,
    thread: JoinHandle<()>,
    runtime: Handle,
    calls: Arc<BlockingCalls>,
}

impl Host {
    pub(super) fn spawn(Spec { name, kind, stack_size, system }: Spec) -> io::Result<Self> {
        let ((orders, inbox), (started, start)) = (unbounded(), mpsc::channel());
        let calls = Arc::new(BlockingCalls::default());
        let counted = Arc::clone(&calls);
        let run =
            move || event_loop::run(kind, system, inbox, &counted, move |runtime| _ = started.send(runtime));
        let builder = thread::Builder::new().name(name);
        let thread = stack_size.into_iter().fold(builder, thread::Builder::stack_size).spawn(run)?;
        Ok(Self { orders: Some(orders), thread, runtime: start.recv().map_err(io::Error::other)??, calls })
    }

    /// Runs `call` on the thread, where it may spawn tasks. A thread that has stopped drops it.
    pub(super) fn run(&self, call: impl FnOnce() + Send + 'static) {
        self.order(Order::Run(Box::new(call)));
    }

    /// Runs `call` once the thread has no task left. It replaces an earlier one.
    pub(super) fn when_empty(&self, call: Call) {
        self.order(Order::WhenEmpty(call));
    }

    fn order(&self, order: Order) {
        self.orders.as_ref().map(|orders| orders.unbounded_send(order));
    }

    pub(super) fn share_runtime(&self) -> SharedRuntime {
        SharedRuntime { handle: self.runtime.clone(), _keeps_running: self.orders.clone() }
    }

    pub(super) fn is_alive(&self) -> bool {
        self.orders.as_ref().is_some_and(|orders| !orders.is_closed())
    }

    /// Has the thread drop its tasks, and end.
    pub(super) fn stop(&mut self) {
        self.orders = None;
    }

    /// How many calls of `spawn_blocking` keep a stopped thread from ending.
    pub(super) fn blocking_calls(&self) -> usize {
        if self.calls.awaited.load(SeqCst) { self.calls.threads.load(SeqCst) } else { 0 }
    }

    /// Waits for the thread to end. It must have stopped.
    pub(super) fn join(self) {
        crate::guard::discard(self.thread.join());
    }
}
