//! The task that talks to the server for one source.
//!
//! It is a task of its own so that jobs stay alive however rarely `serve` is polled, and are given back
//! even when `serve` is dropped.
//!
//! 1. The source orders a fetch of no more jobs than the pool has room for. The link sends one pull,
//!    passes on what comes, and reports the fetch done. Room that appears meanwhile makes the next batch.
//! 2. From its arrival to its verdict a job is *held*: the link tells the server that it is in progress.
//! 3. On `Close`, the link first gives up its inbox, so that what it gives back cannot return to it.
//! 4. When the source hangs up, the link finishes its errands, and makes sure that the server has heard.

use std::collections::HashMap;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use async_nats::jetstream::AckKind;
use async_nats::{Message, StatusCode, Subject, Subscriber};
use futures::future::{BoxFuture, Either, select};
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};
use tokio::sync::oneshot;
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

use super::broker::{Broker, LONGEST};
use super::note::{Note, needs_review};
use super::verdict::{Delivery, Errand, Verdict};
use super::wire::{Key, Packet, Tag, reply_token};
use crate::clock::{Alarm, later};
use crate::policy::Retry;

/// How long a pull waits on the server. One that is unanswered for twice as long is taken as lost.
///
/// It is out of step with round delays, such as [`RESPITE`](super::verdict::RESPITE), because a job's
/// delay and the next pull begin together. If a job falls due just as the only pull expires,
/// nats-server 2.9 puts it off for a whole `ack_wait`, and sends its latest job again as if it were new.
const PULL_EXPIRY: Duration = Duration::from_millis(1700);

/// How long a closing link waits for each answer of the server.
const ANSWER_WAIT: Duration = Duration::from_secs(1);

/// The pause after a pull that could not be made.
const PULL_PAUSE: Duration = Duration::from_millis(250);

/// The most jobs in one pull.
const LARGEST_PULL: usize = 1024;

/// How the server ends a pull that has too few bytes left for the next job.
const OUT_OF_BYTES: &str = "Message Size Exceeds MaxBytes";

/// No fetch is reported done while so many errands are open, so that bad jobs cannot pile up here.
const MOST_ERRANDS: usize = 256;

/// How long a link whose source has hung up waits for a server that does not answer.
const LAST_WAIT: Duration = Duration::from_secs(5);

/// The warning of a link that ends with no sign that its last acknowledgements have arrived.
const UNHEARD: &str = "the server may not have heard how the last jobs ended, so they may be delivered again";

/// From the source to the link.
pub(super) enum Order {
    Fetch(usize),
    Succeeded(Delivery, Option<Packet>),
    Errand(Delivery, Errand),
    Close,
}

/// From the link to the source.
pub(super) enum Arrival {
    Job(Delivery),
    /// A job that has to run alone.
    Suspect(Delivery),
    /// The answer to [`Errand::Mark`]: the job, unless it had to be given up.
    Marked(Option<Delivery>),
    FetchDone,
}

/// The source's end of the link. Dropping it hangs up.
pub(super) struct Line {
    orders: UnboundedSender<Order>,
    pub(super) arrivals: UnboundedReceiver<Arrival>,
    /// Starts [`LAST_WAIT`] when dropped, even if the link is held up in a send.
    _alive: oneshot::Sender<()>,
}

impl Line {
    pub(super) fn open(broker: &Arc<Broker>, retry: Retry) -> (Self, JoinHandle<()>) {
        let (orders, order_inbox) = unbounded_channel();
        let (arrival_outbox, arrivals) = unbounded_channel();
        let (_alive, hung_up) = oneshot::channel();
        let link = Link::run(Arc::clone(broker), retry, order_inbox, arrival_outbox);
        let own = Arc::clone(broker);
        let task = broker.runtime.spawn(async move {
            if let Either::Right(_) = select(pin!(link), pin!(hung_up.then(|_| sleep(LAST_WAIT)))).await {
                own.warn(UNHEARD, &"it did not answer in time");
            }
        });
        (Self { orders, arrivals, _alive }, task)
    }

    /// If the link has gone with its runtime, the server delivers the job again.
    pub(super) fn order(&self, order: Order) {
        let _ = self.orders.send(order);
    }
}

/// A pull that the server has not finished with.
struct Pull {
    asked: usize,
    left: usize,
    given_up_at: Option<Instant>,
}

enum Event {
    Order(Option<Order>),
    Message(Option<Message>),
    Decided(Option<(Delivery, Verdict)>),
    PullGivenUp,
    KeepAlive,
}

struct Link {
    broker: Arc<Broker>,
    retry: Retry,
    /// `None` once the source has hung up.
    orders: Option<UnboundedReceiver<Order>>,
    arrivals: UnboundedSender<Arrival>,
    /// `None` once closed.
    inbox: Option<Subscriber>,
    inbox_prefix: String,
    /// Numbers the pulls, so that the end of an old one is not taken for the end of the latest.
    pulls: u64,
    pull: Option<Pull>,
    /// Whether the source waits for [`Arrival::FetchDone`].
    fetching: bool,
    /// Whether the latest pull was refused, which is logged once for each spell.
    refused: bool,
    /// Where the latest delivery of each held job is acknowledged.
    held: HashMap<Key, Subject>,
    /// Held jobs that the source does not know of yet, but that take up its room.
    reviews: FuturesUnordered<BoxFuture<'static, (Delivery, Verdict)>>,
    errands: FuturesUnordered<BoxFuture<'static, Option<(Delivery, Verdict)>>>,
    /// The job whose [`Errand::Mark`] is open.
    marking: Option<Key>,
    keep_alive_at: Option<Instant>,
    keep_alive_alarm: Alarm,
    pull_alarm: Alarm,
}

