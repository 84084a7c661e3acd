//! Holds our medians against a load's targets.

use super::short;
use crate::loads::{Rival, Target};
use crate::race::Outcome;

pub struct Verdict {
    pub subject: String,
    pub measured: String,
    pub target: String,
    pub met: bool,
}

/// A verdict for each target that has a rival in the race.
pub fn verdicts(outcome: &Outcome) -> impl Iterator<Item = Verdict> {
    outcome.load.targets.iter().filter_map(|target| judge(outcome, *target))
}

fn judge(outcome: &Outcome, target: Target) -> Option<Verdict> {
    let ours = |metric| outcome.rows[0].median(metric);
    let metrics = outcome.load.metrics;
    let (subject, measured, target, met) = match target {
        Target::Speedup(rival, least) => {
            let (name, theirs) = best(outcome, rival, 0)?;
            let ratio = theirs / ours(0);
            (format!("speed over {name}"), format!("{ratio:.3}x"), format!("≥ {least}x"), ratio >= least)
        }
        Target::Share(metric, rival, most) => {
            let (name, theirs) = best(outcome, rival, metric)?;
            let (ratio, subject) = (ours(metric) / theirs, format!("{}, against {name}", metrics[metric]));
            (subject, format!("{ratio:.3}x"), format!("≤ {most}x"), ratio <= most)
        }
        Target::Under(metric, limit) => {
            (metrics[metric].to_owned(), short(ours(metric)), format!("< {limit}"), ours(metric) < limit)
        }
    };
    Some(Verdict { subject, measured, target, met })
}

/// The name and median of the rival with the least figure, among those that raced.
fn best(outcome: &Outcome, rival: Rival, metric: usize) -> Option<(String, f64)> {
    let raced = outcome.rows.iter().filter(|row| rival.includes(row.entrant));
    let best = raced.clone().min_by(|a, b| a.median(metric).total_cmp(&b.median(metric)))?;
    let all_raced =
        raced.count() == outcome.load.entrants.iter().filter(|each| rival.includes(**each)).count();
    let (name, scope) = (best.entrant.name(), if all_raced { "" } else { " raced" });
    let name = match rival {
        Rival::BestActorPool => format!("the best actor pool{scope} ({name})"),
        Rival::BestPlainPool => format!("the best plain pool{scope} ({name})"),
        Rival::BestOfThree if all_raced => format!("the best of three ({name})"),
        Rival::BestOfThree => format!("the best raced ({name})"),
        Rival::Just(_) => name.to_owned(),
    };
    Some((name, best.median(metric)))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::loads::LOADS;
    use crate::race::Row;
    use crate::racers::Entrant;

    #[test]
    fn our_median_is_held_against_the_best_median_of_each_group_that_raced() {
        let row = |entrant, times: [f64; 3]| Row { entrant, samples: times.map(|time| vec![time]).into() };
        let rows = vec![
            row(Entrant::Ours, [900.0, 100.0, 90.0]),
            row(Entrant::Ractor, [10.0, 800.0, 800.0]),
            row(Entrant::ByHand, [250.0; 3]),
            row(Entrant::Floor, [100.0; 3]),
        ];
        let outcome = Outcome { load: &LOADS[0], rows };
        let seen: Vec<_> =
            verdicts(&outcome).map(|it| format!("{} {} {}", it.subject, it.measured, it.met)).collect();
        assert_eq!(
            seen,
            [
                "speed over the best actor pool raced (actix-by-hand) 2.500x false",
                "ns a job, against floor 1.000x true"
            ]
        );
    }
}
