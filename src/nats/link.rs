//! The task that talks to the server for one source.
//!
//! It is a task of its own so that jobs stay alive however rarely `serve` is polled, and are given back
//! even when `serve` is dropped.
//!
//! 1. The source orders a fetch of no more jobs than the pool has room for. The link sends one pull,
//!    passes on what comes, and reports the fetch done. Room that appears meanwhile makes the next batch.
//! 2. From its arrival to its verdict a job is *held*: the link tells the server that it is in progress.
//! 3. On `Close`, the link sees its pull out and gives up its inbox, and only then gives jobs back. A pull cannot
//!    be withdrawn: a server with leaf nodes or gateways fills it for 2 s, even if nobody listens.
//! 4. When the source hangs up, the link finishes its errands, and makes sure that the server has heard.
//!
//! For as long as it lives, a second task [watches](watch) over the queue and moves the jobs that fall due.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use async_nats::jetstream::AckKind;
use async_nats::{Message, Subscriber};
use futures::future::{BoxFuture, Either, join3, select};
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};
use tokio::sync::{Notify, oneshot};
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

use super::broker::Broker;
use super::delayed::move_due_jobs;
use super::headers::is_stripped;
use super::held::{Due, Held};
use super::note::Note;
use super::overdue::renew_overdue_jobs;
use super::pull::{Doubt, Puller};
use super::settings::{Consumer, LONGEST};
use super::tag::{Key, Tag};
use super::verdict::{Delivery, Errand, Verdict};
use super::watch::watch;
use super::wire::{Packet, reply_token};
use crate::clock::Alarm;
use crate::policy::Retry;

/// How long a link that ends waits for the server's answer.
const ANSWER_WAIT: Duration = Duration::from_secs(1);

/// No fetch is reported done while so many errands are open, so that bad jobs cannot pile up here.
const MOST_ERRANDS: usize = 256;

