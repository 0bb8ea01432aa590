//! The peers and the baselines.
//!
//! Like ringbin, each is set up for keys and values of any length. One that clones a value to
//! return it gets `Arc<[u8]>`, and one that lends it gets `Box<[u8]>`. One that takes a hasher and
//! does not already use foldhash is given it. Each is told the number of entries in advance.

use std::borrow::Borrow;
use std::collections::HashMap;
use std::hash::{BuildHasher, Hash};
use std::num::NonZero;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use dashmap::DashMap;
use foldhash::fast::RandomState;
use lru::LruCache;
use parking_lot::{Mutex, RwLock};
use segcache::Segcache;
use tinyufo::TinyUfo;

use super::Store;
use crate::common::keys::Key;
use crate::contender::{Contender, Fit, Shape};

type Owned = Box<[u8]>;
type Shared = Arc<[u8]>;

fn copy_out(value: Option<&[u8]>, out: &mut Vec<u8>) -> bool {
    value.map(|value| out.extend_from_slice(value)).is_some()
}

pub fn quick_cache<K: Hash + Eq, V: Clone>(shape: Shape) -> quick_cache::sync::Cache<K, V> {
    quick_cache::sync::Cache::new(shape.room())
}

impl<K> Store for quick_cache::sync::Cache<K, Shared>
where
    K: From<Key> + Borrow<[u8]> + Hash + Eq + Send + Sync,
{
    fn get(&self, key: &Key, out: &mut Vec<u8>) -> bool {
        copy_out(self.get(&key[..]).as_deref(), out)
    }

    fn insert(&self, key: &Key, value: &[u8]) {
        self.insert((*key).into(), value.into());
    }
}

pub type Moka<K = Owned, V = Shared> = moka::sync::Cache<K, V, RandomState>;

pub fn moka<K, V>(shape: Shape) -> Moka<K, V>
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    moka::sync::Cache::builder()
        .max_capacity(shape.room() as u64)
        .initial_capacity(shape.room())
        .build_with_hasher(RandomState::default())
}

impl Store for Moka {
    fn get(&self, key: &Key, out: &mut Vec<u8>) -> bool {
        copy_out(self.get(&key[..]).as_deref(), out)
    }

    fn insert(&self, key: &Key, value: &[u8]) {
        self.insert((*key).into(), value.into());
    }

    /// moka evicts in batches, and is over its limit in between.
    fn pause(&self) {
        self.run_pending_tasks();
    }
}

type Foyer = foyer_memory::Cache<Owned, Owned, RandomState>;

/// S3-FIFO reads under a shared lock, and hits more than the LRU that foyer starts with.
pub fn foyer_eviction(contender: Contender) -> foyer_memory::EvictionConfig {
    match contender {
        Contender::FoyerLru => foyer_memory::LruConfig::default().into(),
        _ => foyer_memory::S3FifoConfig::default().into(),
    }
}

pub fn foyer(contender: Contender, shape: Shape) -> Foyer {
    foyer_memory::CacheBuilder::new(shape.room())
        .with_eviction_config(foyer_eviction(contender))
        .with_hash_builder(RandomState::default())
        .build()
}

impl Store for Foyer {
    fn get(&self, key: &Key, out: &mut Vec<u8>) -> bool {
        copy_out(
            self.get(&key[..]).as_ref().map(|entry| &entry.value()[..]),
            out,
        )
    }

    fn insert(&self, key: &Key, value: &[u8]) {
        self.insert((*key).into(), value.into());
    }
}

/// It keeps only a hash of each key, so there is no key to allocate.
pub fn tiny_ufo(shape: Shape) -> TinyUfo<Key, Shared> {
    TinyUfo::new(shape.room(), shape.room())
}

impl Store for TinyUfo<Key, Shared> {
    fn get(&self, key: &Key, out: &mut Vec<u8>) -> bool {
        copy_out(self.get(key).as_deref(), out)
    }

    fn insert(&self, key: &Key, value: &[u8]) {
        self.put(*key, value.into(), 1);
    }
}

fn segcache_item_len(entry_len: usize) -> usize {
    const HEADER_LEN: usize = 6;
    const ALIGNMENT: usize = 8;

    (HEADER_LEN + entry_len).next_multiple_of(ALIGNMENT)
}

