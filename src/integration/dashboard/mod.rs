//! A live page of one pool or several, as an actix-web service.
//!
//! It is one resource, and the query says which part is wanted. So the page finds its parts by relative links under any
//! path, with or without a last slash, and behind a proxy that rewrites paths.

#[cfg(feature = "nats")]
mod nats;
mod pool;
mod queue;

use std::fmt;
use std::sync::Arc;
use std::time::SystemTime;

use actix_web::dev::{AppService, HttpServiceFactory};
use actix_web::http::header;
use actix_web::{HttpRequest, HttpResponse, HttpResponseBuilder, web};
use futures::future::join_all;
use serde_json::{Value, json};

use self::pool::WatchedPool;
use self::queue::WatchedQueue;
use crate::pool::Pool;
use crate::report::clip;

/// Only the page's own parts may load, no page may frame it, and its script cannot turn text into markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
    base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'";

/// The most of any one text that is sent.
const TEXT_BYTES: usize = 512;

/// A live, read-only web page of pools: their [snapshots](crate::Snapshot), and charts of the last minutes. Needs the
/// `dashboard` feature.
///
/// **It has no login.** Whoever can reach it reads the names of pools, tenants and types, the ids of jobs, and the
/// messages of panics, though never a job's contents. Put it behind your app's own middleware.
///
/// It answers at the path of the scope that it is mounted in.
///
/// ```
/// use actix_pool::{Dashboard, PoolSupervisor};
/// use actix_web::{App, test, web};
///
/// # actix::System::new().block_on(async {
/// let pool = PoolSupervisor::closures().name("reports").start()?;
/// let app = App::new().service(web::scope("/pools").service(Dashboard::new().pool(&pool)));
///
/// let request = test::TestRequest::get().uri("/pools?json").to_request();
/// let data: serde_json::Value = test::call_and_read_body_json(&test::init_service(app).await, request).await;
/// assert_eq!(data["pools"][0]["name"], "reports");
/// # Ok::<(), actix_pool::StartError>(()) }).unwrap();
/// ```
///
/// The server keeps no history and runs nothing between requests. The page asks once a second while it is visible, and
/// draws its charts from what it has seen in the last five minutes.
///
/// # JSON
///
/// The query `?json` gives `time_ms` (since 1970), `pools` and `queues`. `?json=pools` and `?json=queues` leave the
/// other list out. Times are in milliseconds, what is unknown is `null`, and each text is cut to 512 bytes. Later
/// releases may add fields.
///
/// | Object | Fields |
/// |---|---|
/// | pool | those of [`Snapshot`](crate::Snapshot), and `concern`: `none`, `pressure` or `trouble`. Once its last handle is dropped, only `name`, `state`, `diagnosis` and `concern`. |
/// | `stats` | those of [`Stats`](crate::Stats) |
/// | worker | those of [`WorkerInfo`](crate::WorkerInfo), where `interrupted` is `timed out` or `cancelled` |
/// | job | `number`, `type`, `short_type`, `id`, `tenant`, `category`, `attempt`, `progress`, `ran_ms` |
/// | waiting | `cause`, `jobs`, `oldest_ms` |
/// | tenant, category | `name`, `waiting`, `running`, and for a category `succeeded` and `failed` |
/// | crash, dead letter | `ago_ms`, `worker`, `job`, `reason` |
/// | queue | `name`, and either `error` or `ready`, `active`, `delayed`, `dead`, `oldest_ms` and `dead_letters` |
/// | a queue's dead letter | `sequence`, `ago_ms`, `failure`, `reason`, `deliveries`, `id`, `tenant` |
#[derive(Clone, Default)]
#[must_use = "a dashboard does nothing until it is mounted with `service`"]
pub struct Dashboard {
    pools: Vec<WatchedPool>,
    queues: Vec<WatchedQueue>,
}

impl Dashboard {
    /// A page with no pool yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a pool. This does not keep it open, nor its memory once it has closed.
    pub fn pool<W>(mut self, pool: &Pool<W>) -> Self {
        self.pools.push(WatchedPool::new(&pool.engine));
        self
    }

    async fn answer(&self, query: &str) -> HttpResponse {
        let (content_type, body) = match query {
            "json" => return self.data(true, true).await,
            "json=pools" => return self.data(true, false).await,
            "json=queues" => return self.data(false, true).await,
            "script" => ("text/javascript; charset=utf-8", include_str!("page.js")),
            "style" => ("text/css; charset=utf-8", include_str!("page.css")),
            "icon" => ("image/svg+xml", include_str!("icon.svg")),
            _ => ("text/html; charset=utf-8", include_str!("page.html")),
        };
        guarded_response().content_type(content_type).body(body)
    }

    async fn data(&self, of_pools: bool, of_queues: bool) -> HttpResponse {
        let mut data = json!({});
        if of_queues {
            data["queues"] = join_all(self.queues.iter().map(WatchedQueue::read)).await.into();
        }
        if of_pools {
            data["pools"] = self.pools.iter().map(WatchedPool::read).collect();
        }
        data["time_ms"] = millis(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()).into();
        guarded_response().content_type("application/json").body(data.to_string())
    }
}

fn guarded_response() -> HttpResponseBuilder {
    let mut response = HttpResponse::Ok();
    response
        .insert_header((header::CONTENT_SECURITY_POLICY, POLICY))
        .insert_header((header::X_CONTENT_TYPE_OPTIONS, "nosniff"))
        .insert_header(("cross-origin-resource-policy", "same-origin"))
        .insert_header((header::CACHE_CONTROL, "no-store"));
    response
}

fn text(text: &str) -> Value {
    clip(text, TEXT_BYTES).into()
}

fn millis(time: std::time::Duration) -> u64 {
    time.as_millis().try_into().unwrap_or(u64::MAX)
}

impl HttpServiceFactory for Dashboard {
    fn register(self, config: &mut AppService) {
        let dashboard = Arc::new(self);
        let answer = move |request: HttpRequest| {
            let dashboard = Arc::clone(&dashboard);
            async move { dashboard.answer(request.query_string()).await }
        };
        web::resource(["", "/"])
            .route(web::get().to(answer.clone()))
            .route(web::head().to(answer))
            .register(config);
    }
}

impl fmt::Debug for Dashboard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Dashboard")
            .field("pools", &Vec::from_iter(self.pools.iter().map(|pool| &pool.name)))
            .field("queues", &Vec::from_iter(self.queues.iter().map(|queue| &queue.name)))
            .finish()
    }
}
