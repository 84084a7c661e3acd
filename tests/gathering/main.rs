//! Jobs that share one call of their handler.

#[path = "../support/mod.rs"]
mod support;

mod calls;
mod endings;
mod growth;
mod kit;
mod options;
mod waiting;
mod workers;
