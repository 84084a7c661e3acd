//! Every way in which a call on a queue can fail.

use std::io;

/// Why a call on a [`Queue`](super::Queue) failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A setting makes no sense, here or on the server, or the server is too old for it.
    #[error("invalid setting `{setting}`: {problem}")]
    #[non_exhaustive]
    Invalid {
        /// The setting at fault.
        setting: &'static str,
        /// What to change.
        problem: String,
    },
    /// The job cannot be written as JSON. Nothing was sent.
    #[error("the job cannot be written as JSON: {0}")]
    Encode(String),
    /// The job is larger than the server takes. Nothing was sent.
    #[error("the job takes {size} bytes and the limit is {limit}: send a reference to the data instead")]
    #[non_exhaustive]
    TooLarge {
        /// The bytes of its JSON and its headers.
        size: usize,
        /// The lower of the server's `max_payload` and the stream's `max_msg_size`, or less for a
        /// [delayed](super::Outgoing::at) job.
        limit: usize,
    },
    /// The server refused, or did not answer. A job may have been stored all the same, so give it an
    /// [id](super::Outgoing::id) if you will send it again.
    #[error("the NATS server refused or did not answer: {0}")]
    Broker(#[source] Box<dyn std::error::Error + Send + Sync>),
    /// No reply came within the limit. The job is not withdrawn.
    #[error("no reply came in time")]
    TimedOut,
    /// A job with the same id was stored before, and the reply goes to that job's sender alone.
    #[error("a job with the same id was stored before")]
    Duplicate,
    /// The job went to the dead-letter stream with no reply. Holds the reason.
    #[error("the job is a dead letter: {0}")]
    DeadLettered(String),
    /// The job ran, but its reply could not be sent or read. Holds the reason.
    #[error("the job ran, but its reply is unusable: {0}")]
    BadReply(String),
}

impl Error {
    pub(super) fn broker(error: impl std::error::Error + Send + Sync + 'static) -> Self {
        Self::Broker(Box::new(error))
    }
}

pub(super) fn require(holds: bool, setting: &'static str, problem: &'static str) -> Result<(), Error> {
    if holds { Ok(()) } else { Err(Error::Invalid { setting, problem: problem.to_owned() }) }
}

/// For `?` in a function that returns [`io::Result`]. [`io::Error::downcast`] gives the error back.
impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        let kind = match error {
            Error::Invalid { .. } | Error::Encode(_) | Error::TooLarge { .. } => io::ErrorKind::InvalidInput,
            Error::TimedOut => io::ErrorKind::TimedOut,
            Error::Duplicate => io::ErrorKind::AlreadyExists,
            Error::BadReply(_) => io::ErrorKind::InvalidData,
            Error::Broker(_) | Error::DeadLettered(_) => io::ErrorKind::Other,
        };
        Self::new(kind, error)
    }
}
