//! A small site on loopback, with faults to find.

use std::collections::BTreeMap;
use std::io;
use std::net::Ipv4Addr;
use std::sync::Mutex;

use actix_web::dev::ServerHandle;
use actix_web::http::header;
use actix_web::{App, HttpRequest, HttpResponse, HttpServer, web};
use url::Url;

/// What the site does at one path. Any other path is a 404.
pub enum Page {
    Html(String),
    /// A 503 for so many requests, and then the HTML.
    Flaky(usize, String),
    /// A 429 with this `Retry-After`, and then an empty page.
    Busy(&'static str),
    Text(&'static str),
    Redirect(String),
    /// No answer, ever.
    Silent,
}

/// Pages by their paths.
pub type Pages = BTreeMap<&'static str, Page>;

/// HTML that links to each target.
pub fn linking_to(targets: &[&str]) -> String {
    targets.iter().map(|target| format!("<a href=\"{target}\">link</a>\n")).collect()
}

/// Pages that link in circles, fail for a while or for good, redirect, and hang.
pub fn flaky_pages() -> Pages {
    let front = linking_to(&["about", "news/", "old", "down", "loop", "slow", "mailto:nobody@site.invalid"]);
    Pages::from([
        ("/", Page::Html(front)),
        ("/about", Page::Html(linking_to(&["/", "#top", "missing", "notes.txt"]) + "<img src=logo.png>")),
        ("/news/", Page::Flaky(2, linking_to(&["today", "../about#team"]))),
        ("/news/today", Page::Html(linking_to(&["./", "/missing"]))),
        ("/notes.txt", Page::Text("<a href=\"/not-a-link\">")),
        ("/old", Page::Redirect("/new".into())),
        ("/new", Page::Busy("0")),
        ("/down", Page::Flaky(usize::MAX, String::new())),
        ("/loop", Page::Redirect("/loop".into())),
        ("/slow", Page::Silent),
    ])
}

/// A running site.
pub struct Site {
    /// Its front page.
    pub url: Url,
    server: ServerHandle,
    state: web::Data<State>,
}

struct State {
    pages: Pages,
    requests: Mutex<BTreeMap<String, usize>>,
}

impl Site {
    /// Serves the pages on a free port of the loopback address.
    pub fn serve(pages: Pages) -> io::Result<Self> {
        let state = web::Data::new(State { pages, requests: Mutex::default() });
        let shared = state.clone();
        let app = move || App::new().app_data(shared.clone()).default_service(web::to(answer));
        let server = HttpServer::new(app).workers(1).disable_signals().bind((Ipv4Addr::LOCALHOST, 0))?;
        let url = Url::parse(&format!("http://{}/", server.addrs()[0])).map_err(io::Error::other)?;
        let server = server.run();
        let site = Self { url, server: server.handle(), state };
        actix::spawn(server);
        Ok(site)
    }

    /// Stops the site, and gives the number of requests for each path.
    pub async fn stop(self) -> BTreeMap<String, usize> {
        self.server.stop(false).await;
        self.state.requests.lock().unwrap().clone()
    }
}

async fn answer(request: HttpRequest, state: web::Data<State>) -> HttpResponse {
    let path = request.path();
    let nth = *state.requests.lock().unwrap().entry(path.to_owned()).and_modify(|n| *n += 1).or_insert(1);
    match state.pages.get(path) {
        Some(Page::Flaky(failures, _)) if nth <= *failures => HttpResponse::ServiceUnavailable().finish(),
        Some(Page::Html(html) | Page::Flaky(_, html)) => {
            HttpResponse::Ok().content_type("text/html; charset=utf-8").body(html.clone())
        }
        Some(Page::Busy(after)) if nth == 1 => {
            HttpResponse::TooManyRequests().insert_header((header::RETRY_AFTER, *after)).finish()
        }
        Some(Page::Busy(_)) => HttpResponse::Ok().finish(),
        Some(Page::Text(text)) => HttpResponse::Ok().content_type("text/plain").body(*text),
        Some(Page::Redirect(to)) => HttpResponse::Found().insert_header((header::LOCATION, &**to)).finish(),
        Some(Page::Silent) => std::future::pending().await,
        None => HttpResponse::NotFound().finish(),
    }
}
