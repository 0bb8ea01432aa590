//! NEON, which every 64-bit Arm processor for applications has.

#![allow(unsafe_code)]

use std::arch::aarch64::{
    vaddv_u8, vandq_u8, vceqq_u8, vdupq_n_u8, vget_high_u8, vget_low_u8, vld1q_u8,
};
use std::arch::asm;

/// The bit that each byte stands for in its half of a group.
const BITS: [u8; 16] = [1, 2, 4, 8, 16, 32, 64, 128, 1, 2, 4, 8, 16, 32, 64, 128];

/// A bit for each byte of `group` that equals `byte`, the first lowest.
#[inline]
pub fn matching(group: &[u8; 16], byte: u8) -> u32 {
    // SAFETY: NEON is enabled, and each load covers just one array.
    unsafe {
        let equal = vceqq_u8(vld1q_u8(group.as_ptr()), vdupq_n_u8(byte));
        // No instruction gathers a bit from each lane, but a sum of distinct bits does.
        let bits = vandq_u8(equal, vld1q_u8(BITS.as_ptr()));
        u32::from(vaddv_u8(vget_low_u8(bits))) | u32::from(vaddv_u8(vget_high_u8(bits))) << 8
    }
}

/// Starts loading the line at `address`, which need not be valid.
#[inline]
pub fn prefetch(address: usize) {
    // SAFETY: a prefetch neither faults nor reads, whatever the address.
    unsafe {
        asm!("prfm pldl1keep, [{}]", in(reg) address, options(nostack, preserves_flags, readonly));
    }
}

/// Like [`prefetch`], for a line that is about to be written.
#[inline]
pub fn prefetch_to_write(address: usize) {
    // SAFETY: as for `prefetch`.
    unsafe {
        asm!("prfm pstl1keep, [{}]", in(reg) address, options(nostack, preserves_flags, readonly));
    }
}
