//! Races actix-pool against other Rust pools. README.md gives the rules.

mod duties;
mod job;
mod loads;
mod machine;
mod options;
mod race;
mod racers;
mod report;
mod sample;
mod tally;
mod telemetry;

use options::Command;

/// Reads how many allocations the process has made.
pub type AllocationCounter = fn() -> usize;

/// Does what the command line asks.
pub fn main(counter: Option<AllocationCounter>) -> anyhow::Result<()> {
    match Command::from_args()? {
        Command::Help => print!("{}", options::usage()),
        Command::Neighbour => machine::Neighbour::run()?,
        Command::Sample(load, entrant) => {
            for figure in sample::take(load, entrant, counter)? {
                println!("{figure}");
            }
        }
        Command::Race(options) => {
            let outcomes = race::run(&options)?;
            let print = if options.brief { report::print_brief } else { report::print };
            print(&outcomes, options.rounds);
            if let Some(path) = &options.chart {
                report::draw(&outcomes, options.rounds, path)?;
            }
        }
    }
    Ok(())
}
