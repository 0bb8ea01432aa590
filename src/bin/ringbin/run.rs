//! One cache, and what the log's requests do to it.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use bytes::Bytes;
use memmap2::MmapOptions;
use ringbin::{Builder, Cache, Policy, Update};

use crate::log::{Op, Request};
use crate::sample::Sample;
use crate::units;

/// Any fixed seed makes runs repeatable.
const HASH_SEED: u64 = 0;

/// The first byte of a value whose size is a guess. All other bytes are zero.
const GUESSED: u8 = 1;

/// Takes a log's requests, in order.
pub trait Consumer: Send {
    fn apply(&mut self, request: &Request);
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Config {
    pub policy: Policy,
    pub capacity: usize,
    pub max_entries: Option<usize>,
    pub max_payload: Option<usize>,
    pub max_entry_size: Option<usize>,
    pub segments: Option<usize>,
    /// A cache that is too large to run is stood in for by a part of it, with that part of the keys.
    pub sample: Sample,
}

impl Config {
    pub fn memory(&self) -> usize {
        self.sample.shrink(self.capacity)
    }
}

impl fmt::Display for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} in {}", self.policy, units::size(self.capacity))
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Counts {
    pub hits: u64,
    pub misses: u64,
    pub writes: u64,
    pub deletes: u64,
    /// Inserts that the cache refused, after a miss or for a write.
    pub too_large: u64,
    hit_bytes: u128,
    missed_bytes: u128,
}

impl Counts {
    /// Reads only: a write neither hits nor misses.
    pub fn requests(&self) -> u64 {
        self.hits + self.misses
    }

    pub fn hit_ratio(&self) -> f64 {
        self.hits as f64 / self.requests().max(1) as f64
    }

    pub fn byte_hit_ratio(&self) -> f64 {
        self.hit_bytes as f64 / (self.hit_bytes + self.missed_bytes).max(1) as f64
    }

