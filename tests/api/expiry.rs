//! Deadlines, on an injected clock.

use std::time::Duration;

use ringbin::RemovalCause::Expired;
use ringbin::{Builder, Cache, Policy, Update};

use crate::common::*;

fn timed(builder: Builder) -> (Cache, Clock, Log) {
    let clock = Clock::default();
    let (cache, log) = Log::build(builder.clock(clock.source()));
    (cache, clock, log)
}

/// Each says whether it found "key".
const PROBES: [fn(&Cache) -> bool; 16] = [
    |cache| cache.get("key").is_some(),
    |cache| cache.get_into("key", &mut Vec::new()).is_some(),
    |cache| cache.view("key", |_| ()).is_some(),
    |cache| cache.peek("key").is_some(),
    |cache| cache.contains_key("key"),
    |cache| cache.ttl("key").is_some(),
    |cache| cache.set_ttl("key", None),
    |cache| cache.set_ttl("key", Some(ms(1_000))),
    |cache| cache.remove("key"),
    |cache| cache.evict_one().is_some(),
    |cache| cache.iter().next().is_some(),
    |cache| cache.purge_expired() == 0,
    |cache| cache.resize(128 * KIB).is_ok() && cache.contains_key("key"),
    |cache| seen(|found| cache.get_many(&["key"], |_, value| *found = value.is_some())),
    |cache| seen(|found| cache.retain(|_, _| (*found = true, true).1)),
    |cache| seen(|found| _ = cache.update("key", |old| (*found = old.is_some(), Update::Keep).1)),
];

fn seen(look: impl FnOnce(&mut bool)) -> bool {
    let mut found = false;
    look(&mut found);
    found
}

#[test]
fn every_operation_agrees_on_the_very_millisecond_and_none_revives() {
    type Way = fn(Builder) -> (Builder, Option<Duration>);
    let ways: [Way; 3] = [
        |builder| (builder, Some(ms(100))),
        |builder| (builder.time_to_live(ms(100)), None),
        |builder| (builder.time_to_idle(ms(100)), None),
    ];
    for (policy, way) in policies().flat_map(|policy| ways.map(|way| (policy, way))) {
        for (number, probe) in PROBES.iter().enumerate() {
            for now in [ms(100) - Duration::from_nanos(1), ms(100), ms(101)] {
                let (builder, ttl) = way(builder(policy, 64 * KIB));
                let (cache, clock, _) = timed(builder);
                match ttl {
                    Some(ttl) => cache.insert_with_ttl("key", "value", ttl).unwrap(),
                    None => cache.insert("key", "value").unwrap(),
                }
                clock.set(now);
                assert_eq!(probe(&cache), now < ms(100), "probe {number} at {now:?}");
                assert!(now < ms(100) || !cache.contains_key("key"), "{number}");
            }
        }
    }
}

#[test]
fn a_write_takes_the_default_lifetime_unless_it_gives_its_own() {
    for builder in builders(MIB) {
        let (cache, clock, _) = timed(builder.time_to_live(ms(100)));
        cache.insert_with_ttl("key", "own", ms(500)).unwrap();
        clock.set(ms(200));
        cache.get("key").unwrap();
        assert_eq!(cache.iter().next().unwrap().ttl, Some(ms(300)));
        cache.insert_many([("key", "default")]).unwrap();
        assert_eq!(cache.ttl("key"), Some(Some(ms(100))));
        assert!(cache.set_ttl("key", None));
        clock.set(ms(1_000_000));
        assert_eq!(cache.ttl("key"), Some(None));
    }
}

#[test]
fn hits_and_writes_restart_the_idle_time_but_not_the_time_to_live() {
    for builder in builders(MIB) {
        let (cache, clock, _) = timed(builder.time_to_idle(ms(10)).time_to_live(ms(25)));
        let keys = ["read", "written", "peeked"];
        cache.insert_many(keys.map(|key| (key, ""))).unwrap();
        let present = [9, 18, 24, 25].map(|now| {
            clock.set(ms(now));
            let present = keys.map(|key| cache.peek(key).is_some());
            cache.get("read");
            cache.insert("written", "").unwrap();
            present.map(u8::from)
        });
        assert_eq!(present, [[1, 1, 1], [1, 1, 0], [1, 1, 0], [0, 1, 0]]);
    }
}

