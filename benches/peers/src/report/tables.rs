//! Markdown tables of the medians and the targets.

use super::verdict::{Verdict, against_other_build, verdicts};
use super::{conditions, with_range};
use crate::race::Outcome;

pub fn print(outcomes: &[Outcome], rounds: usize) {
    println!("{} Less is better. The range of the rounds is in brackets.", conditions(rounds));
    for Outcome { load, rows } in outcomes {
        println!("\n### {}\n", load.title);
        println!("| Pool | {} |\n|---|{}", load.metrics.join(" | "), "--:|".repeat(load.metrics.len()));
        for row in rows {
            let cells: Vec<String> = (0..load.metrics.len()).map(|metric| with_range(row, metric)).collect();
            println!("| {} | {} |", row.entrant.name(), cells.join(" | "));
        }
    }
    println!("\n### Targets\n\n| Load | Measure | actix-pool | Target | Result |\n|---|---|--:|--:|---|");
    for outcome in outcomes {
        for Verdict { comparison, target, met } in verdicts(outcome) {
            let (subject, measured) = (comparison.title(), comparison.measured);
            let result = if met { "met" } else { "**missed**" };
            println!("| {} | {subject} | {measured} | {target} | {result} |", outcome.load.title);
        }
        for comparison in against_other_build(outcome) {
            let (subject, measured) = (comparison.title(), comparison.measured);
            println!("| {} | {subject} | {measured} | | |", outcome.load.title);
        }
    }
}
