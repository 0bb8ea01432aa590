//! A share of the keys, chosen by hash, with all of their requests.

use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::log::Key;

/// Not the caches' seed, or a sample would fall in a few of their buckets.
const SEED: u64 = 1;

/// One key in two to the power of this.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Sample(u32);

impl Sample {
    pub const ALL: Self = Self(0);

    /// The largest sample that brings `amount` down to `most`.
    pub fn fitting(amount: usize, most: usize) -> Self {
        Self(amount.div_ceil(most.max(1)).next_power_of_two().ilog2())
    }

    pub fn halved(self) -> Self {
        Self(self.0 + 1)
    }

    pub fn has(self, key: Key) -> bool {
        self == Self::ALL || xxh3_64_with_seed(key.as_ref(), SEED).trailing_zeros() >= self.0
    }

    /// The sample's part of `amount`.
    pub fn shrink(self, amount: usize) -> usize {
        amount >> self.0
    }

    /// What a count in the sample stands for.
    pub fn scale(self, count: u64) -> u64 {
        count.saturating_mul(1 << self.0)
    }
}
