//! The instructions that differ between processors: a vector compare, and prefetches.
//!
//! Each file offers the same three functions, and `portable` is the definition of them.

#[allow(dead_code, reason = "beside a vector one, only tests use it")]
mod portable;

// The NEON compare counts on little-endian lanes, so big-endian Arm gets the portable one.
#[cfg(all(target_arch = "aarch64", target_endian = "little"))]
#[cfg_attr(target_feature = "neon", path = "aarch64.rs")]
#[cfg_attr(not(target_feature = "neon"), path = "portable.rs")]
mod native;
#[cfg(all(target_arch = "x86_64", target_feature = "sse2"))]
#[path = "x86_64.rs"]
mod native;
#[cfg(not(any(
    all(target_arch = "aarch64", target_endian = "little"),
    all(target_arch = "x86_64", target_feature = "sse2"),
)))]
use self::portable as native;

pub use self::native::{matching, prefetch, prefetch_to_write};

/// The size of a cache line.
pub const LINE: usize = 64;

/// The bytes that one vector compare covers.
pub const VECTOR: usize = 16;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_vector_compare_agrees_with_the_portable_one() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..2_000 {
            let bytes = [0, 1, 0x80, rng.u8(..)];
            let group = std::array::from_fn(|_| bytes[rng.usize(..bytes.len())]);
            for byte in bytes {
                assert_eq!(matching(&group, byte), portable::matching(&group, byte));
            }
        }
    }
}
