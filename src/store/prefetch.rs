//! Starting loads early, so that the waits for memory overlap. Nothing here changes an answer.

use super::arch::prefetch;
use super::entries::{RecordAddress, Store};
use super::hash::Hash;
use super::layout::Queue;
use super::record::{self, Record};
use super::ring::Offset;
use super::slot::Slot;

impl Store {
    #[inline]
    pub(super) fn prefetch_header(&self, at: Offset) {
        prefetch(self.address() + at.get());
    }

    /// The first record that may hold the key of `hash`, which nearly always does. `with` gets its
    /// slot.
    #[inline(always)]
    pub fn first_candidate(&self, hash: Hash, with: impl Fn(Slot)) -> Option<RecordAddress> {
        let place = self.index.first_match(hash)?.place;
        with(place.slot);
        Some(self.record_address(place.at))
    }

    /// Notes the hash of a ring's oldest record, and starts loading what it takes to judge that,
    /// and the record after it.
    #[inline]
    pub fn prefetch_next_victim(&mut self, queue: Queue) {
        let Some(at) = self.ring(queue).tail() else {
            return;
        };
        let bytes = &self.bytes[at.get()..];
        let len = record::tombstone_len(bytes).unwrap_or_else(|| {
            let record = Record::read(bytes);
            let hash = record.hash(self.hasher);
            self.oldest_hash[queue as usize] = hash;
            self.index.address().prefetch(hash, self.index.extras());
            if let Some(extent) = record.extent() {
                extent.addresses().for_each(prefetch);
            }
            record.len()
        });
        self.prefetch_record(Offset(at.0 + len as u32));
    }

    /// Repeats the prefetches of [`prefetch_next_victim`](Self::prefetch_next_victim). Since then
    /// the lines may have gone to another core, and the translations of their addresses will have
    /// been forgotten.
    #[inline]
    pub fn prefetch_oldest(&self, queue: Queue) {
        if let Some(at) = self.ring(queue).tail() {
            let hash = self.oldest_hash[queue as usize];
            self.index.address().prefetch(hash, self.index.extras());
            self.prefetch_record(at);
        }
    }
}
