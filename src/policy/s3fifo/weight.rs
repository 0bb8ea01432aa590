//! What an entry's size does to its claim on the cache.
//!
//! A small entry gives the same hits for less room. Its weight is the square root of how much
//! smaller than the mean it is, halfway between counting requests and counting bytes. A meta byte
//! has no room for fractions of a hit, so chance rounds them.

use crate::store::{Hash, Offset, Store};

/// An entry within this factor of the mean length has no weight, and costs no arithmetic.
const ORDINARY: u64 = 2;

/// Any lighter, and the bytes lost on large entries are out of proportion to the requests won.
const LIGHTEST: f32 = 2.0 / 3.0;
const HEAVIEST: f32 = 8.0;

/// The part of its extra weight that an entry has before it is ever read. Any more loses more
/// bytes on real traces than it wins requests.
const UNREAD: f32 = 0.25;

/// The laps of main that one hit earns.
#[derive(Clone, Copy)]
pub struct Weight(f32);

impl Weight {
    /// The weight of a record of `len`, unless it is of an ordinary size for `store`.
    #[inline]
    pub fn of(store: &Store, len: usize) -> Option<Self> {
        let (actual, alike) = (store.weight() as u64, len as u64);
        let alike = alike * store.usage().entries as u64;
        let is_ordinary = actual < alike * ORDINARY && alike < actual * ORDINARY;
        let ratio = || (actual as f32 / alike as f32).sqrt();
        (!is_ordinary).then(|| Self(ratio().clamp(LIGHTEST, HEAVIEST)))
    }

    /// What it adds to the share of such entries that go on to main unread.
    #[inline]
    pub fn unread_rate(self) -> f32 {
        (self.0 - 1.0).max(0.0) * UNREAD
    }

    /// The epochs that it may be idle, where an ordinary entry may be for `epochs`.
    #[inline]
    pub fn stretch(self, epochs: u8) -> u8 {
        (f32::from(epochs) * self.0 + 0.5) as u8
    }

    /// The hits that one more lap costs, which may be none.
    #[inline]
    pub fn lap_cost(self, luck: Luck) -> u8 {
        (1.0 / self.0 + luck.0) as u8
    }
}

/// A number from 0 to 1, which stays the same while an entry waits at a tail.
#[derive(Clone, Copy)]
pub struct Luck(f32);

impl Luck {
    #[inline]
    pub fn new(hash: Hash, at: Offset, epoch: u8) -> Self {
        let salt = u64::from(at.0) << u8::BITS | u64::from(epoch);
        Self(hash.salted(salt).fraction())
    }

    #[inline]
    pub fn is_below(self, chance: f32) -> bool {
        self.0 < chance
    }
}
