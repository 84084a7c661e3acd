//! Workers whose handlers are `async fn`s that hold `&mut self`.
//!
//! [`Stateful`] is an ordinary actor. It lends its state to one job's future at a time, and the pool rebuilds it
//! if that future is stopped half way.

mod actor;
mod function;
mod handler;
mod spares;
mod state;

pub use actor::Stateful;
pub use function::StatefulFn;
pub use handler::{AsyncHandler, JobContext};
