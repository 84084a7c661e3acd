//! A NATS queue on the page.

use std::sync::Arc;

use futures::FutureExt;

use super::Dashboard;
use super::queue::{LetterView, QueueView, WatchedQueue};
use crate::error::JobError;
use crate::nats::{DeadJob, Error, QueueAdmin};
use crate::report::Snapshot;

impl Dashboard {
    /// Adds a queue's counts and its latest dead letters. Needs the `nats` feature too.
    ///
    /// An open page reads them every few seconds, and the server sends whole letters. So give this a client of its own if
    /// letters can be large: through a leaf node, see the limit at [`QueueAdmin`].
    pub fn queue(mut self, admin: QueueAdmin) -> Self {
        let name = admin.name().to_owned();
        let reader =
            move || read(admin.clone()).map(|view| view.map_err(|error| error.to_string())).boxed_local();
        self.queues.push(WatchedQueue { name, reader: Arc::new(reader) });
        self
    }
}

async fn read(admin: QueueAdmin) -> Result<QueueView, Error> {
    let (counts, letters) = futures::try_join!(admin.counts(), admin.latest_dead_letters(Snapshot::FEW))?;
    Ok(QueueView {
        ready: counts.ready,
        active: counts.active,
        delayed: counts.delayed,
        dead: counts.dead,
        oldest: counts.oldest,
        dead_letters: letters.into_iter().map(letter).collect(),
    })
}

fn letter(letter: DeadJob) -> LetterView {
    let DeadJob { sequence, time, failure, reason, deliveries, id, tenant, .. } = letter;
    // The stored reason may go on with the job's `Err` reply, and a decoder's may quote the payload.
    let replied = JobError::Failed.to_string();
    let reason = match failure.as_str() {
        "failed" if reason.starts_with(&replied) => Some(replied),
        "failed" | "lost" => Some(reason),
        _ => None,
    };
    LetterView { sequence, time, failure, reason, deliveries, id, tenant }
}
