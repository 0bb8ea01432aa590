//! Drives one cache that is limited in bytes, with values of up to a mebibyte or so.

use std::hint::black_box;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use fastrand::Rng;
use serde::{Deserialize, Serialize};

use crate::calls::{Key, sum};
use crate::common::threads::together;
use crate::contender::Contender;
use crate::rig::CHUNK;

/// The length of a small value, which does not vary.
pub const SMALL: usize = 100;
const MEAN_KEY_LEN: usize = 24;
const LINE: usize = 64;

/// The large values that stand beside small ones have equal bytes around each of these lengths.
const BESIDE: [usize; 3] = [16 << 10, 128 << 10, 1 << 20];
/// Their ids start here, and those of keys that are never inserted start higher still.
const FIRST_BESIDE: u64 = 1 << 62;
const FIRST_ABSENT: u64 = 1 << 63;

/// Keys are made off the clock, in batches that grow until one takes this long or has [`CHUNK`].
const BATCH_TIME: Duration = Duration::from_micros(500);

/// What a cache holds.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Fill {
    pub capacity: usize,
    /// The mean length of a value.
    pub len: usize,
    /// How many times its capacity it is given before inserts are timed. With none it has room to
    /// spare, for reads.
    pub turnover: usize,
    /// Whether a further tenth of the capacity is kept in large values, which are never timed.
    pub mixed: bool,
}

impl Fill {
    /// The number of entries whose keys and values add up to the capacity.
    fn entries(self) -> usize {
        self.capacity / (MEAN_KEY_LEN + self.len)
    }

