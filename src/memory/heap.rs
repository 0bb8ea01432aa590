//! Where large values lie: [lanes](Lane) of blocks, under one budget.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use super::block::{Block, Spare};
use super::budget::Budget;
use super::common::{Common, Gaps, LONGEST_SPARE, MOST_LANES};
use super::lane::{Lane, NoRoom, Payment};
use super::mapping::Pages;
use super::stretch::{Goal, Tenant};
use crate::sync::{MutexGuard, ThreadId};

/// There is a lane for each this many bytes of capacity. Shorter lanes would waste more in their gaps.
const LANE_BYTES: usize = 64 << 20;

/// Spare blocks take at most one part in this many of the capacity, and there are at most so many.
const SPARE_PART: usize = 64;
const MOST_SPARES: usize = 128;

/// A value takes a spare block that is up to one part in this many too long.
const LOOSE_PART: usize = 32;

pub struct Heap {
    lanes: OnceLock<Box<[Arc<Lane>]>>,
    common: Arc<Common>,
}

impl Heap {
    /// The memory of a heap that has not been opened, with the counts of its `Arc`.
    pub const BYTES: usize = size_of::<Common>() + 2 * size_of::<usize>();

    pub fn new(pages: Pages) -> Self {
        // Only a frame that is wholly charged may be a huge page, so none is from the start.
        let pages = if pages == Pages::Huge {
            Pages::Auto
        } else {
            pages
        };
        Self {
            lanes: OnceLock::new(),
            common: Arc::new(Common::new(pages)),
        }
    }

    /// The most that a heap takes from the budget to hold an entry of `size` and no other.
    pub fn room_for(size: usize, page: usize) -> usize {
        Lane::least_charged(page) + Lane::most_added(Block::len_for(size), page)
    }

    /// What to claim for a block of `len`.
    pub fn most_added(&self, len: usize, page: usize) -> usize {
        let is_first = self.common.mapped.load(Relaxed) == 0;
        Lane::most_added(len, page) + Lane::least_charged(page) * usize::from(is_first)
    }

    /// The memory that [`open`](Self::open) allocates.
    pub fn overhead(capacity: usize) -> usize {
        lanes_for(capacity) * Lane::BYTES
            + spares_for(capacity) * size_of::<Spare>()
            + size_of::<Gaps>()
    }

    /// Makes the lanes for `capacity`, unless it has some.
    pub fn open(&self, capacity: usize, page: usize) {
        let lane = |number| Arc::new(Lane::new(self.common.clone(), number, page));
        let spares = || (0..spares_for(capacity)).map(|_| Spare::new()).collect();
        self.common.spares.get_or_init(spares);
        let lanes = (self.lanes).get_or_init(|| (0..lanes_for(capacity)).map(lane).collect());
        self.common.lanes.store(lanes.len(), Relaxed);
    }

    pub fn set_capacity(&self, capacity: usize) {
        self.common.capacity.store(capacity, Relaxed);
    }

    #[inline]
    fn lanes(&self) -> &[Arc<Lane>] {
        self.lanes.get().map_or(&[], |lanes| lanes)
    }

    /// Each lane and its number, beginning with the one that `seed` picks.
    #[inline]
    fn lanes_from(&self, seed: usize) -> impl Iterator<Item = (usize, &Arc<Lane>)> {
        let lanes = self.lanes();
        let numbers = (0..lanes.len()).map(move |step| seed.wrapping_add(step) & (lanes.len() - 1));
        numbers.map(|number| (number, &lanes[number]))
    }

    /// The budget of all the cache's memory, which the segments draw on too.
    #[inline]
    pub fn budget(&self) -> &Budget {
        &self.common.budget
    }

    /// The block that this thread last freed, if it suits `len`. Any other goes back to its lane.
    #[inline]
    pub fn take_spare(&self, len: usize) -> Option<Block> {
        ThreadId::take();
        let block = self.common.spare()?.take()?;
        (block.len().wrapping_sub(len) <= len / LOOSE_PART).then_some(block)
    }

    #[inline]
    pub fn has_spare(&self) -> bool {
        self.common.spare().is_some_and(|spare| !spare.is_empty())
    }

    /// Whether a block of `len` is likely to be had with no eviction.
    #[inline]
    pub fn has_room(&self, len: usize) -> bool {
        let mut gaps = (0..self.lanes().len()).map(|lane| self.common.longest_gap(lane));
        gaps.any(|gap| gap >= len) || self.budget().balance() >= len as i64
    }

