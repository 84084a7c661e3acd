//! A time limit that needs no runtime, and outlasts the pool.

use std::sync::{Arc, mpsc};
use std::time::Duration;

use futures::channel::oneshot;

use crate::engine::Engine;

/// Ready after `limit`.
///
/// The pool's timers end with the pool, so a thread keeps whatever time is left then. Otherwise a
/// caller who waits in a loop would spin. The thread ends as soon as this future is dropped.
pub(super) async fn alarm(engine: Arc<Engine>, limit: Duration) {
    let began = engine.config.clock.now();
    engine.control.sleep(limit).await;
    let left = limit.saturating_sub(engine.config.clock.now().duration_since(began));
    if !left.is_zero() {
        let ((_wanted, unwanted), (ring, rung)) = (mpsc::channel::<()>(), oneshot::channel::<()>());
        // With no thread to be had, `ring` is dropped, and the alarm is early.
        let _ = std::thread::Builder::new().spawn(move || drop((unwanted.recv_timeout(left), ring)));
        let _ = rung.await;
    }
}
