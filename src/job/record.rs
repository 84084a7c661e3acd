//! The shared record of a job that somebody waits for, or that has options.

use std::sync::Arc;
use std::task::Waker;
use std::time::{Duration, Instant};

use actix::dev::OneshotSender;
use actix::{Actor, Context, Handler, Message};
use futures::channel::oneshot;
use futures::future::AbortHandle;

use super::call::{Call, CallOf, Companion};
use super::resolved::ResolvedOptions;
use super::span::SenderSpan;
use crate::clock::{Clock, Nanos};
use crate::error::{JobError, Refusal, Refused};
use crate::policy::WaitKey;
use crate::report::{JobInfo, JobState};
use crate::sync::{AtomicU64, Mutex, Relaxed};

/// Names one timer: when it is due, and which of those due then.
pub(crate) type TimerKey = (Instant, u64);

/// It crosses between threads twice, so each cache line of it costs as much as several locks.
pub(crate) struct JobRecord<C: ?Sized = dyn Call> {
    pub(crate) options: ResolvedOptions,
    pub(crate) state: Mutex<State>,
    /// Written once, under the `state` lock, before the record enters a queue.
    number: AtomicU64,
    pub(crate) call: C,
}

/// Whoever moves a record to `Ended`, under its lock, is the one who ends the job.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Phase {
    /// Not accepted yet: its sender may be waiting for room.
    #[default]
    Offered,
    Waiting,
    Running,
    BackingOff,
    Ended,
}

/// Who hears how the job ended.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) enum Listener {
    /// A failure is a dead letter.
    #[default]
    Nobody,
    /// A future of the pool's.
    Caller,
    /// A source, which gets the message back too.
    Source,
    /// A caller who came through an `Addr`, and can hear only a reply.
    Relay,
}

#[derive(Default)]
pub(crate) struct State {
    pub(crate) phase: Phase,
    pub(crate) listener: Listener,
    /// Another thread is queueing it. Until that is done, its sender's next job could pass it.
    pub(crate) launching: bool,
    /// Its hooks have run, it is counted, and the listener may take the outcome.
    pub(crate) published: bool,
    /// Something other than a lack of workers keeps it waiting.
    pub(crate) is_held: bool,
    /// The gates have it in their list.
    pub(crate) is_listed: bool,
    /// It waits, or last waited, in the pinned queue of `worker`.
    pub(crate) is_pinned: bool,
    /// A failed attempt is not followed by another.
    pub(crate) is_last_attempt: bool,
    /// The worker that it is pinned to, or else that of the latest attempt.
    pub(crate) worker: u32,
    /// Attempts whose workers have not let go. One that was interrupted may take long to.
    pub(crate) executing: u32,
    pub(crate) attempt: usize,
    pub(crate) times: Times,
    pub(crate) waker: Option<Waker>,
    pub(crate) extras: Option<Box<JobExtras>>,
}

/// All zero unless the job is timed.
#[derive(Clone, Copy, Default)]
pub(crate) struct Times {
    /// When the present phase began.
    pub(crate) since: Nanos,
    pub(crate) waited: Nanos,
    pub(crate) ran: Nanos,
}

/// The state that only some records need.
#[derive(Default)]
pub(crate) struct JobExtras {
    pub(crate) error: Option<JobError>,
    /// Its failure has gone to a report or a dead letter, and must not go twice.
    pub(crate) reported: bool,
    /// The gates count it among the jobs that a delay holds.
    pub(crate) is_delayed: bool,
    /// Its place among the senders that wait for room.
    pub(crate) turn: Option<u64>,
    /// Its present wait, in a pool that sheds.
    pub(crate) wait: Option<WaitKey>,
    /// A backoff that has not been put on a timer yet.
    pub(crate) backoff: Option<Duration>,
    pub(crate) deadline_timer: Option<TimerKey>,
    /// The timer of the present phase: for room, delay or backoff.
    pub(crate) phase_timer: Option<TimerKey>,
    /// Stops the watch on its cancellation token.
    pub(crate) watch: Option<AbortHandle>,
    /// Each is told `true` when the job starts, or dropped if it never does.
    pub(crate) start_waiters: Vec<oneshot::Sender<bool>>,
    /// Each is dropped when the job is released.
    release_waiters: Vec<oneshot::Sender<()>>,
    /// Attempts that are over, but whose future, late reply or damaged actor a worker has yet to drop.
    pub(crate) leftovers: u32,
    pub(crate) progress: f64,
    /// The gates count it among the ready jobs that may share a call.
    pub(crate) may_join: bool,
    /// Only its first attempt can be in a call with others.
    pub(crate) call: Option<InCall>,
}

/// A job's part in a call of gathered jobs.
pub(crate) struct InCall {
    /// Why it has ended before the call did.
    pub(crate) interruption: Option<JobError>,
}

impl State {
    pub(crate) fn extras(&mut self) -> &mut JobExtras {
        self.extras.get_or_insert_default()
    }

    #[inline]
    pub(crate) fn take_error(&mut self) -> Option<JobError> {
        self.extras.as_mut()?.error.take()
    }

    /// Its part in a call of gathered jobs, if this attempt has one.
    #[inline]
    pub(crate) fn in_call(&mut self, attempt: usize) -> Option<&mut InCall> {
        self.extras.as_mut()?.call.as_mut().filter(|_| attempt == 1)
    }

