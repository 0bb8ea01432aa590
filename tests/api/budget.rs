//! Small and large entries draw on one budget, and only the order of eviction divides it.

use std::thread;

use ringbin::{Cache, Policy};

use crate::common::*;

/// Far above the numbers of the keys that are read.
const COLD: usize = 1 << 30;

/// The policies that keep whatever was read lately.
fn recency_policies() -> impl Iterator<Item = Policy> {
    [Policy::default(), Policy::Lru]
        .into_iter()
        .inspect(|policy| println!("under {policy}"))
}

/// Reads each key, and inserts it on a miss. Gives the misses.
fn misses(cache: &Cache, numbers: impl IntoIterator<Item = usize>, value: &[u8]) -> usize {
    let missed = numbers.into_iter().filter(|&number| {
        let is_miss = cache.view(key(number), |_| ()).is_none();
        if is_miss {
            cache.insert(key(number), value).unwrap();
        }
        is_miss
    });
    missed.count()
}

#[test]
fn threads_that_fill_three_fifths_of_a_cache_with_large_values_evict_nothing() {
    const VALUES: usize = 153;
    for cache in caches(256 * MIB) {
        thread::scope(|scope| {
            for first in 0..4 {
                let cache = &cache;
                scope.spawn(move || insert_all(cache, (first..VALUES).step_by(4), MIB));
            }
        });
        assert_eq!((cache.len(), cache.stats().evictions), (VALUES, 0));
    }
}

#[test]
fn hot_small_values_stay_while_large_ones_are_each_written_once() {
    const HOT: usize = 20_000;
    for policy in recency_policies() {
        let cache = builder(policy, 64 * MIB).build().unwrap();
        let mut hot = (0..HOT).cycle();
        assert_eq!(misses(&cache, hot.by_ref().take(3 * HOT), &[0; 100]), HOT);
        let round = |turn| {
            insert_all(&cache, [COLD + turn], 256 * KIB);
            misses(&cache, hot.by_ref().take(600), &[0; 100])
        };
        let missed: usize = (0..2_000).map(round).sum();
        assert!(missed <= HOT / 50, "{missed}");
    }
}

#[test]
fn two_huge_values_that_are_read_in_turn_displace_unread_small_ones() {
    const CAPACITY: usize = 256 * MIB;
    let value = vec![0; 25_000_000];
    for policy in recency_policies() {
        let cache = builder(policy, CAPACITY).build().unwrap();
        insert_all(&cache, COLD..COLD + CAPACITY / 900, 1_000);
        misses(&cache, (0..6).map(|turn| turn % 2), &value);
        assert_eq!(misses(&cache, (0..20).map(|turn| turn % 2), &value), 0);
    }
}

#[test]
fn hot_large_values_stay_while_small_ones_are_each_written_once() {
    let value = vec![0; 2 * MIB];
    for policy in recency_policies() {
        for len in [100, 1_000] {
            let cache = builder(policy, 64 * MIB).build().unwrap();
            assert_eq!(misses(&cache, 0..8, &value), 8);
            let batch = MIB / 2 / len;
            for first in (COLD..).step_by(batch).take(256) {
                assert_eq!(misses(&cache, 0..8, &value), 0, "among values of {len}");
                insert_all(&cache, first..first + batch, len);
            }
        }
    }
}

#[test]
fn a_large_value_is_still_there_a_few_writes_later() {
    const LAG: usize = 3;
    for policy in recency_policies() {
        for (capacity, small) in [(64 * MIB, 0), (64 * MIB, 70_000), (256 * MIB, 0)] {
            let cache = builder(policy, capacity).build().unwrap();
            insert_all(&cache, COLD..COLD + small, 1_000);
            insert_all(&cache, 0..LAG, MIB);
            for number in 0..3 * capacity / MIB {
                insert_all(&cache, [number + LAG], MIB);
                assert!(
                    cache.get(key(number)).is_some(),
                    "{number} in {capacity}, after {small}"
                );
            }
        }
    }
}

#[test]
fn growing_a_full_cache_that_has_a_large_value_evicts_nothing() {
    for cache in caches(64 * MIB) {
        // Written all along, so that it is there as the cache fills, and at the end.
        for first in (COLD..COLD + 200_000).step_by(10_000) {
            insert_all(&cache, first..first + 10_000, 400);
            cache.insert(key(0), sealed(0, 0, 5_000)).unwrap();
        }
        let before = cache.stats();
        cache.resize(128 * MIB).unwrap();
        let after = cache.stats();
        assert_eq!(
            (after.evictions, after.entries),
            (before.evictions, before.entries)
        );
        assert!(cache.get(key(0)).unwrap() == sealed(0, 0, 5_000));
    }
}

#[test]
fn a_shrunken_cache_takes_entries_as_large_as_a_new_one_does() {
    for policy in policies() {
        let [cache, new] = [64, 24].map(|size| builder(policy, size * MIB).build().unwrap());
        insert_all(&cache, COLD..COLD + 30_000, 1_000);
        cache.resize(24 * MIB).unwrap();
        assert_eq!([cache.max_entry_size(), new.max_entry_size()], [3 * MIB; 2]);
        let value = sealed(0, 0, 3 * MIB - 8);
        cache.insert(key(0), &value).unwrap();
        assert!(cache.get(key(0)).unwrap() == value);
    }
}

#[test]
fn a_large_value_that_came_and_went_takes_no_room_from_small_ones() {
    const CAPACITY: usize = 16 * MIB;
    for policy in policies() {
        let [fresh, used] = [false, true].map(|had_large| {
            let cache = builder(policy, CAPACITY).build().unwrap();
            insert_all(&cache, 1..CAPACITY / 200, 100);
            if had_large {
                insert_all(&cache, [0], 3_000);
                assert!(cache.remove(key(0)));
            }
            assert_eq!(cache.stats().evictions, 0);
            insert_all(&cache, COLD..COLD + CAPACITY / 150, 100);
            assert!(cache.stats().evictions > 0);
            cache.len()
        });
        assert!(
            used.abs_diff(fresh) <= fresh / 100,
            "{used} against {fresh}"
        );
    }
}

#[test]
fn one_huge_value_evicts_little_more_than_its_own_size() {
    for policy in recency_policies() {
        let cache = builder(policy, 64 * MIB).build().unwrap();
        insert_all(&cache, 0..20_000, 4 * KIB);
        let before = cache.len();
        insert_all(&cache, [COLD], 7 * MIB);
        let evicted = (before - cache.len()) * 4 * KIB;
        assert!(evicted <= 14 * MIB, "{evicted} bytes went");
    }
}

#[test]
fn resident_bytes_follow_what_has_been_written_and_given_back() {
    for len in [100, 20_000] {
        let cache = Cache::builder(32 * MIB).hash_seed(1).build().unwrap();
        let resident_mib = || cache.stats().resident_bytes as usize / MIB;
        assert_eq!(resident_mib(), 0);
        insert_all(&cache, 0..8 * MIB / (len + 10), len);
        assert!((8..=11).contains(&resident_mib()), "{}", resident_mib());
        insert_all(&cache, 0..40 * MIB / len, len);
        assert!((30..=32).contains(&resident_mib()), "{}", resident_mib());
        cache.clear();
        assert_eq!(resident_mib(), 0);
    }
}
