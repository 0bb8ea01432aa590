//! From a capacity and the user's options to the number and size of the segments.

use super::class::{ByClass, Class};
use crate::error::BuildErrorKind;
use crate::policy::Requirements;
use crate::segment::{Limits, Shape};
use crate::store::{LINE, Layout, MAX_SEGMENTS, Mapping, Pages, Region, Usage};

/// Enough that threads seldom meet, and few enough that their locks stay in the processor's cache.
const DEFAULT_SEGMENTS: usize = 256;

/// By default no segment is smaller than these, so that chance spreads keys evenly among them.
const LEAST_BYTES: usize = 256 << 10;
const LEAST_ENTRIES: usize = 1024;
const LEAST_PAYLOAD: usize = 128 << 10;

/// An entry is small up to one part in this many of a usual segment, and medium up to one part in
/// that many of a medium segment's fair share.
const SMALL_PART: usize = 512;
const MEDIUM_PART: usize = 128;

/// Any entry of up to one part in this many of the capacity fits, or up to this many bytes.
const LARGE_PART: usize = 8;
const LARGE_BYTES: usize = 1_000 << 20;

/// Memory moves between segments in pages, and that pays only if they have this many.
const LEAST_PAGES: usize = 3;

/// The sizes from which memory is shared among classes. Tests scale them down.
#[derive(Clone, Copy, Debug)]
pub struct Scale {
    /// `None` where the system cannot take single pages back.
    pub page: Option<usize>,
    /// The smallest usual segment that lends.
    pub least_segment: usize,
    /// An entry of this size is always small.
    pub always_small: usize,
}

impl Scale {
    pub fn real() -> Self {
        Self {
            page: crate::store::page_size(),
            least_segment: 96 << 10,
            always_small: 256,
        }
    }
}

/// The options that bear on sizes.
#[derive(Clone, Copy, Debug)]
pub struct Sizing {
    pub segments: Option<usize>,
    pub max_entry_size: Option<usize>,
    pub max_entries: Option<usize>,
    pub max_payload: Option<usize>,
    pub evict_to: f64,
    pub pages: Pages,
    pub scale: Scale,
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
    medium_segments: usize,
    large_segments: usize,
}

/// The sizes that follow from one capacity.
#[derive(Clone, Copy, Debug)]
pub struct Geometry {
    pub capacity: usize,
    /// The address space of each class's segments. That of the small ones is all the memory.
    pub reserved: ByClass<usize>,
    /// The size of the largest entry that is meant for each class.
    pub max_entry: ByClass<usize>,
    /// The largest that a usual segment takes when it has all its memory.
    pub max_at_home: usize,
}

impl Geometry {
    /// Whether any entry is meant for another class than the small.
    pub fn has_classes(&self) -> bool {
        self.max_entry[Class::Small] < self.max_entry[Class::Large]
    }

    pub fn without_classes(self) -> Self {
        let max_entry = ByClass([self.max_at_home; 3]);
        Self { max_entry, ..self }
    }
}

/// A class's address space, to be taken a segment at a time.
#[derive(Default)]
pub struct Regions {
    arena: Region,
    len: usize,
}

impl Iterator for Regions {
    type Item = Region;

