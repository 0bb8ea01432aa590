//! Memory and address space under loads that scatter large values over the heap.

use std::hint::black_box;
use std::ops::Range;

use ringbin::{Cache, InsertError, Policy};

use crate::system::{freed, limit_address_space, mapped, resident};
use crate::{BOUND, CAPACITY, alone};

const MIB: usize = 1 << 20;

static ZEROES: [u8; 32 * MIB] = [0; 32 * MIB];

fn insert_all(cache: &Cache, numbers: Range<usize>, len: usize) {
    numbers.for_each(|number| cache.insert(number.to_le_bytes(), &ZEROES[..len]).unwrap());
}

#[track_caller]
fn assert_within_capacity(cache: &Cache, baseline: usize) {
    let ratio = resident().saturating_sub(freed() + baseline) as f64 / cache.capacity() as f64;
    eprintln!("{ratio:.3} times the capacity");
    assert!(ratio <= BOUND);
}

fn fullness(cache: &Cache) -> f64 {
    cache.stats().payload_bytes as f64 / cache.capacity() as f64
}

#[test]
fn dropping_held_values_that_share_pages_with_entries_leaves_no_debt() {
    alone(|| {
        let (baseline, cache) = (resident(), Cache::new(CAPACITY).unwrap());
        let count = CAPACITY / 10 * 9 / 2_108;
        insert_all(&cache, 0..count, 2_100);
        let held = (0..count).step_by(2).map(|it| cache.take(it.to_le_bytes()));
        let held: Vec<_> = held.collect();
        insert_all(&cache, count..count + CAPACITY / 500, 500);
        drop(held);
        assert_within_capacity(&cache, baseline);

        let before = cache.stats().evictions;
        insert_all(&cache, 0..1, 3_000);
        assert!(cache.stats().evictions < before + 200);
    });
}

#[test]
fn sixteen_cachefuls_that_were_held_leave_nothing_behind() {
    alone(|| {
        let (baseline, cache) = (resident(), Cache::new(16 * MIB).unwrap());
        let write = |number: usize| {
            insert_all(&cache, number..number + 1, 2_100);
            cache.get(number.to_le_bytes()).unwrap()
        };
        drop((0..16 * 16 * MIB / 2_108).map(write).collect::<Vec<_>>());
        assert_within_capacity(&cache, baseline);
        assert!(fullness(&cache) >= 0.7);
    });
}

#[test]
fn a_shrink_to_a_small_part_packs_the_values_that_stay() {
    alone(|| {
        let (baseline, cache) = (resident(), Cache::new(2_048 * MIB).unwrap());
        let count = 2_048 * MIB / 2_108;
        insert_all(&cache, 0..count, 2_100);
        let mut hot: Vec<_> = (0..count / 4 * 3)
            .step_by(200)
            .map(usize::to_le_bytes)
            .collect();
        (0..3).for_each(|_| hot.retain(|key| cache.get(key).is_some()));
        cache.resize(32 * MIB).unwrap();
        assert_within_capacity(&cache, baseline);
        assert!(fullness(&cache) >= 0.7, "{}", fullness(&cache));
        assert!(hot.len() > 3_000 && hot.iter().all(|key| cache.contains_key(key)));
    });
}

#[test]
fn address_space_stays_within_three_and_a_half_times_the_capacity() {
    alone(|| {
        let (baseline, cache) = (mapped(), Cache::new(CAPACITY).unwrap());
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..500_000 {
            let number = rng.usize(..200_000);
            if cache.get(number.to_le_bytes()).is_none() {
                let len = if rng.u8(..100) == 0 { 100_000 } else { 3_000 };
                insert_all(&cache, number..number + 1, len);
            }
        }
        assert!(mapped() - baseline <= CAPACITY / 2 * 7);
    });
}

#[test]
fn a_heap_that_is_refused_address_space_evicts_and_leaves_the_program_some() {
    alone(|| {
        limit_address_space(CAPACITY / 10 * 18);
        let cache = Cache::new(CAPACITY).unwrap();
        for (turn, len) in [MIB, 3_000, 100_000, MIB].into_iter().enumerate() {
            insert_all(&cache, turn * MIB..turn * MIB + 2 * CAPACITY / len, len);
            assert!(fullness(&cache) >= 0.6, "{}", fullness(&cache));
            black_box(Vec::<u8>::with_capacity(16 * MIB));
        }
    });
}

#[test]
fn an_insert_that_fails_for_want_of_address_space_says_so() {
    alone(|| {
        let cache = Cache::new(CAPACITY).unwrap();
        limit_address_space(8 * MIB);
        let error = cache.insert("key", &ZEROES[..30 * MIB]).unwrap_err();
        assert!(
            matches!(error, InsertError::NoAddressSpace { .. }),
            "{error}"
        );
        insert_all(&cache, 0..1_000, 1_000);
    });
}

/// Each phase writes, reads, removes, holds or resizes, with lengths of its own.
fn scatter(seed: u64) {
    let (mut rng, baseline) = (
        fastrand::Rng::with_seed(seed),
        resident().saturating_sub(freed()),
    );
    let policy = [Policy::default(), Policy::Lru][rng.usize(..2)];
    let builder = Cache::builder(24 * MIB).policy(policy).hash_seed(seed);
    let cache = builder.build().unwrap();
    let (mut held, mut written) = (Vec::new(), 0);
    for phase in 0..40 {
        eprintln!("seed {seed}, phase {phase}");
        let (every, capacity) = (rng.usize(2..6), cache.capacity());
        let some = |key: &[u8]| (usize::from(key[0]) + phase) % every;
        match rng.u8(..10) {
            0 => _ = cache.remove_keys(|key| some(key) != 0),
            1 => _ = cache.remove_keys(|key| some(key) == 0),
            2 => held.extend(cache.iter().filter(|it| some(&it.key) == 0)),
            3 => (cache.keys().filter(|key| some(key) == 0)).for_each(|key| _ = cache.get(key)),
            4 => cache.resize(rng.usize(16 * MIB..32 * MIB)).unwrap(),
            _ => {
                let least = [400, 2_100, 2_100, 3_000, 9_000, 70_000][rng.usize(..6)];
                let lens = least..=(least << (rng.u8(..3) * 3)).min(capacity / 64 - 8);
                for _ in 0..rng.usize(10..120) {
                    let (before, mut bytes) = (cache.stats(), 0);
                    while bytes < capacity / 100 {
                        let len = rng.usize(lens.clone());
                        let number = written - rng.usize(..=written.min(2_000)) * (phase % 2);
                        insert_all(&cache, number..number + 1, len);
                        (written, bytes) = (written + 1, bytes + len);
                    }
                    let filled = (before.payload_bytes + before.index_bytes) as usize + bytes;
                    let has_evicted = cache.stats().evictions > before.evictions;
                    let percent = filled * 100 / capacity;
                    assert!(!has_evicted || percent >= 70, "evicted at {percent}%");
                }
            }
        }
        if rng.u8(..3) == 0 {
            held = Vec::new();
        }
        if held.is_empty() {
            assert_within_capacity(&cache, baseline);
        }
    }
}

#[test]
fn no_mix_of_sizes_removals_and_holds_breaks_the_bounds_on_memory() {
    let effort = std::env::var("RINGBIN_EFFORT").map_or(1, |times| times.parse().unwrap());
    alone(|| (0..6 * effort).for_each(scatter));
}
