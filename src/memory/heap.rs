//! Where large values lie: [lanes](Lane) of memory that never moves, under one budget.

use std::io::IoSlice;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use super::budget::{Budget, Grant};
use super::extent::{Extent, length};
use super::lane::{Common, Lane, NoRoom};

/// Enough that 64 writers of small blocks, each of which holds a lane for a twentieth of its
/// insert, seldom meet.
const MOST_LANES: usize = 16;

/// Values of one length use a lane for each this many that the capacity holds. Fewer would waste
/// more in each lane's gaps, and longer values take so long to copy that they need fewer lanes.
const VALUES_PER_LANE: usize = 4 << 10;

/// A lane maps this many times what it may hold. Its gaps take address space too, and on mixed sizes
/// they come to about as much again.
const SPREAD: usize = 3;

/// The descriptions of blocks are charged up to one part in this many of the capacity, which is twice what a
/// full heap needs. More are left only by a shrink or by a crowd of held values. No eviction frees those, so
/// charging for them could leave no room for any entry.
const OVERHEAD_PART: usize = 16;

/// Which idle pages may go back to the system.
#[derive(Clone, Copy)]
pub enum Release {
    /// Those beyond each lane's slack. Lanes that take entries of `size` in `capacity` keep that much
    /// more, for a writer that hopes to reuse it.
    Surplus {
        size: usize,
        capacity: usize,
    },
    Any,
}

#[derive(Default)]
pub struct Heap {
    lanes: OnceLock<Box<[Arc<Lane>]>>,
    common: Arc<Common>,
}

impl Heap {
    /// The memory of a heap that has not been opened, with the counts of its `Arc`.
    pub const BYTES: usize = 2 * size_of::<Common>();

    /// The most that an entry of `size` takes from the budget, even if it is the first.
    pub fn most_charged(size: usize, page: usize) -> usize {
        Lane::most_charged(Extent::longest(size), page)
    }

    /// The memory that [`open`](Self::open) allocates.
    pub fn overhead(capacity: usize, shortest: usize) -> usize {
        (1 + lanes_for(capacity, shortest)) * Lane::BYTES
    }

    /// Makes lanes for values of at least `shortest` in `capacity`, unless it has some.
    pub fn open(&self, capacity: usize, shortest: usize, page: usize) {
        // The first may come to hold all, and the others to share it.
        let short = lanes_for(capacity, shortest);
        let plenty =
            |number| (capacity / if number == 0 { 1 } else { short }).saturating_mul(SPREAD);
        let lane = |number| Arc::new(Lane::new(self.common.clone(), number, plenty(number), page));
        (self.lanes).get_or_init(|| (0..=lanes_for(capacity, shortest)).map(lane).collect());
        self.resize(capacity);
    }

    pub fn resize(&self, capacity: usize) {
        let share =
            |lane: &Arc<Lane>| lane.limit_overhead(capacity / OVERHEAD_PART / self.lanes().len());
        self.lanes().iter().for_each(share);
    }

    fn lanes(&self) -> &[Arc<Lane>] {
        self.lanes.get().map_or(&[], |lanes| lanes)
    }

    /// The budget of all the cache's memory, which the segments draw on too.
    #[inline]
    pub fn budget(&self) -> &Budget {
        &self.common.budget
    }

    /// Copies an entry into one of the lanes for its size in `capacity`, which `choice` picks.
    pub fn store(
        &self,
        (key, value): (&[u8], &[IoSlice]),
        capacity: usize,
        choice: usize,
        grant: Option<&mut Grant>,
    ) -> Result<Extent, NoRoom> {
        let lanes = &self.lanes()[self.lanes_of(key.len() + length(value), capacity)];
        Extent::new(&lanes[choice % lanes.len()], key, value, grant)
    }

    fn lanes_of(&self, size: usize, capacity: usize) -> Range<usize> {
        match lanes_for(capacity, size).min(self.lanes().len().saturating_sub(1)) {
            0 => 0..1,
            count => 1..1 + count,
        }
    }

    /// Whether the cache has any value here, stored or on its way in.
    pub fn has_values(&self) -> bool {
        self.lanes().iter().any(|lane| lane.has_values())
    }

    /// The choice that picks the lane at `address`.
    pub fn choice_of(&self, lane: *const Lane) -> usize {
        let is_it = |it: &Arc<Lane>| Arc::as_ptr(it) == lane;
        self.lanes()[1..].iter().position(is_it).unwrap_or(0)
    }

    #[inline]
    pub fn has_surplus(&self) -> bool {
        self.common.surplus.load(Relaxed) != 0
    }

    /// Gives up to about `wanted` bytes back to the system and the budget. Says whether any went.
    pub fn release(&self, wanted: usize, release: Release) -> bool {
        let mut left = wanted;
        for (at, lane) in self.lanes().iter().enumerate() {
            let kept = match release {
                Release::Any => None,
                _ if self.common.surplus.load(Relaxed) >> at & 1 == 0 => continue,
                Release::Surplus { size, capacity } => {
                    Some(size * usize::from(self.lanes_of(size, capacity).contains(&at)))
                }
            };
            left = left.saturating_sub(lane.release(left, kept));
        }
        left < wanted
    }

    /// Gives back all that it can, once its entries have gone.
    pub fn shrink(&self) {
        self.lanes().iter().for_each(|lane| lane.shrink());
    }

    /// What the lanes have taken from the budget.
    #[cfg(any(test, fuzzing))]
    pub fn charged(&self) -> usize {
        self.lanes().iter().map(|lane| lane.charged()).sum()
    }
}

/// The lanes for values of `len`. Those that get none share the first, where no short value splits
/// their gaps.
fn lanes_for(capacity: usize, len: usize) -> usize {
    (capacity / VALUES_PER_LANE / len.max(1)).min(MOST_LANES)
}

/// A lane lasts as long as a caller holds any value in it. With the budget in debt for good, it keeps
/// only those values' pages.
impl Drop for Heap {
    fn drop(&mut self) {
        self.budget().overdraw(usize::MAX);
        let is_held = |lane: &&Arc<Lane>| Arc::strong_count(lane) > 1;
        for lane in self.lanes().iter().filter(is_held) {
            lane.release(usize::MAX, None);
        }
    }
}
