//! A supervised, elastic worker pool for [actix]. An ordinary actor becomes a worker, unchanged. The pool
//! gives each worker a mailbox, rebuilds the ones that crash, sizes itself, and accounts for every job.
//!
//! ```
//! use actix::prelude::*;
//! use actix_pool::PoolSupervisor;
//!
//! struct Squarer;
//!
//! impl Actor for Squarer {
//!     type Context = Context<Self>;
//! }
//!
//! #[derive(Message)]
//! #[rtype(result = "u64")]
//! struct Job(u64);
//!
//! impl Handler<Job> for Squarer {
//!     type Result = u64;
//!     fn handle(&mut self, job: Job, _: &mut Context<Self>) -> u64 {
//!         job.0 * job.0
//!     }
//! }
//!
//! #[actix::main]
//! async fn main() -> Result<(), Box<dyn std::error::Error>> {
//!     let pool = PoolSupervisor::builder(|| Squarer).workers(4).start()?;
//!     pool.do_send(Job(2));
//!     assert_eq!(pool.send(Job(3)).await?, 9);
//!     pool.close().await;
//!     Ok(())
//! }
//! ```
//!
//! Most programs need only those calls: [`builder`](PoolSupervisor::builder), [`workers`](PoolBuilder::workers),
//! [`start`](PoolBuilder::start), [`send`](Pool::send), [`do_send`](Pool::do_send) and [`close`](Pool::close).
//!
//! | To | See |
//! |---|---|
//! | start a pool | [`PoolSupervisor::builder`], and the settings of [`PoolBuilder`] |
//! | run closures, with no actor | [`PoolSupervisor::closures`], [`PoolSupervisor::from_fn`], [`run_all`] |
//! | await in a handler that holds `&mut self` | [`Stateful`], [`AsyncHandler`] |
//! | call a synchronous client | [`PoolBuilder::blocking`] |
//! | handle many waiting jobs in one call | [`PoolBuilder::gather`] |
//! | send jobs, resize, pause, shut down | [`Pool`] |
//! | give a job a timeout, retry, key or priority | [`Pool::job`], [`JobOptions`] |
//! | stay steady under a flood, an overload or an outage | [`PoolBuilder::tenants`], [`PoolBuilder::shed_after`], [`PoolBuilder::breaker`] |
//! | reach the pool from inside a handler | [`WorkerContext`] |
//! | learn why a job failed | [`JobError`], [`Refused`], [`DeadLetter`] |
//! | see what each worker does, and why jobs wait | [`Pool::snapshot`] |
//! | run a whole workload | [`Pool::batch`], [`Pool::map`], [`Pool::serve`] |
//!
//! | Cargo feature | Adds |
//! |---|---|
//! | `actix-web` | [`JobError`] and [`Refused`] are response errors, for `?` in a handler |
//! | `dashboard` | `Dashboard`: a live web page of pools, for an actix-web app |
//! | `tower` | a [`Pool`] is a `tower::Service` |
//! | `metrics` | `PoolBuilder::metrics` |
//! | `tracing` | a job runs in its sender's span |
//! | `nats` | the module `nats`: one work queue for many machines |
//!
//! The manual is the `docs` folder of the package, and begins with `guide.md`. This is not an official actix crate.

#![forbid(unsafe_code)]

// Imports run one way: each module uses only those above it.
mod clock;
mod error;
mod guard;
mod spin;
mod sync;

mod report;

mod policy;

mod job;

mod queue;

mod worker_set;

mod engine;

mod worker;

mod supervisor;

mod pool;

mod workload;

mod stateful;

mod integration;
#[cfg(feature = "nats")]
pub mod nats;

#[cfg(all(test, actix_pool_loom))]
mod models;

pub use error::{Cause, JobError, Refusal, Refused, SizeError, StartError};
#[cfg(feature = "dashboard")]
pub use integration::Dashboard;
pub use job::{Gathered, JobOptions};
pub use policy::{
    Backoff, Cooldown, Dispatch, Durations, JobQueue, Lease, Middleware, Order, Overflow, Restart, Retry,
    Scaler, Share, Timing, WorkerLoad,
};
pub use pool::{
    Completion, JobBuilder, JobHandle, LeaseHandle, Pool, PoolBuilder, Progress, Reply, Submit, WorkerContext,
};
pub use report::{
    CategoryStats, DeadLetter, Event, Incident, JobInfo, JobState, PoolState, Report, Retirement, Snapshot,
    Stats, TenantStats, WaitCause, WaitingJobs, WorkerInfo, WorkerState,
};
pub use stateful::{AsyncHandler, JobContext, Stateful, StatefulFn};
pub use supervisor::PoolSupervisor;
pub use worker_set::MAX_WORKERS;
pub use workload::{
    Async, Batch, BatchAdder, BatchFull, BatchNext, Blocking, Closures, Finished, FnWorker, Input, Repeat,
    Serve, Source, Unsent, run_all,
};

/// Compiles and runs the code in the manual.
#[cfg(doctest)]
mod manual {
    #[doc = include_str!("../README.md")]
    struct Readme;
    #[cfg(feature = "dashboard")]
    #[doc = include_str!("../docs/guide.md")]
    struct Guide;
    #[doc = include_str!("../docs/state.md")]
    struct State;
    #[doc = include_str!("../docs/sizing.md")]
    struct Sizing;
    #[doc = include_str!("../docs/jobs.md")]
    struct Jobs;
    #[doc = include_str!("../docs/overload.md")]
    struct Overload;
    #[doc = include_str!("../docs/workloads.md")]
    struct Workloads;
    #[doc = include_str!("../docs/recipes.md")]
    struct Recipes;
    #[doc = include_str!("../docs/other-pools.md")]
    struct OtherPools;
    #[cfg(all(feature = "actix-web", feature = "metrics", feature = "tower", feature = "tracing"))]
    #[doc = include_str!("../docs/services.md")]
    struct Services;
    #[cfg(feature = "dashboard")]
    #[doc = include_str!("../docs/inside.md")]
    struct Inside;
    #[cfg(feature = "nats")]
    #[doc = include_str!("../docs/cluster.md")]
    struct Cluster;
}
