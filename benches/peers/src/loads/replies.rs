//! Request/reply from tasks on the caller's thread, each with one request in flight.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use cpu_time::ProcessTime;
use crossbeam_utils::CachePadded;
use futures_util::future::join_all;
use tracing::{Instrument, info_span};

use crate::job::Job;
use crate::machine::Machine;
use crate::racers::{Racer, Setup};
use crate::tally;

// Times rather than counts of jobs, because one pool may be twenty times as fast as another.
const WARM_UP: Duration = Duration::from_millis(25);
const MEASUREMENT: Duration = Duration::from_millis(250);

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Replies {
    pub tasks: usize,
    /// Whether a job takes 20 µs, or is empty.
    pub spins: bool,
    pub setup: Setup,
    pub machine: Machine,
}

impl Replies {
    /// Empty jobs with no options, on a free machine.
    pub const fn from_tasks(tasks: usize) -> Self {
        Self { tasks, spins: false, setup: Setup::Plain, machine: Machine::Free }
    }

    pub const fn with(self, setup: Setup) -> Self {
        Self { setup, ..self }
    }

    pub const fn on(self, machine: Machine) -> Self {
        Self { machine, ..self }
    }

    pub const fn spinning(self) -> Self {
        Self { spins: true, ..self }
    }
}

/// Nanoseconds a job, by the clock and of the whole process's CPU, after a warm-up.
pub async fn measure(racer: &impl Racer, load: Replies) -> Vec<f64> {
    run(racer, load, WARM_UP).await;
    run(racer, load, MEASUREMENT).await.into()
}

async fn run(racer: &impl Racer, load: Replies, length: Duration) -> [f64; 2] {
    let callers = Rc::new(Callers {
        racer: racer.clone(),
        load,
        sent: CachePadded::default(),
        over: set_after(length),
    });
    let spawn = |_| {
        let calls = Rc::clone(&callers).call_until_over();
        if load.setup.duties().span {
            actix::spawn(calls.instrument(info_span!("caller")))
        } else {
            actix::spawn(calls)
        }
    };
    let (before, cpu, start) = (tally::total(), ProcessTime::now(), Instant::now());
    for ended in join_all((0..load.tasks).map(spawn)).await {
        ended.expect("every reply is right");
    }
    let (spent, jobs) = ([start.elapsed(), cpu.elapsed()], callers.sent.get());
    assert_eq!(tally::total() - before, jobs, "every job runs once");
    spent.map(|time| time.as_nanos() as f64 / jobs as f64)
}

/// A flag that another thread sets, so that the callers need no clock and their runtime no timer.
fn set_after(delay: Duration) -> Arc<CachePadded<AtomicBool>> {
    let flag = Arc::new(CachePadded::new(AtomicBool::new(false)));
    let setter = Arc::clone(&flag);
    thread::spawn(move || {
        thread::sleep(delay);
        setter.store(true, Ordering::Relaxed);
    });
    flag
}

/// What the tasks share. The padding keeps the workers off these cache lines.
struct Callers<R> {
    racer: R,
    load: Replies,
    sent: CachePadded<Cell<u64>>,
    over: Arc<CachePadded<AtomicBool>>,
}

impl<R: Racer> Callers<R> {
    /// One task, which checks each reply before it sends the next job.
    async fn call_until_over(self: Rc<Self>) {
        loop {
            let number = self.sent.replace(self.sent.get() + 1);
            let job = if self.load.spins { Job::Spin(number) } else { Job::Empty(number) };
            let reply = match self.load.setup {
                Setup::Plain | Setup::CurrentArbiter => self.racer.ask(job).await,
                setup => self.racer.ask_with(setup, number, job).await,
            };
            assert_eq!(reply, number);
            if self.over.load(Ordering::Relaxed) {
                return;
            }
        }
    }
}
