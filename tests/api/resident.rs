//! The capacity is all the memory, as the system counts it.

use std::process::Command;
use std::sync::Barrier;
use std::{env, fs, thread};

use ringbin::{Bytes, Cache, Policy};

use crate::common::*;
use crate::space::fullness;

/// For the stack, and the heap's own growth.
const NOISE: usize = 64 * KIB;

/// Runs the test of this `name` again in a process of its own, which no other test disturbs.
fn alone(name: &str, test: fn()) {
    const CHILD: &str = "RINGBIN_TEST_ALONE";
    if env::var_os(CHILD).is_some() {
        return test();
    }
    let mut child = Command::new(env::current_exe().unwrap());
    child.args(["--exact", &format!("resident::{name}")]);
    // Otherwise glibc keeps large freed blocks for later, and they would count as ours.
    child.env("MALLOC_MMAP_THRESHOLD_", "131072");
    let output = child.env(CHILD, "").output().unwrap();
    let report = String::from_utf8_lossy(&output.stdout);
    assert!(report.contains("ok. 1 passed"), "{report}");
}

/// The bytes of memory that the process has touched and still holds, files aside.
fn resident() -> usize {
    let totals = fs::read_to_string("/proc/self/smaps_rollup").unwrap();
    let (_, rest) = totals.split_once("Anonymous:").unwrap();
    let kibibytes = rest.split_whitespace().next().unwrap();
    kibibytes.parse::<usize>().unwrap() * KIB
}

/// The most that the process has had resident, its files included.
fn peak() -> usize {
    let status = fs::read_to_string("/proc/self/status").unwrap();
    let (_, rest) = status.split_once("VmHWM:").unwrap();
    rest.split_whitespace()
        .next()
        .unwrap()
        .parse::<usize>()
        .unwrap()
        * KIB
}

#[track_caller]
fn assert_within(bound: usize, baseline: usize) {
    let taken = resident().saturating_sub(baseline);
    assert!(taken <= bound + NOISE, "{taken} bytes against {bound}");
}

#[test]
fn memory_stays_within_the_capacity_and_well_used_as_sizes_swing() {
    const CAPACITY: usize = 512 * KIB;
    alone(
        "memory_stays_within_the_capacity_and_well_used_as_sizes_swing",
        || {
            for builder in builders(CAPACITY) {
                // Afresh, since the allocator may have kept the last cache's heap.
                let baseline = resident();
                let (cache, mut numbers) = (builder.build().unwrap(), 0..);
                let held = [0..2, 4 * KIB..4 * KIB + 1, 0..2].map(|lens| {
                    // Twenty capacities, at about the least overhead that an entry can have.
                    let count = 20 * CAPACITY / (8 + lens.start + 14);
                    for number in numbers.by_ref().take(count) {
                        let value = &[0; 4 * KIB][..lens.start + number % lens.len()];
                        cache.insert(key(number), value).unwrap();
                    }
                    assert_within(CAPACITY, baseline);
                    assert!(fullness(&cache) >= 0.75, "{:?}", cache.stats());
                    cache.len()
                });
                assert!(held[1] * 4 * KIB >= CAPACITY * 3 / 4, "{held:?}");
                assert!(held[2] >= held[0] * 9 / 10, "{held:?}");
            }
        },
    );
}

#[test]
fn filling_and_clearing_keeps_memory_flat() {
    alone("filling_and_clearing_keeps_memory_flat", || {
        let baseline = resident();
        for cache in caches(512 * KIB) {
            for round in 0..100 {
                let len = 100 << (round % 4);
                insert_all(&cache, 0..600 * KIB / len, len);
                cache.clear();
                assert_within(512 * KIB, baseline);
            }
        }
    });
}

#[test]
#[cfg(target_pointer_width = "64")]
fn a_16_gib_cache_is_built_without_touching_its_memory() {
    alone(
        "a_16_gib_cache_is_built_without_touching_its_memory",
        || {
            let baseline = resident();
            for builder in builders(16 << 30) {
                let cache = match builder.build() {
                    // A machine with less memory than this may refuse even to reserve it.
                    Err(error) => return assert!(error.to_string().contains("would not map")),
                    Ok(cache) => cache,
                };
                cache.clear();
                assert_eq!((cache.get("key"), cache.iter().next()), (None, None));
                // The locks and the policies' tables.
                assert_within(2 * MIB, baseline);
            }
        },
    );
}

