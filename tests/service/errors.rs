//! The pool's errors under `?`: as actix-web responses, and as `io::Error`.

use std::io::{self, ErrorKind};

use actix_pool::{Cause, JobError, Pool, Refusal, SizeError, StartError};
use actix_web::web::{self, Data};
use actix_web::{App, HttpResponse, test as http};

use crate::support::*;

/// What a client sees: the status, `Retry-After` and the body.
type Answer = (u16, Option<String>, String);

async fn read(response: HttpResponse) -> Answer {
    let retry_after = response.headers().get("retry-after").map(|value| value.to_str().unwrap().to_owned());
    let status = response.status().as_u16();
    let body = actix_web::body::to_bytes(response.into_body()).await.unwrap();
    (status, retry_after, String::from_utf8(body.into()).unwrap())
}

fn bare(status: u16) -> Answer {
    let name = actix_web::http::StatusCode::from_u16(status).unwrap().canonical_reason().unwrap();
    (status, (status == 503).then(|| "1".to_owned()), name.to_owned())
}

async fn handler(pool: Data<Pool<Worker>>, what: web::Path<String>) -> actix_web::Result<&'static str> {
    match what.as_str() {
        "send" => _ = pool.send(Echo(1)).await?,
        "try_send" => pool.try_send(Echo(1))?,
        "crash" => pool.send(Crash).await?,
        _ => _ = pool.job(Nap(HOUR)).timeout(MS).send().await?,
    }
    Ok("OK")
}

#[test]
fn a_question_mark_in_a_handler_answers_with_a_status_and_no_detail() {
    run(async || {
        let pool = started(builder().workers(1)).await;
        let app = App::new().app_data(Data::new(pool.clone())).route("/{what}", web::get().to(handler));
        let app = http::init_service(app).await;
        let get = async |path| {
            let request = http::TestRequest::with_uri(path).to_request();
            read(http::call_service(&app, request).await.into()).await
        };
        assert_eq!(get("/send").await, bare(200));
        assert_eq!(get("/crash").await, bare(500));
        assert_eq!(get("/slow").await, bare(504));
        pool.pause();
        pool.set_capacity(0);
        assert_eq!(get("/try_send").await, bare(503));
        pool.close().await;
        assert_eq!([get("/send").await, get("/try_send").await], [bare(503), bare(503)]);
    });
}

#[test]
fn every_job_error_has_its_status_and_its_kind() {
    run(async || {
        let refused = JobError::Refused;
        for (error, status, kind) in [
            (JobError::Panicked("secret".into()), 500, ErrorKind::Other),
            (JobError::WorkerStopped, 500, ErrorKind::Other),
            (JobError::NoReply, 500, ErrorKind::Other),
            (JobError::Failed, 500, ErrorKind::Other),
            (JobError::TimedOut, 504, ErrorKind::TimedOut),
            (JobError::Expired, 504, ErrorKind::TimedOut),
            (JobError::Cancelled, 503, ErrorKind::Other),
            (JobError::StartFailed("secret".into()), 503, ErrorKind::Other),
            (JobError::Dropped, 503, ErrorKind::ResourceBusy),
            (JobError::Shed, 503, ErrorKind::ResourceBusy),
            (JobError::Stopped(Cause::CrashLimit), 503, ErrorKind::BrokenPipe),
            (refused(Refusal::Full), 503, ErrorKind::ResourceBusy),
            (refused(Refusal::TimedOut), 503, ErrorKind::TimedOut),
            (refused(Refusal::Draining), 503, ErrorKind::ResourceBusy),
            (refused(Refusal::Closed(Cause::Requested)), 503, ErrorKind::BrokenPipe),
            (refused(Refusal::Cancelled), 503, ErrorKind::Other),
            (refused(Refusal::StartFailed), 503, ErrorKind::Other),
            (refused(Refusal::DuplicateId), 409, ErrorKind::AlreadyExists),
            (refused(Refusal::Invalid("secret")), 500, ErrorKind::InvalidInput),
        ] {
            let response = HttpResponse::from_error(error.clone());
            assert_eq!(response.error().unwrap().as_error(), Some(&error), "middleware can still log it");
            assert_eq!(read(response).await, bare(status), "{error:?}");

            let converted = io::Error::from(error.clone());
            assert_eq!((converted.kind(), converted.downcast().ok()), (kind, Some(error)));
        }
    });
}

#[test]
fn a_question_mark_gives_an_io_error_that_holds_the_pools() {
    run(async || {
        let start = || io::Result::Ok(builder().workers(1).threads(0).start()?);
        let invalid = start().unwrap_err();
        assert_eq!(invalid.kind(), ErrorKind::InvalidInput);
        assert!(matches!(invalid.downcast(), Ok(StartError::Invalid { setting: "threads", .. })));
        let no_thread = io::Error::from(StartError::Thread(ErrorKind::OutOfMemory.into()));
        assert_eq!(no_thread.kind(), ErrorKind::OutOfMemory);

        for (error, kind) in
            [(SizeError::AboveMax(2), ErrorKind::InvalidInput), (SizeError::Closed, ErrorKind::BrokenPipe)]
        {
            let converted = io::Error::from(error.clone());
            assert_eq!((converted.kind(), converted.downcast().ok()), (kind, Some(error)));
        }

        let pool = started(builder().workers(1)).await;
        pool.close().await;
        let send = || io::Result::Ok(pool.try_send(Echo(1))?);
        let closed = JobError::Refused(Refusal::Closed(Cause::Requested));
        assert_eq!(send().err().unwrap().downcast().ok(), Some(closed));
    });
}
