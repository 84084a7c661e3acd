//! Events, logs and dead letters.

use std::cell::Cell;

use futures::stream::{self, BoxStream, StreamExt};
use slog::{error, info, warn};
use tokio::sync::broadcast::{self, error::RecvError};
use tokio::sync::watch;

use super::{Status, Total, flag};
use crate::error::JobError;
use crate::guard::{catch, contain, discard, nest, unbudgeted};
use crate::report::{DeadLetter, Event, Incident, JobInfo};
use crate::sync::SeqCst;

/// How many events a listener may fall behind.
const EVENTS_KEPT: usize = 1024;

/// What tokio says when it will not let a thread block.
const REFUSALS_TO_BLOCK: [&str; 3] =
    ["from within a runtime", "Cannot drop a runtime", "can call blocking only when"];

/// A key that only some records have.
struct Hint(Option<&'static str>);

impl slog::KV for Hint {
    fn serialize(&self, record: &slog::Record<'_>, serializer: &mut dyn slog::Serializer) -> slog::Result {
        self.0.map_or(Ok(()), |hint| slog::kv!("hint" => hint).serialize(record, serializer))
    }
}

/// The keys that name a worker's job, if it has one.
struct HeldJob<'a>(Option<&'a JobInfo>);

impl slog::KV for HeldJob<'_> {
    fn serialize(&self, record: &slog::Record<'_>, serializer: &mut dyn slog::Serializer) -> slog::Result {
        let Some(job) = self.0 else { return Ok(()) };
        slog::kv!("id" => ?job.id, "job" => job.number, "type" => job.message_type)
            .serialize(record, serializer)
    }
}

thread_local! {
    static HOOKS_RUNNING: Cell<usize> = const { Cell::new(0) };
}

