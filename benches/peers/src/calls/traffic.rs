//! Misses, writes among reads, and loads among hits.

use std::convert::Infallible;
use std::hint::black_box;

use anyhow::{Result, ensure};

use super::data::{self, Key, VALUE_LENS, digest};
use super::{Bench, Call, Store, timed};

/// A key, and the length of the value to write or to load. Zero means a plain read.
type Step = (Key, u16);

impl Bench {
    pub(super) fn traffic(&mut self, call: Call, threads: usize, count: usize) -> Result<f64> {
        let (rng, keys) = (&mut self.rng, self.keys);
        let mut step = |_| match call {
            Call::Mixed(percent) => {
                let id = (self.zipf.draw(rng, keys) + self.hottest) % keys;
                let len = rng.usize(VALUE_LENS) * usize::from(rng.u8(..100) < percent);
                (Key::new(id), len as u16)
            }
            Call::Fetch(times) => {
                // Beyond any key of the fill.
                let id = (1 << 40) + self.zipf.draw(rng, times * keys);
                (Key::new(id), data::value_len(id) as u16)
            }
            _ => (Key::new(rng.u64(1 << 50..)), 0),
        };
        let streams: Vec<Vec<Step>> = (0..threads)
            .map(|_| (0..count).map(&mut step).collect())
            .collect();
        let source = black_box([1; VALUE_LENS.end]);
        let (spent, served) = timed(&streams, |steps| self.serve(call, steps, &source));
        let expected = if call == Call::Miss { 0 } else { count };
        ensure!(
            served.iter().all(|&it| it == expected),
            "{call:?} served {served:?} of {count}"
        );
        Ok(spent / count as f64)
    }

    /// Gives the number of steps that stored a value, or read one to its end.
    fn serve(&self, call: Call, steps: &[Step], source: &[u8]) -> usize {
        let read = |value: &[u8]| black_box(digest(value)) != 0;
        match (&self.store, call) {
            (Store::Ringbin(cache), Call::Fetch(_)) => each(steps, source, |key, value| {
                read(&cache.get_or_insert_with(key, || value))
            }),
            (Store::QuickLoading(cache), _) => each(steps, source, |key, value| {
                let Ok(value) = cache.get_or_insert_with(key, || Ok::<_, Infallible>(value.into()));
                read(&value)
            }),
            (Store::Ringbin(cache), _) => each(steps, source, |key, value| match value {
                [] => cache.get(key).is_some_and(|it| read(&it)),
                _ => cache.insert(key, value).is_ok(),
            }),
            (Store::Quick(cache), _) => each(steps, source, |key, value| match value {
                [] => cache.get(key).is_some_and(|it| read(&it)),
                _ => self.insert(key, value),
            }),
            (Store::Bare(bare), _) => each(steps, source, |key, _| bare.get(key).is_some_and(read)),
            (Store::QuickTimed(_), _) => 0,
        }
    }
}

/// Out of line, so that each call's loop is compiled apart from the others.
#[inline(never)]
fn each(steps: &[Step], source: &[u8], serve: impl Fn(&[u8], &[u8]) -> bool) -> usize {
    let is_served = |(key, len): &&Step| serve(key.as_ref(), &source[..usize::from(*len)]);
    steps.iter().filter(is_served).count()
}

/// A key that the curve follows: one whose hit a cache of a quarter the size is said to have missed.
pub fn sampled_key(cache: &ringbin::Cache, keys: u64) -> u64 {
    let misses = || cache.hit_ratio_curve()[0].misses;
    // The counts may still be catching up with the estimate, which a read of any key would show.
    let is_sampled = |&id: &u64| {
        let before = misses();
        cache.get(Key::new(id));
        misses() > before
    };
    let settled = (0..keys).find(|id| !is_sampled(id)).unwrap_or(0);
    (settled..keys).find(is_sampled).unwrap_or(0)
}
