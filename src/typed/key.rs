//! The bytes of a typed key. They are stored data, and cannot change.
//!
//! ```text
//! │ 0xff │ length │ namespace │ what Serialize shows │ End │ what Hash shows │
//! ```
//!
//! No text starts with `0xff`. Both accounts of the key are [tagged](super::tagged), and kept whole,
//! since a digest could collide. `Serialize` alone would leave out an untagged enum's variant or a
//! skipped field. `Hash` alone may leave out anything, and names no field or variant.
//!
//! Snapshots may also hold [bare keys](super::bare), which stop before the `End`.

use std::hash::{Hash, Hasher};

use serde::Serialize;
use serde::de::value::Error;

use super::tagged::{self, Sink, Tag};

pub const TYPED: u8 = 0xff;

/// Added to a distance, in one byte that stands for a part which `Serialize` has shown already. No tag
/// is this large.
const REPEAT: u8 = 0x80;

/// What every key of a namespace starts with, and no key of another.
pub fn prefix(namespace: &str) -> Vec<u8> {
    let mut prefix = vec![TYPED];
    prefix.put_number(namespace.len() as u128);
    prefix.put_bytes(namespace.as_bytes());
    prefix
}

/// Adds `key` to its namespace's prefix in `out`, and gives the length of its bare key.
#[inline]
pub fn encode<K: Serialize + Hash + ?Sized>(key: &K, out: &mut Vec<u8>) -> Result<usize, Error> {
    let next = out.len();
    tagged::encode(key, out)?;
    let bare = out.len();
    out.put_tag(Tag::End);
    key.hash(&mut Transcript { out, next, bare });
    Ok(bare)
}

/// Writes down each call that a `Hash` makes. Integers of any width and byte order come out the same.
struct Transcript<'a> {
    out: &'a mut Vec<u8>,
    /// `out[next..bare]` is what `Serialize` has shown after the last part that was repeated.
    next: usize,
    bare: usize,
}

impl Transcript<'_> {
    /// Most keys show the same parts in the same order both ways, so those take a byte each.
    #[inline]
    fn part(&mut self, put: impl FnOnce(&mut Vec<u8>)) {
        let start = self.out.len();
        put(self.out);
        let (shown, part) = (&self.out[self.next..self.bare], &self.out[start..]);
        let mut near = shown.windows(part.len()).take(REPEAT.into());
        if let Some(distance) = near.position(|it| it[0] == part[0] && it == part) {
            self.next += distance + part.len();
            self.out.truncate(start);
            self.out.push(REPEAT + distance as u8);
        }
    }
}

macro_rules! integers {
    ($put:ident($wide:ty): $($method:ident($type:ty)),*) => {$(
        #[inline]
        fn $method(&mut self, number: $type) {
            self.part(|out| out.$put(number as $wide));
        }
    )*};
}

impl Hasher for Transcript<'_> {
    integers! {
        put_natural(u128): write_u8(u8), write_u16(u16), write_u32(u32), write_u64(u64),
        write_u128(u128), write_usize(usize)
    }
    integers! {
        put_integer(i128): write_i8(i8), write_i16(i16), write_i32(i32), write_i64(i64),
        write_i128(i128), write_isize(isize)
    }

    #[inline]
    fn write(&mut self, bytes: &[u8]) {
        self.part(|out| out.put_string(Tag::Text, bytes));
    }

    /// For a `Hash` that mixes in the hash so far.
    fn finish(&self) -> u64 {
        xxhash_rust::xxh3::xxh3_64(&self.out[self.bare..])
    }
}
