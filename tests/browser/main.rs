//! The dashboard's page in a real browser. `.ci/browser` installs Chromium and runs this.

mod chromium;
#[path = "../support/mod.rs"]
mod support;

use std::net::Ipv4Addr;
use std::sync::mpsc;
use std::thread::{self, JoinHandle};

use actix::System;
use actix_pool::{Dashboard, Pool};
use actix_web::dev::ServerHandle;
use actix_web::{App, HttpServer, Scope, guard, web};
use futures::executor::block_on;
use serde_json::json;

use chromium::Browser;
use support::*;

const TAB: char = '\u{e004}';
const ENTER: char = '\u{e007}';

/// An app on a free port of loopback, with a dashboard deep inside it.
struct Server {
    page: String,
    handle: ServerHandle,
    thread: JoinHandle<()>,
}

impl Server {
    fn start(dashboard: Dashboard) -> Self {
        Self::of(move |scope| scope.service(dashboard.clone()))
    }

    fn of(mount: impl Fn(Scope) -> Scope + Clone + Send + 'static) -> Self {
        let (started, start) = mpsc::channel();
        let serve = async move || {
            let app = move || App::new().service(mount(web::scope("/admin/pools")));
            let server =
                HttpServer::new(app).workers(1).disable_signals().bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
            let (page, server) = (format!("http://{}/admin/pools", server.addrs()[0]), server.run());
            started.send((page, server.handle())).unwrap();
            server.await.unwrap();
        };
        let thread = thread::spawn(move || System::new().block_on(serve()));
        let (page, handle) = start.recv().unwrap();
        Self { page, handle, thread }
    }

    fn stop(self) {
        block_on(self.handle.stop(false));
        self.thread.join().unwrap();
    }
}

fn watch(pool: &Pool<Worker>) -> (Browser, Server) {
    let server = Server::start(Dashboard::new().pool(pool));
    (Browser::open(&server.page), server)
}

#[test]
fn a_count_rises_and_the_charts_follow() {
    let pool = builder().workers(2).start().unwrap();
    let (browser, _server) = watch(&pool);
    browser.sees(".totals", &["0 succeeded"]);
    browser.sees(".diagnosis", &["All 2 workers are idle"]);
    (0..1234).for_each(|number| pool.do_send(Echo(number)));
    browser.sees(".totals", &["1,234 succeeded"]);
    browser.wait_until("/at most [1-9].* succeeded/.test(document.querySelector('.chart svg').ariaLabel)");
    browser.wait_until("document.querySelector('.chart path.solid').getBBox().width > 0");

    pool.pause();
    (0..7).for_each(|number| pool.do_send(Echo(number)));
    browser.sees(".waiting tr", &["Paused", "7"]);
    browser.sees(".chart", &["Waiting", "7 jobs"]);
    assert_eq!(browser.complaints(), json!([]));
    let elsewhere =
        "performance.getEntriesByType('resource').filter(part => !part.name.startsWith(location.href))";
    assert_eq!(browser.eval(elsewhere), json!([]));
}

#[test]
fn a_stuck_worker_appears_with_its_job_and_goes_again() {
    let (pool, gate) = (builder().workers(2).stuck_after(200 * MS).start().unwrap(), Gate::new());
    let (browser, _server) = watch(&pool);
    browser.sees(".workers", &["2 idle"]);
    pool.job(Block(gate.clone())).id("invoice-7").timeout(100 * MS).do_send();
    browser.sees(".workers tr", &["stuck", "Block", "invoice-7", "timed out"]);
    browser.sees(".diagnosis", &["1 of 2 workers is stuck", "in Block, past its timeout"]);
    browser.sees("summary", &["in trouble"]);
    gate.open();
    browser.sees(".workers", &["2 idle, 0 stuck"]);
    assert_eq!(browser.complaints(), json!([]));
}

#[test]
fn names_ids_and_panics_made_of_html_are_shown_as_text() {
    let markup = |what| format!("<img src=x onerror='document.title=1'><u>{what}</u>&amp;");
    let (pool, gate) = (builder().workers(1).name(markup("pool")).start().unwrap(), Gate::new());
    let message = markup("panic");
    let panic = run_on_worker::<(), _>(move |_, _| std::panic::resume_unwind(Box::new(message)));
    pool.job(panic).id(markup("crashed")).do_send();
    block_on(pool.wait_idle());
    pool.job(Hold(gate.clone()))
        .id(markup("id"))
        .tenant(markup("tenant"))
        .category(markup("category"))
        .do_send();
    let (browser, _server) = watch(&pool);
    let places = [
        ("h2", "pool"),
        (".workers", "id"),
        (".tenants", "tenant"),
        (".categories", "category"),
        (".crashes", "panic"),
        (".letters", "crashed"),
    ];
    for (selector, what) in places {
        browser.sees(selector, &[&markup(what)]);
    }
    assert_eq!(
        browser.eval("[document.querySelectorAll('main img, u').length, document.title]"),
        json!([0, "Pools"])
    );
    assert_eq!(browser.complaints(), json!([]));
    gate.open();
}

