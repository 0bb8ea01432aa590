//! What the lanes of a heap share. While values take the places of others as long, none of it is written
//! but each thread's own spare block.

use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicUsize};

use super::block::{Block, Spare};
use super::budget::Budget;
use super::mapping::Pages;
use crate::sync::ThreadId;

/// Enough that 64 writers, each of which holds a lane for a twentieth of its insert, seldom meet.
pub const MOST_LANES: usize = 16;

/// A longer block is not set aside. It takes so long to fill that a lane's lock adds nothing.
pub const LONGEST_SPARE: usize = 64 << 10;

/// The heap maps this many times the capacity, beside what callers hold, and more only if no move opens a gap.
const SPREAD: usize = 2;

/// No lane is wasteful while the gaps of all come to less than one part in this many of the capacity.
const TOLERANCE: usize = 128;

/// A bit for each lane.
#[derive(Default)]
pub struct LaneSet(AtomicU32);

impl LaneSet {
    #[inline]
    pub fn get(&self) -> u32 {
        self.0.load(Relaxed)
    }

    pub fn contains(&self, lane: usize) -> bool {
        self.get() >> lane & 1 == 1
    }
}

/// On a line of its own, since mixed sizes change it with most writes.
#[derive(Default)]
#[repr(align(64))]
pub struct Gaps([AtomicU32; MOST_LANES]);

pub struct Common {
    pub budget: Budget,
    /// The lanes that have more idle pages than their slack, and those that are wasteful.
    pub with_surplus: LaneSet,
    pub wasteful: LaneSet,
    /// The bytes of address space that the lanes have, and of the blocks that only callers hold.
    pub mapped: AtomicUsize,
    pub held: AtomicUsize,
    pub capacity: AtomicUsize,
    pub lanes: AtomicUsize,
    pub pages: Pages,
    pub spares: OnceLock<Box<[Spare]>>,
    /// About the longest gap of each lane.
    gaps: OnceLock<Box<Gaps>>,
}

impl Common {
    pub fn new(pages: Pages) -> Self {
        Self {
            budget: Budget::default(),
            with_surplus: LaneSet::default(),
            wasteful: LaneSet::default(),
            mapped: 0.into(),
            held: 0.into(),
            capacity: 0.into(),
            lanes: 1.into(),
            pages,
            spares: OnceLock::new(),
            gaps: OnceLock::new(),
        }
    }

    /// This thread's. Its number is a power of two.
    #[inline]
    pub fn spare(&self) -> Option<&Spare> {
        let spares = self.spares.get()?;
        spares.get(ThreadId::number() & spares.len().wrapping_sub(1))
    }

    /// Keeps a free block for this thread's next value, and frees the one that it had.
    #[inline]
    pub fn set_aside(&self, block: Block) {
        if let Some(spare) = self.spare().filter(|_| block.len() <= LONGEST_SPARE) {
            spare.replace(Some(block));
        }
    }

    #[inline]
    pub fn longest_gap(&self, lane: usize) -> usize {
        (self.gaps.get()).map_or(0, |gaps| gaps.0[lane % MOST_LANES].load(Relaxed) as usize)
    }

    /// To be called with that lane's lock held.
    pub fn publish(&self, lane: usize, longest_gap: usize, is_in: [bool; 2]) {
        if self.longest_gap(lane) != longest_gap {
            self.gaps.get_or_init(Box::default).0[lane].store(longest_gap as u32, Relaxed);
        }
        for (set, is_in) in [&self.with_surplus, &self.wasteful].into_iter().zip(is_in) {
            if set.contains(lane) != is_in {
                set.0.fetch_xor(1 << lane, Relaxed);
            }
        }
    }

    fn lane_share(&self) -> usize {
        self.capacity.load(Relaxed) / self.lanes.load(Relaxed)
    }

    /// The unused bytes that are not worth a move in any lane.
    pub fn tolerance(&self) -> usize {
        self.lane_share() / TOLERANCE
    }

    /// How much a lane should map for a block of `len`, unless the heap has all that it may.
    pub fn address_space_for(&self, len: usize) -> Option<usize> {
        let (capacity, held) = (self.capacity.load(Relaxed), self.held.load(Relaxed));
        let most = capacity
            .max(len)
            .saturating_add(held.saturating_mul(2))
            .saturating_mul(SPREAD);
        let left = most.saturating_sub(self.mapped.load(Relaxed));
        (left >= len).then(|| (self.lane_share() / 2).max(held / 8).max(2 * len).min(left))
    }
}
