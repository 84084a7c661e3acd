//! What very many async workers cost: the time to start, use and end them, their memory at rest, and a snapshot.
//! Also what very many tenants do.
//!
//! `cargo bench --bench scale` compares 10,000 workers with 100,000. A number as an argument sets the
//! smaller size, and the larger is ten times that. Under `cargo test` the smaller size is 100.

use std::alloc::System as SystemAllocator;
use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use actix::prelude::*;
use actix_pool::{Pool, PoolBuilder, PoolSupervisor, Stats, WorkerContext};
use futures::future::join_all;
use stats_alloc::{INSTRUMENTED_SYSTEM, StatsAlloc};
use tokio::sync::Barrier;

#[global_allocator]
static ALLOCATOR: &StatsAlloc<SystemAllocator> = &INSTRUMENTED_SYSTEM;

const MOST_BYTES_PER_WORKER: f64 = 4096.0;
/// Linear growth keeps the cost of each worker the same, and quadratic growth makes it ten times as
/// much. These leave room for cache misses, and for vectors that grow by doubling.
const MOST_TIME_GROWTH: f64 = 2.0;
const MOST_MEMORY_GROWTH: f64 = 1.25;

/// A snapshot may take this part of the time that it took to send the jobs which it describes.
const MOST_SNAPSHOT_SHARE: f64 = 0.1;

const ROUNDS: usize = 3;
const BACKLOG_PER_WORKER: usize = 8;

/// It has no state, so every byte that is counted is the pool's, actix's or tokio's.
struct Worker;

impl Actor for Worker {
    type Context = Context<Self>;
}

/// Waits until every worker has one of these, and replies with the worker's id.
#[derive(Message)]
#[rtype(result = "Option<usize>")]
struct Meet(Arc<Barrier>);

impl Handler<Meet> for Worker {
    type Result = ResponseFuture<Option<usize>>;
    fn handle(&mut self, Meet(barrier): Meet, ctx: &mut Context<Self>) -> Self::Result {
        let id = ctx.worker_id();
        Box::pin(async move {
            barrier.wait().await;
            id
        })
    }
}

/// Holds its worker for one turn of the runtime.
#[derive(Message)]
#[rtype(result = "()")]
struct Brief;

impl Handler<Brief> for Worker {
    type Result = ResponseFuture<()>;
    fn handle(&mut self, _: Brief, _: &mut Context<Self>) -> Self::Result {
        Box::pin(tokio::task::yield_now())
    }
}

type Placement = fn(PoolBuilder<Worker>) -> PoolBuilder<Worker>;

/// One cost of a whole pool.
#[derive(Clone, Copy)]
struct Figure {
    name: &'static str,
    unit: Unit,
    total: f64,
}

#[derive(Clone, Copy)]
enum Unit {
    Micros,
    Bytes,
}

fn live_bytes() -> f64 {
    let stats = ALLOCATOR.stats();
    stats.bytes_allocated as f64 - stats.bytes_deallocated as f64
}

async fn timed<T>(name: &'static str, figures: &mut Vec<Figure>, step: impl AsyncFnOnce() -> T) -> T {
    let start = Instant::now();
    let result = step().await;
    figures.push(Figure { name, unit: Unit::Micros, total: start.elapsed().as_secs_f64() * 1e6 });
    result
}

async fn until(pool: &Pool<Worker>, holds: impl Fn(Stats) -> bool) {
    while !holds(pool.stats()) {
        tokio::time::sleep(Duration::from_millis(1)).await;
    }
}

async fn weigh(name: &'static str, pool: &Pool<Worker>, bytes_before: f64) -> Figure {
    until(pool, |stats| stats.idle == stats.workers).await;
    Figure { name, unit: Unit::Bytes, total: live_bytes() - bytes_before }
}

