//! A copy of all the entries whose home is one segment, for iterating and for snapshots.

use std::collections::TryReserveError;

use super::handle::Cache;
use crate::segment::Segment;
use crate::store::{Record, RecordBuffer};

/// The slices that an eviction order is cut into. More would merge orders more finely.
pub const RANKS: usize = 64;

/// Records in the order of their ranks: how far along its own segment's eviction order each is.
pub struct SegmentCopy {
    pub records: RecordBuffer,
    /// The bytes of the records of each rank.
    pub bytes: [usize; RANKS],
}

impl Default for SegmentCopy {
    fn default() -> Self {
        Self {
            records: RecordBuffer::default(),
            bytes: [0; RANKS],
        }
    }
}

impl SegmentCopy {
    #[inline]
    fn push(&mut self, rank: usize, record: Record) {
        self.records.push(record);
        self.bytes[rank] += record.len();
    }
}

fn ranked<'a>(segment: &'a Segment, mut visit: impl FnMut(usize, Record<'a>)) {
    let (live, mut passed, mut rank) = (segment.store().live() as u64, 0, 0);
    segment.coldest_first(|record| {
        while passed >= live * (rank as u64 + 1) / RANKS as u64 {
            rank += 1;
        }
        visit(rank, record);
        passed += record.len() as u64;
    });
}

impl Cache {
    /// Replaces what is in `copy` with the entries of every class whose home is `number`. The
    /// home's lock keeps them from changing class meanwhile.
    pub(crate) fn copy_segment(
        &self,
        number: usize,
        copy: &mut SegmentCopy,
    ) -> Result<(), TryReserveError> {
        let shared = self.enter();
        let home = shared.shards[number].lock.read();
        let others: Vec<_> = shared
            .serving(number)
            .map(|shard| shard.lock.read())
            .collect();
        let mut away = Vec::new();
        for state in &others {
            ranked(&state.segment, |rank, record| {
                if shared.home_of(record.key) == number {
                    away.push((rank, record));
                }
            });
        }
        away.sort_by_key(|&(rank, _)| rank);

        let bases = (home.segment.store().timed() + away.len()) * RecordBuffer::TIMED_EXTRA;
        let bytes = bases + away.iter().map(|(_, record)| record.len()).sum::<usize>();
        copy.records.clear();
        copy.records
            .try_reserve(home.segment.store().live() + bytes)?;
        copy.bytes.fill(0);
        let mut away = away.into_iter().peekable();
        ranked(&home.segment, |rank, record| {
            while let Some((colder, record)) = away.next_if(|&(other, _)| other < rank) {
                copy.push(colder, record);
            }
            copy.push(rank, record);
        });
        away.for_each(|(rank, record)| copy.push(rank, record));
        Ok(())
    }
}
