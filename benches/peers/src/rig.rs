//! Drives one cache: fills it, feeds it keys and times it.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use anyhow::Result;
use fastrand::Rng;
use serde::{Deserialize, Serialize};

use crate::common::keys::{Key, key};
use crate::common::zipf::Zipf;
use crate::common::{resident, threads};
use crate::contender::{Contender, Fit, Shape};
use crate::stores::{self, Store, Workload};

/// Keys are made this many at a time, off the clock; they fit in the first-level cache.
pub const CHUNK: usize = 1024;

/// Zipf's keys, as a multiple of the entries.
const ZIPF_SPREAD: u64 = 10;

/// Zipf's requests before any is timed, as a multiple of the entries: enough to fill the cache.
const ZIPF_WARM_UP: u64 = 4;

/// What one round did.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Round {
    pub keys: u64,
    pub hits: u64,
    /// Keys a second, over all threads.
    pub rate: f64,
}

/// The slowest calls of one round, in nanoseconds.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Tail {
    pub median: f64,
    pub p999: f64,
    pub worst: f64,
}

pub struct Rig {
    contender: Contender,
    shape: Shape,
    store: Box<dyn Store>,
    value: Vec<u8>,
    zipf: Zipf,
    resident_before: Option<u64>,
    /// The first id that was never inserted.
    next_id: AtomicU64,
    /// Counts the streams of keys, so that each round has new ones, and the same for every cache.
    next_seed: AtomicU64,
}

impl Rig {
    pub fn new(contender: Contender, shape: Shape) -> Result<Self> {
        Ok(Self {
            contender,
            shape,
            value: vec![0xa5; shape.value_len],
            zipf: Zipf::new(shape.entries as u64 * ZIPF_SPREAD),
            resident_before: resident::now(),
            store: stores::open(contender, shape)?,
            next_id: AtomicU64::new(0),
            next_seed: AtomicU64::new(0),
        })
    }

    /// Brings the cache to the state that `workload` starts from. Reads must come before inserts,
    /// which evict their keys, and Zipf needs a rig of its own.
    pub fn prepare(&self, workload: Workload) {
        let entries = self.shape.entries as u64;
        let up_to = |total: u64| total.saturating_sub(self.next_id.load(Ordering::Relaxed));
        let (warm_up, count) = match workload {
            Workload::Zipf => (Workload::Zipf, entries * ZIPF_WARM_UP),
            Workload::Insert => (Workload::Insert, up_to(self.inserts_to_settle())),
            _ => (Workload::Insert, up_to(entries)),
        };
        let mut lane = self.lane(warm_up, self.seeds(1));
        for done in (0..count).step_by(CHUNK) {
            lane.refill(CHUNK.min((count - done) as usize));
            lane.run(0..lane.keys.len());
        }
    }

    /// Runs `workload` until `enough` says so, given the keys that a thread has done and the time
    /// that they took.
    pub fn round(
        &self,
        workload: Workload,
        threads: usize,
        enough: impl Fn(u64, Duration) -> bool + Sync,
    ) -> Round {
        let first_seed = self.seeds(threads);
        let rounds = threads::together(threads, |thread| {
            let mut lane = self.lane(workload, first_seed + thread as u64);
            let (mut keys, mut hits, mut spent) = (0, 0, Duration::ZERO);
            while !enough(keys, spent) {
                lane.refill(CHUNK);
                let start = Instant::now();
                hits += lane.run(0..CHUNK) as u64;
                spent += start.elapsed();
                keys += CHUNK as u64;
            }
            Round {
                keys,
                hits,
                rate: keys as f64 / spent.as_secs_f64(),
            }
        });
        rounds
            .into_iter()
            .fold(Round::default(), |sum, round| Round {
                keys: sum.keys + round.keys,
                hits: sum.hits + round.hits,
                rate: sum.rate + round.rate,
            })
    }

