//! What users hold: the builder, the pool's handle, and the futures that it gives.

mod builder;
mod completion;
mod context;
mod control;
mod gather;
mod handle;
mod job_builder;
mod overload;
mod reply;
mod settings;
mod spinning;

pub use builder::PoolBuilder;
pub use completion::Completion;
pub use context::{Progress, WorkerContext};
pub use control::LeaseHandle;
pub use handle::Pool;
pub use job_builder::JobBuilder;
pub use reply::{JobHandle, Reply, Submit};

pub(crate) use context::ThisWorker;