    pub(crate) fn pinned_to(&self) -> Option<usize> {
        self.is_pinned.then_some(self.worker as usize)
    }

    pub(crate) fn runs(&self, attempt: usize) -> bool {
        self.phase == Phase::Running && self.attempt == attempt
    }

    fn is_released(&self) -> bool {
        self.published
            && self.executing == 0
            && self.extras.as_ref().is_none_or(|extras| extras.leftovers == 0)
    }

    /// Gives those who wait for the job's release, if that has come.
    pub(crate) fn take_release_waiters(&mut self) -> Vec<oneshot::Sender<()>> {
        let released = self.is_released();
        let extras = self.extras.as_mut().filter(|_| released);
        extras.map(|extras| std::mem::take(&mut extras.release_waiters)).unwrap_or_default()
    }
}

impl JobRecord {
    #[inline]
    pub(crate) fn new<W, M>(
        message: M,
        options: ResolvedOptions,
        span: Option<SenderSpan>,
        listener: Listener,
        relay: Option<OneshotSender<M::Result>>,
    ) -> Arc<Self>
    where
        W: Actor<Context = Context<W>> + Handler<M>,
        M: Message<Result: Send> + Send + 'static,
    {
        let (number, state) = (AtomicU64::new(0), Mutex::new(State { listener, ..State::default() }));
        let options = ResolvedOptions { has_span: span.is_some(), ..options };
        if span.is_none() && relay.is_none() {
            return Arc::new(JobRecord { number, options, state, call: CallOf::<W, M, 0>::new(message, []) });
        }
        let call = CallOf::<W, M, 1>::new(message, [Companion { relay, span }]);
        Arc::new(JobRecord { number, options, state, call })
    }

    #[inline]
    pub(crate) fn number(&self) -> u64 {
        self.number.load(Relaxed)
    }

    pub(crate) fn set_number(&self, number: u64) {
        self.number.store(number, Relaxed);
    }

    /// Whether its sender may hear that it is accepted: no job that is sent from now on can pass it.
    pub(crate) fn has_its_place(&self, state: &State) -> bool {
        self.number() > 0 && !state.launching
    }

    #[inline]
    pub(crate) fn is_published(&self) -> bool {
        self.state.lock().published
    }

    /// Whether a plain job would do as well, for one that has a queue and a handle which is being dropped.
    pub(crate) fn is_needless(self: &Arc<Self>) -> bool {
        let is_untouched = |state: &State| state.phase == Phase::Waiting && state.extras.is_none();
        self.options.are_none() && Arc::strong_count(self) == 2 && is_untouched(&self.state.lock())
    }

    /// Whether it is neither accepted nor refused.
    pub(crate) fn is_offered(&self) -> bool {
        self.state.lock().phase == Phase::Offered
    }

    /// With which jobs it may be gathered. A retry runs alone, so that it can fail no other job again.
    #[inline]
    pub(crate) fn gathers_with(&self) -> Option<u32> {
        self.options.gathering().filter(|_| self.state.lock().attempt == 0)
    }

    pub(crate) fn has_ended(&self) -> bool {
        self.state.lock().phase == Phase::Ended
    }

    /// Notes that a worker has dropped the last of an attempt.
    pub(crate) fn drop_leftover(&self) {
        let mut state = self.state.lock();
        state.extras().leftovers -= 1;
        let waiters = state.take_release_waiters();
        drop(state);
        crate::guard::discard(waiters);
    }

    /// Resolves once the job has ended, and nothing of it is left on a worker. `None` if that is so now.
    pub(crate) fn when_released(&self) -> Option<oneshot::Receiver<()>> {
        let mut state = self.state.lock();
        (!state.is_released()).then(|| {
            let (waiter, released) = oneshot::channel();
            let waiters = &mut state.extras().release_waiters;
            waiters.retain(|waiter| !waiter.is_canceled());
            waiters.push(waiter);
            released
        })
    }

    /// Takes the message back out of a record that was refused.
    pub(crate) fn refused<M: 'static>(&self, reason: Refusal) -> Refused<M> {
        let message = self.call.take_message().and_then(|message| message.downcast().ok());
        Refused { reason, message: *message.expect("a refused record keeps its message for its sender") }
    }

    pub(crate) fn info(&self, clock: &Clock) -> JobInfo {
        let state = self.state.lock();
        let (mut times, options) = (state.times, &self.options);
        let so_far = if options.is_timed { clock.stamp().since(times.since) } else { Nanos::default() };
        let job_state = match state.phase {
            Phase::Offered => JobState::Waiting,
            Phase::Waiting => {
                times.waited = so_far;
                JobState::Waiting
            }
            Phase::Running => {
                times.ran = so_far;
                JobState::Running
            }
            Phase::BackingOff => JobState::BackingOff,
            Phase::Ended => JobState::Ended,
        };
        JobInfo {
            id: options.rare.as_ref().and_then(|rare| rare.id.clone()),
            category: options.rare.as_ref().and_then(|rare| rare.category.clone()),
            tenant: options.tenant().name.clone(),
            priority: options.priority,
            deadline: options.deadline(clock),
            progress: state.extras.as_ref().map_or(0.0, |extras| extras.progress),
            waited: times.waited.into(),
            ran: times.ran.into(),
            ..JobInfo::plain(self.number(), self.call.message_type(), job_state, state.attempt)
        }
    }
}
