//! Async handlers with state: `Stateful`, its clean-up, and functions with state.

#![allow(missing_debug_implementations, reason = "what an async handler names counts as exported")]

#[path = "../support/mod.rs"]
mod support;

mod kit;

mod clean_up;
mod diagnostics;
mod functions;
mod handlers;
mod rebuilding;