impl Status {
    pub(crate) fn events(&self) -> BoxStream<'static, Event> {
        let listener = self.events.get_or_init(|| broadcast::Sender::new(EVENTS_KEPT)).subscribe();
        // Asked after subscribing, and set before the last event is sent, so that it cannot be missed.
        if let Some(cause) = self.has(flag::ENDED).then(|| self.closed_by()).flatten() {
            return stream::iter([Event::Closed(cause)]).boxed();
        }
        let next = async |listener: Option<broadcast::Receiver<Event>>| {
            let mut listener = listener?;
            let event = match listener.recv().await {
                Ok(event) => event,
                Err(RecvError::Lagged(missed)) => Event::Missed(missed),
                Err(RecvError::Closed) => return None,
            };
            let more = !matches!(event, Event::Closed(_));
            Some((event, more.then_some(listener)))
        };
        stream::unfold(Some(listener), next).fuse().boxed()
    }

    pub(crate) fn emit(&self, event: Event) {
        self.emit_with_job(event, None);
    }

    /// For an event of a worker that holds this job.
    pub(crate) fn emit_with_job(&self, event: Event, job: Option<&JobInfo>) {
        if let Event::WorkerCrashed { worker, reason } = &event {
            self.crashes.add(Incident::new(Some(*worker), job, reason), self.config.clock.stamp());
        }
        contain(|| self.log(&event, HeldJob(job)));
        if let Some(listeners) = self.events.get() {
            contain(|| _ = listeners.send(event));
        }
        self.announce_change();
    }

    /// As [`Status::emit`], for a caller that holds the lock which puts its events in order.
    pub(crate) fn announce_later(&self, event: Event) {
        self.unannounced.lock().push(event);
        self.stats_changed();
        self.notify_supervisor();
    }

    /// Only the supervisor calls this, and whoever ends the pool.
    pub(crate) fn announce(&self) {
        let events = std::mem::take(&mut *self.unannounced.lock());
        events.into_iter().for_each(|event| self.emit(event));
    }

    /// Gives an item after any event, and after a change of the bounds. Those that come together merge.
    pub(crate) fn changes(&self) -> BoxStream<'static, ()> {
        let next =
            async |mut changes: watch::Receiver<()>| changes.changed().await.ok().map(|()| ((), changes));
        stream::unfold(self.changes.subscribe(), next).fuse().boxed()
    }

    pub(crate) fn announce_change(&self) {
        contain(|| _ = self.changes.send(()));
    }

    /// Users' text goes through `Debug`, which escapes line breaks and control characters.
    fn log(&self, event: &Event, job: HeldJob<'_>) {
        let log = &self.config.users.logger;
        match event {
            Event::WorkerStarted { worker } => info!(log, "worker started"; "worker" => worker),
            Event::WorkerRetired { worker, reason } => {
                info!(log, "worker retired"; "worker" => worker, "reason" => ?reason)
            }
            Event::WorkerCrashed { worker, reason } => {
                let hint = match reason {
                    JobError::Panicked(message) | JobError::StartFailed(message) => Hint(self.hint(message)),
                    _ => Hint(None),
                };
                error!(log, "worker crashed"; "worker" => worker, "reason" => ?reason, job, hint)
            }
            Event::WorkerStuck { worker } => warn!(log, "worker stuck"; "worker" => worker, job),
            Event::WorkerRecovered { worker } => info!(log, "worker recovered"; "worker" => worker),
            Event::Resized { from, to } => info!(log, "pool resized"; "from" => from, "to" => to),
            Event::Paused => info!(log, "pool paused"),
            Event::Resumed => info!(log, "pool resumed"),
            Event::Overloaded => warn!(log, "pool overloaded"),
            Event::OverloadEnded { shed } => warn!(log, "overload ended"; "shed" => shed),
            Event::BreakerOpened => warn!(log, "breaker opened"),
            Event::BreakerClosed => info!(log, "breaker closed"),
            Event::Closing(cause) => info!(log, "pool closing"; "cause" => ?cause),
            Event::Closed(cause) => info!(log, "pool closed"; "cause" => ?cause),
            Event::Missed(_) => {}
        }
    }

    /// Logs a failure of users' code that has nobody else to go to.
    pub(crate) fn log_panic(&self, place: &'static str, message: &str) {
        let (log, hint) = (&self.config.users.logger, Hint(self.hint(message)));
        contain(|| error!(log, "panic contained"; "in" => place, "message" => ?message, hint));
    }

    /// Names the setting that would have spared a worker this panic.
    pub(crate) fn hint(&self, panic: &str) -> Option<&'static str> {
        let refused = !self.config.blocking && REFUSALS_TO_BLOCK.iter().any(|text| panic.contains(text));
        refused.then_some("a worker may block like this only in a pool that is built with `blocking()`")
    }

    /// Warns, once, if the pool has jobs that nobody has asked it to give up.
    pub(crate) fn warn_of_lost_system(&self) {
        let jobs = self.counts.read().live;
        if jobs > 0 && !self.is_aborted() && !self.warned_of_system.swap(true, SeqCst) {
            let hint = "await `close()` first, and use `outlive_system()` where the System stops before that";
            contain(
                || warn!(self.config.users.logger, "System ends before its pool"; "jobs" => jobs, "hint" => hint),
            );
        }
    }

    /// Runs a user's hook, and gives `None` if it panics.
    #[inline]
    pub(crate) fn call_hook<T>(&self, name: &'static str, hook: impl FnOnce() -> T) -> Option<T> {
        catch(|| unbudgeted(hook)).inspect_err(|panic| self.log_panic(name, panic)).ok()
    }

    pub(crate) fn dead_letter(&self, letter: DeadLetter) {
        self.dead_letters
            .add(Incident::new(None, Some(&letter.job), &letter.reason), self.config.clock.stamp());
        self.count(Total::DeadLetters);
        let mut letter = Some(letter);
        if let Some(hook) = &self.config.users.on_dead_letter {
            // A hook may cause further dead letters. Past some depth, they are only logged.
            nest(&HOOKS_RUNNING, || self.call_hook("on_dead_letter", || letter.take().map(hook)));
        }
        let Some(letter) = letter else { return };
        let (log, DeadLetter { reason, job, .. }) = (&self.config.users.logger, &letter);
        contain(|| {
            let details =
                slog::kv!("job" => job.number, "type" => job.message_type, "attempts" => job.attempt);
            match reason {
                // The end of the overload counts them all in one record.
                JobError::Shed => {}
                // Somebody asked for it, so it is no cause for alarm.
                JobError::Cancelled => {
                    info!(log, "dead letter"; "reason" => ?reason, "id" => ?job.id, details)
                }
                _ => warn!(log, "dead letter"; "reason" => ?reason, "id" => ?job.id, details),
            }
        });
        discard(letter);
    }
}
