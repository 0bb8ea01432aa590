//! From a capacity and the user's options to the number and size of the segments.

use std::sync::Arc;

use crate::error::{BuildError, LARGEST_ENTRY};
use crate::memory::{Heap, Mapping, Pages, Region};
use crate::policy::{Policy, Requirements};
use crate::sampling::{Original, Questions, Sampler};
use crate::segment::{Limits, least_memory};
use crate::store::{LINE, Layout, MAX_SEGMENTS, Usage};

/// Enough that threads seldom meet, and few enough that their locks stay in the processor's cache.
const DEFAULT_SEGMENTS: usize = 256;

/// By default no segment is smaller than these, so that chance spreads keys evenly among them.
const LEAST_BYTES: usize = 256 << 10;
const LEAST_ENTRIES: usize = 1024;
const LEAST_PAYLOAD: usize = 128 << 10;

/// Any entry of up to one part in this many of the capacity fits, or up to this many bytes. A larger
/// part would let one write empty much of the cache, and the heap's lengths are 32 bits.
const LARGEST_PART: usize = 8;
const LARGEST_BYTES: usize = 1_000 << 20;

/// The options that bear on sizes.
#[derive(Clone, Copy, Debug)]
pub struct SizeOptions {
    pub segments: Option<usize>,
    pub max_entry_size: Option<usize>,
    pub max_entries: Option<usize>,
    pub max_payload: Option<usize>,
    pub evict_to: f64,
    pub pages: Pages,
    pub tracks_curve: bool,
    /// The system's page, or `None` where it cannot take single pages back. Tests scale it down.
    pub page: Option<usize>,
    /// A larger entry lies in the heap. Up to here a copy is about as quick as a count, and a ring
    /// wastes less than the heap does. Tests scale it down too.
    pub largest_inline: usize,
}

impl Default for SizeOptions {
    fn default() -> Self {
        Self {
            segments: None,
            max_entry_size: None,
            max_entries: None,
            max_payload: None,
            evict_to: 1.0,
            pages: Pages::Auto,
            tracks_curve: false,
            page: crate::memory::lending_page(),
            largest_inline: 2 << 10,
        }
    }
}

/// Memory outside the mappings, which comes out of the capacity all the same.
#[derive(Clone, Copy, Debug)]
pub struct Overhead {
    pub once: usize,
    pub each_segment: usize,
}

/// All that is fixed when a cache is built, and from which any capacity can be planned.
#[derive(Clone, Copy, Debug)]
pub struct Planner {
    pub options: SizeOptions,
    pub policy: Policy,
    pub requirements: Requirements,
    overhead: Overhead,
    pub segments: usize,
}

/// The sizes that follow from one capacity.
#[derive(Clone, Copy, Debug)]
pub struct Plan {
    pub capacity: usize,
    /// What the segments have between them until they lend some. It is all that there is.
    pub memory: usize,
    pub max_entry: usize,
    /// The unit in which segments lend memory, if there is a heap.
    pub page: Option<usize>,
}

impl Planner {
    pub fn new(
        capacity: usize,
        options: SizeOptions,
        (policy, requirements): (Policy, Requirements),
        overhead: Overhead,
    ) -> Result<Self, BuildError> {
        let share = options.evict_to;
        if !(share > 0.0 && share <= 1.0) {
            return BuildError::refuse(format!(
                "evict_to({share}) is out of range; use a share above 0 and at most 1"
            ));
        }
        let mut planner = Self {
            options,
            policy,
            requirements,
            overhead,
            segments: options.segments.unwrap_or(DEFAULT_SEGMENTS),
        };
        if options.segments.is_none() {
            planner.choose_segments(capacity);
        }

        let segments = planner.segments;
        if !segments.is_power_of_two() || segments > MAX_SEGMENTS {
            return BuildError::refuse(format!(
                "segments({segments}) is not allowed; use a power of two from 1 to {MAX_SEGMENTS}"
            ));
        }
        for (option, value, least) in [
            ("max_entry_size", options.max_entry_size, 1),
            ("max_entries", options.max_entries, segments),
            ("max_payload", options.max_payload, segments),
        ] {
            return BuildError::refuse(match value {
                Some(0) => format!(
                    "{option}(0) would let the cache hold nothing; give it at least 1, or leave it \
                     unset"
                ),
                Some(limit) if limit < least => format!(
                    "{option}({limit}) cannot be divided among {segments} segments; raise it to at \
                     least {segments}, or use fewer segments (each holds at most 4 GiB)"
                ),
                _ => continue,
            });
        }
        Ok(planner)
    }

