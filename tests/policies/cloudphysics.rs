//! Replays a real disk trace, and expects the very miss counts that libCacheSim's tests do.

use ringbin::{Cache, Policy};

use crate::traces;

/// The sizes that libCacheSim gives for each policy and kind of limit.
const SIZES: usize = 8;

fn misses_are_the_published_ones(policy: Policy, limit: &str) {
    let requests = traces::requests("cloudphysics_io");
    let size = |request: &traces::Request| request.size.expect("a trace with sizes");
    let largest = requests.iter().map(size).max().unwrap();
    let filler = vec![0; largest];

    let mut rows = traces::table("cloudphysics_misses");
    rows.retain(|row| row.text("policy") == policy.to_string() && row.text("limit") == limit);
    assert_eq!(rows.len(), SIZES);

    for row in rows {
        // Twice the memory that the limit lets it fill, so that only the limit evicts.
        let amount: usize = row.get("amount");
        let builder = match limit {
            "payload" => Cache::builder(2 * amount).max_payload(amount),
            _ => Cache::builder(2 * amount * largest).max_entries(amount),
        };
        let cache = builder.policy(policy).segments(1).build().unwrap();
        for request in &requests {
            let key = request.key.to_le_bytes();
            if cache.view(key, |_| ()).is_none() {
                let value = &filler[key.len()..size(request)];
                cache.insert(key, value).unwrap();
            }
        }
        assert_eq!(cache.stats().misses, row.get("misses"), "{row:?}");
    }
}

#[test]
#[ignore = "needs RINGBIN_TRACES"]
fn fifo_misses_exactly_as_published_at_every_payload() {
    misses_are_the_published_ones(Policy::Fifo, "payload");
}

#[test]
#[ignore = "needs RINGBIN_TRACES"]
fn lru_misses_exactly_as_published_at_every_payload() {
    misses_are_the_published_ones(Policy::Lru, "payload");
}

#[test]
#[ignore = "needs RINGBIN_TRACES"]
fn lfu_misses_exactly_as_published_at_every_payload() {
    misses_are_the_published_ones(Policy::Lfu, "payload");
}

#[test]
#[ignore = "needs RINGBIN_TRACES"]
fn lru_misses_exactly_as_published_at_every_entry_count() {
    misses_are_the_published_ones(Policy::Lru, "entries");
}
