//! Other lengths of keys and values, other options and other calls, beside `quick_cache`.
//!
//! Both caches are in this process, with 256 MiB each, and take turns. Values have lengths that are spread
//! evenly on a logarithmic scale. For reads they fill three fifths of the capacity, up to 700,000 keys, and
//! a read looks at a byte of each line. Before inserts are timed, a cache has had three times its capacity.
//! `quick_cache` has none of ringbin's options, and holds as many entries. Build with `--features mimalloc`
//! to measure under that allocator.

use std::convert::Infallible;
use std::hint::black_box;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use bytes::Buf;
use fastrand::Rng;
use indicatif::ProgressBar;
use ringbin::{Builder, Cache, Policy};

use self::Call::{Get, GetEntry, GetOrLoad, Insert, InsertBuf, Load};
use super::calls::{KEYS, cells, headings};
use crate::calls::{STREAM, timed};
use crate::report::Report;
use crate::report::table::Table;
use crate::settings::Settings;

const CAPACITY: usize = 256 << 20;
const DAY: Duration = Duration::from_secs(24 * 3600);

#[derive(Clone, Copy, PartialEq)]
enum Call {
    Get,
    GetEntry,
    GetOrLoad,
    Insert,
    InsertBuf,
    /// A `get_or_load` that misses.
    Load,
}

/// The length of a key, and the least and the most of a value.
type Lens = [usize; 3];
type Setting = fn(Builder) -> Builder;

const SMALL: Lens = [40, 8, 2_000];
const LARGE: Lens = [40, 3 << 10, 1 << 20];
const PLAIN: Setting = |builder| builder;
const TIMED: Setting = |builder| builder.time_to_live(DAY);
const LRU: Setting = |builder| builder.policy(Policy::Lru);
const HEARD: Setting = |builder| builder.on_removal(|_, value, _| _ = black_box(value));

#[rustfmt::skip]
const ROWS: [(&str, Lens, Setting, Call); 22] = [
    ("`get`, key 8 B, value 8 B", [8, 8, 8], PLAIN, Get),
    ("`get`, key 100 B, value 200 B", [100, 200, 200], PLAIN, Get),
    ("`get`, key 8 B, value 2,000 B", [8, 2_000, 2_000], PLAIN, Get),
    ("insert, key 8 B, value 8 B", [8, 8, 8], PLAIN, Insert),
    ("insert, key 100 B, value 200 B", [100, 200, 200], PLAIN, Insert),
    ("small: `get`", SMALL, PLAIN, Get),
    ("small: `get`, time to live", SMALL, TIMED, Get),
    ("small: `get_entry`", SMALL, PLAIN, GetEntry),
    ("small: `get_or_load`, a hit", SMALL, PLAIN, GetOrLoad),
    ("small: insert", SMALL, PLAIN, Insert),
    ("large: `get`", LARGE, PLAIN, Get),
    ("large: `get`, time to live", LARGE, TIMED, Get),
    ("large: `get`, `Lru`", LARGE, LRU, Get),
    ("large: `get_or_load`, a hit", LARGE, PLAIN, GetOrLoad),
    ("large: insert", LARGE, PLAIN, Insert),
    ("large: insert, time to live", LARGE, TIMED, Insert),
    ("large: insert, `Lru`", LARGE, LRU, Insert),
    ("large: insert, with a listener", LARGE, HEARD, Insert),
    ("large: `insert_buf`", LARGE, PLAIN, InsertBuf),
    ("large: `get_or_load`, a miss", LARGE, PLAIN, Load),
    ("insert, value 16 KiB", [40, 16 << 10, 16 << 10], PLAIN, Insert),
    ("the same, with a listener", [40, 16 << 10, 16 << 10], HEARD, Insert),
];

type Quick = quick_cache::sync::Cache<Vec<u8>, Arc<[u8]>>;

/// Keys end to end, and the lengths of their values.
struct Stream(Vec<u8>, Vec<u32>);

impl Stream {
    fn new([key, least, most]: Lens, ids: impl Iterator<Item = u64>) -> Self {
        let mut stream = Self(Vec::new(), Vec::new());
        for id in ids {
            stream.0.resize(stream.0.len() + key - 8, b'k');
            stream.0.extend(id.to_le_bytes());
            let scale = (most as f64 / least as f64).powf(Rng::with_seed(id).f64());
            stream.1.push((least as f64 * scale) as u32);
        }
        stream
    }

