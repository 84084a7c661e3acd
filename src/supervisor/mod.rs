//! The supervisor: the actor that owns a pool's threads and timers, and receives what is sent to its `Addr`.

mod actor;
mod duties;
mod event_loop;
mod home;
mod host;
mod inlet;
mod scaling;
mod threads;

pub use actor::PoolSupervisor;

pub(crate) use actor::launch;
pub(crate) use inlet::Inlet;