#[test]
fn a_shrink_and_a_drop_give_memory_back() {
    alone("a_shrink_and_a_drop_give_memory_back", || {
        for builder in builders(32 * MIB) {
            let baseline = resident();
            let cache = builder.build().unwrap();
            insert_all(&cache, 0..40_000, 1_000);
            assert!(resident() > baseline + 24 * MIB);
            cache.resize(8 * MIB).unwrap();
            assert_within(8 * MIB, baseline);
            insert_all(&cache, 0..10_000, 1_000);
            assert_within(8 * MIB, baseline);
            drop(cache);
            assert_within(MIB, baseline);
        }
    });
}

#[test]
fn a_resize_never_holds_both_capacities() {
    alone("a_resize_never_holds_both_capacities", || {
        let baseline = resident();
        let cache = Cache::new(64 * MIB).unwrap();
        insert_all(&cache, 0..80_000, 1_000);
        cache.resize(65 * MIB).unwrap();

        let peak = peak() / KIB;
        // The peak counts the program's own pages too.
        assert!(peak * KIB < baseline + (65 + 16) * MIB, "{peak} KiB");
    });
}

#[test]
fn the_locks_and_tables_of_many_segments_come_out_of_the_capacity() {
    const CAPACITY: usize = 4 * MIB;
    alone(
        "the_locks_and_tables_of_many_segments_come_out_of_the_capacity",
        || {
            for builder in builders(CAPACITY) {
                // Afresh, since the allocator may have kept the last cache's heap.
                let baseline = resident();
                // Too small for a page to stay untouched, so nothing hides what is on the heap.
                let cache = builder.segments(512).build().unwrap();
                insert_all(&cache, 0..60_000, 100);
                assert_within(CAPACITY, baseline);
            }
        },
    );
}

#[test]
fn no_operation_starts_a_thread() {
    alone("no_operation_starts_a_thread", || {
        let threads = || fs::read_dir("/proc/self/task").unwrap().count();
        let (before, folder) = (threads(), tempfile::tempdir().unwrap());
        let path = folder.path().join("snapshot");
        for builder in builders(MIB) {
            let (cache, _log) = Log::build(builder.time_to_idle(ms(1 << 30)));
            insert_all(&cache, 0..2_000, 1_000);
            cache.insert_with_ttl("key", "value", ms(1)).unwrap();
            let loaded = cache.get_or_load("absent", || Ok::<_, ()>(Some("value")));
            assert!(loaded.is_ok());
            cache.resize(2 * MIB).unwrap();
            cache.save(&path).unwrap();
            cache.restore(&path).unwrap();
            assert_eq!(threads(), before);
        }
    });
}

#[test]
fn a_thread_gives_up_a_listeners_large_buffer_once_it_goes_underused() {
    alone(
        "a_thread_gives_up_a_listeners_large_buffer_once_it_goes_underused",
        || {
            let builder = Cache::builder(16 * MIB).segments(1);
            let cache = builder.on_removal(|_, _, _| ()).build().unwrap();
            // Kept to the end, so that freeing it does not change the allocator's ways.
            let large = vec![1; 4 * MIB];
            insert_all(&cache, 0..20_000, 1_000);
            // It displaces as many bytes of small entries, which the listener gets copies of.
            cache.insert("large", &large).unwrap();
            let holding = resident();
            insert_all(&cache, [0; 5_000], 0);
            assert_within(0, holding - 3 * MIB);
        },
    );
}

#[test]
fn many_small_caches_cost_a_few_pages_each() {
    alone("many_small_caches_cost_a_few_pages_each", || {
        for policy in policies() {
            let baseline = resident();
            let build = |_| builder(policy, MIB).build().unwrap();
            let caches: Vec<_> = (0..500).map(build).collect();
            caches
                .iter()
                .for_each(|cache| cache.insert("key", "value").unwrap());
            assert_within(500 * 40 * KIB, baseline);
        }
    });
}

