//! Takes the samples in turn, each in a child process.

use std::env;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};

use crate::loads::Load;
use crate::options::Options;
use crate::racers::Entrant;

/// Every sample of one load. Our pool's row comes first.
pub struct Outcome {
    pub load: &'static Load,
    pub rows: Vec<Row>,
}

pub struct Row {
    pub entrant: Entrant,
    /// For each round, a figure for each metric.
    pub samples: Vec<Vec<f64>>,
}

impl Row {
    /// The least, the median and the greatest figure.
    pub fn spread(&self, metric: usize) -> [f64; 3] {
        let mut figures: Vec<f64> = self.samples.iter().map(|sample| sample[metric]).collect();
        figures.sort_by(f64::total_cmp);
        let last = figures.len() - 1;
        [figures[0], figures[last / 2].midpoint(figures[last.div_ceil(2)]), figures[last]]
    }

    pub fn median(&self, metric: usize) -> f64 {
        self.spread(metric)[1]
    }
}

pub fn run(options: &Options) -> Result<Vec<Outcome>> {
    let timing = env::current_exe()?;
    // Built before anything is timed.
    let counts = options.loads.iter().any(|load| load.work.counts_allocations());
    let counting = counts.then(|| build_counting(&timing)).transpose()?;
    let race = |load: &&'static Load| {
        let program = counting.as_ref().filter(|_| load.work.counts_allocations()).unwrap_or(&timing);
        race(load, program, options)
    };
    options.loads.iter().map(race).collect()
}

fn race(load: &'static Load, program: &Path, options: &Options) -> Result<Outcome> {
    let is_chosen = |entrant: &Entrant| {
        *entrant == Entrant::Ours || options.only.as_ref().is_none_or(|only| only.contains(entrant))
    };
    // The other build is a timing program, which counts no allocations.
    let against = options.against.as_deref().filter(|_| !load.work.counts_allocations());
    let entrants =
        load.entrants.iter().copied().filter(is_chosen).chain(against.map(|_| Entrant::OtherBuild));
    let mut rows: Vec<Row> = entrants.map(|entrant| Row { entrant, samples: Vec::new() }).collect();
    eprint!("{} ", load.name);
    for round in 0..options.rounds {
        // Each round starts further down the list, so that no pool always runs first or last.
        let first = round * rows.len().div_ceil(options.rounds) % rows.len();
        let (later, sooner) = rows.split_at_mut(first);
        for row in sooner.iter_mut().chain(later) {
            let sample = match against {
                Some(other) if row.entrant == Entrant::OtherBuild => sample(other, load, Entrant::Ours),
                _ => sample(program, load, row.entrant),
            };
            row.samples.push(sample.with_context(|| format!("{} under {}", row.entrant.name(), load.name))?);
        }
        eprint!(".");
    }
    eprintln!();
    Ok(Outcome { load, rows })
}

fn sample(program: &Path, load: &Load, entrant: Entrant) -> Result<Vec<f64>> {
    let output = Command::new(program)
        .args([load.name, "--sample", entrant.name()])
        .stderr(Stdio::inherit())
        .output()
        .with_context(|| format!("{} did not start", program.display()))?;
    ensure!(output.status.success(), "the sample failed: {}", output.status);
    let figures: Vec<f64> =
        str::from_utf8(&output.stdout)?.lines().map(str::parse).collect::<Result<_, _>>()?;
    ensure!(figures.len() == load.metrics.len(), "the sample gave {figures:?} for {:?}", load.metrics);
    Ok(figures)
}

/// Builds the `counting` program beside this one, since `cargo run` builds only what it runs.
fn build_counting(timing: &Path) -> Result<PathBuf> {
    let status = Command::new(env!("CARGO"))
        .args(["build", "--quiet", "--bin", "counting", "--manifest-path", env!("CARGO_MANIFEST_PATH")])
        .args((!cfg!(debug_assertions)).then_some("--release"))
        .arg("--target-dir")
        .arg(timing.ancestors().nth(2).context("this program is not in a target folder")?)
        .status()?;
    ensure!(status.success(), "the `counting` program did not build");
    Ok(timing.with_file_name("counting").with_extension(env::consts::EXE_EXTENSION))
}
