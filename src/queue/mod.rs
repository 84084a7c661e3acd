//! The places where jobs and workers wait, and the counts. None of them knows of threads or actors.

mod backlog;
mod fifo;
mod gates;
mod homes;
mod idle;
mod ledger;
mod mailbox;
mod rate;
mod timers;

pub(crate) use backlog::{Backlog, Top};
pub(crate) use fifo::{Cargo, Messages};
pub(crate) use gates::Gates;
pub(crate) use homes::Homes;
pub(crate) use idle::IdleList;
pub(crate) use ledger::{Counts, Intake, Ledger};
pub(crate) use mailbox::{Mailbox, Popped};
pub(crate) use rate::Rate;
pub(crate) use timers::Timers;
