//! A pool's errors as actix-web responses, so that `?` works in a handler.

use actix_web::http::StatusCode;
use actix_web::http::header::{ContentType, RETRY_AFTER};
use actix_web::{HttpResponse, ResponseError};

use crate::error::{JobError, Refusal, Refused};

/// The pool cannot know when it will have room. This is the shortest pause that the header can ask for.
const RETRY_AFTER_SECONDS: &str = "1";

/// Needs the `actix-web` feature. The body is the name of the status, and nothing of the error.
///
/// | Status | Errors |
/// |---|---|
/// | 503, with `Retry-After: 1` | `Dropped`, `Shed`, `Stopped`, `Cancelled`, `StartFailed` |
/// | 504 | `TimedOut`, `Expired` |
/// | 500 | `Panicked`, `WorkerStopped`, `NoReply`, `WrongReplyCount`, `Failed` |
/// | as for [`Refused`] | `Refused` |
impl ResponseError for JobError {
    fn status_code(&self) -> StatusCode {
        match self {
            Self::Refused(reason) => status_of(*reason),
            // A handler that still waits for its reply meets `Cancelled` when the pool is aborted.
            Self::Dropped | Self::Shed | Self::Stopped(_) | Self::Cancelled | Self::StartFailed(_) => {
                StatusCode::SERVICE_UNAVAILABLE
            }
            Self::TimedOut | Self::Expired => StatusCode::GATEWAY_TIMEOUT,
            Self::Panicked(_)
            | Self::WorkerStopped
            | Self::NoReply
            | Self::WrongReplyCount { .. }
            | Self::Failed => StatusCode::INTERNAL_SERVER_ERROR,
        }
    }

    fn error_response(&self) -> HttpResponse {
        response(self.status_code())
    }
}

/// Needs the `actix-web` feature. The body is the name of the status, and nothing of the error.
///
/// | Status | Reasons |
/// |---|---|
/// | 503, with `Retry-After: 1` | `Full`, `TimedOut`, `Draining`, `Closed`, `Cancelled`, `StartFailed` |
/// | 409 | `DuplicateId` |
/// | 500 | `Invalid` |
impl<M> ResponseError for Refused<M> {
    fn status_code(&self) -> StatusCode {
        status_of(self.reason)
    }

    fn error_response(&self) -> HttpResponse {
        response(self.status_code())
    }
}

fn status_of(reason: Refusal) -> StatusCode {
    match reason {
        // `TimedOut` is a pool that stayed full. Unlike after a 504, the client knows that nothing ran.
        Refusal::Full
        | Refusal::TimedOut
        | Refusal::Draining
        | Refusal::Closed(_)
        | Refusal::Cancelled
        | Refusal::StartFailed => StatusCode::SERVICE_UNAVAILABLE,
        Refusal::DuplicateId => StatusCode::CONFLICT,
        Refusal::Invalid(_) => StatusCode::INTERNAL_SERVER_ERROR,
    }
}

/// actix-web's own would send the error's text, which may hold a panic's message.
fn response(status: StatusCode) -> HttpResponse {
    let mut response = HttpResponse::build(status);
    if status == StatusCode::SERVICE_UNAVAILABLE {
        response.insert_header((RETRY_AFTER, RETRY_AFTER_SECONDS));
    }
    response.content_type(ContentType::plaintext()).body(status.canonical_reason().unwrap_or_default())
}
