//! The queue on NATS JetStream, against real servers that the tests start on loopback.

#[path = "../support/mod.rs"]
mod support;

#[path = "../service/example.rs"]
mod example;

mod fixture;
mod server;

mod accounts;
mod admin;
mod clusters;
mod commands;
#[cfg(feature = "dashboard")]
mod dashboard;
mod dead_letters;
mod delays;
mod delivery;
mod details;
mod format;
mod mishaps;
mod processes;
mod producer;
mod receipts;
mod settings;
mod stateful;
mod upgrade;
