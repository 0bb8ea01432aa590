//! What each key may hold, however the threads interleave.
//!
//! A key has a source, whose version goes up before each write or removal. One thread writes the
//! key; any may load it. Once a write has returned, no read may begin and give an older version.

use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Mutex, MutexGuard};
use std::time::Duration;

use ringbin::Cache;

use super::held::Held;
use super::worker::THREADS;
use crate::common::*;

/// The keys that are written.
pub const KEYS: usize = 1 << 17;

/// Further keys, which never change and so may be restored from a file at any time.
pub const ARCHIVED: usize = 500;

/// The head of a value: its version, doubled, and one more if a loader made it.
pub type Stamp = u32;

pub fn value(number: usize, stamp: Stamp, len: usize) -> Vec<u8> {
    [&stamp.to_le_bytes()[..], &sealed(number, stamp as u8, len)].concat()
}

/// Panics unless `value` is whole, and this key's.
#[track_caller]
pub fn stamp_of(key: &[u8], value: &[u8]) -> Stamp {
    let (head, rest) = value.split_first_chunk().expect("a stamp");
    let stamp = Stamp::from_le_bytes(*head);
    let (number, len) = (number(key), rest.len());
    assert!(
        rest == sealed(number, stamp as u8, len),
        "key {number} has {len} wrong bytes"
    );
    stamp
}

pub fn archive(folder: &Path) -> PathBuf {
    folder.join("archive")
}

pub fn write_archive(folder: &Path) {
    let cache = Cache::new(MIB).unwrap();
    let entries = (KEYS..KEYS + ARCHIVED).map(|n| (key(n), value(n, 0, n % 200)));
    cache.insert_many(entries).unwrap();
    assert_eq!(cache.save(archive(folder)).unwrap(), ARCHIVED);
}

#[derive(Clone, Copy)]
struct State {
    source: Stamp,
    /// The last write that has returned.
    settled: Stamp,
    /// The millisecond by which that write's value has expired.
    due: u64,
}

pub struct Truth {
    keys: Vec<Mutex<State>>,
    millis: AtomicU64,
    /// What each thread has read and not let go of. It lasts from one cache to the next.
    pub held: [Held; THREADS],
}

/// The oldest that a read may give, taken before the read begins.
#[derive(Clone, Copy)]
pub struct Floor(Stamp);

impl Truth {
    pub fn new() -> Self {
        let state = State {
            source: 0,
            settled: 0,
            due: u64::MAX,
        };
        Self {
            keys: (0..KEYS + ARCHIVED).map(|_| Mutex::new(state)).collect(),
            millis: AtomicU64::new(0),
            held: std::array::from_fn(|thread| Held::new(thread as u64)),
        }
    }

    fn state(&self, number: usize) -> MutexGuard<'_, State> {
        self.keys[number].lock().unwrap()
    }

    pub fn now(&self) -> Duration {
        ms(self.millis.load(SeqCst))
    }

    pub fn tick(&self) {
        self.millis.fetch_add(1, SeqCst);
    }

    pub fn begin_write(&self, number: usize) -> Stamp {
        let mut state = self.state(number);
        state.source += 2;
        state.source
    }

    pub fn end_write(&self, number: usize, ttl: Option<Duration>) {
        let mut state = self.state(number);
        state.settled = state.source;
        state.due = ttl.map_or(u64::MAX, |ttl| (self.now() + ttl).as_millis() as u64);
    }

    pub fn forget_deadline(&self, number: usize) {
        self.state(number).due = u64::MAX;
    }

    pub fn stamp_to_load(&self, number: usize) -> Stamp {
        self.state(number).source + 1
    }

    pub fn floor(&self, number: usize) -> Floor {
        let now = self.millis.load(SeqCst);
        let state = self.state(number);
        Floor(state.settled + Stamp::from(now >= state.due))
    }

    #[track_caller]
    pub fn check(&self, number: usize, Floor(floor): Floor, value: &[u8]) {
        let stamp = stamp_of(&key(number), value);
        let allowed = floor..=self.stamp_to_load(number);
        assert!(
            allowed.contains(&stamp),
            "key {number} gave {stamp}, not one of {allowed:?}"
        );
    }
}
