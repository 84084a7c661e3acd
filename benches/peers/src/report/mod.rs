//! The results, as Markdown, in brief and as a chart.

mod brief;
mod chart;
mod tables;
mod verdict;

pub use brief::print_brief;
pub use chart::draw;
pub use tables::print;

use crate::race::Row;
use crate::racers::WORKERS;

/// What the figures were taken on, and how.
fn conditions(rounds: usize) -> String {
    let info = std::fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let model = info.lines().find_map(|line| line.strip_prefix("model name")?.split_once(':'));
    let model = model.map_or(std::env::consts::ARCH, |(_, model)| model.trim());
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let build = if cfg!(debug_assertions) { " DEBUG BUILD: these figures mean nothing." } else { "" };
    format!("Medians of {rounds} interleaved rounds, {WORKERS} workers, on {cores} cores of {model}.{build}")
}

/// A median, with the range of the rounds.
fn with_range(row: &Row, metric: usize) -> String {
    let [least, median, greatest] = row.spread(metric).map(short);
    format!("{median} ({least}–{greatest})")
}

/// A figure to about three digits.
fn short(figure: f64) -> String {
    let decimals = [100.0, 10.0, 1.0].iter().take_while(|limit| figure < **limit).count();
    format!("{figure:.decimals$}")
}
