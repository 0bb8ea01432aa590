//! Times every insert while a cache first fills, and while the size of its values changes.
//!
//! Keys are eight bytes. A peer holds `Arc<[u8]>`, pays for making it, is limited by weight, and
//! has its table sized in advance for the first phase. `moka` does its upkeep when it chooses to.

use std::hint::black_box;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use foldhash::fast::FixedState;
use quick_cache::sync::DefaultLifecycle;
use serde::{Deserialize, Serialize};

use crate::clock::thread_time;
use crate::contender::Contender;
use crate::stores::weighted::{KEY_LEN, Weight};

/// The name of each phase, and the length of its values.
pub const PHASES: [(&str, usize); 4] = [
    ("first fill, 100 B", 100),
    ("then 30 B", 30),
    ("then 20 kB", 20_000),
    ("then 200 B", 200),
];

/// A phase writes 1.2 capacities, counting this overhead for each entry. It is about ringbin's,
/// which is the least, so every cache gets at least that much.
const LEAST_OVERHEAD: usize = 14;

/// Each value is read after these thousandths of its phase, so that the new size earns its place.
/// The default policy ignores a much earlier read, and may have evicted it before a much later one.
const READ_LAGS: [u64; 2] = [15, 25];

/// The keys that are looked up after a phase, to see how much of it the cache holds.
const SAMPLE: u64 = 10_000;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Setup {
    pub contender: Contender,
    pub capacity: usize,
    /// What a peer is charged for an entry beyond its size.
    pub overhead: usize,
    pub huge_pages: bool,
}

/// The figures of one phase. Times are processor time.
#[derive(Debug, Serialize, Deserialize)]
pub struct Pauses {
    pub inserts: u64,
    pub slowest: Duration,
    pub over_a_millisecond: usize,
    /// The 99.99th percentile.
    pub tail: Duration,
    /// The slowest pair of reads. ringbin's reads do no upkeep, so this shows the machine's noise.
    pub slowest_reads: Duration,
    /// The share of the capacity that this phase's keys and values have at its end.
    pub share: f64,
}

pub fn run(setup: Setup) -> Result<Vec<Pauses>> {
    let Setup {
        capacity, overhead, ..
    } = setup;
    let entries = capacity / (KEY_LEN + PHASES[0].1 + overhead);
    let (weight, hasher) = (Weight { overhead }, FixedState::default());
    match setup.contender {
        Contender::Ringbin(policy) => {
            let mut builder = ringbin::Cache::builder(capacity).policy(policy);
            if !setup.huge_pages {
                builder = builder.huge_pages(false);
            }
            let cache = builder.build()?;
            phases(
                capacity,
                |id, value| (cache.insert(id.to_le_bytes(), value)).expect("20 kB fits"),
                |id| cache.view(id.to_le_bytes(), |_| ()).is_some(),
            )
        }
        Contender::QuickCache => {
            let (limit, lifecycle) = (capacity as u64, DefaultLifecycle::default());
            let cache = quick_cache::sync::Cache::with(entries, limit, weight, hasher, lifecycle);
            phases(
                capacity,
                |id, value| cache.insert(id, Arc::<[u8]>::from(value)),
                |id| cache.get(&id).is_some(),
            )
        }
        Contender::Moka => {
            let cache = moka::sync::Cache::builder()
                .max_capacity(capacity as u64)
                .initial_capacity(entries)
                .weigher(move |_: &u64, value| weight.of::<Arc<[u8]>>(value))
                .build_with_hasher(hasher);
            phases(
                capacity,
                |id, value| cache.insert(id, value.into()),
                |id| cache.get(&id).is_some(),
            )
        }
        other => bail!("{other} is not set up for timing its pauses"),
    }
}

fn phases(
    capacity: usize,
    insert: impl Fn(u64, &[u8]),
    read: impl Fn(u64) -> bool,
) -> Result<Vec<Pauses>> {
    let mut first = 0;
    let phase = |&(_, len): &(&str, usize)| {
        let value = vec![0xa5; len];
        let inserts = (capacity / 5 * 6 / (KEY_LEN + len + LEAST_OVERHEAD)) as u64;
        let ids = first..first + inserts;
        first = ids.end;
        let lags = READ_LAGS.map(|lag| inserts * lag / 1000);

        let (mut times, mut slowest_reads) = (Times::new(), Duration::ZERO);
        let mut watch = Stopwatch::start()?;
        for id in ids.clone() {
            insert(id, &value);
            times.add(watch.lap()?);
            for lag in lags {
                black_box(id - ids.start >= lag && read(id - lag));
            }
            slowest_reads = slowest_reads.max(watch.lap()?);
        }

        let mut rng = fastrand::Rng::with_seed(0);
        let hits = (0..SAMPLE).filter(|_| read(rng.u64(ids.clone()))).count();
        let held = inserts as f64 * hits as f64 / SAMPLE as f64;
        Ok(Pauses {
            inserts,
            slowest: times.longest_but(0),
            over_a_millisecond: times.long.len(),
            tail: times.longest_but(inserts / 10_000),
            slowest_reads,
            share: held * (KEY_LEN + len) as f64 / capacity as f64,
        })
    };
    PHASES.iter().map(phase).collect()
}

/// Gives an upper bound on the processor time of each lap.
///
/// Reading the thread's clock is a system call, so laps are timed by the wall clock. The thread's
/// clock is read after any lap that ends [`Self::STALE`] or more after the last reading, and the
/// time between the two readings caps that lap. So the bound is at most about that much too high.
struct Stopwatch {
    lap_start: Instant,
    read_at: Instant,
    reading: Duration,
}

impl Stopwatch {
    const STALE: Duration = Duration::from_micros(50);

    fn start() -> Result<Self> {
        let (reading, now) = (thread_time()?, Instant::now());
        Ok(Self {
            lap_start: now,
            read_at: now,
            reading,
        })
    }

    fn lap(&mut self) -> Result<Duration> {
        let now = Instant::now();
        let wall = now - std::mem::replace(&mut self.lap_start, now);
        if now - self.read_at < Self::STALE {
            return Ok(wall);
        }
        let before = std::mem::replace(self, Self::start()?);
        Ok(wall.min(self.reading - before.reading))
    }
}

/// A count for each whole microsecond up to a millisecond, and every longer time.
struct Times {
    counts: [u64; 1000],
    long: Vec<Duration>,
}

impl Times {
    fn new() -> Self {
        Self {
            counts: [0; _],
            long: Vec::new(),
        }
    }

    fn add(&mut self, time: Duration) {
        match self.counts.get_mut(time.as_micros() as usize) {
            Some(count) => *count += 1,
            None => self.long.push(time),
        }
    }

    /// The longest time once the `skipped` longest are left out. A short one is rounded up.
    fn longest_but(&mut self, skipped: u64) -> Duration {
        self.long.sort_unstable();
        let long = self.long.iter().map(|&time| (time, 1));
        let short = (self.counts.iter().enumerate())
            .map(|(micros, &count)| (Duration::from_micros(micros as u64 + 1), count));
        let mut passed = 0;
        let found = short.chain(long).rev().find(|&(_, count)| {
            passed += count;
            passed > skipped
        });
        found.map_or(Duration::ZERO, |(time, _)| time)
    }
}