impl Link {
    async fn run(
        broker: Arc<Broker>,
        retry: Retry,
        orders: UnboundedReceiver<Order>,
        arrivals: UnboundedSender<Arrival>,
    ) {
        let inbox_prefix = broker.client.new_inbox();
        let inbox = match broker.client.subscribe(format!("{inbox_prefix}.*")).await {
            Ok(inbox) => inbox,
            Err(error) => return broker.warn("cannot serve the queue", &error),
        };
        let mut link = Self {
            broker,
            retry,
            orders: Some(orders),
            arrivals,
            inbox: Some(inbox),
            inbox_prefix,
            pulls: 0,
            pull: None,
            fetching: false,
            refused: false,
            held: HashMap::new(),
            reviews: FuturesUnordered::new(),
            errands: FuturesUnordered::new(),
            marking: None,
            keep_alive_at: None,
            keep_alive_alarm: Alarm::default(),
            pull_alarm: Alarm::default(),
        };
        while link.orders.is_some() || !link.errands.is_empty() || !link.reviews.is_empty() {
            match poll_fn(|cx| link.poll_event(cx)).await {
                Event::Order(Some(order)) => link.obey(order).await,
                Event::Order(None) => link.orders = None,
                Event::Message(Some(message)) => link.receive(message),
                Event::Message(None) => {
                    return link.broker.warn("cannot serve the queue", &"the client closed");
                }
                Event::Decided(Some((job, verdict))) => link.carry_out(job, verdict).await,
                Event::Decided(None) => {}
                Event::PullGivenUp => link.pull = None,
                Event::KeepAlive => link.keep_alive().await,
            }
            if link.fetching
                && link.pull.is_none()
                && link.reviews.is_empty()
                && link.errands.len() < MOST_ERRANDS
            {
                link.fetching = false;
                link.tell(Arrival::FetchDone);
            }
        }
        if !link.round_trip().await {
            link.broker.warn(UNHEARD, &"it did not answer");
        }
    }

    fn poll_event(&mut self, cx: &mut Context<'_>) -> Poll<Event> {
        if self.keep_alive_alarm.rings(self.keep_alive_at, cx) {
            return Poll::Ready(Event::KeepAlive);
        }
        if let Some(Poll::Ready(order)) = self.orders.as_mut().map(|orders| orders.poll_recv(cx)) {
            return Poll::Ready(Event::Order(order));
        }
        if let Some(Poll::Ready(message)) = self.inbox.as_mut().map(|inbox| inbox.poll_next_unpin(cx)) {
            return Poll::Ready(Event::Message(message));
        }
        if let Poll::Ready(Some(decided)) = self.reviews.poll_next_unpin(cx) {
            return Poll::Ready(Event::Decided(Some(decided)));
        }
        if let Poll::Ready(Some(decided)) = self.errands.poll_next_unpin(cx) {
            return Poll::Ready(Event::Decided(decided));
        }
        if self.pull_alarm.rings(self.pull.as_ref().and_then(|pull| pull.given_up_at), cx) {
            return Poll::Ready(Event::PullGivenUp);
        }
        Poll::Pending
    }

    async fn obey(&mut self, order: Order) {
        match order {
            Order::Fetch(jobs) => self.fetch(jobs.min(LARGEST_PULL)).await,
            Order::Succeeded(job, reply) => self.carry_out(job, Verdict::Ack(reply)).await,
            Order::Errand(job, errand) => self.begin(job, errand),
            Order::Close => self.close().await,
        }
    }

    async fn fetch(&mut self, jobs: usize) {
        self.fetching = true;
        self.pulls += 1;
        // A client that is not connected would save pulls up, and send them all when it is.
        let sent = self.broker.is_connected()
            && self.broker.pull(self.pull_inbox(), jobs, PULL_EXPIRY).await.is_ok();
        let patience = if sent { 2 * PULL_EXPIRY } else { PULL_PAUSE };
        self.pull = Some(Pull { asked: jobs, left: jobs, given_up_at: after(patience) });
    }

    fn pull_inbox(&self) -> String {
        format!("{}.{}", self.inbox_prefix, self.pulls)
    }

