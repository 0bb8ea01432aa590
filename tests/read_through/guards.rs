//! `lookup` and its guards.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Poll;
use std::time::Duration;

use ringbin::{Builder, Bytes, Cache, Entry, Guard, Loaded, Lookup, Update};

use crate::support::*;

pub const SECOND: Duration = Duration::from_secs(1);

/// A cache, and the way to set its clock to so many seconds.
pub fn timed(builder: Builder) -> (Cache, impl Fn(u64)) {
    let seconds = Arc::new(AtomicU64::new(0));
    let clock = Arc::clone(&seconds);
    let builder = builder.clock(move || Duration::from_secs(clock.load(Relaxed)));
    (builder.build().unwrap(), move |now| {
        seconds.store(now, Relaxed)
    })
}

#[track_caller]
pub fn miss<G: std::fmt::Debug>(lookup: Lookup<G>) -> G {
    match lookup {
        Lookup::Miss(guard) => guard,
        other => panic!("{other:?} is no miss"),
    }
}

#[track_caller]
pub fn stale<G: std::fmt::Debug>(lookup: Lookup<G>) -> (Entry, G) {
    match lookup {
        Lookup::Stale(entry, guard) => (entry, guard),
        other => panic!("{other:?} is not stale"),
    }
}

#[track_caller]
pub fn hit<G: std::fmt::Debug>(lookup: Lookup<G>) -> Entry {
    match lookup {
        Lookup::Hit(entry) => entry,
        other => panic!("{other:?} is no hit"),
    }
}

#[track_caller]
pub fn ready<T>(call: &mut Call<T>) -> T {
    match call.poll() {
        Poll::Ready(value) => value,
        Poll::Pending => panic!("it still waits"),
    }
}

fn waiter(cache: &Cache) -> Call<Lookup> {
    Call::begin(cache, |cache| async move { cache.lookup_async(KEY).await })
}

#[test]
fn a_guard_serves_lookups_and_closures_and_each_call_counts_once() {
    fn is_portable<T: Send + Sync + 'static>() {}
    is_portable::<Guard>();

    let (cache, _) = timed(Cache::builder(1 << 20));
    let guard = miss(cache.lookup(KEY));
    let (mut lookup, mut closure) = (waiter(&cache), Call::pending(&cache, async { unused() }));
    let insert = || guard.insert(Loaded::with_ttl("value", 9 * SECOND));
    assert_eq!(
        std::thread::scope(|it| it.spawn(insert).join().unwrap()),
        "value"
    );

    assert_eq!(ready(&mut closure), found("value"));
    for entry in [hit(ready(&mut lookup)), hit(cache.lookup(KEY))] {
        assert_eq!(Some(entry), cache.iter().next());
    }
    let stats = cache.stats();
    assert_eq!((stats.hits, stats.misses, stats.loads), (1, 3, 1));
}

#[test]
fn a_pass_shares_nothing_and_lets_all_the_waiters_load_at_once() {
    for cache in caches() {
        let first = miss(cache.lookup(KEY));
        let mut waiters: Vec<_> = (0..20).map(|_| waiter(&cache)).collect();
        let mut closure = Call::pending(&cache, async { Ok(None) });
        first.pass();
        let mut guards: Vec<_> = waiters.iter_mut().map(|it| miss(ready(it))).collect();
        assert_eq!(ready(&mut closure), Ok(None));

        guards.drain(1..).for_each(Guard::pass);
        assert!(cache.is_empty());
        guards.remove(0).insert("public after all");
        assert_eq!(cache.get(KEY).unwrap(), "public after all");
        assert_eq!((cache.stats().loads, cache.stats().load_failures), (22, 0));
    }
}

#[test]
fn nobody_waits_for_a_load_that_follows_a_pass_and_a_write_still_wins_over_it() {
    let cache = Cache::new(1 << 20).unwrap();
    let (first, mut waiter) = (miss(cache.lookup(KEY)), waiter(&cache));
    first.pass();
    let own = miss(ready(&mut waiter));
    miss(cache.lookup(KEY)).pass();
    cache.insert(KEY, "written").unwrap();
    assert_eq!(own.insert("loaded"), "loaded");
    assert_eq!(cache.get(KEY).unwrap(), "written");
}

#[test]
fn a_dropped_guard_is_a_failure_and_one_waiter_takes_over() {
    let cache = Cache::new(1 << 20).unwrap();
    let (first, mut early, mut late) = (miss(cache.lookup(KEY)), waiter(&cache), waiter(&cache));
    drop(first);
    let second = miss(ready(&mut late));
    assert!(early.poll().is_pending());
    second.insert("second");
    assert_eq!(hit(ready(&mut early)).value, "second");
    assert_eq!(cache.stats().load_failures, 1);
}

