//! The arbiter that a supervisor runs on.

use std::io;
use std::sync::mpsc;

use actix_rt::{Arbiter, ArbiterHandle, System};

use super::host::{Host, Kind, Spec};
use crate::engine::Config;
use crate::error::StartError;

/// Dropping it stops whatever was started for the supervisor.
pub(super) enum Home {
    /// The arbiter that started the pool.
    Borrowed(ArbiterHandle),
    Own {
        arbiter: ArbiterHandle,
        /// A `System` that the pool hosts. System services run on its thread, and may block it.
        _system: Option<Host>,
    },
}

impl Home {
    pub(super) fn new(config: &Config) -> Result<Self, StartError> {
        if !config.is_on_current_arbiter() {
            return Self::start(config).map_err(StartError::Thread);
        }
        let problem = "this thread runs no actix arbiter; start the pool inside a System".to_owned();
        let current = Arbiter::try_current().filter(ArbiterHandle::alive);
        current.map(Self::Borrowed).ok_or(StartError::Invalid { setting: "on_current_arbiter", problem })
    }

    fn start(config: &Config) -> io::Result<Self> {
        let name = config.thread_name("supervisor");
        let start_arbiter = move || {
            Arbiter::builder().name(move |_, _| name.clone()).try_build().map(|arbiter| arbiter.handle())
        };
        if !config.outlives_system && System::try_current().is_some_and(|system| system.arbiter().alive()) {
            return Ok(Self::Own { arbiter: start_arbiter()?, _system: None });
        }
        let name = config.thread_name("system");
        let system = Host::spawn(Spec { name, kind: Kind::Arbiter, stack_size: None, system: None })?;
        let (started, start) = mpsc::channel();
        system.run(move || _ = started.send(start_arbiter()));
        Ok(Self::Own { arbiter: start.recv().map_err(io::Error::other)??, _system: Some(system) })
    }

    pub(super) fn arbiter(&self) -> &ArbiterHandle {
        let (Self::Borrowed(arbiter) | Self::Own { arbiter, .. }) = self;
        arbiter
    }
}

impl Drop for Home {
    fn drop(&mut self) {
        if let Self::Own { arbiter, .. } = self {
            arbiter.stop();
        }
    }
}
