//! The typed doors into the engine: a message goes in as a plain job if it can, and with a record if not.

use std::any::{Any, TypeId, type_name};
use std::sync::Arc;

use actix::dev::OneshotSender;
use actix::{Actor, Context, Handler, Message};

use super::Jobs;
use crate::clock::Nanos;
use crate::engine::admission::Terms;
use crate::error::{JobError, Refusal, Refused};
use crate::guard::catch;
use crate::job::{Category, JobRecord, Listener, Needs, RawOptions, ResolvedOptions, SenderSpan};
use crate::policy::{Dispatch, Share};
use crate::queue::Messages;
use crate::report::{DeadLetter, JobInfo, JobState};
use crate::sync::Mutex;

impl Jobs {
    /// Sends a job that nobody waits for. It passes the capacity if the overflow policy lets it, and
    /// is a dead letter if it is refused.
    #[inline]
    pub(crate) fn tell<W, M>(self: &Arc<Self>, message: M, options: RawOptions, terms: Terms)
    where
        W: Actor<Context = Context<W>> + Handler<M>,
        M: Message<Result: Send> + Send + 'static,
    {
        let terms = Terms { bounded: terms.bounded && self.config.bounds_every_job(), ..terms };
        let span = SenderSpan::current();
        if !(self.is_plain::<M>(&options) && span.is_none()) {
            if let Err((job, refusal)) = self.tell_with_record::<W, M>(message, options, span, terms) {
                self.report_refusal(self.letter(&job, JobError::Refused(refusal)));
            }
        } else if let Err(Refused { reason, message }) = self.tell_plain::<W, M>(message, terms) {
            let job = JobInfo::plain(0, type_name::<M>(), JobState::Ended, 0);
            let reason = JobError::Refused(reason);
            self.report_refusal(DeadLetter { reason, job, message: Some(Box::new(message)), reply: None });
        }
    }

    #[cold]
    fn report_refusal(&self, letter: DeadLetter) {
        self.status.count_refusal();
        self.status.dead_letter(letter);
    }

    /// Sends a job that nobody waits for. A refused one comes back, and the caller counts the refusal, if it does
    /// not try again.
    #[inline]
    pub(crate) fn try_tell<W, M>(
        self: &Arc<Self>,
        message: M,
        options: RawOptions,
        terms: Terms,
    ) -> Result<(), Refused<M>>
    where
        W: Actor<Context = Context<W>> + Handler<M>,
        M: Message<Result: Send> + Send + 'static,
    {
        let span = SenderSpan::current();
        if self.is_plain::<M>(&options) && span.is_none() {
            return self.tell_plain::<W, M>(message, terms);
        }
        self.tell_with_record::<W, M>(message, options, span, terms)
            .map_err(|(job, reason)| job.refused(reason))
    }

    // This and `tell_plain` stay out of line, so that the choice between them can be inlined.
    #[inline(never)]
    fn tell_with_record<W, M>(
        self: &Arc<Self>,
        message: M,
        options: RawOptions,
        span: Option<SenderSpan>,
        terms: Terms,
    ) -> Result<(), (Arc<JobRecord>, Refusal)>
    where
        W: Actor<Context = Context<W>> + Handler<M>,
        M: Message<Result: Send> + Send + 'static,
    {
        let options = self.resolve(options, &message);
        let job = JobRecord::new::<W, M>(message, options, span, Listener::Nobody, None);
        self.offer(&job, terms).map_err(|refusal| (job, refusal))
    }

