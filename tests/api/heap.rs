//! Loads that scatter large values over the heap, under which it must still keep to the capacity and use it.

use std::ops::Range;

use ringbin::{Cache, Policy};

use crate::common::*;
use crate::space::fullness;

/// Keys that no load here has used.
const FRESH: usize = 1 << 40;

fn caches_of(capacity: usize) -> impl Iterator<Item = Cache> {
    let policies = [Policy::default(), Policy::Lru].into_iter();
    let policies = policies.inspect(|policy| println!("under {policy}"));
    policies.map(move |policy| builder(policy, capacity).build().unwrap())
}

fn count_present(cache: &Cache, numbers: Range<usize>) -> usize {
    numbers.filter(|&it| cache.contains_key(key(it))).count()
}

fn read(cache: &Cache, numbers: impl IntoIterator<Item = usize>) {
    numbers.into_iter().for_each(|it| _ = cache.get(key(it)));
}

#[test]
fn the_gaps_that_removals_leave_are_reused_by_longer_values() {
    for len in [3_000, 16 * KIB, 300 * KIB, MIB - 8] {
        for cache in caches_of(64 * MIB) {
            let count = 64 * MIB / 100 * 88 / 2_108;
            for number in 0..count {
                cache.insert(key(number), sealed(number, 0, 2_100)).unwrap();
            }
            (0..count)
                .step_by(2)
                .for_each(|it| _ = cache.remove(key(it)));
            let before = cache.stats().evictions;
            for number in (FRESH..).take_while(|_| fullness(&cache) < 0.7) {
                cache.insert(key(number), sealed(number, 0, len)).unwrap();
                assert_eq!(cache.stats().evictions, before, "{}", fullness(&cache));
            }
            cache.iter().for_each(|it| verify(&it.key, &it.value));
        }
    }
}

#[test]
fn a_move_changes_no_deadline_and_no_held_value_and_tells_no_listener() {
    let clock = Clock::default();
    let builder = builder(Policy::default(), 16 * MIB).clock(clock.source());
    let (cache, log) = Log::build(builder);
    for number in 0..6_000 {
        let (value, ttl) = (sealed(number, 0, 2_100), ms(1_000 + number as u64));
        cache.insert_with_ttl(key(number), value, ttl).unwrap();
    }
    (0..6_000)
        .step_by(2)
        .for_each(|it| _ = cache.remove(key(it)));
    let place = |number| cache.peek(key(number)).unwrap().as_ptr();
    let places: Vec<_> = (1..6_000).step_by(2).map(|it| (it, place(it))).collect();
    let held = (1..6_000).step_by(200).map(|it| (it, cache.peek(key(it))));
    let held: Vec<_> = held.collect();
    log.take();

    insert_all(&cache, FRESH..FRESH + 45, 100_000);
    assert_eq!(log.take().len(), 0);
    let moved = places.iter().filter(|&&(it, old)| place(it) != old);
    assert!(moved.count() > 100);
    for (number, _) in places {
        assert_eq!(
            cache.ttl(key(number)),
            Some(Some(ms(1_000 + number as u64)))
        );
    }
    (held.into_iter()).for_each(|(number, value)| verify(&key(number), &value.unwrap()));
}

#[test]
fn hot_values_on_every_page_leave_the_room_between_them_to_longer_ones() {
    for cache in caches_of(64 * MIB) {
        let count = 64 * MIB / 100 * 88 / 2_108;
        insert_all(&cache, 0..count, 2_100);
        let new = (64 * MIB / 100 * 80 - count / 3 * 2_108) / (16 * KIB);
        let (mut rng, mut hits) = (fastrand::Rng::with_seed(1), 0);
        for turn in 0..40 * new {
            for _ in 0..4 {
                let number = rng.usize(..count / 3) * 3;
                if cache.get(key(number)).is_none() {
                    insert_all(&cache, [number], 2_100);
                }
            }
            let number = FRESH + rng.usize(..new);
            match cache.get(key(number)) {
                Some(_) => hits += usize::from(turn >= 30 * new),
                None => insert_all(&cache, [number], 16 * KIB),
            }
        }
        assert!(hits * 100 >= 10 * new * 98, "{hits} of {}", 10 * new);
    }
}

#[test]
fn a_long_value_evicts_at_most_three_times_its_size_from_among_short_ones() {
    for cache in caches_of(64 * MIB) {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..200_000 {
            let number = rng.usize(..40_000);
            if cache.get(key(number)).is_none() {
                insert_all(&cache, [number], 2_100);
            }
        }
        for number in FRESH..FRESH + 5 {
            let before = cache.stats().evictions;
            insert_all(&cache, [number], MIB);
            let evicted = (cache.stats().evictions - before) as usize * 2_108;
            assert!(evicted <= 3 * MIB, "{evicted} bytes");
        }
    }
}

