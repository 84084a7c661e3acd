//! A work queue on NATS JetStream, for when one machine is not enough.
//!
//! Producers [`publish`](Queue::publish) jobs to a [`Queue`] as JSON, and any number of processes
//! [`serve`](crate::Pool::serve) its [`source`](Queue::source). Each job runs at least once, or goes
//! to the queue's dead-letter stream with the reason. `docs/cluster.md` has the whole promise,
//! `docs/cluster-operations.md` the permissions, and `docs/cluster-format.md` the wire format.
//!
//! ```no_run
//! use actix::prelude::*;
//! use actix_pool::PoolSupervisor;
//! use actix_pool::nats::{Queue, async_nats};
//! use std::time::Duration;
//!
//! #[derive(Message, serde::Serialize, serde::Deserialize)]
//! #[rtype(result = "u64")]
//! struct Square(u64);
//!
//! struct Squarer;
//! impl Actor for Squarer { type Context = Context<Self>; }
//! impl Handler<Square> for Squarer {
//!     type Result = u64;
//!     fn handle(&mut self, job: Square, _: &mut Context<Self>) -> u64 { job.0 * job.0 }
//! }
//!
//! # #[actix::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let client = async_nats::connect(std::env::var("NATS_URL")?).await?;
//! let queue = Queue::<Square>::builder("squares").open(client).await?;
//!
//! // On each worker machine:
//! let pool = PoolSupervisor::builder(|| Squarer).start()?;
//! actix::spawn(pool.serve(queue.source()));
//!
//! // Anywhere:
//! assert_eq!(queue.request(&Square(3), Duration::from_secs(5)).await?, 9);
//! # Ok(()) }
//! ```

// Imports run one way: each module uses only those above it.
mod error;
mod tag;
mod text;

mod headers;

mod details;
mod wire;

mod api;

mod settings;

mod audit;

mod layout;

mod broker;

mod dead;
mod note;
mod pull;

mod held;
mod verdict;
mod watch;

mod delayed;

mod overdue;

mod link;
mod pace;

mod session;

mod admin;
mod publish;
mod source;

mod queue;

#[cfg(test)]
mod properties;

pub use admin::{DeadJob, QueueAdmin, QueueCounts};
/// The version of the client that a [`Queue`] takes.
pub use async_nats;
pub use details::Delivered;
pub use error::Error;
pub use publish::{Outgoing, Stored};
pub use queue::{Queue, QueueBuilder};
pub use source::{QueueSource, Receipt};
