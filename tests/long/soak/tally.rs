//! What the threads did, for the cache's statistics to be held against.

use std::fmt;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use ringbin::Cache;

use super::setup::Setup;
use crate::common::assert_adds_up;

#[derive(Default)]
pub struct Count(AtomicU64);

impl Count {
    pub fn add(&self, count: usize) {
        self.0.fetch_add(count as u64, SeqCst);
    }

    pub fn get(&self) -> u64 {
        self.0.load(SeqCst)
    }
}

#[derive(Default)]
pub struct Tally {
    pub calls: Count,
    /// The calls of the threads that only loop on `get_many`.
    pub batches: Count,
    pub hits: Count,
    pub misses: Count,
    /// Each is one hit or one miss, and its caller cannot tell which.
    pub read_throughs: Count,
    pub loads: Count,
    pub stored: Count,
    /// Loaded values, which are stored unless a write came first.
    pub offered: Count,
    pub refused: Count,
    pub resizes_begun: Count,
    pub resizes: Count,
    pub saves: Count,
    /// Notices, by cause.
    pub heard: [AtomicU64; 4],
}

impl Tally {
    /// No call may be under way.
    pub fn check(&self, cache: &Cache, setup: Setup) {
        cache.purge_expired();
        assert_adds_up(cache);
        let stats = cache.stats();
        let (hits, misses) = (self.hits.get(), self.misses.get());
        assert!(stats.hits >= hits && stats.misses >= misses);
        let reads = hits + misses + self.read_throughs.get();
        assert_eq!(stats.hits + stats.misses, reads);
        assert_eq!(stats.loads, self.loads.get());
        assert_eq!(stats.rejections, self.refused.get());
        let (writes, stored) = (stats.inserts + stats.replacements, self.stored.get());
        assert!((stored..=stored + self.offered.get()).contains(&writes));
        if let Some((entries, payload)) = setup.limits() {
            assert!(stats.entries <= entries as u64 && stats.payload_bytes <= payload as u64);
        }
        if setup == Setup::Listening {
            let [evicted, expired, removed, replaced] =
                self.heard.each_ref().map(|count| count.load(Relaxed));
            assert_eq!((stats.evictions, stats.expirations), (evicted, expired));
            assert_eq!((stats.removals, stats.replacements), (removed, replaced));
        }
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [calls, batches, resizes, saves] =
            [&self.calls, &self.batches, &self.resizes, &self.saves].map(Count::get);
        write!(
            f,
            "{calls} calls, {batches} batches, {resizes} resizes, {saves} saves"
        )
    }
}