#[test]
fn it_says_when_the_pool_has_closed_and_when_the_server_is_gone() {
    let pool = builder().workers(1).start().unwrap();
    let (browser, server) = watch(&pool);
    browser.sees("[role=status]", &["Live"]);
    block_on(pool.close());
    browser.sees(".diagnosis", &["The pool has closed, as shutdown was requested."]);
    drop(pool);
    browser.sees(".diagnosis", &["its last handle has been dropped"]);
    assert_eq!(browser.complaints(), json!([]));
    server.stop();
    browser.sees("[role=alert]", &["The server does not answer.", "What you see is from"]);
    browser.sees("[role=status]", &["Offline"]);
}

#[test]
fn the_keyboard_folds_a_pool_and_freezes_the_page_and_keeps_its_place() {
    let pool = builder().workers(1).start().unwrap();
    let (browser, _server) = watch(&pool);
    browser.sees(".totals", &["0 succeeded"]);
    [TAB, TAB, TAB, ENTER].into_iter().for_each(|key| browser.press(key));
    pool.do_send(Echo(0));
    browser.sees(".totals", &["1 succeeded"]);
    let place = "[document.activeElement.tagName, document.querySelector('details').open]";
    assert_eq!(browser.eval(place), json!(["SUMMARY", false]));

    browser.eval("document.querySelector('button').focus()");
    browser.press(ENTER);
    browser.sees("[role=status]", &["Frozen"]);
    block_on(pool.close());
    // The title goes on following the pools, so its next writes show that fresh data has come.
    browser.eval("document.title = 'before'");
    browser.wait_until("document.title != 'before'");
    browser.eval("document.title = 'before'");
    browser.wait_until("document.title != 'before'");
    assert_eq!(browser.eval("document.querySelector('summary .badge').innerText"), "open");
    browser.press(ENTER);
    browser.sees("summary", &["closed"]);
}

#[test]
fn it_fits_a_phone_whatever_the_names_and_follows_the_colour_scheme() {
    let (pool, gate, long) =
        (builder().workers(2).name("n".repeat(300)).start().unwrap(), Gate::new(), "w".repeat(300));
    pool.job(Hold(gate.clone())).id(&long).tenant(&long).category(&long).do_send();
    let server = Server::start(Dashboard::new().pool(&pool).pool(&pool));
    let browser = Browser::open(&server.page);
    browser.sees(".tenants", &[&long]);
    for width in [1400, 800, 360] {
        let screen = json!({ "width": width, "height": 740, "deviceScaleFactor": 1, "mobile": width < 500 });
        browser.devtools("Emulation.setDeviceMetricsOverride", screen);
        assert!(browser.eval("document.documentElement.scrollWidth").as_u64().unwrap() <= width, "{width}");
    }
    let reds = ["light", "dark"].map(|scheme| {
        let features = json!([{ "name": "prefers-color-scheme", "value": scheme }]);
        browser.devtools("Emulation.setEmulatedMedia", json!({ "features": features }));
        browser.eval(r"+getComputedStyle(document.body).backgroundColor.match(/\d+/)[0]").as_u64().unwrap()
    });
    assert!(reds[0] > 200 && reds[1] < 50, "{reds:?}");
    gate.open();
}

#[test]
fn a_queue_shows_its_counts_and_dead_letters_or_why_it_cannot_be_read() {
    let letter = json!({
        "sequence": 9, "ago_ms": 5000, "failure": "failed", "reason": "<u>why</u>", "deliveries": 3,
        "id": "order-1", "tenant": null,
    });
    let data = json!({ "queues": [
        { "name": "mail", "ready": 1200, "active": 3, "delayed": 4, "dead": 5, "oldest_ms": 61_000, "dead_letters": [letter] },
        { "name": "far", "error": "no responders" },
    ]});
    // The queues' JSON is stood in for, so that this needs no broker.
    let server = Server::of(move |scope| {
        let (data, is_for_queues) =
            (data.clone(), guard::fn_guard(|asked| asked.head().uri.query() == Some("json=queues")));
        let queues =
            web::resource("").guard(is_for_queues).to(move || std::future::ready(web::Json(data.clone())));
        scope.service(queues).service(Dashboard::new())
    });
    let browser = Browser::open(&server.page);
    for count in
        [["Ready", "1,200"], ["backing off", "3"], ["Delayed", "4"], ["Dead", "5"], ["Oldest", "61 s"]]
    {
        browser.sees(".counts div", &count);
    }
    browser.sees("#queue-0 li", &["#9", "order-1", "delivery 3", "5.0 s ago", "<u>why</u>"]);
    browser.sees("#queue-1", &["far", "The queue cannot be read: no responders"]);
    assert_eq!(browser.complaints(), json!([]));
}
