//! The caches that give each entry a lifetime of its own, on the simulated [`clock`].

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use foldhash::fast::RandomState;
use segcache::Segcache;
use serde::{Deserialize, Serialize};

use super::{Store, theirs};
use crate::clock::{self, Simulation};
use crate::common::keys::{KEY_LEN, Key, VALUE_LEN, key};
use crate::common::resident;

const LONGEST_SECS: f64 = 3600.0;

/// From a second to an hour, log-uniform, and always the same for one key.
pub fn lifetime(key: &[u8]) -> Duration {
    let id = key.last_chunk().expect("a key ends in its number");
    let share = fastrand::Rng::with_seed(u64::from_le_bytes(*id)).f64();
    Duration::from_millis((1000.0 * LONGEST_SECS.powf(share)) as u64)
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Peer {
    Moka,
    Segcache { per_segment: usize, slots: usize },
}

impl Peer {
    pub fn open(self, entries: usize) -> Result<Box<dyn Store>> {
        Ok(match self {
            Self::Moka => Box::new(
                moka::sync::Cache::builder()
                    .max_capacity(entries as u64)
                    .initial_capacity(entries)
                    .expire_after(ByKey)
                    .build_with_hasher(RandomState::default()),
            ),
            Self::Segcache { per_segment, slots } => {
                let builder =
                    theirs::segcache_builder(KEY_LEN + VALUE_LEN, entries, per_segment, slots)?;
                // Its merging eviction can spin for ever in an insert when lifetimes are mixed.
                let policy = segcache::Policy::RandomFifo;
                Box::new(ExpiringSegcache(builder.eviction(policy).build()?))
            }
        })
    }

    /// The resident bytes of a full cache. Needs a fresh process.
    pub fn resident(self, entries: usize) -> Result<Option<u64>> {
        // Time stands still, so that nothing expires.
        let _simulation = Simulation::start()?;
        let before = resident::now();
        let store = self.open(entries)?;
        for id in 0..entries as u64 * 3 / 2 {
            store.insert(&key(id), &[0xa5; VALUE_LEN]);
            store.pause();
        }
        let growth = resident::now().zip(before);
        Ok(growth.map(|(now, before)| now.saturating_sub(before)))
    }
}

struct ByKey;

impl moka::Expiry<Box<[u8]>, Arc<[u8]>> for ByKey {
    fn expire_after_create(&self, key: &Box<[u8]>, _: &Arc<[u8]>, _: Instant) -> Option<Duration> {
        Some(lifetime(key))
    }

    /// An insert may replace an expired entry that is still there, and must not keep its deadline.
    fn expire_after_update(
        &self,
        key: &Box<[u8]>,
        _: &Arc<[u8]>,
        _: Instant,
        _: Option<Duration>,
    ) -> Option<Duration> {
        Some(lifetime(key))
    }
}

struct ExpiringSegcache(Segcache);

impl Store for ExpiringSegcache {
    fn get(&self, key: &Key, out: &mut Vec<u8>) -> bool {
        Store::get(&self.0, key, out)
    }

    fn insert(&self, key: &Key, value: &[u8]) {
        // A refused entry stays a miss.
        let _ = self.0.insert(key, value, None, lifetime(key));
    }

    fn pause(&self) {
        self.0.expire();
    }
}

#[derive(Debug)]
pub struct Ringbin(pub ringbin::Cache);

impl Ringbin {
    pub fn new(policy: ringbin::Policy, capacity: usize) -> Result<Self> {
        let builder = ringbin::Cache::builder(capacity).policy(policy);
        Ok(Self(builder.clock(clock::now).build()?))
    }
}

impl Store for Ringbin {
    fn get(&self, key: &Key, out: &mut Vec<u8>) -> bool {
        let copied = self.0.view(key, |value| out.extend_from_slice(value));
        copied.is_some()
    }

    fn insert(&self, key: &Key, value: &[u8]) {
        self.0
            .insert_with_ttl(key, value, lifetime(key))
            .expect("the entry is far smaller than a segment");
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use super::*;

    #[test]
    fn every_cache_expires_by_the_simulated_clock() {
        let simulation = Simulation::start().unwrap();
        let segcache = Peer::Segcache {
            per_segment: 8,
            slots: 1 << 14,
        };
        let stores = [
            Box::new(Ringbin::new(ringbin::Policy::default(), 1 << 20).unwrap()),
            Peer::Moka.open(8000).unwrap(),
            segcache.open(8000).unwrap(),
        ];
        let keys: Vec<_> = (0..1000).map(key).collect();
        for store in stores {
            keys.iter().for_each(|key| store.insert(key, &[0; 100]));
            simulation.advance(Duration::from_secs(60));
            store.pause();
            for key in &keys {
                let held = store.get(key, &mut Vec::new());
                // segcache rounds lifetimes to 8 seconds.
                match lifetime(key).as_secs() {
                    ..60 => assert!(!held),
                    68.. => assert!(held),
                    _ => {}
                }
            }
        }
    }
}
