//! Counts that no lock guards.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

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
pub struct Tally {
    pub load_failures: Count,
    pub refreshes: Count,
    /// Each was counted as a hit first.
    pub undecodable: Count,
    pub unencodable: Count,
}
