//! The two instructions of the bare reader that safe Rust lacks.

#![allow(unsafe_code)]

#[cfg(target_arch = "x86_64")]
use std::arch::x86_64::{
    _MM_HINT_T0, _mm_cmpeq_epi8, _mm_loadu_si128, _mm_movemask_epi8, _mm_prefetch, _mm_set1_epi8,
};

/// A bit for each of the first sixteen bytes of `line` that equals `byte`, the first lowest.
#[inline]
pub fn matching(line: &[u8; 64], byte: u8) -> u32 {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 processor has SSE2, and the load lies inside `line`.
    unsafe {
        let group = _mm_loadu_si128(line.as_ptr().cast());
        _mm_movemask_epi8(_mm_cmpeq_epi8(group, _mm_set1_epi8(byte as i8))) as u32
    }
    #[cfg(not(target_arch = "x86_64"))]
    (0..16).fold(0, |bits, at| bits | u32::from(line[at] == byte) << at)
}

/// Starts loading the line at `_address`, which need not be valid.
#[inline]
pub fn prefetch(_address: *const u8) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 processor has SSE, and a prefetch never faults.
    unsafe {
        _mm_prefetch::<_MM_HINT_T0>(_address.cast());
    }
}
