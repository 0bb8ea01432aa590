//! ringbin, with default settings but for its policy.

use std::hint::black_box;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use anyhow::Result;
use ringbin::{Cache, Policy};

use super::Store;
use crate::common::keys::Key;
use crate::common::phases;
use crate::contender::{Fit, Shape};

pub struct Ringbin {
    pub cache: Cache,
    /// The clock under [`Fit::Exact`]: a trace has no times, so a request takes a millisecond.
    millis: Arc<AtomicU64>,
}

impl Ringbin {
    pub fn new(policy: Policy, shape: Shape) -> Result<Self> {
        /// So much that `max_entries` is the only limit that binds.
        const AMPLE_OVERHEAD: usize = 256;
        const AMPLE_MINIMUM: usize = 1 << 20;
        /// The fewest bytes that this gives a cache, for the smallest of trial runs.
        const MINIMUM: usize = 64 << 10;

        let millis = Arc::new(AtomicU64::new(0));
        let builder = if shape.fit == Fit::Exact {
            let millis = Arc::clone(&millis);
            Cache::builder(AMPLE_MINIMUM + shape.room() * (shape.entry_len() + AMPLE_OVERHEAD))
                .max_entries(shape.room())
                .clock(move || Duration::from_millis(millis.load(Ordering::Relaxed)))
        } else {
            let capacity = shape.room() as f64 * bytes_per_entry(policy, shape)?;
            Cache::builder(MINIMUM.max(capacity as usize))
        };
        let cache = builder
            .policy(policy)
            .huge_pages(shape.huge_pages)
            .build()?;
        Ok(Self { cache, millis })
    }
}

/// ringbin is sized in bytes and its peers in entries, so a small cache finds the exchange rate.
fn bytes_per_entry(policy: Policy, shape: Shape) -> Result<f64> {
    const SEGMENTS: usize = 4;
    /// As in a cache of 128 MiB.
    const SEGMENT_LEN: usize = 512 << 10;

    let builder = Cache::builder(SEGMENTS * SEGMENT_LEN).segments(SEGMENTS);
    let sample = builder.policy(policy).build()?;
    phases::churn(&sample, shape.value_len, 0);
    Ok(shape.entry_len() as f64 + phases::overhead(&sample))
}

impl Store for Ringbin {
    fn get(&self, key: &Key, out: &mut Vec<u8>) -> bool {
        self.cache.get_into(key, out).is_some()
    }

    fn insert(&self, key: &Key, value: &[u8]) {
        self.cache
            .insert(key, value)
            .expect("the entry is far smaller than a segment");
    }

    fn get_many(&self, keys: &[Key], out: &mut Vec<u8>) -> usize {
        let mut hits = 0;
        self.cache.get_many(keys, |_, value| {
            if let Some(value) = value {
                out.clear();
                out.extend_from_slice(value);
                black_box(&out);
                hits += 1;
            }
        });
        hits
    }

    fn pause(&self) {
        self.millis.fetch_add(1, Ordering::Relaxed);
    }
}