/// Has so many workers run a job at the same moment.
async fn serve_on_each(pool: &Pool<Worker>, workers: usize) {
    let barrier = Arc::new(Barrier::new(workers));
    let replies = join_all((0..workers).map(|_| pool.send(Meet(Arc::clone(&barrier))))).await;
    let ids: HashSet<usize> = replies.into_iter().filter_map(|reply| reply.expect("a reply")).collect();
    assert_eq!(ids.len(), workers, "every worker serves");
}

async fn measure(place: Placement, workers: usize) -> Vec<Figure> {
    let builder = || place(PoolSupervisor::builder(|| Worker));
    let mut figures = Vec::with_capacity(16);
    let bytes_before = live_bytes();
    let pool = timed("start", &mut figures, async || {
        let pool = builder().workers(workers).start().expect("a pool");
        pool.ready().await.expect("its workers");
        pool
    })
    .await;
    figures.push(weigh("idle, fresh", &pool, bytes_before).await);
    timed("one job on each, all at once", &mut figures, async || serve_on_each(&pool, workers).await).await;
    timed("a backlog for each", &mut figures, async || {
        (0..workers * BACKLOG_PER_WORKER).for_each(|_| pool.do_send(Brief));
        pool.wait_idle().await;
    })
    .await;
    figures.push(weigh("idle, after those jobs", &pool, bytes_before).await);
    let report = timed("close", &mut figures, async || pool.close().await).await;
    assert_eq!(report.stats.succeeded, (workers * (1 + BACKLOG_PER_WORKER)) as u64);

    let pool = builder().elastic(0..=workers).idle_timeout(Duration::ZERO).start().expect("a pool");
    timed("elastic, up from 0 and back", &mut figures, async || {
        serve_on_each(&pool, workers).await;
        until(&pool, |stats| stats.workers == 0).await;
    })
    .await;
    pool.close().await;
    figures
}

/// The median of each figure over the rounds. Each round has a runtime of its own.
fn medians(place: Placement, workers: usize) -> Vec<Figure> {
    let rounds = [(); ROUNDS].map(|()| System::new().block_on(measure(place, workers)));
    let median = |row: usize| {
        let mut figures = rounds.each_ref().map(|round| round[row]);
        figures.sort_by(|a, b| a.total.total_cmp(&b.total));
        figures[ROUNDS / 2]
    };
    (0..rounds[0].len()).map(median).collect()
}

fn compare(title: &str, place: Placement, few: usize) {
    let many = few * 10;
    println!("\n{title}: the cost of each worker, median of {ROUNDS}");
    println!("{:<30} {few:>12} {many:>12} {:>7}  target", "workers", "ratio");
    for (small, large) in medians(place, few).into_iter().zip(medians(place, many)) {
        let (each_of_few, each_of_many) = (small.total / few as f64, large.total / many as f64);
        let ratio = each_of_many / each_of_few;
        let (unit, target, met) = match small.unit {
            Unit::Micros => ("µs", format!("ratio <= {MOST_TIME_GROWTH}"), ratio <= MOST_TIME_GROWTH),
            Unit::Bytes => (
                "B",
                format!("ratio <= {MOST_MEMORY_GROWTH}, and <= {MOST_BYTES_PER_WORKER} B"),
                ratio <= MOST_MEMORY_GROWTH && each_of_many <= MOST_BYTES_PER_WORKER,
            ),
        };
        println!(
            "{:<30} {each_of_few:>9.1} {unit:<2} {each_of_many:>9.1} {unit:<2} {ratio:>7.2}  {target}: {}",
            small.name,
            if met { "met" } else { "MISSED" }
        );
    }
}

