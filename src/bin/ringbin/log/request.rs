//! One row of a log, whatever its format.

use std::time::Duration;

use xxhash_rust::xxh3::xxh3_64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request {
    pub op: Op,
    pub key: Key,
    /// Key and value together; for `Op::Extend`, the bytes added.
    pub size: u64,
    /// Whether the log has yet to give the size, so that a later request may correct it.
    pub is_guess: bool,
    pub ttl: Option<Duration>,
    /// Since the first row. It never goes back.
    pub time: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    /// Read, and insert on a miss.
    Fetch,
    /// Read, with nothing to insert on a miss.
    Probe,
    Set,
    /// Write if absent.
    Add,
    /// Write if present.
    Replace,
    /// Lengthen the value if present, keeping its deadline.
    Extend,
    /// Write, keeping any deadline.
    Rewrite,
    /// Change the deadline if present.
    Expire,
    Delete,
    /// Remove every key.
    Clear,
}

impl Op {
    /// Whether it may store an entry of the request's size.
    pub fn stores(self) -> bool {
        matches!(
            self,
            Self::Fetch | Self::Set | Self::Add | Self::Replace | Self::Rewrite
        )
    }
}

/// Stands in for a key: the key itself if it is short, and otherwise its hash.
///
/// The value makes up the rest of the entry's size. So requests own no heap memory, and a log's
/// sizes are honoured even where its keys are longer than the ones that were cached.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Key {
    bytes: [u8; Self::MAX_LEN],
    len: u8,
}

impl Key {
    const MAX_LEN: usize = size_of::<u64>();

    pub fn new(key: &[u8]) -> Self {
        if key.len() > Self::MAX_LEN {
            return Self::new(&xxh3_64(key).to_le_bytes());
        }
        let mut bytes = [0; Self::MAX_LEN];
        bytes[..key.len()].copy_from_slice(key);
        Self {
            bytes,
            len: key.len() as u8,
        }
    }
}

impl AsRef<[u8]> for Key {
    fn as_ref(&self) -> &[u8] {
        &self.bytes[..usize::from(self.len)]
    }
}
