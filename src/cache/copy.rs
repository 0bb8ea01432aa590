//! A copy of one segment's records, for iterating and for snapshots. Large values are not copied.

use std::collections::TryReserveError;

use super::handle::Cache;
use crate::store::RecordBuffer;

/// The slices that an eviction order is cut into. More would merge orders more finely.
const SLICES: usize = 64;

/// A slice of each of the four heats.
pub const RANKS: usize = 4 * SLICES;

/// Records in the order of their ranks: how hot each is, and then how far along its segment's eviction order.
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

impl Cache {
    /// Replaces what is in `copy` with the records of segment `number`.
    pub(crate) fn copy_segment(
        &self,
        number: usize,
        copy: &mut SegmentCopy,
    ) -> Result<(), TryReserveError> {
        copy.records.clear();
        copy.bytes.fill(0);
        let segment = &self.shards().all()[number].lock.read().segment;
        let live = segment.store().live();
        copy.records.try_reserve(segment.store())?;
        let (mut passed, mut slice) = (0, 0);
        segment.coldest_first(|record, heat| {
            while passed >= live as u64 * (slice as u64 + 1) / SLICES as u64 {
                slice += 1;
            }
            copy.records.push(record);
            copy.bytes[usize::from(heat) * SLICES + slice] += record.len();
            passed += record.len() as u64;
        });
        Ok(())
    }
}
