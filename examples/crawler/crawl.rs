//! The crawl: a batch of requests that grows with each page, until every link has been seen.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::error::Error;
use std::time::Duration;
use std::{fmt, iter};

use actix_pool::{Backoff, JobOptions, PoolSupervisor, Retry};
use futures::StreamExt;
use url::Url;

use crate::fetch::{Answer, Fetch, Fetcher, Problem};

/// How hard a crawl leans on the site.
#[derive(Clone, Copy)]
pub struct Settings {
    pub workers: usize,
    /// The limit on each request.
    pub timeout: Duration,
    pub retry: Retry,
    /// The most that a `Retry-After` can make it wait.
    pub longest_wait: Duration,
    /// The most requests in a second, retries included.
    pub per_second: usize,
    /// The most URLs to request, since a site can make them up without end.
    pub most_urls: usize,
}

impl Default for Settings {
    fn default() -> Self {
        let backoff = Backoff::exponential(Duration::from_millis(200), Duration::from_secs(5)).jitter();
        Self {
            workers: 4,
            timeout: Duration::from_secs(10),
            retry: Retry::attempts(3).backoff(backoff),
            longest_wait: Duration::from_secs(60),
            per_second: 10,
            most_urls: 10_000,
        }
    }
}

/// What a crawl found.
#[derive(Debug, Default)]
pub struct Findings {
    /// Every URL that was met, with the pages that link or redirect to it.
    pub referrers: BTreeMap<Url, BTreeSet<Url>>,
    pub broken: BTreeMap<Url, Problem>,
    /// URLs of other origins, which were not requested.
    pub elsewhere: usize,
    /// URLs past [`Settings::most_urls`], which were not requested either.
    pub over_limit: usize,
    pub retries: u64,
}

/// Checks every link that can be reached from `start` without leaving its origin.
pub async fn crawl(start: Url, settings: Settings) -> Result<Findings, Box<dyn Error>> {
    if !matches!(start.scheme(), "http" | "https") {
        return Err(format!("{start} must begin with http:// or https://").into());
    }
    let retries = JobOptions::<Fetch>::new()
        .retry(settings.retry)
        .retry_if(|outcome, _| !matches!(outcome, Ok(Err(problem)) if !problem.may_pass()))
        .retry_after(move |outcome| match outcome {
            Ok(Err(Problem::Busy(_, delay))) => Some(settings.longest_wait.min(*delay)),
            _ => None,
        });
    let pool = PoolSupervisor::builder(Fetcher::new)
        .name("crawler")
        .workers(settings.workers)
        .job_timeout(settings.timeout)
        .rate_limit(settings.per_second, Duration::from_secs(1))
        .options(retries)
        .start()?;

    let (origin, mut findings, mut redirects) = (start.origin(), Findings::default(), HashMap::new());
    // A job's index in the batch is its URL's in `requested`.
    let (mut batch, mut requested) = (pool.batch(settings.most_urls), Vec::new());
    let (mut page, mut links) = (None, vec![start]);
    loop {
        for mut link in links.drain(..) {
            link.set_fragment(None);
            let is_new = !findings.referrers.contains_key(&link);
            findings.referrers.entry(link.clone()).or_default().extend(page.clone());
            match is_new {
                false => {}
                true if link.origin() != origin => findings.elsewhere += 1,
                true if requested.len() == settings.most_urls => findings.over_limit += 1,
                true => {
                    batch.add(pool.send(Fetch(link.clone())))?;
                    requested.push(link);
                }
            }
        }
        let Some(finished) = batch.next().await else { break };
        let url = &requested[finished.index];
        page = Some(url.clone());
        match finished.outcome.map_err(Problem::Job).flatten() {
            Ok(Answer::Links(found)) => links = found,
            Ok(Answer::Redirect(mut target)) => {
                target.set_fragment(None);
                redirects.insert(url.clone(), target.clone());
                links.push(target);
            }
            Err(problem) => _ = findings.broken.insert(url.clone(), problem),
        }
    }
    findings.broken.extend(circling(&redirects).map(|url| (url.clone(), Problem::RedirectLoop)));
    findings.retries = pool.close().await.stats.retries;
    Ok(findings)
}

/// The URLs whose redirects never end: a longer chain than there are redirects must repeat one.
fn circling(redirects: &HashMap<Url, Url>) -> impl Iterator<Item = &Url> {
    let chain = |url| iter::successors(Some(url), |url| redirects.get(*url));
    redirects.keys().filter(move |url| chain(*url).nth(redirects.len() + 1).is_some())
}

impl fmt::Display for Findings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (url, problem) in &self.broken {
            writeln!(f, "broken: {url} ({problem})")?;
            self.referrers[url].iter().try_for_each(|page| writeln!(f, "    from {page}"))?;
        }
        let Self { elsewhere, over_limit, retries, .. } = self;
        let checked = self.referrers.len() - elsewhere - over_limit;
        writeln!(f, "Checked {checked} URLs with {retries} retries: {} broken.", self.broken.len())?;
        writeln!(f, "Not checked: {elsewhere} outside the site, {over_limit} over the limit.")
    }
}
