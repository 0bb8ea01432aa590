//! The log's working set, and the hits of a cache that never evicts.
//!
//! It is exact for a log with few keys. With more it follows a sample of them, chosen by hash and
//! halved whenever it is full, as in SHARDS (Waldspurger and others, FAST 2015).

use std::collections::HashMap;
use std::time::Duration;

use crate::log::{Key, Op, Request};
use crate::run::Consumer;
use crate::sample::Sample;

/// Keeps the error in the misses near half a percent of them, in a few megabytes.
const MOST_KEYS: usize = 100_000;

#[derive(Clone, Copy)]
struct Entry {
    size: u64,
    is_guess: bool,
    deadline: Duration,
}

pub struct Survey {
    sample: Sample,
    entries: HashMap<Key, Entry>,
    /// The sizes of `entries`, with those that have expired unseen.
    bytes: u128,
    reads: u64,
    read_bytes: f64,
    /// These and the peaks are for all keys, scaled up from the sample.
    misses: u64,
    missed_bytes: f64,
    pub peak_keys: u64,
    pub peak_bytes: u64,
    pub largest_hit: u64,
}

impl Survey {
    pub fn new() -> Self {
        Self {
            sample: Sample::ALL,
            entries: HashMap::with_capacity(MOST_KEYS),
            bytes: 0,
            reads: 0,
            read_bytes: 0.0,
            misses: 0,
            missed_bytes: 0.0,
            peak_keys: 0,
            peak_bytes: 0,
            largest_hit: 0,
        }
    }

    pub fn is_exact(&self) -> bool {
        self.sample == Sample::ALL
    }

    pub fn hit_ratio(&self) -> f64 {
        self.reads.saturating_sub(self.misses) as f64 / self.reads.max(1) as f64
    }

    pub fn byte_hit_ratio(&self) -> f64 {
        (self.read_bytes - self.missed_bytes).max(0.0) / self.read_bytes.max(1.0)
    }

    /// The entry that `request` leaves in the place of `old`.
    fn step(&mut self, request: &Request, old: Option<Entry>) -> Option<Entry> {
        let Request { size, is_guess, .. } = *request;
        let deadline = request
            .time
            .saturating_add(request.ttl.unwrap_or(Duration::MAX));
        let new = Entry {
            size,
            is_guess,
            deadline,
        };
        let resized = |old: Entry| Entry {
            deadline: old.deadline,
            ..new
        };
        if let Op::Fetch | Op::Probe = request.op {
            let weight = self.sample.scale(1);
            if let Some(old) = old {
                self.largest_hit = self.largest_hit.max(old.size);
                // A hit of unknown size counts for what is held.
                if is_guess {
                    self.read_bytes += weight as f64 * (old.size as f64 - size as f64);
                }
            } else {
                self.misses += weight;
                self.missed_bytes += weight as f64 * size as f64;
            }
        }
        match (request.op, old) {
            (Op::Fetch, Some(old)) if old.is_guess && !is_guess => Some(resized(old)),
            (Op::Rewrite, Some(old)) => Some(resized(old)),
            (Op::Fetch | Op::Add | Op::Rewrite, None) | (Op::Set, _) | (Op::Replace, Some(_)) => {
                Some(new)
            }
            (Op::Extend, Some(old)) => Some(Entry {
                size: old.size.saturating_add(size),
                ..old
            }),
            (Op::Expire, Some(old)) => Some(Entry { deadline, ..old }),
            (Op::Delete, _) => None,
            _ => old,
        }
    }

    fn halve(&mut self) {
        self.sample = self.sample.halved();
        // A fresh table, since one with many removals would grow.
        let kept: Vec<_> = self
            .entries
            .drain()
            .filter(|it| self.sample.has(it.0))
            .collect();
        self.bytes = kept.iter().map(|it| u128::from(it.1.size)).sum();
        self.entries.extend(kept);
    }
}

impl Consumer for Survey {
    fn apply(&mut self, request: &Request) {
        if let Op::Fetch | Op::Probe = request.op {
            self.reads += 1;
            self.read_bytes += request.size as f64;
        }
        if request.op == Op::Clear {
            self.entries.clear();
            self.bytes = 0;
        } else if self.sample.has(request.key) {
            let old = self.entries.remove(&request.key);
            self.bytes -= old.map_or(0, |old| old.size.into());
            if let Some(new) = self.step(request, old.filter(|old| request.time < old.deadline)) {
                self.bytes += u128::from(new.size);
                self.entries.insert(request.key, new);
            }
            let bytes = u64::try_from(self.bytes).unwrap_or(u64::MAX);
            self.peak_bytes = self.peak_bytes.max(self.sample.scale(bytes));
            self.peak_keys = self
                .peak_keys
                .max(self.sample.scale(self.entries.len() as u64));
            if self.entries.len() == MOST_KEYS {
                self.halve();
            }
        }
    }
}
