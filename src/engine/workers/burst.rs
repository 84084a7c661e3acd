//! Waking workers once for a burst of jobs.
//!
//! Where cores are scarce, a worker that is woken takes the sender's core, runs the one job that there is, and
//! parks again. So a sender with many jobs at hand claims workers as usual, but wakes them a moment later.

use std::cell::RefCell;
use std::task::Waker;
use std::time::{Duration, Instant};

/// How long a wake-up may be put off, beyond the time that one more job takes to send.
const LONGEST: Duration = Duration::from_micros(200);

thread_local! {
    static PUT_OFF: RefCell<Option<Vec<Waker>>> = const { RefCell::new(None) };
}

/// While it lives, the workers that this thread claims are woken only by [`Self::step`], or when it is dropped.
pub(crate) struct Burst {
    began: Instant,
}

impl Burst {
    pub(crate) fn begin() -> Self {
        PUT_OFF.with_borrow_mut(|wakers| _ = wakers.get_or_insert_default());
        Self { began: Instant::now() }
    }

    /// Called between two jobs.
    pub(crate) fn step(&mut self) {
        if self.began.elapsed() >= LONGEST {
            PUT_OFF.replace(Some(Vec::new())).into_iter().flatten().for_each(Waker::wake);
            self.began = Instant::now();
        }
    }
}

impl Drop for Burst {
    fn drop(&mut self) {
        PUT_OFF.take().into_iter().flatten().for_each(Waker::wake);
    }
}

/// Wakes a worker now, or with the rest of this thread's burst.
pub(super) fn wake(waker: &Waker) {
    let put_off =
        PUT_OFF.try_with(|wakers| wakers.borrow_mut().as_mut().map(|wakers| wakers.push(waker.clone())));
    if put_off != Ok(Some(())) {
        waker.wake_by_ref();
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;
    use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
    use std::task::Wake;

    use super::*;

    struct Count(AtomicUsize);

    impl Wake for Count {
        fn wake(self: Arc<Self>) {
            self.0.fetch_add(1, SeqCst);
        }
    }

    #[test]
    fn a_wake_up_is_put_off_only_until_its_burst_is_old_or_over() {
        let count = Arc::new(Count(AtomicUsize::new(0)));
        let (waker, woken) = (Waker::from(Arc::clone(&count)), || count.0.load(SeqCst));
        let mut burst = Burst::begin();
        wake(&waker);
        assert_eq!(woken(), 0);
        burst.began -= LONGEST;
        burst.step();
        wake(&waker);
        assert_eq!(woken(), 1);
        drop(burst);
        assert_eq!(woken(), 2);
        wake(&waker);
        assert_eq!(woken(), 3);
    }
}
