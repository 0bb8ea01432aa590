//! Values on their way into the heap and out of it, and memory and limits on their way between
//! segments. After each scenario the budgets must add up.

use bytes::Bytes;

use super::explore::{explore_with, spawn};
use crate::{Builder, Cache, Update};

const KEY: &str = "key";

/// One length for the rings, and two for the heap.
const LENS: [usize; 3] = [1, 100, 2_000];

fn with_heap(builder: Builder) -> Builder {
    builder.segments(8).miniature(8)
}

fn value(len: usize) -> Bytes {
    vec![len as u8; len].into()
}

fn cycle(cache: &Cache) {
    for len in [LENS[2], LENS[1], LENS[0]] {
        cache.insert(KEY, value(len)).unwrap();
    }
}

#[test]
fn a_key_that_changes_size_is_seen_exactly_once() {
    explore_with(with_heap, |cache| {
        cache.insert(KEY, value(1)).unwrap();
        let writer = spawn(cache, cycle);
        let walker = spawn(cache, |cache| {
            let mut visits = cache.iter().count();
            cache.retain(|_, _| (visits += 1, true).1);
            assert_eq!(visits, 2);
        });
        for _ in 0..2 {
            assert!(LENS.map(value).contains(&cache.get(KEY).unwrap()) && cache.contains_key(KEY));
        }
        for thread in [writer, walker] {
            thread.join().unwrap();
        }
        assert_eq!((cache.len(), cache.stats().replacements), (1, 3));
    });
}

#[test]
fn an_update_that_grows_large_is_atomic_and_never_outlives_a_clear() {
    fn double(cache: &Cache) {
        let longer =
            |old: Option<&[u8]>| old.map_or(Update::Keep, |old| Update::Set(value(old.len() * 40)));
        cache.update(KEY, longer).unwrap();
    }
    for clears in [false, true] {
        explore_with(with_heap, move |cache| {
            cache.insert(KEY, value(1)).unwrap();
            let updaters = [(); 2].map(|()| spawn(cache, double));
            if clears {
                cache.clear();
            }
            updaters
                .into_iter()
                .for_each(|thread| thread.join().unwrap());
            assert_eq!(cache.peek(KEY), (!clears).then(|| value(1_600)));
        });
    }
}

#[test]
fn writers_that_each_need_most_of_a_limit_both_finish() {
    let limited = |builder| with_heap(builder).segments(2).max_payload(3_000);
    explore_with(limited, |cache| {
        let write = |key: u8| move |cache: &Cache| cache.insert([key], value(2_000)).unwrap();
        cache.insert_many((10..20).map(|key| ([key], [0]))).unwrap();
        let writers = [0, 1, 2].map(|key| spawn(cache, write(key)));
        writers
            .into_iter()
            .for_each(|thread| thread.join().unwrap());
        assert_eq!((0..3).filter(|&key| cache.contains_key([key])).count(), 1);
    });
}

#[test]
fn a_resize_meets_a_key_on_its_way() {
    // The first is too small for a heap, so a value that lay there is evicted.
    for (capacity, has_heap) in [(16 << 10, false), (40 << 10, true), (48 << 10, true)] {
        explore_with(
            |builder| with_heap(builder).segments(4),
            move |cache| {
                cache.insert(KEY, value(100)).unwrap();
                let writer = spawn(cache, |cache| {
                    (0..2).for_each(|turn| cache.insert(KEY, value([600, 100][turn])).unwrap());
                });
                cache.resize(capacity).unwrap();
                writer.join().unwrap();
                assert_eq!(cache.is_large(100), has_heap);
                if has_heap || !cache.is_empty() {
                    assert_eq!((cache.get(KEY), cache.len()), (Some(value(100)), 1));
                }
            },
        );
    }
}

#[test]
fn the_largest_write_finds_its_memory_in_the_middle_of_a_resize() {
    explore_with(with_heap, |cache| {
        cache.insert("other", value(100)).unwrap();
        let writer = spawn(cache, |cache| cache.insert(KEY, value(8_000)).unwrap());
        cache.resize(cache.capacity()).unwrap();
        writer.join().unwrap();
        assert_eq!(cache.len(), 2);
    });
}

#[test]
fn whoever_lets_go_of_a_value_last_frees_it_and_no_sooner() {
    let removals: [fn(&Cache); 3] = [
        |cache| _ = cache.remove(KEY),
        |cache| cache.insert(KEY, value(1_999)).unwrap(),
        Cache::clear,
    ];
    for remove in removals {
        explore_with(with_heap, move |cache| {
            cache.insert(KEY, value(2_000)).unwrap();
            let read = |cache: &Cache| {
                let held = cache.get(KEY);
                cache.insert("other", value(1_998)).unwrap();
                assert!(held.is_none_or(|held| held == value(held.len())));
            };
            let readers = [(); 2].map(|()| spawn(cache, read));
            cache.set_ttl(KEY, None);
            remove(cache);
            readers.into_iter().for_each(|it| it.join().unwrap());
        });
    }
}

#[test]
fn writers_that_each_need_most_of_the_memory_all_finish() {
    explore_with(
        |builder| with_heap(builder).segments(1),
        |cache| {
            let len = cache.max_entry_size() - 1;
            let write = |key: u8| move |cache: &Cache| cache.insert([key], value(len)).unwrap();
            let writers = [0, 1, 1].map(|key| spawn(cache, write(key)));
            cache.insert("small", [0]).unwrap();
            writers.into_iter().for_each(|it| it.join().unwrap());
            assert_eq!((0..2).filter(|&key| cache.contains_key([key])).count(), 1);
        },
    );
}

#[test]
fn an_update_that_waits_for_a_limit_meets_writers_that_hold_some_of_it() {
    let limited = |builder| with_heap(builder).segments(2).max_payload(3_000);
    explore_with(limited, |cache| {
        let write = |key: u8| move |cache: &Cache| cache.insert([key], value(2_900)).unwrap();
        let writers = [0, 1, 2].map(|key| spawn(cache, write(key)));
        cache.update([0], |_| Update::Set(value(2_800))).unwrap();
        writers.into_iter().for_each(|it| it.join().unwrap());
        assert_eq!(cache.len(), 1);
    });
}

#[test]
fn a_move_meets_overwrites_holders_and_a_clear() {
    for clears in [false, true] {
        explore_with(with_heap, move |cache| {
            // A full heap with a gap beside each value, so that a longer one has to move some.
            (0..80).for_each(|key| cache.insert([key], value(600)).unwrap());
            cache.remove_keys(|key| key[0] % 2 == 0);
            let keys: Vec<_> = cache.keys().collect();
            let mover = spawn(cache, |cache| cache.insert(KEY, value(7_000)).unwrap());
            for key in keys.iter().step_by(3) {
                let held = cache.get(key).unwrap();
                cache.insert(key, value(601)).unwrap();
                assert_eq!((held, cache.get(key).unwrap()), (value(600), value(601)));
            }
            if clears {
                cache.clear();
            }
            mover.join().unwrap();
            assert!(clears || cache.stats().relocated_bytes > 0 && cache.len() == keys.len() + 1);
            assert!((cache.iter()).all(|it| it.value == value(it.value.len())));
        });
    }
}
