//! A segment as threads share it: its lock, its read counts, and a hint of where its index is.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use super::flights::Flights;
use crate::error::InsertError;
use crate::segment::{Context, NeedsClock, Segment};
use crate::store::{Expiry, Hash, IndexAddress, LINE, NewRecord, prefetch_to_write};
use crate::sync::RwLock;

/// A key, hashed.
#[derive(Clone, Copy, Default)]
pub struct Key<'a> {
    pub bytes: &'a [u8],
    pub hash: Hash,
}

/// Aligned to two lines, because processors fetch lines in pairs.
#[repr(align(128))]
pub struct Shard {
    pub lock: RwLock<ShardState>,
}

/// The read counts come first, to share the line that taking the lock has just made ours.
#[repr(C)]
pub struct ShardState {
    pub reads: Reads,
    pub segment: Segment,
    /// Last, beside the counts that a write touches anyway and out of the way of reads.
    pub flights: Flights,
}

impl Shard {
    pub fn new(segment: Segment) -> Self {
        let state = ShardState {
            reads: Reads::default(),
            segment,
            flights: Flights::default(),
        };
        Self {
            lock: RwLock::new(state),
        }
    }

    /// Starts loading the lock.
    #[inline]
    pub fn prefetch(&self) {
        prefetch_to_write(std::ptr::from_ref(self).addr());
    }

    /// Starts loading all of it, for a write: another core may have had it last.
    #[inline]
    pub fn prefetch_all(&self) {
        let start = std::ptr::from_ref(self).addr();
        (0..size_of::<Self>() / LINE).for_each(|line| prefetch_to_write(start + line * LINE));
    }
}

/// Misses, then hits.
#[derive(Default)]
pub struct Reads([AtomicU64; 2]);

impl Reads {
    #[inline]
    pub fn count_shared(&self, hit: bool) {
        self.0[usize::from(hit)].fetch_add(1, Relaxed);
    }

    #[inline]
    pub fn count(&mut self, hit: bool) {
        let count = self.0[usize::from(hit)].get_mut();
        *count = count.wrapping_add(1);
    }

    #[cfg(test)]
    pub fn starting_at(count: u64) -> Self {
        Self([count; 2].map(AtomicU64::new))
    }

    pub fn misses(&self) -> u64 {
        self.0[0].load(Relaxed)
    }

    pub fn hits(&self) -> u64 {
        self.0[1].load(Relaxed)
    }
}

/// Where a segment's index is, so that its buckets load while the lock is being taken.
///
/// Hints are kept apart from the locks, on lines that are almost never written. A stale or torn
/// one wastes a prefetch and nothing more.
#[derive(Default)]
pub struct Hint {
    address: AtomicUsize,
    buckets: AtomicUsize,
}

impl Hint {
    #[inline]
    pub fn get(&self) -> IndexAddress {
        IndexAddress {
            address: self.address.load(Relaxed),
            buckets: self.buckets.load(Relaxed),
        }
    }

    #[inline]
    pub fn follow(&self, segment: &Segment) {
        let index = segment.store().index().address();
        if index != self.get() {
            self.address.store(index.address, Relaxed);
            self.buckets.store(index.buckets, Relaxed);
        }
    }
}

/// Every write and removal of a key passes through here, and cancels any load of it.
impl ShardState {
    #[inline(always)]
    pub fn insert(
        &mut self,
        key: Key,
        value: &[u8],
        expiry: Expiry,
        cx: &mut Context,
    ) -> Result<Result<(), InsertError>, NeedsClock> {
        let Key { hash, bytes: key } = key;
        let new = NewRecord { key, value, expiry };
        let stored = self.segment.insert(hash, &new, cx)?;
        Ok(stored
            .map(|()| self.flights.cancel(key))
            .map_err(Into::into))
    }

    #[inline]
    pub fn remove(&mut self, key: Key, cx: &mut Context) -> Result<bool, NeedsClock> {
        self.flights.cancel(key.bytes);
        self.segment.remove(key.hash, key.bytes, cx)
    }
}
