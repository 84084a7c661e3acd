//! A worker: a user's actor in a real actix `Context`, fed from the pool and guarded against itself.
//!
//! The [task](task) builds the actor, polls it under a panic guard, and rebuilds it. Inside the
//! actor's context, the [loop](worker_loop) takes jobs and hands each to the [runner](runner).

mod ageing;
mod context;
mod current;
mod gathered;
mod pace;
mod runner;
mod task;
mod worker_loop;

pub(crate) use current::CurrentWorker;
pub(crate) use pace::defer_yields;
pub(crate) use task::{Factory, ThreadAssignment, WorkerTask};
