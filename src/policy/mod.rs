//! The values and traits through which users say how a pool behaves, and the pure rules behind them.

mod adaptive;
mod backoff;
mod breaker;
mod dispatch;
mod job_queue;
mod lease;
mod middleware;
mod overload;
mod restart;
mod retry;
mod scaler;
mod share;
mod timing;

pub use backoff::Backoff;
pub use dispatch::{Dispatch, Order, Overflow, WorkerLoad};
pub use job_queue::JobQueue;
pub use lease::Lease;
pub use middleware::{Cooldown, Middleware};
pub use restart::Restart;
pub use retry::Retry;
pub use scaler::Scaler;
pub use share::Share;
pub use timing::{Durations, Timing};

pub(crate) use adaptive::{Adaptive, AttemptLog, Load, TICK};
pub(crate) use breaker::Breaker;
pub(crate) use overload::{Overload, Start, WaitKey};
pub(crate) use restart::{CrashWindow, Record, Streak};
pub(crate) use scaler::{Rule, SizeFunction};
pub(crate) use share::capacity_for_tenant;