    /// The number of entries that are inserted for reads. Small ones leave room for their overhead
    /// and for the large values beside them.
    pub fn keys(self) -> usize {
        match self.len {
            SMALL => self.entries() / 2,
            _ => self.entries() * 3 / 4,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Call {
    /// A `get` that hits, and a read of the first byte and the last.
    Ends,
    /// A `get` that hits, and a read of one byte in every cache line.
    Lines,
    Miss,
    Insert,
}

#[derive(Clone)]
struct ByteWeight;

impl quick_cache::Weighter<Box<[u8]>, Arc<[u8]>> for ByteWeight {
    fn weight(&self, key: &Box<[u8]>, value: &Arc<[u8]>) -> u64 {
        (key.len() + value.len()) as u64
    }
}

enum Store {
    Ringbin(ringbin::Cache),
    Quick(quick_cache::sync::Cache<Box<[u8]>, Arc<[u8]>, ByteWeight>),
}

/// A key and the length of its value.
type Entry = (Key, usize);

pub struct Bench {
    store: Store,
    fill: Fill,
    /// Every value is a prefix of this, which is all ones.
    source: Vec<u8>,
    /// The ids that reads ask for.
    readable: Vec<u64>,
    /// The large values of a mixed fill.
    beside: Vec<Entry>,
    /// The fewest bytes of them that were left after a turn.
    fewest_beside: usize,
    /// Counts the streams of keys, so that each turn has new ones, and the same for every cache.
    streams: u64,
    /// The number of threads that last turned the cache over.
    writers: usize,
}

impl Bench {
    /// Makes and fills a cache.
    pub fn new(contender: Contender, fill: Fill) -> Result<Self> {
        let store = match contender {
            Contender::RINGBIN => Store::Ringbin(ringbin::Cache::new(fill.capacity)?),
            Contender::QuickCache => Store::Quick(quick_cache::sync::Cache::with_weighter(
                fill.entries(),
                fill.capacity as u64,
                ByteWeight,
            )),
            _ => bail!("{contender} is not set up for large values"),
        };
        let lens = BESIDE.into_iter().filter(|_| fill.mixed);
        let each = fill.capacity / 10 / BESIDE.len();
        let lens = lens.flat_map(|len| std::iter::repeat_n(len, each / len));
        let beside = (FIRST_BESIDE..).zip(lens).map(|(id, len)| entry(id, len));
        let mut bench = Self {
            store,
            fill,
            source: black_box(vec![1; 2 * fill.len.max(BESIDE[BESIDE.len() - 1])]),
            readable: Vec::new(),
            beside: beside.collect(),
            fewest_beside: usize::MAX,
            streams: 0,
            writers: 1,
        };
        if fill.turnover > 0 {
            bench.churn(1, fill.turnover * fill.entries())?;
        } else {
            bench.keep_beside()?;
            bench.insert_ids(0..fill.keys() as u64)?;
            bench.keep_beside()?;
        }
        Ok(bench)
    }

    /// The ids that were inserted for reads and are gone, as some may be from a crowded shard.
    pub fn lost(&self) -> Vec<u64> {
        let ids = 0..self.fill.keys() as u64;
        ids.filter(|&id| !self.holds(entry(id, self.fill.len)))
            .collect()
    }

    /// Lets reads ask for every id but those in `lost`, which is sorted.
    pub fn read_all_but(&mut self, lost: &[u64]) {
        let ids = 0..self.fill.keys() as u64;
        self.readable = ids.filter(|id| lost.binary_search(id).is_err()).collect();
    }

    /// The smallest share of the capacity that the large values of a mixed fill had after a turn.
    pub fn least_share(&self) -> f64 {
        self.fewest_beside as f64 / self.fill.capacity as f64
    }

    /// Gives nanoseconds a call on each thread, over a turn that lasts `time`.
    pub fn round(&mut self, call: Call, threads: usize, time: Duration) -> Result<f64> {
        // A new thread has a new arena in the allocator. Timing its growth would wrong the peer.
        if call == Call::Insert && threads != self.writers {
            self.churn(threads, self.fill.entries() / 2)?;
            self.writers = threads;
        }
        // Wins the processor's caches back from the other workers.
        self.turn(call, threads, time / 3)?;
        self.keep_beside()?;
        let nanos = self.turn(call, threads, time)?;
        self.fewest_beside = self.fewest_beside.min(self.keep_beside()?);
        Ok(nanos)
    }

    fn turn(&mut self, call: Call, threads: usize, time: Duration) -> Result<f64> {
        let first_id = self.new_streams(threads);
        let runs = together(threads, |thread| {
            let mut rng = Rng::with_seed(first_id(thread));
            let mut fresh = first_id(thread);
            let (mut batch, mut batch_len) = (Vec::with_capacity(CHUNK), 1);
            let (mut calls, mut spent, begun) = (0, Duration::ZERO, Instant::now());
            while calls == 0 || begun.elapsed() < time {
                let ids = (0..batch_len).map(|_| {
                    fresh += 1;
                    match call {
                        Call::Ends | Call::Lines => self.readable[rng.usize(..self.readable.len())],
                        Call::Miss => FIRST_ABSENT + fresh,
                        Call::Insert => fresh,
                    }
                });
                batch.clear();
                batch.extend(ids.map(|id| entry(id, self.fill.len)));
                let start = Instant::now();
                let total = black_box(self.run(call, black_box(&batch)));
                let took = start.elapsed();
                ensure!(
                    total == sum(batch.iter().map(|&(_, len)| expected(call, len))),
                    "{call:?} failed or gave a wrong value in {:?}",
                    self.fill,
                );
                (calls, spent) = (calls + batch_len, spent + took);
                if took < BATCH_TIME {
                    batch_len = CHUNK.min(2 * batch_len);
                }
            }
            Ok(spent.as_nanos() as f64 / calls as f64)
        });
        Ok(runs.into_iter().sum::<Result<f64>>()? / threads as f64)
    }

    /// Inserts about `count` new entries, off the clock.
    fn churn(&mut self, threads: usize, count: usize) -> Result<()> {
        // Often enough that a large value is read while it is still on probation.
        let step = (self.fill.entries() / 32).max(threads);
        for _ in 0..count.div_ceil(step) {
            self.keep_beside()?;
            let first_id = self.new_streams(threads);
            let ids = |thread| first_id(thread)..first_id(thread) + (step / threads) as u64;
            let runs = together(threads, |thread| self.insert_ids(ids(thread)));
            runs.into_iter().collect::<Result<()>>()?;
        }
        Ok(())
    }

    /// Gives each thread the first of a range of ids that nothing has used.
    fn new_streams(&mut self, threads: usize) -> impl Fn(usize) -> u64 + use<> {
        let first = self.streams + 1;
        self.streams += threads as u64;
        move |thread| (first + thread as u64) << 32
    }

    /// Reads the large values of a mixed fill so that they stay, and puts back any that are gone.
    /// Gives the bytes of those that were there.
    fn keep_beside(&self) -> Result<usize> {
        let mut held = 0;
        for &entry in &self.beside {
            if self.holds(entry) {
                held += entry.1;
            } else {
                self.insert(entry)?;
            }
        }
        Ok(held)
    }

    fn holds(&self, entry: Entry) -> bool {
        self.run(Call::Ends, &[entry]) != 0
    }

    fn insert_ids(&self, mut ids: Range<u64>) -> Result<()> {
        ids.try_for_each(|id| self.insert(entry(id, self.fill.len)))
    }

    fn insert(&self, entry: Entry) -> Result<()> {
        let stored = self.run(Call::Insert, &[entry]) != 0;
        ensure!(stored, "a value of {} bytes was refused", entry.1);
        Ok(())
    }

    /// Makes the call for each entry, and gives a sum that [`expected`] predicts.
    fn run(&self, call: Call, entries: &[Entry]) -> u64 {
        match (&self.store, call) {
            (Store::Ringbin(cache), Call::Ends | Call::Miss) => {
                each(entries, |key, _| Some(ends(&cache.get(key)?)))
            }
            (Store::Quick(cache), Call::Ends | Call::Miss) => {
                each(entries, |key, _| Some(ends(&cache.get(key)?)))
            }
            (Store::Ringbin(cache), Call::Lines) => {
                each(entries, |key, _| Some(lines(&cache.get(key)?)))
            }
            (Store::Quick(cache), Call::Lines) => {
                each(entries, |key, _| Some(lines(&cache.get(key)?)))
            }
            (Store::Ringbin(cache), Call::Insert) => each(entries, |key, len| {
                cache.insert(key, &self.source[..len]).ok().map(|_| 1)
            }),
            (Store::Quick(cache), Call::Insert) => each(entries, |key, len| {
                cache.insert(key.into(), self.source[..len].into());
                Some(1)
            }),
        }
    }
}

/// The entry numbered `id`. Unless it is small, its length is within a quarter of `mean`.
fn entry(id: u64, mean: usize) -> Entry {
    let len = match mean {
        SMALL => SMALL,
        _ => Rng::with_seed(id).usize(mean - mean / 4..=mean + mean / 4),
    };
    (Key::new(id), len)
}

/// Out of line, so that each call's loop is compiled apart from the others.
#[inline(never)]
fn each(entries: &[Entry], call: impl Fn(&[u8], usize) -> Option<u64>) -> u64 {
    let call = |(key, len): &Entry| call(key.as_ref(), *len).unwrap_or(0);
    sum(entries.iter().map(call))
}

#[inline]
fn ends(value: &[u8]) -> u64 {
    value.len() as u64 + u64::from(value[0]) + u64::from(value[value.len() - 1])
}

/// A value need not start on a line, so only its last byte is sure to lie in its last line.
/// This is out of line so that both caches run the very same loop.
#[inline(never)]
fn lines(value: &[u8]) -> u64 {
    let bytes = value.iter().step_by(LINE).map(|&byte| u64::from(byte));
    value.len() as u64 + sum(bytes) + u64::from(value[value.len() - 1])
}

/// What a call adds to the sum, for a value of `len` ones.
fn expected(call: Call, len: usize) -> u64 {
    match call {
        Call::Ends => len as u64 + 2,
        Call::Lines => (len + len.div_ceil(LINE)) as u64 + 1,
        Call::Miss => 0,
        Call::Insert => 1,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_read_that_misses_ends_the_run() {
        let fill = Fill {
            capacity: 4 << 20,
            len: 1 << 10,
            turnover: 0,
            mixed: false,
        };
        for contender in [Contender::RINGBIN, Contender::QuickCache] {
            let mut bench = Bench::new(contender, fill).unwrap();
            bench.read_all_but(&bench.lost());
            for call in [Call::Ends, Call::Lines, Call::Miss] {
                bench.round(call, 2, Duration::from_millis(3)).unwrap();
            }
            bench.readable = vec![FIRST_ABSENT];
            assert!(bench.round(Call::Ends, 1, Duration::ZERO).is_err());
        }
    }
}