    /// Times about `calls` calls, one by one, shared among `threads` threads.
    pub fn tail(&self, workload: Workload, threads: usize, calls: usize) -> Tail {
        let first_seed = self.seeds(threads);
        let mut times = threads::together(threads, |thread| {
            let mut lane = self.lane(workload, first_seed + thread as u64);
            let mut times = vec![Duration::MAX; (calls / threads).next_multiple_of(CHUNK)];
            for times in times.chunks_mut(CHUNK) {
                lane.refill(CHUNK);
                for (index, time) in times.iter_mut().enumerate() {
                    let start = Instant::now();
                    lane.run(index..index + 1);
                    *time = start.elapsed();
                }
            }
            times
        })
        .concat();
        times.sort_unstable();
        let at = |share: f64| times[((times.len() - 1) as f64 * share) as usize].as_nanos() as f64;
        Tail {
            median: at(0.5),
            p999: at(0.999),
            worst: at(1.0),
        }
    }

    /// Reads each key and inserts it on a miss. Gives the number of hits.
    pub fn replay(&self, ids: &[u64]) -> usize {
        let mut out = Vec::new();
        let request = |&id: &u64| {
            let hits = self
                .store
                .run(Workload::Zipf, &[key(id)], &self.value, &mut out);
            if self.shape.fit == Fit::Exact {
                self.store.pause();
            }
            hits
        };
        ids.iter().map(request).sum()
    }

    /// Counts the entries by reading every key that was inserted: not every cache has a `len`.
    pub fn count(&self) -> usize {
        self.store.pause();
        let mut out = Vec::new();
        let ids = 0..self.next_id.load(Ordering::Relaxed);
        ids.map(|id| self.store.run(Workload::Get, &[key(id)], &[], &mut out))
            .sum()
    }

    /// How much the process's resident memory has grown since just before the cache was built.
    pub fn resident(&self) -> Option<u64> {
        Some(resident::now()?.saturating_sub(self.resident_before?))
    }

    /// The inserts after which the cache is in its steady state.
    fn inserts_to_settle(&self) -> u64 {
        const MOST_FOR_TOMBSTONES: u64 = 4_000_000;

        let entries = self.shape.entries as u64;
        let to_fill = match self.contender {
            Contender::DashMap | Contender::HashMap => return entries,
            Contender::Moka | Contender::TinyUfo | Contender::Segcache => entries * 3 / 2,
            // The others may also have a memory of evicted keys to fill.
            _ => entries * 2,
        };
        // A crowded hash table under churn fills with tombstones and then grows, once. Timing that
        // as if it were the steady state would wrong the peer.
        to_fill.max((entries * 4).min(MOST_FOR_TOMBSTONES))
    }

    fn seeds(&self, count: usize) -> u64 {
        self.next_seed.fetch_add(count as u64, Ordering::Relaxed)
    }

    fn lane(&self, workload: Workload, seed: u64) -> Lane<'_> {
        Lane {
            rig: self,
            workload,
            rng: Rng::with_seed(seed),
            keys: Vec::new(),
            out: Vec::new(),
        }
    }
}

/// One thread's keys and buffer.
struct Lane<'a> {
    rig: &'a Rig,
    workload: Workload,
    rng: Rng,
    keys: Vec<Key>,
    out: Vec<u8>,
}

impl Lane<'_> {
    fn refill(&mut self, count: usize) {
        let Self { rig, rng, .. } = self;
        let first_new = match self.workload {
            Workload::Insert => rig.next_id.fetch_add(count as u64, Ordering::Relaxed),
            _ => 0,
        };
        let entries = rig.shape.entries as u64;
        let ids = (0..count as u64).map(|index| match self.workload {
            Workload::Get | Workload::GetMany => rng.u64(..entries),
            Workload::HotKey => entries - 1,
            Workload::Insert => first_new + index,
            Workload::Zipf => rig.zipf.draw(rng),
        });
        self.keys.clear();
        self.keys.extend(ids.map(key));
    }

    fn run(&mut self, keys: Range<usize>) -> usize {
        self.rig.store.run(
            self.workload,
            &self.keys[keys],
            &self.rig.value,
            &mut self.out,
        )
    }
}
