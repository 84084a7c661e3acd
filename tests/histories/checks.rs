//! The promises, as checks of a history that has been played.

use std::collections::BTreeSet;

use actix_pool::{JobError, Overflow};
use proptest::prelude::*;

use crate::history::{Fault, Stage, Verb};
use crate::journal::{Attempt, Audience, Notice};
use crate::player::Played;
use crate::support::{BOOM, MS};

type Verdict = Result<(), TestCaseError>;

pub fn check(played: &Played) -> Verdict {
    every_accepted_job_ended_once(played)?;
    every_failure_had_a_cause(played)?;
    senders_were_told_the_truth(played)?;
    no_job_ran_twice_without_a_retry(played)?;
    concurrency_stayed_within_its_limits(played)?;
    keys_kept_their_order(played)?;
    no_job_started_out_of_time(played)?;
    the_counts_add_up(played)?;
    middleware_saw_every_attempt(played)?;
    prop_assert_eq!((played.workers_left, played.messages_left), (0, 0), "workers and messages not dropped");
    Ok(())
}

fn notices_of(played: &Played, number: u64) -> impl Iterator<Item = &Notice> {
    played.journal.notices.iter().filter(move |notice| notice.number == number)
}

fn last_attempt_of(played: &Played, number: u64) -> Option<&Attempt> {
    played.journal.attempts.iter().rfind(|attempt| attempt.number == number)
}

/// On threads, an async handler may be stopped after it has its message and before its first line has run.
fn ended_unseen(played: &Played, notice: &Notice) -> bool {
    played.settings.stateful
        && played.settings.stage == Stage::Threads
        && notice.index.is_none()
        && matches!(notice.error, Some(JobError::TimedOut | JobError::Cancelled))
        && last_attempt_of(played, notice.number).is_none()
}

fn shared_a_call_with(played: &Played, index: usize, crash: Fault) -> bool {
    let journal = &played.journal;
    let call = journal.attempts_of(index).next().map(|first| first.call);
    let mut others = journal.attempts.iter().filter(|other| Some(other.call) == call && other.index != index);
    others.any(|other| journal.jobs[other.index].job.fault.is_some_and(|(fault, _)| fault == crash))
}

fn every_accepted_job_ended_once(played: &Played) -> Verdict {
    let (chores, mut unknown) = (&played.journal.chores, 0);
    for number in 1..=played.report.stats.accepted {
        let mut notices: Vec<_> = notices_of(played, number).collect();
        // A stopped job is handed back, and its caller hears of that too.
        if let [first, second] = notices[..]
            && (first.to, second.to) == (Audience::Report, Audience::Caller)
            && first.error == second.error
        {
            notices.pop();
        }
        prop_assert!(notices.len() <= 1, "job {number} ended more than once: {notices:?}");
        if notices.is_empty() && last_attempt_of(played, number).is_none() {
            unknown += 1;
        } else if notices.iter().all(|notice| notice.error.is_none()) {
            let replied = last_attempt_of(played, number).is_some_and(|attempt| {
                let counts_errors = played.journal.jobs[attempt.index].job.options().counts_errors();
                attempt.answer.is_some_and(|answer| answer.is_ok() || !counts_errors)
            });
            prop_assert!(replied, "job {number} neither replied nor failed");
        }
    }
    prop_assert_eq!(unknown, chores.outcomes.len() - chores.refused(), "jobs of which nothing was heard");
    let replied = chores.outcomes.len() - chores.count(|_| true);
    let stopped_half_way = chores.count(|error| matches!(error, JobError::TimedOut | JobError::Cancelled));
    prop_assert!(
        (replied..=replied + stopped_half_way).contains(&chores.ran) && !chores.out_of_order,
        "{chores:?}"
    );
    Ok(())
}

/// Among other things, a crash costs only the job that crashed.
fn every_failure_had_a_cause(played: &Played) -> Verdict {
    let Played { settings, journal, .. } = played;
    for notice in &journal.notices {
        let Some(error) = &notice.error else { continue };
        let index = notice.index.or(last_attempt_of(played, notice.number).map(|attempt| attempt.index));
        // Where the pool has dropped the message unrun, it may have been any job whose future was dropped.
        let suspects = journal.jobs.iter().enumerate();
        let mut suspects = suspects.filter(|(at, entry)| {
            index.map_or(entry.given_up || ended_unseen(played, notice), |index| index == *at)
        });
        let had_a_cause = suspects.any(|(at, entry)| {
            let (options, fault) = (entry.job.options(), entry.job.fault.map(|(fault, _)| fault));
            let in_its_call = |crash| fault == Some(crash) || shared_a_call_with(played, at, crash);
            match error {
                JobError::Panicked(panic) => panic == BOOM && in_its_call(Fault::Panic),
                JobError::WorkerStopped => in_its_call(Fault::Stop),
                JobError::Failed => fault == Some(Fault::Err) && options.counts_errors(),
                JobError::TimedOut => options.timeout.or(options.deadline).or(settings.job_timeout).is_some(),
                JobError::Expired => options.deadline.is_some(),
                JobError::Cancelled => entry.given_up || journal.aborted,
                JobError::Dropped => settings.overflow == Overflow::DropOldest,
                JobError::StartFailed(_) => settings.lasting_failure.is_some(),
                JobError::Shed => settings.shed_after.is_some(),
                JobError::Stopped(_) => journal.stopped,
                JobError::Refused(_) => notice.number == 0,
                _ => false,
            }
        });
        prop_assert!(had_a_cause, "a failure without a cause: {notice:?}");
    }
    Ok(())
}

