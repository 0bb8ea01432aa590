//! The arithmetic of dividing a segment between its rings and its index.

use crate::policy::Requirements;
use crate::store::{Index, Layout, MAX_OVERHEAD, Usage, whole};

/// A slot policy leaves one part in this many of its ring free. With less, reclaiming
/// the holes that its victims leave would copy many records for each insert.
const SLACK: usize = 8;

/// An index gets one part in this many of its segment beyond its need. Where entries are few and
/// large their number wanders, and this keeps the boundary still.
const PADDING: usize = 256;

/// The most buckets that a segment starts with, so that a cache touches little memory at first.
const FIRST_BUCKETS: usize = 64;

/// Records that stand for those to come.
#[derive(Clone, Copy, Debug)]
pub struct Sample {
    pub usage: Usage,
    /// Their length in the ring.
    pub bytes: usize,
}

/// A segment's size, and what its policy needs of it.
#[derive(Clone, Copy, Debug)]
pub struct Shape {
    /// Its address space: a whole number of lines.
    pub reserved: usize,
    /// The part of that which may be resident: all but a whole number of pages, which it has lent.
    /// A *dormant* segment has zero, and can hold nothing.
    pub len: usize,
    pub address: usize,
    /// The unit in which memory is lent.
    pub page: usize,
    pub requirements: Requirements,
}

impl Shape {
    /// A segment that lends nothing, wherever it may be.
    pub fn whole(len: usize, requirements: Requirements) -> Self {
        Self {
            reserved: len,
            len,
            address: 0,
            page: 1,
            requirements,
        }
    }

    /// The shape with the most memory that is no more than `len`: dormant, if that is too little.
    pub fn within(self, len: usize) -> Self {
        let lent = self
            .reserved
            .saturating_sub(len)
            .next_multiple_of(self.page);
        let len = self.reserved.saturating_sub(lent);
        let works = lent == 0 || len >= self.least_awake();
        Self {
            len: if works { len } else { 0 },
            ..self
        }
    }

    /// The least memory with which main is sure to take any record from probation, however the
    /// ends of the rings fall in their pages. It is more than a dormant segment keeps.
    fn least_awake(self) -> usize {
        let Requirements {
            extras, probation, ..
        } = self.requirements;
        let edges = if probation > 0 { 4 } else { 2 } * self.page;
        (edges + extras.index_bytes(Index::MIN_BUCKETS) + 2 * MAX_OVERHEAD) * 100
            / (100 - 2 * probation)
    }

    /// The shape with the least memory that [can hold](Self::can_hold) an entry of `size`.
    pub fn holding(self, size: usize) -> Self {
        let main = self.ring_for(size);
        let mut len = main
            .saturating_add(self.probation_in(main))
            .saturating_sub(self.page);
        while len < self.reserved && !self.within(len).can_hold(size) {
            len += self.page.max(len / 64);
        }
        self.within(len)
    }

    /// The memory that it may have resident. Even a dormant one keeps the pages that it shares.
    pub fn footprint(self) -> usize {
        let pages = || whole(self.address..self.address + self.reserved, self.page).len();
        match self.len {
            0 => self.reserved - pages(),
            len => len,
        }
    }

    pub fn layout(self, buckets: usize) -> Layout {
        let (probation, rest) = self.parts();
        let extras = self.requirements.extras;
        Layout {
            reserved: self.reserved,
            main_at: self.probation_in(self.reserved),
            rings: [probation, rest.saturating_sub(extras.index_bytes(buckets))],
            buckets,
            extras,
        }
    }

    /// The layout of an empty segment. The index is too small to be in any large entry's way.
    pub fn first_layout(self) -> Layout {
        let buckets = self.requirements.extras.buckets_in(self.len / 32);
        self.layout(buckets.clamp(Index::MIN_BUCKETS, FIRST_BUCKETS))
    }

    fn probation_in(self, len: usize) -> usize {
        (len as u64 * self.requirements.probation as u64 / 100) as usize
    }

    /// The bytes of probation, and those of main and the index together. They leave holes that
    /// contain as many whole pages as are lent.
    fn parts(self) -> (usize, usize) {
        let (main_at, lent) = (self.probation_in(self.reserved), self.reserved - self.len);
        if lent == 0 {
            return (main_at, self.reserved - main_at);
        } else if self.len == 0 {
            return (0, 0);
        }
        let unused = self.address + self.probation_in(self.len)..self.address + main_at;
        let first = whole(unused, self.page);
        let probation = (first.start - self.address).min(main_at);
        // The second hole ends where the index begins, which is anywhere in a page.
        let second = lent - first.len() + self.page;
        (probation, (self.reserved - main_at).saturating_sub(second))
    }

    /// The size of the largest entry that main takes beside the smallest index.
    fn largest(self) -> Option<usize> {
        let (_, rest) = self.parts();
        let index = self.requirements.extras.index_bytes(Index::MIN_BUCKETS);
        Self::usable(self.requirements.has_queues(), rest.checked_sub(index)?)
            .checked_sub(MAX_OVERHEAD)
    }

    /// Whether an entry of `size` fits, once every other has gone.
    pub fn can_hold(self, size: usize) -> bool {
        self.largest() >= Some(size)
    }

    /// How many bytes of a main ring of `capacity` may be live.
    #[inline]
    pub fn usable(has_queues: bool, capacity: usize) -> usize {
        if has_queues {
            capacity
        } else {
            capacity - capacity / SLACK
        }
    }

    /// The main ring in which `live` bytes are usable.
    fn ring_for(self, live: usize) -> usize {
        if self.requirements.has_queues() {
            live
        } else {
            live.saturating_add(live / (SLACK - 1) + 1)
        }
    }

    /// The smallest segment: the smallest index, and as much again for the rings.
    pub fn least_len(requirements: Requirements) -> usize {
        2 * requirements.extras.index_bytes(Index::MIN_BUCKETS)
    }

    /// The size of the largest entry, or `None` if the segment is too small to work.
    pub fn max_entry(self) -> Option<usize> {
        self.len.checked_sub(Self::least_len(self.requirements))?;
        Some(self.largest()?.min(self.len / 2))
    }

    /// The most buckets that leave main able to take a record of `len`, or any from probation.
    pub fn most_buckets(self, len: usize) -> usize {
        let (probation, rest) = self.parts();
        let bytes = rest.saturating_sub(self.ring_for(len.max(probation)));
        let buckets = self.requirements.extras.buckets_in(bytes);
        buckets.max(Index::MIN_BUCKETS)
    }

    /// The buckets with which rings and index would fill together, were all records like `sample`.
    pub fn ideal_buckets(self, sample: Sample, most: Usage) -> usize {
        let entries = sample.usage.entries.max(1) as f64;
        let ring = self.ring_for(sample.bytes) as f64 / entries;
        let index = self.requirements.extras.entry_bytes();
        // Reserved slots and rounding add this much, which would starve a tiny segment's ring.
        let spare = self.requirements.extras.index_bytes(Index::MIN_BUCKETS);
        let (probation, rest) = self.parts();
        let by_bytes = (probation + rest).saturating_sub(spare) as f64 / (ring + index);
        let by_payload = most.payload as f64 * entries / sample.usage.payload.max(1) as f64;
        let padded = by_bytes.min(by_payload) + self.padding() as f64 / index;
        Index::buckets_for((padded as usize).min(most.entries))
    }

    pub fn padding(self) -> usize {
        self.len / PADDING
    }
}
