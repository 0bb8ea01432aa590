//! Growing and shrinking. See `threads` for doing so under traffic, and `resident` for the memory.

use ringbin::RemovalCause::Evicted;
use ringbin::{Cache, Policy};

use crate::common::*;
use crate::space::fullness;

#[test]
fn growing_keeps_every_entry_and_the_new_room_gets_used() {
    for builder in builders(512 * KIB) {
        let cache = builder.clock(|| ms(0)).time_to_live(ms(9)).build().unwrap();
        insert_all(&cache, 0..10_000, 100);
        let (entries, evictions) = (cache.iter().collect::<Vec<_>>(), cache.stats().evictions);

        cache.resize(2 * MIB).unwrap();
        assert_eq!((cache.capacity(), cache.segments()), (2 * MIB, 2));
        insert_all(&cache, 10_000..10_000 + 2 * entries.len(), 100);
        assert_eq!(cache.stats().evictions, evictions);
        for entry in entries {
            assert_eq!(cache.peek(&entry.key), Some(entry.value));
            assert_eq!(cache.ttl(&entry.key), Some(Some(ms(9))));
        }
    }
}

#[test]
fn growing_by_however_little_evicts_nothing() {
    for growth in [0, 64, KIB, 4 * KIB] {
        for cache in caches(128 * KIB) {
            // Smaller entries than the index was made for leave it fuller than a new one would be.
            insert_all(&cache, 0..5_000, 24);
            insert_all(&cache, 5_000..10_000, 21);
            let entries = cache.len();
            cache.resize(128 * KIB + growth).unwrap();
            assert_eq!(cache.len(), entries, "after growing by {growth}");
        }
    }
}

#[test]
fn shrinking_evicts_no_more_than_it_must_and_reports_each() {
    for len in [0, 100, 1_500] {
        for builder in builders(512 * KIB) {
            let (cache, log) = Log::build(builder);
            insert_all(&cache, 0..MIB / (len + 20), len);
            let (before, _) = (cache.len(), log.take());

            cache.resize(256 * KIB).unwrap();
            let (heard, fullness) = (log.take(), fullness(&cache));
            assert!(fullness >= 0.75, "{fullness} with values of {len}");
            assert_eq!(heard.len(), before - cache.len());
            assert!(
                (heard.iter()).all(|(key, _, why)| *why == Evicted && !cache.contains_key(key))
            );
            assert_adds_up(&cache);
        }
    }
}

#[test]
fn shrinking_keeps_the_warm_end_of_an_exact_order() {
    for policy in [Policy::Fifo, Policy::Lru, Policy::Lfu] {
        let cache = builder(policy, 256 * KIB).build().unwrap();
        insert_all(&cache, 0..1_500, 100);
        (0..1_500).step_by(7).for_each(|n| _ = cache.get(key(n)));
        let before: Vec<_> = cache.iter().collect();
        cache.resize(64 * KIB).unwrap();
        let after: Vec<_> = cache.iter().collect();
        assert!((300..600).contains(&after.len()) && before.ends_with(&after));
    }
}

#[test]
fn shrinking_keeps_the_entries_in_use_under_the_default_policy() {
    let cache = builder(Policy::default(), 256 * KIB).build().unwrap();
    insert_all(&cache, 0..1_500, 100);
    let hot = || (0..1_500).step_by(7).map(key);
    hot().for_each(|key| _ = cache.get(key));
    cache.resize(64 * KIB).unwrap();
    assert!(cache.len() < 600 && hot().all(|key| cache.contains_key(key)));
}

#[test]
fn max_entry_size_follows_the_capacity_and_larger_entries_go() {
    for builder in builders(256 * KIB) {
        let (cache, log) = Log::build(builder);
        let large = vec![1; 40 * KIB];
        cache
            .insert_many([("small", &b""[..]), ("", &large)])
            .unwrap();
        cache.resize(64 * KIB).unwrap();
        assert_eq!(log.take(), [notice("", &large, Evicted)]);

        for capacity in [64 * KIB, MIB] {
            cache.resize(capacity).unwrap();
            let max = cache.max_entry_size();
            assert!((capacity * 2 / 5..=capacity / 2).contains(&max));
            assert!(cache.insert("", vec![0; max]).is_ok());
            assert!(cache.insert("", vec![0; max + 1]).is_err());
        }
    }
}

#[test]
fn a_failure_leaves_the_cache_as_it_was() {
    let mut failures = vec![
        (0, "too small"),
        (128 * KIB, "max_entry_size(50000)"),
        (usize::MAX, "lower the capacity"),
    ];
    failures.truncate(if usize::BITS == 64 { 3 } else { 2 });
    for builder in builders(MIB) {
        let (cache, log) = Log::build(builder.max_entry_size(50_000));
        insert_all(&cache, 0..1_000, 100);
        let state = || {
            let entries: Vec<_> = cache.iter().collect();
            (
                entries,
                cache.stats(),
                cache.capacity(),
                cache.max_entry_size(),
            )
        };
        let before = state();
        for &(capacity, phrase) in &failures {
            let message = cache.resize(capacity).unwrap_err().to_string();
            assert!(message.contains(phrase), "{message}");
            assert!(state() == before && log.take().is_empty());
        }
        cache.resize(2 * MIB).unwrap();
    }
}

#[test]
fn limits_stay_as_they_were_built() {
    for builder in builders(64 * KIB) {
        let cache = builder.max_entries(100).build().unwrap();
        cache.resize(MIB).unwrap();
        insert_all(&cache, 0..500, 10);
        assert_eq!(cache.len(), 100);
    }
}

/// Beside such large entries, the default policy gives small ones most of their laps for nothing.
#[test]
fn resizes_end_when_a_few_small_entries_share_segments_with_huge_ones() {
    let value = vec![0; MIB / 2];
    for seed in 2_000..2_010 {
        let builder = Cache::builder(8 * MIB).segments(16).hash_seed(seed);
        let (cache, mut rng) = (builder.build().unwrap(), fastrand::Rng::with_seed(seed));
        for _ in 0..20 {
            for _ in 0..100 {
                let number = rng.u64(..400);
                let longest = if rng.u8(..5) == 0 { MIB / 2 } else { 2_000 };
                let value = &value[..rng.usize(..longest)];
                cache.insert(number.to_le_bytes(), value).unwrap();
            }
            let capacity = rng.usize(8 * MIB..32 * MIB);
            cache.resize(capacity).unwrap();
            assert!(cache.capacity() == capacity && !cache.is_empty());
        }
    }
}
