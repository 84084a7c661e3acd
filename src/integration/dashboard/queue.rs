//! A broker's queue as JSON.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use futures::future::LocalBoxFuture;
use serde_json::{Value, json};

use super::{millis, text};

/// How long the broker has to answer.
const PATIENCE: Duration = Duration::from_secs(2);

type Reader = dyn Fn() -> LocalBoxFuture<'static, Result<QueueView, String>> + Send + Sync;

#[derive(Clone)]
pub(super) struct WatchedQueue {
    pub(super) name: String,
    pub(super) reader: Arc<Reader>,
}

#[derive(Default)]
pub(super) struct QueueView {
    pub(super) ready: u64,
    /// Jobs that run or back off.
    pub(super) active: u64,
    pub(super) delayed: u64,
    pub(super) dead: u64,
    pub(super) oldest: Option<Duration>,
    /// The newest first.
    pub(super) dead_letters: Vec<LetterView>,
}

/// It has no place for the job's payload or headers.
pub(super) struct LetterView {
    pub(super) sequence: u64,
    pub(super) time: SystemTime,
    pub(super) failure: String,
    pub(super) reason: Option<String>,
    pub(super) deliveries: u64,
    pub(super) id: Option<String>,
    pub(super) tenant: Option<String>,
}

impl WatchedQueue {
    pub(super) async fn read(&self) -> Value {
        let late = || Err(format!("the broker did not answer within {} s", PATIENCE.as_secs()));
        match tokio::time::timeout(PATIENCE, (self.reader)()).await.unwrap_or_else(|_| late()) {
            Err(error) => json!({ "name": text(&self.name), "error": text(&error) }),
            Ok(queue) => json!({
                "name": text(&self.name),
                "ready": queue.ready,
                "active": queue.active,
                "delayed": queue.delayed,
                "dead": queue.dead,
                "oldest_ms": queue.oldest.map(millis),
                "dead_letters": Value::from_iter(queue.dead_letters.iter().map(letter)),
            }),
        }
    }
}

fn letter(letter: &LetterView) -> Value {
    json!({
        "sequence": letter.sequence,
        "ago_ms": millis(letter.time.elapsed().unwrap_or_default()),
        "failure": text(&letter.failure),
        "reason": letter.reason.as_deref().map(text),
        "deliveries": letter.deliveries,
        "id": letter.id.as_deref().map(text),
        "tenant": letter.tenant.as_deref().map(text),
    })
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_broker_that_does_not_answer_gives_an_error_and_no_counts() {
        let queue =
            WatchedQueue { name: "mail".into(), reader: Arc::new(|| std::future::pending().boxed_local()) };
        assert_eq!(
            queue.read().await,
            json!({ "name": "mail", "error": "the broker did not answer within 2 s" })
        );
    }
}
