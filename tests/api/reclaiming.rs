//! Expired entries give way to live ones, and their deadlines take little room.

use std::ops::Range;
use std::time::Duration;

use ringbin::RemovalCause::Expired;
use ringbin::{Builder, Cache, Loaded, Policy, Update};

use crate::common::*;

const SECOND: Duration = Duration::from_secs(1);
const DAY: Duration = Duration::from_secs(24 * 3_600);

fn timed(builder: Builder) -> (Cache, Clock) {
    let clock = Clock::default();
    (builder.clock(clock.source()).build().unwrap(), clock)
}

fn held(cache: &Cache, numbers: Range<usize>) -> usize {
    numbers
        .filter(|&number| cache.contains_key(key(number)))
        .count()
}

fn insert_timed(cache: &Cache, numbers: Range<usize>, len: usize, ttl: Duration) {
    let value = vec![0; len];
    numbers.for_each(|number| cache.insert_with_ttl(key(number), &value, ttl).unwrap());
}

#[test]
fn expired_entries_do_not_count_against_a_limit() {
    let limits: [fn(Builder) -> Builder; 2] =
        [|it| it.max_entries(100), |it| it.max_payload(1_800)];
    for limit in limits {
        for builder in builders(MIB) {
            let (cache, clock) = timed(limit(builder).time_to_live(SECOND));
            insert_all(&cache, 0..101, 10);
            clock.set(2 * SECOND);
            insert_all(&cache, 200..250, 10);
            assert_eq!((held(&cache, 200..250), cache.stats().evictions), (50, 1));
        }
    }
}

#[test]
fn a_cache_whose_entries_have_all_expired_is_as_good_as_empty() {
    const CAPACITY: usize = 8 * MIB;
    for (old, new) in [(100, 100), (100, 20_000), (20_000, 100), (200_000, 2_000)] {
        for builder in builders(CAPACITY) {
            let (cache, clock) = timed(builder.time_to_live(SECOND));
            // Twice over and read, so that each policy has all that it ever protects.
            for number in (0..2).flat_map(|_| 0..CAPACITY / old * 5 / 4) {
                if (0..2).all(|_| cache.view(key(number), |_| ()).is_none()) {
                    insert_all(&cache, [number], old);
                }
            }
            clock.set(2 * SECOND);
            let fresh = 1 << 30..(1 << 30) + CAPACITY / 2 / (new + 100);
            insert_all(&cache, fresh.clone(), new);
            assert_eq!(held(&cache, fresh.clone()), fresh.len(), "{old} then {new}");
        }
    }
}

#[test]
fn entries_that_never_expire_outlast_many_capacities_of_those_that_do() {
    const CAPACITY: usize = 2 * MIB;
    for len in [100, 600] {
        for builder in builders(CAPACITY) {
            let (cache, clock) = timed(builder);
            let lasting = CAPACITY / 3 / (len + 100);
            insert_all(&cache, 0..lasting, len);
            for turn in 0..4 * CAPACITY / len {
                clock.set(ms(turn as u64));
                insert_timed(&cache, lasting + turn..lasting + turn + 1, len, SECOND);
            }
            assert_eq!(
                (held(&cache, 0..lasting), cache.stats().evictions),
                (lasting, 0)
            );
        }
    }
}

#[test]
fn writes_to_other_keys_report_every_expired_entry_once() {
    // Many keys, or one alone, which lives in one segment.
    for (keys, writes) in [(usize::MAX, 3_000), (1, 10_000)] {
        for builder in builders(64 * MIB) {
            let clock = Clock::default();
            let (cache, log) = Log::build(builder.clock(clock.source()));
            insert_timed(&cache, 0..980, 100, SECOND);
            insert_timed(&cache, 980..990, 5_000, SECOND);
            insert_timed(&cache, 990..1_000, 500_000, SECOND);
            clock.set(SECOND);
            insert_all(&cache, (0..writes).map(|turn| 1_000 + turn % keys), 10);
            let expired = log.take().into_iter().filter(|notice| notice.2 == Expired);
            let mut expired: Vec<_> = expired.map(|notice| number(&notice.0)).collect();
            expired.sort_unstable();
            assert!(
                expired.iter().copied().eq(0..1_000),
                "{} of them",
                expired.len()
            );
        }
    }
}

#[test]
fn updates_removals_and_loads_of_one_key_reclaim_in_every_segment() {
    let writes: [fn(&Cache); 3] = [
        |it| it.update("key", |_| Update::Set("value".into())).unwrap(),
        |it| _ = it.remove("key"),
        // Each has expired by the next call, which therefore loads again.
        |it| _ = it.get_or_insert_with("key", || Loaded::with_ttl("value", Duration::ZERO)),
    ];
    for (kind, write) in writes.into_iter().enumerate() {
        let clock = Clock::default();
        let builder = builder(Policy::default(), 16 * MIB).clock(clock.source());
        let cache = builder.build().unwrap();
        insert_timed(&cache, 0..500, 100, SECOND);
        clock.set(SECOND);
        (0..3_000).for_each(|_| write(&cache));
        assert!(cache.len() <= 1, "write {kind} left {}", cache.len());
    }
}

#[test]
fn the_expired_go_first_though_the_earliest_deadlines_have_been_put_off() {
    const COUNT: usize = 4_000;
    for builder in builders(4 * MIB) {
        let (cache, clock) = timed(builder.segments(1).max_payload(COUNT * 108));
        insert_timed(&cache, 0..COUNT, 100, SECOND);
        for number in (0..COUNT).filter(|number| number % 8 != 7) {
            assert!(cache.set_ttl(key(number), Some(DAY)));
        }
        clock.set(2 * SECOND);
        // An eighth has expired, and this takes the room of a twentieth.
        insert_all(&cache, [COUNT], COUNT * 108 / 20);
        assert_eq!(cache.stats().evictions, 0);
    }
}

