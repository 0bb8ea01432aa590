//! Drives one cache through the calls that programs write, with keys and values of many lengths.

mod arch;
mod bare;
mod data;
mod traffic;

use std::convert::Infallible;
use std::hint::black_box;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use bytes::Bytes;
use fastrand::Rng;
use serde::{Deserialize, Serialize};

use self::bare::Bare;
use self::data::Zipf;
pub use self::data::{Key, digest};
use self::traffic::sampled_key;
use crate::common::keys::BATCH;
use crate::common::threads::together;

/// Longer than any run, so deadlines are checked and never pass.
const TTL: Duration = Duration::from_secs(24 * 3600);

/// ringbin's bytes for each key: with room to spare for reads, and about full for inserts.
const ROOMY: usize = 224;
const FULL: usize = 176;

/// Before inserts are timed, a cache has had this many times the entries that it holds.
pub const TURNOVER: usize = 4;

/// Keys for each thread in a round.
pub const STREAM: usize = 1 << 18;
/// Reads of a few keys are quick, so they go over their stream this many times.
const PASSES: u64 = 4;
const FEW: u64 = 2_000;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Side {
    Ringbin,
    /// ringbin with `track_curve`.
    Tracking,
    QuickCache,
    Bare,
}

/// What a cache holds.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Fill {
    pub ttl: bool,
    /// Whether it is full, for inserts, or has room for every key, for reads.
    pub evicting: bool,
    /// Whether an insert is a `get_or_insert_with` that misses.
    pub loading: bool,
    pub option: Option<Setting>,
}

/// An option of ringbin's, which a peer does without.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Setting {
    TimeToIdle,
    Lru,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Call {
    Read(Read, Draw),
    Insert,
    /// The 99.9th percentile of an insert, in place of the mean.
    InsertTail,
    /// A `get` of a key that was never stored.
    Miss,
    /// Zipf reads, of which this percentage are overwrites with any length instead. They change the
    /// values, so no [`Call::Read`] can follow.
    Mixed(u8),
    /// `get_or_insert_with`, on Zipf draws from this many times the keys that fit.
    Fetch(u64),
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Read {
    View,
    Get,
    GetOrLoad,
    GetMany,
}

/// How keys are chosen.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Draw {
    Even,
    Zipf,
    Few,
    One,
}

type Quick<V> = quick_cache::sync::Cache<Box<[u8]>, V>;

enum Store {
    Ringbin(ringbin::Cache),
    Quick(Quick<Arc<[u8]>>),
    QuickTimed(Quick<(Arc<[u8]>, Instant)>),
    /// Its `get_or_insert_with` takes a borrowed key only if it holds the `ToOwned` form.
    QuickLoading(quick_cache::sync::Cache<Vec<u8>, Arc<[u8]>>),
    Bare(Bare),
}

pub struct Bench {
    store: Store,
    fill: Fill,
    /// The digest of each value that reads can ask for.
    digests: Vec<u64>,
    /// Seeded alike for every cache, so that all get the same keys.
    rng: Rng,
    next_id: u64,
    /// The keys that it was sized for, and the one that Zipf draws most.
    keys: u64,
    hottest: u64,
    zipf: Zipf,
}

