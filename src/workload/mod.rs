//! Whole workloads, built from single jobs: closures, runs of jobs, batches, streams and sources.

mod alarm;
mod batch;
mod closures;
mod many;
mod serve;
mod source;
mod streams;

pub use batch::{Batch, BatchAdder, BatchFull, BatchNext, Finished};
pub use closures::{Async, Blocking, Closures, FnWorker, Input, run_all};
pub use many::Unsent;
pub use serve::Serve;
pub(crate) use source::Private;
pub use source::{Repeat, Source};
