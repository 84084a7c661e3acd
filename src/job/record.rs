//! The shared record of a job that somebody waits for or steers.

use std::sync::Arc;
use std::task::Waker;
use std::time::{Duration, Instant};

use actix::dev::OneshotSender;
use actix::{Actor, Context, Handler, Message};
use futures::channel::oneshot;
use futures::future::AbortHandle;

use super::call::{Call, CallOf};
use super::resolved::ResolvedOptions;
use crate::clock::Clock;
use crate::error::{JobError, Refusal, Refused};
use crate::report::{JobInfo, JobState};
use crate::sync::{AtomicU64, Mutex, Relaxed};

/// Names one timer: when it is due, and which of those due then.
pub(crate) type TimerKey = (Instant, u64);

pub(crate) struct JobRecord<C: ?Sized = dyn Call> {
    /// Written once, under the `state` lock, before the record enters a queue.
    number: AtomicU64,
    pub(crate) plan: Option<Box<ResolvedOptions>>,
    pub(crate) state: Mutex<State>,
    pub(crate) call: C,
}

/// Whoever moves a record to `Ended`, under its lock, is the one who ends the job.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Phase {
    /// Not accepted yet: its sender may be waiting for room.
    Offered,
    Waiting,
    Running,
    BackingOff,
    Ended,
}

/// Who hears how the job ended.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Listener {
    /// A failure is a dead letter.
    Nobody,
    /// A future of the pool's.
    Caller,
    /// A source, which gets the message back too.
    Source,
    /// A caller who came through an `Addr`, and can hear only a reply.
    Relay,
}

pub(crate) struct State {
    pub(crate) phase: Phase,
    pub(crate) listener: Listener,
    /// Another thread is queueing it. Until that is done, its sender's next job could pass it.
    pub(crate) launching: bool,
    /// The outcome is stored, and the listener may take it.
    pub(crate) published: bool,
    /// Its failure has gone to a report or a dead letter, and must not go twice.
    pub(crate) reported: bool,
    /// A failed attempt is not followed by another.
    pub(crate) is_last_attempt: bool,
    /// One until the job has ended, and one for each attempt of which a worker still has something.
    pub(crate) holders: u32,
    pub(crate) attempt: usize,
    /// The worker of the latest attempt.
    pub(crate) worker: usize,
    pub(crate) waker: Option<Waker>,
    pub(crate) error: Option<Box<JobError>>,
    pub(crate) track: Option<Box<JobExtras>>,
}

/// The state that only some records need.
#[derive(Default)]
pub(crate) struct JobExtras {
    /// Its place among the senders that wait for room.
    pub(crate) turn: Option<u64>,
    /// The worker whose queue in the backlog it last entered.
    pub(crate) tied_to: Option<usize>,
    /// It counts as held: something other than a lack of workers keeps it waiting.
    pub(crate) held: bool,
    /// Attempts whose workers have not let go. An interrupted attempt spins here.
    pub(crate) executing: usize,
    /// A backoff that has not been put on a timer yet.
    pub(crate) backoff: Option<Duration>,
    pub(crate) deadline_timer: Option<TimerKey>,
    /// The timer of the present phase: for room, delay, timeout or backoff.
    pub(crate) phase_timer: Option<TimerKey>,
    /// Stops the watch on its cancellation token.
    pub(crate) watch: Option<AbortHandle>,
    /// Each is told `true` when the job starts, or dropped if it never does.
    pub(crate) start_waiters: Vec<oneshot::Sender<bool>>,
    /// Each is dropped when the job has no holder left.
    pub(crate) release_waiters: Vec<oneshot::Sender<()>>,
    pub(crate) progress: f64,
    /// When the present wait or run began.
    pub(crate) since: Option<Instant>,
    pub(crate) waited: Duration,
    pub(crate) ran: Duration,
}

impl State {
    pub(crate) fn track(&mut self) -> &mut JobExtras {
        self.track.get_or_insert_default()
    }

