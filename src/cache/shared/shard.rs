//! A segment as threads share it: its lock, its read counts, and a hint of where its index is.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize};

use super::class::SegmentId;
use super::flights::Flights;
use super::lock::{Lock, Readers};
use super::refresh::Pauses;
use super::tally::Count;
use crate::segment::Segment;
use crate::store::{Hash, IndexAddress, LINE, Time, prefetch_to_write};

/// A key, hashed.
#[derive(Clone, Copy, Default)]
pub struct Key<'a> {
    pub bytes: &'a [u8],
    pub hash: Hash,
}

/// Aligned to two lines, because processors fetch lines in pairs.
#[repr(C, align(128))]
pub struct Shard {
    /// Those of readers that took the lock, on the line that doing so has just made theirs.
    pub reads: Reads,
    /// Counts writes, once the cache has had a deadline.
    pub writes: AtomicU32,
    pub lock: Lock<ShardState>,
    pub loads: Count,
}

#[repr(C)]
pub struct ShardState {
    pub segment: Segment,
    /// Beside the counts that a write touches anyway, and out of the way of reads.
    pub flights: Flights,
    pub pauses: Pauses,
    pub id: SegmentId,
    /// The memory that the ledger thinks it could lend without evicting.
    pub spare: u32,
    /// The inserts to let pass before it again asks for memory that it can do without.
    pub patience: u32,
}

impl Shard {
    pub fn new(id: SegmentId, segment: Segment, spare: usize, readers: &Arc<Readers>) -> Self {
        let state = ShardState {
            segment,
            flights: Flights::default(),
            pauses: Pauses::default(),
            id,
            spare: spare as u32,
            patience: 0,
        };
        Self {
            reads: Reads::default(),
            // Staggered, so that some home is always about to make a visit.
            writes: AtomicU32::new(id.number),
            lock: Lock::new(state, readers.clone()),
            loads: Count::default(),
        }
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

    pub fn misses(&self) -> u64 {
        self.0[0].load(Relaxed)
    }

    pub fn hits(&self) -> u64 {
        self.0[1].load(Relaxed)
    }
}

/// Where a segment's index is, so that its buckets load while the lock is being taken, and when a
/// visit to it might find expired entries.
///
/// Hints are kept apart from the locks, on lines that are almost never written. A stale or torn
/// one wastes a prefetch and nothing more.
#[derive(Default)]
pub struct Hint {
    address: AtomicUsize,
    buckets: AtomicUsize,
    /// When its first entry may expire, inverted so that the default is never.
    earliest: AtomicU64,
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
    pub fn earliest(&self) -> Time {
        Time::from_millis(!self.earliest.load(Relaxed))
    }

    #[inline]
    pub fn follow_deadlines(&self, segment: &Segment) {
        let earliest = segment.store().earliest();
        if earliest != self.earliest() {
            self.earliest.store(!earliest.as_millis(), Relaxed);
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
