//! The receiving end of a pool's `Addr`.
//!
//! The pool keeps it, and not the supervisor's context, for one reason: a control call must come
//! after the jobs that were sent to the `Addr` before it. So the caller first moves those jobs out
//! of the actix mailbox and counts them as in transit, which keeps the pool from coming to rest.

use std::collections::VecDeque;
use std::task::{Context, Poll, Waker};

use actix::Addr;
use actix::dev::Envelope;
use actix::dev::channel::{AddressReceiver, channel};
use futures::StreamExt;

use super::PoolSupervisor;
use crate::engine::Engine;
use crate::sync::{Mutex, MutexGuard};

/// A message, and whether it was sent before any close or drain.
pub(super) type Arrival<W> = (Envelope<PoolSupervisor<W>>, bool);

pub(crate) struct Inlet<W: 'static>(Mutex<Queues<W>>);

struct Queues<W: 'static> {
    /// `None` once the pool has ended.
    mailbox: Option<AddressReceiver<PoolSupervisor<W>>>,
    in_transit: VecDeque<Arrival<W>>,
}

impl<W: 'static> Inlet<W> {
    /// The mailbox has no bound: actix can leave a request to a full one waiting for ever.
    pub(super) fn new() -> (Self, Addr<PoolSupervisor<W>>) {
        let (sender, mailbox) = channel(0);
        (Self(Mutex::new(Queues { mailbox: Some(mailbox), in_transit: VecDeque::new() })), Addr::new(sender))
    }

    fn of(engine: &Engine) -> MutexGuard<'_, Queues<W>> {
        engine.inlet.downcast_ref::<Self>().expect("a Pool<W> has an inlet for W").0.lock()
    }

    pub(crate) fn addr(engine: &Engine) -> Addr<PoolSupervisor<W>> {
        Self::of(engine).mailbox.as_ref().map_or_else(|| Self::new().1, |mailbox| Addr::new(mailbox.sender()))
    }

    /// Puts every message that has been sent so far in transit.
    pub(crate) fn flush(engine: &Engine) {
        let mut queues = Self::of(engine);
        if queues.mailbox.as_ref().is_none_or(AddressReceiver::is_empty) {
            return;
        }
        while let Some(arrival) = queues.receive(engine, &mut Context::from_waker(Waker::noop())) {
            queues.in_transit.push_back(arrival);
        }
        drop(queues);
        // The supervisor also has to put its waker back.
        engine.status.notify_supervisor();
    }

    /// The next message. It counts as in transit until the caller says otherwise.
    pub(super) fn next(engine: &Engine, cx: &mut Context<'_>) -> Option<Arrival<W>> {
        let mut queues = Self::of(engine);
        queues.in_transit.pop_front().or_else(|| queues.receive(engine, cx))
    }

    /// Whether the last handle and address are gone.
    pub(super) fn is_deserted(engine: &Engine) -> bool {
        Self::of(engine).mailbox.as_ref().is_some_and(|mailbox| !mailbox.connected())
    }

    /// Disconnects every address.
    pub(super) fn close(engine: &Engine) {
        let mailbox = Self::of(engine).mailbox.take();
        crate::guard::discard(mailbox);
    }

    /// An inlet that no message ever reaches.
    pub(crate) fn closed() -> Self {
        Self(Mutex::new(Queues { mailbox: None, in_transit: VecDeque::new() }))
    }
}

impl<W: 'static> Queues<W> {
    fn receive(&mut self, engine: &Engine, cx: &mut Context<'_>) -> Option<Arrival<W>> {
        let Poll::Ready(Some(envelope)) = self.mailbox.as_mut()?.poll_next_unpin(cx) else { return None };
        Some((envelope, engine.status.begin_transit()))
    }
}
