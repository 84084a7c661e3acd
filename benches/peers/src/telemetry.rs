//! The process's recorder and subscriber, and the checks that every pool really feeds them.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};
use tracing::{Instrument, info_span};

use crate::duties::{Duties, HISTOGRAMS};
use crate::job::Job;
use crate::racers::{Racer, Setup};
use crate::tally;

/// How long after its reply a job may still be missing from a histogram.
const RECORDING_LAG: Duration = Duration::from_secs(2);

pub struct Telemetry {
    recorder: Option<PrometheusHandle>,
}

impl Telemetry {
    /// Installs only what the duties need, so that other loads pay for none of it. Call before the pool starts.
    pub fn install(duties: Duties) -> Result<Self> {
        if duties.span {
            tracing::subscriber::set_global_default(tracing_subscriber::registry())?;
        }
        Ok(Self {
            recorder: duties.metrics.then(|| PrometheusBuilder::new().install_recorder()).transpose()?,
        })
    }

    /// Fails unless a job sees its caller's span, and both histograms hold every job, as far as `setup` asks.
    pub async fn check(&self, racer: &impl Racer, setup: Setup) -> Result<()> {
        if setup.duties().span {
            let span = info_span!("check");
            let seen = racer.ask_with(setup, 0, Job::SpanId).instrument(span.clone()).await;
            ensure!(
                span.id().is_some_and(|id| id.into_u64() == seen),
                "the job ran outside its caller's span"
            );
        }
        if let Some(recorder) = &self.recorder {
            let (jobs, start) = (tally::total(), Instant::now());
            for name in HISTOGRAMS {
                while let recorded = count(recorder, name)
                    && recorded != Some(jobs)
                {
                    ensure!(start.elapsed() < RECORDING_LAG, "{name} holds {recorded:?} of {jobs} jobs");
                    tokio::time::sleep(Duration::from_millis(10)).await;
                }
            }
        }
        Ok(())
    }
}

/// How many values a scrape shows in this histogram.
fn count(recorder: &PrometheusHandle, histogram: &str) -> Option<u64> {
    let (scrape, series) = (recorder.render(), format!("{histogram}_count"));
    scrape.lines().find(|line| line.starts_with(&series))?.rsplit(' ').next()?.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::racers::Rayon;

    /// Skips its duties.
    #[derive(Clone)]
    struct Shirker(Rayon);

    impl Racer for Shirker {
        async fn tell(&self, job: Job) {
            self.0.tell(job).await;
        }

        async fn ask(&self, job: Job) -> u64 {
            self.0.ask(job).await
        }

        async fn ask_with(&self, _: Setup, _: u64, job: Job) -> u64 {
            self.ask(job).await
        }
    }

    #[actix::test]
    async fn a_pool_that_skips_a_duty_fails_the_check() {
        let (telemetry, setup) = (Telemetry::install(Duties::ALL).unwrap(), Setup::Duties(Duties::ALL));
        let rayon = Rayon::start().unwrap();
        telemetry.check(&rayon, setup).await.unwrap();

        let error = telemetry.check(&Shirker(rayon.clone()), setup).await.unwrap_err();
        assert_eq!(error.to_string(), "the job ran outside its caller's span");
        // The shirker's job is missing from the histograms too.
        let error = telemetry.check(&rayon, setup).await.unwrap_err();
        assert_eq!(error.to_string(), "actix_pool_job_wait_seconds holds Some(2) of 3 jobs");
    }
}
