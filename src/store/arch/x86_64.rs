//! SSE2, which every x86-64 processor has.

#![allow(unsafe_code)]

use std::arch::asm;
use std::arch::x86_64::{
    _MM_HINT_T0, _mm_cmpeq_epi8, _mm_loadu_si128, _mm_movemask_epi8, _mm_prefetch, _mm_set1_epi8,
};

/// A bit for each byte of `group` that equals `byte`, the first lowest.
#[inline]
pub fn matching(group: &[u8; 16], byte: u8) -> u32 {
    // SAFETY: SSE2 is enabled, and the load covers just `group`.
    unsafe {
        let group = _mm_loadu_si128(group.as_ptr().cast());
        _mm_movemask_epi8(_mm_cmpeq_epi8(group, _mm_set1_epi8(byte as i8))) as u32
    }
}

/// Starts loading the line at `address`, which need not be valid.
#[inline]
pub fn prefetch(address: usize) {
    // SAFETY: SSE is enabled, and a prefetch neither faults nor reads, whatever the address.
    unsafe { _mm_prefetch::<_MM_HINT_T0>(std::ptr::without_provenance(address)) }
}

/// Like [`prefetch`], for a line that is about to be written. If another core has it, a plain
/// prefetch would only share it, and the write would wait for that core all over again.
#[inline]
pub fn prefetch_to_write(address: usize) {
    // SAFETY: as for `prefetch`. A processor that lacks the instruction ignores it; the intrinsic
    // would emit it only for targets that are known to have it.
    unsafe {
        asm!("prefetchw [{}]", in(reg) address, options(nostack, preserves_flags, readonly));
    }
}
