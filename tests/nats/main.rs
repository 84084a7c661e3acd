//! The queue on NATS JetStream, against real servers that the tests start on loopback.

#[path = "../support/mod.rs"]
mod support;

mod fixture;
mod server;

mod dead_letters;
mod delivery;
mod format;
mod processes;
mod producer;
mod receipts;
mod stateful;
