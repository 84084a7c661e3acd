//! A user's future that cancels jobs, shared by them and by the threads that ask it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::task::Poll;

use futures::FutureExt;
use futures::future::{BoxFuture, Shared, poll_fn};

use crate::guard::{Guarded, catch};

#[derive(Clone)]
pub(crate) struct Signal {
    /// Ready once the user's future is, or has panicked.
    pub(crate) future: Shared<BoxFuture<'static, ()>>,
    polls: Arc<Polls>,
}

#[derive(Default)]
struct Polls {
    begun: AtomicU64,
    /// How many of them have ended with `Pending`.
    in_vain: AtomicU64,
}

impl Signal {
    pub(super) fn new(signal: impl Future + Send + 'static) -> Self {
        // Unconstrained, or a worker that has used up tokio's task budget would be told "not yet".
        let mut signal = Guarded::new(Box::pin(tokio::task::unconstrained(signal)));
        let polls = Arc::new(Polls::default());
        let counts = Arc::clone(&polls);
        let counted = poll_fn(move |cx| {
            counts.begun.fetch_add(1, SeqCst);
            let poll = || signal.poll_unpin(cx).map(drop);
            let polled = catch(poll).unwrap_or(Poll::Ready(()));
            counts.in_vain.fetch_add(u64::from(polled.is_pending()), SeqCst);
            polled
        });
        Self { future: counted.boxed().shared(), polls }
    }

    /// Whether the signal had come when this was called.
    ///
    /// `Shared` also says `Pending` while another thread polls, so only a poll that began after the call counts.
    pub(crate) fn has_come(&self) -> bool {
        let begun = self.polls.begun.load(SeqCst);
        while self.future.clone().now_or_never().is_none() {
            if self.polls.in_vain.load(SeqCst) > begun {
                return false;
            }
            std::thread::yield_now();
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc::channel;
    use std::thread;

    use super::*;

    #[test]
    fn a_signal_that_another_thread_is_polling_has_come_all_the_same() {
        let ((entered, has_entered), (release, released)) = (channel(), channel::<()>());
        let signal = Signal::new(async move {
            entered.send(()).unwrap();
            let _ = released.recv();
        });
        thread::scope(|scope| {
            scope.spawn(|| signal.has_come());
            has_entered.recv().unwrap();
            let (asking, is_asking) = channel();
            let signal = &signal;
            let asker = scope.spawn(move || asking.send(()).map(|()| signal.has_come()));
            is_asking.recv().unwrap();
            drop(release);
            assert_eq!(asker.join().unwrap(), Ok(true));
        });
        assert!(!Signal::new(std::future::pending::<()>()).has_come());
    }
}
