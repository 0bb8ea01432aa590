//! Many threads at once, writing values that check themselves.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::thread;

use ringbin::{Builder, Cache, Update};

use crate::common::*;

const THREADS: usize = 4;
const KEYS: usize = 3_000;

/// What the threads themselves saw, for the statistics to be held against.
#[derive(Default)]
struct Tally {
    hits: AtomicU64,
    misses: AtomicU64,
    writes: AtomicU64,
    /// Notices, by cause.
    heard: [AtomicU64; 4],
    millis: AtomicU64,
}

impl Tally {
    fn read(&self, key: &[u8], value: Option<&[u8]>) {
        value.inspect(|value| verify(key, value));
        let count = value.map_or(&self.misses, |_| &self.hits);
        count.fetch_add(1, Relaxed);
    }

    fn wrote(&self, entries: u64, result: Result<(), ringbin::InsertError>) {
        result.unwrap();
        self.writes.fetch_add(entries, Relaxed);
    }
}

fn traffic(cache: &Cache, tally: &Tally, seed: u64, calls: usize) {
    let mut rng = fastrand::Rng::with_seed(seed);
    for call in 0..calls {
        // A few keys take most calls, and the sizes shift so that the index moves.
        let number = rng.usize(..KEYS) >> rng.u8(..10);
        let longest = [300, 4, 60][call / 1_500 % 3];
        let (salt, len) = (rng.u8(..), rng.usize(..longest));
        let entry = |number| (key(number), sealed(number, salt, len));
        let (key, value) = entry(number);
        match rng.u8(..20) {
            0..5 => tally.wrote(1, cache.insert(key, value)),
            5 => tally.wrote(1, cache.insert_with_ttl(key, value, ms(rng.u64(..40)))),
            6 => tally.wrote(20, cache.insert_many((number..number + 20).map(entry))),
            7 => {
                let result = cache.update(key, |old| {
                    old.inspect(|old| verify(&key, old));
                    Update::Set(value.into())
                });
                tally.wrote(1, result);
            }
            8 => _ = cache.remove(key),
            9 => _ = cache.evict_one().inspect(|e| verify(&e.key, &e.value)),
            10 => _ = cache.set_ttl(key, rng.bool().then_some(ms(20))),
            11 => {
                let keys = [key, crate::common::key(number + 1), key];
                cache.get_many(&keys, |at, value| tally.read(&keys[at], value));
            }
            12 => _ = tally.millis.fetch_add(1, Relaxed),
            _ => tally.read(&key, cache.get(key).as_deref()),
        }
    }
}

/// Runs traffic on several threads, of which two call `meanwhile` between bursts. Then recounts.
fn storm(builder: Builder, meanwhile: impl Fn(&Cache, usize) + Sync) {
    let tally = Arc::new(Tally::default());
    let (for_clock, for_listener) = (tally.clone(), tally.clone());
    let builder = builder.clock(move || ms(for_clock.millis.load(Relaxed)));
    let builder = builder.on_removal(move |key, value, cause| {
        verify(key, value);
        for_listener.heard[cause as usize].fetch_add(1, Relaxed);
    });
    let cache = builder.segments(2).build().unwrap();
    thread::scope(|scope| {
        for thread in 0..THREADS {
            let (cache, tally, meanwhile) = (&cache, &tally, &meanwhile);
            scope.spawn(move || match thread {
                0 | 1 => (thread..60).step_by(2).for_each(|round| {
                    traffic(cache, tally, 100 + round as u64, 150);
                    meanwhile(cache, round);
                }),
                _ => traffic(cache, tally, thread as u64, 9_000),
            });
        }
    });

    cache.purge_expired();
    assert_adds_up(&cache);
    let (stats, load) = (cache.stats(), |count: &AtomicU64| count.load(Relaxed));
    assert_eq!(stats.hits, load(&tally.hits));
    assert_eq!(stats.misses, load(&tally.misses));
    assert_eq!(stats.inserts + stats.replacements, load(&tally.writes));
    let by_cause = [
        stats.evictions,
        stats.expirations,
        stats.removals,
        stats.replacements,
    ];
    assert_eq!(by_cause, tally.heard.each_ref().map(load));
    assert!(stats.hits > 0 && !by_cause.contains(&0), "{stats:?}");
}

#[test]
fn no_read_is_torn_or_foreign_and_the_statistics_equal_a_recount() {
    builders(32 * KIB).for_each(|builder| storm(builder, |_, _| ()));
}

