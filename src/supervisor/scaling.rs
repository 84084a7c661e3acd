//! Asking the pool's scaler for the size once every period, until the pool closes.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use futures::future::{Either, select};

use crate::engine::{Engine, Target};
use crate::guard::{Guarded, catch};
use crate::policy::{Adaptive, Rule, Scaler, SizeFunction};
use crate::report::Stats;

/// How long the adaptive scaler waits for new workers. It doubles whenever that was too short.
const FIRST_PATIENCE: Duration = Duration::from_secs(10);

pub(super) async fn follow_scaler(engine: Arc<Engine>, mut scaler: Guarded<Scaler>) {
    let (control, mut adaptive) = (&engine.control, Adaptive::default());
    let mut patience = FIRST_PATIENCE;
    loop {
        let began = engine.config.clock.now();
        control.sleep(scaler.period).await;
        if engine.status.closed_by().is_some() {
            return;
        }
        match &mut scaler.rule {
            Rule::Function(function) => match ask(function, control.stats()).await {
                Ok(size) => drop(control.resize(Target::Near(size))),
                Err(panic) => engine.status.log_panic("the scaler", &panic),
            },
            Rule::Adaptive(attempts) => {
                let load = control.load();
                let size = adaptive.tick(load, engine.config.clock.now() - began, &mut attempts.lock());
                if size != load.size {
                    let resized = control.resize(Target::Near(size));
                    // Workers that are slow to start would seem to be of no use, but one may never start.
                    if let Either::Right(_) = select(resized, pin!(control.sleep(patience))).await {
                        patience = patience.saturating_mul(2);
                    }
                }
            }
        }
    }
}

/// Gives the message of a panic.
async fn ask(function: &mut SizeFunction, stats: Stats) -> Result<usize, String> {
    let mut answer = Guarded::new(catch(|| function(stats))?);
    poll_fn(|cx| {
        catch(|| answer.as_mut().poll(cx)).map_or_else(|panic| Poll::Ready(Err(panic)), |size| size.map(Ok))
    })
    .await
}