    /// Brings an estimate down to the log's own ceiling, which a lucky sample can pass.
    pub fn cap(&mut self, hit_ratio: f64, byte_hit_ratio: f64) {
        let (requests, bytes) = (self.requests(), self.hit_bytes + self.missed_bytes);
        self.hits = self.hits.min((hit_ratio * requests as f64) as u64);
        self.misses = requests - self.hits;
        self.hit_bytes = self.hit_bytes.min((byte_hit_ratio * bytes as f64) as u128);
        self.missed_bytes = bytes - self.hit_bytes;
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Outcome {
    pub config: Config,
    pub counts: Counts,
    pub segments: usize,
    pub max_entry_size: usize,
    pub stats: ringbin::Stats,
}

pub struct Run {
    config: Config,
    cache: Cache,
    /// The log's time in nanoseconds, which the cache reads as its clock.
    now: Arc<AtomicU64>,
    values: Values,
    counts: Counts,
    /// Those of all keys, in the sample or not.
    reads: u64,
}

impl Run {
    pub fn new(config: Config) -> Result<Self> {
        let now = Arc::new(AtomicU64::new(0));
        let clock = Arc::clone(&now);
        let mut builder = Cache::builder(config.memory())
            .policy(config.policy)
            .hash_seed(HASH_SEED)
            .clock(move || Duration::from_nanos(clock.load(Relaxed)));
        type Setter = fn(Builder, usize) -> Builder;
        for (value, set) in [
            (config.max_entries, Builder::max_entries as Setter),
            (config.max_payload, Builder::max_payload),
            (config.max_entry_size, Builder::max_entry_size),
            (config.segments, Builder::segments),
        ] {
            if let Some(value) = value {
                builder = set(builder, value);
            }
        }
        let cache = builder
            .build()
            .map_err(|error| anyhow!("cannot build {config}: {error}"))?;
        Ok(Self {
            config,
            values: Values::new(cache.max_entry_size())?,
            cache,
            now,
            counts: Counts::default(),
            reads: 0,
        })
    }

    pub fn finish(self) -> Outcome {
        let (sample, mut counts, mut stats) = (self.config.sample, self.counts, self.cache.stats());
        // A few hot keys would sway the sample's hits, but each key has few misses.
        let Counts {
            misses,
            writes,
            deletes,
            too_large,
            ..
        } = &mut counts;
        let ringbin::Stats {
            evictions,
            expirations,
            entries,
            payload_bytes,
            ..
        } = &mut stats;
        for count in [
            misses,
            writes,
            deletes,
            too_large,
            evictions,
            expirations,
            entries,
            payload_bytes,
        ] {
            *count = sample.scale(*count);
        }
        counts.misses = if counts.hits > 0 {
            counts.misses.min(self.reads)
        } else {
            self.reads
        };
        counts.hits = self.reads - counts.misses;
        Outcome {
            config: self.config,
            counts,
            segments: self.cache.segments(),
            max_entry_size: self.cache.max_entry_size(),
            stats,
        }
    }

    fn read(&mut self, request: &Request) {
        let key = request.key;
        let look = |value: &[u8]| {
            (
                key.as_ref().len() + value.len(),
                value.first() == Some(&GUESSED),
            )
        };
        let Some((held, was_guess)) = self.cache.view(key, look) else {
            self.counts.misses += 1;
            self.counts.missed_bytes += u128::from(request.size);
            if request.op == Op::Fetch {
                self.store(request);
            }
            return;
        };
        self.counts.hits += 1;
        self.counts.hit_bytes += u128::from(if request.is_guess {
            held as u64
        } else {
            request.size
        });
        if was_guess && !request.is_guess && request.op == Op::Fetch {
            self.rewrite(request);
        }
    }

    fn write(&mut self, request: &Request) {
        let applies = match request.op {
            Op::Add => !self.cache.contains_key(request.key),
            Op::Replace => self.cache.contains_key(request.key),
            _ => true,
        };
        if applies {
            self.store(request);
        }
    }

    fn store(&mut self, request: &Request) {
        let stored = self
            .values
            .of(request)
            .is_some_and(|value| match request.ttl {
                Some(ttl) => self.cache.insert_with_ttl(request.key, value, ttl).is_ok(),
                None => self.cache.insert(request.key, value).is_ok(),
            });
        if !stored {
            self.refuse(request);
        }
    }

    /// Stores the entry, and keeps any deadline.
    fn rewrite(&mut self, request: &Request) {
        let update = |value| self.cache.update(request.key, |_| Update::Set(value)).ok();
        if self.values.of(request).and_then(update).is_none() {
            self.refuse(request);
        }
    }

    fn extend(&mut self, request: &Request) {
        let mut fits = true;
        let result = self.cache.update(request.key, |old| {
            let Some(old) = old else {
                return Update::Keep;
            };
            let new = self
                .values
                .get(request.size.saturating_add(old.len() as u64), false);
            fits = new.is_some();
            new.map_or(Update::Keep, Update::Set)
        });
        if !fits || result.is_err() {
            self.refuse(request);
        }
    }

    /// An application would not go on serving the value that it failed to overwrite.
    fn refuse(&mut self, request: &Request) {
        self.counts.too_large += 1;
        self.cache.remove(request.key);
    }
}

impl Consumer for Run {
    fn apply(&mut self, request: &Request) {
        self.reads += u64::from(matches!(request.op, Op::Fetch | Op::Probe));
        if request.op != Op::Clear && !self.config.sample.has(request.key) {
            return;
        }
        self.now.store(
            u64::try_from(request.time.as_nanos()).unwrap_or(u64::MAX),
            Relaxed,
        );
        match request.op {
            Op::Fetch | Op::Probe => return self.read(request),
            Op::Set | Op::Add | Op::Replace => self.write(request),
            Op::Rewrite => self.rewrite(request),
            Op::Extend => self.extend(request),
            Op::Expire => _ = self.cache.set_ttl(request.key, request.ttl),
            Op::Delete => _ = self.cache.remove(request.key),
            Op::Clear => self.cache.clear(),
        }
        match request.op {
            Op::Delete | Op::Clear => self.counts.deletes += 1,
            _ => self.counts.writes += 1,
        }
    }
}

/// [`GUESSED`] and then zeros, which every value is a slice of. Zeros that are only read take no
/// memory.
struct Values(Bytes);

impl Values {
    fn new(longest: usize) -> Result<Self> {
        let map = MmapOptions::new()
            .len(1 + longest)
            .no_reserve_swap()
            .map_anon();
        let mut map = map.context("out of memory; allow more, or lower --memory-budget")?;
        map[0] = GUESSED;
        Ok(Self(Bytes::from_owner(map)))
    }

    fn of(&self, request: &Request) -> Option<Bytes> {
        let len = request
            .size
            .saturating_sub(request.key.as_ref().len() as u64);
        self.get(len.max(request.is_guess.into()), request.is_guess)
    }

    /// `None` if no cache of this size could take it: a log may claim any size at all.
    fn get(&self, len: u64, is_guess: bool) -> Option<Bytes> {
        let len = usize::try_from(len)
            .ok()
            .filter(|&len| len < self.0.len())?;
        let start = usize::from(!is_guess);
        Some(self.0.slice(start..start + len))
    }
}
