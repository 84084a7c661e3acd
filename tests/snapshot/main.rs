//! Looking inside a pool: what its workers do, why its jobs wait, and how that reads.

#[path = "../jobs/kit.rs"]
#[allow(dead_code, reason = "each test program uses its own part")]
mod kit;
#[path = "../support/mod.rs"]
mod support;

mod text;
mod waiting;
mod workers;
