//! Entries from snapshots whose keys are *bare*: they have only what `Serialize` shows.
//!
//! A restore cannot work out their `Hash`, so they stay as they are. In a cache that has restored any, a
//! read of an absent key tries its bare key, and a write or a removal first takes that out.

use std::collections::HashSet;
use std::sync::atomic::Ordering::Relaxed;

use xxhash_rust::xxh3::xxh3_64;

use super::key::TYPED;
use super::tagged::{skip_string, skip_value};
use crate::cache::Cache;

/// The bare key that `key` starts with, if it is a typed key of either kind.
fn bare_part(key: &[u8]) -> Option<&[u8]> {
    let rest = skip_value(skip_string(key.strip_prefix(&[TYPED])?)?)?;
    Some(&key[..key.len() - rest.len()])
}

/// One restore's dealings with bare keys.
pub struct BareKeys<'a> {
    cache: &'a Cache,
    /// Hashes of those that stand for keys which the cache has. A collision only costs an entry.
    superseded: Option<HashSet<u64>>,
}

impl<'a> BareKeys<'a> {
    pub fn new(cache: &'a Cache) -> Self {
        let superseded = None;
        Self { cache, superseded }
    }

    /// To be asked of each saved key before it is stored. Says whether it is the bare form of a key that
    /// the cache has, whose newer value it would outlast.
    #[inline]
    pub fn is_superseded(&mut self, key: &[u8]) -> bool {
        if bare_part(key) != Some(key) {
            return false;
        }
        let list = || {
            self.cache.has_bare_keys().store(true, Relaxed);
            let keys = self.cache.keys();
            keys.filter_map(|key| bare_part(&key).map(xxh3_64))
                .collect()
        };
        (self.superseded.get_or_insert_with(list)).contains(&xxh3_64(key))
    }
}

/// The key under which `cache` has the entry of `key`, whose first `bare` bytes are its bare key.
#[inline]
pub fn to_read<'a>(cache: &Cache, key: &'a [u8], bare: usize) -> &'a [u8] {
    let is_bare = cache.has_bare_keys().load(Relaxed)
        && cache.contains_key(&key[..bare])
        && !cache.contains_key(key);
    if is_bare { &key[..bare] } else { key }
}

/// Says whether `cache` had an entry under the `bare` key.
#[inline]
pub fn remove(cache: &Cache, bare: &[u8]) -> bool {
    cache.has_bare_keys().load(Relaxed) && cache.remove(bare)
}
