//! A value that a caller holds never changes, and costs the cache nothing.

use std::thread;

use ringbin::{Bytes, Cache, Update};

use crate::common::*;

const CAPACITY: usize = 4 * MIB;

/// Values that are copied, that may be shared, and that must be.
const LENS: [usize; 6] = [10, 2_500, 4_000, 4 * KIB, 30_000, 300_000];

/// Writes enough to use again whatever memory has been freed.
fn churn(cache: &Cache) {
    let value = vec![0xff; 300_000];
    let rounds = 2 * CAPACITY / LENS.iter().sum::<usize>();
    for (turn, &len) in LENS.iter().cycle().take(rounds * LENS.len()).enumerate() {
        cache.insert(key(100 + turn), &value[..len]).unwrap();
    }
}

/// Holds a value of each length while `leave` makes its entry leave, and then outlives the cache.
fn assert_held_values_survive(leave: fn(&Cache, &Clock)) {
    for policy in policies() {
        let builder = || builder(policy, CAPACITY);
        for builder in [builder(), builder().segments(1)] {
            let clock = Clock::default();
            let cache = builder.clock(clock.source()).build().unwrap();
            let held: [Bytes; LENS.len()] = std::array::from_fn(|n| {
                cache
                    .insert_with_ttl(key(n), sealed(n, 1, LENS[n]), ms(10))
                    .unwrap();
                cache.peek(key(n)).unwrap()
            });
            let assert_intact = |when| {
                for (n, value) in held.iter().enumerate() {
                    assert!(*value == sealed(n, 1, LENS[n]), "{} bytes, {when}", LENS[n]);
                }
            };
            leave(&cache, &clock);
            assert_intact("at once");
            churn(&cache);
            assert_intact("after more writes");
            drop(cache);
            assert_intact("after the drop");
        }
    }
}

#[test]
fn a_held_value_survives_an_overwrite_of_the_same_length() {
    assert_held_values_survive(|cache, _| {
        for (n, len) in LENS.into_iter().enumerate() {
            cache.insert(key(n), sealed(n, 2, len)).unwrap();
            assert!(cache.get(key(n)).unwrap() == sealed(n, 2, len));
        }
    });
}

#[test]
fn a_held_value_survives_an_update() {
    assert_held_values_survive(|cache, _| {
        for (n, len) in LENS.into_iter().enumerate() {
            cache
                .update(key(n), |_| Update::Set(sealed(n, 2, len).into()))
                .unwrap();
        }
    });
}

#[test]
fn a_held_value_survives_its_removal() {
    assert_held_values_survive(|cache, _| {
        (0..LENS.len()).for_each(|n| assert!(cache.remove(key(n))));
    });
    assert_held_values_survive(|cache, _| cache.retain(|_, _| false));
}

#[test]
fn a_held_value_survives_its_eviction() {
    assert_held_values_survive(|cache, _| churn(cache));
    assert_held_values_survive(|cache, _| while cache.evict_one().is_some() {});
}

#[test]
fn a_held_value_survives_its_expiry() {
    assert_held_values_survive(|cache, clock| {
        clock.set(ms(10));
        assert_eq!(cache.purge_expired(), LENS.len());
    });
}

#[test]
fn a_held_value_survives_a_clear() {
    assert_held_values_survive(|cache, _| cache.clear());
}

#[test]
fn a_held_value_survives_resizes() {
    assert_held_values_survive(|cache, _| {
        for capacity in [4 * CAPACITY, MIB, CAPACITY] {
            cache.resize(capacity).unwrap();
        }
    });
}

#[test]
fn a_held_value_outlives_a_cache_that_stored_it_to_the_end_and_may_go_to_any_thread() {
    for cache in caches(CAPACITY) {
        let held = LENS.map(|len| {
            cache.insert(key(len), sealed(len, 1, len)).unwrap();
            cache.get(key(len)).unwrap()
        });
        drop(cache);
        churn(&Cache::new(CAPACITY).unwrap());
        thread::scope(|scope| {
            for (value, len) in held.into_iter().zip(LENS) {
                let tail = value.slice(len / 2..);
                scope.spawn(move || assert!(value == sealed(len, 1, len)));
                scope.spawn(move || assert!(tail == sealed(len, 1, len)[len / 2..]));
            }
        });
    }
}

#[test]
fn making_a_held_value_mutable_leaves_the_stored_one_alone() {
    for cache in caches(CAPACITY) {
        for len in LENS {
            cache.insert(key(0), sealed(0, 1, len)).unwrap();
            ringbin::bytes::BytesMut::from(cache.get(key(0)).unwrap()).fill(0);
            Vec::from(cache.get(key(0)).unwrap()).fill(0);
            assert!(cache.get(key(0)).unwrap() == sealed(0, 1, len));
        }
    }
}

#[test]
fn holding_many_capacities_makes_no_insert_wait_or_fail_and_leaves_the_cache_as_full() {
    watched(|| {
        for policy in policies() {
            for (capacity, longest, capacities) in [(MIB, 8_000, 40), (CAPACITY, 200_000, 12)] {
                let cache = builder(policy, capacity).build().unwrap();
                let mean = longest * 3 / 4;
                insert_all(&cache, 1 << 30..(1 << 30) + 2 * capacity / mean, mean);
                let before = cache.stats().payload_bytes;
                assert!(before >= capacity as u64 / 2, "{before} bytes");

                let mut rng = fastrand::Rng::with_seed(1);
                let write_and_hold = |number| {
                    let len = rng.usize(longest / 2..=longest);
                    cache.insert(key(number), sealed(number, 0, len)).unwrap();
                    cache.peek(key(number)).unwrap()
                };
                let held: Vec<_> = (0..capacities * capacity / mean)
                    .map(write_and_hold)
                    .collect();
                let after = cache.stats().payload_bytes;
                assert!(after >= before * 85 / 100, "{after} bytes, from {before}");
                (held.iter().enumerate()).for_each(|(number, value)| verify(&key(number), value));
                assert_adds_up(&cache);
            }
        }
    });
}

#[test]
fn a_cache_is_usable_after_far_more_values_were_held_than_it_can_describe() {
    let cache = Cache::new(MIB).unwrap();
    let hold = |number| {
        insert_all(&cache, [number], 4_000);
        cache.get(key(number)).unwrap()
    };
    let mut held: Vec<_> = (0..36_000).map(hold).collect();
    held.truncate(1);
    insert_all(&cache, 0..3, 4_000);
    assert!((0..3).all(|number| cache.contains_key(key(number))));
}

#[test]
fn a_cache_is_usable_after_shrinking_to_less_than_its_old_heaps_table() {
    let cache = Cache::builder(128 * MIB).segments(4).build().unwrap();
    insert_all(&cache, 0..60_000, 2_100);
    let held: Vec<_> = (59_000..59_040)
        .map(|it| cache.get(key(it)).unwrap())
        .collect();
    cache.resize(MIB).unwrap();
    insert_all(&cache, 0..100, 2_100);
    assert!(cache.len() >= 100, "{} beside {}", cache.len(), held.len());
}
