//! The pool among other libraries, each behind a feature. Tracing has no file here: a job's span is
//! part of its record.

#[cfg(feature = "actix-web")]
mod actix_web;
#[cfg(feature = "dashboard")]
mod dashboard;
#[cfg(feature = "metrics")]
mod metrics;
#[cfg(feature = "tower")]
mod tower;

#[cfg(feature = "dashboard")]
pub use dashboard::Dashboard;
