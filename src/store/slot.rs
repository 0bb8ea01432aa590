//! Where each part of an index lies.
//!
//! An index grows downwards from the end of its segment, in groups of four buckets. So a bucket stays
//! where it is, with all that belongs to it, however many come or go.
//!
//! ```text
//! │ spare │ tree │ … │ group 1 │ group 0 │
//!
//! group:  │ 4 rows of the ghost table │ side data of 40 slots │ bucket 3 │ 2 │ 1 │ 0 │
//! ```

use std::ops::Range;

use super::arch::{LINE, prefetch};
use super::bucket::LANES;
use super::earliest::tree_bytes;
use super::hash::Hash;

/// With four, the extras of most policies come to whole lines.
pub const GROUP: usize = 4;

/// The most bytes that a policy may keep beside a slot.
pub const MAX_SIDE: usize = 64;

/// A place in the index. An entry keeps it until another needs it, or the index changes size.
///
/// From the top, it has its bucket's distance in lines from the end of the index, that bucket's place in
/// its group, and the lane.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Slot(pub u32);

impl Slot {
    const STRIDE: usize = LANES.next_power_of_two();

    /// The first slot of `bucket`, which is `line` lines from the end.
    #[inline(always)]
    pub(super) fn first(bucket: usize, line: usize) -> Self {
        Self(((line * GROUP + bucket % GROUP) * Self::STRIDE) as u32)
    }

    /// The slot `lane` places after the first of its bucket.
    #[inline(always)]
    pub(super) fn at(self, lane: usize) -> Self {
        Self(self.0 | lane as u32)
    }

    #[inline(always)]
    pub(super) fn line(self) -> usize {
        self.0 as usize / Self::STRIDE / GROUP
    }

    #[inline(always)]
    pub(super) fn in_group(self) -> usize {
        self.0 as usize / Self::STRIDE % GROUP
    }

    #[inline(always)]
    pub(super) fn lane(self) -> usize {
        self.0 as usize % Self::STRIDE
    }
}

/// The bytes that a policy needs in the index, beyond each slot's meta byte.
#[derive(Clone, Copy, Debug, Default)]
pub struct Extras {
    /// For each slot, up to [`MAX_SIDE`].
    pub side: usize,
    /// For each bucket, to remember keys that have gone.
    pub ghosts: usize,
}

impl Extras {
    /// The lines that they take in a group.
    pub(super) fn lines(self) -> usize {
        (GROUP * (self.ghosts + LANES * self.side)).div_ceil(LINE)
    }

    /// The size of an index of `buckets`: whole lines, so that whatever adjoins it is aligned.
    pub fn index_bytes(self, buckets: usize) -> usize {
        buckets / GROUP * (GROUP + self.lines()) * LINE + tree_bytes(buckets).next_multiple_of(LINE)
    }

    /// The most buckets that fit in `bytes`, in whole groups.
    pub fn buckets_in(self, bytes: usize) -> usize {
        let most = |lines: usize| lines / (GROUP + self.lines()) * GROUP;
        most(bytes / LINE - tree_bytes(most(bytes / LINE)).div_ceil(LINE))
    }

    /// Where a slot's side data lies in its group.
    #[inline]
    pub(super) fn side(self, slot: Slot) -> Range<usize> {
        let start = GROUP * self.ghosts + (slot.in_group() * LANES + slot.lane()) * self.side;
        start..start + self.side
    }
}

/// Where an index is, or lately was: enough to prefetch from it without holding its lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct IndexAddress {
    /// That of its first bucket.
    pub address: usize,
    pub buckets: u32,
    /// The bytes of extras in a group.
    pub extra_bytes: u32,
}

impl IndexAddress {
    #[inline(always)]
    fn bucket(self, bucket: usize) -> usize {
        (self.address).wrapping_sub(bucket * LINE + bucket / GROUP * self.extra_bytes as usize)
    }

    /// The address of byte `at` of the extras in a bucket's group.
    #[inline(always)]
    fn extras(self, bucket: usize, at: usize) -> usize {
        let end = self.bucket(bucket | (GROUP - 1));
        end.wrapping_sub(self.extra_bytes as usize).wrapping_add(at)
    }

    #[inline(always)]
    pub fn prefetch_buckets(self, hash: Hash) {
        for home in hash.homes(self.buckets as usize) {
            prefetch(self.bucket(home));
        }
    }

    /// Starts loading a key's buckets, and its row of the ghost table.
    #[inline]
    pub fn prefetch(self, hash: Hash, extras: Extras) {
        self.prefetch_buckets(hash);
        let home = hash.bucket(self.buckets as usize);
        prefetch(self.extras(home, home % GROUP * extras.ghosts));
    }

    /// Starts loading the side data of a key's buckets: two lines each, which hold all the links.
    #[inline]
    pub fn prefetch_side_data(self, hash: Hash, extras: Extras) {
        for home in hash.homes(self.buckets as usize) {
            let first = self.extras(home, extras.side(Slot::first(home, 0)).start);
            prefetch(first);
            prefetch(first.wrapping_add(LINE));
        }
    }
}
