//! What the process holds. It needs Linux, for `/proc`.

use std::alloc::System as SystemAllocator;
use std::time::{Duration, Instant};
use std::{fs, io, thread};

use stats_alloc::{INSTRUMENTED_SYSTEM, StatsAlloc};

#[global_allocator]
static HEAP: &StatsAlloc<SystemAllocator> = &INSTRUMENTED_SYSTEM;

#[derive(Clone, Copy)]
pub struct Footprint {
    pub heap: usize,
    pub resident: usize,
    pub threads: usize,
    pub descriptors: usize,
}

impl Footprint {
    pub fn now() -> io::Result<Self> {
        let heap = HEAP.stats();
        let status = fs::read_to_string("/proc/self/status")?;
        let field = |name: &str| {
            let value = status.lines().find_map(|line| line.strip_prefix(name)?.split_whitespace().next());
            value.and_then(|value| value.parse::<usize>().ok()).ok_or(io::Error::other(format!("no {name}")))
        };
        Ok(Self {
            heap: heap.bytes_allocated.saturating_sub(heap.bytes_deallocated),
            resident: field("VmRSS:")? << 10,
            threads: field("Threads:")?,
            descriptors: fs::read_dir("/proc/self/fd")?.count(),
        })
    }

    pub fn handles(self) -> (usize, usize) {
        (self.threads, self.descriptors)
    }

    /// A thread ends a little after its last worker, so this allows a while to get back to `usual`.
    pub fn settled(usual: Self) -> io::Result<Self> {
        let start = Instant::now();
        loop {
            let now = Self::now()?;
            let is_back = now.threads <= usual.threads && now.descriptors <= usual.descriptors;
            if is_back || start.elapsed() > Duration::from_secs(5) {
                return Ok(now);
            }
            thread::sleep(Duration::from_millis(1));
        }
    }
}
