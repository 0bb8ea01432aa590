//! A key's hash, and the independent parts that it is cut into.
//!
//! ```text
//! 64             40      32                  0
//! │ segment      │ tag   │ bucket            │
//! ```

use xxhash_rust::xxh3::xxh3_64_with_seed;

const TAG_SHIFT: u32 = 32;
const SEGMENT_SHIFT: u32 = 40;

/// As many segments as the hash has bits to choose between.
pub const MAX_SEGMENTS: usize = 1 << (u64::BITS - SEGMENT_SHIFT);

/// 2⁶⁴ divided by the golden ratio: multiplying by it stirs every bit into the high ones.
const GOLDEN: u64 = 0x9e37_79b9_7f4a_7c15;

#[derive(Clone, Copy, Debug)]
pub struct Hasher {
    seed: u64,
    /// Bits that survive, so that tests can force collisions.
    #[cfg(any(test, fuzzing))]
    pub mask: u64,
}

impl Hasher {
    pub fn new(seed: u64) -> Self {
        Self {
            seed,
            #[cfg(any(test, fuzzing))]
            mask: u64::MAX,
        }
    }

    #[inline]
    pub fn hash(self, key: &[u8]) -> Hash {
        let hash = xxh3_64_with_seed(key, self.seed);
        #[cfg(any(test, fuzzing))]
        let hash = hash & self.mask;
        Hash(hash)
    }
}

/// A key, hashed.
#[derive(Clone, Copy, Default)]
pub struct Key<'a> {
    pub bytes: &'a [u8],
    pub hash: Hash,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Hash(u64);

impl Hash {
    /// Chooses among `count` segments, a power of two.
    #[inline]
    pub fn segment(self, count: usize) -> usize {
        (self.0 >> SEGMENT_SHIFT) as usize & (count - 1)
    }

    /// Chooses among `count` buckets.
    #[inline]
    pub fn bucket(self, count: usize) -> usize {
        scale(self.0 as u32, count)
    }

    /// Both buckets that the key may be in, among `count`.
    #[inline]
    pub fn homes(self, count: usize) -> [usize; 2] {
        let first = self.bucket(count);
        [first, self.tag().other_bucket(first, count)]
    }

    #[inline]
    pub fn tag(self) -> Tag {
        Tag(((self.0 >> TAG_SHIFT) as u8).max(1))
    }

    /// A number from 0 to 1 that is the same for a key each time.
    #[inline]
    pub fn fraction(self) -> f32 {
        self.draw() as f32 / (1_u64 << u32::BITS) as f32
    }

    /// Its top `bits`.
    #[inline]
    pub fn prefix(self, bits: u32) -> u64 {
        self.0 >> (u64::BITS - bits)
    }

    /// Another hash of the same key, for a choice that must not follow from this one.
    #[inline]
    pub fn salted(self, salt: u64) -> Self {
        Self(self.0.rotate_left(u32::BITS) ^ salt.wrapping_mul(GOLDEN))
    }

    /// A number that does not follow from the key's segment or bucket.
    #[inline]
    pub fn draw(self) -> usize {
        (self.0.wrapping_mul(GOLDEN) >> u32::BITS) as usize
    }

    #[inline]
    pub fn to_bits(self) -> u64 {
        self.0
    }

    #[inline]
    pub fn from_bits(bits: u64) -> Self {
        Self(bits)
    }

    /// Bits that tell apart keys of one bucket, however many bits chose the segment.
    #[inline]
    pub fn fingerprint(self) -> u16 {
        (self.0.wrapping_mul(GOLDEN) >> (u64::BITS - u16::BITS)) as u16
    }
}

/// The byte of a hash that the index keeps, to pass over most wrong slots without reading a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(transparent)]
pub struct Tag(u8);

impl Tag {
    /// Zero, so that fresh pages are an empty index. No key has this tag.
    pub const VACANT: Self = Self(0);

    #[cfg(test)]
    pub fn from_byte(byte: u8) -> Self {
        Self(byte)
    }

    #[inline]
    pub fn byte(self) -> u8 {
        self.0
    }

    /// Given one of the two buckets of a key with this tag, the other.
    ///
    /// The two add up to a number that depends on the tag alone, so an entry can change buckets
    /// without its key being read. That number is odd and `count` is even, so they always differ.
    #[inline]
    pub fn other_bucket(self, bucket: usize, count: usize) -> usize {
        let stirred = u32::from(self.0).wrapping_mul((GOLDEN >> u32::BITS) as u32);
        let sum = scale(stirred, count) | 1;
        let wrap = if sum < bucket { count } else { 0 };
        sum + wrap - bucket
    }
}

/// Maps `bits` evenly onto `0..count` without dividing.
#[inline]
fn scale(bits: u32, count: usize) -> usize {
    ((u64::from(bits) * count as u64) >> u32::BITS) as usize
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_keys_two_buckets_differ_and_lead_to_each_other() {
        for count in [2, 4, 6, 10, 254] {
            for (tag, bucket) in (1..=255).flat_map(|tag| (0..count).map(move |b| (Tag(tag), b))) {
                let other = tag.other_bucket(bucket, count);
                assert!(other < count && other != bucket);
                assert_eq!(tag.other_bucket(other, count), bucket);
            }
        }
    }

    #[test]
    fn fingerprints_tell_apart_keys_of_one_segment_and_bucket() {
        let neighbours = (0..=255).map(|tag| Hash(tag << TAG_SHIFT).fingerprint());
        let distinct: std::collections::HashSet<_> = neighbours.collect();
        assert_eq!(distinct.len(), 256);
    }
}