/// Nor while so many ended jobs wait to be acknowledged.
const MOST_UNACKNOWLEDGED: usize = 4096;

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
        let (doubt, (link_lives, link_ended)) = (Arc::new(Notify::new()), oneshot::channel::<()>());
        let link = Link::run(Arc::clone(broker), retry, order_inbox, arrival_outbox, Arc::clone(&doubt));
        let own = Arc::clone(broker);
        broker.runtime.spawn(async move {
            select(
                link_ended,
                pin!(join3(watch(&own, &doubt), move_due_jobs(&own), renew_overdue_jobs(&own))),
            )
            .await;
        });
        let own = Arc::clone(broker);
        let task = broker.runtime.spawn(async move {
            let _link_lives = link_lives;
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

enum Event {
    Order(Option<Order>),
    Message(Option<Message>),
    Decided(Option<(Delivery, Verdict)>),
    PullGivenUp,
    Held(Due),
}

struct Link {
    broker: Arc<Broker>,
    retry: Retry,
    /// `None` once the source has hung up.
    orders: Option<UnboundedReceiver<Order>>,
    arrivals: UnboundedSender<Arrival>,
    /// `None` once closed.
    inbox: Option<Subscriber>,
    /// The jobs that wait to be given back, for as long as step 3 takes.
    closing: Option<Vec<(Delivery, Errand)>>,
    puller: Puller,
    /// Calls the watch.
    doubt: Arc<Notify>,
    /// Whether the source waits for [`Arrival::FetchDone`].
    fetching: bool,
    held: Held,
    /// Held jobs that the source does not know of yet, but that take up its room.
    reviews: FuturesUnordered<BoxFuture<'static, (Delivery, Verdict)>>,
    errands: FuturesUnordered<BoxFuture<'static, Option<(Delivery, Verdict)>>>,
    /// The job whose [`Errand::Mark`] is open.
    marking: Option<Key>,
    pull_alarm: Alarm,
}

impl Link {
    async fn run(
        broker: Arc<Broker>,
        retry: Retry,
        orders: UnboundedReceiver<Order>,
        arrivals: UnboundedSender<Arrival>,
        doubt: Arc<Notify>,
    ) {
        let puller = Puller::new(&broker, Consumer::Workers);
        let inbox = match broker.client.subscribe(puller.inboxes()).await {
            Ok(inbox) => inbox,
            Err(error) => return broker.warn("cannot serve the queue", &error),
        };
        let mut link = Self {
            held: Held::new(Arc::clone(&broker)),
            broker,
            retry,
            orders: Some(orders),
            arrivals,
            inbox: Some(inbox),
            closing: None,
            puller,
            doubt,
            fetching: false,
            reviews: FuturesUnordered::new(),
            errands: FuturesUnordered::new(),
            marking: None,
            pull_alarm: Alarm::default(),
        };
        while link.orders.is_some()
            || link.closing.is_some()
            || !link.errands.is_empty()
            || !link.reviews.is_empty()
            || link.held.unacknowledged() > 0
        {
            match poll_fn(|cx| link.poll_event(cx)).await {
                Event::Order(Some(order)) => link.obey(order).await,
                Event::Order(None) => link.orders = None,
                Event::Message(Some(message)) => link.receive(message),
                Event::Message(None) => {
                    return link.broker.warn("cannot serve the queue", &"the client closed");
                }
                Event::Decided(Some((job, verdict))) => link.carry_out(job, verdict).await,
                Event::Decided(None) => {}
                Event::PullGivenUp => {
                    let doubt = link.puller.give_up(&link.broker);
                    link.heed(doubt);
                }
                Event::Held(due) => link.held.attend(due).await,
            }
            if link.closing.is_some() && !(link.puller.is_awaited() && link.broker.is_connected()) {
                link.close();
            }
            if link.fetching
                && !link.puller.is_open()
                && link.reviews.is_empty()
                && link.errands.len() < MOST_ERRANDS
                && link.held.unacknowledged() < MOST_UNACKNOWLEDGED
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
        if let Poll::Ready(due) = self.held.poll_due(cx) {
            return Poll::Ready(Event::Held(due));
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
        if self.pull_alarm.rings(self.puller.deadline(), cx) {
            return Poll::Ready(Event::PullGivenUp);
        }
        Poll::Pending
    }

    async fn obey(&mut self, order: Order) {
        match order {
            Order::Fetch(jobs) => self.fetch(jobs).await,
            Order::Succeeded(job, reply) => self.carry_out(job, Verdict::Ack(reply)).await,
            Order::Errand(job, errand) => self.begin(job, errand),
            Order::Close => self.closing = Some(Vec::new()),
        }
    }

    async fn fetch(&mut self, jobs: usize) {
        self.fetching = true;
        self.puller.pull(&self.broker, jobs, self.broker.layout.facts().pulls).await;
    }

    fn receive(&mut self, mut message: Message) {
        let Some((tag, ack)) = Tag::take(&mut message) else {
            let doubt = self.puller.status_came(&self.broker, &message);
            return self.heed(doubt);
        };
        self.puller.job_came();
        self.heed(Doubt(is_stripped(&message)));
        if !self.held.insert(tag.key, ack) {
            return;
        }
        let job = Delivery::new(tag, message);
        if tag.deliveries > 1 {
            self.reviews.push(Errand::Review.run(Arc::clone(&self.broker), self.retry, job).boxed());
        } else {
            self.tell(Arrival::Job(job));
        }
    }

    fn heed(&mut self, Doubt(is_doubted): Doubt) {
        if is_doubted {
            self.held.doubt();
            self.doubt.notify_one();
        }
    }

    /// Passes something to the source, or gives the job back if the source has closed.
    fn tell(&mut self, arrival: Arrival) {
        if let Some(job) = self.arrivals.send(arrival).err().and_then(|unsent| unsent.0.into_job()) {
            self.begin(job, Errand::GiveBack(Duration::ZERO));
        }
    }

    fn begin(&mut self, job: Delivery, errand: Errand) {
        match (&errand, &mut self.closing) {
            (Errand::GiveBack(_), Some(waiting)) => return waiting.push((job, errand)),
            (Errand::Mark, _) => self.marking = Some(job.tag.key),
            _ => {}
        }
        self.errands.push(errand.run(Arc::clone(&self.broker), self.retry, job).map(Some).boxed());
    }

    async fn carry_out(&mut self, job: Delivery, verdict: Verdict) {
        let Tag { key, deliveries } = job.tag;
        let was_marking = self.marking.take_if(|marking| *marking == key).is_some();
        match verdict {
            Verdict::Run => return self.tell(Arrival::Job(job)),
            Verdict::RunAlone => return self.tell(Arrival::Suspect(job)),
            Verdict::Marked => return self.tell(Arrival::Marked(Some(job))),
            Verdict::Nak(delay) => {
                self.held.release(key, AckKind::Nak((!delay.is_zero()).then(|| delay.min(LONGEST)))).await;
            }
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
                self.held.acknowledge(key).await;
            }
        }
        if was_marking {
            self.tell(Arrival::Marked(None));
        }
    }

    /// The end of step 3. Jobs that are still on their way are delivered again after `ack_wait`.
    fn close(&mut self) {
        self.inbox = None;
        for (job, errand) in self.closing.take().unwrap_or_default() {
            self.begin(job, errand);
        }
    }

    /// Waits until the server has read all that was sent to it, and says whether it has. A flush only
    /// hands it to the system.
    async fn round_trip(&mut self) -> bool {
        let asked = timeout(ANSWER_WAIT, self.broker.consumer(Consumer::Workers));
        self.broker.is_connected() && matches!(asked.await, Ok(Ok(_)))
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
