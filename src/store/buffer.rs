//! Copies of records, to be used once their segment's lock is released.

use std::collections::TryReserveError;

use super::record::Record;

/// A queue of records, packed as they are in a ring.
#[derive(Default)]
pub struct RecordBuffer {
    bytes: Vec<u8>,
    /// Where the first record that has not been popped begins.
    next: usize,
}

impl RecordBuffer {
    #[inline]
    pub fn push(&mut self, record: Record) {
        self.bytes.extend_from_slice(record.bytes);
    }

    #[inline]
    pub fn pop(&mut self) -> Option<Record<'_>> {
        let rest = &self.bytes[self.next..];
        let record = (!rest.is_empty()).then(|| Record::read(rest))?;
        self.next += record.len();
        Some(record)
    }

    /// Empties it, and keeps its memory.
    pub fn clear(&mut self) {
        self.bytes.clear();
        self.next = 0;
    }

    /// Makes room for `bytes` more, unless there is no memory for that.
    pub fn try_reserve(&mut self, bytes: usize) -> Result<(), TryReserveError> {
        self.bytes.try_reserve_exact(bytes)
    }

    /// The bytes pushed since the last reset.
    pub fn used(&self) -> usize {
        self.bytes.len()
    }

    pub fn allocated(&self) -> usize {
        self.bytes.capacity()
    }
}
