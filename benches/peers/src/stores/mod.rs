//! Every cache behind one trait.

pub mod expiring;
pub mod ours;
pub mod theirs;
pub mod weighted;

use std::hint::black_box;

use anyhow::Result;
use clap::ValueEnum;
use serde::{Deserialize, Serialize};

use crate::common::keys::{BATCH, Key};
use crate::contender::{Contender, Fit, Shape};

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum, Serialize, Deserialize)]
pub enum Workload {
    /// Read keys that are all present, drawn evenly
    Get,
    /// The same, 32 keys a call; a cache with no such call reads them one by one
    GetMany,
    /// Read one key, from every thread
    HotKey,
    /// Insert new keys into a full cache
    Insert,
    /// Read, and insert on a miss; Zipf 0.9 over ten times the cache
    Zipf,
}

impl Workload {
    pub fn label(self) -> &'static str {
        match self {
            Self::Get => "get",
            Self::GetMany => "get_many",
            Self::HotKey => "hot key",
            Self::Insert => "insert",
            Self::Zipf => "Zipf",
        }
    }

    pub fn fit(self) -> Fit {
        if self == Self::Zipf {
            Fit::Snug
        } else {
            Fit::Roomy
        }
    }

    /// Whether it only reads, and only keys that were inserted.
    pub fn should_hit(self) -> bool {
        matches!(self, Self::Get | Self::GetMany | Self::HotKey)
    }
}

pub trait Store: Send + Sync {
    /// Appends a copy of the key's value to `out`, if it is there.
    fn get(&self, key: &Key, out: &mut Vec<u8>) -> bool;

    /// Copies the key and the value in.
    fn insert(&self, key: &Key, value: &[u8]);

    /// Copies each value to `out` in turn, and gives the number of hits.
    fn get_many(&self, keys: &[Key], out: &mut Vec<u8>) -> usize {
        keys.iter().filter(|key| read(self, key, out)).count()
    }

    /// Does what a real pause between two requests of a trace would give time for.
    fn pause(&self) {}

    /// Gives the number of hits. The loops live here so that each is compiled for its own cache,
    /// and no measured call is a virtual one.
    fn run(&self, workload: Workload, keys: &[Key], value: &[u8], out: &mut Vec<u8>) -> usize {
        match workload {
            Workload::Get | Workload::HotKey => {
                keys.iter().filter(|key| read(self, key, out)).count()
            }
            Workload::GetMany => keys
                .chunks(BATCH)
                .map(|batch| self.get_many(batch, out))
                .sum(),
            Workload::Insert => {
                keys.iter().for_each(|key| self.insert(key, value));
                0
            }
            Workload::Zipf => {
                let mut hits = 0;
                for key in keys {
                    if read(self, key, out) {
                        hits += 1;
                    } else {
                        self.insert(key, value);
                    }
                }
                hits
            }
        }
    }
}

fn read(store: &(impl Store + ?Sized), key: &Key, out: &mut Vec<u8>) -> bool {
    out.clear();
    let hit = store.get(key, out);
    black_box(out);
    hit
}

pub fn open(contender: Contender, shape: Shape) -> Result<Box<dyn Store>> {
    Ok(match contender {
        Contender::Ringbin(policy) => Box::new(ours::Ringbin::new(policy, shape)?),
        Contender::QuickCache => Box::new(theirs::quick_cache::<Box<[u8]>, _>(shape)),
        Contender::QuickCacheInline => Box::new(theirs::quick_cache::<Key, _>(shape)),
        Contender::Moka => Box::new(theirs::moka(shape)),
        Contender::Foyer | Contender::FoyerLru => Box::new(theirs::foyer(contender, shape)),
        Contender::TinyUfo => Box::new(theirs::tiny_ufo(shape)),
        Contender::Segcache => Box::new(theirs::segcache(shape)?),
        Contender::Lru => Box::new(theirs::ShardedLru::new(shape)),
        Contender::DashMap => Box::new(theirs::dash_map(shape)),
        Contender::HashMap => Box::new(theirs::locked_map(shape)),
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::common::keys::{VALUE_LEN, key};

    const ENTRIES: u64 = 10_000;

    fn everyone() -> impl Iterator<Item = Contender> {
        let others = Contender::OTHERS.map(|(other, _)| other);
        ringbin::Policy::ALL
            .iter()
            .copied()
            .map(Contender::Ringbin)
            .chain(others)
            .chain([Contender::FoyerLru])
    }

    #[test]
    fn every_store_copies_out_what_was_put_in() {
        for contender in everyone() {
            let store = open(contender, Shape::new(ENTRIES as usize, Fit::Roomy)).unwrap();
            let value = |id| [id as u8; VALUE_LEN];
            (0..100).for_each(|id| store.insert(&key(id), &value(id)));
            for id in 0..100 {
                let mut out = Vec::new();
                assert!(store.get(&key(id), &mut out), "{contender}");
                assert_eq!(out, value(id), "{contender}");
            }
            let mut out = Vec::new();
            let hits = store.run(
                Workload::GetMany,
                &[key(1), key(100), key(2)],
                &[],
                &mut out,
            );
            assert_eq!((hits, &out[..]), (2, &value(2)[..]), "{contender}");
        }
    }

    #[test]
    fn every_cache_holds_about_what_it_was_sized_for() {
        for contender in everyone().filter(|contender| !contender.is_baseline()) {
            let store = open(contender, Shape::new(ENTRIES as usize, Fit::Snug)).unwrap();
            for id in 0..3 * ENTRIES {
                store.insert(&key(id), &[0; VALUE_LEN]);
                store.pause();
            }
            let keys: Vec<_> = (0..3 * ENTRIES).map(key).collect();
            let held = store.run(Workload::Get, &keys, &[], &mut Vec::new()) as f64;
            assert!(
                (0.9..1.1).contains(&(held / ENTRIES as f64)),
                "{contender} holds {held}"
            );
        }
    }

    #[test]
    fn every_name_selects_its_cache() {
        for contender in everyone() {
            assert_eq!(contender.to_string().parse(), Ok(contender));
        }
    }
}
