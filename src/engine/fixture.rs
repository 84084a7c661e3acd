//! Every part of one engine, for the parts' own tests.

use std::sync::Arc;

use actix::{Actor, Context, Handler, Message};
use futures::channel::mpsc::UnboundedReceiver;
use futures::{FutureExt, StreamExt};

use super::admission::Admission;
use super::gates::Gates;
use super::queues::Queues;
use super::timers::Timers;
use super::workers::Workers;
use super::{Command, Config, Control, Jobs, Status, Target, Terms, WhenFull};
use crate::clock::Nanos;
use crate::job::{JobRecord, Listener, Phase, RawOptions, ResolvedOptions};

struct Worker;

impl Actor for Worker {
    type Context = Context<Self>;
}

#[derive(Message)]
#[rtype(result = "()")]
struct Nothing;

impl Handler<Nothing> for Worker {
    type Result = ();
    fn handle(&mut self, _: Nothing, _: &mut Context<Self>) {}
}

pub(super) struct Fixture {
    pub(super) status: Arc<Status>,
    pub(super) timers: Arc<Timers>,
    pub(super) workers: Arc<Workers>,
    pub(super) queues: Arc<Queues>,
    pub(super) gates: Arc<Gates>,
    /// Apart from the one that `jobs` owns.
    pub(super) admission: Admission,
    pub(super) jobs: Arc<Jobs>,
    pub(super) control: Control,
    commands: UnboundedReceiver<Command>,
}

impl Fixture {
    /// Its workers have open mailboxes, and take no job by themselves.
    pub(super) fn new(size: usize, configure: impl FnOnce(&mut Config)) -> Self {
        let mut config = Config::default();
        configure(&mut config);
        let config = Arc::new(config);
        let (status, commands) = Status::new(&config);
        let timers = Timers::new(&config, &status);
        let workers = Workers::new(&config, &status, &timers);
        let queues = Queues::new(&config, &status, &timers, &workers);
        let gates = Gates::new(&config, &status, &timers, &workers, &queues);
        let [own, admission] =
            [(); 2].map(|()| Admission::new(&config, &status, &timers, &workers, &queues, &gates));
        let jobs = Jobs::new(&config, &status, &timers, &workers, &queues, &gates, own);
        let control = Control::new(&config, &status, &timers, &workers, &queues, &gates, &jobs);
        drop(control.resize(Target::Exactly(size)));
        let mut fixture = Self { status, timers, workers, queues, gates, admission, jobs, control, commands };
        fixture.supervisor_was_notified();
        fixture
    }

    /// Since the last call.
    pub(super) fn supervisor_was_notified(&mut self) -> bool {
        self.status.begin_look();
        self.commands.next().now_or_never().is_some()
    }

    /// A job that is accepted, and is nowhere yet.
    pub(super) fn job(&self, configure: impl FnOnce(&mut ResolvedOptions)) -> Arc<JobRecord> {
        let mut options = ResolvedOptions {
            timeout: Nanos::NEVER,
            key: None,
            priority: 0,
            is_timed: false,
            may_be_held: false,
            has_span: false,
            tenant: None,
            rare: None,
        };
        configure(&mut options);
        let (job, counts) =
            (JobRecord::new::<Worker, _>(Nothing, options, None, Listener::Caller, None), self.status.jobs());
        job.set_number(counts.accept(counts.word(), 1).unwrap());
        job.state.lock().phase = Phase::Waiting;
        job
    }

    pub(super) fn send(&self) -> Arc<JobRecord> {
        self.jobs.ask::<Worker, _>(
            Nothing,
            RawOptions::NONE,
            (Listener::Caller, None),
            Terms::outside(WhenFull::Wait),
        )
    }
}
