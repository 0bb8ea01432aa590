//! Keys and values of many lengths, each fixed by a number.

use std::ops::Range;

use fastrand::Rng;

/// Odd, so multiplying by it keeps distinct numbers distinct.
pub const GOLDEN: u64 = 0x9e37_79b9_7f4a_7c15;

pub const VALUE_LENS: Range<usize> = 40..240;

/// Text of 16 to 31 bytes. The last byte of the array is its length.
#[derive(Clone, Copy)]
pub struct Key([u8; 32]);

impl Key {
    pub fn new(id: u64) -> Self {
        let (mut bytes, digits) = (
            *b"user:...........:profile:avatar.",
            id.wrapping_mul(GOLDEN),
        );
        // Eleven digits of six bits hold all of the number.
        for (place, byte) in bytes[5..16].iter_mut().enumerate() {
            *byte = b'0' + (digits >> (6 * place)) as u8 % 64;
        }
        bytes[31] = Rng::with_seed(!id).u8(16..32);
        Self(bytes)
    }
}

impl AsRef<[u8]> for Key {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        &self.0[..usize::from(self.0[31] % 32)]
    }
}

pub fn value_len(id: u64) -> usize {
    Rng::with_seed(id).usize(VALUE_LENS)
}

pub fn value(id: u64) -> Vec<u8> {
    let mut value = vec![0; value_len(id)];
    Rng::with_seed(id).fill(&mut value);
    value
}

/// Reads every byte, a word at a time. The last word overlaps, to spare a loop over the rest.
#[inline]
pub fn digest(value: &[u8]) -> u64 {
    let words = value.as_chunks().0.iter().chain(value.last_chunk());
    words.fold(0, |sum, &word| sum.wrapping_add(u64::from_le_bytes(word)))
}

/// Draws by Zipf's law, with an exponent of 1.
#[derive(Default)]
pub struct Zipf(Vec<f64>);

impl Zipf {
    /// One of `count` numbers, of which zero is the likeliest.
    pub fn draw(&mut self, rng: &mut Rng, count: u64) -> u64 {
        // Ranks are scattered, or the hot entries would be neighbours in memory. It is prime.
        const SCATTER: u64 = 2_654_435_761;
        let harmonic = &mut self.0;
        for rank in harmonic.len() as u64 + 1..=count {
            harmonic.push(harmonic.last().unwrap_or(&0.0) + 1.0 / rank as f64);
        }
        let point = rng.f64() * harmonic[count as usize - 1];
        harmonic.partition_point(|&sum| sum < point) as u64 * SCATTER % count
    }
}
