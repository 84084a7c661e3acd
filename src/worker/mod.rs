//! A worker: a user's actor in a real actix `Context`, fed from the pool and guarded against itself.
//!
//! The [task](task) builds the actor, polls it under a panic guard, and rebuilds it. Inside the
//! actor's context, the [pump](pump) takes jobs and hands each to the [runner](runner).

mod ageing;
mod context;
mod pace;
mod pump;
mod runner;
mod shift;
mod task;

pub(crate) use pace::defer_yields;
pub(crate) use shift::Shift;
pub(crate) use task::{Factory, Post, WorkerTask};
