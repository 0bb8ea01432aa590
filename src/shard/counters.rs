//! The counts that no lock guards, and the sum of all counts.

use std::num::Wrapping;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::shards::Shards;
use crate::stats::Stats;

/// Misses, then hits.
#[derive(Default)]
pub struct Reads([AtomicU64; 2]);

impl Reads {
    #[inline]
    pub fn count_shared(&self, hit: bool) {
        self.0[usize::from(hit)].fetch_add(1, Relaxed);
    }

    /// Like [`count_shared`](Self::count_shared), for a caller that has the lock to itself.
    #[inline]
    pub fn count(&self, hit: bool) {
        let count = &self.0[usize::from(hit)];
        count.store(count.load(Relaxed).wrapping_add(1), Relaxed);
    }

    #[cfg(test)]
    pub fn start_at(&self, count: u64) {
        self.0.iter().for_each(|reads| reads.store(count, Relaxed));
    }

    pub fn get(&self, hit: bool) -> u64 {
        self.0[usize::from(hit)].load(Relaxed)
    }
}

#[derive(Default)]
pub struct Count(AtomicU64);

impl Count {
    #[inline]
    pub fn add(&self) {
        self.0.fetch_add(1, Release);
    }

    /// Whatever was counted before these events is seen after this.
    pub fn get(&self) -> u64 {
        self.0.load(Acquire)
    }
}

/// Events that are rare, or slow anyway, so that the whole cache can share their counts.
#[derive(Default)]
pub struct Counters {
    pub load_failures: Count,
    pub refreshes: Count,
    /// Each was counted as a hit first.
    pub undecodable: Count,
    /// Entries that were refused before any segment saw them.
    pub unencodable: Count,
}

impl Shards {
    /// All the misses and all the hits. It takes no lock.
    pub fn reads(&self) -> [u64; 2] {
        [false, true].map(|hit| {
            let counts = self.all().iter().map(|shard| shard.reads.get(hit));
            counts.fold(self.readers.reads(hit), u64::wrapping_add)
        })
    }

    /// Locks one shard at a time. The segments and the heap have `taken` so many bytes between them.
    pub fn stats(&self, taken: usize) -> Stats {
        let counters = self.counters();
        // First, so that each of these is among the hits that it is taken from.
        let undecodable = counters.undecodable.get();
        let [misses, hits] = self.reads();
        let mut stats = Stats {
            hits: hits.wrapping_sub(undecodable),
            misses: misses.wrapping_add(undecodable),
            rejections: counters.unencodable.get(),
            load_failures: counters.load_failures.get(),
            refreshes: counters.refreshes.get(),
            undecodable,
            resident_bytes: taken as u64,
            ..Stats::default()
        };
        for shard in self.all() {
            let state = shard.lock.read();
            let (counts, store) = (state.segment.counts, state.segment.store());
            let add = |total: &mut u64, Wrapping(count)| *total = total.wrapping_add(count);
            add(&mut stats.inserts, counts.inserts);
            add(&mut stats.replacements, counts.replacements);
            add(&mut stats.removals, counts.removals);
            add(&mut stats.evictions, counts.evictions);
            add(&mut stats.expirations, counts.expirations);
            add(&mut stats.rejections, counts.rejections);
            add(&mut stats.loads, Wrapping(shard.loads.get()));
            add(&mut stats.relocated_bytes, Wrapping(store.relocated()));
            stats.entries += store.usage().entries as u64;
            stats.payload_bytes += store.usage().payload as u64;
            stats.resident_bytes =
                (stats.resident_bytes).saturating_sub(state.segment.untouched() as u64);
            stats.index_bytes += store.index().bytes() as u64;
        }
        stats
    }
}
