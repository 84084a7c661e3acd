//! The pool in a service: the `actix-web`, `tower`, `metrics` and `tracing` features, and the web example.

#[path = "../support/mod.rs"]
mod support;

mod alone;
mod errors;
#[cfg(unix)]
mod example;
mod exporters;
mod gathered;
mod metrics;
#[cfg(unix)]
mod shutdown;
mod stateful;
mod tower;
mod tracing;
#[cfg(unix)]
mod web;
