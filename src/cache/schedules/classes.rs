//! Keys on their way between classes, and memory and limits on their way between segments.

use bytes::Bytes;

use super::explore::{explore_with, spawn};
use crate::{Builder, Cache, Update};

const KEY: &str = "key";

/// A length for each class.
const LENS: [usize; 3] = [1, 100, 2_000];

fn classes(builder: Builder) -> Builder {
    builder.segments(8).miniature(4 << 10, 8)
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
fn a_key_that_changes_class_is_seen_exactly_once() {
    explore_with(classes, |cache| {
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
fn an_update_across_classes_is_atomic_and_never_outlives_a_clear() {
    fn double(cache: &Cache) {
        let longer =
            |old: Option<&[u8]>| old.map_or(Update::Keep, |old| Update::Set(value(old.len() * 40)));
        cache.update(KEY, longer).unwrap();
    }
    for clears in [false, true] {
        explore_with(classes, move |cache| {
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
    let limited = |builder| classes(builder).segments(2).max_payload(3_000);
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
    for capacity in [24 << 10, 48 << 10] {
        explore_with(classes, move |cache| {
            cache.insert(KEY, value(100)).unwrap();
            let writer = spawn(cache, |cache| {
                (0..2).for_each(|class| cache.insert(KEY, value([600, 100][class])).unwrap());
            });
            cache.resize(capacity).unwrap();
            writer.join().unwrap();
            assert_eq!((cache.get(KEY), cache.len()), (Some(value(100)), 1));
        });
    }
}

#[test]
fn the_largest_write_finds_its_memory_in_the_middle_of_a_resize() {
    explore_with(classes, |cache| {
        cache.insert("other", value(100)).unwrap();
        let writer = spawn(cache, |cache| cache.insert(KEY, value(8_000)).unwrap());
        cache.resize(cache.capacity()).unwrap();
        writer.join().unwrap();
        assert_eq!(cache.len(), 2);
    });
}
