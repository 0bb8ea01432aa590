//! Four buckets of the index, in five cache lines.
//!
//! ```text
//! a line for each bucket:  │ 12 ring offsets       │ 12 meta bytes │ 4 unused │
//! one line for all four:   │ 12 tags │ earliest │  ×  4
//! ```
//!
//! A miss reads only tags, which are few enough to stay in the processor's cache.

#![allow(unsafe_code)]

use std::ops::Range;
use std::sync::atomic::AtomicU8;

use super::arch::{self, LINE, VECTOR};
use super::hash::Tag;
use crate::memory::Plain;

/// Slots in a bucket: as many as fit in a line at five bytes each.
pub const LANES: usize = 12;

/// The buckets whose tags share a line. With four, the extras of most policies also come to whole lines.
pub const GROUP: usize = LINE / VECTOR;

/// A bucket's slots, stored by column.
#[repr(C, align(64))]
pub struct Bucket {
    pub offsets: [u32; LANES],
    /// The policy's byte for each slot. Readers set these under a shared lock.
    pub metas: [AtomicU8; LANES],
    _unused: [u8; 4],
}

// SAFETY: its fields are all integers, and fill the line.
unsafe impl Plain for Bucket {}

/// What one compare searches. All zeroes is an empty bucket.
#[repr(C, align(16))]
pub struct Tags {
    pub tags: [Tag; LANES],
    /// A stamp that none of the bucket's entries expires before.
    pub earliest: [u8; 4],
}

#[repr(C)]
pub struct Group {
    pub buckets: [Bucket; GROUP],
    pub tags: [Tags; GROUP],
}

const _: () = assert!(size_of::<Tags>() == VECTOR && size_of::<Group>() == (GROUP + 1) * LINE);

impl Group {
    pub const BYTES: usize = size_of::<Self>();

    /// The first line of the group that ends `depth` lines before the end of `lines`.
    #[inline(always)]
    fn start(lines: &[Bucket], depth: u32) -> usize {
        let reach = u64::from(depth) + (Self::BYTES / LINE) as u64;
        (lines.len() as u64)
            .checked_sub(reach)
            .unwrap_or_else(|| outside()) as usize
    }

    #[inline(always)]
    pub fn at(lines: &[Bucket], depth: u32) -> &Self {
        // SAFETY: it is whole lines of the slice, and is valid whatever their bytes. Its tags are read
        // while others may share the index, and those set only meta bytes.
        unsafe { &*lines.as_ptr().add(Self::start(lines, depth)).cast() }
    }

    #[inline(always)]
    pub fn at_mut(lines: &mut [Bucket], depth: u32) -> &mut Self {
        // SAFETY: as for `at`, and the borrow is unique.
        unsafe { &mut *lines.as_mut_ptr().add(Self::start(lines, depth)).cast() }
    }
}

/// Apart from other panics, whose arguments the compiler would set up ahead of every lookup.
#[cold]
#[inline(never)]
fn outside() -> ! {
    panic!("a group outside the index")
}

impl Tags {
    /// The lanes that hold `tag`.
    #[inline(always)]
    pub fn matching(&self, tag: Tag) -> Lanes {
        // SAFETY: it is just these bytes, and none is padding.
        let bytes = unsafe { &*std::ptr::from_ref(self).cast::<[u8; VECTOR]>() };
        Lanes(arch::matching(bytes, tag.byte()) & Lanes::ALL)
    }

    #[inline]
    pub fn vacant(&self) -> Lanes {
        self.matching(Tag::VACANT)
    }

    #[inline]
    pub fn occupied(&self) -> Lanes {
        Lanes(self.vacant().0 ^ Lanes::ALL)
    }
}

/// Lines as the bytes that they are made of.
#[inline(always)]
pub fn as_bytes_mut(lines: &mut [Bucket]) -> &mut [u8] {
    // SAFETY: a bucket has no padding and is valid whatever its bytes, and the borrow is unique.
    unsafe { std::slice::from_raw_parts_mut(lines.as_mut_ptr().cast(), size_of_val(lines)) }
}

/// # Safety
///
/// No meta byte in `span` may be set while the result is borrowed.
#[inline(always)]
pub unsafe fn bytes_at(lines: &[Bucket], span: Range<usize>) -> &[u8] {
    assert!(span.start <= span.end && span.end <= size_of_val(lines));
    // SAFETY: the span is in bounds, has no padding, and by the caller's word does not change.
    unsafe { std::slice::from_raw_parts(lines.as_ptr().cast::<u8>().add(span.start), span.len()) }
}

/// A set of lanes, yielded lowest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lanes(u32);

impl Lanes {
    const ALL: u32 = (1 << LANES) - 1;
}

impl Iterator for Lanes {
    type Item = usize;

    #[inline]
    fn next(&mut self) -> Option<usize> {
        let lane = std::num::NonZero::new(self.0)?.trailing_zeros();
        self.0 &= self.0 - 1;
        // SAFETY: only the bits of `ALL` are ever set.
        unsafe { std::hint::assert_unchecked((lane as usize) < LANES) };
        Some(lane as usize)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_match_agrees_with_a_search_of_the_tags() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..2_000 {
            // Few distinct bytes, which also fill the neighbours of the tags.
            let bytes = [0, 1, 0x80, rng.u8(..)];
            let mut byte = || bytes[rng.usize(..bytes.len())];
            let bucket = Tags {
                tags: std::array::from_fn(|_| Tag::from_byte(byte())),
                earliest: [byte(), byte(), byte(), byte()],
            };
            for tag in bytes.map(Tag::from_byte) {
                let lanes = (0..LANES).filter(|&lane| bucket.tags[lane] == tag);
                assert!(bucket.matching(tag).eq(lanes));
            }
        }
    }
}
