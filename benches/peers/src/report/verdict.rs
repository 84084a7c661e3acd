//! Holds our medians against a load's targets, and against another build's.

use super::short;
use crate::loads::{Rival, Target, blocking_target};
use crate::race::{Outcome, Row};
use crate::racers::Entrant;

/// One of our medians, alone or beside a rival's.
pub struct Comparison<'a> {
    pub row: &'a Row,
    pub metric: usize,
    pub rival: Option<&'a Row>,
    subject: String,
    /// The ratio, or our median if there is no rival.
    pub value: f64,
    /// The value, for print.
    pub measured: String,
}

impl<'a> Comparison<'a> {
    pub fn alone(outcome: &Outcome, row: &'a Row, metric: usize) -> Self {
        let (subject, value) = (outcome.load.metrics[metric].to_owned(), row.median(metric));
        Self { row, metric, rival: None, subject, value, measured: short(value) }
    }

    /// The subject, with the pool's name unless it is our default one.
    pub fn title(&self) -> String {
        match self.row.entrant {
            Entrant::Ours => self.subject.clone(),
            other => format!("{}: {}", other.name(), self.subject),
        }
    }

    fn speedup(outcome: &'a Outcome, row: &'a Row, rival: Rival) -> Option<Self> {
        let (name, rival) = best(outcome, rival, 0)?;
        Some(Self::ratio(row, 0, rival, format!("speed over {name}"), rival.median(0) / row.median(0)))
    }

    fn share(outcome: &'a Outcome, row: &'a Row, metric: usize, rival: Rival) -> Option<Self> {
        let (name, rival) = best(outcome, rival, metric)?;
        let subject = format!("{}, against {name}", outcome.load.metrics[metric]);
        Some(Self::ratio(row, metric, rival, subject, row.median(metric) / rival.median(metric)))
    }

    fn ratio(row: &'a Row, metric: usize, rival: &'a Row, subject: String, value: f64) -> Self {
        let measured = if value.is_finite() { format!("{value:.3}x") } else { "–".to_owned() };
        Self { row, metric, rival: Some(rival), subject, value, measured }
    }
}

pub struct Verdict<'a> {
    pub comparison: Comparison<'a>,
    pub target: String,
    pub met: bool,
}

/// A verdict for each target that has a rival in the race.
pub fn verdicts(outcome: &Outcome) -> impl Iterator<Item = Verdict<'_>> {
    let ours = outcome.load.targets.iter().map(|target| (&outcome.rows[0], *target));
    let blocking = outcome.rows.iter().find(|row| row.entrant == Entrant::OursBlocking);
    ours.chain(blocking.zip(blocking_target(outcome.load)))
        .filter_map(|(row, target)| judge(outcome, row, target))
}

/// Each of our figures beside the other build's, if that raced.
pub fn against_other_build(outcome: &Outcome) -> impl Iterator<Item = Comparison<'_>> {
    let (ours, other) = (&outcome.rows[0], Rival::Just(Entrant::OtherBuild));
    (0..outcome.load.metrics.len()).filter_map(move |metric| match metric {
        0 if outcome.load.work.is_timed_by_the_job() => Comparison::speedup(outcome, ours, other),
        _ => Comparison::share(outcome, ours, metric, other),
    })
}

fn judge<'a>(outcome: &'a Outcome, row: &'a Row, target: Target) -> Option<Verdict<'a>> {
    Some(match target {
        Target::Speedup(rival, least) => {
            let comparison = Comparison::speedup(outcome, row, rival)?;
            Verdict { met: comparison.value >= least, target: format!("≥ {least}x"), comparison }
        }
        Target::Share(metric, rival, most) => {
            let comparison = Comparison::share(outcome, row, metric, rival)?;
            Verdict { met: comparison.value <= most, target: format!("≤ {most}x"), comparison }
        }
        Target::Under(metric, limit) => {
            let comparison = Comparison::alone(outcome, row, metric);
            Verdict { met: comparison.value < limit, target: format!("< {limit}"), comparison }
        }
    })
}

/// The description and row of the rival with the least figure, among those that raced.
fn best(outcome: &Outcome, rival: Rival, metric: usize) -> Option<(String, &Row)> {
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
    Some((name, best))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::loads::LOADS;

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
        let seen: Vec<_> = verdicts(&outcome)
            .map(|it| format!("{} {} {}", it.comparison.subject, it.comparison.measured, it.met))
            .collect();
        assert_eq!(
            seen,
            [
                "speed over the best actor pool raced (actix-by-hand) 2.500x false",
                "ns a job, against floor 1.000x true"
            ]
        );
    }

    fn timed(load: &str, figures: &[(Entrant, f64, f64)]) -> Outcome {
        let rows =
            figures.iter().map(|&(entrant, time, cpu)| Row { entrant, samples: vec![vec![time, cpu]] });
        Outcome { load: LOADS.iter().find(|each| each.name == load).unwrap(), rows: rows.collect() }
    }

    fn sides(comparison: Comparison) -> (Entrant, Entrant, f64) {
        (comparison.row.entrant, comparison.rival.unwrap().entrant, comparison.value)
    }

    #[test]
    fn the_blocking_pool_is_held_against_our_default_one_and_is_no_rival() {
        use Entrant::{Ours, OursBlocking, Rayon};
        let outcome =
            timed("in-flight", &[(Ours, 100.0, 1.0), (OursBlocking, 50.0, 1.0), (Rayon, 300.0, 1.0)]);
        let judged: Vec<_> = verdicts(&outcome).map(|verdict| sides(verdict.comparison)).collect();
        assert_eq!(judged, [(Ours, Rayon, 3.0), (OursBlocking, Ours, 2.0)]);
    }

    #[test]
    fn the_other_build_is_compared_but_is_no_rival() {
        use Entrant::{OtherBuild, Ours, Rayon, SyncArbiter};
        let figures = [
            (Ours, 100.0, 200.0),
            (SyncArbiter, 300.0, 400.0),
            (Rayon, 200.0, 800.0),
            (OtherBuild, 50.0, 50.0),
        ];
        let outcome = timed("plain-256", &figures);
        let judged: Vec<_> = verdicts(&outcome).map(|verdict| sides(verdict.comparison)).collect();
        assert_eq!(judged, [(Ours, Rayon, 2.0), (Ours, SyncArbiter, 0.5)]);
        let compared: Vec<_> = against_other_build(&outcome).map(sides).collect();
        assert_eq!(compared, [(Ours, OtherBuild, 0.5), (Ours, OtherBuild, 4.0)]);
    }
}
