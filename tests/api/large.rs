//! Entries of every size in one cache with the default options, sharing its memory.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use ringbin::RemovalCause::{Evicted, Expired, Removed, Replaced};
use ringbin::{Builder, Cache, InsertError, Policy, Update};

use crate::common::*;
use crate::space::fullness;

/// A value for the rings, and a short and a long one for the heap.
const LENS: [usize; 3] = [20, 3_000, 200_000];

fn scan_resistant() -> impl Iterator<Item = Policy> {
    use Policy::{Fifo, Lru, SampledLru};
    policies().filter(|policy| !matches!(policy, Fifo | Lru | SampledLru { .. }))
}

/// Reads each key, and inserts it on a miss. Gives the share that hit.
fn replay(cache: &Cache, numbers: std::ops::Range<usize>, len: usize) -> f64 {
    let value = vec![0; len];
    let missed = numbers.clone().filter(|&number| {
        cache.view(key(number), |_| ()).is_none() && cache.insert(key(number), &value).is_ok()
    });
    1.0 - missed.count() as f64 / numbers.len() as f64
}

#[test]
fn an_eighth_of_the_capacity_fits_whatever_the_cache_holds() {
    for capacity in [600 * KIB, MIB, 3 * MIB, 16 * MIB] {
        for cache in caches(capacity) {
            let max = cache.max_entry_size();
            assert!(max >= capacity / 8);
            let value = sealed(0, 1, max - 8);
            for len in [100, 2_000] {
                insert_all(&cache, 1..capacity / len, len);
                cache.insert(key(0), &value).unwrap();
                assert!(cache.peek(key(0)).unwrap() == value);
                let (size, longer) = (max + 1, [&value[..], &[0]].concat());
                assert_eq!(
                    cache.insert(key(0), longer),
                    Err(InsertError::TooLarge { size, max })
                );
            }
        }
    }
}

#[test]
#[cfg(target_pointer_width = "64")]
fn the_largest_entry_stops_growing_at_1_000_mib() {
    for (capacity, max) in [(7_992, 999), (8_000, 1_000), (8_008, 1_000)] {
        match Cache::new(capacity * MIB) {
            Ok(cache) => assert_eq!(cache.max_entry_size(), max * MIB),
            // A machine with less memory than this may refuse even to reserve it.
            Err(error) => assert!(error.to_string().contains("would not map"), "{error}"),
        }
    }
}

#[test]
fn one_segment_keeps_one_order_over_entries_of_every_size() {
    for policy in [Policy::Fifo, Policy::Lru, Policy::Lfu] {
        let cache = builder(policy, 16 * MIB).segments(1).build().unwrap();
        (0..30).for_each(|number| insert_all(&cache, [number], LENS[number % 3]));
        let victims = std::iter::from_fn(|| cache.evict_one());
        assert!(victims.map(|entry| number(&entry.key)).eq(0..30));
    }
}

#[test]
fn a_value_of_4_mb_is_stored_in_256_mib() {
    for cache in caches(256 * MIB) {
        let value = sealed(0, 0, 4_000_000);
        cache.insert(key(0), &value).unwrap();
        assert!(cache.get(key(0)).unwrap() == value);
    }
}

#[test]
fn a_scan_of_larger_values_leaves_the_hot_entries() {
    const CAPACITY: usize = 64 * MIB;
    for (hot, len, scanned) in [(20_000, 1_000, 13_100), (100_000, 100, 300_000)] {
        for policy in scan_resistant() {
            let clock = Clock::default();
            let cache = builder(policy, CAPACITY)
                .clock(clock.source())
                .build()
                .unwrap();
            // 2Q protects only keys that come back after it has dropped them.
            if policy == Policy::TwoQueue {
                for filler in (1..10).map(|round| round * CAPACITY) {
                    replay(&cache, 0..hot, len);
                    insert_all(&cache, filler..filler + 40_000_000 / len, len);
                }
            }
            for round in 0..4 {
                clock.set(ms(2_000 * round));
                replay(&cache, 0..hot, len);
            }
            insert_all(&cache, 1 << 30..(1 << 30) + 4 * CAPACITY / scanned, scanned);
            let left = (0..hot)
                .filter(|&number| cache.contains_key(key(number)))
                .count();
            assert!(left >= hot * 9 / 10, "{left} of {hot}");
        }
    }
}

