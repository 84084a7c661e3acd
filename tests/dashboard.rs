//! The dashboard as an actix-web service. `tests/browser` runs its page.

#[path = "service/example.rs"]
#[allow(dead_code, reason = "each test program uses its own part")]
mod example;
mod support;

use std::any::type_name;
use std::process::Command;

use actix_pool::{Dashboard, Event, JobError};
use actix_web::dev::{HttpServiceFactory, ServiceRequest, ServiceResponse};
use actix_web::error::ErrorUnauthorized;
use actix_web::http::{Method, StatusCode};
use actix_web::middleware::{Next, NormalizePath, from_fn};
use actix_web::test::{self, TestRequest};
use actix_web::{App, web};
use serde_json::{Value, json};

use support::*;

async fn ask(service: impl HttpServiceFactory + 'static, request: TestRequest) -> ServiceResponse {
    test::call_service(&test::init_service(App::new().service(service)).await, request.to_request()).await
}

async fn data(dashboard: &Dashboard, query: &str) -> Value {
    test::read_body_json(ask(dashboard.clone(), TestRequest::with_uri(&format!("/?{query}"))).await).await
}

#[test]
fn every_part_is_served_under_any_path_with_a_strict_policy_and_names_no_other_host() {
    run(async || {
        let parts = [
            ("", "text/html"),
            ("?from=a-bookmark", "text/html"),
            ("?script", "text/javascript"),
            ("?style", "text/css"),
            ("?icon", "image/svg+xml"),
            ("?json", "application/json"),
        ];
        for (scope, path) in [("", "/"), ("/a/b", "/a/b"), ("/a/b", "/a/b/"), ("/{team}/pools", "/red/pools")]
        {
            for (query, kind) in parts {
                let request = TestRequest::with_uri(&format!("{path}{query}"));
                let response = ask(web::scope(scope).service(Dashboard::new()), request).await;
                assert_eq!(response.status(), StatusCode::OK, "{path}{query}");
                let header = |name| response.headers().get(name).unwrap().to_str().unwrap();
                let policy = header("content-security-policy");
                assert!(policy.starts_with("default-src 'none';") && !policy.contains("unsafe"), "{policy}");
                assert!(header("content-type").starts_with(kind), "{path}{query}");
                assert_eq!(
                    (header("x-content-type-options"), header("cache-control")),
                    ("nosniff", "no-store")
                );
                let body = String::from_utf8(test::read_body(response).await.into()).unwrap();
                assert!(!body.replace("http://www.w3.org/2000/svg", "").contains("://"), "{query}");
            }
        }
    });
}

#[test]
fn it_takes_only_reads_and_leaves_the_rest_of_its_scope_alone() {
    run(async || {
        let cases = [
            (Method::HEAD, "/admin", 200),
            (Method::POST, "/admin", 405),
            (Method::DELETE, "/admin?json", 405),
            (Method::GET, "/admin/own", 202),
            (Method::GET, "/admin/none", 404),
        ];
        for (method, path, status) in cases {
            let scope = web::scope("/admin").service(Dashboard::new());
            let scope = scope.route("/own", web::get().to(actix_web::HttpResponse::Accepted));
            assert_eq!(
                ask(scope, TestRequest::with_uri(path).method(method)).await.status(),
                status,
                "{path}"
            );
        }
    });
}

#[test]
fn the_apps_middleware_guards_every_part() {
    run(async || {
        let login =
            async |request: ServiceRequest, next: Next<_>| match request.headers().contains_key("staff") {
                true => next.call(request).await,
                false => Ok(request.error_response(ErrorUnauthorized(""))),
            };
        let scope = web::scope("/pools").wrap(from_fn(login)).service(Dashboard::new());
        let app = test::init_service(App::new().wrap(NormalizePath::trim()).service(scope)).await;
        for path in ["/pools", "/pools/", "/pools?json", "/pools?json=pools", "/pools/?script"] {
            let request = || TestRequest::with_uri(path);
            assert_eq!(test::call_service(&app, request().to_request()).await.status(), 401);
            assert_eq!(
                test::call_service(&app, request().insert_header(("staff", "")).to_request()).await.status(),
                200
            );
        }
    });
}