#[test]
fn a_slow_iteration_gives_the_entries_that_hits_keep_alive() {
    for builder in builders(64 * KIB) {
        let (cache, clock, _) = timed(builder.time_to_idle(ms(10)));
        insert_all(&cache, 0..6, 1);
        let mut entries = cache.iter();
        let first = number(&entries.next().unwrap().key);
        let (used, idle) = ((first + 1) % 6, (first + 2) % 6);

        clock.set(ms(9));
        assert!(cache.get(key(used)).is_some());
        clock.set(ms(12));
        assert!(!cache.contains_key(key(idle)));
        let rest: Vec<_> = entries.map(|e| (number(&e.key), e.ttl)).collect();
        assert_eq!(rest, [(used, Some(ms(7)))]);
    }
}

#[test]
fn any_duration_is_accepted() {
    for builder in builders(MIB) {
        let (cache, clock, _) = timed(builder.time_to_idle(Duration::MAX));
        let spans = [Duration::ZERO, Duration::from_nanos(1), Duration::MAX];
        for (number, ttl) in spans.into_iter().enumerate() {
            cache.insert_with_ttl(key(number), "", ttl).unwrap();
        }
        let present = [ms(0), ms(1), Duration::MAX - ms(1)].map(|now| {
            clock.set(now);
            [0, 1, 2].map(|number| u8::from(cache.get(key(number)).is_some()))
        });
        assert_eq!(present, [[0, 1, 1], [0, 0, 1], [0, 0, 1]]);
    }
}

#[test]
fn the_clock_may_start_anywhere() {
    let unix = Duration::new(1_800_000_000, 999_999_999);
    for origin in [Duration::ZERO, unix, Duration::MAX - ms(10)] {
        for builder in builders(MIB) {
            let (cache, clock, _) = timed(builder);
            clock.set(origin);
            cache.insert_with_ttl("key", "", ms(10)).unwrap();
            clock.set(origin + ms(9));
            assert_eq!(cache.ttl("key"), Some(Some(ms(1))));
            clock.set(origin + ms(10));
            assert_eq!(cache.ttl("key"), None);
        }
    }
}

#[test]
fn time_stands_still_while_the_clock_is_behind() {
    for builder in builders(MIB) {
        let (cache, clock, _) = timed(builder);
        clock.set(ms(1_000));
        cache.insert_with_ttl("key", "", ms(10)).unwrap();
        cache.insert_with_ttl("later", "", ms(30)).unwrap();
        for now in [1_010, 1_005, 0, 1_010] {
            clock.set(ms(now));
            assert_eq!(cache.get("key"), None);
            assert_eq!(cache.ttl("later"), Some(Some(ms(20))));
        }
    }
}

#[test]
fn entries_without_a_deadline_cost_no_clock_reading() {
    // Midpoint LRU goes by the age of every entry.
    for policy in policies().filter(|policy| !policy.to_string().starts_with("midpoint")) {
        let (cache, clock, _) = timed(builder(policy, 64 * KIB));
        insert_all(&cache, 0..5_000, 30);
        for (number, probe) in PROBES.iter().enumerate() {
            // The one that sets a deadline.
            if number != 7 {
                cache.insert("key", "value").unwrap();
                assert!(probe(&cache));
            }
        }
        cache.clear();
        assert_eq!(clock.readings(), 0);

        // Nor does a neighbour's deadline cost a read one. A write looks for expired entries.
        cache.insert_with_ttl("neighbour", "", ms(1)).unwrap();
        cache.insert("key", "longer").unwrap();
        let readings = clock.readings();
        assert!(PROBES[..7].iter().all(|probe| probe(&cache)));
        assert_eq!(clock.readings(), readings);

        // And with the last deadline gone, neither does a write or an eviction.
        assert!(cache.remove("neighbour"));
        let readings = clock.readings();
        insert_all(&cache, 5_000..10_000, 30);
        assert_eq!(clock.readings(), readings);
    }
}

