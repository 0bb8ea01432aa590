//! From a capacity and the user's options to the number and size of the segments.

use crate::error::BuildErrorKind;
use crate::policy::Requirements;
use crate::segment::{Limits, Shape};
use crate::store::{LINE, Layout, MAX_SEGMENTS, Pages, Region, Usage};

/// Enough that threads seldom meet, and few enough that their locks stay in the processor's cache.
const DEFAULT_SEGMENTS: usize = 256;

/// By default no segment is smaller than these, so that chance spreads keys evenly among them.
const LEAST_BYTES: usize = 256 << 10;
const LEAST_ENTRIES: usize = 1024;
const LEAST_PAYLOAD: usize = 128 << 10;

/// The options that bear on sizes.
#[derive(Clone, Copy, Debug)]
pub struct Sizing {
    pub segments: Option<usize>,
    pub max_entry_size: Option<usize>,
    pub max_entries: Option<usize>,
    pub max_payload: Option<usize>,
    pub evict_to: f64,
    pub pages: Pages,
}

/// Memory outside the mapping, which comes out of the capacity all the same.
#[derive(Clone, Copy, Debug)]
pub struct Bookkeeping {
    pub once: usize,
    pub each_segment: usize,
}

/// All that is fixed when a cache is built, and from which any capacity can be planned.
#[derive(Clone, Copy, Debug)]
pub struct Planner {
    sizing: Sizing,
    requirements: Requirements,
    bookkeeping: Bookkeeping,
    segments: usize,
}

/// The memory for one capacity.
pub struct Plan {
    arena: Region,
    segment_len: usize,
    pub max_entry: usize,
}

impl Plan {
    pub fn next_region(&mut self) -> Region {
        self.arena.split_to(self.segment_len)
    }
}

impl Planner {
    pub fn new(
        capacity: usize,
        sizing: Sizing,
        requirements: Requirements,
        bookkeeping: Bookkeeping,
    ) -> Result<Self, BuildErrorKind> {
        if !(sizing.evict_to > 0.0 && sizing.evict_to <= 1.0) {
            return Err(BuildErrorKind::EvictTo(sizing.evict_to));
        }
        if sizing.max_entry_size == Some(0) {
            return Err(BuildErrorKind::Zero("max_entry_size"));
        }
        let mut planner = Self {
            sizing,
            requirements,
            bookkeeping,
            segments: sizing.segments.unwrap_or(DEFAULT_SEGMENTS),
        };
        if sizing.segments.is_none() {
            planner.choose_segments(capacity);
        }

        let segments = planner.segments;
        if !segments.is_power_of_two() || segments > MAX_SEGMENTS {
            return Err(BuildErrorKind::Segments(segments));
        }
        for (option, limit) in [
            ("max_entries", sizing.max_entries),
            ("max_payload", sizing.max_payload),
        ] {
            match limit {
                Some(0) => return Err(BuildErrorKind::Zero(option)),
                Some(limit) if limit < segments => {
                    return Err(BuildErrorKind::LimitBelowSegments {
                        option,
                        limit,
                        segments,
                    });
                }
                _ => {}
            }
        }
        Ok(planner)
    }

    fn choose_segments(&mut self, capacity: usize) {
        let fewest =
            capacity.div_ceil(Layout::MAX_LEN.saturating_add(self.bookkeeping.each_segment));
        let fewest = fewest.next_power_of_two().min(MAX_SEGMENTS);
        self.segments = self.segments.max(fewest);
        while self.segments > fewest && !self.is_ample(capacity) {
            self.segments /= 2;
        }
    }

    fn is_ample(&self, capacity: usize) -> bool {
        let least = self.limits(self.segments - 1).most;
        capacity / self.segments >= LEAST_BYTES
            && least.entries >= LEAST_ENTRIES
            && least.payload >= LEAST_PAYLOAD
            && self.max_entry(capacity).is_ok()
    }

    pub fn segments(&self) -> usize {
        self.segments
    }

    /// One segment's share of the limits. The first few take the remainders.
    pub fn limits(&self, segment: usize) -> Limits {
        let share = |limit| limit / self.segments + usize::from(segment < limit % self.segments);
        let most = Usage {
            entries: self.sizing.max_entries.map_or(usize::MAX, share),
            payload: self.sizing.max_payload.map_or(usize::MAX, share),
        };
        Limits::new(most, self.sizing.evict_to)
    }

    fn fixed_bytes(&self, segment_len: usize) -> usize {
        let each = segment_len + self.bookkeeping.each_segment + self.requirements.heap_bytes;
        (self.segments.saturating_mul(each)).saturating_add(self.bookkeeping.once)
    }

    fn shape(&self, capacity: usize) -> Shape {
        let share = capacity.saturating_sub(self.fixed_bytes(0)) / self.segments;
        Shape {
            len: share / LINE * LINE,
            requirements: self.requirements,
        }
    }

    fn max_entry(&self, capacity: usize) -> Result<usize, BuildErrorKind> {
        let (shape, segments) = (self.shape(capacity), self.segments);
        if shape.len > Layout::MAX_LEN {
            return Err(BuildErrorKind::SegmentTooLarge { capacity, segments });
        }
        let max = shape.max_entry().ok_or_else(|| BuildErrorKind::TooSmall {
            capacity,
            segments,
            least: self.fixed_bytes(Shape::least_len(self.requirements)),
        })?;

        let wanted = self.sizing.max_entry_size.unwrap_or(0);
        let limit = self.sizing.max_payload.unwrap_or(usize::MAX);
        if wanted > max {
            Err(BuildErrorKind::EntryAboveSegment {
                wanted,
                max,
                capacity,
                segments,
            })
        } else if wanted > limit / segments {
            Err(BuildErrorKind::EntryAbovePayload {
                wanted,
                limit,
                capacity,
                segments,
            })
        } else {
            Ok(max.min(limit / segments))
        }
    }

    /// Maps the memory for `capacity`, and touches none of it.
    pub fn plan(&self, capacity: usize) -> Result<Plan, BuildErrorKind> {
        let max_entry = self.max_entry(capacity)?;
        let segment_len = self.shape(capacity).len;
        let arena = Region::map(segment_len * self.segments, self.sizing.pages);
        Ok(Plan {
            arena: arena.map_err(|cause| BuildErrorKind::Unmappable { capacity, cause })?,
            segment_len,
            max_entry,
        })
    }
}