#[test]
fn a_load_of_one_size_moves_nothing() {
    for len in [2_100, 5_000, 70_000] {
        for cache in caches_of(16 * MIB) {
            let (mut rng, keys) = (fastrand::Rng::with_seed(1), 32 * MIB / len);
            let mut places = vec![0; keys];
            for _ in 0..6 * keys {
                let number = rng.usize(..keys) >> rng.u8(..2);
                let place = || cache.get(key(number)).map(|it| it.as_ptr().addr());
                match place() {
                    Some(place) => assert_eq!(place, places[number]),
                    None => {
                        insert_all(&cache, [number], len);
                        places[number] = cache.peek(key(number)).unwrap().as_ptr().addr();
                    }
                }
            }
        }
    }
}

#[test]
fn growing_a_cache_with_a_few_large_values_evicts_nothing() {
    for cache in caches(48 * MIB) {
        for number in 0..400_000 {
            insert_all(
                &cache,
                [number],
                [150, 9_000][usize::from(number % 5_000 == 0)],
            );
        }
        let before = cache.stats().evictions;
        cache.resize(200 * MIB).unwrap();
        assert_eq!(cache.stats().evictions, before);
    }
}

#[test]
fn a_restore_into_a_smaller_cache_keeps_the_values_that_were_read() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("snapshot");
    for (len, hot, cold) in [
        (MIB, 12, 100),
        (100_000, 120, 1_000),
        (3_000, 4_000, 30_000),
    ] {
        let cache = builder(Policy::default(), 128 * MIB).build().unwrap();
        insert_all(&cache, 0..hot + cold, len);
        (0..5).for_each(|_| read(&cache, 0..hot));
        cache.save(&path).unwrap();
        let smaller = builder(Policy::default(), 32 * MIB).build().unwrap();
        smaller.restore(&path).unwrap();
        assert_eq!(count_present(&smaller, 0..hot), hot, "of {len}");
    }
}

#[test]
fn a_shrink_keeps_the_hot_values_whichever_are_the_large_ones() {
    let (small, large) = ((60_000, 200), (350, 300_000));
    for (hot, cold) in [(small, large), ((40, 300_000), (400_000, 200))] {
        let cache = builder(Policy::default(), 128 * MIB).build().unwrap();
        insert_all(&cache, 0..hot.0, hot.1);
        insert_all(&cache, FRESH..FRESH + cold.0, cold.1);
        (0..5).for_each(|_| read(&cache, 0..hot.0));
        let before = count_present(&cache, 0..hot.0);
        cache.resize(32 * MIB).unwrap();
        assert_eq!(count_present(&cache, 0..hot.0), before, "of {}", hot.1);
        assert!(before * 100 >= hot.0 * 95 && fullness(&cache) >= 0.7);
    }
}

#[test]
fn a_packed_heap_is_not_moved_to_make_room() {
    let cache = builder(Policy::default(), 64 * MIB).build().unwrap();
    insert_all(&cache, 0..11_184, 3_000);
    for number in FRESH..FRESH + 6 {
        let before = cache.stats().relocated_bytes;
        insert_all(&cache, [number], 8_000_000);
        let moved = cache.stats().relocated_bytes - before;
        assert!(moved <= 3 * 8_000_000, "{moved} bytes");
    }
}

#[test]
fn the_survivors_of_a_shrink_keep_no_longer_value_from_the_address_space() {
    for cache in caches_of(64 * MIB) {
        insert_all(&cache, 0..1_610, 20_000);
        cache.remove_keys(|key| !number(key).is_multiple_of(12));
        cache.resize(16 * MIB).unwrap();
        for number in (FRESH..).take_while(|_| fullness(&cache) < 0.7) {
            insert_all(&cache, [number], 250_000);
            assert_eq!(cache.stats().evictions, 0, "{}", fullness(&cache));
        }
    }
}

#[test]
fn held_values_all_over_the_address_space_fail_no_insert() {
    for cache in caches_of(64 * MIB) {
        insert_all(&cache, 0..10_800, 3_000);
        let held: Vec<_> = (0..10_800)
            .step_by(400)
            .map(|it| cache.peek(key(it)))
            .collect();
        cache.clear();
        cache.resize(16 * MIB).unwrap();
        insert_all(&cache, 0..50_000, 100);
        insert_all(&cache, [FRESH], 2_000_000);
        assert_eq!((cache.len(), held.len()), (50_001, 27));
    }
}