/// With the merging eviction of its paper, in place of the random eviction that it starts with.
pub fn segcache(shape: Shape) -> Result<Segcache> {
    const DEFAULT_SEGMENT_LEN: usize = 1 << 20;
    /// It empties several segments at a time, so with few of them it would stand far from full.
    const MIN_SEGMENTS: usize = 256;
    const MIN_SLOTS: usize = 128;

    let item_len = segcache_item_len(shape.entry_len());
    let per_segment = (shape.room() / MIN_SEGMENTS).clamp(1, DEFAULT_SEGMENT_LEN / item_len);
    // A full table refuses inserts, so it is kept at most three quarters full.
    let slots = (shape.room() * 4 / 3).max(MIN_SLOTS).next_power_of_two();
    let builder = segcache_builder(shape.entry_len(), shape.room(), per_segment, slots)?;
    let merge = segcache::Policy::Merge {
        max: 8,
        merge: 4,
        compact: 2,
    };
    Ok(builder.eviction(merge).build()?)
}

pub fn segcache_builder(
    entry_len: usize,
    entries: usize,
    per_segment: usize,
    slots: usize,
) -> Result<segcache::Builder> {
    let item_len = segcache_item_len(entry_len);
    Ok(Segcache::builder()
        .segment_size((per_segment * item_len).try_into()?)
        .heap_size(entries.next_multiple_of(per_segment) * item_len)
        .hash_power(slots.ilog2() as u8))
}

impl Store for Segcache {
    fn get(&self, key: &Key, out: &mut Vec<u8>) -> bool {
        match self.get(key).as_ref().map(segcache::Item::value) {
            Some(segcache::Value::Bytes(value)) => copy_out(Some(value), out),
            Some(segcache::Value::U64(_)) | None => false,
        }
    }

    fn insert(&self, key: &Key, value: &[u8]) {
        const NO_EXPIRY: Duration = Duration::ZERO;
        // A refusal counts as an insert, as it does for the caches that refuse silently.
        let _ = self.insert(key, value, None, NO_EXPIRY);
    }
}

/// One lock and list, on cache lines of their own.
#[repr(align(128))]
struct LruShard(Mutex<LruCache<Owned, Owned, RandomState>>);

/// `lru` behind 256 locks; under [`Fit::Exact`], behind one, which makes it the textbook's LRU.
pub struct ShardedLru {
    hasher: RandomState,
    shards: Box<[LruShard]>,
}

impl ShardedLru {
    pub fn new(shape: Shape) -> Self {
        let count = if shape.fit == Fit::Exact { 1 } else { 256 };
        let each = NonZero::new(shape.room().div_ceil(count)).unwrap_or(NonZero::<usize>::MIN);
        let shard = |_| {
            LruShard(Mutex::new(LruCache::with_hasher(
                each,
                RandomState::default(),
            )))
        };
        Self {
            hasher: RandomState::default(),
            shards: (0..count).map(shard).collect(),
        }
    }

    fn shard(&self, key: &Key) -> &LruShard {
        &self.shards[self.hasher.hash_one(key) as usize & (self.shards.len() - 1)]
    }
}

impl Store for ShardedLru {
    fn get(&self, key: &Key, out: &mut Vec<u8>) -> bool {
        copy_out(
            self.shard(key)
                .0
                .lock()
                .get(&key[..])
                .map(|value| &value[..]),
            out,
        )
    }

    fn insert(&self, key: &Key, value: &[u8]) {
        // Allocate before taking the lock, and free after releasing it.
        let (owned_key, value) = ((*key).into(), value.into());
        let _evicted = self.shard(key).0.lock().push(owned_key, value);
    }
}

pub fn dash_map(shape: Shape) -> DashMap<Owned, Owned, RandomState> {
    DashMap::with_capacity_and_hasher(shape.room(), RandomState::default())
}

impl Store for DashMap<Owned, Owned, RandomState> {
    fn get(&self, key: &Key, out: &mut Vec<u8>) -> bool {
        copy_out(
            self.get(&key[..]).as_ref().map(|entry| &entry.value()[..]),
            out,
        )
    }

    fn insert(&self, key: &Key, value: &[u8]) {
        self.insert((*key).into(), value.into());
    }
}

type LockedMap = RwLock<HashMap<Owned, Owned, RandomState>>;

pub fn locked_map(shape: Shape) -> LockedMap {
    RwLock::new(HashMap::with_capacity_and_hasher(
        shape.room(),
        RandomState::default(),
    ))
}

impl Store for LockedMap {
    fn get(&self, key: &Key, out: &mut Vec<u8>) -> bool {
        copy_out(self.read().get(&key[..]).map(|value| &value[..]), out)
    }

    fn insert(&self, key: &Key, value: &[u8]) {
        let (key, value) = ((*key).into(), value.into());
        self.write().insert(key, value);
    }
}
