//! Crowds the machine for one sample.

use std::io::{self, Read, Write};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};
use std::{env, thread};

use anyhow::{Context, Result};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

use crate::racers::WORKERS;

/// The option that makes this program a [`Neighbour`].
pub const NEIGHBOUR_OPTION: &str = "--neighbour";

/// Far longer than a sample, so it matters only if that hangs.
const NEIGHBOUR_LIFETIME: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Machine {
    Free,
    /// Every thread shares one core.
    Pinned,
    /// Every thread shares two cores with one busy process.
    Crowded,
}

impl Machine {
    /// Call before any other thread starts, since threads inherit their cores.
    pub fn arrange(self) -> Result<Option<Neighbour>> {
        match self {
            Self::Free => {}
            Self::Pinned => keep_to_cores(1)?,
            // On a larger machine, the neighbour would have a spare core to itself.
            Self::Crowded => keep_to_cores(WORKERS)?,
        }
        (self == Self::Crowded).then(Neighbour::start).transpose()
    }
}

fn keep_to_cores(cores: usize) -> Result<()> {
    let (allowed, mut kept) = (sched_getaffinity(None)?, CpuSet::new());
    (0..CpuSet::MAX_CPU).filter(|core| allowed.is_set(*core)).take(cores).for_each(|core| kept.set(core));
    Ok(sched_setaffinity(None, &kept)?)
}

/// A busy child process. It ends when its input closes: when this is dropped, or however this process ends.
pub struct Neighbour(Child);

impl Neighbour {
    fn start() -> Result<Self> {
        let mut command = Command::new(env::current_exe()?);
        command.arg(NEIGHBOUR_OPTION).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut neighbour = Self(command.spawn()?);
        let output = neighbour.0.stdout.as_mut().expect("the output is piped");
        output.read_exact(&mut [0]).context("the busy process did not start")?;
        Ok(neighbour)
    }

    /// The child's side.
    pub fn run() -> Result<()> {
        let parent = thread::spawn(|| io::copy(&mut io::stdin(), &mut io::sink()));
        io::stdout().write_all(b"\n")?;
        let start = Instant::now();
        while !parent.is_finished() && start.elapsed() < NEIGHBOUR_LIFETIME {}
        Ok(())
    }
}

impl Drop for Neighbour {
    fn drop(&mut self) {
        // `wait` closes the input first.
        _ = self.0.wait();
    }
}
