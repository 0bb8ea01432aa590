//! Readers that announce themselves, against writers that revoke the bias.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use shuttle::thread;

use super::explore::{explore, explore_with, spawn};
use crate::{Builder, Cache, Update};

const KEY: &str = "key";

/// Reads while saying so, with a switch of threads in the middle.
fn linger(reading: &AtomicBool) {
    reading.store(true, SeqCst);
    thread::yield_now();
    reading.store(false, SeqCst);
}

#[test]
fn no_writer_is_inside_with_a_reader_and_every_read_is_counted() {
    explore(|cache| {
        cache.insert(KEY, "old").unwrap();
        cache.get(KEY);
        let reading = Arc::new([const { AtomicBool::new(false) }; 2]);
        let reads: [fn(&Cache, &AtomicBool); 2] = [
            |cache, flag| (0..2).for_each(|_| cache.view(KEY, |_| linger(flag)).unwrap()),
            |cache, flag| {
                cache.get_many(&[KEY, "absent"], |_, value| _ = value.map(|_| linger(flag)))
            },
        ];
        let readers = [0, 1].map(|number| {
            let reading = reading.clone();
            spawn(cache, move |cache| reads[number](cache, &reading[number]))
        });
        for _ in 0..2 {
            let write = |_: Option<&[u8]>| {
                thread::yield_now();
                assert!(reading.iter().all(|flag| !flag.load(SeqCst)));
                Update::Set("new".into())
            };
            cache.update(KEY, write).unwrap();
        }
        readers
            .into_iter()
            .for_each(|thread| thread.join().unwrap());
        assert_eq!((cache.stats().hits, cache.stats().misses), (4, 1));
    });
}

#[test]
fn calls_of_every_kind_find_their_keys_in_the_middle_of_a_rehash() {
    let options = |builder: Builder| builder.miniature(60);
    explore_with(options, |cache| {
        let mut keys = (0_u32..).map(u32::to_le_bytes);
        while cache.unhashed() == 0 {
            cache.insert(keys.next().unwrap(), "old").unwrap();
        }
        let calls: [fn(&Cache); 3] = [
            |cache| (0..3_u8).for_each(|key| cache.insert([key], "new").unwrap()),
            |cache| {
                let keys = [1_u32, 2].map(u32::to_le_bytes);
                cache.get_many(&keys, |_, value| assert_eq!(value, Some(&b"old"[..])));
                assert!(cache.remove(keys[0]) && cache.set_ttl(keys[1], None));
            },
            |cache| {
                let key = 3_u32.to_le_bytes();
                assert_eq!(cache.get_or_insert_with(key, || "loaded"), "old");
                cache
                    .update(key, |_| Update::Set(vec![0; 100].into()))
                    .unwrap();
            },
        ];
        for thread in calls.map(|call| spawn(cache, call)) {
            thread.join().unwrap();
        }
        assert_eq!(cache.stats().evictions, 0);
    });
}
