use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::*;

/// An endless backlog in front of a service that slows down past `knee` calls at once, in microseconds.
struct Simulation {
    scaler: Adaptive,
    attempts: Attempts,
    size: usize,
    now: u64,
    /// When each running job ends, and how long it will have run.
    running: BinaryHeap<Reverse<(u64, u64)>>,
    random: fastrand::Rng,
}

#[derive(Clone, Copy, Debug)]
struct Service {
    knee: usize,
    /// With 1, throughput is flat past the knee. With 2 it falls.
    steepness: f64,
    /// Milliseconds, each as likely as the others.
    lengths: &'static [u64],
}

impl Simulation {
    fn new(size: usize, seed: u64) -> Self {
        let random = fastrand::Rng::with_seed(seed);
        Self {
            scaler: Adaptive::default(),
            attempts: Attempts::default(),
            size,
            now: 0,
            running: BinaryHeap::new(),
            random,
        }
    }

    /// Gives the throughput, as a part of the best.
    fn run(&mut self, service: Service, seconds: u64) -> f64 {
        let mut work = 0;
        for _ in 0..seconds * 10 {
            let tick_ends = self.now + 100_000;
            loop {
                while self.running.len() < self.size {
                    let crowding = ((self.running.len() + 1) as f64 / service.knee as f64).max(1.0);
                    let length = service.lengths[self.random.usize(..service.lengths.len())] * 1000;
                    let time = (length as f64 * crowding.powf(service.steepness)) as u64;
                    self.running.push(Reverse((self.now + time, time)));
                    work += length;
                }
                let Some(&Reverse((ends, time))) = self.running.peek().filter(|next| next.0.0 <= tick_ends)
                else {
                    break;
                };
                self.running.pop();
                self.now = ends;
                self.attempts.add(time as f64 / 1e6, true);
            }
            self.now = tick_ends;
            self.size = self.scaler.tick(
                Load { size: self.size, wanted: 10_000, bounds: (1, 512) },
                TICK,
                &mut self.attempts,
            );
        }
        work as f64 / (seconds * 1_000_000 * service.knee as u64) as f64
    }
}

#[test]
fn it_finds_the_knee_within_a_minute_and_again_when_that_moves() {
    const LENGTHS: [&[u64]; 5] = [&[10], &[100], &[5, 10, 15], &[2, 2, 2, 40], &[10, 10, 100]];
    let (mut slow, mut oversized, mut cases) = (Vec::new(), Vec::new(), 0);
    for knees in [[16, 64, 8], [100, 20, 120], [3, 24, 5], [48, 6, 30]] {
        for (steepness, lengths) in
            [1.0, 1.5, 2.0].into_iter().flat_map(|steep| LENGTHS.map(|own| (steep, own)))
        {
            cases += 1;
            let mut simulation = Simulation::new([2, 4 * knees[0]][cases % 2], cases as u64);
            for knee in knees {
                let service = Service { knee, steepness, lengths };
                simulation.run(service, 50);
                let part = simulation.run(service, 30);
                let case = || format!("{knees:?} {service:?}: {part:.2} at {}", simulation.size);
                slow.extend((part < 0.85).then(case));
                oversized.extend((simulation.size > 3 * knee).then(case));
            }
        }
    }
    assert!(slow.is_empty(), "{slow:#?}");
    // Where the top is flat and noisy, about one search in a hundred is still on its way down.
    assert!(oversized.len() <= 2, "{oversized:#?}");
}

/// Jobs of mixed length make each window a noisy one, so the search takes a wrong turn now and then.
#[test]
fn noise_seldom_makes_it_late() {
    let mut late = Vec::new();
    for seed in 0..400 {
        let mut simulation = Simulation::new(2, seed);
        for knee in [8, 32, 6] {
            let service = Service { knee, steepness: 2.0, lengths: &[20, 20, 100] };
            simulation.run(service, 40);
            let part = simulation.run(service, 20);
            late.extend((part < 0.85).then(|| format!("seed {seed}, knee {knee}: {part:.2}")));
        }
    }
    assert!(late.len() <= 2, "{late:#?}");
}

/// A window in which no long job has both begun and ended shows several times the true throughput.
#[test]
fn rare_long_jobs_do_not_mislead_it() {
    let service = Service { knee: 16, steepness: 1.0, lengths: &[20, 20, 20, 20, 20, 20, 20, 20, 20, 1000] };
    for seed in 0..10 {
        let mut simulation = Simulation::new(16, seed);
        simulation.run(service, 120);
        let part = simulation.run(service, 300);
        assert!(part >= 0.85, "seed {seed}: {part:.2}");
    }
}

#[test]
fn without_a_backlog_it_never_grows_and_follows_the_use_down() {
    let (mut scaler, mut attempts, mut size) = (Adaptive::default(), Attempts::default(), 16);
    for _ in 0..600 {
        (0..50).for_each(|_| attempts.add(0.01, true));
        let next = scaler.tick(Load { size, wanted: 5, bounds: (0, 64) }, TICK, &mut attempts);
        assert!(next <= size.max(5));
        size = next;
    }
    assert!(size <= 5);
}

#[test]
fn where_every_job_times_out_it_shrinks() {
    let (mut scaler, mut attempts, mut size) = (Adaptive::default(), Attempts::default(), 64);
    for _ in 0..600 {
        (0..size).for_each(|_| attempts.add(0.1, size <= 8));
        size = scaler.tick(Load { size, wanted: 1000, bounds: (1, 64) }, TICK, &mut attempts);
    }
    assert!((6..=9).contains(&size), "{size}");
}
