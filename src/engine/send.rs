//! The typed doors into the engine: a message goes in as a plain job if it can, and as a ticket if not.

use std::any::{TypeId, type_name};
use std::sync::Arc;

use actix::dev::OneshotSender;
use actix::{Actor, Context, Handler, Message};

use super::{Engine, Terms};
use crate::error::{JobError, Refusal, Refused};
use crate::job::{JobRecord, Listener, RawOptions};
use crate::queue::Messages;
use crate::report::{DeadLetter, JobInfo, JobState};

impl Engine {
    /// Sends a job that nobody waits for. It passes the capacity if the overflow policy lets it, and
    /// is a dead letter if it is refused.
    #[inline]
    pub(crate) fn tell<W, M>(self: &Arc<Self>, message: M, options: Option<Box<RawOptions>>, terms: Terms)
    where
        W: Actor<Context = Context<W>> + Handler<M>,
        M: Message<Result: Send> + Send + 'static,
    {
        let terms = Terms { bounded: terms.bounded && self.bounds_every_job(), ..terms };
        if options.is_some() || self.steers(TypeId::of::<M>()) {
            let record = self.record::<W, M>(message, options, Listener::Nobody, None);
            if let Err(refusal) = self.offer(&record, terms) {
                self.count_refusal();
                self.dead_letter(self.letter(&record, JobError::Refused(refusal)));
            }
        } else if let Err(Refused { reason, message }) = self.tell_plain::<W, M>(message, terms) {
            self.count_refusal();
            let job = JobInfo::plain(0, type_name::<M>(), JobState::Ended, 0);
            self.dead_letter(DeadLetter {
                reason: JobError::Refused(reason),
                job,
                message: Some(Box::new(message)),
                reply: None,
            });
        }
    }

    /// Sends a job that nobody waits for. A refused one comes back.
    #[inline]
    pub(crate) fn try_tell<W, M>(
        self: &Arc<Self>,
        message: M,
        options: Option<Box<RawOptions>>,
        terms: Terms,
    ) -> Result<(), Refused<M>>
    where
        W: Actor<Context = Context<W>> + Handler<M>,
        M: Message<Result: Send> + Send + 'static,
    {
        self.try_tell_uncounted::<W, M>(message, options, terms).inspect_err(|_| self.count_refusal())
    }

    #[inline]
    fn try_tell_uncounted<W, M>(
        self: &Arc<Self>,
        message: M,
        options: Option<Box<RawOptions>>,
        terms: Terms,
    ) -> Result<(), Refused<M>>
    where
        W: Actor<Context = Context<W>> + Handler<M>,
        M: Message<Result: Send> + Send + 'static,
    {
        if options.is_none() && !self.steers(TypeId::of::<M>()) {
            return self.tell_plain::<W, M>(message, terms);
        }
        let record = self.record::<W, M>(message, options, Listener::Nobody, None);
        self.offer(&record, terms).map_err(|reason| record.refused(reason))
    }

    #[inline]
    fn tell_plain<W, M>(&self, message: M, terms: Terms) -> Result<(), Refused<M>>
    where
        W: Actor<Context = Context<W>> + Handler<M>,
        M: Message + Send + 'static,
    {
        match self.admit(1, terms, false) {
            Ok(admitted) => {
                self.place_from(
                    terms.from,
                    Messages::<W, _>::new(admitted.first, std::iter::once(message)),
                    admitted.for_free_worker,
                );
                Ok(())
            }
            Err(reason) => Err(Refused { reason, message }),
        }
    }

    /// Sends the messages as jobs that nobody waits for, and leaves those that are refused.
    /// The caller counts the refusal, if it does not try again.
    pub(crate) fn try_tell_all<W, M>(
        self: &Arc<Self>,
        messages: &mut Vec<M>,
        terms: Terms,
    ) -> Result<(), Refusal>
    where
        W: Actor<Context = Context<W>> + Handler<M>,
        M: Message<Result: Send> + Send + 'static,
    {
        if self.steers(TypeId::of::<M>()) || !self.places_runs_whole() {
            let mut rest = std::mem::take(messages).into_iter();
            let sent = rest.try_for_each(|message| self.try_tell_uncounted::<W, M>(message, None, terms));
            return sent.map_err(|refused| {
                messages.extend(std::iter::once(refused.message).chain(rest));
                refused.reason
            });
        }
        while !messages.is_empty() {
            let admitted = self.admit(messages.len(), terms, false)?;
            self.place_from(
                terms.from,
                Messages::<W, _>::new(admitted.first, messages.drain(..admitted.count)),
                admitted.for_free_worker,
            );
        }
        Ok(())
    }

    /// Makes the ticket for a job, to be offered next.
    #[inline]
    pub(crate) fn record<W, M>(
        &self,
        message: M,
        options: Option<Box<RawOptions>>,
        listener: Listener,
        relay: Option<OneshotSender<M::Result>>,
    ) -> Arc<JobRecord>
    where
        W: Actor<Context = Context<W>> + Handler<M>,
        M: Message<Result: Send> + Send + 'static,
    {
        let steered = options.is_some() || self.steers(TypeId::of::<M>());
        let plan = steered.then(|| self.plan(options.map(|options| *options).unwrap_or_default(), &message));
        JobRecord::new::<W, M>(message, plan, listener, relay)
    }
}
