//! One line for each target, for quick comparisons.

use super::verdict::{Comparison, Verdict, against_other_build, verdicts};
use super::{conditions, short, with_range};
use crate::race::Outcome;
use crate::racers::Entrant;

pub fn print_brief(outcomes: &[Outcome], rounds: usize) {
    println!("{}", conditions(rounds));
    for outcome in outcomes {
        if !verdicts(outcome).any(|verdict| verdict.comparison.row.entrant == Entrant::Ours) {
            line(outcome, &Comparison::alone(outcome, &outcome.rows[0], 0), "");
        }
        for Verdict { comparison, target, met } in verdicts(outcome) {
            line(outcome, &comparison, &format!("{target:<8} {}", if met { "met" } else { "MISSED" }));
        }
        against_other_build(outcome).for_each(|comparison| line(outcome, &comparison, ""));
    }
}

fn line(
    Outcome { load, .. }: &Outcome,
    Comparison { row, metric, rival, measured, .. }: &Comparison,
    result: &str,
) {
    let whose = if row.entrant == Entrant::Ours { "" } else { row.entrant.name() };
    let (ours, unit) = (with_range(row, *metric), load.metrics[*metric]);
    let theirs = rival.map_or(String::new(), |rival| {
        format!("{:<15} {:>6} {measured:>8}", rival.entrant.name(), short(rival.median(*metric)))
    });
    let line = format!("{:<14} {ours:>21} {unit:<12}  {theirs:<31}  {result:<15}  {whose}", load.name);
    println!("{}", line.trim_end());
}