#[test]
fn a_lookup_loads_for_itself_if_the_load_that_it_waited_for_found_nothing() {
    let cache = Cache::new(1 << 20).unwrap();
    let (end, mut waiter) = (blocked_load(&cache), waiter(&cache));
    end(Ok(None));
    miss(ready(&mut waiter)).pass();
}

#[test]
fn one_caller_at_a_time_revalidates_an_entry_after_its_own_time() {
    for len in [10, 10_000] {
        let (cache, set_time) = timed(Cache::builder(1 << 20).refresh_ahead(99 * SECOND));
        let page =
            |byte| Loaded::with_ttl(vec![byte; len], 110 * SECOND).refresh_after(10 * SECOND);
        miss(cache.lookup(KEY)).insert(page(1));
        set_time(9);
        hit(cache.lookup(KEY));

        set_time(10);
        let (old, guard) = stale(cache.lookup(KEY));
        assert_eq!((old.value[0], old.ttl), (1, Some(100 * SECOND)));
        hit(cache.lookup(KEY));
        drop(guard);
        set_time(19);
        hit(cache.lookup(KEY));
        set_time(20);
        stale(cache.lookup(KEY)).1.insert(page(2));
        assert_eq!(hit(cache.lookup(KEY)).value[0], 2);

        // The time stays through changes that keep the entry.
        cache
            .update(KEY, |_| Update::Set(vec![3; len].into()))
            .unwrap();
        assert!(cache.set_ttl(KEY, None));
        set_time(30);
        stale(cache.lookup(KEY)).1.pass();
        assert!(cache.is_empty());
        assert_eq!(cache.stats().refreshes, 3);
    }
}

#[test]
fn a_closure_refreshes_an_entry_that_has_a_time_of_its_own_and_no_deadline() {
    let (cache, set_time) = timed(Cache::builder(1 << 20));
    let read = |value: &'static str| {
        cache.get_or_insert_with(KEY, || Loaded::from(value).refresh_after(SECOND))
    };
    assert_eq!([read("first"), read("second")], ["first"; 2]);
    set_time(1);
    assert_eq!([read("third"), read("fourth")], ["third"; 2]);
}

#[test]
fn a_large_value_comes_back_as_the_stored_bytes_and_counts_as_held_once_it_has_left() {
    let cache = Cache::new(16 << 20).unwrap();
    let value = || vec![7; 100_000];
    let many = |keys: Vec<Bytes>| Ok::<_, ()>(keys.into_iter().map(|key| (key, value())));
    let given = [
        ("a", miss(cache.lookup("a")).insert(value())),
        ("b", cache.get_or_insert_with("b", value)),
        (
            "c",
            cache
                .get_or_load_many(&["c"], many)
                .unwrap()
                .remove(0)
                .unwrap(),
        ),
    ];
    for (key, bytes) in &given {
        assert_eq!(bytes.as_ptr(), cache.get(key).unwrap().as_ptr());
    }
    assert_eq!(cache.stats().held_bytes, 0);
    cache.clear();
    assert!((300_000..310_000).contains(&cache.stats().held_bytes));
    drop(given);
    assert_eq!(cache.stats().held_bytes, 0);
}

#[test]
fn a_failed_refresh_holds_back_only_that_value_and_for_a_minute_at_most() {
    let (cache, set_time) = timed(Cache::builder(1 << 20));
    let page = || Loaded::with_ttl("page", 86_400 * SECOND).refresh_after(SECOND);
    miss(cache.lookup(KEY)).insert(page());
    for now in [1, 61] {
        set_time(now);
        drop(stale(cache.lookup(KEY)));
    }
    cache.remove(KEY);
    miss(cache.lookup(KEY)).insert(page());
    set_time(62);
    stale(cache.lookup(KEY)).1.pass();
}

#[test]
fn a_waiter_does_not_get_the_lifetime_of_a_value_that_has_won_over_its_own() {
    let cache = Cache::new(1 << 20).unwrap();
    let (guard, mut waiter) = (miss(cache.lookup(KEY)), waiter(&cache));
    cache.insert(KEY, "new").unwrap();
    guard.insert(Loaded::with_ttl("old", SECOND));
    let entry = hit(ready(&mut waiter));
    assert_eq!(
        (&entry.value[..], entry.ttl),
        (&b"old"[..], Some(Duration::ZERO))
    );
}
