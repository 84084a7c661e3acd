//! A queue on the dashboard's page.

use actix_pool::Dashboard;
use actix_web::App;
use actix_web::test::{self, TestRequest};
use serde_json::{Value, json};

use crate::fixture::*;
use crate::support::run;

#[test]
fn the_page_has_a_queues_counts_and_latest_dead_letters_and_none_of_their_contents() {
    run(async || {
        let nats = Fixture::new().await;
        let serving = nats.serve(nats.source(1));
        nats.publish_raw(&[], r#""a secret""#).await;
        nats.dead_letter(1).await;
        nats.publish([Job::Panic(String::new())]).await;
        nats.dead_letter(2).await;
        nats.emptied().await;
        stop(serving).await;
        nats.publish([echo("one"), echo("two")]).await;

        let app = test::init_service(App::new().service(Dashboard::new().queue(nats.queue.admin()))).await;
        let data: Value =
            test::call_and_read_body_json(&app, TestRequest::with_uri("/?json").to_request()).await;
        let queue = &data["queues"][0];
        assert_eq!(
            ["ready", "active", "delayed", "dead"].map(|count| &queue[count]),
            [&json!(2), &json!(0), &json!(0), &json!(2)]
        );
        assert_eq!([0, 1].map(|at| queue["dead_letters"][at]["sequence"].as_u64()), [Some(2), Some(1)]);
        assert!(queue["oldest_ms"].is_number() && !data.to_string().contains("secret"), "{data}");
    });
}
