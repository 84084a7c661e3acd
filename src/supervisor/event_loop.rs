//! What runs on a thread of the pool's: its runtime, and its tasks.
//!
//! The tasks live in a `LocalSet` of ours and not in actix's, because ours tells when it is empty.

use std::future::poll_fn;
use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};

use actix_rt::{Arbiter, ArbiterHandle, System};
use futures::channel::mpsc::UnboundedReceiver;
use futures::task::AtomicWaker;
use futures::{FutureExt, StreamExt};
use tokio::runtime::{Builder, Handle, Runtime};
use tokio::task::LocalSet;

use super::host::{BlockingCalls, Kind};
use crate::worker::defer_yields;

pub(super) type Call = Box<dyn FnOnce() + Send>;

pub(super) enum Order {
    Run(Call),
    WhenEmpty(Call),
}

/// The body of the thread. It ends when `orders` has no sender, or its arbiter is stopped.
pub(super) fn run(
    kind: Kind,
    system: Option<System>,
    orders: UnboundedReceiver<Order>,
    calls: &Arc<BlockingCalls>,
    started: impl FnOnce(io::Result<Handle>),
) {
    let watch = Arc::new(Watch::default());
    let mut tasks = Tasks { orders, local: LocalSet::new(), arbiter: None, watch: None };
    if let Kind::Blocking(runtime) = &kind {
        system.into_iter().for_each(System::set_current);
        let _entered = runtime.handle.enter();
        started(Ok(runtime.handle.clone()));
        block_on(tasks.run());
        return drop(tasks);
    }
    let runtime = match build_runtime(&watch, calls) {
        Ok(runtime) => Arc::new(runtime),
        Err(error) => return started(Err(error)),
    };
    // For its arbiter: `Arbiter::new` can set no stack size, and hides its thread from us.
    let runner = matches!(kind, Kind::Arbiter).then(|| System::with_tokio_rt(|| Arc::clone(&runtime)));
    system.into_iter().for_each(System::set_current);
    (tasks.arbiter, tasks.watch) = (Arbiter::try_current(), Some(Arc::clone(&watch)));
    started(Ok(runtime.handle().clone()));
    match &runner {
        Some(runner) => runner.block_on(tasks.run()),
        None => runtime.block_on(tasks.run()),
    }
    // The runtime holds the watch, and the waker holds the runtime.
    watch.waker.take();
    let entered = runtime.enter();
    drop((tasks, runner));
    drop(entered);
    calls.awaited.store(true, SeqCst);
}

fn build_runtime(watch: &Arc<Watch>, calls: &Arc<BlockingCalls>) -> io::Result<Runtime> {
    let (watch, more, fewer) = (Arc::clone(watch), Arc::clone(calls), Arc::clone(calls));
    Builder::new_current_thread()
        .enable_all()
        .on_thread_park(move || watch.before_sleep())
        .on_thread_start(move || _ = more.threads.fetch_add(1, SeqCst))
        .on_thread_stop(move || _ = fewer.threads.fetch_sub(1, SeqCst))
        .build()
}

/// Two things wake nobody: an arbiter that stops, and the end of a task from `tokio::spawn`.
#[derive(Default)]
struct Watch {
    waker: AtomicWaker,
    /// Only such tasks keep the thread from being empty.
    awaits_last_task: AtomicBool,
}

impl Watch {
    fn before_sleep(&self) {
        if Arbiter::try_current().is_some_and(|arbiter| !arbiter.alive())
            || (self.awaits_last_task.load(SeqCst) && runtime_is_empty())
        {
            self.waker.wake();
        }
    }
}

fn runtime_is_empty() -> bool {
    Handle::current().metrics().num_alive_tasks() == 0
}

struct Tasks {
    /// First, so that the thread no longer seems alive when its workers are dropped.
    orders: UnboundedReceiver<Order>,
    local: LocalSet,
    arbiter: Option<ArbiterHandle>,
    /// `None` where the runtime is another thread's, and so are its tasks.
    watch: Option<Arc<Watch>>,
}

impl Tasks {
    fn run(&mut self) -> impl Future<Output = ()> {
        let (mut entered, mut when_empty) = (None, None);
        poll_fn(move |cx| {
            // The arbiter runs just after this poll. Left entered, our set gets the tasks that it spawns too.
            drop(entered.take());
            if self.arbiter.as_ref().is_some_and(|arbiter| !arbiter.alive()) {
                return Poll::Ready(());
            }
            let guard = self.local.enter();
            while let Poll::Ready(order) = self.orders.poll_next_unpin(cx) {
                match order {
                    Some(Order::Run(call)) => call(),
                    Some(Order::WhenEmpty(call)) => when_empty = Some(call),
                    None => return Poll::Ready(()),
                }
            }
            let may_be_empty = self.local.poll_unpin(cx).is_ready() && when_empty.is_some();
            let is_empty = may_be_empty && (self.watch.is_none() || runtime_is_empty());
            if let Some(watch) = &self.watch {
                watch.waker.register(cx.waker());
                if watch.awaits_last_task.load(SeqCst) != (may_be_empty && !is_empty) {
                    watch.awaits_last_task.store(may_be_empty && !is_empty, SeqCst);
                }
            }
            when_empty.take_if(|_| is_empty).into_iter().for_each(|call| call());
            entered.replace(guard);
            Poll::Pending
        })
    }
}

/// Unlike the executors of tokio and futures, this one does not mind another inside it.
fn block_on(future: impl Future<Output = ()>) {
    struct Unpark {
        thread: Thread,
        /// A handler that parks the thread may use up its token, but not this.
        woken: AtomicBool,
    }

    impl Wake for Unpark {
        fn wake(self: Arc<Self>) {
            self.woken.store(true, SeqCst);
            self.thread.unpark();
        }
    }

    let unpark = Arc::new(Unpark { thread: thread::current(), woken: AtomicBool::new(false) });
    let (waker, mut future) = (Waker::from(Arc::clone(&unpark)), pin!(future));
    while defer_yields(|| future.as_mut().poll(&mut Context::from_waker(&waker))).is_pending() {
        while !unpark.woken.swap(false, SeqCst) {
            thread::park();
        }
    }
}