    fn next(&mut self) -> Option<Region> {
        (!self.arena.is_empty()).then(|| self.arena.split_to(self.len))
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
            medium_segments: 0,
            large_segments: 0,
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
        if segments > 1 {
            let fewest = capacity.div_ceil(Layout::MAX_LEN).next_power_of_two();
            let medium = (segments / 16).max((segments / 4).min(4));
            planner.large_segments = fewest.min(segments);
            planner.medium_segments = if medium > fewest { medium } else { 0 };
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
        let least = self.limits(Class::Small, self.segments - 1).share;
        let holds = |geometry: Geometry| {
            let wanted = self.sizing.max_entry_size.unwrap_or(0);
            wanted <= geometry.max_at_home.min(least.payload)
        };
        capacity / self.segments >= LEAST_BYTES
            && least.entries >= LEAST_ENTRIES
            && least.payload >= LEAST_PAYLOAD
            && self.geometry(capacity).is_ok_and(holds)
    }

    pub fn requirements(&self) -> Requirements {
        self.requirements
    }

    /// The number of a class's segments: a power of two, or zero.
    #[inline]
    pub fn segments(&self, class: Class) -> usize {
        match class {
            Class::Small => self.segments,
            Class::Medium => self.medium_segments,
            Class::Large => self.large_segments,
        }
    }

    /// The limits of the whole cache, with `usize::MAX` for none.
    #[inline]
    pub fn whole_limits(&self) -> Usage {
        Usage {
            entries: self.sizing.max_entries.unwrap_or(usize::MAX),
            payload: self.sizing.max_payload.unwrap_or(usize::MAX),
        }
    }

    /// Whether there is a limit that several segments must share.
    #[inline]
    pub fn shares_limits(&self) -> bool {
        let Usage { entries, payload } = self.whole_limits();
        self.segments > 1 && entries.min(payload) < usize::MAX
    }

    /// The limits that a segment starts with. Of a limit that is shared it has nothing yet, and the
    /// remainder goes to the shares of the first few.
    pub fn limits(&self, class: Class, number: usize) -> Limits {
        let (count, whole) = (self.segments(class), self.whole_limits());
        let each = |part: &dyn Fn(usize) -> usize| {
            let part = |limit| {
                if limit == usize::MAX {
                    limit
                } else {
                    part(limit)
                }
            };
            Usage {
                entries: part(whole.entries),
                payload: part(whole.payload),
            }
        };
        Limits {
            most: each(&|limit| if self.segments > 1 { 0 } else { limit }),
            share: each(&|limit| limit / count + usize::from(number < limit % count)),
            evict_to: self.sizing.evict_to,
        }
    }

    fn fixed_bytes(&self, segment_len: usize) -> usize {
        let each = segment_len + self.bookkeeping.each_segment + self.requirements.heap_bytes;
        (self.segments.saturating_mul(each)).saturating_add(self.bookkeeping.once)
    }

    pub fn geometry(&self, capacity: usize) -> Result<Geometry, BuildErrorKind> {
        let segments = self.segments;
        let mapped = capacity.saturating_sub(self.fixed_bytes(0));
        let len = mapped.saturating_sub(Mapping::overhead(mapped)) / segments / LINE * LINE;
        if len > Layout::MAX_LEN {
            return Err(BuildErrorKind::SegmentTooLarge { capacity, segments });
        }
        let Some(max_at_home) = Shape::whole(len, self.requirements).max_entry() else {
            let least = Shape::least_len(self.requirements);
            let overhead = Mapping::overhead(least.saturating_mul(segments));
            return Err(BuildErrorKind::TooSmall {
                capacity,
                segments,
                least: self.fixed_bytes(least).saturating_add(overhead),
            });
        };

        let geometry = self.with_classes(capacity, len, max_at_home);
        let (wanted, max) = (
            self.sizing.max_entry_size.unwrap_or(0),
            geometry.max_entry[Class::Large],
        );
        let limit = self.whole_limits().payload;
        if wanted > max {
            Err(BuildErrorKind::EntryAboveSegment {
                wanted,
                max,
                capacity,
                segments,
            })
        } else if wanted > limit {
            Err(BuildErrorKind::EntryAbovePayload { wanted, limit })
        } else {
            Ok(Geometry {
                max_entry: ByClass(geometry.max_entry.0.map(|max| max.min(limit))),
                max_at_home: max_at_home.min(limit),
                ..geometry
            })
        }
    }

    fn with_classes(&self, capacity: usize, len: usize, max_at_home: usize) -> Geometry {
        let (scale, page) = (self.sizing.scale, self.page());
        let bytes = capacity.min(self.whole_limits().payload);
        let small = (bytes / self.segments / SMALL_PART).max(scale.always_small);
        let medium = bytes.checked_div(self.medium_segments * MEDIUM_PART);
        let large = (capacity / LARGE_PART).min(LARGE_BYTES).max(max_at_home);

        // Twice a fair share, so that uneven keys do not meet the end of their address space.
        let reserve = |count: usize| {
            let share = (capacity / count.max(1)).saturating_mul(count.min(2));
            share.min(Layout::MAX_LEN - page).next_multiple_of(page)
        };
        let geometry = Geometry {
            capacity,
            reserved: ByClass([
                len,
                reserve(self.medium_segments),
                reserve(self.large_segments),
            ]),
            max_entry: ByClass([
                small,
                medium.unwrap_or(0).clamp(small, large.max(small)),
                large,
            ]),
            max_at_home,
        };
        let lends = scale.page.is_some() && len >= scale.least_segment.max(LEAST_PAGES * page);
        match lends && self.segments > 1 && small < large {
            true => geometry,
            false => geometry.without_classes(),
        }
    }

    pub fn page(&self) -> usize {
        self.sizing.scale.page.unwrap_or(LINE)
    }

    /// Maps the address space of a class, and touches none of it.
    pub fn map(&self, geometry: &Geometry, class: Class) -> Result<Regions, BuildErrorKind> {
        let (count, len) = (self.segments(class), geometry.reserved[class]);
        let map = if class == Class::Small {
            Region::map
        } else {
            Region::reserve
        };
        let arena = match count {
            0 => Ok(Region::default()),
            _ => map(len.saturating_mul(count), self.sizing.pages),
        };
        let capacity = geometry.capacity;
        let arena = arena.map_err(|cause| BuildErrorKind::Unmappable { capacity, cause })?;
        Ok(Regions { arena, len })
    }
}
