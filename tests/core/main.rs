//! The pool's surface and its promises.

#[path = "../support/mod.rs"]
mod support;

mod kit;
mod scripted;

mod actix_loop;
mod actors;
mod address;
mod back_pressure;
mod blocking;
mod context;
mod crashes;
mod dispatch;
mod failed_starts;
mod fairness;
mod hosting;
mod logs;
mod own_system;
mod responses;
mod runs;
mod runtime;
mod settings;
mod shutdown;
mod shutdown_races;
mod stats;
mod stray_panics;
mod surface;
mod threads;
mod verbs;
