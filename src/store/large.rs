//! Moving a large entry's value, while its record stays where it is.

use super::entries::Store;
use super::hash::Hash;
use super::record;
use super::ring::Offset;
use crate::memory::Extent;

/// A hold on all that an entry has in the heap.
pub struct Held {
    extent: Extent,
    tail: usize,
}

impl Held {
    pub fn value(&self) -> &[u8] {
        self.extent.get().value()
    }

    /// The entry's key, if that is too long for its record.
    pub fn tail(&self) -> &[u8] {
        // SAFETY: its record gave this length.
        #[expect(unsafe_code)]
        unsafe {
            self.extent.get().tail(self.tail)
        }
    }
}

impl Store {
    /// The record of a key with `hash` whose value is in the block at `start`.
    fn record_of_block(&self, hash: Hash, start: usize) -> Option<Offset> {
        let is_there = |at| {
            self.record(at)
                .extent()
                .is_some_and(|it| it.start() == start)
        };
        self.index.search(hash, is_there).map(|place| place.at)
    }

    pub fn hold_at(&self, hash: Hash, start: usize) -> Option<Held> {
        let record = self.record(self.record_of_block(hash, start)?);
        let (extent, tail) = (record.extent()?.own(), record::tail_of(record.key).len());
        Some(Held { extent, tail })
    }

    /// Gives the entry that is [held](Self::hold_at) at `start`, if it is still here, a `copy` of its block.
    pub fn repoint(&mut self, hash: Hash, start: usize, copy: Extent) {
        if let Some(at) = self.record_of_block(hash, start) {
            self.count_relocated(copy.get().value().len());
            record::replace_extent(&mut self.bytes[at.get()..], copy);
        }
    }
}
