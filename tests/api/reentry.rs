//! A call to a cache from one of its locked closures panics at once. Any other call is allowed.

use std::cell::Cell;
use std::thread;

use ringbin::{Cache, Update};

use crate::common::*;

const REENTRANT: &str = "must not call the same cache";

/// Runs its second argument in a locked closure of the cache, which must hold "key".
type Locked = fn(&Cache, &dyn Fn());

const LOCKED: [Locked; 6] = [
    |cache, inner| cache.view("key", |_| inner()).unwrap(),
    |cache, inner| cache.get_many(&["key"], |_, _| inner()),
    |cache, inner| cache.get_many(&["absent"], |_, _| inner()),
    |cache, inner| _ = cache.update("key", |_| (inner(), Update::Keep).1),
    |cache, inner| _ = cache.update("absent", |_| (inner(), Update::Keep).1),
    |cache, inner| cache.retain(|_, _| (inner(), true).1),
];

const CALLS: [fn(&Cache); 23] = [
    |cache| _ = cache.insert("other", ""),
    |cache| _ = cache.insert_with_ttl("other", "", ms(1)),
    |cache| _ = cache.insert_many([("other", "")]),
    |cache| _ = cache.get("other"),
    |cache| _ = cache.get_into("other", &mut Vec::new()),
    |cache| _ = cache.view("other", |_| ()),
    |cache| cache.get_many(&["other"], |_, _| ()),
    |cache| _ = cache.peek("other"),
    |cache| _ = cache.contains_key("other"),
    |cache| _ = cache.remove("other"),
    |cache| _ = cache.evict_one(),
    |cache| _ = cache.update("other", |_| Update::Keep),
    |cache| _ = cache.ttl("other"),
    |cache| _ = cache.set_ttl("other", None),
    |cache| _ = cache.purge_expired(),
    |cache| _ = cache.iter().next(),
    |cache| cache.retain(|_, _| true),
    |cache| cache.clear(),
    |cache| _ = cache.resize(2 * MIB),
    |cache| _ = cache.len(),
    |cache| _ = cache.is_empty(),
    |cache| _ = cache.stats(),
    |cache| _ = cache.clone().get("other"),
];

fn holding_key(cache: Cache) -> Cache {
    cache.insert("key", "value").unwrap();
    cache
}

fn another() -> Cache {
    holding_key(Cache::new(MIB).unwrap())
}

#[test]
fn every_call_from_every_locked_closure_panics() {
    for cache in caches(MIB).map(holding_key) {
        for (locked, call) in LOCKED.iter().flat_map(|l| CALLS.map(|call| (l, call))) {
            let message = panic_of(|| locked(&cache, &|| call(&cache)));
            assert!(message.contains(REENTRANT), "{message}");
            assert_eq!((cache.len(), cache.capacity()), (1, MIB));
        }
    }
}

#[test]
fn a_save_or_a_restore_from_a_locked_closure_panics_and_spares_the_file() {
    let (cache, folder) = (another(), tempfile::tempdir().unwrap());
    let path = folder.path().join("snapshot");
    cache.save(&path).unwrap();
    let calls: [&dyn Fn(); 2] = [&|| _ = cache.save(&path), &|| _ = cache.restore(&path)];
    for (locked, call) in LOCKED.iter().flat_map(|l| calls.map(|call| (l, call))) {
        let message = panic_of(|| locked(&cache, call));
        assert!(message.contains(REENTRANT), "{message}");
    }
    assert_eq!(Cache::new(MIB).unwrap().restore(&path).unwrap().entries, 1);
}

#[test]
fn it_panics_whichever_segment_the_call_would_reach() {
    let cache = another();
    for number in 0..10 * cache.segments() {
        let message = panic_of(|| cache.view("key", |_| cache.get(key(number))));
        assert!(message.contains(REENTRANT));
    }
}

#[test]
fn an_iterator_begun_outside_cannot_go_on_inside() {
    let cache = another();
    let mut entries = cache.iter();
    assert!(panic_of(|| cache.view("key", |_| entries.next())).contains(REENTRANT));
    assert_eq!(entries.count(), 1);
}

#[test]
fn a_locked_closure_may_use_another_cache_and_print_its_own() {
    let outer = another();
    for locked in LOCKED {
        locked(&outer, &|| CALLS.iter().for_each(|call| call(&another())));
        locked(&outer, &|| assert!(format!("{outer:?}").contains("Cache")));
    }
}

#[test]
fn every_cache_in_a_nest_is_guarded_until_its_own_closure_ends() {
    let [a, b, c] = [(); 3].map(|()| another());
    let guarded = || [&a, &b, &c].map(|cache| std::panic::catch_unwind(|| cache.len()).is_err());
    for locked in LOCKED {
        locked(&a, &|| {
            locked(&b, &|| {
                locked(&c, &|| assert_eq!(guarded(), [true, true, true]));
                assert_eq!(guarded(), [true, true, false]);
            });
            assert_eq!(guarded(), [true, false, false]);
        });
        assert_eq!(guarded(), [false; 3]);
    }
}

#[test]
fn another_caches_listener_cannot_reach_back_into_a_locked_one() {
    let outer = another();
    let reaching = outer.clone();
    let inner = Cache::builder(MIB).on_removal(move |_, _, _| _ = reaching.len());
    let inner = holding_key(inner.build().unwrap());
    assert!(panic_of(|| outer.view("key", |_| inner.remove("key"))).contains(REENTRANT));
    assert_eq!((outer.len(), inner.len()), (1, 0));
}

#[test]
fn the_guard_is_for_the_closures_own_thread() {
    let cache = another();
    let from_another_thread = || thread::scope(|s| s.spawn(|| cache.capacity()).join().unwrap());
    assert_eq!(cache.view("key", |_| from_another_thread()), Some(MIB));
}

#[test]
fn loops_and_iterators_that_feed_a_batch_may_use_the_cache() {
    for cache in caches(MIB) {
        insert_all(&cache, 0..100, 5);
        let copies = (0..100).map(|n| (key(100 + n), cache.get(key(n)).unwrap()));
        cache.insert_many(copies).unwrap();
        assert_eq!(cache.iter().filter(|e| cache.remove(&e.key)).count(), 200);
    }
}

#[test]
fn the_clock_may_use_the_cache() {
    thread_local!(static INSIDE: Cell<bool> = const { Cell::new(false) });
    for builder in builders(64 * KIB) {
        let handle = Handle::default();
        let inner = handle.clone();
        let cache = handle.build(builder.clock(move || {
            if !INSIDE.replace(true) {
                inner.cache().resize(128 * KIB).unwrap();
                INSIDE.set(false);
            }
            ms(0)
        }));
        for call in CALLS {
            cache.insert_with_ttl("other", "", ms(1)).unwrap();
            assert_eq!(cache.capacity(), 128 * KIB);
            call(&cache);
        }
    }
}

#[test]
fn the_unused_closure_of_a_miss_is_dropped_with_no_lock_held() {
    struct WriteOnDrop<'a>(&'a ringbin::Cache);
    impl Drop for WriteOnDrop<'_> {
        fn drop(&mut self) {
            self.0.insert("written", "").unwrap();
        }
    }
    for builder in builders(MIB) {
        let cache = builder.segments(1).build().unwrap();
        // After many reads in a row, a read takes another path.
        for reads in [0, 10_000] {
            (0..reads).for_each(|_| _ = cache.get("absent"));
            let held = WriteOnDrop(&cache);
            assert_eq!(cache.view("absent", move |_| drop(held)), None);
            assert!(cache.remove("written"));
        }
    }
}
