//! The link checker of `examples/crawler.rs`, against sites that each test serves on loopback.

#[path = "../examples/crawler/crawl.rs"]
mod crawl;
#[path = "../examples/crawler/fetch.rs"]
mod fetch;
#[path = "../examples/crawler/site.rs"]
mod site;
mod support;

use std::collections::BTreeMap;
use std::time::Instant;

use actix_pool::{Backoff, JobError, Retry};
use awc::http::StatusCode;
use crawl::{Findings, Settings, crawl};
use fetch::Problem;
use site::{Page, Pages, Site, flaky_pages, linking_to};
use support::*;

/// No pauses, and a timeout that a slow machine cannot reach.
fn eager() -> Settings {
    Settings { timeout: HOUR, retry: Retry::attempts(3), per_second: 1_000_000, ..Settings::default() }
}

/// Crawls a site of these pages, and gives the findings and the site's count of requests by path.
async fn check(pages: impl Into<Pages>, settings: Settings) -> (Findings, BTreeMap<String, usize>) {
    let site = Site::serve(pages.into()).unwrap();
    let findings = crawl(site.url.clone(), settings).await.unwrap();
    (findings, site.stop().await)
}

fn broken(findings: &Findings) -> Vec<(&str, &Problem)> {
    findings.broken.iter().map(|(url, problem)| (url.path(), problem)).collect()
}

#[test]
fn the_flaky_sites_broken_links_are_listed_and_only_5xx_and_429_are_retried() {
    run(async || {
        let mut pages = flaky_pages();
        pages.insert("/slow", Page::Text("The timeout has a test of its own."));
        let (findings, requests) = check(pages, eager()).await;
        let not_found = Problem::Status(StatusCode::NOT_FOUND);
        let down = Problem::Status(StatusCode::SERVICE_UNAVAILABLE);
        assert_eq!(
            broken(&findings),
            [
                ("/down", &down),
                ("/logo.png", &not_found),
                ("/loop", &Problem::RedirectLoop),
                ("/missing", &not_found)
            ]
        );
        let repeated =
            Vec::from_iter(requests.iter().filter(|(_, n)| **n > 1).map(|(path, n)| (&**path, *n)));
        assert_eq!((requests.len(), repeated), (12, vec![("/down", 3), ("/new", 2), ("/news/", 3)]));

        let origin = findings.broken.keys().next().unwrap().origin().ascii_serialization();
        let printed = findings.to_string().replace(&origin, "");
        let end = "broken: /missing (404 Not Found)\n    from /about\n    from /news/today\n\
                   Checked 12 URLs with 5 retries: 4 broken.\n\
                   Not checked: 1 outside the site, 0 over the limit.\n";
        assert!(printed.ends_with(end), "{printed}");
    });
}

#[test]
fn a_page_that_never_answers_times_out_on_each_try() {
    run(async || {
        let (findings, _) = check([("/", Page::Silent)], Settings { timeout: 10 * MS, ..eager() }).await;
        assert_eq!(
            (broken(&findings), findings.retries),
            (vec![("/", &Problem::Job(JobError::TimedOut))], 2)
        );
    });
}

#[test]
fn no_link_redirect_or_base_leads_to_another_origin() {
    run(async || {
        let other = Site::serve(Pages::new()).unwrap();
        let (url, authority) = (&other.url, other.url.authority());
        let links = [&format!("{url}linked"), &format!("//{authority}/relative"), "away", "based"];
        let pages = [
            ("/", Page::Html(linking_to(&links))),
            ("/away", Page::Redirect(format!("{url}redirected"))),
            ("/based", Page::Html(format!("<base href='{url}'><img src=picture>"))),
        ];
        let (findings, requests) = check(pages, eager()).await;
        assert_eq!((findings.elsewhere, findings.broken.len(), requests.len()), (4, 0, 3));
        assert_eq!(other.stop().await, BTreeMap::new());
    });
}

#[test]
fn markup_in_scripts_and_comments_is_no_link() {
    run(async || {
        let html = "<script>'<a href=no>'</script><!-- <a href=never> --><A HREF='y&#101;s'>";
        let (_, requests) = check([("/", Page::Html(html.into()))], eager()).await;
        assert_eq!(Vec::from_iter(requests.keys()), ["/", "/yes"]);
    });
}

#[test]
fn the_crawl_keeps_to_its_rate_and_its_limit() {
    run(async || {
        let pages = [("/", Page::Html(linking_to(&["a", "b", "c", "d", "e"])))];
        let began = Instant::now();
        let (findings, requests) = check(pages, Settings { per_second: 10, most_urls: 4, ..eager() }).await;
        assert_eq!((requests.len(), findings.over_limit), (4, 2));
        assert!(began.elapsed() >= 300 * MS, "four requests have three gaps");
    });
}

#[test]
fn a_start_that_is_not_http_is_an_error() {
    run(async || {
        let error = crawl("data:,hello".parse().unwrap(), eager()).await.unwrap_err();
        assert!(error.to_string().contains("http://"), "{error}");
    });
}

#[test]
fn retry_after_takes_the_place_of_the_backoff_up_to_a_limit() {
    run(async || {
        let retry = Retry::attempts(2).backoff(Backoff::fixed(HOUR));
        for (header, least) in [("0", 0), ("Sun, 06 Nov 1994 08:49:37 GMT", 0), ("86400", 50)] {
            let (settings, began) = (Settings { retry, longest_wait: 50 * MS, ..eager() }, Instant::now());
            let (findings, requests) = check([("/", Page::Busy(header))], settings).await;
            assert!(findings.broken.is_empty() && requests["/"] == 2 && began.elapsed() >= least * MS);
        }
    });
}