#[test]
fn one_large_value_read_once_does_not_push_out_hot_small_ones_in_its_own_segment() {
    let cache = builder(Policy::default(), MIB).segments(1).build().unwrap();
    let mut rng = fastrand::Rng::with_seed(1);
    let hits = (0..400).map(|round| {
        (0..2).for_each(|_| _ = replay(&cache, 10_000 + round..10_001 + round, 0));
        let large = 100_000 + rng.usize(..60);
        replay(&cache, large..large + 1, 30_000);
        let small = round * 97 % 4_000;
        replay(&cache, small..small + 97, 50)
    });
    let late: f64 = hits.skip(300).sum();
    assert!(late >= 95.0, "{late}% of the small entries hit");
}

#[test]
fn nothing_is_evicted_before_70_percent_whatever_the_sizes() {
    const CAPACITY: usize = 16 * MIB;
    const LARGEST: usize = CAPACITY / 64 - 8;
    let laws: [fn(&mut fastrand::Rng) -> usize; 7] = [
        |_| 450,
        |_| 600,
        |_| 16 * KIB,
        |_| 100_000,
        |_| LARGEST,
        |rng| rng.usize(..=LARGEST) >> rng.u32(..14),
        |rng| if rng.u16(..2_000) == 0 { LARGEST } else { 100 },
    ];
    let value = vec![0; LARGEST];
    for policy in policies() {
        let used = builder(policy, CAPACITY).build().unwrap();
        for (number, law) in laws.into_iter().enumerate() {
            used.retain(|_, _| false);
            for cache in [&builder(policy, CAPACITY).build().unwrap(), &used] {
                let (mut rng, evictions) = (fastrand::Rng::with_seed(1), cache.stats().evictions);
                let (mut written, mut count) = (0, 0);
                while written < CAPACITY * 6 / 10 || fullness(cache) < 0.7 {
                    let batch = written + CAPACITY / 200;
                    while written < batch {
                        let len = law(&mut rng);
                        cache.insert(key(count), &value[..len]).unwrap();
                        (written, count) = (written + len + 8, count + 1);
                    }
                    let full = fullness(cache);
                    assert!(
                        cache.stats().evictions == evictions || full >= 0.7,
                        "law {number}: {full}"
                    );
                }
            }
        }
    }
}

#[test]
fn nothing_is_evicted_before_70_percent_when_the_size_changes_on_the_way() {
    const CAPACITY: usize = 16 * MIB;
    let lens = [200, 3_000, 200_000];
    for policy in [Policy::default(), Policy::Lru] {
        for (old, new) in lens.into_iter().flat_map(|old| lens.map(|new| (old, new))) {
            for turn in [0.1, 0.55] {
                let (cache, mut count) = (builder(policy, CAPACITY).build().unwrap(), 0);
                while fullness(&cache) < 0.7 {
                    let evictions = cache.stats().evictions;
                    assert_eq!(evictions, 0, "{old} until {turn}, then {new}");
                    let len = if fullness(&cache) < turn { old } else { new };
                    let batch = (CAPACITY / 200).div_ceil(len);
                    insert_all(&cache, count..count + batch, len);
                    count += batch;
                }
            }
        }
    }
}

#[test]
fn values_of_100_kb_fill_64_mib_before_any_is_evicted() {
    for cache in caches(64 * MIB) {
        insert_all(&cache, 0..64 * MIB * 3 / 4 / 100_000, 100_000);
        assert_eq!(cache.stats().evictions, 0);
    }
}

#[test]
fn memory_follows_demand_both_ways_in_bounded_steps() {
    const CAPACITY: usize = 16 * MIB;
    // In one order, what these two have seen used often outlasts newcomers of any size.
    for policy in policies().filter(|it| !matches!(it, Policy::Lfu | Policy::LruK { .. })) {
        let cache = builder(policy, CAPACITY).build().unwrap();
        for (phase, len) in [200, 100_000, 2_000, 200].into_iter().enumerate() {
            let numbers = phase << 30..(phase << 30) + CAPACITY * 55 / 100 / (len + 30);
            let last = (0..12).fold(0.0, |_, _| replay(&cache, numbers.clone(), len));
            assert!(last >= 0.9, "{last} hit with values of {len}");
        }
        let mut before = cache.stats();
        for number in 0..300 {
            insert_all(&cache, [(9 << 30) + number], 100_000);
            let after = cache.stats();
            let freed = (before.payload_bytes + 100_008).saturating_sub(after.payload_bytes);
            assert!(
                freed <= CAPACITY as u64 / 8,
                "one insert evicted {freed} bytes"
            );
            before = after;
        }
        assert_adds_up(&cache);
    }
}

