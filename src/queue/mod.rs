//! The containers in which ready jobs wait. Each has its own lock, and knows nothing of the pool.

mod fifo;
mod mailbox;
mod ranked;

pub(crate) use fifo::{Enqueue, Messages};
pub(crate) use mailbox::{Mailbox, Popped};
pub(crate) use ranked::{Rank, RankedQueue, Top};
