//! Starting loads early, so that the waits for memory overlap. Nothing here changes an answer.

use super::{Hash, LINE, Offset, Queue, Record, Slot, Store, prefetch, record};

/// Lines of a record to prefetch before its length is known: enough for 128 bytes at any offset.
const RECORD_LINES: usize = 3;

/// Where a record is, or lately was: enough to prefetch it without holding its lock.
#[derive(Clone, Copy)]
pub struct Sighting(usize);

impl Sighting {
    #[inline]
    pub fn prefetch(self) {
        (0..RECORD_LINES).for_each(|line| prefetch(self.0 + line * LINE));
    }
}

impl Store {
    #[inline]
    fn sighting(&self, at: Offset) -> Sighting {
        Sighting(self.bytes.as_ptr().addr() + at.get())
    }

    #[inline]
    pub fn prefetch_record(&self, at: Offset) {
        self.sighting(at).prefetch();
    }

    /// Gives the first record that may hold the key of `hash`, and starts loading any others.
    /// `each` gets the slots of all.
    #[inline(always)]
    pub fn scout(&self, hash: Hash, each: impl Fn(Slot)) -> Option<Sighting> {
        let mut first = None;
        for (slot, at) in self.index.candidates(hash) {
            match first {
                None => first = Some(self.sighting(at)),
                Some(_) => self.prefetch_record(at),
            }
            each(slot);
        }
        first
    }

    /// Notes the hash of a ring's oldest record, and starts loading what it takes to judge that,
    /// and the record after it.
    #[inline]
    pub fn foresee(&mut self, queue: Queue) {
        let Some(at) = self.ring(queue).tail() else {
            return;
        };
        let bytes = &self.bytes[at.get()..];
        let len = record::filler_len(bytes).unwrap_or_else(|| {
            let record = Record::read(bytes);
            let hash = self.hasher.hash(record.key);
            self.foreseen[queue as usize] = hash;
            self.index.whereabouts().prefetch(hash, self.index.extras());
            record.len()
        });
        self.prefetch_record(Offset(at.0 + len as u32));
    }

    /// Asks again for what was [foreseen](Self::foresee). Since then the lines may have gone to
    /// another core, and the translations of their addresses will have been forgotten.
    #[inline]
    pub fn prefetch_oldest(&self, queue: Queue) {
        if let Some(at) = self.ring(queue).tail() {
            let hash = self.foreseen[queue as usize];
            self.index.whereabouts().prefetch(hash, self.index.extras());
            self.prefetch_record(at);
        }
    }
}
