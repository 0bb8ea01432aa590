//! Copies of records, to be used once their segment's lock is released.

use std::collections::TryReserveError;

use bytes::Bytes;

use super::entries::Store;
use super::record::{Life, NewRecord, Record};
use super::stamp::Base;
use crate::time::Time;

/// A queue of records, packed as they are in a ring.
#[derive(Default)]
pub struct RecordBuffer {
    bytes: Vec<u8>,
    /// Where the first record that has not been popped begins.
    next: usize,
    /// A hold on the extent of each large record, since those are not copied.
    shares: Vec<Bytes>,
}

impl RecordBuffer {
    /// The bytes that a record with a deadline takes beyond its length: the base of its stamps.
    const TIMED_EXTRA: usize = size_of::<Base>();

    #[inline]
    pub fn push(&mut self, record: Record) {
        if let Some(extent) = record.extent() {
            self.shares.push(extent.share());
        }
        self.bytes.extend_from_slice(record.bytes);
        if record.is_timed() {
            self.bytes.extend_from_slice(&record.base().to_bytes());
        }
    }

    /// Like [`push`](Self::push), but with an empty value.
    pub fn push_key(&mut self, record: Record) {
        let (expiry, at) = (record.expiry(), self.bytes.len());
        let life = Life {
            is_far: true,
            ..Life::new(expiry, Time::START)
        };
        let new = NewRecord::new(record.key, &[], life);
        let extra = Self::TIMED_EXTRA * usize::from(new.is_timed());
        self.bytes.resize(at + new.len() + extra, 0);
        new.write(&mut self.bytes[at..], Base::default());
    }

    #[inline]
    pub fn pop(&mut self) -> Option<Record<'_>> {
        let rest = &self.bytes[self.next..];
        let record = (!rest.is_empty()).then(|| Record::read(rest))?;
        self.next += record.len();
        if !record.is_timed() {
            return Some(record);
        }
        let base = *rest[record.len()..].first_chunk().expect("a base");
        self.next += Self::TIMED_EXTRA;
        Some(record.with_base(Base::from_bytes(base)))
    }

    /// Empties it, and keeps its memory.
    pub fn clear(&mut self) {
        self.bytes.clear();
        self.shares.clear();
        self.next = 0;
    }

    /// Makes room for all the records of `store`, unless there is no memory for that.
    pub fn try_reserve(&mut self, store: &Store) -> Result<(), TryReserveError> {
        self.shares.try_reserve_exact(store.large_entries())?;
        (self.bytes).try_reserve_exact(store.live() + store.timed() * Self::TIMED_EXTRA)
    }

    /// The bytes pushed since the last reset.
    pub fn used(&self) -> usize {
        self.bytes.len() + size_of_val(&self.shares[..])
    }

    pub fn allocated(&self) -> usize {
        self.bytes.capacity() + self.shares.capacity() * size_of::<Bytes>()
    }
}
