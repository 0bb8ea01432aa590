//! The bytes of a snapshot, as `docs/snapshot-format.md` specifies them.
//!
//! ```text
//! file:   │ header │ block │ block │ …
//! header: │ magic:8 │ version:4 │ file length:8 │ entries:8 │ saved at:8 │ checksum:8 │
//! block:  │ checksum:8 │ body length:8 │ rank:1 │ entry │ entry │ …
//! entry:  │ mark and refresh:8? │ key length and flags │ value length │ deadline:8? │ idle deadline:8? │ key │ value │
//! ```

use bytes::{Buf, BufMut};
use xxhash_rust::xxh3::xxh3_64;

use crate::time::{Expiry, Time};

/// The first byte is not text in any common encoding.
pub const MAGIC: [u8; 8] = *b"\x89ringbin";
/// The latest. A file in which no entry has a time to refresh is written as the first, for older readers.
pub const VERSION: u32 = 2;

pub const CHECKSUM: usize = size_of::<u64>();

/// The longest body that may hold more than one entry, which bounds a reader's buffer.
pub const MAX_SHARED_BODY: usize = 64 << 10;

/// The most runs of blocks, in each of which the rank never falls. A reader keeps a place in each.
pub const MAX_RUNS: usize = 4096;

const HAS_DEADLINE: u64 = 1;
const HAS_IDLE: u64 = 2;
const FLAG_BITS: u32 = 2;

/// Stands where the key's length would, before a time to refresh. No key of version 1 can be this long.
const REFRESH_MARK: u64 = u64::MAX >> 1;

/// A varint's byte holds this many bits, and above them one that says that more follow.
const VARINT_BITS: u32 = 7;
const MORE: u8 = 1 << VARINT_BITS;

/// Nine bytes hold 63 bits, so no varint overflows and no two overflow their sum.
const MAX_VARINT: usize = 9;

/// The wall clock, which counts from the Unix epoch and outlasts the process.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Wall {}

#[derive(Clone, Copy, Debug)]
pub struct Header {
    pub version: u32,
    /// Of the whole file.
    pub len: u64,
    pub entries: u64,
    pub saved_at: Time<Wall>,
}

impl Header {
    /// Where the part ends that every version of the format shares.
    pub const VERSION_END: usize = MAGIC.len() + size_of::<u32>();
    pub const LEN: usize = Self::VERSION_END + 3 * size_of::<u64>() + CHECKSUM;

    pub fn encode(self) -> [u8; Self::LEN] {
        let mut bytes = [0; Self::LEN];
        let (fields, mut checksum) = bytes.split_at_mut(Self::LEN - CHECKSUM);
        let mut out = &mut *fields;
        out.put_slice(&MAGIC);
        out.put_u32_le(self.version);
        out.put_u64_le(self.len);
        out.put_u64_le(self.entries);
        out.put_u64_le(self.saved_at.as_millis());
        checksum.put_u64_le(xxh3_64(fields));
        bytes
    }

    /// `None` unless the magic, the version and the checksum are all right.
    pub fn decode(bytes: &[u8; Self::LEN]) -> Option<Self> {
        let mut fields = &bytes[MAGIC.len()..];
        let header = Self {
            version: fields.get_u32_le().clamp(1, VERSION),
            len: fields.get_u64_le(),
            entries: fields.get_u64_le(),
            saved_at: Time::from_millis(fields.get_u64_le()),
        };
        (header.encode() == *bytes).then_some(header)
    }
}

/// What precedes a block's entries.
#[derive(Clone, Copy, Debug, Default)]
pub struct BlockHead {
    /// Of the rest of the block, seeded with the checksum of the block before.
    pub checksum: u64,
    pub body_len: u64,
    /// How hot its entries are.
    pub rank: u8,
}

impl BlockHead {
    pub const LEN: usize = CHECKSUM + size_of::<u64>() + size_of::<u8>();

    pub fn encode(self, mut out: &mut [u8]) {
        out.put_u64_le(self.checksum);
        out.put_u64_le(self.body_len);
        out.put_u8(self.rank);
    }

