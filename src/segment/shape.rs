//! The arithmetic of dividing a segment between its rings and its index.

use crate::policy::Requirements;
use crate::store::{Index, Layout, MAX_OVERHEAD, Queue, Usage};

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
    /// A whole number of lines.
    pub len: usize,
    pub requirements: Requirements,
}

impl Shape {
    pub fn layout(self, buckets: usize) -> Layout {
        Layout {
            len: self.len,
            probation: self.probation(),
            buckets,
            extras: self.requirements.extras,
        }
    }

    /// The layout of an empty segment. The index is too small to be in any large entry's way.
    pub fn first_layout(self) -> Layout {
        let buckets = self.requirements.extras.buckets_in(self.len / 32);
        self.layout(buckets.clamp(Index::MIN_BUCKETS, FIRST_BUCKETS))
    }

    fn probation(self) -> usize {
        self.len / 100 * self.requirements.probation
    }

    /// How many bytes of a main ring of `capacity` may be live.
    #[inline]
    pub fn usable(requirements: Requirements, capacity: usize) -> usize {
        if requirements.has_queues() {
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
        let smallest = self.layout(Index::MIN_BUCKETS);
        let usable = Self::usable(self.requirements, smallest.span(Queue::Main).len());
        Some((usable - MAX_OVERHEAD).min(self.len / 2))
    }

    /// The most buckets that leave main able to take a record of `len`, or any from probation.
    pub fn most_buckets(self, len: usize) -> usize {
        let rings = self.probation() + self.ring_for(len.max(self.probation()));
        let buckets = self
            .requirements
            .extras
            .buckets_in(self.len.saturating_sub(rings));
        buckets.max(Index::MIN_BUCKETS)
    }

    /// The buckets with which rings and index would fill together, were all records like `sample`.
    pub fn ideal_buckets(self, sample: Sample, most: Usage) -> usize {
        let entries = sample.usage.entries.max(1) as f64;
        let ring = self.ring_for(sample.bytes) as f64 / entries;
        let index = self.requirements.extras.entry_bytes();
        // Reserved slots and rounding add this much, which would starve a tiny segment's ring.
        let spare = self.requirements.extras.index_bytes(Index::MIN_BUCKETS);
        let by_bytes = (self.len - spare) as f64 / (ring + index);
        let by_payload = most.payload as f64 * entries / sample.usage.payload.max(1) as f64;
        let padded = by_bytes.min(by_payload) + self.padding() as f64 / index;
        Index::buckets_for((padded as usize).min(most.entries))
    }

    pub fn padding(self) -> usize {
        self.len / PADDING
    }
}