#[test]
fn entries_without_a_deadline_cost_no_bytes() {
    for policy in policies() {
        let held = |builder: Builder, first: Option<Duration>| {
            let (cache, ..) = timed(builder);
            insert_all(&cache, [0], 0);
            cache.set_ttl(key(0), first);
            insert_all(&cache, 0..30_000, 0);
            cache.len()
        };
        let small = || builder(policy, 128 * KIB);
        let plain = held(small(), None);
        assert!(held(small(), Some(ms(1))) >= plain * 99 / 100);
        assert!(held(small().time_to_live(ms(1)), None) < plain * 95 / 100);
    }
}

#[test]
fn whichever_call_reclaims_an_expired_entry_reports_it_once() {
    let calls: [fn(&Cache); 9] = [
        |cache| assert_eq!(cache.purge_expired(), 1),
        |cache| _ = cache.insert("key", "new"),
        |cache| _ = cache.remove("key"),
        |cache| _ = cache.update("key", |_| Update::Remove),
        |cache| _ = cache.evict_one(),
        |cache| cache.retain(|_, _| true),
        |cache| cache.clear(),
        |cache| _ = cache.resize(MIB),
        |cache| insert_all(cache, 0..3_000, 90),
    ];
    for (policy, call) in policies().flat_map(|policy| calls.map(|call| (policy, call))) {
        let (cache, clock, log) = timed(builder(policy, 64 * KIB));
        cache.insert_with_ttl("key", "old", ms(5)).unwrap();
        clock.set(ms(5));
        assert_eq!(
            (cache.get("key"), cache.len(), log.take()),
            (None, 1, vec![])
        );

        call(&cache);
        assert_eq!(cache.purge_expired(), 0);
        let mut heard = log.take();
        heard.retain(|(key, ..)| key == b"key");
        assert_eq!(heard, [notice("key", "old", Expired)]);
        assert_eq!(cache.stats().expirations, 1);
        assert_adds_up(&cache);
    }
}

#[test]
fn an_entry_without_a_deadline_that_displaces_an_expired_one_reports_it_as_expired() {
    for builder in builders(64 * KIB) {
        let (cache, clock, log) = timed(builder);
        for number in 0..1_000 {
            cache.insert_with_ttl(key(number), [0; 200], ms(5)).unwrap();
        }
        clock.set(ms(5));
        log.take();
        insert_all(&cache, 1_000..1_010, 208);
        let heard = log.take();
        assert!(!heard.is_empty());
        for (key, _, cause) in heard {
            assert_eq!(cause == Expired, number(&key) < 1_000);
        }
    }
}

#[test]
fn expired_entries_are_never_copied_forward() {
    const RESTING: usize = 100;
    for policy in policies() {
        // The ring turns many times under entries that are in use, and never short of room.
        let churned = |now| {
            let (cache, clock, _) = timed(builder(policy, 256 * KIB));
            insert_all(&cache, [RESTING, RESTING + 1], 0);
            for number in 0..RESTING {
                cache
                    .insert_with_ttl(key(number), [0; 1_000], ms(5))
                    .unwrap();
                cache.get(key(number)).unwrap();
            }
            let before = cache.stats().relocated_bytes;
            clock.set(now);
            for turn in 0..30_000 {
                insert_all(&cache, [RESTING + turn % 2], turn % 97);
                // An overwrite can stay where it is, but a record that gains a deadline moves.
                assert!(cache.set_ttl(key(RESTING + turn % 2), Some(ms(1_000))));
            }
            let stats = cache.stats();
            (stats.relocated_bytes - before, stats.expirations)
        };
        let (copied, expirations) = churned(ms(4));
        assert!(copied > 100_000 && expirations == 0, "{copied}");
        let (copied, expirations) = churned(ms(5));
        assert!(copied < 1_000 && expirations > 0, "{copied}");
    }
}