    pub fn decode(bytes: &[u8; Self::LEN]) -> Self {
        let mut bytes = &bytes[..];
        Self {
            checksum: bytes.get_u64_le(),
            body_len: bytes.get_u64_le(),
            rank: bytes.get_u8(),
        }
    }
}

/// What precedes an entry's key and value.
#[derive(Clone, Copy, Debug)]
pub struct EntryHead {
    key_len: u64,
    value_len: u64,
    pub expiry: Expiry<Wall>,
    pub refresh: Time<Wall>,
}

impl EntryHead {
    pub const MAX_LEN: usize = 3 * MAX_VARINT + 3 * size_of::<Time<Wall>>();

    /// Takes one from the front of `bytes`.
    #[inline(always)]
    pub fn take(bytes: &mut &[u8]) -> Option<Self> {
        let (mut first, mut refresh) = (take_varint(bytes)?, Time::NEVER);
        if first == REFRESH_MARK {
            refresh = Time::from_millis(bytes.try_get_u64_le().ok()?);
            first = take_varint(bytes)?;
        }
        let value_len = take_varint(bytes)?;
        let mut time = |flag| match first & flag {
            0 => Some(Time::NEVER),
            _ => Some(Time::from_millis(bytes.try_get_u64_le().ok()?).min(Time::LAST)),
        };
        Some(Self {
            key_len: first >> FLAG_BITS,
            value_len,
            refresh,
            expiry: Expiry {
                deadline: time(HAS_DEADLINE)?,
                idle: time(HAS_IDLE)?,
            },
        })
    }

    pub fn payload(&self) -> u64 {
        self.key_len + self.value_len
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Entry<'a> {
    pub key: &'a [u8],
    pub value: &'a [u8],
    pub expiry: Expiry<Wall>,
    pub refresh: Time<Wall>,
}

impl<'a> Entry<'a> {
    /// Its length in a block, at most.
    #[inline]
    pub fn max_len(&self) -> usize {
        EntryHead::MAX_LEN + self.key.len() + self.value.len()
    }

    #[inline]
    pub fn put(&self, out: &mut Vec<u8>) {
        if self.refresh != Time::NEVER {
            put_varint(out, REFRESH_MARK);
            out.put_u64_le(self.refresh.as_millis());
        }
        let times = [
            (self.expiry.deadline, HAS_DEADLINE),
            (self.expiry.idle, HAS_IDLE),
        ];
        let times = times.into_iter().filter(|&(time, _)| time != Time::NEVER);
        let flags = times.clone().fold(0, |flags, (_, flag)| flags | flag);
        put_varint(out, (self.key.len() as u64) << FLAG_BITS | flags);
        put_varint(out, self.value.len() as u64);
        for (time, _) in times {
            out.extend_from_slice(&time.as_millis().to_le_bytes());
        }
        out.extend_from_slice(self.key);
        out.extend_from_slice(self.value);
    }

    /// Takes one from the front of `bytes`, if all of it is there.
    #[inline(always)]
    pub fn take(bytes: &mut &'a [u8]) -> Option<Self> {
        let head = EntryHead::take(bytes)?;
        Some(Self {
            key: bytes.split_off(..head.key_len.try_into().ok()?)?,
            value: bytes.split_off(..head.value_len.try_into().ok()?)?,
            expiry: head.expiry,
            refresh: head.refresh,
        })
    }
}

#[inline]
fn put_varint(out: &mut Vec<u8>, mut number: u64) {
    while number >= MORE.into() {
        out.push(number as u8 | MORE);
        number >>= VARINT_BITS;
    }
    out.push(number as u8);
}

#[inline(always)]
fn take_varint(bytes: &mut &[u8]) -> Option<u64> {
    let mut number = 0;
    for place in 0..MAX_VARINT as u32 {
        let byte = *bytes.split_off_first()?;
        number |= u64::from(byte & !MORE) << (place * VARINT_BITS);
        if byte < MORE {
            return Some(number);
        }
    }
    None
}
