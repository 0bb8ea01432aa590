//! The footprint workload: one cache lives through four sizes of value.

use std::time::Duration;

use ringbin::{BuildError, Cache, Policy};

use super::keys::{KEY_LEN, key};
use super::resident;

/// The capacity that the targets are stated for.
pub const CAPACITY: usize = 128 << 20;

pub const VALUE_LENS: [usize; 4] = [100, 2, 2000, 100];

/// The most that peak resident memory may be, as a multiple of the capacity.
pub const PEAK_TARGET: f64 = 1.03;

/// How many capacities' worth of payload a phase writes.
const TURNOVERS: usize = 3;

const WRITES_PER_READ: usize = 2;

/// The most overhead that an entry may have after each phase, for the policies with a target.
pub fn overhead_targets(policy: Policy) -> Option<[f64; 4]> {
    match policy {
        Policy::S3Fifo => Some([16.0, 16.0, 250.0, 24.0]),
        Policy::Lru => Some([40.0, 32.0, 500.0, 48.0]),
        _ => None,
    }
}

/// The bytes of capacity, for each entry, that hold neither key nor value.
pub fn overhead(cache: &Cache) -> f64 {
    let stats = cache.stats();
    (cache.capacity() as u64 - stats.payload_bytes) as f64 / stats.entries as f64
}

/// Turns the cache over with new entries numbered from `first_id`, reading recent ones on the way.
/// Gives the next unused id.
pub fn churn(cache: &Cache, value_len: usize, first_id: u64) -> u64 {
    let per_capacity = cache.capacity() / (KEY_LEN + value_len);
    let writes = TURNOVERS * per_capacity;
    let value = vec![0xa5; value_len];
    let mut rng = fastrand::Rng::with_seed(first_id);
    for written in 0..writes {
        let id = first_id + written as u64;
        cache
            .insert(key(id), &value)
            .expect("the entry is far smaller than a segment");
        if written % WRITES_PER_READ == 0 {
            let age = rng.usize(..=written.min(per_capacity));
            cache.view(key(id - age as u64), |_| ());
        }
    }
    first_id + writes as u64
}

/// The cases of [`with_deadlines`].
pub const DEADLINES: [&str; 2] = ["a time to live of an hour", "a time to idle too"];

/// Gives the overhead after the first phase, in a new cache for each of [`DEADLINES`].
pub fn with_deadlines(policy: Policy, capacity: usize) -> Result<[f64; 2], BuildError> {
    const HOUR: Duration = Duration::from_secs(3600);

    let living = || Cache::builder(capacity).policy(policy).time_to_live(HOUR);
    let measure = |cache: Cache| {
        churn(&cache, VALUE_LENS[0], 0);
        overhead(&cache)
    };
    Ok([
        measure(living().build()?),
        measure(living().time_to_idle(HOUR / 2).build()?),
    ])
}

/// Gives the overhead after each phase, and the peak of resident memory as a multiple of the
/// capacity. The peak is the process's, so each call needs a fresh one.
pub fn run(policy: Policy, capacity: usize) -> Result<([f64; 4], Option<f64>), BuildError> {
    let before = resident::now();
    let cache = Cache::builder(capacity).policy(policy).build()?;
    let mut next_id = 0;
    let overheads = VALUE_LENS.map(|value_len| {
        next_id = churn(&cache, value_len, next_id);
        overhead(&cache)
    });
    let growth = resident::peak()
        .zip(before)
        .map(|(peak, before)| peak.saturating_sub(before));
    Ok((
        overheads,
        growth.map(|bytes| bytes as f64 / capacity as f64),
    ))
}