#[test]
fn giving_every_entry_of_a_full_cache_a_deadline_keeps_each_in_its_turn() {
    for builder in builders(64 * KIB) {
        let (cache, clock, _) = timed(builder);
        insert_all(&cache, 0..5_000, 10);
        for entry in cache.iter().collect::<Vec<_>>().into_iter().rev() {
            let present = cache.contains_key(&entry.key);
            assert_eq!(cache.set_ttl(&entry.key, Some(ms(5))), present);
            assert_eq!(cache.peek(&entry.key), present.then_some(entry.value));
        }
        let held = cache.len();
        clock.set(ms(5));
        assert_eq!((cache.purge_expired(), cache.len()), (held, 0));
    }
}

#[test]
fn records_that_grow_by_a_deadline_push_out_the_coldest_and_keep_their_order() {
    for policy in [Policy::Fifo, Policy::Lru, Policy::Lfu] {
        let (cache, ..) = timed(builder(policy, 64 * KIB));
        let keys = || cache.iter().map(|entry| entry.key).collect::<Vec<_>>();
        insert_all(&cache, 0..5_000, 10);
        let before = keys();
        // The warmer half grows by more than all the slack.
        for key in before.iter().rev().take(before.len() / 2) {
            assert!(cache.set_ttl(key, Some(ms(5))));
        }
        let after = keys();
        assert!(after.len() < before.len() && before.ends_with(&after));
    }
}

#[test]
fn the_default_clock_runs() {
    let cache = Cache::new(MIB).unwrap();
    cache.insert_with_ttl("brief", "", ms(1)).unwrap();
    cache.insert_with_ttl("long", "", ms(1 << 30)).unwrap();
    while cache.contains_key("brief") {
        std::thread::yield_now();
    }
    assert!(cache.ttl("long").flatten().unwrap() <= ms(1 << 30));
}

#[test]
fn a_new_deadline_is_exact_for_an_entry_too_short_lived_to_refresh_after_weeks_of_quiet() {
    use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

    static TODAY: AtomicU64 = AtomicU64::new(0);
    let days = |count: u64| Duration::from_secs(count * 86_400);
    let builder = Cache::builder(MIB).clock(move || days(TODAY.load(Relaxed)));
    let cache = builder.refresh_ahead(days(30)).build().unwrap();
    cache.insert_with_ttl("key", "", days(25)).unwrap();
    TODAY.store(20, Relaxed);
    cache.set_ttl("key", Some(days(35)));
    assert_eq!(cache.ttl("key"), Some(Some(days(35))));
}

#[test]
fn a_time_to_idle_is_exact_for_a_key_so_hot_that_its_readers_share_the_lock() {
    use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

    static NOW: AtomicU64 = AtomicU64::new(0);
    let millis = Duration::from_millis;
    let builder = Cache::builder(16 * MIB).clock(move || millis(NOW.load(Relaxed)));
    let cache = builder.time_to_idle(millis(3)).build().unwrap();
    cache.insert("key", "value").unwrap();
    for round in 1..=12 {
        NOW.fetch_add(round % 2 + 1, Relaxed);
        match round % 3 {
            0 => assert!(cache.get("key").is_some()),
            1 => cache.get_many(&["key"], |_, value| assert!(value.is_some())),
            _ => assert_eq!(cache.get_or_insert_with("key", || "loaded"), "value"),
        }
        assert_eq!(cache.ttl("key"), Some(Some(millis(3))));
        (0..3_000).for_each(|_| assert!(cache.view("key", |_| ()).is_some()));
    }
    assert_eq!(cache.stats().hits, 12 * 3_001);
    NOW.fetch_add(3, Relaxed);
    assert_eq!(cache.get("key"), None);
}
