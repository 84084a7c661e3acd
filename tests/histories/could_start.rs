//! The promise that a job which could start at once on an idle worker is not kept out, and not held up.

use actix_pool::{JobInfo, JobState, Pool, PoolState};
use tokio::time::Instant;

use crate::history::Settings;
use crate::journal::Journal;
use crate::support::MS;

/// Whether a job that nothing holds would start at once.
pub fn a_worker_is_free<W>(pool: &Pool<W>, settings: Settings, journal: &Journal) -> bool {
    let last_start = journal.attempts.last().map(|attempt| attempt.began).max(journal.chores.last_start);
    let next_turn =
        journal.rate_limit.zip(last_start).map(|(ticks, last)| last + settings.stage.time(ticks) + MS);
    settings.steal
        && pool.stats().idle > 0
        && !pool.stats().breaker_open
        && matches!(pool.state(), PoolState::Open | PoolState::Closing)
        && next_turn.is_none_or(|turn| turn <= Instant::now())
}

/// A job that could start, and yet waits: in the pool, or for room. Only jobs with an id can be told of.
pub fn one_that_waits<W>(pool: &Pool<W>, settings: Settings, journal: &Journal) -> Option<JobInfo> {
    let options = |index: usize| journal.jobs[index].job.options();
    let live: Vec<_> = (0..journal.jobs.len()).filter_map(|index| Some((index, pool.find(index)?))).collect();
    let running = journal.attempts.iter().filter(|attempt| attempt.running);
    let has_permit =
        running.filter(|attempt| options(attempt.index).limited).count() < settings.category_limit;
    let all_are_idle = pool.stats().idle == pool.stats().workers;
    // Those that wait for room have no number, and come last.
    let place = |(index, job): &(usize, JobInfo)| (job.number == 0, job.number, *index);

    let could_start = |own @ (index, job): &&(usize, JobInfo)| {
        let (entry, key) = (&journal.jobs[*index], options(*index).key);
        let is_due = |delay| entry.sent + settings.stage.time(delay) + MS <= Instant::now();
        let has_key = || {
            (0..journal.jobs.len()).all(|other| options(other).key != key || options(other).tracked)
// One that has ended in a call keeps its key until the call ends.
&& journal.attempts.iter().all(|other| !other.running || options(other.index).key != key)
                && live.iter().all(|other| options(other.0).key != key || place(own) <= place(other))
                && (!settings.key_affinity || (all_are_idle && job.number > 0))
        };
        let mut of_tenant =
            journal.attempts.iter().filter(|other| options(other.index).tenant == options(*index).tenant);
        let is_within_share = match (options(*index).tenant, settings.shares) {
            (Some(1), Some(_)) => !of_tenant.any(|other| other.running),
            (Some(2), Some(rest)) => {
                of_tenant.all(|other| other.began + settings.stage.time(rest) + MS <= Instant::now())
            }
            _ => true,
        };
        // It is not known since when it has waited for more, nor for which worker.
        let may_wait_for_more = entry.job.is_gathered(&settings)
            && settings.gather.is_some_and(|(_, wait)| wait > 0 || settings.router);
        job.state == JobState::Waiting
            && !may_wait_for_more
            && is_within_share
            && options(*index).delay.is_none_or(is_due)
            && (!options(*index).limited || has_permit)
            && (key.is_none() || has_key())
    };
    live.iter().find(could_start).map(|(_, job)| job.clone())
}
