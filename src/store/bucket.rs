//! One cache line of the index.
//!
//! ```text
//! 0          10         14                      54              64
//! │ 10 tags  │ earliest │ 10 ring offsets       │ 10 meta bytes │
//! ```

#![allow(unsafe_code)]

use std::ops::Range;
use std::sync::atomic::AtomicU8;

use super::arch::{self, GROUP, LINE};
use super::hash::Tag;
use crate::memory::Plain;

/// Slots in a bucket: as many as fit in a line at six bytes each.
pub const LANES: usize = 10;

/// Ten slots, stored by column so that one compare matches every tag. All zeroes is empty.
#[repr(C, align(64))]
pub struct Bucket {
    pub tags: [Tag; LANES],
    /// A stamp that none of its entries expires before.
    pub earliest: [u8; 4],
    pub offsets: [[u8; 4]; LANES],
    /// The policy's byte for each slot. Readers set these under a shared lock, so they lie
    /// beyond the sixteen bytes that the vector compare loads.
    pub metas: [AtomicU8; LANES],
}

const _: () = assert!(size_of::<Bucket>() == LINE && std::mem::offset_of!(Bucket, metas) >= GROUP);

// SAFETY: its fields are all bytes, and fill the line.
unsafe impl Plain for Bucket {}

impl Bucket {
    /// The lanes that hold `tag`.
    #[inline]
    pub fn matching(&self, tag: Tag) -> Lanes {
        // SAFETY: a bucket begins with these bytes. None is padding, and none is atomic, so they
        // cannot change under `&self`.
        let group = unsafe { &*std::ptr::from_ref(self).cast::<[u8; GROUP]>() };
        Lanes(arch::matching(group, tag.byte()) & Lanes::ALL)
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
            let bucket = Bucket {
                tags: std::array::from_fn(|_| Tag::from_byte(byte())),
                earliest: [byte(), byte(), byte(), byte()],
                offsets: [[byte(); 4]; LANES],
                metas: Default::default(),
            };
            for tag in bytes.map(Tag::from_byte) {
                let lanes = (0..LANES).filter(|&lane| bucket.tags[lane] == tag);
                assert!(bucket.matching(tag).eq(lanes));
            }
        }
    }
}