#[test]
fn the_json_has_each_pools_snapshot() {
    run_paused(async || {
        let local = |name| builder().workers(1).name(name).on_current_arbiter();
        let (first, second) = (started(local("first")).await, started(local("second")).await);
        let dashboard = Dashboard::new().pool(&first).pool(&second);
        first.do_send(Crash);
        first.job(Nap(HOUR)).id("é".repeat(1000)).tenant("acme").category("naps").do_send();
        first.job(Echo(1)).delay(HOUR).do_send();
        tokio::time::sleep(2 * SECOND).await;

        let all = data(&dashboard, "json").await;
        assert_eq!((&all["pools"][1]["name"], &all["queues"]), (&json!("second"), &json!([])));
        let (pool, worker) = (&all["pools"][0], &all["pools"][0]["workers"][0]);
        assert_eq!(pool["diagnosis"], first.snapshot().diagnosis);
        assert_eq!([&pool["state"], &pool["concern"], &worker["state"]], ["open", "none", "busy"]);
        assert_eq!([&pool["stats"]["busy"], &pool["stats"]["failed"], &worker["restarts"]], [1, 1, 1]);
        let job = json!({
            "number": 2, "type": type_name::<Nap>(), "short_type": "Nap", "id": "é".repeat(254) + "…",
            "tenant": "acme", "category": "naps", "attempt": 1, "progress": 0.0, "ran_ms": 2000,
        });
        assert_eq!(worker["job"], job);
        assert_eq!(pool["waiting"], json!([{ "cause": "delay", "jobs": 1, "oldest_ms": 2000 }]));
        assert_eq!(pool["tenants"], json!([{ "name": "acme", "waiting": 0, "running": 1 }]));
        assert_eq!(pool["categories"][0]["name"], "naps");
        for incident in [&pool["crashes"][0], &pool["dead_letters"][0]] {
            assert_eq!(incident["reason"], JobError::Panicked(BOOM.into()).to_string());
            assert_eq!(
                (&incident["job"]["short_type"], &incident["ago_ms"]),
                (&json!("Crash"), &json!(2000))
            );
        }
        assert_eq!(data(&dashboard, "json=queues").await.get("pools"), None);

        first.do_send(Echo(2));
        assert_eq!(data(&dashboard, "json").await["pools"][0]["concern"], "none");
        tokio::time::sleep(10 * SECOND).await;
        assert_eq!(data(&dashboard, "json").await["pools"][0]["concern"], "pressure");
    });
}

#[test]
fn it_keeps_neither_a_pool_open_nor_its_hooks_alive() {
    run(async || {
        let hooks = Census::new();
        let token = hooks.token();
        let pool = started(builder().workers(1).name("p").on_dead_letter(move |_| drop(token.clone()))).await;
        let (dashboard, mut events) = (Dashboard::new().pool(&pool), pool.events());
        assert_eq!(data(&dashboard, "json").await["pools"][0]["state"], "open");
        drop(pool);
        next_event(&mut events, |event| matches!(event, Event::Closed(_))).await;
        until(|| hooks.alive() == 0).await;
        let pool = &data(&dashboard, "json").await["pools"][0];
        assert_eq!([&pool["name"], &pool["state"]], ["p", "closed"]);
    });
}

#[test]
fn the_example_prints_an_address_on_loopback_where_its_pools_are_at_work() {
    let mut process = example::Running::start(Command::new(example::build("dashboard")).env_remove("PORT"));
    let url = process.first_line().strip_prefix("open ").unwrap().to_owned();
    assert!(url.starts_with("http://127.0.0.1:"), "{url}");
    watched(move || {
        let client = reqwest::blocking::Client::builder().no_proxy().build().unwrap();
        let read = || {
            serde_json::from_reader::<_, Value>(client.get(format!("{url}?json")).send().unwrap()).unwrap()
        };
        let have_worked =
            |data: Value| (0..2).all(|at| data["pools"][at]["stats"]["succeeded"].as_u64().unwrap() > 0);
        while !have_worked(read()) {}
    });
}