#[test]
fn every_call_finds_an_entry_of_any_size_and_an_overwrite_changes_its_size() {
    for builder in builders(16 * MIB) {
        let clock = Clock::default();
        let (cache, log) = Log::build(builder.clock(clock.source()));
        let mut old = sealed(0, 0, 1);
        cache.insert(key(0), &old).unwrap();
        for len in [0, 1, 2, 0, 2, 1, 1, 0].map(|kind| LENS[kind]) {
            let value = sealed(0, len as u8, len);
            let update = |seen: Option<&[u8]>| {
                assert!(seen == Some(&old));
                Update::Set(value.clone().into())
            };
            cache.update(key(0), update).unwrap();
            assert!(log.take() == [notice(key(0), &old, Replaced)]);
            assert!(cache.get(key(0)).unwrap() == value && cache.peek(key(0)).unwrap() == value);
            cache.get_many(&[key(0), key(1)], |at, seen| {
                assert!(seen == [Some(&value[..]), None][at])
            });
            assert!(
                cache
                    .get_or_load(key(0), || Err::<Option<&str>, ()>(()))
                    .unwrap()
                    .unwrap()
                    == value
            );
            assert!(cache.set_ttl(key(0), Some(ms(5))) && cache.ttl(key(0)) == Some(Some(ms(5))));
            assert_eq!((cache.len(), cache.stats().inserts), (1, 1));
            assert_adds_up(&cache);
            old = value;
        }

        for (round, len) in LENS.into_iter().enumerate() {
            let value = sealed(1, 0, len);
            let load = || cache.get_or_load(key(1), || Ok::<_, ()>(Some(&value[..])));
            cache.clear();
            log.take();
            let removals: [(&dyn Fn() -> bool, _); 5] = [
                (&|| cache.remove(key(1)), Removed),
                (
                    &|| cache.evict_one().is_some_and(|entry| entry.value == value),
                    Evicted,
                ),
                (&|| (cache.retain(|_, seen| seen != value), true).1, Removed),
                (&|| (cache.clear(), true).1, Removed),
                (
                    &|| {
                        cache.set_ttl(key(1), Some(ms(1)));
                        clock.set(ms(10 + round as u64));
                        cache.get(key(1)).is_none() && cache.purge_expired() == 1
                    },
                    Expired,
                ),
            ];
            clock.set(ms(9 + round as u64));
            for (remove, cause) in removals {
                assert!(load().is_ok() && remove() && cache.is_empty());
                assert!(log.take() == [notice(key(1), &value, cause)]);
            }
        }
    }
}

#[test]
fn a_key_that_changes_size_is_never_absent_or_present_twice() {
    const KEYS: usize = 20;
    for policy in [Policy::default(), Policy::Lru] {
        let (cache, done) = (
            builder(policy, 16 * MIB).build().unwrap(),
            AtomicBool::new(false),
        );
        let write = |number, len| cache.insert(key(number), sealed(number, 0, len)).unwrap();
        (0..KEYS).for_each(|number| write(number, 0));
        thread::scope(|scope| {
            scope.spawn(|| {
                let mut rng = fastrand::Rng::with_seed(1);
                while !done.load(Relaxed) {
                    write(rng.usize(..KEYS), rng.choice([20, 3_000, 40_000]).unwrap());
                }
            });
            let reader = scope.spawn(|| {
                for _ in 0..100 {
                    let mut seen: Vec<_> = cache.iter().map(|entry| number(&entry.key)).collect();
                    cache.retain(|key, _| (seen.push(number(key)), true).1);
                    seen.sort_unstable();
                    assert!(seen.into_iter().eq((0..2 * KEYS).map(|turn| turn / 2)));
                    for key in (0..KEYS).map(key) {
                        verify(&key, &cache.get(key).unwrap());
                        assert!(cache.contains_key(key));
                    }
                }
            });
            let outcome = reader.join();
            done.store(true, Relaxed);
            outcome.unwrap();
        });
        assert_eq!(cache.stats().evictions, 0);
    }
}

#[test]
fn a_resize_and_a_snapshot_keep_entries_of_every_size() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("snapshot");
    for policy in policies() {
        let cache = builder(policy, 16 * MIB).build().unwrap();
        let len = |number| {
            if number < 5 {
                200_000
            } else {
                [20, 3_000][number % 2]
            }
        };
        (0..400).for_each(|n| cache.insert(key(n), sealed(n, 0, len(n))).unwrap());
        let assert_has = |cache: &Cache, from| {
            assert!((from..400).all(|n| cache.peek(key(n)).unwrap() == sealed(n, 0, len(n))));
            assert_eq!(cache.len(), 400 - from);
            assert_adds_up(cache);
        };
        assert_eq!(cache.save(&path).unwrap(), 400);
        let copy = builder(policy, 8 * MIB).hash_seed(2).build().unwrap();
        assert_eq!(copy.restore(&path).unwrap().entries, 400);
        assert_has(&copy, 0);

        for capacity in [64 * MIB, 12 * MIB] {
            cache.resize(capacity).unwrap();
            assert_eq!(cache.max_entry_size(), capacity / 8);
            assert_has(&cache, 0);
        }
        // An eighth of this is too little for the longest.
        cache.resize(3 * MIB / 2).unwrap();
        assert!((0..5).all(|n| !cache.contains_key(key(n))));
        cache.resize(5 * MIB).unwrap();
        (5..400).for_each(|n| cache.insert(key(n), sealed(n, 0, len(n))).unwrap());
        assert_has(&cache, 5);
        cache.resize(16 * MIB).unwrap();
        (0..5).for_each(|n| cache.insert(key(n), sealed(n, 0, len(n))).unwrap());
        assert_has(&cache, 0);
    }
}

