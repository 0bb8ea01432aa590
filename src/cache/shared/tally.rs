//! Counts that no lock guards.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};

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
