//! A pool's snapshot as JSON.

use std::sync::{Arc, Weak};

use serde_json::{Value, json};

use super::{millis, text};
use crate::engine::Engine;
use crate::report::{Concern, Incident, JobInfo, PoolState, Snapshot, Stats, WorkerInfo, short_type};

#[derive(Clone)]
pub(super) struct WatchedPool {
    pub(super) name: String,
    /// Weak, since the engine holds users' hooks and the pool's share of the metrics.
    engine: Weak<Engine>,
}

impl WatchedPool {
    pub(super) fn new(engine: &Arc<Engine>) -> Self {
        Self { name: engine.config.name.clone(), engine: Arc::downgrade(engine) }
    }

    pub(super) fn read(&self) -> Value {
        match self.engine.upgrade() {
            Some(engine) => pool(&engine.control.snapshot()),
            None => json!({
                "name": text(&self.name),
                "state": PoolState::Closed.word(),
                "diagnosis": "The pool has closed, and its last handle has been dropped.",
                "concern": concern(Concern::Pressure),
            }),
        }
    }
}

fn concern(concern: Concern) -> &'static str {
    match concern {
        Concern::None => "none",
        Concern::Pressure => "pressure",
        Concern::Trouble => "trouble",
    }
}

fn pool(snapshot: &Snapshot) -> Value {
    let waiting = snapshot.waiting.iter().map(
        |group| json!({ "cause": group.cause.word(), "jobs": group.jobs, "oldest_ms": group.oldest.map(millis) }),
    );
    let tenants = snapshot.tenants.iter().map(
        |tenant| json!({ "name": name(&tenant.name), "waiting": tenant.waiting, "running": tenant.running }),
    );
    let categories = snapshot.categories.iter().map(|(name, of)| {
        json!({
            "name": text(name),
            "waiting": of.waiting,
            "running": of.running,
            "succeeded": of.succeeded,
            "failed": of.failed,
        })
    });
    json!({
        "name": text(&snapshot.name),
        "state": snapshot.state.word(),
        "diagnosis": snapshot.diagnosis,
        "concern": concern(snapshot.concern),
        "stats": stats(&snapshot.stats),
        "workers": Value::from_iter(snapshot.workers.iter().map(worker)),
        "waiting": Value::from_iter(waiting),
        "tenants": Value::from_iter(tenants),
        "categories": Value::from_iter(categories),
        "crashes": Value::from_iter(snapshot.crashes.iter().map(incident)),
        "dead_letters": Value::from_iter(snapshot.dead_letters.iter().map(incident)),
    })
}

fn stats(stats: &Stats) -> Value {
    // The pattern has no `..`, so a field that is added to `Stats` cannot be forgotten here.
    macro_rules! fields {
        ($($field:ident)*) => {{
            let Stats { $($field),* } = *stats;
            Value::from_iter([$((stringify!($field), Value::from($field))),*])
        }};
    }
    fields!(
        workers size idle busy stuck capacity waiting running senders_waiting accepted refused ended succeeded failed
        retries restarts dead_letters shed overloaded breaker_open tenants
    )
}

fn worker(worker: &WorkerInfo) -> Value {
    json!({
        "id": worker.id,
        "state": worker.state.word(),
        "thread": name(&worker.thread),
        "mailbox": worker.mailbox,
        "restarts": worker.restarts,
        "job": worker.job.as_ref().map(job),
        "blocked": worker.blocked,
        "interrupted": worker.interruption(),
    })
}

fn job(job: &JobInfo) -> Value {
    json!({
        "number": job.number,
        "type": text(job.message_type),
        "short_type": text(&short_type(job.message_type)),
        "id": name(&job.id),
        "tenant": name(&job.tenant),
        "category": name(&job.category),
        "attempt": job.attempt,
        "progress": job.progress,
        "ran_ms": millis(job.ran),
    })
}

fn incident(incident: &Incident) -> Value {
    json!({
        "ago_ms": millis(incident.ago),
        "worker": incident.worker,
        "job": incident.job.as_ref().map(job),
        "reason": text(&incident.reason.to_string()),
    })
}

fn name(name: &Option<Arc<str>>) -> Value {
    name.as_deref().map_or(Value::Null, text)
}
