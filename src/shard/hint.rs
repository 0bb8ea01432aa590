//! What a call may learn of a segment before it has the lock.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize};

use crate::segment::Segment;
use crate::store::IndexAddress;
use crate::time::Time;

/// Where a segment's index is, so that its buckets load while the lock is being taken, and when a
/// visit to it might find expired entries.
///
/// Hints are kept apart from the locks, on lines that are almost never written. A stale or torn
/// one wastes a prefetch and nothing more.
#[derive(Default)]
pub struct Hint {
    end: AtomicUsize,
    buckets: AtomicU32,
    stride: AtomicU32,
    /// When its first entry may expire, inverted so that the default is never.
    earliest: AtomicU64,
}

impl Hint {
    #[inline]
    pub fn get(&self) -> IndexAddress {
        IndexAddress {
            end: self.end.load(Relaxed),
            buckets: self.buckets.load(Relaxed),
            stride: self.stride.load(Relaxed),
        }
    }

    #[inline]
    pub fn earliest(&self) -> Time {
        Time::from_millis(!self.earliest.load(Relaxed))
    }

    #[inline]
    pub fn follow(&self, segment: &Segment) {
        let earliest = segment.store().earliest();
        if earliest != self.earliest() {
            self.earliest.store(!earliest.as_millis(), Relaxed);
        }
        let index = segment.store().index().address();
        if index.buckets != self.buckets.load(Relaxed) || index.end != self.end.load(Relaxed) {
            self.end.store(index.end, Relaxed);
            self.buckets.store(index.buckets, Relaxed);
            self.stride.store(index.stride, Relaxed);
        }
    }
}
