//! Which settings on the server would lose or strand jobs, and which only slow or weaken the queue.
//!
//! A setting that is not named here is harmless, or is one that fetches and publishes keep to.

use super::api::{Config, ConsumerInfo};
use super::settings::{Consumer, LONGEST, SHORTEST, Settings, Stream};

/// The server's default, and so the fewest waiting pulls that nobody has chosen.
const USUAL_MAX_WAITING: u64 = 512;

/// A setting that should change.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Finding {
    /// Its name in the server's API.
    pub(super) setting: &'static str,
    pub(super) problem: &'static str,
    /// Whether the queue cannot keep its promise with it.
    pub(super) is_fatal: bool,
}

#[derive(Default)]
struct Findings(Vec<Finding>);

impl Findings {
    fn refuse(&mut self, holds: bool, setting: &'static str, problem: &'static str) {
        self.0.extend(holds.then_some(Finding { setting, problem, is_fatal: true }));
    }

    fn warn(&mut self, holds: bool, setting: &'static str, problem: &'static str) {
        self.0.extend(holds.then_some(Finding { setting, problem, is_fatal: false }));
    }
}

pub(super) fn stream(settings: &Settings, stream: Stream, config: &Config) -> Vec<Finding> {
    let mut found = Findings::default();
    let takes = |tail: &&str| config.texts("subjects").any(|own| covers(own, &settings.subject(tail)));
    found.refuse(config.has("sealed"), "sealed", "it takes no message, so make it anew");
    found.refuse(config.has("mirror"), "mirror", "a mirror takes no message, so make it anew");
    found.refuse(!stream.tails().iter().all(takes), "subjects", "it must take the queue's subjects");
    found.refuse(config.has("no_ack"), "no_ack", "it must confirm what it stores");
    found.refuse(
        config.has("allow_msg_counter"),
        "allow_msg_counter",
        "it takes only counts, so make it anew",
    );
    let retention = config.text("retention");
    match stream {
        Stream::Jobs | Stream::Delayed => {
            found.refuse(retention != "workqueue", "retention", "it must be a work queue");
        }
        Stream::Dead | Stream::Notes => {
            found.refuse(
                retention == "interest",
                "retention",
                "it would drop what nobody consumes: use `limits`",
            );
        }
    }
    match stream {
        Stream::Jobs => keeps_jobs(&mut found, config),
        Stream::Dead => dead_letters(&mut found, config),
        Stream::Notes => notes(&mut found, config),
        Stream::Delayed => delayed_jobs(&mut found, config),
    }
    if matches!(stream, Stream::Jobs | Stream::Delayed) {
        let asked = settings.duplicate_window.map(|window| window.min(LONGEST));
        let forgets = config.span("duplicate_window") < asked;
        found.warn(forgets, "duplicate_window", "ids are forgotten sooner than was asked for");
    }
    let copies = config.size("num_replicas").unwrap_or(1);
    found.warn(copies < settings.replicas, "num_replicas", "it has fewer replicas than were asked for");
    found.warn(config.text("storage") == "memory", "storage", "what is in memory goes with its servers");
    let is_lazy = config.text("persist_mode") == "async";
    found.warn(is_lazy, "persist_mode", "a crash of the server loses what it has just confirmed");
    found.0
}

/// For the streams whose every message is somebody's job.
fn keeps_jobs(found: &mut Findings, config: &Config) {
    let drops = config.text("discard") == "old";
    let is_limited = config.has("max_msgs") || config.has("max_bytes");
    found.refuse(drops && is_limited, "discard", "when it is full it would drop its oldest jobs: use `new`");
    found.warn(drops && !is_limited, "discard", "any limit would make it drop its oldest jobs: use `new`");
    found.refuse(
        config.has("max_msgs_per_subject") && !config.has("discard_new_per_subject"),
        "max_msgs_per_subject",
        "at that limit it would drop its oldest jobs, unless `discard` is `new` with `discard_new_per_subject`",
    );
    found.warn(config.has("max_age"), "max_age", "it drops jobs of that age");
    found.warn(config.has("allow_rollup_hdrs"), "allow_rollup_hdrs", "one publisher's header can empty it");
    found.warn(
        config.has("allow_msg_ttl"),
        "allow_msg_ttl",
        "it drops a job at the time that its sender names",
    );
}

fn dead_letters(found: &mut Findings, config: &Config) {
    keeps_jobs(found, config);
    found.warn(
        config.has("deny_delete"),
        "deny_delete",
        "dead letters cannot be replayed, or deleted one by one",
    );
    found.warn(config.has("deny_purge"), "deny_purge", "dead letters cannot be deleted all at once");
    let is_renamed = config.has("subject_transform");
    found.warn(is_renamed, "subject_transform", "letters on another subject are not counted or listed");
}