#[test]
fn a_cache_that_is_nearly_empty_or_cleared_is_hardly_resident() {
    const CAPACITY: usize = 256 * MIB;
    alone(
        "a_cache_that_is_nearly_empty_or_cleared_is_hardly_resident",
        || {
            for policy in [Policy::default(), Policy::Lru] {
                let baseline = resident();
                let cache = builder(policy, CAPACITY).build().unwrap();
                for len in [1_000, 50_000] {
                    insert_all(&cache, 0..1_000, 10);
                    assert_within(CAPACITY / 10, baseline);
                    insert_all(&cache, 0..CAPACITY / len, len);
                    assert!(resident() > baseline + CAPACITY * 3 / 4);
                    cache.clear();
                    assert_within(CAPACITY / 10, baseline);
                }
            }
        },
    );
}

#[test]
fn a_cleared_cache_asks_for_no_huge_pages() {
    alone("a_cleared_cache_asks_for_no_huge_pages", || {
        let cache = builder(Policy::default(), 32 * MIB).build().unwrap();
        insert_all(&cache, 0..30_000, 1_000);
        cache.clear();
        insert_all(&cache, 0..1_000, 10);
        // The kernel's slow sweep would make whole huge pages of these few entries.
        let maps = fs::read_to_string("/proc/self/smaps").unwrap();
        let mut flags = maps.lines().filter(|line| line.starts_with("VmFlags:"));
        assert_eq!(flags.find(|line| line.contains(" hg")), None);
    });
}

#[test]
fn the_peak_stays_within_the_capacity_as_sizes_swing_from_bytes_to_megabytes() {
    const CAPACITY: usize = 96 * MIB;
    alone(
        "the_peak_stays_within_the_capacity_as_sizes_swing_from_bytes_to_megabytes",
        || {
            let value = vec![1; 10_000_000];
            let baseline = peak();
            for policy in [Policy::default(), Policy::Lru] {
                let (cache, mut numbers) = (builder(policy, CAPACITY).build().unwrap(), 0..);
                for len in [10, 10_000_000, 3_000, 200, 1_000_000, 10] {
                    let count = (2 * CAPACITY / len).min(500_000);
                    for number in numbers.by_ref().take(count) {
                        cache.insert(key(number), &value[..len]).unwrap();
                    }
                }
                let taken = peak() - baseline;
                assert!(taken <= CAPACITY / 100 * 103, "{taken} bytes");
            }
        },
    );
}

#[test]
fn a_listeners_large_buffers_go_with_the_cache() {
    const CAPACITY: usize = 16 * MIB;
    alone("a_listeners_large_buffers_go_with_the_cache", || {
        let (value, gate) = (vec![1; CAPACITY / 8 - 8], Barrier::new(9));
        let cache = Cache::builder(CAPACITY)
            .on_removal(|_, _, _| ())
            .build()
            .unwrap();
        let baseline = resident();
        // The threads outlive the cache, and so does anything of their own.
        let taken = thread::scope(|scope| {
            for first in 0..8 {
                let (cache, value, gate) = (cache.clone(), &value, &gate);
                scope.spawn(move || {
                    (0..20).for_each(|turn| cache.insert(key(first + 8 * turn), value).unwrap());
                    drop(cache);
                    (0..2).for_each(|_| _ = gate.wait());
                });
            }
            drop(cache);
            gate.wait();
            let taken = resident().saturating_sub(baseline);
            gate.wait();
            taken
        });
        assert!(taken <= CAPACITY / 8, "{taken} bytes");
    });
}

#[test]
fn two_hundred_reads_of_one_value_hold_one_copy() {
    alone("two_hundred_reads_of_one_value_hold_one_copy", || {
        let value = sealed(0, 0, 4 * MIB);
        for builder in builders(64 * MIB) {
            let empty = resident();
            let cache = builder.build().unwrap();
            cache.insert(key(0), &value).unwrap();
            let stored = resident();
            let held: Vec<_> = (0..200).map(|_| cache.get(key(0)).unwrap()).collect();
            assert_within(0, stored);
            drop(cache);
            assert_within(value.len() + MIB, empty);
            assert!(held[199] == value);
        }
    });
}