    fn choose_segments(&mut self, capacity: usize) {
        let fewest = capacity.div_ceil(Layout::MAX_LEN.saturating_add(self.overhead.each_segment));
        let fewest = fewest.next_power_of_two().min(MAX_SEGMENTS);
        self.segments = self.segments.max(fewest);
        while self.segments > fewest && !self.is_ample(capacity) {
            self.segments /= 2;
        }
    }

    fn is_ample(&self, capacity: usize) -> bool {
        let least = self.limits_of(self.segments - 1).share;
        capacity / self.segments >= LEAST_BYTES
            && least.entries >= LEAST_ENTRIES
            && least.payload >= LEAST_PAYLOAD
            && self.plan(capacity).is_ok()
    }

    /// The limits of the whole cache, with `usize::MAX` for none.
    #[inline]
    pub fn limits(&self) -> Usage {
        Usage {
            entries: self.options.max_entries.unwrap_or(usize::MAX),
            payload: self.options.max_payload.unwrap_or(usize::MAX),
        }
    }

    /// The limits that a segment starts with. Of a limit that is shared it has nothing yet, and the
    /// remainder goes to the shares of the first few.
    pub fn limits_of(&self, number: usize) -> Limits {
        let (count, whole) = (self.segments, self.limits());
        let each = |part: &dyn Fn(usize) -> usize| {
            let part = |limit| {
                if limit < usize::MAX {
                    part(limit)
                } else {
                    limit
                }
            };
            let (entries, payload) = (part(whole.entries), part(whole.payload));
            Usage { entries, payload }
        };
        Limits {
            most: each(&|limit| if count > 1 { 0 } else { limit }),
            share: each(&|limit| limit / count + usize::from(number < limit % count)),
            evict_to: self.options.evict_to,
        }
    }

    fn fixed_bytes(&self, segment_len: usize) -> usize {
        let each = segment_len + self.overhead.each_segment + self.requirements.heap_bytes;
        (self.segments.saturating_mul(each)).saturating_add(self.overhead.once)
    }

    fn questions(&self) -> Questions {
        Questions {
            curve: self.options.tracks_curve,
            duel: self.policy == Policy::S3Fifo,
        }
    }

    fn sampler_bytes(&self, capacity: usize) -> usize {
        let least = self.fixed_bytes(Layout::least_len(self.requirements.extras));
        self.questions()
            .bytes(capacity, capacity.saturating_sub(least))
    }

    /// The miniatures for a cache of `plan`, if it has a use and room for them.
    pub fn sampler(&self, plan: &Plan) -> Result<Option<Arc<Sampler>>, BuildError> {
        // In proportion, since the options may not allow a cache of each capacity to be built.
        let usable = |capacity: usize| {
            capacity
                .saturating_sub(self.sampler_bytes(capacity))
                .max(capacity / 2) as f64
        };
        let original = |capacity: usize| Original {
            policy: self.policy,
            memory: (plan.memory as f64 * usable(capacity) / usable(plan.capacity)) as usize,
            max_entry: ((plan.max_entry as f64 * capacity as f64 / plan.capacity as f64) as usize)
                .max((capacity / LARGEST_PART).min(plan.max_entry)),
            largest_inline: plan
                .page
                .map_or(usize::MAX, |_| self.options.largest_inline),
            limits: self.limits(),
            evict_to: self.options.evict_to,
        };
        (self.sampler_bytes(plan.capacity) > 0)
            .then(|| Sampler::new(self.questions(), plan.capacity, original))
            .transpose()
            .map_err(|error| BuildError::unmappable(plan.capacity, error))
    }

    pub fn layout(&self, len: usize) -> Layout {
        Layout::new(
            len,
            self.requirements.extras,
            self.requirements.probation,
            self.options.page.unwrap_or(4 << 10),
        )
    }

