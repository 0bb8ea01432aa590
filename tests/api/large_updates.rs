//! A large value is replaced in one step, although room must be made for the new one.

use std::cell::RefCell;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::thread;

use fastrand::Rng;
use ringbin::RemovalCause::Replaced;
use ringbin::{Builder, Bytes, Cache, Update};

use crate::common::*;

const CAPACITY: usize = 4 * MIB;
const MAX_PAYLOAD: usize = 600_000;
const MAX_ENTRIES: usize = 3;

/// A way to bound a cache, and the most entries and payload that it allows.
type Bound = (fn(Builder) -> Builder, usize, usize);

const BOUNDS: [Bound; 4] = [
    (|it| it, usize::MAX, CAPACITY),
    (
        |it| it.segments(4).max_payload(MAX_PAYLOAD),
        usize::MAX,
        MAX_PAYLOAD,
    ),
    (
        |it| it.segments(1).max_payload(MAX_PAYLOAD),
        usize::MAX,
        MAX_PAYLOAD,
    ),
    (
        |it| it.segments(2).max_entries(MAX_ENTRIES),
        MAX_ENTRIES,
        CAPACITY,
    ),
];

/// A value that begins with `tag`. Its length, small or large, follows from that.
fn tagged(tag: usize) -> Bytes {
    let len = [200_000, 5_000, 20, 60_000, 3_000, 120_000, 4_000][tag % 7];
    [&key(tag)[..], &sealed(tag, 0, len)].concat().into()
}

#[track_caller]
fn tag_of(value: &[u8]) -> usize {
    let (tag, rest) = value.split_at(8);
    verify(tag, rest);
    number(tag)
}

fn increment(cache: &Cache) {
    let next = |old: Option<&[u8]>| Update::Set(tagged(old.map_or(0, tag_of) + 1));
    cache.update(key(0), next).unwrap();
}

#[test]
fn an_overwrite_in_a_full_cache_is_reported_as_replaced() {
    for policy in policies() {
        for (bound, ..) in BOUNDS {
            let (cache, log) = Log::build(bound(builder(policy, CAPACITY)));
            let filled = CAPACITY * 5 / 4 / 100_000;
            insert_all(&cache, 0..filled, 100_000);
            assert!(cache.stats().evictions > 0);
            // The oldest come first, so that the key is often the next victim itself.
            for key in (0..filled).map(key) {
                let Some(old) = cache.peek(key).map(|old| old.to_vec()) else {
                    continue;
                };
                let (before, turn) = (cache.stats(), number(&key));
                let new = sealed(turn, 1, [100_000, 100_000, 250_000][turn % 3]);
                log.take();
                match turn % 2 {
                    0 => cache.insert(key, &new).unwrap(),
                    _ => cache
                        .update(key, |_| Update::Set(new.clone().into()))
                        .unwrap(),
                }
                let mut heard = log.take();
                heard.retain(|notice| notice.0 == key);
                let causes: Vec<_> = heard.iter().map(|notice| notice.2).collect();
                assert_eq!(causes, [Replaced]);
                assert!(heard[0].1 == old && cache.peek(key).unwrap() == new);
                let after = cache.stats();
                assert_eq!(after.replacements, before.replacements + 1);
                assert_eq!(after.inserts, before.inserts);
            }
        }
    }
}

#[test]
fn no_increment_of_a_large_value_is_lost_between_threads() {
    watched(|| {
        for policy in policies() {
            for (bound, ..) in BOUNDS {
                let cache = bound(builder(policy, CAPACITY)).build().unwrap();
                thread::scope(|scope| {
                    for _ in 0..4 {
                        scope.spawn(|| (0..100).for_each(|_| increment(&cache)));
                    }
                });
                assert_eq!(tag_of(&cache.get(key(0)).unwrap()), 400);
                assert_eq!((cache.stats().inserts, cache.stats().evictions), (1, 0));
            }
        }
    });
}