#[test]
fn records_that_grow_by_a_deadline_take_the_room_of_the_expired() {
    for builder in builders(256 * KIB) {
        let (cache, clock) = timed(builder);
        insert_all(&cache, 0..2_000, 10);
        for number in (2_000..).take_while(|_| cache.stats().evictions == 0) {
            insert_timed(&cache, number..number + 1, 10, SECOND);
        }
        clock.set(2 * SECOND);
        let evictions = cache.stats().evictions;
        (0..2_000).for_each(|number| _ = cache.set_ttl(key(number), Some(DAY)));
        assert_eq!(cache.stats().evictions, evictions);
    }
}

#[test]
fn a_segment_that_lends_its_memory_gives_up_the_expired_first() {
    for count in [None, Some(2)] {
        for builder in builders(16 * MIB) {
            let (cache, clock) = timed(count.into_iter().fold(builder, Builder::segments));
            for first in (0..)
                .step_by(200)
                .take_while(|_| cache.stats().evictions == 0)
            {
                insert_all(&cache, first..first + 100, 100);
                insert_timed(&cache, first + 100..first + 200, 100, SECOND);
            }
            clock.set(2 * SECOND);
            let before = cache.stats().evictions;
            // Half of each segment has expired, and these need a small part of that.
            insert_all(&cache, 1 << 30..(1 << 30) + 5, 20_000);
            let evicted = cache.stats().evictions - before;
            assert_eq!(evicted, 0, "with {} segments", cache.segments());
        }
    }
}

#[test]
fn idle_entries_go_before_those_in_use() {
    for builder in builders(256 * KIB) {
        let (cache, clock) = timed(builder.time_to_idle(10 * SECOND).max_entries(600));
        insert_all(&cache, 0..600, 100);
        clock.set(9 * SECOND);
        (0..300).for_each(|number| _ = cache.get(key(number)));
        clock.set(12 * SECOND);
        insert_all(&cache, 600..900, 100);
        assert_eq!((held(&cache, 0..900), cache.stats().evictions), (600, 0));
    }
}

#[test]
fn after_the_newer_half_expires_at_once_no_insert_evicts_or_does_much() {
    const CAPACITY: usize = 8 * MIB;
    for len in [100, 60, 250] {
        for builder in builders(CAPACITY) {
            let (cache, clock) = timed(builder.segments(1));
            let half = CAPACITY / 2 / 200;
            insert_all(&cache, 0..half, 100);
            for first in (half..)
                .step_by(100)
                .take_while(|_| cache.stats().evictions == 0)
            {
                insert_timed(&cache, first..first + 100, 100, SECOND);
            }
            clock.set(2 * SECOND);
            let mut before = cache.stats();
            for number in 0..half * 50 / len {
                insert_all(&cache, [(1 << 30) + number], len);
                let after = cache.stats();
                assert_eq!(
                    after.evictions, before.evictions,
                    "insert {number} of {len}"
                );
                if after.index_bytes == before.index_bytes {
                    assert!(after.expirations - before.expirations < 1_000);
                    assert!(after.relocated_bytes - before.relocated_bytes < MIB as u64 / 2);
                }
                before = after;
            }
        }
    }
}

#[test]
fn deadlines_stay_exact_for_years_and_at_any_distance() {
    let spans = [
        ms(1),
        DAY,
        30 * DAY,
        37 * DAY,
        38 * DAY,
        50 * DAY,
        4_000 * DAY,
    ]
    .map(|it| it + ms(7));
    for builder in builders(256 * KIB) {
        let (cache, clock) = timed(builder);
        let (mut now, mut deadlines) = (Duration::ZERO, Vec::new());
        for stride in [DAY, 11 * DAY + ms(1), 13 * DAY, 200 * DAY].repeat(10) {
            for span in spans {
                cache
                    .insert_with_ttl(key(deadlines.len()), "", span)
                    .unwrap();
                deadlines.push(now + span);
            }
            now += stride;
            clock.set(now);
            for (number, deadline) in deadlines.iter().enumerate() {
                let left = deadline.checked_sub(now).filter(|left| !left.is_zero());
                assert_eq!(cache.ttl(key(number)), left.map(Some));
            }
        }
    }
}

#[test]
fn hits_alone_keep_an_idle_deadline_exact_for_years() {
    for tti in [20 * DAY, 100 * DAY] {
        let (cache, clock) = timed(builder(Policy::default(), 256 * KIB).time_to_idle(tti));
        cache.insert("key", "").unwrap();
        for turn in 1..100 {
            clock.set((tti - ms(1)) * turn);
            assert_eq!(cache.ttl("key"), Some(Some(ms(1))));
            assert!(cache.get("key").is_some());
        }
    }
}

#[test]
fn a_deadline_takes_four_bytes_and_an_idle_time_four_more() {
    const CAPACITY: usize = 32 * MIB;
    let overhead = |options: fn(Builder) -> Builder| {
        let (cache, _) = timed(options(builder(Policy::default(), CAPACITY).segments(4)));
        insert_all(&cache, 0..3 * CAPACITY / 108, 100);
        CAPACITY as f64 / cache.len() as f64 - 108.0
    };
    assert!(overhead(|it| it.time_to_live(DAY / 24)) <= 19.0);
    assert!(overhead(|it| it.time_to_live(30 * DAY).time_to_idle(DAY)) <= 23.0);
}