    /// A block of `len` in a gap of any lane, or else on new pages if there is a way to `pay` for them. If
    /// it `must_map`, it may go past the heap's own bound on address space.
    pub fn allocate(
        &self,
        len: usize,
        seed: usize,
        mut pay: Payment,
        must_map: bool,
    ) -> Result<Block, NoRoom> {
        let mut roomy = (self.lanes_from(seed)).filter(|it| self.common.longest_gap(it.0) >= len);
        let in_gap = roomy.find_map(|(_, lane)| lane.allocate(len, Payment::Nothing, false).ok());
        let may_grow = match pay {
            Payment::Nothing => false,
            Payment::Budget => self.budget().balance() >= len as i64,
            Payment::Grant(_) | Payment::Credit => true,
        };
        let mut outcome = in_gap.ok_or(NoRoom::Memory);
        for (_, lane) in self.lanes_from(seed).filter(|_| may_grow) {
            outcome = outcome.or_else(|_| lane.allocate(len, pay.again(), false));
        }
        match outcome {
            Err(NoRoom::AddressSpace) if must_map => self.lanes()[0].allocate(len, pay, true),
            _ => outcome,
        }
    }

    /// The bytes of the blocks that only callers hold.
    pub fn held(&self) -> usize {
        self.common.held.load(Relaxed)
    }

    pub fn has_values(&self) -> bool {
        self.lanes().iter().any(|lane| lane.has_values())
    }

    /// Whether the heap has all the address space that it is to have, beside a block of `len`.
    pub fn is_at_bound(&self, len: usize) -> bool {
        self.common.address_space_for(len).is_none()
    }

    /// Whether a block of `len` would need no more address space, if enough values left.
    pub fn has_mapping_for(&self, len: usize) -> bool {
        self.lanes().iter().any(|lane| lane.has_mapping_for(len))
    }

    /// Whether there is memory that no value uses, and more than the heap needs to work well.
    #[inline]
    pub fn has_surplus(&self) -> bool {
        (self.common.with_surplus.get() | self.common.wasteful.get()) != 0
    }

    #[inline]
    pub fn is_wasteful(&self) -> bool {
        self.common.wasteful.get() != 0
    }

    /// Sends every thread's spare block back to its lane.
    pub fn free_spares(&self) {
        let spares = self.common.spares.get().into_iter().flatten();
        spares.for_each(|spare| drop(spare.take()));
    }

    /// Gives up to about `wanted` bytes of idle pages back to the system and the budget: `all` that there
    /// are, or else only those beyond each lane's slack. Says whether any went.
    pub fn release(&self, wanted: usize, all: bool) -> bool {
        if all {
            self.free_spares();
        }
        let mut left = wanted;
        for (number, lane) in self.lanes_from(0) {
            if all || self.common.with_surplus.contains(number) {
                left = left.saturating_sub(lane.release(left, all));
            }
        }
        left < wanted
    }

    /// Fences a stretch that suits `goal`, in the first lane from `seed` on that has one.
    pub fn fence(&self, goal: Goal, seed: usize) -> Option<Stretch<'_>> {
        self.free_spares();
        let wasteful = self.common.wasteful.get();
        let mut lanes =
            (self.lanes_from(seed)).filter(|it| wasteful == 0 || wasteful >> it.0 & 1 == 1);
        lanes.find_map(|(_, lane)| {
            let mut tenants = lane.mover.lock();
            (lane.fence(goal, seed, &mut tenants)).then(|| Stretch { lane, tenants })
        })
    }

    /// What the lanes have taken from the budget, and the bytes of the pages that only callers keep.
    #[cfg(any(test, fuzzing))]
    pub fn check(&self) -> (usize, usize) {
        let lanes = self.lanes().iter().map(|lane| lane.check());
        lanes.fold((0, 0), |sum, it| (sum.0 + it.0, sum.1 + it.1))
    }
}

/// A part of a lane in which no block is given out, while its values move elsewhere.
pub struct Stretch<'a> {
    lane: &'a Arc<Lane>,
    tenants: MutexGuard<'a, Vec<Tenant>>,
}

impl Stretch<'_> {
    /// The longest first, since those are the hardest to place.
    pub fn tenants(&mut self) -> &[Tenant] {
        self.tenants
            .sort_unstable_by_key(|it| std::cmp::Reverse(it.len));
        &self.tenants
    }
}

impl Drop for Stretch<'_> {
    fn drop(&mut self) {
        self.lane.unfence();
        self.tenants.clear();
        self.tenants.shrink_to(Tenant::KEPT);
    }
}

/// A power of two, as is the number of spares.
fn lanes_for(capacity: usize) -> usize {
    1 << (capacity / LANE_BYTES).clamp(1, MOST_LANES).ilog2()
}

fn spares_for(capacity: usize) -> usize {
    1 << (capacity / SPARE_PART / LONGEST_SPARE)
        .clamp(1, MOST_SPARES)
        .ilog2()
}

/// A lane lasts as long as a caller holds any value in it. With the budget in debt for good, it keeps
/// only those values' pages.
impl Drop for Heap {
    fn drop(&mut self) {
        self.budget().overdraw(usize::MAX);
        self.free_spares();
        let is_held = |lane: &&Arc<Lane>| Arc::strong_count(lane) > 1;
        for lane in self.lanes().iter().filter(is_held) {
            lane.release(usize::MAX, true);
        }
    }
}
