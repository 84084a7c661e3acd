//! Steering jobs: time limits, cancelling, retries, order, routing, limits, tracking, dead letters and middleware.

#[path = "../support/mod.rs"]
mod support;

mod kit;

mod accounting;
mod broadcast;
mod cancelling;
mod categories;
mod could_start;
mod dead_letters;
mod extremes;
mod failures;
mod keys;
mod middleware;
mod order;
mod own_queue;
mod rate;
mod released;
mod responses;
mod retries;
mod routing;
mod time;
mod tracking;
mod type_options;
