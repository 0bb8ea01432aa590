//! The instructions that differ between processors: a vector compare, and prefetches.
//!
//! Each file offers the same three functions, and `portable` is the definition of them.

#[cfg(all(target_arch = "aarch64", target_feature = "neon"))]
mod aarch64;
#[allow(dead_code, reason = "beside a vector one, only tests use it")]
mod portable;
#[cfg(all(target_arch = "x86_64", target_feature = "sse2"))]
mod x86_64;

#[cfg(all(target_arch = "aarch64", target_feature = "neon"))]
pub use self::aarch64::{matching, prefetch, prefetch_to_write};
#[cfg(not(any(
    all(target_arch = "aarch64", target_feature = "neon"),
    all(target_arch = "x86_64", target_feature = "sse2"),
)))]
pub use self::portable::{matching, prefetch, prefetch_to_write};
#[cfg(all(target_arch = "x86_64", target_feature = "sse2"))]
pub use self::x86_64::{matching, prefetch, prefetch_to_write};

/// The size of a cache line.
pub const LINE: usize = 64;

/// The bytes that one vector compare covers.
pub const GROUP: usize = 16;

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
