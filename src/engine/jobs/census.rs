//! Why jobs wait, and whose they are, for a snapshot.

use std::cmp::Reverse;
use std::sync::Arc;

use super::Jobs;
use crate::clock::Nanos;
use crate::engine::queues::{Count, Oldest};
use crate::engine::status::flag;
use crate::report::{CategoryStats, Snapshot, Stats, TenantStats, WaitCause, WaitingJobs};

impl Jobs {
    pub(crate) fn senders_waiting(&self) -> usize {
        self.admission.senders_waiting()
    }

    /// The waiting jobs by cause, and the busiest tenants.
    pub(crate) fn census(&self, stats: &Stats, now: Nanos) -> (Vec<WaitingJobs>, Vec<TenantStats>) {
        let (held, of_tenants) = (self.gates.census(), self.queues.tenant_census(Snapshot::FEW));
        let mut counts = [
            (WaitCause::Ready, Count::default()),
            (WaitCause::Key, held.key),
            (WaitCause::Delay, held.delay),
            (WaitCause::Backoff, held.backoff),
            (WaitCause::Limit, held.limit.plus(Count::of_unknown_age(of_tenants.held_by_limit))),
            (WaitCause::Rate, Count::of_unknown_age(of_tenants.held_by_rate)),
            (WaitCause::Pause, Count::default()),
            (WaitCause::Breaker, held.breaker),
        ];
        let jobs = stats.waiting.saturating_sub(counts.iter().map(|(_, count)| count.jobs).sum());
        let (queued, queued_for) =
            (Count { jobs, oldest: self.queues.oldest() }, self.why_queued_jobs_wait());
        let groups = counts.iter_mut().filter_map(|(cause, count)| {
            let Count { jobs, oldest } = if *cause == queued_for { count.plus(queued) } else { *count };
            let since = if let Oldest::Job(_, since) = oldest { since } else { None };
            (jobs > 0).then(|| WaitingJobs {
                cause: *cause,
                jobs,
                oldest: since.map(|at| now.since(at).into()),
            })
        });
        let tenant = |(name, waiting, running)| TenantStats { name, waiting, running };
        (groups.collect(), of_tenants.busiest.into_iter().map(tenant).collect())
    }

    /// These three hold every job in the queues alike.
    fn why_queued_jobs_wait(&self) -> WaitCause {
        match () {
            () if self.status.has(flag::PAUSED) => WaitCause::Pause,
            () if self.status.has(flag::BREAKER_OPEN) => WaitCause::Breaker,
            () if self.queues.waits_for_a_turn() => WaitCause::Rate,
            () => WaitCause::Ready,
        }
    }

    pub(crate) fn busiest_categories(&self) -> Vec<(Arc<str>, CategoryStats)> {
        let mut categories = Vec::from_iter(self.category_stats().take(Snapshot::CATEGORIES_COMPARED));
        let load = |of: &CategoryStats| Reverse((of.waiting + of.running, of.succeeded + of.failed));
        categories.sort_unstable_by(|a, b| (load(&a.1), &a.0).cmp(&(load(&b.1), &b.0)));
        categories.truncate(Snapshot::FEW);
        categories.shrink_to_fit();
        categories
    }
}