#[test]
fn sweeps_run_under_traffic() {
    for builder in builders(32 * KIB) {
        storm(builder.time_to_idle(ms(30)), |cache, round| {
            match round % 5 {
                0 => cache.clear(),
                1 => _ = cache.purge_expired(),
                2 => cache.retain(|key, value| (verify(key, value), value.len() > 2).1),
                _ => cache.iter().for_each(|e| verify(&e.key, &e.value)),
            }
        });
    }
}

#[test]
fn resizes_race_with_traffic_and_with_each_other() {
    let resize = |cache: &Cache, round| cache.resize([16, 200, 40][round % 3] * KIB).unwrap();
    builders(32 * KIB).for_each(|builder| storm(builder, resize));
}

#[test]
fn a_thread_reads_its_own_latest_write_while_the_cache_is_resized() {
    for cache in caches(512 * KIB) {
        thread::scope(|scope| {
            let writer = |first: usize| {
                for turn in 0..5_000 {
                    let (key, value) = (key(first + turn % 50), sealed(turn, 0, turn % 200));
                    cache.insert(key, &value).unwrap();
                    assert_eq!(cache.get(key).unwrap(), value);
                }
            };
            let writers = [0, 50].map(|first| scope.spawn(move || writer(first)));
            for capacity in [128 * KIB, MIB].into_iter().cycle() {
                cache.resize(capacity).unwrap();
                if writers.iter().all(|writer| writer.is_finished()) {
                    break;
                }
            }
        });
        assert_eq!((cache.len(), cache.stats().evictions), (100, 0));
    }
}

#[test]
fn unchanged_keys_are_iterated_once_while_rings_wrap_and_the_index_grows() {
    const STEADY: usize = 300;
    const WRITES: usize = 30_000;
    for builder in builders(2 * MIB) {
        let (cache, written) = (builder.build().unwrap(), AtomicUsize::new(0));
        let entry = |number, len| (key(number), sealed(number, 0, len));
        cache
            .insert_many((0..STEADY).map(|n| entry(n, 50)))
            .unwrap();
        let before = cache.stats();
        let write = || {
            let turn = written.fetch_add(1, Relaxed);
            let (changing, added) = (STEADY + turn % 100, 2 * STEADY + turn / 4);
            let entries = [entry(changing, turn % 499), entry(added, 0)];
            cache.insert_many(entries).unwrap();
            turn < WRITES
        };
        thread::scope(|scope| {
            scope.spawn(|| while write() {});
            // This thread writes too, so that the cache changes mid-loop however they are run.
            while write() {
                let mut sightings = [0; STEADY];
                for entry in &cache {
                    verify(&entry.key, &entry.value);
                    if let Some(count) = sightings.get_mut(number(&entry.key)) {
                        *count += 1;
                        write();
                    }
                }
                assert_eq!(sightings, [1; STEADY]);
            }
        });
        let after = cache.stats();
        assert!(after.index_bytes > before.index_bytes && after.relocated_bytes > 0);
    }
}

#[test]
fn readers_share_a_segment_where_a_hit_reorders_nothing() {
    for policy in [ringbin::Policy::S3Fifo, ringbin::Policy::Fifo] {
        let cache = builder(policy, MIB).build().unwrap();
        cache.insert("key", "value").unwrap();
        let (other, (sender, reads)) = (cache.clone(), std::sync::mpsc::channel());
        let read = cache.view("key", |_| {
            thread::spawn(move || sender.send(other.get("key")));
            // Only so that a failure is not a hang.
            reads.recv_timeout(ms(20_000))
        });
        assert_eq!(read, Some(Ok(Some("value".into()))), "{policy}");
    }
}

#[test]
fn reads_are_counted_exactly_by_more_threads_than_there_are_slots() {
    let cache = builder(ringbin::Policy::default(), MIB).build().unwrap();
    insert_all(&cache, 0..10, 10);
    for _ in 0..3 {
        let gate = std::sync::Barrier::new(40);
        std::thread::scope(|scope| {
            for thread in 0..40 {
                let (cache, gate) = (&cache, &gate);
                scope.spawn(move || {
                    (0..3_000).for_each(|turn| _ = cache.view(key(turn % 20), |_| ()));
                    gate.wait();
                    insert_all(cache, [thread % 10], 10);
                    cache.get_many(&[key(0), key(10)], |_, _| ());
                });
            }
        });
    }
    assert_eq!(
        (cache.stats().hits, cache.stats().misses),
        (120 * 1_501, 120 * 1_501)
    );
}
