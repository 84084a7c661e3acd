//! The command line.

use std::num::NonZeroUsize;
use std::path::PathBuf;

use anyhow::{Context, Result};

use crate::loads::{LOADS, Load};
use crate::machine::NEIGHBOUR_OPTION;
use crate::racers::Entrant;

const DEFAULT_ROUNDS: usize = 5;

pub enum Command {
    Help,
    /// The busy process beside a sample.
    Neighbour,
    /// One measurement, in this process.
    Sample(&'static Load, Entrant),
    Race(Options),
}

pub struct Options {
    pub loads: Vec<&'static Load>,
    /// The rivals to race, if not all. Our pool always runs.
    pub only: Option<Vec<Entrant>>,
    pub rounds: usize,
    /// Another build of this program, whose pool joins the race.
    pub against: Option<PathBuf>,
    pub brief: bool,
    pub chart: Option<PathBuf>,
}

impl Command {
    pub fn from_args() -> Result<Self> {
        let mut args = pico_args::Arguments::from_env();
        if args.contains(["-h", "--help"]) {
            return Ok(Self::Help);
        }
        if args.contains(NEIGHBOUR_OPTION) {
            return Ok(Self::Neighbour);
        }
        if let Some(entrant) = args.opt_value_from_fn("--sample", entrant)? {
            return Ok(Self::Sample(args.free_from_fn(load).context("--sample needs a load")?, entrant));
        }
        let only = args.opt_value_from_fn("--only", |names| names.split(',').map(entrant).collect())?;
        let rounds = args.opt_value_from_str("--rounds")?.map_or(DEFAULT_ROUNDS, NonZeroUsize::get);
        let against = args.opt_value_from_str("--against")?;
        let brief = args.contains("--brief");
        let chart = args.opt_value_from_str("--chart")?;
        let names = args.finish();
        let loads = if names.is_empty() {
            LOADS.iter().collect()
        } else {
            names.iter().map(|name| load(&name.to_string_lossy())).collect::<Result<_>>()?
        };
        Ok(Self::Race(Options { loads, only, rounds, against, brief, chart }))
    }
}

fn load(name: &str) -> Result<&'static Load> {
    LOADS
        .iter()
        .find(|load| load.name == name)
        .with_context(|| format!("no load is named {name:?}; see --help"))
}

fn entrant(name: &str) -> Result<Entrant> {
    let named = Entrant::ALL.into_iter().find(|entrant| entrant.name() == name);
    named.with_context(|| format!("no rival is named {name:?}; see --help"))
}

pub fn usage() -> String {
    let loads: String = LOADS.iter().map(|load| format!("  {:<15}{}\n", load.name, load.title)).collect();
    format!(
        "peers [LOAD...] [--only RIVAL,...] [--rounds N] [--against PROGRAM] [--brief] [--chart FILE.svg]\n\
         peers LOAD --sample RIVAL     one measurement in this process, for a profiler\n\n\
         --against PROGRAM             also race our pool as another build of this program samples it\n\
         --brief                       one line for each target, and no tables\n\n\
         Loads (default: all, {DEFAULT_ROUNDS} rounds):\n{loads}\nRivals: {}\n",
        Entrant::ALL.map(Entrant::name).join(", ")
    )
}
