//! Which keys a segment may hold, for readers that have not taken its lock.

use std::collections::TryReserveError;
use std::sync::atomic::AtomicU16;
use std::sync::atomic::Ordering::Relaxed;

use crate::store::Hash;

/// A counting Bloom filter with one hash. A count that reaches its ceiling stays there.
///
/// Only the holder of the segment's lock changes it. A reader that has synchronised with a key's
/// insert in some other way is sure to see it.
pub struct KeyFilter(Vec<AtomicU16>);

impl KeyFilter {
    pub const CELL: usize = size_of::<AtomicU16>();

    pub fn new(cells: usize) -> Result<Self, TryReserveError> {
        let mut counts = Vec::new();
        counts.try_reserve_exact(cells)?;
        counts.resize_with(cells, AtomicU16::default);
        Ok(Self(counts))
    }

    #[inline]
    fn count(&self, hash: Hash) -> &AtomicU16 {
        &self.0[hash.bucket(self.0.len())]
    }

    #[inline]
    pub fn may_hold(&self, hash: Hash) -> bool {
        self.count(hash).load(Relaxed) > 0
    }

    pub(super) fn add(&self, hash: Hash) {
        let count = self.count(hash);
        count.store(count.load(Relaxed).saturating_add(1), Relaxed);
    }

    pub(super) fn remove(&self, hash: Hash) {
        let count = self.count(hash);
        let held = count.load(Relaxed);
        count.store(held - u16::from(held < u16::MAX), Relaxed);
    }

    pub(super) fn clear(&self) {
        self.0.iter().for_each(|count| count.store(0, Relaxed));
    }

    /// Panics unless it counts just the keys of `hashes`.
    #[cfg(any(test, fuzzing))]
    pub(super) fn check(&self, hashes: impl Iterator<Item = Hash>) {
        let mut counts = vec![0; self.0.len()];
        hashes.for_each(|hash| counts[hash.bucket(self.0.len())] += 1);
        assert!(self.0.iter().map(|count| count.load(Relaxed)).eq(counts));
    }
}