/// A job whose notes cannot be kept never uses up its attempts.
fn notes(found: &mut Findings, config: &Config) {
    found.refuse(config.has("subject_transform"), "subject_transform", "notes would not be found again");
    let is_fixed = config.has("discard_new_per_subject");
    found.refuse(is_fixed, "discard_new_per_subject", "a note could not be replaced");
    let forgets = config.span("max_age").is_some_and(|age| age < LONGEST);
    found.warn(forgets, "max_age", "a job that backs off for longer begins its attempts anew");
    found.warn(config.has("deny_purge"), "deny_purge", "the notes of ended jobs stay until they expire");
}

/// Producers keep to its `max_msgs` and `max_bytes`.
fn delayed_jobs(found: &mut Findings, config: &Config) {
    found.refuse(!config.has("allow_msg_schedules"), "allow_msg_schedules", "no job would fall due");
    found.refuse(config.has("subject_transform"), "subject_transform", "due jobs would not be found");
    found.refuse(config.has("max_age"), "max_age", "it would drop jobs before they are due");
    found.refuse(config.has("max_msgs_per_subject"), "max_msgs_per_subject", "it would drop due jobs");
}

pub(super) fn consumer(settings: &Settings, consumer: Consumer, info: &ConsumerInfo) -> Vec<Finding> {
    let (mut found, config) = (Findings::default(), &info.config);
    found.refuse(config.has("deliver_subject"), "deliver_subject", "it must be a pull consumer");
    found.refuse(config.text("ack_policy") != "explicit", "ack_policy", "it must be `explicit`");
    found.refuse(config.text("deliver_policy") != "all", "deliver_policy", "it would skip jobs: use `all`");
    found.refuse(config.has("headers_only"), "headers_only", "jobs would come without their payloads");
    found.refuse(config.has("max_deliver"), "max_deliver", "it would strand jobs, so it must have no limit");
    found.refuse(config.has("backoff"), "backoff", "it would replace `ack_wait`, so it must have none");
    found.refuse(config.has("priority_groups"), "priority_groups", "sources belong to no group");

    let subject = settings.subject(consumer.tail());
    let filters = Vec::from_iter(config.texts("filter_subject").chain(config.texts("filter_subjects")));
    let takes_its_own = match consumer {
        Consumer::Workers => filters.is_empty() || filters.iter().any(|filter| covers(filter, &subject)),
        // Any wider, and it would take jobs before they are due.
        Consumer::Movers => filters == [&subject],
    };
    found.refuse(!takes_its_own, "filter_subject", "it does not take the queue's jobs, and those alone");

    let is_capped = consumer == Consumer::Workers && config.has("max_ack_pending");
    found.warn(
        is_capped,
        "max_ack_pending",
        "no job starts while so many run, wait in a process or back off",
    );
    let is_narrow = config.limit("max_waiting").is_some_and(|pulls| pulls < USUAL_MAX_WAITING);
    found.warn(is_narrow, "max_waiting", "only so many sources can wait for jobs");
    let is_hasty = config.span("ack_wait").is_some_and(|wait| wait < SHORTEST);
    found.warn(is_hasty, "ack_wait", "jobs cannot be kept alive, and will run twice");
    let is_paced = config.text("replay_policy") == "original";
    found.warn(is_paced, "replay_policy", "jobs come no faster than they were published");
    let forgets = "when it goes, running jobs are repeated and attempts begin anew";
    found.warn(config.has("inactive_threshold"), "inactive_threshold", forgets);
    found.warn(config.has("mem_storage"), "mem_storage", forgets);
    // 0 means as many as its stream has.
    let is_thin = config.size("num_replicas").is_some_and(|copies| copies < settings.replicas);
    found.warn(is_thin, "num_replicas", "it has fewer replicas than were asked for");
    found.warn(info.paused, "pause_until", "it is paused, and no job starts until then");
    found.0
}

/// Whether every subject that `subject` stands for matches `filter`. Only the filter may have a `>`.
fn covers(filter: &str, subject: &str) -> bool {
    let mut tokens = subject.split('.');
    for wanted in filter.split('.') {
        match tokens.next() {
            Some(_) if wanted == ">" => return true,
            Some(token) if wanted == "*" || wanted == token => {}
            _ => return false,
        }
    }
    tokens.next().is_none()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_filter_covers_what_its_wildcards_stand_for() {
        for filter in ["a.b.*", "a.*.*", "a.>", "a.b.>", ">"] {
            assert!(covers(filter, "a.b.*") && covers(filter, "a.b.c"), "{filter}");
        }
        for filter in ["a.b.c", "a.b", "a.*", "a.b.*.>", "a.x.>", ""] {
            assert!(!covers(filter, "a.b.*"), "{filter}");
        }
    }
}