/// Writes `total` bytes in values of `len`, and holds one value in `step`.
fn write_and_hold(cache: &Cache, total: usize, len: usize, step: usize) -> Vec<Bytes> {
    let value = vec![7; len];
    let write = |number: usize| {
        cache.insert(key(number), &value).unwrap();
        number
            .is_multiple_of(step)
            .then(|| cache.peek(key(number)).unwrap())
    };
    (0..total / len).filter_map(write).collect()
}

#[test]
fn a_held_value_keeps_only_its_own_pages_after_a_clear_or_a_drop() {
    const CAPACITY: usize = 64 * MIB;
    alone(
        "a_held_value_keeps_only_its_own_pages_after_a_clear_or_a_drop",
        || {
            for policy in [Policy::default(), Policy::Lru] {
                for (len, huge_pages) in [(5_000, true), (5_000, false), (300_000, true)] {
                    for clears in [true, false] {
                        let baseline = resident();
                        let cache = builder(policy, CAPACITY)
                            .huge_pages(huge_pages)
                            .build()
                            .unwrap();
                        // One in each huge page, so that keeping those would keep everything.
                        let held = write_and_hold(&cache, CAPACITY, len, 2 * MIB / len);
                        let pages: usize = held.iter().map(|value| pages_kept_by(value)).sum();
                        if clears {
                            cache.clear();
                            // The locks and the policies' tables stay.
                            assert_within(pages + 2 * MIB, baseline);
                        }
                        drop(cache);
                        assert_within(pages + MIB, baseline);
                        assert!(held.iter().flatten().all(|&byte| byte == 7));
                        drop(held);
                        assert_within(MIB, baseline);
                    }
                }
            }
        },
    );
}

#[test]
fn the_last_held_value_of_a_dropped_cache_does_not_keep_the_pages_of_the_others() {
    alone(
        "the_last_held_value_of_a_dropped_cache_does_not_keep_the_pages_of_the_others",
        || {
            for builder in builders(16 * MIB) {
                let baseline = resident();
                let mut held = write_and_hold(&builder.build().unwrap(), 16 * MIB, 200_000, 1);
                held.truncate(1);
                assert_within(pages_kept_by(&held[0]) + MIB, baseline);
            }
        },
    );
}

#[test]
fn memory_is_back_within_the_capacity_once_held_values_are_dropped() {
    const CAPACITY: usize = 8 * MIB;
    /// What the allocator may keep of the handles, and of the test's own lists.
    const HANDLES: usize = 512 * KIB;
    alone(
        "memory_is_back_within_the_capacity_once_held_values_are_dropped",
        || {
            for policy in policies() {
                for len in [10_000, 500_000] {
                    let baseline = resident();
                    let cache = builder(policy, CAPACITY).build().unwrap();
                    let held = write_and_hold(&cache, 4 * CAPACITY, len, 1);
                    let pages: usize = held.iter().map(|value| pages_kept_by(value)).sum();
                    assert_within(CAPACITY + pages + HANDLES, baseline);
                    drop(held);
                    // A page that one shared with an entry stays until a write makes room.
                    assert_within(CAPACITY + HANDLES + cache.len() * 8 * KIB, baseline);
                    insert_all(&cache, 0..2 * CAPACITY / len, len);
                    assert_within(CAPACITY + HANDLES, baseline);
                }
            }
        },
    );
}

#[test]
fn a_shrink_gives_back_the_pages_of_values_that_a_listener_was_told_of() {
    alone(
        "a_shrink_gives_back_the_pages_of_values_that_a_listener_was_told_of",
        || {
            let baseline = resident();
            let listening = builder(Policy::Lru, 64 * MIB).on_removal(|_, _, _| ());
            let cache = listening.build().unwrap();
            insert_all(&cache, 0..19_000, 3_000);
            // Reads in another order scatter the victims over the pages.
            for turn in 0..19_000 {
                cache.get(key(turn * 7_919 % 19_000));
            }
            cache.resize(32 * MIB).unwrap();
            // The allocator keeps the blocks that the notices outgrew, up to its threshold each.
            // It also keeps the handles of the values that have left, for the program to reuse.
            assert_within(32 * MIB + 256 * KIB + (19_000 - cache.len()) * 48, baseline);
        },
    );
}
