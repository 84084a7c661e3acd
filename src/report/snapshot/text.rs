//! A snapshot as text. Each piece of users' text is escaped and cut, and the workers get the room that is left.

use std::fmt::{self, Write};

use super::words::{counted, escaped, short_type, span};
use super::{Incident, Snapshot, WorkerInfo};
use crate::report::JobInfo;

/// No worker is listed beyond this length of the whole.
const MOST_BYTES: usize = 19_000;
const NAME_BYTES: usize = 64;
const TYPE_BYTES: usize = 100;
const REASON_BYTES: usize = 200;

impl fmt::Display for Snapshot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (mut text, mut tail) = (String::new(), String::new());
        self.write_totals(&mut text)?;
        self.write_lists(&mut tail)?;
        let mut unlisted = self.stats.workers;
        for line in self.workers.iter().map(worker_line) {
            if text.len() + line.len() + tail.len() > MOST_BYTES {
                break;
            }
            write!(text, "\n  {line}")?;
            unlisted = unlisted.saturating_sub(1);
        }
        if unlisted > 0 {
            write!(text, "\n  and {}", counted(unlisted, "more worker", "more workers"))?;
        }
        write!(f, "{text}{tail}")
    }
}

impl Snapshot {
    fn write_totals(&self, out: &mut String) -> fmt::Result {
        let stats = &self.stats;
        writeln!(out, "{}", self.diagnosis)?;
        writeln!(out, "pool {}: {}", quoted(&self.name), self.state.word())?;
        writeln!(
            out,
            "jobs: {} running, {} succeeded, {} failed, {} refused",
            stats.running, stats.succeeded, stats.failed, stats.refused
        )?;
        write!(
            out,
            "workers: {} ({} busy, {} idle, {} stuck)",
            stats.workers, stats.busy, stats.idle, stats.stuck
        )
    }

    fn write_lists(&self, out: &mut String) -> fmt::Result {
        let (stats, senders) = (&self.stats, counted(self.stats.senders_waiting, "sender", "senders"));
        write!(out, "\nwaiting: {} (capacity {}), and {senders} in line", stats.waiting, stats.capacity)?;
        for group in &self.waiting {
            write!(out, "\n  {} {}", group.jobs, group.cause.phrase())?;
            group.oldest.map_or(Ok(()), |age| write!(out, ", the oldest for {}", span(age)))?;
        }
        let load = |name, waiting, running| format!("{name}: {waiting} waiting, {running} running");
        let tenants = self.tenants.iter().map(|tenant| {
            load(
                tenant.name.as_deref().map_or("(unnamed)".to_owned(), quoted),
                tenant.waiting,
                tenant.running,
            )
        });
        let categories = self.categories.iter().map(|(name, of)| load(quoted(name), of.waiting, of.running));
        write_list(out, "busiest tenants", tenants)?;
        write_list(out, "busiest categories", categories)?;
        write_list(out, "last crashes", self.crashes.iter().map(incident_line))?;
        write_list(out, "last dead letters", self.dead_letters.iter().map(incident_line))
    }
}

fn write_list(
    out: &mut String,
    title: &str,
    mut lines: impl ExactSizeIterator<Item = String>,
) -> fmt::Result {
    if lines.len() > 0 {
        write!(out, "\n{title}:")?;
    }
    lines.try_for_each(|line| write!(out, "\n  {line}"))
}

fn quoted(name: &str) -> String {
    format!("\"{}\"", escaped(name, NAME_BYTES))
}

fn worker_line(worker: &WorkerInfo) -> String {
    let thread = worker.thread.as_deref().map(|name| format!(" on {}", quoted(name))).unwrap_or_default();
    let WorkerInfo { id, state, mailbox, restarts, .. } = worker;
    let line = format!("worker {id}{thread}: {}, mailbox {mailbox}, restarts {restarts}", state.word());
    let Some(job) = &worker.job else { return line };
    let progress = (job.progress > 0.0).then(|| format!(", {:.0}% done", job.progress * 100.0));
    let interrupted = worker.interruption().map(|how| format!(", {how}")).unwrap_or_default();
    let verb = if worker.blocked { "blocked in" } else { "running" };
    format!(
        "{line}; {verb} {} for {}{}{interrupted}",
        job_name(job),
        span(job.ran),
        progress.unwrap_or_default()
    )
}

fn job_name(job: &JobInfo) -> String {
    let name = job.message_type;
    let name = if name.len() <= TYPE_BYTES { name.to_owned() } else { short_type(name) };
    let id = job.id.as_deref().map(|id| format!(", id {}", quoted(id))).unwrap_or_default();
    format!("{} (job {}{id}, attempt {})", escaped(&name, TYPE_BYTES), job.number, job.attempt)
}

fn incident_line(incident: &Incident) -> String {
    let worker = incident.worker.map(|id| format!(", worker {id}")).unwrap_or_default();
    let job = incident.job.as_ref().map(|job| format!(", {}", job_name(job))).unwrap_or_default();
    format!(
        "{} ago{worker}{job}: {}",
        span(incident.ago),
        escaped(&incident.reason.to_string(), REASON_BYTES)
    )
}
