//! The queue as it stands on the server.
//!
//! Opening a queue and watching over it are the same act: look at a part, make it if it is missing, judge
//! its settings, and remember them.

use std::collections::HashMap;
use std::time::Duration;

use async_nats::jetstream::ErrorCode;
use parking_lot::Mutex;
use time::OffsetDateTime;

use super::api::{Api, Config, ConsumerInfo, Fault, PAUSE, StreamInfo};
use super::audit::{self, Finding};
use super::error::Error;
use super::settings::{Consumer, Settings, Stream};

/// The level of JetStream's API that has message schedules, which nats-server 2.12 brought.
const SCHEDULES_LEVEL: u64 = 2;

/// How often the first making of a part is tried again if it [came too soon](came_too_soon).
const PAUSES: usize = 20;

#[derive(Clone, Copy, Hash, PartialEq, Eq)]
enum Part {
    Stream(Stream),
    Consumer(Consumer),
}

/// What the server allows in one pull.
#[derive(Clone, Copy, Default)]
pub(super) struct PullLimits {
    pub(super) jobs: Option<usize>,
    pub(super) bytes: Option<usize>,
    pub(super) wait: Option<Duration>,
}

impl PullLimits {
    pub(super) fn of(consumer: &Config) -> Self {
        Self {
            jobs: consumer.size("max_batch"),
            bytes: consumer.size("max_bytes"),
            wait: consumer.span("max_expires"),
        }
    }
}

/// What was last seen of the stream of jobs and its consumer.
#[derive(Clone, Copy)]
pub(super) struct Facts {
    pub(super) created: OffsetDateTime,
    pub(super) largest_job: Option<usize>,
    pub(super) has_schedules: bool,
    /// The consumer's own, which may differ from the setting.
    pub(super) ack_wait: Duration,
    /// `None` while a setting of the consumer makes a fetch unsafe.
    pub(super) pulls: Option<PullLimits>,
}

#[derive(Default)]
struct Memory {
    /// The last settings with nothing fatal in them, so that a deleted part comes back as its operator had it.
    sound: Option<Config>,
    /// What has been logged, and is logged again only after it has been put right.
    findings: Vec<Finding>,
}

pub(super) struct Layout {
    pub(super) api: Api,
    pub(super) settings: Settings,
    logger: slog::Logger,
    facts: Mutex<Facts>,
    memory: Mutex<HashMap<Part, Memory>>,
}

impl Layout {
    /// Makes what is missing, and checks that what was there can keep the promise.
    pub(super) async fn open(api: Api, settings: Settings) -> Result<Self, Error> {
        settings.check()?;
        let facts = Mutex::new(Facts {
            created: OffsetDateTime::UNIX_EPOCH,
            largest_job: None,
            has_schedules: false,
            ack_wait: settings.ack_wait,
            pulls: None,
        });
        let logger = settings.logger.new(slog::o!("queue" => settings.name.clone()));
        let layout = Self { api, settings, logger, facts, memory: Mutex::default() };
        for stream in [Stream::Dead, Stream::Notes, Stream::Jobs] {
            layout.stream(stream).await?;
        }
        layout.consumer(Consumer::Workers).await?;
        Ok(layout)
    }

    pub(super) fn facts(&self) -> Facts {
        *self.facts.lock()
    }

    /// Gives a stream that exists and is sound, or else [`Error::Invalid`] for the setting at fault.
    pub(super) async fn stream(&self, stream: Stream) -> Result<StreamInfo, Error> {
        let (part, name) = (Part::Stream(stream), self.settings.stream_name(stream));
        let read = || self.api.stream(&name);
        let create = async |config| self.api.create_stream(&name, &config).await;
        let info = self.find_or_make(part, read, create).await?;
        if stream == Stream::Jobs {
            let facts = &mut *self.facts.lock();
            (facts.created, facts.largest_job) = (info.created, info.config.size("max_msg_size"));
            facts.has_schedules = has_schedules(&info.config);
        }
        self.judge(part, &info.config, audit::stream(&self.settings, stream, &info.config))?;
        Ok(info)
    }

    /// As [`Self::stream`], for a consumer.
    pub(super) async fn consumer(&self, consumer: Consumer) -> Result<ConsumerInfo, Error> {
        let (part, stream) = (Part::Consumer(consumer), self.settings.stream_name(consumer.stream()));
        let read = || self.api.consumer(&stream, consumer.name());
        let create = async |config| self.api.create_consumer(&stream, consumer.name(), &config).await;
        let info = self.find_or_make(part, read, create).await?;
        let verdict = self.judge(part, &info.config, audit::consumer(&self.settings, consumer, &info));
        if consumer == Consumer::Workers {
            let facts = &mut *self.facts.lock();
            facts.ack_wait = info.config.span("ack_wait").unwrap_or(facts.ack_wait);
            facts.pulls = verdict.is_ok().then(|| PullLimits::of(&info.config));
        }
        verdict.map(|()| info)
    }

