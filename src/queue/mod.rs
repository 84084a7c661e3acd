//! The places where jobs and workers wait, and the counts. None of them knows of threads or actors.

mod affinity;
mod backlog;
mod counts;
mod fifo;
mod gates;
mod idle;
mod mailbox;
mod rate;
mod timers;

pub(crate) use affinity::KeyAffinity;
pub(crate) use backlog::{Backlog, Top};
pub(crate) use counts::{AdmissionWord, Counts, JobCounts};
pub(crate) use fifo::{Enqueue, Messages};
pub(crate) use gates::Gates;
pub(crate) use idle::IdleList;
pub(crate) use mailbox::{Mailbox, Popped};
pub(crate) use rate::Rate;
pub(crate) use timers::Timers;
