//! Deadlines across a restart. The wall clock is real, so times are hours and margins a minute.

use std::time::Duration;

use ringbin::{Cache, Policy};

use super::spec;
use super::support::*;

const HOUR_MS: u64 = HOUR.as_millis() as u64;

#[track_caller]
fn assert_left(cache: &Cache, key: &str, expected: Duration) {
    let left = cache.ttl(key).expect("present").expect("a deadline");
    // Each clock's rounding may add a millisecond.
    let (least, most) = (expected - HOUR / 60, expected + Duration::from_millis(2));
    assert!(least < left && left <= most, "{key} has {left:?}");
}

/// A file saved at `saved_at`, whose entries have a hard and an idle deadline so many hours later.
fn saved(saved_at: u64, entries: &[(&str, Option<u64>, Option<u64>)]) -> Vec<u8> {
    let at = |hours: Option<u64>| hours.map(|hours| saved_at + hours * HOUR_MS);
    let encode = |&(key, hard, idle): &(&str, _, _)| {
        spec::block(0, spec::entry(key.as_bytes(), b"", at(hard), at(idle)))
    };
    spec::file(saved_at, entries.len() as u64, entries.iter().map(encode))
}

#[test]
fn entries_keep_their_deadlines_or_their_lack_of_one() {
    for &policy in Policy::ALL.iter() {
        let (clock, scratch) = (Clock::default(), Scratch::new());
        let cache = clock.builder().policy(policy).build().unwrap();
        cache.insert("lasting", "").unwrap();
        for (key, ttl) in [("gone", HOUR), ("timed", 3 * HOUR), ("far", Duration::MAX)] {
            cache.insert_with_ttl(key, "", ttl).unwrap();
        }
        clock.advance(HOUR);
        assert_eq!(cache.save(&scratch.path).unwrap(), 3);

        let clock = Clock::default();
        clock.advance(1_000 * HOUR);
        let copy = clock.builder().policy(policy).build().unwrap();
        assert_eq!(counts(copy.restore(&scratch.path).unwrap()), [3, 0, 0, 0]);
        assert_eq!(copy.ttl("lasting"), Some(None));
        assert_left(&copy, "timed", 2 * HOUR);
        clock.advance(2 * HOUR + Duration::from_millis(2));
        assert_eq!(copy.purge_expired(), 1);
        assert!(copy.ttl("far").unwrap().unwrap() > 1_000_000 * HOUR);
    }
}

#[test]
fn time_spent_shut_down_counts() {
    let entries = [
        ("over", Some(1), None),
        ("idled", Some(9), Some(1)),
        ("alive", Some(5), None),
    ];
    let (file, cache) = (
        saved(wall_clock() - 2 * HOUR_MS, &entries),
        filled(MIB, 0, 0),
    );
    let restored = Scratch::new().restore(&file, &cache).unwrap();
    assert_eq!((counts(restored), cache.len()), ([1, 2, 0, 0], 1));
    assert_left(&cache, "alive", 3 * HOUR);
}

#[test]
fn a_wall_clock_that_is_behind_lengthens_no_life() {
    let file = saved(wall_clock() + 100 * HOUR_MS, &[("key", Some(1), None)]);
    let cache = Cache::new(MIB).unwrap();
    Scratch::new().restore(&file, &cache).unwrap();
    assert_left(&cache, "key", HOUR);
}

#[test]
fn an_entry_with_no_deadline_gets_the_new_caches_time_to_live() {
    let entries = [
        ("lasting", None, None),
        ("timed", Some(5), None),
        ("idling", None, Some(5)),
    ];
    let cache = Cache::builder(MIB).time_to_live(HOUR).build().unwrap();
    (Scratch::new().restore(&saved(wall_clock(), &entries), &cache)).unwrap();
    assert_left(&cache, "lasting", HOUR);
    assert_left(&cache, "idling", HOUR);
    assert_left(&cache, "timed", 5 * HOUR);
}

#[test]
fn idle_time_carries_over_and_hits_put_it_off_up_to_the_hard_deadline() {
    let clock = Clock::default();
    let build = || clock.builder().time_to_idle(3 * HOUR).build().unwrap();
    let (cache, copy) = (build(), build());
    cache.insert_with_ttl("key", "", 6 * HOUR).unwrap();
    clock.advance(2 * HOUR);
    copy.restore(&Scratch::with(&cache).path).unwrap();

    assert_left(&copy, "key", HOUR);
    copy.get("key");
    assert_left(&copy, "key", 3 * HOUR);
    clock.advance(2 * HOUR);
    copy.get("key");
    assert_left(&copy, "key", 2 * HOUR);
}

#[test]
fn the_new_caches_time_to_idle_applies_to_every_entry() {
    let (clock, entries) = (Clock::default(), [("a", None, None), ("b", None, Some(9))]);
    let cache = clock.builder().time_to_idle(2 * HOUR).build().unwrap();
    (Scratch::new().restore(&saved(wall_clock(), &entries), &cache)).unwrap();
    clock.advance(HOUR);
    for key in ["a", "b"] {
        assert_left(&cache, key, HOUR);
        cache.get(key);
        assert_left(&cache, key, 2 * HOUR);
    }
}

#[test]
fn without_a_time_to_idle_a_saved_idle_deadline_is_an_ordinary_one() {
    let file = saved(wall_clock(), &[("key", Some(9), Some(1))]);
    let cache = Cache::new(MIB).unwrap();
    Scratch::new().restore(&file, &cache).unwrap();
    cache.get("key");
    assert_left(&cache, "key", HOUR);
    cache.set_ttl("key", None);
    assert_eq!(cache.ttl("key"), Some(None));
}

#[test]
fn an_expired_entry_in_the_cache_gives_way() {
    let cache = Cache::new(MIB).unwrap();
    (cache.insert_with_ttl(key(0), "", Duration::ZERO)).unwrap();
    let restored = cache.restore(&Scratch::with(&filled(MIB, 1, 3)).path);
    assert_eq!(counts(restored.unwrap()), [1, 0, 0, 0]);
    assert_eq!((cache.len(), cache.stats().expirations), (1, 1));
}

#[test]
fn entries_without_deadlines_cost_no_reading_of_the_clock() {
    let build = || Cache::builder(MIB).clock(|| unreachable!()).build();
    let (cache, copy) = (build().unwrap(), build().unwrap());
    fill(&cache, 100, 10);
    let restored = copy.restore(&Scratch::with(&cache).path);
    assert_eq!(restored.unwrap().entries, 100);
}
