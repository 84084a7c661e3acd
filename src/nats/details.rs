//! A job together with what the queue knows of it.

use actix::Message;
use serde::de::DeserializeOwned;

use super::headers::Labels;

/// A job with its attempt and its sender's labels, from [`QueueSource::with_details`](super::QueueSource::with_details).
///
/// It is a message with the job's own reply. The pool's `options` for it are those of `Delivered<M>`.
///
/// ```
/// use actix::prelude::*;
/// use actix_pool::nats::Delivered;
///
/// #[derive(Message, serde::Deserialize)]
/// #[rtype(result = "()")]
/// struct Mail(String);
///
/// struct Mailer;
/// impl Actor for Mailer { type Context = Context<Self>; }
///
/// impl Handler<Delivered<Mail>> for Mailer {
///     type Result = ();
///     fn handle(&mut self, mail: Delivered<Mail>, _: &mut Context<Self>) {
///         println!("attempt {} for {} in {:?}", mail.attempt, mail.job.0, mail.header("traceparent"));
///     }
/// }
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Delivered<M> {
    /// The job as it was published.
    pub job: M,
    /// Which attempt this is across all processes, from 1.
    ///
    /// A delivery that was given back does not count. One that was lost with its process does, since the
    /// job may have run, though it does not use up the source's attempts.
    pub attempt: usize,
    /// Its [id](super::Outgoing::id).
    pub id: Option<String>,
    /// Its [tenant](super::Outgoing::tenant).
    pub tenant: Option<String>,
    /// Its sender's [headers](super::Outgoing::header), sorted by name.
    pub headers: Vec<(String, String)>,
}

impl<M> Delivered<M> {
    /// A first attempt with no labels, for sending a job to the same handler without a queue.
    pub fn new(job: M) -> Self {
        Self { job, attempt: 1, id: None, tenant: None, headers: Vec::new() }
    }

    /// The first value of a header. Names are case-sensitive.
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.iter().find(|header| header.0 == name).map(|header| header.1.as_str())
    }
}

impl<M: Message> Message for Delivered<M> {
    type Result = M::Result;
}

/// A message that a source can make of a delivery. Users cannot name it.
pub trait FromDelivery {
    /// What the JSON holds.
    type Payload: DeserializeOwned;

    /// Makes the message.
    fn assemble(payload: Self::Payload, delivery: &async_nats::Message, attempt: usize) -> Self;
}

impl<M: DeserializeOwned> FromDelivery for M {
    type Payload = M;

    fn assemble(payload: M, _: &async_nats::Message, _: usize) -> M {
        payload
    }
}

impl<M: DeserializeOwned> FromDelivery for Delivered<M> {
    type Payload = M;

    fn assemble(job: M, delivery: &async_nats::Message, attempt: usize) -> Self {
        let Labels { id, tenant, headers } = Labels::of_job(delivery);
        Self { job, attempt, id, tenant, headers }
    }
}
