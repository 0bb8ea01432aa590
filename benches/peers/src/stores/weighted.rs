//! The caches that can be limited in bytes, for entries of any size.
//!
//! A peer decides by weight alone, so it stores each entry's size in place of the value,
//! unless its memory is being measured.

use std::sync::Arc;

use anyhow::{Result, bail};
use foldhash::fast::FixedState;
use quick_cache::sync::DefaultLifecycle;
use serde::{Deserialize, Serialize};

use super::theirs::foyer_eviction;
use crate::contender::Contender;

/// A key is its id in little-endian bytes, and counts towards the entry's size.
pub const KEY_LEN: usize = size_of::<u64>();

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Budget {
    pub capacity: usize,
    /// What a peer is charged for an entry beyond its size. ringbin counts its own.
    pub overhead: usize,
    pub mean_size: usize,
    pub seed: u64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Op {
    /// An insert with no read before it.
    Write,
    /// A read that inserts nothing on a miss.
    Read,
    /// A read that inserts on a miss.
    Fetch,
}

/// Makes a call on an id, whose entry has the given size. Says whether it was a read that hit.
pub type Serve = Box<dyn FnMut(Op, u64, usize) -> bool>;

/// What a peer stores for an entry. It makes the same decisions with either kind.
pub trait Value: Clone + Send + Sync + 'static {
    fn of_size(size: usize) -> Self;

    /// The size of the entry, key included.
    fn size(&self) -> usize;
}

/// Only the size, which is quick.
impl Value for usize {
    fn of_size(size: usize) -> Self {
        size
    }

    fn size(&self) -> usize {
        *self
    }
}

/// Real bytes. They are not zeros, which the allocator could give without touching their pages.
impl Value for Arc<[u8]> {
    fn of_size(size: usize) -> Self {
        std::iter::repeat_n(0xa5, size - KEY_LEN).collect()
    }

    fn size(&self) -> usize {
        KEY_LEN + self.len()
    }
}

pub fn open<V: Value>(contender: Contender, budget: Budget) -> Result<Serve> {
    let Budget {
        capacity,
        overhead,
        mean_size,
        seed,
    } = budget;
    let entries = (capacity / (mean_size + overhead)).max(1);
    let hasher = FixedState::with_seed(seed);
    let weight = Weight { overhead };

    Ok(match contender {
        Contender::Ringbin(policy) => {
            let builder = ringbin::Cache::builder(capacity).policy(policy);
            let cache = builder.hash_seed(seed).build()?;
            let zeros = vec![0; capacity];
            Box::new(move |op, id, size| {
                let key = id.to_le_bytes();
                let hit = op != Op::Write && cache.view(key, |_| ()).is_some();
                if !hit && op != Op::Read && size <= cache.max_entry_size() {
                    let stored = cache.insert(key, &zeros[KEY_LEN..size]);
                    stored.expect("an entry of up to max_entry_size fits");
                }
                hit
            })
        }
        Contender::QuickCache => {
            let cache = quick_cache::sync::Cache::with(
                entries,
                capacity as u64,
                weight,
                hasher,
                DefaultLifecycle::default(),
            );
            Box::new(move |op, id, size| {
                let hit = op != Op::Write && cache.get(&id).is_some();
                if !hit && op != Op::Read {
                    cache.insert(id, V::of_size(size));
                }
                hit
            })
        }
        Contender::Moka => {
            let cache = moka::sync::Cache::builder()
                .max_capacity(capacity as u64)
                .initial_capacity(entries)
                .weigher(move |_, value| weight.of::<V>(value))
                .build_with_hasher(hasher);
            Box::new(move |op, id, size| {
                let hit = op != Op::Write && cache.get(&id).is_some();
                if !hit && op != Op::Read {
                    cache.insert(id, V::of_size(size));
                }
                // moka evicts in batches, and is over its limit in between.
                cache.run_pending_tasks();
                hit
            })
        }
        Contender::Foyer | Contender::FoyerLru => {
            let cache: foyer_memory::Cache<u64, V, _> = foyer_memory::CacheBuilder::new(capacity)
                .with_eviction_config(foyer_eviction(contender))
                .with_weighter(move |_: &u64, value: &V| weight.of(value) as usize)
                .with_hash_builder(hasher)
                .build();
            Box::new(move |op, id, size| {
                let hit = op != Op::Write && cache.get(&id).is_some();
                if !hit && op != Op::Read {
                    cache.insert(id, V::of_size(size));
                }
                hit
            })
        }
        _ => bail!("{contender} is not set up for a limit in bytes"),
    })
}

#[derive(Clone, Copy)]
pub(crate) struct Weight {
    pub overhead: usize,
}

impl Weight {
    pub fn of<V: Value>(self, value: &V) -> u32 {
        u32::try_from(value.size() + self.overhead).unwrap_or(u32::MAX)
    }
}

impl<V: Value> quick_cache::Weighter<u64, V> for Weight {
    fn weight(&self, _: &u64, value: &V) -> u64 {
        self.of(value).into()
    }
}