    /// Gives those who wait for the job's release, if this was its last holder.
    #[inline]
    fn release(&mut self) -> Vec<oneshot::Sender<()>> {
        self.holders -= 1;
        let track = self.track.as_mut().filter(|_| self.holders == 0);
        track.map(|track| std::mem::take(&mut track.release_waiters)).unwrap_or_default()
    }
}

impl JobRecord {
    pub(crate) fn new<W, M>(
        message: M,
        plan: Option<Box<ResolvedOptions>>,
        listener: Listener,
        relay: Option<OneshotSender<M::Result>>,
    ) -> Arc<Self>
    where
        W: Actor<Context = Context<W>> + Handler<M>,
        M: Message<Result: Send> + Send + 'static,
    {
        let state = State {
            phase: Phase::Offered,
            listener,
            launching: false,
            published: false,
            reported: false,
            is_last_attempt: false,
            holders: 1,
            attempt: 0,
            worker: 0,
            waker: None,
            error: None,
            track: None,
        };
        let call = CallOf::<W, M>::new(message, relay);
        Arc::new(JobRecord { number: AtomicU64::new(0), plan, state: Mutex::new(state), call })
    }

    #[inline]
    pub(crate) fn number(&self) -> u64 {
        self.number.load(Relaxed)
    }

    pub(crate) fn set_number(&self, number: u64) {
        self.number.store(number, Relaxed);
    }

    pub(crate) fn priority(&self) -> i32 {
        self.plan.as_ref().map_or(0, |plan| plan.priority)
    }

    pub(crate) fn is_gated(&self) -> bool {
        self.plan.as_ref().is_some_and(|plan| plan.is_gated)
    }

    /// Whether its sender may hear that it is accepted: no job that is sent from now on can pass it.
    pub(crate) fn has_its_place(&self, state: &State) -> bool {
        self.number() > 0 && !state.launching
    }

    /// Counts one holder less.
    pub(crate) fn release(&self) {
        let waiters = self.state.lock().release();
        crate::guard::discard(waiters);
    }

    /// Resolves once the job has no holder. `None` if it has none now.
    pub(crate) fn when_released(&self) -> Option<oneshot::Receiver<()>> {
        let mut state = self.state.lock();
        (state.holders > 0).then(|| {
            let (waiter, released) = oneshot::channel();
            let waiters = &mut state.track().release_waiters;
            waiters.retain(|waiter| !waiter.is_canceled());
            waiters.push(waiter);
            released
        })
    }

    pub(crate) fn has_ended(&self) -> bool {
        self.state.lock().phase == Phase::Ended
    }

    /// Takes the message back out of a record that was refused.
    pub(crate) fn refused<M: 'static>(&self, reason: Refusal) -> Refused<M> {
        let message = self.call.take_message().and_then(|message| message.downcast().ok());
        Refused { reason, message: *message.expect("a refused ticket keeps its message for its sender") }
    }

    pub(crate) fn info(&self, clock: &Clock) -> JobInfo {
        let state = self.state.lock();
        let job_state = match state.phase {
            Phase::Offered | Phase::Waiting => JobState::Waiting,
            Phase::Running => JobState::Running,
            Phase::BackingOff => JobState::BackingOff,
            Phase::Ended => JobState::Ended,
        };
        let mut info = JobInfo::plain(self.number(), self.call.message_type(), job_state, state.attempt);
        if let Some(track) = &state.track {
            (info.progress, info.waited, info.ran) = (track.progress, track.waited, track.ran);
            match (state.phase, track.since) {
                (Phase::Waiting, Some(since)) => info.waited = clock.now().duration_since(since),
                (Phase::Running, Some(since)) => info.ran = clock.now().duration_since(since),
                _ => {}
            }
        }
        if let Some(plan) = &self.plan {
            plan.describe(&mut info);
        }
        info
    }
}