impl Bench {
    /// Makes and fills a cache. An evicting peer is given room for exactly `keys`.
    pub fn new(side: Side, fill: Fill, keys: usize) -> Result<Self> {
        let (bytes, room) = match fill.evicting {
            true => (keys * FULL, keys),
            false => (keys * ROOMY, keys + keys / 4),
        };
        let store = match side {
            Side::Ringbin | Side::Tracking => {
                let builder = ringbin::Cache::builder(bytes).track_curve(side == Side::Tracking);
                let builder = match fill.option {
                    Some(Setting::TimeToIdle) => builder.time_to_idle(TTL),
                    Some(Setting::Lru) => builder.policy(ringbin::Policy::Lru),
                    None => builder,
                };
                Store::Ringbin(builder.build()?)
            }
            Side::QuickCache if fill.ttl => Store::QuickTimed(Quick::new(room)),
            Side::QuickCache if fill.loading => {
                Store::QuickLoading(quick_cache::sync::Cache::new(room))
            }
            Side::QuickCache => Store::Quick(Quick::new(room)),
            Side::Bare => Store::Bare(Bare::new(keys as u64)?),
        };
        let mut bench = Self {
            store,
            fill,
            digests: Vec::new(),
            rng: Rng::with_seed(1),
            next_id: 0,
            keys: keys as u64,
            hottest: 0,
            zipf: Zipf::default(),
        };
        if fill.evicting {
            for _ in 0..TURNOVER {
                bench.inserts(1, keys, false)?;
            }
            return Ok(bench);
        }
        // Before the entries, so that it leaves no gaps among theirs on the heap.
        bench.digests = (0..keys as u64)
            .map(|id| digest(&data::value(id)))
            .collect();
        if side != Side::Bare {
            for id in 0..keys as u64 {
                let stored = bench.insert(Key::new(id).as_ref(), &data::value(id));
                ensure!(stored, "{side:?} refused an insert");
            }
        }
        for id in 0..keys as u64 {
            let value = data::value(id);
            let same = bench.read(Read::View, &[Key::new(id)], |found| {
                u64::from(found == value)
            });
            ensure!(same == 1, "{side:?} lacks the value of key {id}");
        }
        if let (Side::Tracking, Store::Ringbin(cache)) = (side, &bench.store) {
            bench.hottest = sampled_key(cache, keys as u64);
        }
        Ok(bench)
    }

    pub fn entries(&self) -> usize {
        match &self.store {
            Store::Ringbin(cache) => cache.len(),
            Store::Quick(cache) => cache.len(),
            Store::QuickTimed(cache) => cache.len(),
            Store::QuickLoading(cache) => cache.len(),
            Store::Bare(_) => self.digests.len(),
        }
    }

    /// Gives nanoseconds a key on each thread.
    pub fn round(&mut self, call: Call, threads: usize) -> Result<f64> {
        let mut run = |count| match call {
            Call::Read(read, draw) => self.reads(read, draw, threads, count),
            Call::Miss | Call::Mixed(_) | Call::Fetch(_) => self.traffic(call, threads, count),
            _ => self.inserts(threads, count, call == Call::InsertTail),
        };
        // Wins the processor's caches back from the other workers.
        run(STREAM / 2)?;
        run(STREAM)
    }

    fn reads(&mut self, read: Read, draw: Draw, threads: usize, count: usize) -> Result<f64> {
        let keys = self.digests.len() as u64;
        let passes = if matches!(draw, Draw::Few | Draw::One) {
            PASSES
        } else {
            1
        };
        let mut expected = 0_u64;
        let mut key = |_| {
            let id = match draw {
                Draw::Even => self.rng.u64(..keys),
                Draw::Zipf => (self.zipf.draw(&mut self.rng, keys) + self.hottest) % keys,
                Draw::Few => self.rng.u64(..FEW),
                Draw::One => 0,
            };
            expected = expected.wrapping_add(self.digests[id as usize].wrapping_mul(passes));
            Key::new(id)
        };
        let streams: Vec<Vec<_>> = (0..threads)
            .map(|_| (0..count).map(&mut key).collect())
            .collect();
        let (spent, sums) = timed(&streams, |keys| {
            sum((0..passes).map(|_| self.read(read, black_box(keys), digest)))
        });
        ensure!(
            sum(sums) == expected,
            "{read:?} missed a key or gave a wrong value"
        );
        Ok(spent / (count as u64 * passes) as f64)
    }

    fn inserts(&mut self, threads: usize, count: usize, tail: bool) -> Result<f64> {
        let mut entry = |_| {
            self.next_id += 1;
            let len = data::value_len(self.next_id);
            (Key::new(self.next_id), len as u16)
        };
        let streams: Vec<Vec<_>> = (0..threads)
            .map(|_| (0..count).map(&mut entry).collect())
            .collect();
        let source = black_box(vec![1; data::VALUE_LENS.end]);
        let insert = |&(key, len): &(Key, u16)| self.insert(key.as_ref(), &source[..len.into()]);
        let (spent, times) = timed(&streams, |entries| {
            if !tail {
                return entries.iter().all(insert).then(Vec::new);
            }
            let mut times = Vec::with_capacity(count);
            for entry in entries {
                let start = Instant::now();
                insert(entry).then(|| times.push(start.elapsed()))?;
            }
            Some(times)
        });
        let Some(times) = times.into_iter().collect::<Option<Vec<_>>>() else {
            bail!("an insert was refused or a load went wrong; raise --entries");
        };
        if !tail {
            return Ok(spent / count as f64);
        }
        let mut times = times.concat();
        let rank = times.len() * 999 / 1000;
        Ok(times.select_nth_unstable(rank).1.as_nanos() as f64)
    }

