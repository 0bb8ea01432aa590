//! The bytes of tagged entries and of tokens. They are stored data, and cannot change.
//!
//! ```text
//! entry: │ 0xfe │ length:8 │ namespace │ 0 │ key │   →   │ value │ stamp:16 │ … │ stamps:4 │
//! token: │ 0xfe │ length:8 │ namespace │ 1 │ tag:8 │   →   │ token:8 │
//! stamp: │ tag:8 │ token:8 │
//! ```
//!
//! No text or typed key starts with `0xfe`. Numbers are little-endian. A tag is the XXH3 of its bytes, so
//! two that collide are invalidated together, which loses entries and does no other harm.

use xxhash_rust::xxh3::xxh3_64;

const TAGGED: u8 = 0xfe;

/// A longer key is put together on the heap.
const SHORT_KEY: usize = 128;

pub type Tag = [u8; 8];
pub type Token = [u8; 8];
pub type Stamp = [[u8; 8]; 2];

pub fn tag(bytes: &[u8]) -> Tag {
    xxh3_64(bytes).to_le_bytes()
}

#[derive(Clone, Copy)]
pub enum Kind {
    Entry,
    Token,
}

/// What every key of a namespace starts with, and no key of another.
pub struct Prefix {
    bytes: Box<[u8]>,
    /// For each kind, the start of a key, padded so that to copy it takes no call.
    short: [[u8; SHORT_KEY]; 2],
}

impl Prefix {
    pub fn new(namespace: &str) -> Self {
        let len = (namespace.len() as u64).to_le_bytes();
        let bytes = [&[TAGGED], &len[..], namespace.as_bytes()].concat();
        let padded = |kind: u8| std::array::from_fn(|at| *bytes.get(at).unwrap_or(&kind));
        let short = [Kind::Entry as u8, Kind::Token as u8].map(padded);
        Self {
            bytes: bytes.into(),
            short,
        }
    }

    pub fn len(&self) -> usize {
        self.bytes.len() + size_of::<Kind>()
    }

    pub fn key(&self, kind: Kind, rest: &[u8]) -> Vec<u8> {
        [&self.bytes[..], &[kind as u8], rest].concat()
    }

    /// Like [`key`](Self::key), but a short one takes no allocation.
    #[inline(always)]
    pub fn with_key<R>(&self, kind: Kind, rest: &[u8], f: impl FnOnce(&[u8]) -> R) -> R {
        let (mut short, long);
        f(if self.len() + rest.len() <= SHORT_KEY {
            short = self.short[kind as usize];
            short[self.len()..][..rest.len()].copy_from_slice(rest);
            &short[..self.len() + rest.len()]
        } else {
            long = self.key(kind, rest);
            &long
        })
    }
}

pub fn join(value: &[u8], stamps: &[Stamp]) -> Vec<u8> {
    let count = (stamps.len() as u32).to_le_bytes();
    [value, stamps.as_flattened().as_flattened(), &count].concat()
}

/// The value's length and the stamps, unless something else has been stored under the key.
#[inline]
pub fn split(bytes: &[u8]) -> Option<(usize, &[Stamp])> {
    let (rest, count) = bytes.split_last_chunk()?;
    let stamps = (u32::from_le_bytes(*count) as usize).checked_mul(size_of::<Stamp>())?;
    let len = rest.len().checked_sub(stamps)?;
    Some((len, rest[len..].as_chunks().0.as_chunks().0))
}
