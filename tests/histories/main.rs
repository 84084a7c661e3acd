//! Random histories: random settings, then random calls, then a check of every promise.
//!
//! `HISTORY_CASES` sets how many histories each test plays, and `HISTORY_SEED` which ones.

#[path = "../support/mod.rs"]
mod support;

mod calls;
mod checks;
mod chores;
mod could_start;
mod found;
mod history;
mod hooks;
mod host;
mod journal;
mod player;
mod worker;

use std::sync::mpsc;

use proptest::test_runner::{Config, RngSeed, TestError, TestRunner};

use history::{History, Stage, histories};

fn setting<T: std::str::FromStr>(name: &str, default: T) -> T {
    std::env::var(name).map_or(default, |text| text.parse().unwrap_or_else(|_| panic!("{name} is no number")))
}

fn play_histories(stage: Stage, cases: u32) {
    let seed = setting("HISTORY_SEED", 1);
    let config = Config {
        cases: setting("HISTORY_CASES", cases),
        rng_seed: RngSeed::Fixed(seed),
        failure_persistence: None,
        max_shrink_iters: 20_000,
        max_shrink_time: 10_000,
        ..Config::default()
    };
    let result = TestRunner::new(config).run(&histories(stage), |history| {
        let (played, verdict) = mpsc::channel();
        let play = async move || played.send(player::play(history).await).unwrap();
        match stage {
            Stage::PausedClock => support::run_paused(play),
            Stage::Threads => support::run(play),
        }
        checks::check(&verdict.recv().unwrap()?)
    });
    if let Err(TestError::Fail(reason, History { settings, steps, ending })) = &result {
        let steps: Vec<_> = steps.iter().map(|step| format!("{step:?}")).collect();
        panic!("with HISTORY_SEED={seed}: {reason}\n{settings:?}\n{}\nending: {ending:?}", steps.join("\n"));
    }
    result.unwrap();
}

#[test]
fn every_promise_holds_on_a_paused_clock() {
    play_histories(Stage::PausedClock, 250);
}

#[test]
fn every_promise_holds_on_threads() {
    play_histories(Stage::Threads, 60);
}
