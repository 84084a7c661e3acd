//! Names, counts and times as people read them, in bounded space.

use std::borrow::Cow;
use std::time::Duration;

use super::{WaitCause, WorkerInfo, WorkerState};
use crate::error::JobError;
use crate::report::PoolState;

const ELLIPSIS: char = '…';

/// The text, or as much of its start as fits in so many bytes with an ellipsis.
pub(crate) fn clip(text: &str, bytes: usize) -> Cow<'_, str> {
    if text.len() <= bytes {
        return text.into();
    }
    let end = (0..=bytes - ELLIPSIS.len_utf8()).rfind(|end| text.is_char_boundary(*end)).unwrap_or(0);
    format!("{}{ELLIPSIS}", &text[..end]).into()
}

/// A user's text with no line break or control character, in so many bytes.
pub(super) fn escaped(text: &str, bytes: usize) -> String {
    let escaped = clip(text, bytes).escape_debug().to_string().replace("\\'", "'");
    clip(&escaped, bytes).into_owned()
}

/// A type's name without the paths in it. A closure keeps the name of its function.
pub(crate) fn short_type(name: &str) -> String {
    let is_in_path = |letter: char| letter.is_alphanumeric() || "_:{}".contains(letter);
    let shorten = |piece| {
        let path = str::trim_end_matches(piece, |letter| !is_in_path(letter));
        let named = path.trim_end_matches("::{{closure}}");
        let last = named.rsplit("::").next().unwrap_or(named);
        let closure = if named.len() < path.len() { "::{{closure}}" } else { "" };
        format!("{last}{closure}{}", &piece[path.len()..])
    };
    name.split_inclusive(|letter| !is_in_path(letter)).map(shorten).collect()
}

/// In the largest unit that leaves two digits or so.
pub(super) fn span(time: Duration) -> String {
    match time.as_secs() {
        0 => format!("{} ms", time.as_millis()),
        1..10 => format!("{}.{} s", time.as_secs(), time.subsec_millis() / 100),
        seconds @ 10..120 => format!("{seconds} s"),
        seconds @ 120..7200 => format!("{} min", seconds / 60),
        seconds @ 7200..172_800 => format!("{} h", seconds / 3600),
        seconds => format!("{} days", seconds / 86_400),
    }
}

/// The count, and the words that agree with it.
pub(super) fn counted(count: usize, one: &str, many: &str) -> String {
    format!("{count} {}", if count == 1 { one } else { many })
}

impl PoolState {
    pub(crate) fn word(self) -> &'static str {
        match self {
            Self::Open => "open",
            Self::Paused => "paused",
            Self::Draining => "draining",
            Self::Closing => "closing",
            Self::Stopping => "stopping",
            Self::Closed => "closed",
        }
    }
}

impl WorkerState {
    pub(crate) fn word(self) -> &'static str {
        match self {
            Self::Starting => "starting",
            Self::Idle => "idle",
            Self::Busy => "busy",
            Self::Stuck => "stuck",
            Self::Retiring => "retiring",
        }
    }
}

impl WorkerInfo {
    pub(crate) fn interruption(&self) -> Option<&'static str> {
        self.interrupted
            .as_ref()
            .map(|error| if *error == JobError::TimedOut { "timed out" } else { "cancelled" })
    }
}

impl WaitCause {
    pub(crate) fn word(self) -> &'static str {
        match self {
            Self::Ready => "ready",
            Self::Key => "key",
            Self::Delay => "delay",
            Self::Backoff => "backoff",
            Self::Limit => "limit",
            Self::Rate => "rate",
            Self::Pause => "pause",
            Self::Breaker => "breaker",
        }
    }

    /// What a job is, that waits for this cause.
    pub(super) fn phrase(self) -> String {
        match self {
            Self::Ready => self.word().to_owned(),
            Self::Pause | Self::Breaker => format!("held by the {}", self.word()),
            _ => format!("held by a {}", self.word()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_is_cut_between_letters_and_stays_within_its_bytes_once_escaped() {
        assert_eq!([7, 8, 10].map(|bytes| clip("ééééé", bytes).into_owned()), ["éé…", "éé…", "ééééé"]);
        assert_eq!(escaped("it's\n\"\x1b", 20), r#"it's\n\"\u{1b}"#);
        assert_eq!(escaped(&"\x1b".repeat(9), 9), r"\u{1b}…");
    }

    #[test]
    fn a_type_loses_its_paths_and_a_closure_keeps_its_function() {
        let names =
            ["a::b::Invoice", "a::Input<(u8, b::C), &str>", "a::Run<app::main::{{closure}}::{{closure}}>"];
        assert_eq!(names.map(short_type), ["Invoice", "Input<(u8, C), &str>", "Run<main::{{closure}}>"]);
    }

    #[test]
    fn a_time_is_rounded_down_in_a_unit_that_suits_it() {
        let times = [999, 1_250, 40_900, 150_000, 7_200_000, 259_200_000].map(Duration::from_millis);
        assert_eq!(times.map(span), ["999 ms", "1.2 s", "40 s", "2 min", "2 h", "3 days"]);
    }
}