    #[inline]
    fn is_plain<M: 'static>(&self, options: &RawOptions) -> bool {
        options.is_empty() && !self.config.times_all && self.config.options_for(TypeId::of::<M>()).is_none()
    }

    #[inline(never)]
    fn tell_plain<W, M>(&self, message: M, terms: Terms) -> Result<(), Refused<M>>
    where
        W: Actor<Context = Context<W>> + Handler<M>,
        M: Message + Send + 'static,
    {
        match self.admit(1, terms, Needs::default) {
            Ok(admitted) => {
                let jobs = Messages::<W, _>::new(admitted.first, std::iter::once(message));
                self.end_rejected(self.queues.push(jobs, terms.from, admitted.for_free_worker));
                Ok(())
            }
            Err(reason) => Err(Refused { reason, message }),
        }
    }

    /// As [`Jobs::try_tell`] for each message. It leaves those that are refused.
    pub(crate) fn try_tell_all<W, M>(
        self: &Arc<Self>,
        messages: &mut Vec<M>,
        terms: Terms,
    ) -> Result<(), Refusal>
    where
        W: Actor<Context = Context<W>> + Handler<M>,
        M: Message<Result: Send> + Send + 'static,
    {
        let go_together = self.config.keeps_runs_together() || self.config.dispatch == Dispatch::Shared;
        if !(go_together && self.is_plain::<M>(&RawOptions::NONE) && SenderSpan::current().is_none()) {
            let mut rest = std::mem::take(messages).into_iter();
            let sent = rest.try_for_each(|message| self.try_tell::<W, M>(message, RawOptions::NONE, terms));
            return sent.map_err(|refused| {
                messages.extend(std::iter::once(refused.message).chain(rest));
                refused.reason
            });
        }
        while !messages.is_empty() {
            let admitted = self.admit(messages.len(), terms, Needs::default)?;
            let jobs = Messages::<W, _>::new(admitted.first, messages.drain(..admitted.count));
            self.end_rejected(self.queues.push(jobs, terms.from, admitted.for_free_worker));
        }
        Ok(())
    }

    /// Sends a job that somebody waits for. A refusal is in the record.
    #[inline]
    pub(crate) fn ask<W, M>(
        self: &Arc<Self>,
        message: M,
        options: RawOptions,
        (listener, relay): (Listener, Option<OneshotSender<M::Result>>),
        terms: Terms,
    ) -> Arc<JobRecord>
    where
        W: Actor<Context = Context<W>> + Handler<M>,
        M: Message<Result: Send> + Send + 'static,
    {
        let options = self.resolve(options, &message);
        let job = JobRecord::new::<W, M>(message, options, SenderSpan::current(), listener, relay);
        let _ = self.offer(&job, terms);
        job
    }

    /// The workers that a broadcast goes to.
    pub(crate) fn open_workers(&self) -> Vec<usize> {
        self.workers.open_ids()
    }

    /// Settles a job's options against its type's and the pool's. Runs users' code.
    #[inline(always)]
    fn resolve(&self, options: RawOptions, message: &dyn Any) -> ResolvedOptions {
        if options.is_empty() && !self.config.adds_options() {
            return ResolvedOptions::of_pool(self.config.times_all, self.config.job_timeout);
        }
        self.resolve_fully(options, message)
    }

    #[inline(never)]
    fn resolve_fully(&self, mut options: RawOptions, message: &dyn Any) -> ResolvedOptions {
        let config = &*self.config;
        let of_type = config.options_for(message.type_id());
        let is_timed = config.times_all || of_type.is_some() || !options.is_empty();
        if of_type.is_some() || options.rare.is_some() || config.users.router.is_some() {
            self.resolve_rare(&mut options, of_type, message);
        }
        if options.tenant.is_some() || config.users.tenants.is_some() {
            self.resolve_tenant(&mut options);
        }
        ResolvedOptions {
            is_timed,
            may_be_held: options.may_be_held(|category| config.limit_of(category).is_some()),
            timeout: options.timeout.or(config.job_timeout).map_or(Nanos::NEVER, Nanos::limit),
            key: options.key,
            priority: options.priority.unwrap_or_default(),
            has_span: false,
            tenant: options.tenant,
            rare: options.rare,
        }
    }

    /// Asks for the tenant's share. A copy of a broadcast is no tenant's.
    fn resolve_tenant(&self, options: &mut RawOptions) {
        if !self.queues.has_tenants() {
            self.begin_sharing_fairly();
        }
        let is_broadcast = options.rare.as_ref().is_some_and(|rare| rare.only_on.is_some());
        if let Some(share_of) = self.config.users.tenants.as_ref().filter(|_| !is_broadcast) {
            let name = options.tenant.as_ref().map_or("", |tenant| tenant.name());
            let share = self.status.call_hook("tenants", || share_of(name));
            match share
                .ok_or("the tenants function panicked")
                .and_then(|share| share.problem().map_or(Ok(share), Err))
            {
                Ok(share) if options.tenant.is_none() && share == Share::default() => {}
                Ok(share) => options.tenant.get_or_insert_default().share = share,
                Err(fault) => options.rare().fault = Some(fault),
            }
        }
    }

    fn resolve_rare(&self, options: &mut RawOptions, of_type: Option<&RawOptions>, message: &dyn Any) {
        of_type.inspect(|of_type| options.inherit(of_type));
        if let Some(worker) = self.queues.ask_router(message) {
            options.rare().route = Some(worker as u32);
        }
        if let gathering @ Some(_) = self.config.gathering_of(message.type_id()) {
            options.rare().gathering = gathering;
        }
        let Some(rare) = &mut options.rare else { return };
        if rare.only_on.is_some() {
            (options.key, rare.key_by, rare.id, rare.gathering) = (None, None, None, None);
            (options.tenant, rare.tenant_by) = (None, None);
        }
        if let Some(key_of) = &rare.key_by {
            let key = catch(|| key_of(message));
            rare.fault = key.is_err().then_some("the key_by function panicked");
            options.key = key.unwrap_or_default();
        }
        if let Some(tenant_of) = &rare.tenant_by {
            let tenant = catch(|| tenant_of(message));
            rare.fault = rare.fault.or(tenant.is_err().then_some("the tenant_by function panicked"));
            options.tenant = tenant.unwrap_or_default();
        }
        if rare.deadline.or(rare.delay).is_some() {
            rare.sent = self.config.clock.stamp();
        }
        rare.counted_in = rare.category.as_ref().map(|name| {
            let new = || Arc::new(Category { limit: self.config.limit_of(name), stats: Mutex::default() });
            Arc::clone(&self.categories.entry(Arc::clone(name)).or_insert_with(new))
        });
    }
}
