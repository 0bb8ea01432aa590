//! One segment behind its lock.

use std::sync::Arc;
use std::sync::atomic::AtomicU32;

use super::census::Report;
use super::counters::{Count, Reads};
use crate::flight::{Flights, Pauses};
use crate::sampling::Sampler;
use crate::segment::Segment;
use crate::store::{LINE, prefetch_to_write};
use crate::sync::{Lock, Mutex, MutexGuard, Readers, WriteGuard};

/// Aligned to two lines, because processors fetch lines in pairs.
#[repr(C, align(128))]
pub struct Shard {
    /// Those of readers that took the lock, on the line that doing so has just made theirs.
    pub reads: Reads,
    /// Counts writes, once the cache has had a deadline.
    pub writes: AtomicU32,
    /// Held throughout an `update`, and taken before the lock.
    pub updates: Mutex<()>,
    pub lock: Lock<ShardState>,
    pub loads: Count,
}

#[repr(C)]
pub struct ShardState {
    /// Every shard has the same one. Here a resize can replace it while no call is using it.
    pub sampler: Option<Arc<Sampler>>,
    pub segment: Segment,
    /// Beside the counts that a write touches anyway, and out of the way of reads.
    pub flights: Flights,
    pub number: u32,
    /// An `update` has run its closure, and has let go of the lock to find room for the result.
    /// Reads and evictions go on meanwhile, but no key may be written.
    pub is_updating: bool,
    pub pauses: Pauses,
    pub report: Report,
}

impl Shard {
    pub fn new(number: usize, segment: Segment, readers: &Arc<Readers>) -> Self {
        let state = ShardState {
            sampler: None,
            segment,
            flights: Flights::default(),
            number: number as u32,
            is_updating: false,
            pauses: Pauses::default(),
            report: Report::default(),
        };
        Self {
            reads: Reads::default(),
            // Staggered, so that some shard is always about to make a visit.
            writes: AtomicU32::new(number as u32),
            updates: Mutex::new(()),
            lock: Lock::new(state, number, readers.clone()),
            loads: Count::default(),
        }
    }

    /// Takes the lock once no update is half done.
    #[inline(always)]
    pub fn lock_to_write(&self) -> WriteGuard<'_, ShardState> {
        let state = self.lock.write();
        if state.is_updating {
            drop(state);
            return self.lock_after_update().1;
        }
        state
    }

    /// Takes the lock, and what keeps any update from beginning.
    #[cold]
    pub fn lock_after_update(&self) -> (MutexGuard<'_, ()>, WriteGuard<'_, ShardState>) {
        (self.updates.lock(), self.lock.write())
    }

    /// Starts loading what a write touches: another core may have had it last.
    #[inline]
    pub fn prefetch_to_write(&self) {
        let start = std::ptr::from_ref(self).addr();
        let lines = (size_of::<Self>() - size_of::<Report>()) / LINE;
        (0..lines).for_each(|line| prefetch_to_write(start + line * LINE));
    }
}
