use std::cmp::Reverse;
use std::time::Duration;

use super::*;
use crate::job::Tenant;

const MS: u64 = 1_000_000;

/// One worker, and jobs that are nothing but their tenant, whose name is a letter.
struct Bench {
    queue: FairQueue<Box<Tenant>>,
    numbers: u64,
    now: u64,
}

impl Bench {
    fn new() -> Self {
        Self { queue: FairQueue::new([1].into_iter(), 0), numbers: 0, now: 0 }
    }

    fn push(&mut self, name: char, share: Share, lane: Lane, jobs: usize) {
        let tenant = *Tenant::named(&name.to_string());
        for _ in 0..jobs {
            self.numbers += 1;
            let (rank, job) = ((Reverse(0), self.numbers), Box::new(tenant.clone()));
            self.queue.push(Entry { tenant: tenant.id, share, lane, rank, job });
        }
    }

    /// Runs up to so many jobs, one after another, for as many milliseconds as `length` says.
    fn run(&mut self, jobs: usize, length: impl Fn(char) -> u64) -> String {
        let run_one = |_| {
            let (job, charge) = self.queue.pop(0, Nanos::new(self.now), None)?;
            let name = job.name().parse().unwrap();
            self.now += length(name) * MS;
            self.queue.settle(&charge, Some(Nanos::new(self.now)));
            Some(name)
        };
        (0..jobs).map_while(run_one).collect()
    }
}

#[test]
fn time_is_shared_by_weight_whatever_the_lengths() {
    let mut bench = Bench::new();
    bench.push('a', Share::weight(1), Lane::default(), 1000);
    bench.push('b', Share::weight(2), Lane::default(), 1000);
    let order = bench.run(440, |name| if name == 'a' { 1 } else { 20 });
    assert!((39..=41).contains(&order.matches('b').count()), "{order}");
}

#[test]
fn a_newcomer_goes_next_and_has_no_credit_for_its_absence() {
    let mut bench = Bench::new();
    bench.push('a', Share::default(), Lane::default(), 100);
    bench.run(50, |_| 1);
    bench.push('b', Share::default(), Lane::default(), 100);
    assert_eq!(bench.run(6, |_| 1), "bababa");
}

#[test]
fn a_tenant_that_sends_one_long_job_at_a_time_pays_for_each() {
    let mut bench = Bench::new();
    bench.push('a', Share::default(), Lane::default(), 1000);
    let mut order = String::from("b");
    for _ in 0..210 {
        bench.push('b', Share::default(), Lane::default(), usize::from(order.ends_with('b')));
        order += &bench.run(1, |name| if name == 'a' { 1 } else { 20 });
    }
    assert!((10..=13).contains(&order.matches('b').count()), "{order}");
}

#[test]
fn an_endless_stream_of_newcomers_starves_nobody_and_leaves_nothing() {
    let (mut bench, mut names) = (Bench::new(), ('\u{100}'..).map(|name| (name, Share::default())));
    bench.push('a', Share::default(), Lane::default(), 20);
    names.by_ref().take(4).for_each(|(name, share)| bench.push(name, share, Lane::default(), 1));
    let mut order = String::new();
    for (name, share) in names.take(300) {
        bench.push(name, share, Lane::default(), 1);
        order += &bench.run(1, |_| 1);
        assert!(bench.queue.tenants() < 60);
    }
    assert!(order.matches('a').count() >= 15, "{order}");
    bench.run(100, |_| 1);
    assert_eq!((bench.queue.tenants(), bench.queue.order.len(), bench.queue.in_debt.len()), (0, 0, 0));
}

#[test]
fn a_rate_holds_up_no_other_and_is_remembered_only_until_the_rest_is_over() {
    let (mut bench, slow) = (Bench::new(), Share::default().rate_limit(1, Duration::from_millis(10)));
    bench.push('a', slow, Lane::default(), 2);
    bench.push('b', Share::default(), Lane::default(), 2);
    assert_eq!((bench.run(9, |_| 1).as_str(), bench.queue.held()), ("abb", 1));
    assert_eq!(bench.queue.take_news().timer, Some(Nanos::new(10 * MS)));
    bench.now = 10 * MS;
    bench.queue.end_rests(Nanos::new(bench.now));
    assert!(bench.queue.take_news().any_worker);
    assert_eq!((bench.run(9, |_| 1).as_str(), bench.queue.tenants()), ("a", 1));
    bench.queue.end_rests(Nanos::new(20 * MS));
    assert_eq!(bench.queue.tenants(), 0);
}

#[test]
fn a_job_that_does_not_start_gives_back_its_limit_and_its_rate() {
    let mut bench = Bench::new();
    bench.push('a', Share::default().limit(1).rate_limit(1, Duration::MAX), Lane::default(), 2);
    let (_, charge) = bench.queue.pop(0, Nanos::default(), None).unwrap();
    assert!(!bench.queue.has_shared_work());
    bench.queue.take_news();
    bench.queue.settle(&charge, None);
    assert!(bench.queue.take_news().any_worker && bench.queue.has_shared_work());
}

#[test]
fn a_worker_passes_jobs_that_lack_a_permit_or_belong_to_another() {
    let mut bench = Bench::new();
    bench.queue.set_free_permits(0, 0);
    bench.push('a', Share::default(), Lane { limit: Some(0), ..Lane::default() }, 2);
    bench.push('b', Share::default(), Lane { worker: Some(1), ..Lane::default() }, 2);
    bench.push('c', Share::default(), Lane { worker: Some(0), ..Lane::default() }, 1);
    assert_eq!(bench.queue.take_news().workers, [1, 1, 0]);
    assert_eq!(
        (bench.run(9, |_| 1).as_str(), bench.queue.held(), bench.queue.stalled(|_| false)),
        ("c", 2, 1)
    );
    bench.queue.set_free_permits(0, 1);
    assert!(bench.queue.take_news().any_worker);
    assert_eq!((bench.queue.held(), bench.queue.drain(Some(1)).len()), (1, 2));
}

#[test]
fn a_census_finds_a_long_queue_in_a_crowd_and_tells_limits_from_rates() {
    let mut bench = Bench::new();
    bench.push('a', Share::default().limit(2), Lane::default(), 100);
    bench.push('b', Share::default().rate_limit(1, Duration::MAX), Lane::default(), 70);
    ('\u{100}'..).take(20_000).for_each(|name| bench.push(name, Share::default(), Lane::default(), 1));
    let census = bench.queue.census(2, &TenantMap::default());
    assert_eq!(census.busiest, [(Some("a".into()), 100, 0), (Some("b".into()), 70, 0)]);
    assert_eq!((census.held_by_limit, census.held_by_rate), (98, 69));
    bench.queue.drain(None);
    assert!(bench.queue.longest.is_empty() && bench.queue.held_by_rate == 0);
}
