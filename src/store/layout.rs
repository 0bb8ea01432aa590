//! How a segment's bytes are divided.

use std::ops::Range;

use super::arch::LINE;
use super::index::Index;
use super::record::MAX_OVERHEAD;
use super::slot::Extras;

/// A lone ring leaves one part in this many free. Its policy's victims die wherever they lie, and
/// with less slack, reclaiming their space would copy many records for each insert.
const SLACK: usize = 8;

/// A segment starts with an index of at most this many buckets, so that a new cache touches little
/// memory, and of at most this part of it, so that the index is in no large record's way.
const FIRST_BUCKETS: usize = 64;
const FIRST_INDEX_PART: usize = 32;

/// A segment of this many pages is *long*. Moving a whole ring of it would be a pause, and it can spare
/// probation a page of its own. In tests it is few, so that both kinds are met.
const LONG: usize = if cfg!(any(test, fuzzing)) { 24 } else { 160 };

/// The most that a ring's end moves at once, in pages and in bytes. That is at most a few thousand records.
const STEP_PAGES: usize = 8;
const STEP_BYTES: usize = 32 << 10;

/// One of a segment's two rings. A policy that needs only one has an empty probation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Queue {
    Probation,
    Main,
}

impl Queue {
    pub const BOTH: [Self; 2] = [Self::Probation, Self::Main];

    #[inline]
    pub fn other(self) -> Self {
        Self::BOTH[1 - self as usize]
    }
}

/// A segment's address space.
///
/// ```text
/// 0                            main_at                              len
/// │ lent to others │ probation │ main                       │ index │    short
/// │ probation │ lent to others │ main                       │ index │    long
/// ```
#[derive(Clone, Copy, Debug)]
pub struct Layout {
    /// A whole number of lines.
    pub len: usize,
    /// Whole pages that are the system's, so that the heap or another segment can have as many.
    pub lent: usize,
    pub main_at: usize,
    /// The length of probation when nothing is lent.
    pub full_probation: usize,
    pub page: usize,
    /// The buckets that the index has memory for.
    pub buckets: usize,
    pub extras: Extras,
}

impl Layout {
    /// Offsets are 32 bits.
    pub const MAX_LEN: usize = u32::MAX as usize;

    /// An empty segment that lends nothing, with `probation` percent for that ring.
    pub fn new(len: usize, extras: Extras, probation: usize, page: usize) -> Self {
        let unit = if len >= LONG * page { page } else { 1 };
        let full_probation = (len as u64 * probation as u64 / 100) as usize / unit * unit;
        let buckets = extras.buckets_in(len / FIRST_INDEX_PART);
        Self {
            len,
            lent: 0,
            main_at: full_probation,
            full_probation,
            page,
            buckets: buckets.clamp(Index::MIN_BUCKETS, FIRST_BUCKETS),
            extras,
        }
    }

    #[inline]
    pub fn is_long(self) -> bool {
        self.len >= LONG * self.page
    }

    /// What the length of probation is a multiple of.
    pub fn unit(self) -> usize {
        if self.is_long() { self.page } else { 1 }
    }

    /// The most bytes by which a ring's length changes at once.
    pub fn step(self) -> usize {
        (STEP_PAGES * self.page).min(STEP_BYTES).max(self.page)
    }

    /// The work on its index that one call may do, in bytes of records moved. A short segment is as a
    /// rule done with in one call, which spares its readers the slower searches meanwhile.
    pub fn work(self) -> usize {
        self.step() * if self.is_long() { 1 } else { 32 }
    }

    /// The smallest segment: the smallest index, and a quarter as much again for the rings.
    pub fn least_len(extras: Extras) -> usize {
        (extras.index_bytes(Index::MIN_BUCKETS) / 4 * 5).next_multiple_of(LINE)
    }

    /// The same, with an index of `buckets` and main taking up the difference.
    pub fn with_buckets(self, buckets: usize) -> Self {
        Self { buckets, ..self }
    }

    /// The same, lending `lent` bytes, and with a probation as near to `probation` as it may be.
    /// Neither part is ever longer than when nothing is lent.
    pub fn lending(self, lent: usize, probation: usize) -> Self {
        let probation = (probation / self.unit()).max(1) * self.unit();
        let main_at = (lent + probation.min(self.full_probation)).max(self.full_probation);
        Self {
            lent,
            main_at,
            ..self
        }
    }

    /// The bytes that may be resident.
    #[inline]
    pub fn memory(self) -> usize {
        self.len - self.lent
    }

    pub fn index_bytes(self) -> usize {
        self.extras.index_bytes(self.buckets)
    }

    pub fn index_at(self) -> usize {
        self.len - self.index_bytes()
    }

    pub fn span(self, queue: Queue) -> Range<usize> {
        match queue {
            Queue::Probation if self.is_long() => 0..self.main_at - self.lent,
            Queue::Probation => self.lent..self.main_at,
            Queue::Main => self.main_at..self.index_at(),
        }
    }

    /// The bytes that are lent.
    pub fn loan(self) -> Range<usize> {
        let end = if self.is_long() {
            self.main_at
        } else {
            self.lent
        };
        end - self.lent..end
    }

    /// How many bytes of a ring of `capacity` may be live.
    #[inline]
    pub fn usable(has_probation: bool, capacity: usize) -> usize {
        match has_probation {
            true => capacity,
            false => capacity - capacity / SLACK,
        }
    }

    /// The ring in which `live` bytes are usable.
    pub fn ring_for(self, live: usize) -> usize {
        match self.full_probation {
            0 => live.saturating_add(live / (SLACK - 1) + 1),
            _ => live,
        }
    }

    /// The size of the largest entry that main takes whole, beside the smallest index.
    pub fn largest_inline(self) -> Option<usize> {
        let index = self.extras.index_bytes(Index::MIN_BUCKETS);
        let main = (self.len - self.main_at).checked_sub(index)?;
        Self::usable(self.full_probation > 0, main).checked_sub(MAX_OVERHEAD)
    }

    /// The most buckets that leave main able to take a record of `len`.
    pub fn most_buckets(self, len: usize) -> usize {
        let bytes = (self.len - self.main_at).saturating_sub(self.ring_for(len));
        self.extras.buckets_in(bytes).max(Index::MIN_BUCKETS)
    }
}
