//! The containers in which ready jobs wait. They know nothing of the pool.

mod fair;
mod fifo;
mod mailbox;
mod ranked;

pub(crate) use fair::{Call, Census, Charge, Entry, FairQueue, Lane};
pub(crate) use fifo::{Enqueue, Messages};
pub(crate) use mailbox::{Mailbox, Popped};
pub(crate) use ranked::{Rank, RankedQueue, Top};