#[test]
fn an_update_of_a_large_value_does_not_undo_a_concurrent_set_ttl() {
    watched(|| {
        for builder in builders(CAPACITY) {
            let cache = builder.clock(Clock::default().source()).build().unwrap();
            increment(&cache);
            thread::scope(|scope| {
                let work = || (0..200).for_each(|_| increment(&cache));
                let updaters = [scope.spawn(work), scope.spawn(work)];
                for ttl in (1..).map(|turn| (turn % 3 != 0).then(|| ms(turn))) {
                    assert!(cache.set_ttl(key(0), ttl));
                    thread::yield_now();
                    assert_eq!(cache.ttl(key(0)), Some(ttl));
                    if updaters.iter().all(|updater| updater.is_finished()) {
                        break;
                    }
                }
            });
            assert_eq!(tag_of(&cache.get(key(0)).unwrap()), 401);
        }
    });
}

thread_local! {
    /// The tags of the values that this thread's calls have replaced.
    static REPLACED: RefCell<Vec<usize>> = const { RefCell::new(Vec::new()) };
}

/// One call, mostly on key 0. Each value that it writes takes a new tag from `tags`.
fn race(cache: &Cache, rng: &mut Rng, tags: &AtomicUsize) {
    let fresh = || tagged(tags.fetch_add(1, Relaxed));
    match rng.u8(..32) {
        0..14 => {
            let (mut seen, evictions) = (None, cache.stats().evictions);
            REPLACED.take();
            let replace = |old: Option<&[u8]>| {
                seen = old.map(tag_of);
                Update::Set(fresh())
            };
            cache.update(key(0), replace).unwrap();
            // Another writer may evict the old value while this one looks for room.
            let replaced = REPLACED.take();
            let was_evicted = replaced.is_empty() && cache.stats().evictions > evictions;
            assert!(
                was_evicted || replaced == seen.as_slice(),
                "a write came in between"
            );
        }
        14..18 => cache.insert(key(0), fresh()).unwrap(),
        18..25 => cache.insert(key(rng.usize(1..100)), fresh()).unwrap(),
        25..27 => _ = cache.remove(key(0)),
        27..29 => _ = cache.set_ttl(key(0), rng.bool().then(|| ms(10))),
        29..31 => cache.retain(|key, value| number(key) != 0 || tag_of(value).is_multiple_of(2)),
        _ => cache.clear(),
    }
}

#[test]
fn an_update_replaces_the_value_that_it_saw_and_passes_no_limit_whatever_races_with_it() {
    watched(|| {
        for policy in policies() {
            for (bound, max_entries, max_payload) in BOUNDS {
                let (tags, gone) = (AtomicUsize::new(0), Arc::new(Mutex::new(Vec::new())));
                let heard = gone.clone();
                let builder =
                    bound(builder(policy, CAPACITY)).on_removal(move |_, value, cause| {
                        let tag = tag_of(value);
                        heard.lock().unwrap().push(tag);
                        if cause == Replaced {
                            REPLACED.with_borrow_mut(|tags| tags.push(tag));
                        }
                    });
                let cache = builder.clock(Clock::default().source()).build().unwrap();
                let assert_within_limits = || {
                    let stats = cache.stats();
                    assert!(stats.entries as usize <= max_entries, "{stats:?}");
                    assert!(stats.payload_bytes as usize <= max_payload, "{stats:?}");
                };
                let work = |seed| {
                    let mut rng = Rng::with_seed(seed);
                    for _ in 0..30 {
                        race(&cache, &mut rng, &tags);
                        // A sum over several segments is not of one instant.
                        if cache.segments() == 1 {
                            assert_within_limits();
                        }
                    }
                };
                for round in 0..6 {
                    thread::scope(|scope| {
                        (0..4).for_each(|thread| _ = scope.spawn(move || work(4 * round + thread)));
                    });
                    assert_within_limits();
                    assert_adds_up(&cache);
                }

                cache.clear();
                let mut gone = gone.lock().unwrap();
                gone.sort_unstable();
                assert!(
                    gone.iter().copied().eq(0..tags.load(Relaxed)),
                    "each value leaves once"
                );
            }
        }
    });
}
