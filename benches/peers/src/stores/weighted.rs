//! The caches that can be limited in bytes, for entries of any size.
//!
//! A peer decides by weight alone, so it stores each entry's weight in place of the value.

use anyhow::{Result, bail};
use foldhash::fast::FixedState;
use quick_cache::sync::DefaultLifecycle;

use super::theirs::foyer_eviction;
use crate::contender::Contender;

/// A key is its id in little-endian bytes, and counts towards the entry's size.
pub const KEY_LEN: usize = size_of::<u64>();

#[derive(Clone, Copy, Debug)]
pub struct Budget {
    pub capacity: usize,
    /// What a peer is charged for an entry beyond its size. ringbin counts its own.
    pub overhead: usize,
    pub mean_size: usize,
    pub seed: u64,
}

/// Reads an id, and on a miss inserts an entry of the given size. Says whether it hit.
pub type Serve = Box<dyn FnMut(u64, usize) -> bool>;

pub fn open(contender: Contender, budget: Budget) -> Result<Serve> {
    let Budget {
        capacity,
        overhead,
        mean_size,
        seed,
    } = budget;
    let entries = (capacity / (mean_size + overhead)).max(1);
    let hasher = FixedState::with_seed(seed);
    let weight = move |size: usize| u32::try_from(size + overhead).unwrap_or(u32::MAX);

    Ok(match contender {
        Contender::Ringbin(policy) => {
            let builder = ringbin::Cache::builder(capacity).policy(policy);
            let cache = builder.hash_seed(seed).build()?;
            let zeros = vec![0; capacity];
            Box::new(move |id, size| {
                let key = id.to_le_bytes();
                let hit = cache.view(key, |_| ()).is_some();
                if !hit && size <= cache.max_entry_size() {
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
                StoredWeight,
                hasher,
                DefaultLifecycle::default(),
            );
            Box::new(move |id, size| {
                let hit = cache.get(&id).is_some();
                if !hit {
                    cache.insert(id, weight(size));
                }
                hit
            })
        }
        Contender::Moka => {
            let cache = moka::sync::Cache::builder()
                .max_capacity(capacity as u64)
                .initial_capacity(entries)
                .weigher(|_, &weight| weight)
                .build_with_hasher(hasher);
            Box::new(move |id, size| {
                let hit = cache.get(&id).is_some();
                if !hit {
                    cache.insert(id, weight(size));
                }
                // moka evicts in batches, and is over its limit in between.
                cache.run_pending_tasks();
                hit
            })
        }
        Contender::Foyer | Contender::FoyerLru => {
            let cache: foyer_memory::Cache<u64, u32, _> = foyer_memory::CacheBuilder::new(capacity)
                .with_eviction_config(foyer_eviction(contender))
                .with_weighter(|_: &u64, &weight: &u32| weight as usize)
                .with_hash_builder(hasher)
                .build();
            Box::new(move |id, size| {
                let hit = cache.get(&id).is_some();
                if !hit {
                    cache.insert(id, weight(size));
                }
                hit
            })
        }
        _ => bail!("{contender} is not set up for a limit in bytes"),
    })
}

#[derive(Clone)]
struct StoredWeight;

impl quick_cache::Weighter<u64, u32> for StoredWeight {
    fn weight(&self, _: &u64, &weight: &u32) -> u64 {
        weight.into()
    }
}
