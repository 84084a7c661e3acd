//! The worker: one HTTP client, which fetches one URL at a time.

use std::time::{Duration, SystemTime};

use actix::prelude::*;
use actix_pool::JobError;
use actix_web::HttpMessage;
use awc::Client;
use awc::http::{StatusCode, header};
use html5gum::{DefaultEmitter, Token, Tokenizer};
use url::Url;

/// The most of a page that is read.
const BODY_LIMIT: usize = 16 << 20;

/// Holds a client, which is not `Send`: the pool builds each worker on its own thread.
pub struct Fetcher(Client);

/// One request.
#[derive(Clone, Message)]
#[rtype(result = "Result<Answer, Problem>")]
pub struct Fetch(pub Url);

/// Where a working URL leads.
pub enum Answer {
    Links(Vec<Url>),
    Redirect(Url),
}

/// Why a link is broken.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Problem {
    #[error("{0}")]
    Status(StatusCode),
    /// The server has said when to come back.
    #[error("{0}")]
    Busy(StatusCode, Duration),
    #[error("{0}")]
    Transport(String),
    #[error("it redirects in a circle")]
    RedirectLoop,
    #[error(transparent)]
    Job(JobError),
}

impl Problem {
    /// Whether another try could help: after a 503 or a 429 it could, after a 404 not.
    pub fn may_pass(&self) -> bool {
        let (Self::Status(status) | Self::Busy(status, _)) = self else { return true };
        status.is_server_error() || *status == StatusCode::TOO_MANY_REQUESTS
    }

    fn transport(error: impl ToString) -> Self {
        Self::Transport(error.to_string())
    }
}

impl Fetcher {
    pub fn new() -> Self {
        // The time limit is the pool's. A redirect is the crawl's to judge, since it may leave the site.
        Self(Client::builder().disable_timeout().disable_redirects().finish())
    }
}

impl Actor for Fetcher {
    type Context = Context<Self>;
}

impl Handler<Fetch> for Fetcher {
    type Result = ResponseFuture<Result<Answer, Problem>>;

    fn handle(&mut self, Fetch(url): Fetch, _: &mut Context<Self>) -> Self::Result {
        let request = self.0.get(url.as_str());
        Box::pin(async move {
            let mut response = request.send().await.map_err(Problem::transport)?;
            let status = response.status();
            if status.is_redirection() {
                let location = response.headers().get(header::LOCATION);
                let target = location.and_then(|to| url.join(&String::from_utf8_lossy(to.as_bytes())).ok());
                return target.map(Answer::Redirect).ok_or(Problem::Status(status));
            }
            if !status.is_success() {
                let delay = response
                    .headers()
                    .get(header::RETRY_AFTER)
                    .and_then(|value| delay_in(value.to_str().ok()?));
                return Err(delay.map_or(Problem::Status(status), |delay| Problem::Busy(status, delay)));
            }
            if !response.content_type().eq_ignore_ascii_case("text/html") {
                return Ok(Answer::Links(Vec::new()));
            }
            let html = response.body().limit(BODY_LIMIT).await.map_err(Problem::transport)?;
            Ok(Answer::Links(links(&html, url)))
        })
    }
}

/// Reads a `Retry-After`, which holds seconds or a date.
fn delay_in(header: &str) -> Option<Duration> {
    let until =
        |date: header::HttpDate| SystemTime::from(date).duration_since(SystemTime::now()).unwrap_or_default();
    header.parse().map(Duration::from_secs).ok().or_else(|| header.parse().ok().map(until))
}

/// Every `href` and `src` of a page that makes a URL.
fn links(html: &[u8], page: Url) -> Vec<Url> {
    let mut emitter = DefaultEmitter::default();
    // Keeps the text of a script from being read as tags.
    emitter.naively_switch_states(true);
    let (mut base, mut targets) = (None, Vec::new());
    for token in Tokenizer::new_with_emitter(html, emitter).flatten() {
        let Token::StartTag(tag) = token else { continue };
        let attribute = |name: &[u8]| Some(String::from_utf8_lossy(tag.attributes.get(name)?).into_owned());
        if tag.name.as_slice() == b"base" {
            base = base.or_else(|| page.join(&attribute(b"href")?).ok());
        } else {
            targets.extend(attribute(b"href").into_iter().chain(attribute(b"src")));
        }
    }
    let base = base.unwrap_or(page);
    targets.iter().filter_map(|target| base.join(target).ok()).collect()
}