fn senders_were_told_the_truth(played: &Played) -> Verdict {
    let journal = &played.journal;
    for (index, entry) in journal.jobs.iter().enumerate() {
        let last = journal.attempts_of(index).last();
        let notice = journal.notices.iter().find(|notice| notice.index == Some(index));
        let may_be_unseen = journal.notices.iter().any(|notice| ended_unseen(played, notice));
        let accepted = last.is_some()
            || notice.is_some()
            || entry.ends > 0
            || (may_be_unseen && entry.accepted == Some(true));
        prop_assert!(entry.accepted.is_none_or(|told| told == accepted), "job at {index}: told otherwise");
        prop_assert!(!(accepted && entry.late), "job at {index} was accepted after the shutdown");
        let ends = usize::from(accepted && entry.job.options().tracked);
        prop_assert_eq!(entry.ends, ends, "calls of on_end for the job at {}", index);
        if entry.answer.is_some() {
            prop_assert_eq!(entry.answer, last.and_then(|last| last.answer), "not the last attempt's reply");
        }
        if entry.cancelled {
            let error = notice.map(|notice| notice.error.clone());
            prop_assert!(matches!(error, None | Some(Some(JobError::Cancelled))), "cancelled, yet {error:?}");
        }
    }
    Ok(())
}

fn no_job_ran_twice_without_a_retry(played: &Played) -> Verdict {
    for (index, entry) in played.journal.jobs.iter().enumerate() {
        let (options, attempts) = (entry.job.options(), played.journal.attempts_of(index).count());
        let mut most = options.retry.map_or(1, |(attempts, _)| attempts);
        if options.timeout.or(options.deadline).or(played.settings.job_timeout).is_none() {
            let by_others =
                [Fault::Panic, Fault::Stop].iter().any(|crash| shared_a_call_with(played, index, *crash));
            most = most.min(entry.job.fault.map_or(usize::from(by_others), |(_, failures)| failures) + 1);
        }
        prop_assert!(attempts <= most, "job at {index} ran {attempts} times");
    }
    Ok(())
}

fn concurrency_stayed_within_its_limits(played: &Played) -> Verdict {
    let journal = &played.journal;
    let options = |attempt: &Attempt| journal.jobs[attempt.index].job.options();
    for attempt in &journal.attempts {
        let beside = || attempt.beside.iter().map(|place| &journal.attempts[*place]);
        let own = options(attempt);
        let (in_its_call, elsewhere): (Vec<_>, Vec<_>) =
            beside().partition(|other| other.call == attempt.call);
        let calls = BTreeSet::from_iter(elsewhere.iter().map(|other| other.call));
        prop_assert!(calls.len() < attempt.ceiling, "more calls than workers: {attempt:?}");
        prop_assert!(
            elsewhere.iter().all(|other| other.worker != attempt.worker),
            "two on a worker: {attempt:?}"
        );
        let most = played.settings.gather.map_or(1, |(most, _)| most);
        prop_assert!(in_its_call.len() < most, "too many in a call: {attempt:?}");
        let of_its_key = beside().filter(|other| own.key.is_some() && options(other).key == own.key);
        prop_assert!(of_its_key.count() == 0, "two of a key: {attempt:?}");
        let of_its_category = beside().filter(|other| own.limited && options(other).limited);
        prop_assert!(of_its_category.count() < played.settings.category_limit, "over the limit: {attempt:?}");
        let is_limited = |attempt| played.settings.shares.is_some() && options(attempt).tenant == Some(1);
        prop_assert!(
            !(is_limited(attempt) && beside().any(is_limited)),
            "over its tenant's limit: {attempt:?}"
        );
    }
    Ok(())
}

