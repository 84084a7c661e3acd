//! The one job body that every pool runs.

use std::hint::black_box;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use crate::tally;

const ARITHMETIC_STEPS: u32 = 2_000;
const BLOCK: Duration = Duration::from_millis(2);
const SPIN: Duration = Duration::from_micros(20);

/// When each [`Job::Timed`] started, by [`now`].
static STARTS: [AtomicU64; 4096] = [const { AtomicU64::new(0) }; _];

#[derive(Clone, Copy, Debug, actix::Message)]
#[rtype(result = "u64")]
pub enum Job {
    /// Replies with its number.
    Empty(u64),
    /// A chain of dependent multiplications, a few microseconds long.
    Arithmetic(u64),
    /// Keeps its thread busy for 20 µs, and replies with its number.
    Spin(u64),
    /// Replies with the id of the span that it runs in, or 0.
    SpanId,
    /// Blocks its thread for 2 ms.
    Block,
    /// Pushes two jobs of one level less, down to 0.
    Branch(u32),
    /// Notes when it starts, and then keeps its thread busy.
    Timed { index: usize, busy_micros: u32 },
}

// A larger job would slow every load.
const _: () = assert!(size_of::<Job>() <= 16);

impl Job {
    /// Runs and counts the job. `push` sends a job to the pool that runs this one.
    #[inline]
    pub fn run(self, mut push: impl FnMut(Self)) -> u64 {
        let mut reply = 0;
        match black_box(self) {
            Self::Empty(number) => reply = number,
            Self::Arithmetic(seed) => reply = mix(seed),
            Self::Spin(number) => reply = spin(number),
            Self::SpanId => reply = span_id(),
            Self::Block => thread::sleep(BLOCK),
            Self::Branch(0) => {}
            Self::Branch(level) => (0..2).for_each(|_| push(Self::Branch(level - 1))),
            Self::Timed { index, busy_micros } => {
                let start = now();
                STARTS[index].store(start, Ordering::Relaxed);
                while now() - start < u64::from(busy_micros) * 1_000 {}
            }
        }
        let reply = black_box(reply);
        tally::count();
        reply
    }
}

/// Not inlined, so that every pool runs the very same instructions.
#[inline(never)]
fn mix(seed: u64) -> u64 {
    (0..ARITHMETIC_STEPS).fold(seed, |x, _| (x ^ (x >> 29)).wrapping_mul(0x9e37_79b9_7f4a_7c15))
}

#[inline(never)]
fn spin(number: u64) -> u64 {
    let start = Instant::now();
    while start.elapsed() < SPIN {}
    number
}

#[cold]
fn span_id() -> u64 {
    tracing::Span::current().id().map_or(0, |id| id.into_u64())
}

/// Nanoseconds since the first call.
pub fn now() -> u64 {
    static EPOCH: LazyLock<Instant> = LazyLock::new(Instant::now);
    EPOCH.elapsed().as_nanos() as u64
}

/// When the finished [`Job::Timed`] with this index started.
pub fn started_at(index: usize) -> u64 {
    STARTS[index].load(Ordering::Relaxed)
}