    /// Says whether `call` gave the length of each value.
    #[inline(never)]
    fn each(&self, source: &[u8], call: impl Fn(&[u8], &[u8]) -> Option<usize>) -> bool {
        let mut entries = self.0.chunks(self.0.len() / self.1.len()).zip(&self.1);
        entries.all(|(key, &len)| call(key, &source[..len as usize]) == Some(len as usize))
    }

    fn on_ours(&self, cache: &Cache, call: Call, source: &[u8]) -> bool {
        match call {
            Get => self.each(source, |key, _| Some(read(&cache.get(key)?))),
            GetEntry => self.each(source, |key, _| Some(read(&cache.get_entry(key)?.value))),
            GetOrLoad | Load => self.each(source, |key, value| {
                let Ok(value) = cache.get_or_load(key, || Ok::<_, Infallible>(Some(value)));
                Some(read(&value?))
            }),
            Insert => self.each(source, |key, value| {
                cache.insert(key, value).ok().map(|()| value.len())
            }),
            InsertBuf => self.each(source, |key, value| {
                let pieces = value[..100].chain(&value[100..]);
                cache.insert_buf(key, pieces).ok().map(|()| value.len())
            }),
        }
    }

    fn on_theirs(&self, cache: &Quick, call: Call, source: &[u8]) -> bool {
        match call {
            Get | GetEntry => self.each(source, |key, _| Some(read(&cache.get(key)?))),
            GetOrLoad | Load => self.each(source, |key, value| {
                let Ok(value) = cache.get_or_insert_with(key, || Ok::<_, Infallible>(value.into()));
                Some(read(&value))
            }),
            Insert | InsertBuf => self.each(source, |key, value| {
                cache.insert(key.into(), value.into());
                Some(value.len())
            }),
        }
    }
}

#[inline(never)]
fn read(value: &[u8]) -> usize {
    black_box((value.iter().step_by(64)).fold(0, |sum, byte| sum ^ byte));
    value.len()
}

pub fn run(settings: &Settings, progress: &ProgressBar) -> Result<Report> {
    progress.inc_length((ROWS.len() * settings.threads.len()) as u64);
    // As in the workers: otherwise glibc would give the peer's large blocks back, and fault them in again.
    // SAFETY: it takes the allocator's lock.
    #[cfg(target_env = "gnu")]
    #[allow(unsafe_code)]
    unsafe {
        libc::mallopt(libc::M_TRIM_THRESHOLD, 1 << 30);
        libc::mallopt(libc::M_MMAP_THRESHOLD, 32 << 20);
    }
    let mut table = Table::new("in 256 MiB", headings(settings));
    let (source, mut rng) = (black_box(vec![1; LARGE[2]]), Rng::with_seed(1));
    for (name, lens, setting, call) in ROWS {
        progress.set_message(name);
        let sample = Stream::new(lens, 0..10_000).1;
        let mean =
            lens[0] + 16 + sample.iter().map(|&len| len as usize).sum::<usize>() / sample.len();
        let (fit, is_write) = (CAPACITY / mean, matches!(call, Insert | InsertBuf | Load));
        let keys = if is_write {
            3 * fit
        } else {
            KEYS.min(fit / 5 * 3)
        } as u64;

        let (ours, fill) = (
            setting(Cache::builder(CAPACITY)).build()?,
            Stream::new(lens, 0..keys),
        );
        ensure!(fill.on_ours(&ours, Insert, &source));
        let theirs = Quick::new(ours.len() * if is_write { 1 } else { 2 });
        fill.on_theirs(&theirs, Insert, &source);

        let (mut fresh, mut row) = (keys.., Vec::new());
        for &threads in &settings.threads {
            let mut times = [Vec::new(), Vec::new()];
            // The first two rounds only warm up.
            for turn in 0..2 * (settings.rounds + 2) {
                let (side, count) = (turn.div_ceil(2) % 2, STREAM.min(fit));
                let mut id = || {
                    fresh
                        .next()
                        .filter(|_| is_write)
                        .unwrap_or_else(|| rng.u64(..keys))
                };
                let stream = |_| vec![Stream::new(lens, (0..count).map(|_| id()))];
                let streams: Vec<_> = (0..threads).map(stream).collect();
                let (nanos, outcomes) = timed(&streams, |stream| match side {
                    0 => stream[0].on_ours(&ours, call, &source),
                    _ => stream[0].on_theirs(&theirs, call, &source),
                });
                ensure!(!outcomes.contains(&false), "{name}: a miss or a refusal");
                times[side].extend((turn >= 4).then_some(nanos / count as f64));
            }
            row.extend(cells(&times[0], [&times[0], &times[1]]));
            progress.inc(1);
        }
        table.row(name, row);
    }
    let mut report = Report::default();
    report.add(table);
    Ok(report)
}
