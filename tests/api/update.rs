//! Reading and changing an entry in one step.

use std::thread;

use bytes::Bytes;
use ringbin::RemovalCause::{Expired, Removed, Replaced};
use ringbin::{Cache, InsertError, Policy, Update};

use crate::common::*;

/// Updates "key", and gives the value that the closure saw.
fn apply(cache: &Cache, update: Update) -> Option<Bytes> {
    let mut seen = None;
    let result = cache.update("key", |old| {
        seen = old.map(Bytes::copy_from_slice);
        update
    });
    result.map(|()| seen).unwrap()
}

fn set(value: &'static str) -> Update {
    Update::Set(value.into())
}

#[test]
fn each_outcome_does_what_it_says_and_counts_no_read() {
    for builder in builders(MIB) {
        let (cache, log) = Log::build(builder);
        assert_eq!(apply(&cache, Update::Keep), None);
        assert_eq!(apply(&cache, Update::Remove), None);
        assert_eq!(apply(&cache, set("1")), None);
        assert_eq!(apply(&cache, Update::Keep).unwrap(), "1");
        assert_eq!(apply(&cache, set("22")).unwrap(), "1");
        assert_eq!(apply(&cache, Update::Remove).unwrap(), "22");

        let heard = [notice("key", "1", Replaced), notice("key", "22", Removed)];
        assert_eq!(log.take(), heard);
        let stats = cache.stats();
        assert_eq!((stats.hits, stats.misses, stats.entries), (0, 0, 0));
        assert_eq!(
            (stats.inserts, stats.replacements, stats.removals),
            (1, 1, 1)
        );
    }
}

#[test]
fn set_keeps_a_deadline_or_the_lack_of_one_and_a_new_entry_gets_the_default() {
    for builder in builders(MIB) {
        let clock = Clock::default();
        let (cache, log) = Log::build(builder.clock(clock.source()).time_to_live(ms(100)));
        let ttl_after = |update| (apply(&cache, update), cache.ttl("key").unwrap()).1;
        assert_eq!(ttl_after(set("new")), Some(ms(100)));
        assert_eq!(
            ttl_after(Update::SetWithTtl("own".into(), ms(7))),
            Some(ms(7))
        );
        clock.set(ms(5));
        assert_eq!(ttl_after(set("longer")), Some(ms(2)));

        clock.set(ms(7));
        assert_eq!(ttl_after(set("again")), Some(ms(100)));
        assert_eq!(log.take().pop(), Some(notice("key", "longer", Expired)));
        cache.set_ttl("key", None);
        assert_eq!(ttl_after(set("lasting")), None);
    }
}

#[test]
fn a_caches_first_deadline_runs_from_the_update_that_sets_it() {
    for builder in builders(MIB) {
        let clock = Clock::default();
        let cache = builder.clock(clock.source()).build().unwrap();
        clock.set(ms(500));
        apply(&cache, Update::SetWithTtl("value".into(), ms(10)));
        clock.set(ms(504));
        assert_eq!(cache.ttl("key"), Some(Some(ms(6))));
    }
}

#[test]
fn a_slow_listener_does_not_put_off_a_caches_first_deadline() {
    for builder in builders(MIB) {
        let clock = Clock::default();
        let slow = clock.clone();
        let builder = builder.on_removal(move |_, _, _| slow.set(ms(7)));
        let cache = builder.clock(clock.source()).build().unwrap();
        cache.insert("key", "old").unwrap();
        apply(&cache, Update::SetWithTtl("new".into(), ms(10)));
        assert_eq!(cache.ttl("key"), Some(Some(ms(3))));
    }
}

#[test]
fn keep_leaves_the_order_and_the_idle_time_alone() {
    let clock = Clock::default();
    let lru = builder(Policy::Lru, 64 * KIB).time_to_idle(ms(10));
    let cache = lru.clock(clock.source()).build().unwrap();
    cache.insert_many([("key", ""), ("other", "")]).unwrap();
    clock.set(ms(4));
    apply(&cache, Update::Keep).unwrap();
    let victim = cache.evict_one().unwrap();
    assert_eq!((victim.key, victim.ttl), ("key".into(), Some(ms(6))));
}

#[test]
fn an_oversized_value_is_refused_and_the_old_one_stays() {
    for cache in caches(64 * KIB) {
        cache.insert("key", "old").unwrap();
        let max = cache.max_entry_size();
        let refusal = cache.update("key", |_| Update::Set(vec![0; max].into()));
        assert_eq!(refusal, Err(InsertError::TooLarge { size: max + 3, max }));
        assert_eq!(cache.peek("key").unwrap(), "old");
        assert_eq!(cache.stats().rejections, 1);
    }
}

#[test]
fn no_increment_is_lost_between_threads() {
    // In decimal, so that the value changes its length.
    let increment = |old: Option<&[u8]>| {
        let count: u32 = old.map_or(0, |old| str::from_utf8(old).unwrap().parse().unwrap());
        Update::Set((count + 1).to_string().into())
    };
    for cache in caches(MIB) {
        thread::scope(|scope| {
            for _ in 0..4 {
                scope.spawn(|| (0..5_000).for_each(|_| cache.update("n", increment).unwrap()));
            }
        });
        assert_eq!(cache.get("n").unwrap(), "20000");
    }
}
