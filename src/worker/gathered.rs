//! One call of a handler for several jobs.

use std::any::Any;

use super::runner::{CurrentJob, Runner, Stage};
use crate::engine::{Attempt, Engine};
use crate::error::JobError;
use crate::guard::Guarded;
use crate::job::{ActorRef, Gathering, SenderSpan, Step};

pub(super) struct GatheredCall {
    gathering: Gathering,
    pub(super) attempts: Vec<Attempt>,
    /// Those that had ended before the handler was called.
    left_out: Vec<Attempt>,
    /// They stay open for as long as the call lasts.
    spans: Guarded<Vec<SenderSpan>>,
}

impl CurrentJob {
    /// Starts up to `limit` jobs that are to share a call with the one that has just started, and says how many.
    #[inline(never)]
    pub(super) fn gather(&mut self, limit: usize) -> usize {
        let (engine, Some(first)) = (&self.worker.engine, &mut self.attempt) else { return 0 };
        let attempts = engine.jobs.gather(&self.handle, first, limit);
        let joined = attempts.len();
        self.gathered = first.job.options.gathering().filter(|_| joined > 0).map(|gathering| {
            let gathering = engine.config.gatherings[gathering as usize];
            Box::new(GatheredCall {
                gathering,
                attempts,
                left_out: Vec::new(),
                spans: Guarded::new(Vec::new()),
            })
        });
        joined
    }

    /// Lets go of a call, in which a job may have stayed `alone`.
    #[inline(never)]
    pub(super) fn finish_call(&mut self, alone: Option<Attempt>, outcome: Result<&mut dyn Any, JobError>) {
        match alone {
            Some(attempt) => self.finish_attempt(attempt, outcome),
            None => self.finish_gathered(outcome),
        }
        self.worker.engine.jobs.end_call(&self.handle);
    }

    /// Takes the handler's replies as an `Option<Vec<M::Result>>`.
    fn finish_gathered(&mut self, outcome: Result<&mut dyn Any, JobError>) {
        let Some(call) = self.gathered.take() else { return };
        let GatheredCall { gathering, attempts, left_out, spans } = *call;
        drop(spans);
        let (jobs, mut attempts) = (attempts.len(), attempts.into_iter());
        let mut deliver =
            |reply: &mut dyn Any| _ = attempts.next().map(|attempt| self.finish_attempt(attempt, Ok(reply)));
        if let Err(error) = outcome.and_then(|replies| (gathering.split)(replies, jobs, &mut deliver)) {
            attempts.for_each(|attempt| self.finish_attempt(attempt, Err(error.clone())));
        }
        left_out.into_iter().for_each(|attempt| self.finish_attempt(attempt, Err(JobError::Cancelled)));
    }
}

impl GatheredCall {
    /// Puts the first job in, and gives the call's span.
    #[inline(never)]
    pub(super) fn begin(&mut self, first: Attempt, engine: &Engine) -> Option<SenderSpan> {
        self.attempts.insert(0, first);
        self.spans.extend(self.attempts.iter().filter_map(|attempt| engine.jobs.take_span(&attempt.job)));
        engine.status.call_hook("tracing", || SenderSpan::of_call(self.attempts.len(), &self.spans))?
    }
}

impl Runner {
    /// As for one job, a panic of the handler passes through, and the jobs stay for [`Runner::fail`].
    #[inline(never)]
    pub(super) fn call_gathered(&mut self, actor: ActorRef<'_>) {
        let current = &mut self.current;
        let Some(call) = &mut current.gathered else { return };
        let (engine, spares) = (&*current.worker.engine, &mut current.handle.spares);
        let mut messages = Guarded::new(Vec::new());
        for Attempt { job, .. } in &call.attempts {
            let mut boxed = job.call.take_for_handler(job.options.cloner(), spares);
            messages.push(Guarded::new(boxed.as_mut().and_then(|boxed| boxed.take_message())));
            boxed.into_iter().for_each(|boxed| spares.keep(boxed));
        }
        let (now, mut taken, mut kept) = (engine.config.clock.stamp(), messages.iter_mut(), Vec::new());
        let is_left_out = |attempt: &mut Attempt| {
            let message = taken.next().filter(|message| {
                engine.jobs.enter_call(current.worker.id, attempt, now) && message.is_some()
            });
            message.map(|message| kept.extend(Option::take(message))).is_none()
        };
        call.left_out.extend(call.attempts.extract_if(.., is_left_out));
        drop(messages);

        current.handle.note_handler(false);
        if kept.is_empty() {
            self.fail(JobError::Cancelled);
        } else if let Step::Pending(response) =
            (call.gathering.combine)(kept).run_one(actor, &mut |replies| current.finish(Ok(replies)))
        {
            self.stage = Stage::Responding(Guarded::new(response));
        }
        self.release_job();
        self.current.handle.note_handler(self.has_job());
    }
}
