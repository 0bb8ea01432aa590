//! In the steady state, no call's work grows with the cache. Work is counted in bytes copied.

use ringbin::{Cache, Policy};

use crate::common::*;

const LONGEST: usize = 200;

/// One segment, and many times the most that a call may copy.
const CAPACITY: usize = 8 * MIB;

/// The victims that one insert may need: two of half its size, and two more where the ring wraps.
const VICTIMS: usize = 4;

/// An eviction may pass over 1,024 entries that are in use, and cleaning copies 64 records' worth.
const MOST_COPIED: u64 = ((VICTIMS * 1_024 + 64) * LONGEST) as u64;

/// About as many entries as would fill the capacity if they had no overhead.
const LAP: usize = CAPACITY / (LONGEST * 3 / 4);

/// Makes `calls` calls, and panics if one copies too much or moves the index.
fn assert_bounded(cache: &Cache, calls: usize, mut call: impl FnMut(usize)) {
    let mut before = cache.stats();
    for number in 0..calls {
        call(number);
        let after = cache.stats();
        let copied = after.relocated_bytes - before.relocated_bytes;
        assert!(copied <= MOST_COPIED, "call {number} copied {copied} bytes");
        assert_eq!(after.index_bytes, before.index_bytes, "call {number}");
        before = after;
    }
}

fn single_segments() -> impl Iterator<Item = Cache> {
    builders(CAPACITY).map(|builder| builder.segments(1).build().unwrap())
}

fn write(cache: &Cache, number: usize, rng: &mut fastrand::Rng) {
    let value = &[0; LONGEST][8..rng.usize(LONGEST / 2..LONGEST)];
    cache.insert(key(number), value).unwrap();
}

#[test]
fn a_skewed_load_copies_little_in_any_call() {
    for cache in single_segments() {
        let mut rng = fastrand::Rng::with_seed(1);
        (0..LAP).for_each(|number| write(&cache, number, &mut rng));
        assert_bounded(&cache, 4 * LAP, |_| {
            let number = rng.usize(..20 * LAP) >> rng.u8(..8);
            if cache.view(key(number), |_| ()).is_none() {
                write(&cache, number, &mut rng);
            }
        });
        assert!(cache.stats().evictions > LAP as u64);
    }
}

#[test]
fn a_long_run_of_resting_entries_is_moved_a_little_at_a_time() {
    for cache in single_segments() {
        let (mut rng, resting) = (fastrand::Rng::with_seed(2), LAP / 2);
        (0..resting).for_each(|number| write(&cache, number, &mut rng));
        assert_bounded(&cache, 2 * LAP, |turn| {
            // An overwrite could stay where it is, and then the ring would not turn.
            cache.remove(key((turn + 25) % 50));
            write(&cache, turn % 50, &mut rng);
        });
        assert!(cache.stats().relocated_bytes > CAPACITY as u64 / 4);
    }
}

#[test]
fn an_insert_finds_a_victim_soon_when_every_entry_is_in_use() {
    for cache in single_segments() {
        let mut rng = fastrand::Rng::with_seed(3);
        (0..LAP).for_each(|number| write(&cache, number, &mut rng));
        (0..3 * LAP).for_each(|turn| _ = cache.view(key(turn % LAP), |_| ()));
        assert_bounded(&cache, LAP / 2, |turn| {
            write(&cache, LAP + turn, &mut rng);
            cache.view(key(LAP + turn.saturating_sub(2_000)), |_| ());
        });
    }
}

#[test]
fn holes_far_from_the_tail_are_reached_a_little_at_a_time() {
    for cache in single_segments() {
        let mut rng = fastrand::Rng::with_seed(4);
        (0..LAP).for_each(|number| write(&cache, number, &mut rng));
        // The newest third goes, one by one, and then others take its room.
        let third = LAP / 3;
        assert_bounded(&cache, third, |turn| _ = cache.remove(key(LAP - 1 - turn)));
        assert_bounded(&cache, LAP / 2, |turn| write(&cache, LAP + turn, &mut rng));
    }
}

#[test]
fn the_count_of_copied_bytes_outlasts_a_clear() {
    for cache in caches(64 * KIB) {
        let mut rng = fastrand::Rng::with_seed(5);
        (0..5_000).for_each(|_| write(&cache, rng.usize(..200), &mut rng));
        let copied = cache.stats().relocated_bytes;
        cache.clear();
        assert!(copied > 0 && cache.stats().relocated_bytes == copied);
    }
}

#[test]
fn an_overwrite_of_the_same_length_copies_nothing() {
    for cache in caches(64 * KIB) {
        insert_all(&cache, 0..1_000, 100);
        let held: Vec<_> = cache.iter().map(|entry| number(&entry.key)).collect();
        let (mut rng, before) = (fastrand::Rng::with_seed(6), cache.stats());
        insert_all(
            &cache,
            (0..5_000).map(|_| held[rng.usize(..held.len())]),
            100,
        );
        let after = cache.stats();
        assert_eq!(after.evictions, before.evictions);
        assert_eq!(after.relocated_bytes, before.relocated_bytes);
    }
}

#[test]
fn an_entry_as_long_as_its_victim_takes_its_place() {
    // S3-FIFO orders its entries by copying them.
    for policy in policies().filter(|&policy| policy != Policy::S3Fifo) {
        let cache = builder(policy, 64 * KIB).build().unwrap();
        insert_all(&cache, 0..1_000, 100);
        let (mut rng, before) = (fastrand::Rng::with_seed(7), cache.stats());
        for number in (0..10_000).map(|_| rng.usize(..1_000)) {
            if cache.view(key(number), |_| ()).is_none() {
                insert_all(&cache, [number], 100);
            }
        }
        let after = cache.stats();
        assert!(after.evictions > before.evictions + 1_000);
        assert_eq!(after.relocated_bytes, before.relocated_bytes);
    }
}

#[test]
fn one_deadline_does_not_stop_space_being_reclaimed_ahead_of_need() {
    for shorten in [false, true] {
        for cache in single_segments() {
            let mut rng = fastrand::Rng::with_seed(8);
            (0..LAP).for_each(|number| write(&cache, number, &mut rng));
            cache.insert_with_ttl("timed", "", ms(1 << 30)).unwrap();
            let newest = |turn| LAP - 1 - turn;
            match shorten {
                true => (0..LAP / 3).for_each(|turn| insert_all(&cache, [newest(turn)], 20)),
                false => (0..LAP / 3).for_each(|turn| _ = cache.remove(key(newest(turn)))),
            }
            let mut before = cache.stats().relocated_bytes;
            for number in LAP..LAP + LAP / 4 {
                write(&cache, number, &mut rng);
                let after = cache.stats().relocated_bytes;
                assert!(after - before <= MOST_COPIED, "{} bytes", after - before);
                before = after;
            }
        }
    }
}

#[test]
fn a_resize_counts_the_bytes_that_it_moves() {
    for cache in caches(MIB) {
        insert_all(&cache, 0..1_000, 100);
        let before = cache.stats();
        cache.resize(2 * MIB).unwrap();
        assert!(cache.stats().relocated_bytes >= before.relocated_bytes + before.payload_bytes);
    }
}
