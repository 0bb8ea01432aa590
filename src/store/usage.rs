//! How much is held, in the units that limits are given in.

use std::ops::{Add, AddAssign, SubAssign};

/// A number of entries and the sum of their sizes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    pub entries: usize,
    pub payload: usize,
}

impl Usage {
    /// The usage of a single entry.
    #[inline]
    pub fn one(payload: usize) -> Self {
        Self {
            entries: 1,
            payload,
        }
    }
}

impl Add for Usage {
    type Output = Self;

    #[inline]
    fn add(mut self, other: Self) -> Self {
        self += other;
        self
    }
}

impl AddAssign for Usage {
    #[inline]
    fn add_assign(&mut self, other: Self) {
        self.entries += other.entries;
        self.payload += other.payload;
    }
}

impl SubAssign for Usage {
    #[inline]
    fn sub_assign(&mut self, other: Self) {
        self.entries -= other.entries;
        self.payload -= other.payload;
    }
}
