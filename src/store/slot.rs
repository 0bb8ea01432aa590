//! Where each part of an index lies.
//!
//! An index grows downwards from the end of its segment, in groups of four buckets. So a bucket stays
//! where it is, with all that belongs to it, however many come or go.
//!
//! ```text
//! │ spare │ tree │ … │ group 1 │ group 0 │
//!
//! group:  │ 4 rows of the ghost table │ side data of 48 slots │ 4 buckets │ their tags │
//! ```

use std::ops::Range;

use super::arch::{LINE, prefetch};
use super::bucket::{GROUP, Group, LANES};
use super::earliest::tree_bytes;
use super::hash::Hash;

/// The most bytes that a policy may keep beside a slot.
pub const MAX_SIDE: usize = 64;

/// A place in the index. An entry keeps it until another needs it, or the index changes size.
///
/// It is the distance in bytes from the end of the index to the end of its group, plus the place of its tag
/// in the group's line of those.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Slot(pub u32);

impl Slot {
    const STRIDE: usize = LINE / GROUP;

    /// The first slot of `bucket`, where a group and its extras take `stride` lines.
    #[inline(always)]
    pub(super) fn first(bucket: usize, stride: u32) -> Self {
        let bucket = bucket as u32;
        let depth = bucket / GROUP as u32 * stride * LINE as u32;
        Self(depth | (bucket % GROUP as u32 * Self::STRIDE as u32))
    }

    /// The slot `lane` places after the first of its bucket.
    #[inline(always)]
    pub(super) fn at(self, lane: usize) -> Self {
        Self(self.0 | lane as u32)
    }

    /// In lines.
    #[inline(always)]
    pub(super) fn depth(self) -> u32 {
        self.0 / LINE as u32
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
    /// The bytes of a group with its extras: whole lines, so that whatever adjoins it is aligned.
    #[inline]
    pub(super) fn stride(self) -> usize {
        Group::BYTES + (GROUP * (self.ghosts + LANES * self.side)).next_multiple_of(LINE)
    }

    /// The size of an index of `buckets`.
    pub fn index_bytes(self, buckets: usize) -> usize {
        buckets / GROUP * self.stride() + tree_bytes(buckets).next_multiple_of(LINE)
    }

    /// The most buckets that fit in `bytes`, in whole groups.
    pub fn buckets_in(self, bytes: usize) -> usize {
        let most = |bytes: usize| bytes / self.stride() * GROUP;
        most(bytes - tree_bytes(most(bytes)).next_multiple_of(LINE))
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
    pub end: usize,
    pub buckets: u32,
    pub stride: u32,
}

impl IndexAddress {
    /// The address of the end of a bucket's group.
    #[inline(always)]
    fn group_end(self, bucket: usize) -> usize {
        (self.end).wrapping_sub(bucket / GROUP * self.stride as usize)
    }

    /// Starts loading a bucket and its tags, and gives the address of its group's extras.
    #[inline(always)]
    fn prefetch_bucket(self, bucket: usize) -> usize {
        let end = self.group_end(bucket);
        prefetch(end.wrapping_sub(LINE));
        prefetch(
            end.wrapping_sub(Group::BYTES)
                .wrapping_add(bucket % GROUP * LINE),
        );
        end.wrapping_sub(self.stride as usize)
    }

    #[inline(always)]
    pub fn prefetch_buckets(self, hash: Hash) {
        for home in hash.homes(self.buckets as usize) {
            self.prefetch_bucket(home);
        }
    }

    /// Starts loading a key's first bucket, which is where most entries are, and its row of the ghost table.
    #[inline(always)]
    pub fn prefetch(self, hash: Hash, extras: Extras) {
        let home = hash.bucket(self.buckets as usize);
        prefetch(
            self.prefetch_bucket(home)
                .wrapping_add(home % GROUP * extras.ghosts),
        );
    }

    /// Starts loading the tags of a key's second bucket.
    #[inline(always)]
    pub fn prefetch_other_tags(self, hash: Hash) {
        prefetch(
            self.group_end(hash.homes(self.buckets as usize)[1])
                .wrapping_sub(LINE),
        );
    }

    /// Starts loading the side data of a key's buckets: two lines each, which hold all the links.
    #[inline]
    pub fn prefetch_side_data(self, hash: Hash, extras: Extras) {
        for home in hash.homes(self.buckets as usize) {
            let start = self.group_end(home).wrapping_sub(self.stride as usize);
            let first = start.wrapping_add(extras.side(Slot::first(home, 0)).start);
            prefetch(first);
            prefetch(first.wrapping_add(LINE));
        }
    }
}