fn keys_kept_their_order(played: &Played) -> Verdict {
    let journal = &played.journal;
    for (place, first) in journal.attempts.iter().enumerate() {
        for then in journal.attempts[place..].iter().filter(|then| then.index < first.index) {
            let (ahead, behind) = (journal.jobs[first.index].job, journal.jobs[then.index].job);
            // `do_send` passes a sender who waits for room.
            let may_pass = ahead.verb == Verb::DoSend && matches!(behind.verb, Verb::Send | Verb::Submit);
            let one_key = ahead.options().key.is_some() && ahead.options().key == behind.options().key;
            prop_assert!(!one_key || may_pass, "{first:?} overtook {then:?}");
        }
    }
    Ok(())
}

fn may_time_out(played: &Played, attempt: &Attempt) -> bool {
    played.journal.jobs[attempt.index].job.options().timeout.or(played.settings.job_timeout).is_some()
}

fn no_job_started_out_of_time(played: &Played) -> Verdict {
    let Played { settings, journal, .. } = played;
    let time = |ticks| settings.stage.time(ticks);
    for (place, attempt) in journal.attempts.iter().enumerate() {
        let entry = &journal.jobs[attempt.index];
        let (options, waited) = (entry.job.options(), attempt.began - entry.sent);
        prop_assert!(waited >= time(options.delay.unwrap_or(0)), "before its delay: {attempt:?}");
        // On threads, any time may pass between the start of a job and the call of its handler.
        if settings.stage == Stage::PausedClock {
            prop_assert!(!attempt.while_paused, "during a pause: {attempt:?}");
            prop_assert!(options.deadline.is_none_or(|limit| waited < time(limit)), "expired: {attempt:?}");
            let mut earlier = journal.attempts[..place].iter().rev();
            let has_rate = |attempt: &Attempt| journal.jobs[attempt.index].job.options().tenant == Some(2);
            let gaps = [
                attempt
                    .rate_limit
                    .zip(earlier.clone().next().filter(|last| last.rate_epoch == attempt.rate_epoch)),
                settings
                    .shares
                    .filter(|_| has_rate(attempt))
                    .zip(earlier.clone().find(|last| has_rate(last))),
                options.retry_after.zip(
                    earlier
                        .find(|last| last.index == attempt.index)
                        .filter(|last| matches!(last.answer, Some(Err(_))) && !may_time_out(played, last)),
                ),
            ];
            for (gap, last) in gaps.into_iter().flatten() {
                prop_assert!(attempt.began - last.began + 3 * MS >= time(gap), "too soon: {attempt:?}");
            }
        }
    }
    Ok(())
}

fn middleware_saw_every_attempt(played: &Played) -> Verdict {
    let journal = &played.journal;
    for number in (1..=played.report.stats.accepted).filter(|_| played.settings.middleware.is_some()) {
        let ran = journal.attempts.iter().filter(|attempt| attempt.number == number).count();
        let [before, after] = [&journal.seen_before, &journal.seen_after]
            .map(|seen| seen.iter().filter(|seen| **seen == number).count());
        prop_assert!(
            ran <= before && before <= after,
            "job {number}: {before} before, {ran} runs, {after} after"
        );
    }
    Ok(())
}

fn the_counts_add_up(played: &Played) -> Verdict {
    let Played { journal, report, .. } = played;
    let stats = report.stats;
    let has_failed = |number: &u64| notices_of(played, *number).any(|notice| notice.error.is_some());
    let chores = &journal.chores;
    let failed =
        ((1..=stats.accepted).filter(has_failed).count() + chores.count(|_| true) - chores.refused()) as u64;
    prop_assert_eq!((stats.waiting, stats.running), (0, 0));
    prop_assert!(journal.lost_system || (stats.workers, report.abandoned) == (0, 0), "{report:?}");
    prop_assert_eq!(
        (stats.ended, stats.failed, stats.succeeded),
        (stats.accepted, failed, stats.accepted - failed)
    );
    let shed = journal.notices.iter().filter(|notice| notice.error == Some(JobError::Shed)).count();
    let shed = (shed + chores.count(|error| *error == JobError::Shed)) as u64;
    prop_assert!((shed..=shed + stats.refused).contains(&stats.shed), "{shed} were shed: {stats:?}");
    prop_assert!(!stats.overloaded && (stats.tenants == 0 || played.settings.shares.is_some()), "{stats:?}");
    prop_assert!(journal.aborted || report.cancelled == 0, "jobs were cancelled without an abort");
    let mut numbers = journal.attempts.iter().map(|attempt| attempt.number);
    prop_assert!(numbers.all(|number| (1..=stats.accepted).contains(&number)), "a job ran uncounted");

    let unseen = journal.may_be_unseen();
    let (offered, counted) =
        (journal.jobs.len() + chores.outcomes.len(), (stats.accepted + stats.refused) as usize);
    prop_assert!((offered - unseen..=offered).contains(&counted), "{offered} were offered: {stats:?}");
    Ok(())
}