    fn receive(&mut self, mut message: Message) {
        let Some((tag, ack)) = message.reply.take().and_then(|ack| Some((Tag::parse(&ack)?, ack))) else {
            return self.receive_status(&message);
        };
        self.refused = false;
        self.pull.take_if(|pull| {
            pull.left -= 1;
            pull.left == 0
        });
        if self.keep_alive_at.is_none() {
            self.keep_alive_at = after(self.broker.ack_wait / 3);
        }
        // After an outage the server may send a job that is still here. Once is enough.
        if self.held.insert(tag.key, ack).is_some() {
            return;
        }
        let job = Delivery { tag, message: Box::new(message) };
        if needs_review(tag, self.retry.attempts) {
            self.reviews.push(Errand::Review.run(Arc::clone(&self.broker), self.retry, job).boxed());
        } else {
            self.tell(Arrival::Job(job));
        }
    }

    fn receive_status(&mut self, message: &Message) {
        let Some(status) = message.status.filter(|_| *message.subject == *self.pull_inbox()) else { return };
        // With no job at all it is a refusal, or the link would spin.
        let filled = message.description.as_deref() == Some(OUT_OF_BYTES)
            && self.pull.as_ref().is_some_and(|pull| pull.left < pull.asked);
        if status == StatusCode::TIMEOUT || filled {
            self.refused = false;
            self.pull = None;
        } else if let Some(pull) = &mut self.pull {
            pull.given_up_at = after(PULL_PAUSE);
            if !std::mem::replace(&mut self.refused, true) {
                let description = message.description.as_deref().unwrap_or("no such consumer");
                self.broker
                    .warn("cannot pull jobs, but will keep trying", &format!("{status} {description}"));
            }
        }
    }

    /// Passes something to the source, or gives the job back if the source has closed.
    fn tell(&mut self, arrival: Arrival) {
        if let Some(job) = self.arrivals.send(arrival).err().and_then(|unsent| unsent.0.into_job()) {
            self.begin(job, Errand::GiveBack(Duration::ZERO));
        }
    }

    fn begin(&mut self, job: Delivery, errand: Errand) {
        if matches!(errand, Errand::Mark) {
            self.marking = Some(job.tag.key);
        }
        self.errands.push(errand.run(Arc::clone(&self.broker), self.retry, job).map(Some).boxed());
    }

    async fn carry_out(&mut self, job: Delivery, verdict: Verdict) {
        let Tag { key, deliveries } = job.tag;
        let was_marking = self.marking.take_if(|marking| *marking == key).is_some();
        let kind = match verdict {
            Verdict::Run => return self.tell(Arrival::Job(job)),
            Verdict::RunAlone => return self.tell(Arrival::Suspect(job)),
            Verdict::Marked => return self.tell(Arrival::Marked(Some(job))),
            Verdict::Nak(delay) => AckKind::Nak((!delay.is_zero()).then(|| delay.min(LONGEST))),
            Verdict::Ack(reply) => {
                // The reply goes first: dying between the two then repeats it, and does not lose it.
                if let Some((token, Packet { headers, payload })) = reply_token(&job.message).zip(reply) {
                    let subject = self.broker.reply_subject(token);
                    if let Err(error) =
                        self.broker.client.publish_with_headers(subject, headers, payload).await
                    {
                        self.broker.warn("cannot send a reply", &error);
                    }
                }
                if deliveries > 1 {
                    let broker = Arc::clone(&self.broker);
                    self.errands.push(async move { Note::erase(&broker, key).map(|()| None).await }.boxed());
                }
                AckKind::Ack
            }
        };
        if was_marking {
            self.tell(Arrival::Marked(None));
        }
        if let Some(ack) = self.held.remove(&key) {
            acknowledge(&self.broker, ack, kind).await;
        }
    }

    async fn keep_alive(&mut self) {
        if self.broker.is_connected() {
            for ack in self.held.values() {
                acknowledge(&self.broker, ack.clone(), AckKind::Progress).await;
            }
        }
        self.keep_alive_at = after(self.broker.ack_wait / 3).filter(|_| !self.held.is_empty());
    }

    /// Step 3.
    async fn close(&mut self) {
        let Some(mut inbox) = self.inbox.take() else { return };
        if self.pull.take().is_some() {
            // Lets jobs that are on their way arrive. Any that do not are delivered again after `ack_wait`.
            self.round_trip().await;
        }
        let drained = async {
            let _ = inbox.drain().await;
            while let Some(message) = inbox.next().await {
                self.receive(message);
            }
        };
        let _ = timeout(ANSWER_WAIT, drained).await;
    }

    /// Waits until the server has read all that was sent to it, and says whether it has. A flush only
    /// hands it to the system.
    async fn round_trip(&mut self) -> bool {
        self.broker.is_connected() && matches!(timeout(ANSWER_WAIT, self.broker.lag()).await, Ok(Ok(_)))
    }
}

impl Arrival {
    pub(super) fn into_job(self) -> Option<Delivery> {
        match self {
            Self::Job(job) | Self::Suspect(job) => Some(job),
            Self::Marked(job) => job,
            Self::FetchDone => None,
        }
    }
}

/// Waits for no answer: if an acknowledgement is lost, the job is delivered again.
async fn acknowledge(broker: &Broker, subject: Subject, kind: AckKind) {
    let _ = broker.client.publish(subject, kind.into()).await;
}

/// The moment `delay` from now, on the clock of the link's runtime.
fn after(delay: Duration) -> Option<Instant> {
    later(tokio::time::Instant::now().into_std(), delay)
}
