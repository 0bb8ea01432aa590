//! One cache line of the index, and the processor instructions that make it fast.
//!
//! ```text
//! 0          10   12                               52         62   64
//! │ 10 tags  │ -- │ 10 ring offsets                │ 10 marks │ -- │
//! ```

#![allow(unsafe_code)]

use std::sync::atomic::AtomicU8;

use super::hash::Tag;

/// The size of a cache line, and so of a bucket.
pub const LINE: usize = 64;

/// Slots in a bucket: as many as fit in a line at six bytes each.
pub const LANES: usize = 10;

/// Ten slots, stored by column so that one compare matches every tag. All zeroes is empty.
#[repr(C, align(64))]
pub struct Bucket {
    pub tags: [Tag; LANES],
    _gap: [u8; 2],
    pub offsets: [u32; LANES],
    /// The policy's byte for each slot. Readers set these under a shared lock, so they lie
    /// beyond the sixteen bytes that the vector compare loads.
    pub marks: [AtomicU8; LANES],
    _end: [u8; 2],
}

const _: () = assert!(size_of::<Bucket>() == LINE && std::mem::offset_of!(Bucket, marks) >= 16);

impl Bucket {
    /// The lanes that hold `tag`.
    #[inline]
    pub fn matching(&self, tag: Tag) -> Lanes {
        #[cfg(all(target_arch = "x86_64", target_feature = "sse2"))]
        return self.matching_sse2(tag);
        #[cfg(not(all(target_arch = "x86_64", target_feature = "sse2")))]
        return self.matching_portable(tag);
    }

    #[inline]
    pub fn vacant(&self) -> Lanes {
        self.matching(Tag::VACANT)
    }

    #[inline]
    pub fn occupied(&self) -> Lanes {
        Lanes(self.vacant().0 ^ Lanes::ALL)
    }

    #[cfg(all(target_arch = "x86_64", target_feature = "sse2"))]
    #[inline]
    fn matching_sse2(&self, tag: Tag) -> Lanes {
        use std::arch::x86_64::{_mm_cmpeq_epi8, _mm_load_si128, _mm_movemask_epi8, _mm_set1_epi8};

        // SAFETY: SSE2 is enabled. The load is aligned and covers the bucket's first sixteen
        // bytes, which hold nothing atomic and so cannot change under `&self`.
        let equal = unsafe {
            let tags = _mm_load_si128(std::ptr::from_ref(self).cast());
            _mm_movemask_epi8(_mm_cmpeq_epi8(tags, _mm_set1_epi8(tag.byte() as i8)))
        };
        Lanes(equal as u32 & Lanes::ALL)
    }

    #[cfg(any(test, not(all(target_arch = "x86_64", target_feature = "sse2"))))]
    #[inline]
    fn matching_portable(&self, tag: Tag) -> Lanes {
        let lanes = self.tags.iter().enumerate();
        Lanes(lanes.fold(0, |set, (lane, &held)| set | u32::from(held == tag) << lane))
    }
}

/// A set of lanes, yielded lowest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lanes(u32);

impl Lanes {
    const ALL: u32 = (1 << LANES) - 1;

    /// Where a second bucket's lanes start in a set made by [`Lanes::then`].
    pub const STRIDE: usize = LANES.next_power_of_two();

    /// The lanes of two buckets as one set, so that a search has no branch on which holds the key.
    #[inline]
    pub fn then(self, second: Self) -> Self {
        Self(self.0 | second.0 << Self::STRIDE)
    }

    #[inline]
    pub fn size(self) -> u32 {
        self.0.count_ones()
    }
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

/// Starts loading the line at `address`, which need not be valid. Does nothing off x86-64.
#[inline]
pub fn prefetch(address: usize) {
    #[cfg(all(target_arch = "x86_64", target_feature = "sse2"))]
    {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};

        // SAFETY: SSE is enabled, and a prefetch neither faults nor reads, whatever the address.
        unsafe { _mm_prefetch::<_MM_HINT_T0>(std::ptr::without_provenance(address)) }
    }
    let _ = address;
}

/// Like [`prefetch`], for a line that is about to be written. If another core has it, a plain
/// prefetch would only share it, and the write would wait for that core all over again.
#[inline]
pub fn prefetch_to_write(address: usize) {
    // SAFETY: as for `prefetch`. An x86-64 processor that lacks the instruction ignores it; the
    // intrinsic would emit it only for targets that are known to have it.
    #[cfg(target_arch = "x86_64")]
    unsafe {
        std::arch::asm!("prefetchw [{}]", in(reg) address, options(nostack, preserves_flags, readonly));
    }
    let _ = address;
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn vector_and_portable_matches_agree_with_a_search() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..2_000 {
            // Few distinct bytes, which also fill the neighbours of the tags.
            let bytes = [0, 1, 0x80, rng.u8(..)];
            let mut byte = || bytes[rng.usize(..bytes.len())];
            let bucket = Bucket {
                tags: std::array::from_fn(|_| Tag::from_byte(byte())),
                _gap: [byte(), byte()],
                offsets: [u32::from_ne_bytes([byte(); 4]); LANES],
                marks: Default::default(),
                _end: [0; 2],
            };
            for tag in bytes.map(Tag::from_byte) {
                let lanes = (0..LANES).filter(|&lane| bucket.tags[lane] == tag);
                assert!(bucket.matching(tag).eq(lanes));
                assert_eq!(bucket.matching_portable(tag), bucket.matching(tag));
            }
        }
    }
}
