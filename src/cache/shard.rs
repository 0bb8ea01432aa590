//! A segment as threads share it: its lock, its read counts, and a hint of where its index is.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use crate::loader::Flights;
use crate::segment::Segment;
use crate::store::{LINE, Whereabouts, prefetch_to_write};
use crate::sync::RwLock;

/// Aligned to two lines, because processors fetch lines in pairs.
#[repr(align(128))]
pub struct Shard {
    pub lock: RwLock<Guarded>,
}

/// The read counts come first, to share the line that taking the lock has just made ours.
#[repr(C)]
pub struct Guarded {
    pub reads: Reads,
    pub segment: Segment,
    /// Last, beside the counts that a write touches anyway and out of the way of reads.
    pub flights: Flights,
}

impl Shard {
    pub fn new(segment: Segment) -> Self {
        let guarded = Guarded {
            reads: Reads::default(),
            segment,
            flights: Flights::default(),
        };
        Self {
            lock: RwLock::new(guarded),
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
    pub fn get(&self) -> Whereabouts {
        Whereabouts {
            address: self.address.load(Relaxed),
            buckets: self.buckets.load(Relaxed),
        }
    }

    #[inline]
    pub fn follow(&self, segment: &Segment) {
        let index = segment.store().index().whereabouts();
        if index != self.get() {
            self.address.store(index.address, Relaxed);
            self.buckets.store(index.buckets, Relaxed);
        }
    }
}
