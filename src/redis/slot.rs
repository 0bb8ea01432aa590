//! A cluster's slots, and sets of them.

use std::ops::RangeInclusive;

use crc::{CRC_16_XMODEM, Crc};

const SLOTS: u16 = 16_384;
const WORDS: usize = (SLOTS / u64::BITS as u16) as usize;

static CRC: Crc<u16> = Crc::<u16>::new(&CRC_16_XMODEM);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Slot(u16);

impl Slot {
    pub fn new(number: u16) -> Option<Self> {
        (number < SLOTS).then_some(Self(number))
    }

    /// As the cluster specification has it: only a key's first `{tag}` counts, unless that is empty.
    pub fn of(key: &[u8]) -> Self {
        let tag = || {
            let rest = &key[key.iter().position(|&byte| byte == b'{')? + 1..];
            let len = rest.iter().position(|&byte| byte == b'}')?;
            (len > 0).then(|| &rest[..len])
        };
        Self(CRC.checksum(tag().unwrap_or(key)) % SLOTS)
    }

    fn bit(self) -> (usize, u64) {
        (usize::from(self.0) / 64, 1 << (self.0 % 64))
    }
}

#[derive(Clone)]
pub struct SlotSet([u64; WORDS]);

impl SlotSet {
    pub const NONE: Self = Self([0; WORDS]);

    pub fn is_empty(&self) -> bool {
        self.0 == Self::NONE.0
    }

    pub fn contains(&self, slot: Slot) -> bool {
        let (word, bit) = slot.bit();
        self.0[word] & bit != 0
    }

    pub fn insert(&mut self, slot: Slot) {
        let (word, bit) = slot.bit();
        self.0[word] |= bit;
    }

    pub fn insert_all(&mut self, slots: &RangeInclusive<Slot>) {
        (slots.start().0..=slots.end().0).for_each(|number| self.insert(Slot(number)));
    }

    /// Takes out the slots that are not in `kept`, and gives them.
    pub fn split_off(&mut self, kept: &Self) -> Self {
        let taken = Self(std::array::from_fn(|at| self.0[at] & !kept.0[at]));
        self.0 = std::array::from_fn(|at| self.0[at] & kept.0[at]);
        taken
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_hash_as_in_the_cluster_specification() {
        assert_eq!(Slot::of(b"123456789"), Slot(0x31c3));
        for (key, hashed) in [
            ("{user1000}.following", "user1000"),
            ("foo{}{bar}", "foo{}{bar}"),
            ("foo{{bar}}zap", "{bar"),
            ("foo{bar}{zap}", "bar"),
            ("}foo{", "}foo{"),
        ] {
            let expected = CRC.checksum(hashed.as_bytes()) % SLOTS;
            assert_eq!(Slot::of(key.as_bytes()), Slot(expected), "{key}");
        }
    }
}
