//! Space is reused, nothing is evicted while there is room, and limits hold.

use std::collections::HashMap;

use ringbin::Cache;

use crate::common::*;

/// The least that an entry pays in the ring.
const HEADER: u64 = 2;

/// The share of the capacity that entries and their overhead take.
pub fn fullness(cache: &Cache) -> f64 {
    let stats = cache.stats();
    let filled = stats.payload_bytes + HEADER * stats.entries + stats.index_bytes;
    filled as f64 / cache.capacity() as f64
}

#[test]
fn rewriting_a_few_keys_for_ever_evicts_nothing() {
    const CAPACITY: usize = 256 * KIB;
    for cache in caches(CAPACITY) {
        let (mut rng, resting) = (fastrand::Rng::with_seed(1), CAPACITY * 3 / 10 / 108);
        insert_all(&cache, 0..resting, 100);
        let mut written = 0;
        while written < 100 * CAPACITY {
            let len = rng.usize(..2_000);
            insert_all(&cache, [resting + rng.usize(..5)], len);
            written += len;
        }
        assert_eq!((cache.stats().evictions, cache.len()), (0, resting + 5));
    }
}

#[test]
fn rewriting_entries_too_long_for_cleaning_to_stay_ahead_evicts_nothing() {
    const CAPACITY: usize = 256 * KIB;
    const LONGEST: usize = CAPACITY / 64 - 100;
    for cache in caches(CAPACITY) {
        let (mut rng, resting) = (fastrand::Rng::with_seed(4), CAPACITY * 4 / 10 / 408);
        insert_all(&cache, 0..resting, 400);
        for _ in 0..3_000 {
            let len = rng.usize(LONGEST - 200..LONGEST);
            insert_all(&cache, [resting + rng.usize(..16)], len);
        }
        assert_eq!(cache.stats().evictions, 0);
    }
}

#[test]
fn space_left_by_removals_is_reused() {
    for cache in caches(256 * KIB) {
        let mut rng = fastrand::Rng::with_seed(2);
        let mut held: Vec<_> = (0..700).collect();
        insert_all(&cache, 0..held.len(), 200);
        for number in held.len()..30_000 {
            let gone = std::mem::replace(&mut held[rng.usize(..700)], number);
            assert!(cache.remove(key(gone)));
            insert_all(&cache, [number], rng.usize(..400));
        }
        assert_eq!(cache.stats().evictions, 0);
    }
}

/// Inserts distinct keys, and gives the fullness just before the first eviction.
fn fullness_at_first_eviction(cache: &Cache, len: usize) -> f64 {
    let (evictions, mut before) = (cache.stats().evictions, 0.0);
    for number in 0.. {
        insert_all(cache, [number], len);
        if cache.stats().evictions > evictions {
            break;
        }
        before = fullness(cache);
    }
    before
}

#[test]
fn the_first_eviction_comes_after_three_quarters_whatever_was_held_before() {
    const CAPACITY: usize = 256 * KIB;
    let lens = [0, 1_000, 10, CAPACITY / 64 - 100, 100, 0];
    for policy in policies() {
        let build = || builder(policy, CAPACITY).build().unwrap();
        let used = build();
        for len in lens {
            let fresh = build();
            used.clear();
            for cache in [&fresh, &used] {
                let fullness = fullness_at_first_eviction(cache, len);
                assert!(fullness >= 0.75, "{fullness} with values of {len}");
            }
            // An index far too large would count as full, so count entries too.
            assert!(
                used.len() >= fresh.len() * 9 / 10,
                "{} against {} of {len}",
                used.len(),
                fresh.len()
            );
        }
    }
}

#[test]
fn random_sizes_on_a_tiny_ring_never_give_a_wrong_value() {
    for cache in caches(6 * KIB) {
        let (mut rng, mut latest) = (fastrand::Rng::with_seed(3), HashMap::new());
        for _ in 0..10_000 {
            let longest = (cache.max_entry_size() - 8) >> rng.u8(..8);
            let (number, other) = (rng.usize(..40), rng.usize(..40));
            let value = sealed(number, rng.u8(..), rng.usize(..=longest));
            cache.insert(key(number), &value).unwrap();
            assert_eq!(cache.peek(key(number)).unwrap(), value);
            latest.insert(number, value);
            assert!(cache.get(key(other)).is_none_or(|v| v == latest[&other]));
        }
        assert_adds_up(&cache);
    }
}

#[test]
fn limits_divided_among_segments_are_reached_and_never_passed() {
    for policy in policies() {
        let divided = || builder(policy, MIB).segments(8);
        let counted = divided().max_entries(101).build().unwrap();
        let weighed = divided().max_payload(8_003).build().unwrap();
        for number in 0..2_000 {
            insert_all(&counted, [number], number % 90);
            insert_all(&weighed, [number], number % 90);
            assert!(counted.len() <= 101 && weighed.stats().payload_bytes <= 8_003);
        }
        assert_eq!(counted.len(), 101);
        assert!(weighed.stats().payload_bytes > 8_003 - 8 * 100);
    }
}

#[test]
fn an_overwrite_that_fits_where_its_key_has_been_moves_nothing() {
    for cache in caches(MIB) {
        insert_all(&cache, 0..3_000, 200);
        for turn in 0..100_000 {
            let value = sealed(turn % 50, turn as u8, 1 + turn * 7 % 200);
            cache.insert(key(turn % 50), &value).unwrap();
            assert_eq!(cache.get(key(turn % 50)).unwrap(), value);
        }
        let before = cache.stats().relocated_bytes;
        (0..100_000).for_each(|turn| insert_all(&cache, [turn % 50], 1 + turn * 7 % 200));
        assert_eq!(
            (cache.len(), cache.stats().relocated_bytes),
            (3_000, before)
        );
    }
}
