//! Callers with large values neither deadlock, nor starve, nor wait for strangers.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Barrier, mpsc};
use std::thread;

use ringbin::{Policy, Update};

use crate::common::*;

#[test]
fn a_view_of_a_large_value_holds_up_only_its_own_segment() {
    const OTHERS: usize = 16;
    /// The rest may happen to share its segment.
    const ENOUGH: usize = 12;
    let value = vec![0; MIB];
    for cache in caches(64 * MIB) {
        insert_all(&cache, 0..=OTHERS, MIB);
        let (sender, finished) = mpsc::channel();
        thread::scope(|scope| {
            let start_others = |_: &[u8]| {
                for number in 1..=OTHERS {
                    let (cache, value, sender) = (&cache, &value, sender.clone());
                    scope.spawn(move || {
                        assert!(cache.get(key(number)).is_some());
                        cache.insert(key(number), value).unwrap();
                        assert!(cache.remove(key(number)));
                        sender.send(()).unwrap();
                    });
                }
                (0..ENOUGH)
                    .take_while(|_| finished.recv_timeout(WATCHDOG).is_ok())
                    .count()
            };
            assert_eq!(cache.view(key(0), start_others), Some(ENOUGH));
        });
    }
}

#[test]
fn busy_readers_do_not_starve_a_large_write() {
    const CAPACITY: usize = 64 * MIB;
    const READERS: usize = 8;
    /// So many that a wait of seconds for each would wake the watchdog.
    const WRITES: usize = 40;

    /// Stops the readers, also when the watchdog panics.
    struct Stop(Arc<AtomicBool>);

    impl Drop for Stop {
        fn drop(&mut self) {
            self.0.store(true, Relaxed);
        }
    }

    // Under the first two readers share a segment, and under the last they take turns.
    for policy in [Policy::default(), Policy::Fifo, Policy::Lru] {
        println!("under {policy}");
        let cache = builder(policy, CAPACITY).build().unwrap();
        let filled = CAPACITY / 1_000;
        insert_all(&cache, 0..filled, 1_000);
        let hot: Vec<_> = (filled - 20..filled).map(key).collect();
        let (stopped, gate) = (Arc::new(AtomicBool::new(false)), Barrier::new(READERS + 1));
        thread::scope(|scope| {
            let _stop = Stop(stopped.clone());
            for _ in 0..READERS {
                scope.spawn(|| {
                    gate.wait();
                    while !stopped.load(Relaxed) {
                        cache.get_many(&hot, |_, _| ());
                    }
                });
            }
            gate.wait();
            // Every segment has been read for a long time with no write, and favours its readers.
            (0..3 * filled).for_each(|turn| _ = cache.view(key(turn % filled), |_| ()));
            let cache = cache.clone();
            watched(move || insert_all(&cache, filled..filled + WRITES, 1_000_000));
        });
        assert!(cache.contains_key(key(filled + WRITES - 1)));
    }
}

#[test]
fn a_slow_update_and_many_inserts_that_each_need_the_whole_limit_all_finish() {
    const WRITERS: usize = 40;
    watched(|| {
        for policy in policies() {
            for seed in 0..3 {
                let builder = builder(policy, 8 * MIB).hash_seed(seed).segments(8);
                let cache = builder.max_payload(MIB).build().unwrap();
                // Every segment has a part of the limit, which each writer must take from it.
                let small = MIB / 108;
                insert_all(&cache, 100..100 + small, 100);
                let largest = vec![0; cache.max_entry_size() - 8];
                let (gate, started) = (Barrier::new(WRITERS + 1), AtomicUsize::new(0));
                thread::scope(|scope| {
                    for number in 1..=WRITERS {
                        let (cache, largest, gate, started) = (&cache, &largest, &gate, &started);
                        scope.spawn(move || {
                            gate.wait();
                            started.fetch_add(1, Relaxed);
                            cache.insert(key(number), largest).unwrap();
                        });
                    }
                    let slow = |_: Option<&[u8]>| {
                        // Every writer gets as far as it can while this segment is locked.
                        gate.wait();
                        while started.load(Relaxed) < WRITERS {
                            thread::yield_now();
                        }
                        (0..WRITERS).for_each(|_| thread::yield_now());
                        Update::Set(vec![0; largest.len() * 97 / 100].into())
                    };
                    cache.update(key(0), slow).unwrap();
                });
                let stats = cache.stats();
                assert_eq!(stats.inserts, (small + WRITERS + 1) as u64);
                assert!(stats.entries >= 1 && stats.payload_bytes <= MIB as u64);
                assert_adds_up(&cache);
            }
        }
    });
}