#[test]
fn a_limit_on_entries_is_nearly_reached_before_any_is_evicted_and_never_passed() {
    const LIMIT: usize = 100_000;
    for builder in builders(64 * MIB) {
        let cache = builder.max_entries(LIMIT).build().unwrap();
        assert!(cache.segments() > 1);
        insert_all(&cache, 0..LIMIT * 99 / 100, 10);
        assert_eq!(cache.stats().evictions, 0);
        thread::scope(|scope| {
            for first in [LIMIT, 2 * LIMIT] {
                let cache = &cache;
                scope.spawn(move || insert_all(cache, first..first + LIMIT / 4, 10));
            }
        });
        assert!((LIMIT * 99 / 100..=LIMIT).contains(&cache.iter().count()));
    }
}

#[test]
fn the_part_of_a_limit_that_removals_free_is_there_for_every_segment() {
    const LIMIT: usize = 20_000;
    let limits: [fn(Builder) -> Builder; 2] =
        [|it| it.max_entries(LIMIT), |it| it.max_payload(LIMIT * 58)];
    for limit in limits {
        for builder in builders(16 * MIB) {
            let cache = limit(builder).build().unwrap();
            assert!(cache.segments() > 1);
            for first in [0, LIMIT, 2 * LIMIT] {
                let numbers = first..first + LIMIT * 99 / 100;
                insert_all(&cache, numbers.clone(), 50);
                assert_eq!(cache.stats().evictions, 0);
                numbers.for_each(|number| assert!(cache.remove(key(number))));
            }
        }
    }
}

#[test]
fn a_limit_on_payload_is_shared_by_entries_of_every_size() {
    const LIMIT: usize = 2 * MIB;
    for builder in builders(64 * MIB) {
        let cache = builder.max_payload(LIMIT).build().unwrap();
        assert_eq!((cache.segments(), cache.max_entry_size()), (16, LIMIT));
        let (mut rng, mut written) = (fastrand::Rng::with_seed(1), 0);
        for number in 0..2_000 {
            let len = if number == 1_500 {
                LIMIT - 8
            } else {
                rng.usize(..60_000) >> rng.u8(..12)
            };
            insert_all(&cache, [number], len);
            written += len + 8;
            assert!(written > LIMIT * 99 / 100 || cache.stats().evictions == 0);
            assert!(cache.contains_key(key(number)));
            if number % 100 == 0 {
                assert_adds_up(&cache);
            }
        }
        assert!(cache.stats().payload_bytes > LIMIT as u64 * 9 / 10);
    }
}

#[test]
fn a_resize_and_a_large_write_do_not_wait_for_each_other() {
    let value = vec![0; 2_000_000];
    for round in 0..300 {
        let cache = builder(Policy::default(), 16 * MIB)
            .hash_seed(round)
            .build()
            .unwrap();
        insert_all(&cache, [0], 10_000);
        thread::scope(|scope| {
            scope.spawn(|| cache.resize((16 * MIB) << (round % 2)).unwrap());
            scope.spawn(|| cache.insert(key(1), &value).unwrap());
        });
        assert_eq!((cache.len(), cache.stats().evictions), (2, 0));
    }
}

#[test]
fn a_long_entry_on_its_way_out_of_probation_evicts_nothing_while_there_is_room() {
    for seed in 0..20 {
        let builder = builder(Policy::default(), 64 * MIB).hash_seed(seed);
        let cache = builder.max_payload(8 * MIB).build().unwrap();
        let mut rng = fastrand::Rng::with_seed(seed);
        for _ in 0..3_000 {
            insert_all(
                &cache,
                [rng.usize(..200)],
                3_000_f64.powf(rng.f64()) as usize,
            );
        }
        assert_eq!(cache.stats().evictions, 0, "seed {seed}");
    }
}