    pub fn plan(&self, capacity: usize) -> Result<Plan, BuildError> {
        let segments = self.segments;
        let mapped = capacity.saturating_sub(
            self.fixed_bytes(0)
                .saturating_add(self.sampler_bytes(capacity)),
        );
        let len = mapped.saturating_sub(Mapping::overhead(mapped)) / segments / LINE * LINE;
        let or_fewer = match capacity.checked_div(segments / 2) {
            Some(..=Layout::MAX_LEN) => ", or build the cache with fewer segments",
            _ => "",
        };
        if len > Layout::MAX_LEN {
            let or_more = match segments {
                MAX_SEGMENTS => "",
                _ => ", or build the cache with more segments",
            };
            return BuildError::refuse(format!(
                "a capacity of {capacity} bytes is too large for {segments} segment(s) of at most \
                 {} bytes each; lower the capacity{or_more}",
                Layout::MAX_LEN
            ));
        }
        let least = Layout::least_len(self.requirements.extras);
        let Some(inline) = self.layout(len).largest_inline().filter(|_| len >= least) else {
            let overhead = Mapping::overhead(least.saturating_mul(segments));
            let least = self.fixed_bytes(least).saturating_add(overhead);
            // The miniatures grow with the capacity, but far more slowly.
            let least = (0..32).fold(least, |all, _| {
                least.saturating_add(self.sampler_bytes(all))
            });
            let or_off = if capacity == 0 {
                ", or use Cache::disabled() for no cache"
            } else {
                ""
            };
            return BuildError::refuse(format!(
                "a capacity of {capacity} bytes is too small for {segments} segment(s); raise it to \
                 at least {least} bytes{or_fewer}{or_off}"
            ));
        };

        let half_segment = inline.min(len / 2);
        let largest = (capacity / LARGEST_PART)
            .min(LARGEST_BYTES)
            .max(half_segment);
        let lanes = Heap::overhead(capacity);
        let beside_heap = (len * segments).saturating_sub(lanes) / LINE * LINE;
        let page =
            (self.options.page).filter(|&page| self.leaves_room_for(largest, beside_heap, page));
        let max = page.map_or(half_segment, |_| largest);
        let limit = self.limits().payload;
        BuildError::refuse(match self.options.max_entry_size.unwrap_or(0) {
            wanted if wanted > LARGEST_ENTRY => format!(
                "max_entry_size({wanted}) is more than any cache takes, since an entry is under 2 \
                 GiB; lower it to {max} for this one, and store larger values in pieces"
            ),
            wanted if wanted > max => format!(
                "max_entry_size({wanted}) is more than the {max} bytes that an entry can take of a \
                 capacity of {capacity} in {segments} segment(s); lower it, or raise the \
                 capacity{or_fewer}"
            ),
            wanted if wanted > limit => format!(
                "max_entry_size({wanted}) is more than max_payload({limit}); lower it, or raise \
                 max_payload"
            ),
            _ => {
                return Ok(Plan {
                    capacity,
                    memory: page.map_or(len * segments, |_| beside_heap),
                    max_entry: max.min(limit),
                    page,
                });
            }
        })
    }

    /// Whether empty segments that share `memory` can lend enough pages for an entry of `size`.
    fn leaves_room_for(&self, size: usize, memory: usize, page: usize) -> bool {
        let shortest = self.layout(memory / self.segments / page * page);
        let lent = shortest.len - least_memory(shortest, self.options.largest_inline, page);
        lent * self.segments >= Heap::room_for(size, page)
    }

    /// Maps the segments' memory, and touches none of it.
    ///
    /// Segments that lend start on a page, so that they can lend all but one. To lose nothing by
    /// that, the first few are a page longer than the rest.
    pub fn map(
        &self,
        plan: &Plan,
    ) -> Result<impl ExactSizeIterator<Item = Region> + use<>, BuildError> {
        let (unit, capacity) = (plan.page.unwrap_or(LINE), plan.capacity);
        let shortest = plan.memory / self.segments / unit * unit;
        let mut extra = plan.memory - shortest * self.segments;
        let mut all = Region::map(plan.memory.next_multiple_of(unit), self.options.pages)
            .map_err(|error| BuildError::unmappable(capacity, error))?;
        Ok((0..self.segments).map(move |_| {
            let len = (shortest + extra.min(unit)).min(Layout::MAX_LEN / LINE * LINE);
            extra = extra.saturating_sub(unit);
            all.split_to(len.next_multiple_of(unit)).split_to(len)
        }))
    }
}