/// Fills a pool, and prints how long a snapshot of it takes, text included.
async fn look_at(title: &str, builder: PoolBuilder<Worker>, fill: impl AsyncFnOnce(&Pool<Worker>)) {
    let pool = builder.start().expect("a pool");
    pool.ready().await.expect("its workers");
    let start = Instant::now();
    fill(&pool).await;
    let filled = start.elapsed();
    let mut looks = [(); 9].map(|()| {
        let start = Instant::now();
        let bytes = pool.snapshot().to_string().len();
        (start.elapsed(), bytes)
    });
    let first = looks[0].0;
    looks.sort_unstable();
    let ((median, bytes), millis) = (looks[4], |time: Duration| time.as_secs_f64() * 1e3);
    let share = first.div_duration_f64(filled);
    let met = if share <= MOST_SNAPSHOT_SHARE { "met" } else { "MISSED" };
    println!(
        "{title:<34} {:>8.3} {:>8.3} {bytes:>7} {share:>8.4}  <= {MOST_SNAPSHOT_SHARE}: {met}",
        millis(first),
        millis(median)
    );
    pool.abort().await;
}

async fn snapshots(workers: usize) {
    let (jobs, builder) = (workers * 10, || PoolSupervisor::builder(|| Worker).on_dead_letter(drop));
    println!("\nA snapshot with its text, in ms, and the first as a share of the time to send the jobs");
    println!("{:<34} {:>8} {:>8} {:>7} {:>8}  target", "", "first", "median", "bytes", "share");
    let plain = async |pool: &Pool<Worker>| (0..jobs).for_each(|_| pool.do_send(Brief));
    look_at(&format!("{jobs} plain jobs wait"), builder().workers(0), plain).await;
    let held = async |pool: &Pool<Worker>| {
        for number in 0..jobs {
            match number % 4 {
                0 => pool.job(Brief).key(number % 1000).do_send(),
                1 => pool.job(Brief).delay(Duration::from_secs(3600)).do_send(),
                2 => pool.job(Brief).category("limited").do_send(),
                _ => pool.job(Brief).priority((number % 3) as i32).do_send(),
            }
        }
    };
    look_at(
        &format!("{jobs} jobs with options wait"),
        builder().workers(0).category_limit("limited", 1),
        held,
    )
    .await;
    let of_tenants = async |pool: &Pool<Worker>| {
        (0..jobs).for_each(|number| pool.job(Brief).tenant((number % workers).to_string()).do_send());
    };
    look_at(&format!("{jobs} jobs of {workers} tenants"), builder().workers(0), of_tenants).await;
    let one_each = async |pool: &Pool<Worker>| {
        let barrier = Arc::new(Barrier::new(workers + 1));
        (0..workers).for_each(|_| pool.do_send(Meet(Arc::clone(&barrier))));
        until(pool, |stats| stats.busy == workers).await;
    };
    look_at(&format!("{workers} workers are busy"), builder().workers(workers), one_each).await;
}

/// Shows how the cost of a job grows with the number of tenants among which a worker chooses.
async fn choices(jobs: usize) {
    println!("\nµs for each of {jobs} waiting jobs, and that over the cost with 10 tenants");
    let mut with_few = None;
    for tenants in [10, jobs / 1000, jobs / 10, jobs].into_iter().filter(|tenants| *tenants >= 10) {
        let pool = PoolSupervisor::builder(|| Worker).on_current_arbiter().workers(1).start().unwrap();
        (0..jobs).for_each(|number| pool.job(Brief).tenant((number % tenants).to_string()).do_send());
        let start = Instant::now();
        assert_eq!(pool.close().await.stats.succeeded, jobs as u64);
        let each = start.elapsed().as_secs_f64() * 1e6 / jobs as f64;
        println!("{tenants:>8} tenants {each:>6.2} {:>6.2}", each / *with_few.get_or_insert(each));
    }
}

fn main() {
    let is_benchmark = std::env::args().any(|argument| argument == "--bench");
    let asked = std::env::args().find_map(|argument| argument.parse().ok()).filter(|few| *few > 0);
    let few = asked.unwrap_or(if is_benchmark { 10_000 } else { 100 });
    compare("On the current arbiter", PoolBuilder::on_current_arbiter, few);
    compare("On the pool's own threads", |builder| builder, few);
    System::new().block_on(snapshots(few * 10));
    System::new().block_on(choices(few * 100));
}
