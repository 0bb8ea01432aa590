//! Readers that announce themselves, against writers that revoke the bias.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use shuttle::thread;

use super::explore::{explore, spawn};
use crate::{Cache, Update};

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