    #[inline]
    fn insert(&self, key: &[u8], value: &[u8]) -> bool {
        match &self.store {
            Store::Ringbin(cache) if self.fill.ttl => {
                return cache.insert_with_ttl(key, value, TTL).is_ok();
            }
            Store::Ringbin(cache) if self.fill.loading => {
                return cache.get_or_insert_with(key, || value) == value;
            }
            Store::Ringbin(cache) => return cache.insert(key, value).is_ok(),
            Store::QuickLoading(cache) => {
                let Ok(loaded) =
                    cache.get_or_insert_with(key, || Ok::<_, Infallible>(value.into()));
                return *loaded == *value;
            }
            Store::Quick(cache) => cache.insert(key.into(), value.into()),
            Store::QuickTimed(cache) => {
                cache.insert(key.into(), (value.into(), Instant::now() + TTL))
            }
            Store::Bare(_) => return false,
        }
        true
    }

    /// The sum of `take` over the values of `keys`. A miss adds nothing.
    fn read(&self, read: Read, keys: &[Key], take: impl Fn(&[u8]) -> u64) -> u64 {
        match (&self.store, read) {
            (Store::Ringbin(cache), Read::View) => each(keys, |key| cache.view(key, &take)),
            (Store::Ringbin(cache), Read::Get) => each(keys, |key| Some(take(&cache.get(key)?))),
            (Store::Ringbin(cache), Read::GetOrLoad) => each(keys, |key| {
                let Ok(value) = cache.get_or_load(key, || Ok::<Option<Vec<u8>>, Infallible>(None));
                Some(take(&value?))
            }),
            (Store::Ringbin(cache), Read::GetMany) => {
                let mut total = 0_u64;
                for batch in keys.chunks(BATCH) {
                    cache.get_many(batch, |_, value| {
                        total = total.wrapping_add(value.map_or(0, &take))
                    });
                }
                total
            }
            (Store::Quick(cache), _) => each(keys, |key| Some(take(&cache.get(key)?))),
            (Store::QuickLoading(cache), _) => each(keys, |key| Some(take(&cache.get(key)?))),
            // A batch needs only one reading of the clock.
            (Store::QuickTimed(cache), Read::GetMany) => sum(keys.chunks(BATCH).map(|batch| {
                let now = Instant::now();
                each(batch, |key| {
                    let (value, deadline) = cache.get(key)?;
                    (now < deadline).then(|| take(&value))
                })
            })),
            (Store::QuickTimed(cache), _) => each(keys, |key| {
                let (value, deadline) = cache.get(key)?;
                (Instant::now() < deadline).then(|| take(&value))
            }),
            (Store::Bare(bare), Read::Get) => each(keys, |key| {
                Some(take(&black_box(Bytes::copy_from_slice(bare.get(key)?))))
            }),
            (Store::Bare(bare), _) => each(keys, |key| bare.get(key).map(&take)),
        }
    }
}

/// Out of line, so that each call's loop is compiled apart from the others.
#[inline(never)]
fn each(keys: &[Key], read: impl Fn(&[u8]) -> Option<u64>) -> u64 {
    sum(keys.iter().map(|key| read(key.as_ref()).unwrap_or(0)))
}

#[inline]
pub fn sum(numbers: impl IntoIterator<Item = u64>) -> u64 {
    numbers.into_iter().fold(0, u64::wrapping_add)
}

/// Runs `job` on a thread for each stream. Gives the threads' mean nanoseconds, and their results.
pub fn timed<S: Sync, T: Send>(
    streams: &[Vec<S>],
    job: impl Fn(&[S]) -> T + Sync,
) -> (f64, Vec<T>) {
    let runs = together(streams.len(), |thread| {
        let start = Instant::now();
        let result = black_box(job(&streams[thread]));
        (start.elapsed().as_nanos() as f64, result)
    });
    let (times, results): (Vec<_>, Vec<_>) = runs.into_iter().unzip();
    (times.iter().sum::<f64>() / times.len() as f64, results)
}