    async fn find_or_make<T, R, C>(
        &self,
        part: Part,
        read: impl Fn() -> R,
        create: impl Fn(Config) -> C,
    ) -> Result<T, Error>
    where
        R: Future<Output = Result<T, Fault>>,
        C: Future<Output = Result<T, Fault>>,
    {
        match read().await {
            Err(fault) if fault.is_missing() => {}
            found => return Ok(found?),
        }
        let remembered = self.memory.lock().get(&part).and_then(|memory| memory.sound.clone());
        let mut pauses = 0..if remembered.is_some() { 0 } else { PAUSES };
        if remembered.is_some() {
            self.warn("a part of the queue is missing, and is made again", &self.describe(part));
        }
        let mut config = remembered.unwrap_or_else(|| match part {
            Part::Stream(Stream::Delayed) => self.delayed_config(),
            Part::Stream(stream) => self.settings.stream_config(stream),
            Part::Consumer(consumer) => self.settings.consumer_config(consumer),
        });
        let fault = loop {
            match create(config.clone()).await {
                Ok(made) => return Ok(made),
                // The server then sets it to its own limit, and the audit says so.
                Err(fault)
                    if over_limit(&fault).is_some_and(|setting| config.0.remove(setting).is_some()) => {}
                Err(fault) if came_too_soon(&fault) && pauses.next().is_some() => {
                    tokio::time::sleep(PAUSE).await
                }
                Err(fault) => break fault,
            }
        };
        if fault.is(ErrorCode::STREAM_MAX_BYTES_REQUIRED) {
            let problem = "the account requires a limit for each stream, so give the queue one".to_owned();
            return Err(Error::Invalid { setting: "max_bytes", problem });
        }
        // Another process may have made it meanwhile, with other settings.
        read()
            .await
            .map_err(|_| Error::Broker(format!("cannot make {}: {fault}", self.describe(part)).into()))
    }

    /// The stream of delayed jobs is made later than the others, perhaps by a producer that names no settings. So it
    /// follows the stream of jobs, not the builder.
    fn delayed_config(&self) -> Config {
        let mut config = self.settings.stream_config(Stream::Delayed);
        let jobs = self.memory.lock().get(&Part::Stream(Stream::Jobs)).and_then(|jobs| jobs.sound.clone());
        let shared = ["num_replicas", "placement", "max_bytes", "duplicate_window"];
        config.0.extend(jobs.unwrap_or_default().0.into_iter().filter(|(name, _)| shared.contains(&&**name)));
        config
    }

    /// Logs what is new among a part's lesser findings, and gives its first fatal one.
    fn judge(&self, part: Part, config: &Config, findings: Vec<Finding>) -> Result<(), Error> {
        let fatal = findings.iter().find(|finding| finding.is_fatal);
        let known = {
            let mut memory = self.memory.lock();
            let memory = memory.entry(part).or_default();
            if fatal.is_none() {
                memory.sound = Some(reusable(config));
            }
            std::mem::replace(&mut memory.findings, findings.clone())
        };
        let explain = |finding: &Finding| format!("{}: {}", self.describe(part), finding.problem);
        for finding in findings.iter().filter(|finding| !finding.is_fatal && !known.contains(finding)) {
            self.warn(
                &format!("the server's setting `{}` weakens the queue", finding.setting),
                &explain(finding),
            );
        }
        fatal.map_or(Ok(()), |finding| {
            Err(Error::Invalid { setting: finding.setting, problem: explain(finding) })
        })
    }

    fn describe(&self, part: Part) -> String {
        match part {
            Part::Stream(stream) => format!("the stream `{}`", self.settings.stream_name(stream)),
            Part::Consumer(consumer) => {
                format!(
                    "the consumer `{}` of `{}`",
                    consumer.name(),
                    self.settings.stream_name(consumer.stream())
                )
            }
        }
    }

    /// Logs trouble that no caller is there to hear of.
    pub(super) fn warn(&self, what: &str, why: &dyn std::fmt::Display) {
        crate::guard::contain(|| slog::warn!(self.logger, "{what}"; "reason" => ?why.to_string()));
    }
}

/// Whether the server that keeps a stream has message schedules. It need not be the one that the client is on.
pub(super) fn has_schedules(stream: &Config) -> bool {
    let level = || stream.0.get("metadata")?.get("_nats.level")?.as_str()?.parse().ok();
    level() >= Some(SCHEDULES_LEVEL)
}

/// The setting that the server refused as more than it, or the account, allows.
fn over_limit(fault: &Fault) -> Option<&'static str> {
    if fault.is(ErrorCode::CONSUMER_MAX_PENDING_ACK_EXCESS) {
        return Some("max_ack_pending");
    }
    // This code stands for any setting of a stream.
    let is_window =
        fault.is(ErrorCode::STREAM_INVALID_CONFIG) && fault.to_string().contains("duplicates window");
    is_window.then_some("duplicate_window")
}

/// A part's settings, less those that were about that one part or its server.
fn reusable(config: &Config) -> Config {
    let mut config = config.clone();
    config.0.remove("pause_until");
    if let Some(notes) = config.0.get_mut("metadata").and_then(|notes| notes.as_object_mut()) {
        notes.retain(|name, _| !name.starts_with("_nats"));
    }
    config
}

/// Whether a part may have been asked for too soon after another change. A cluster's other members may not yet know of
/// a consumer's new stream, and a server may still be removing the folder of streams that were deleted.
fn came_too_soon(fault: &Fault) -> bool {
    fault.is(ErrorCode::STREAM_NOT_FOUND) || fault.is(ErrorCode::STREAM_CREATE)
}
