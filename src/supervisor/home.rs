//! The arbiter that a supervisor runs on.

use std::io;
use std::sync::{Arc, Weak, mpsc};

use actix_rt::{Arbiter, ArbiterHandle, System};
use tokio::runtime::Handle;

use super::host::{Host, Kind, Spec};
use crate::clock::Clock;
use crate::engine::{Config, Engine};
use crate::error::StartError;

/// Dropping it stops whatever was started for the supervisor.
pub(super) enum Home {
    /// The arbiter that started the pool.
    Borrowed { arbiter: ArbiterHandle, _runtime: Arc<Handle> },
    Own {
        arbiter: ArbiterHandle,
        /// A `System` that the pool hosts. System services run on its thread, and may block it.
        _system: Option<Host>,
    },
}

impl Home {
    /// Also settles the pool's clock.
    pub(super) fn new(config: &mut Config) -> Result<Self, StartError> {
        if !config.on_current_arbiter {
            return Self::start(config).map_err(StartError::Thread);
        }
        let (Some(arbiter), Ok(runtime)) =
            (Arbiter::try_current().filter(ArbiterHandle::alive), Handle::try_current().map(Arc::new))
        else {
            let problem = "this thread runs no actix arbiter; start the pool inside a System".to_owned();
            return Err(StartError::Invalid { setting: "on_current_arbiter", problem });
        };
        config.clock = Clock::new(Some(Arc::downgrade(&runtime)));
        Ok(Self::Borrowed { arbiter, _runtime: runtime })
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

    /// Has the caller's `System` warn if it goes while the pool has jobs. That is mostly the end of `main`, after
    /// which no thread of ours would get to say so.
    pub(super) fn watch_system(&self, engine: &Arc<Engine>) {
        if let (Self::Own { _system: None, .. }, Some(system)) = (self, System::try_current()) {
            let (watch, ended) = (WarnOnDrop(Arc::downgrade(engine)), engine.control.when_ended());
            system.arbiter().spawn(async move { drop((ended.await, watch)) });
        }
    }

    pub(super) fn arbiter(&self) -> &ArbiterHandle {
        let (Self::Borrowed { arbiter, .. } | Self::Own { arbiter, .. }) = self;
        arbiter
    }
}

struct WarnOnDrop(Weak<Engine>);

impl Drop for WarnOnDrop {
    fn drop(&mut self) {
        self.0.upgrade().inspect(|engine| engine.status.warn_of_lost_system());
    }
}

impl Drop for Home {
    fn drop(&mut self) {
        if let Self::Own { arbiter, .. } = self {
            arbiter.stop();
        }
    }
}
