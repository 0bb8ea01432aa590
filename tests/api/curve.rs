//! The hit-ratio curve, against real caches of each of its capacities.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use fastrand::Rng;
use ringbin::{Builder, Cache, Policy};

use crate::common::*;

static ZEROS: [u8; 64 * KIB] = [0; 64 * KIB];

fn tracking(capacity: usize) -> Builder {
    Cache::builder(capacity).hash_seed(1).track_curve(true)
}

/// One of `count` numbers, where number n is about 1/n times as likely as the first.
fn skewed(rng: &mut Rng, count: usize) -> usize {
    (count as f64).powf(rng.f64()) as usize
}

fn fetch(cache: &Cache, number: usize, len: usize) {
    if cache.view(key(number), |_| ()).is_none() {
        cache.insert(key(number), &ZEROS[..len]).unwrap();
    }
}

/// Asserts that each estimate is within four points of what `run` gives at that capacity, and returns the
/// real percentages.
#[track_caller]
fn assert_estimates(capacity: usize, run: impl Fn(Builder) -> Cache) -> Vec<f64> {
    let curve = run(tracking(capacity)).hit_ratio_curve();
    let estimates: Vec<_> = curve.iter().map(|it| 100.0 * it.hit_ratio()).collect();
    let real = |capacity| 100.0 * run(tracking(capacity)).stats().hit_ratio();
    let real: Vec<_> = curve.iter().map(|it| real(it.capacity)).collect();
    let is_near = (estimates.iter().zip(&real)).all(|(it, real)| (it - real).abs() <= 4.0);
    assert!(is_near, "{estimates:.1?} against {real:.1?}");
    assert_eq!(estimates[2], real[2]);
    real
}

#[track_caller]
fn assert_steep(percents: &[f64]) {
    assert!(
        percents[4] > percents[0] + 12.0,
        "too flat to test: {percents:.1?}"
    );
}

/// Each point's capacity in MiB, its hits and its misses.
fn counts_by_mib(cache: &Cache) -> Vec<(usize, u64, u64)> {
    let points = cache.hit_ratio_curve().into_iter();
    (points.map(|it| (it.capacity / MIB, it.hits, it.misses))).collect()
}

#[test]
fn it_is_empty_when_off_and_has_five_capacities_in_order_when_on() {
    assert_eq!(Cache::new(MIB).unwrap().hit_ratio_curve(), []);
    assert_eq!(Cache::disabled().hit_ratio_curve(), []);
    let points = counts_by_mib(&tracking(4 * MIB).build().unwrap());
    assert_eq!(points, [1, 2, 4, 8, 16].map(|mib| (mib, 0, 0)));
}

#[test]
fn it_follows_each_policy_where_misses_are_filled() {
    for policy in policies() {
        assert_steep(&assert_estimates(2 * MIB, |builder| {
            let (cache, mut rng) = (builder.policy(policy).build().unwrap(), Rng::with_seed(1));
            for number in (0..60_000).map(|_| skewed(&mut rng, 30_000)) {
                fetch(&cache, number, 500 + number % 1_000);
            }
            cache
        }));
    }
}

#[test]
fn it_follows_batches_and_loads() {
    assert_steep(&assert_estimates(2 * MIB, |builder| {
        let (cache, mut rng) = (builder.build().unwrap(), Rng::with_seed(1));
        let load = |keys: Vec<_>| Ok::<_, ()>(keys.into_iter().map(|key| (key, &ZEROS[..900])));
        for _ in 0..8_000 {
            let keys = [(); 8].map(|()| key(skewed(&mut rng, 30_000)));
            cache.get_or_load_many(&keys, load).unwrap();
        }
        cache
    }));
}

#[test]
fn a_program_that_fills_no_miss_is_not_taken_to() {
    assert_steep(&assert_estimates(4 * MIB, |builder| {
        let (cache, mut rng) = (
            builder.policy(Policy::Fifo).build().unwrap(),
            Rng::with_seed(1),
        );
        for number in 0..60_000 {
            cache.insert(key(number), &ZEROS[..400]).unwrap();
            for _ in 0..3 {
                cache.get(key(number - rng.usize(..=number.min(12_000))));
            }
        }
        cache
    }));
}

#[test]
fn a_few_large_entries_are_seen_among_many_small_ones() {
    assert_steep(&assert_estimates(32 * MIB, |builder| {
        // The default policy also weighs entries, which a miniature of such a mix does only roughly.
        let builder = builder.policy(Policy::Lru);
        let (cache, mut rng) = (builder.build().unwrap(), Rng::with_seed(1));
        (0..150_000).for_each(|number| fetch(&cache, number, 8));
        for _ in 0..60_000 {
            fetch(&cache, rng.usize(..150_000), 8);
            fetch(&cache, (1 << 20) + skewed(&mut rng, 3_000), 40 * KIB);
        }
        cache
    }));
}

#[test]
fn a_limit_that_binds_makes_more_memory_useless() {
    let limits: [fn(Builder) -> Builder; 2] =
        [|it| it.max_entries(3_000), |it| it.max_payload(1_500_000)];
    for limit in limits {
        let real = assert_estimates(2 * MIB, |builder| {
            let (cache, mut rng) = (limit(builder).build().unwrap(), Rng::with_seed(1));
            (0..80_000).for_each(|_| fetch(&cache, rng.usize(..6_000), 492));
            cache
        });
        assert_steep(&real);
        assert!(real[4] < real[2] + 2.0);
    }
}

#[test]
fn deadlines_and_removals_cap_what_more_memory_gives() {
    const LIFE: Duration = Duration::from_secs(8);
    for way in 0..5 {
        println!("way {way}");
        let real = assert_estimates(2 * MIB, |builder| {
            let (now, mut rng) = (Arc::new(AtomicU64::new(0)), Rng::with_seed(1));
            let clock = Arc::clone(&now);
            let builder = builder.clock(move || Duration::from_millis(clock.load(Relaxed)));
            let cache = match way {
                0 => builder.time_to_live(LIFE).build().unwrap(),
                1 => builder.time_to_idle(LIFE / 2).build().unwrap(),
                _ => builder.build().unwrap(),
            };
            for turn in 1..60_000 {
                now.store(turn, Relaxed);
                fetch(&cache, rng.usize(..6_000), 700);
                match way {
                    2 => _ = cache.remove(key(rng.usize(..6_000))),
                    3 => _ = cache.set_ttl(key(rng.usize(..6_000)), Some(LIFE / 8)),
                    4 if turn % 8_000 == 0 => cache.clear(),
                    _ => {}
                }
            }
            cache
        });
        assert_steep(&real);
        assert!(real[4] < 65.0, "{real:.1?}");
    }
}

#[test]
fn a_key_that_takes_half_of_all_reads_skews_nothing_in_the_sample_or_out_of_it() {
    let run = |hot: usize| {
        let (cache, mut rng) = (tracking(2 * MIB).build().unwrap(), Rng::with_seed(1));
        for _ in 0..20_000 {
            fetch(&cache, (1 << 20) + hot, 900);
            fetch(&cache, rng.usize(..4_000), 900);
        }
        cache.hit_ratio_curve()
    };
    // About a third of these are in the sample.
    let curves: Vec<_> = (0..12).map(run).collect();
    for (one, other) in curves.iter().flat_map(|curve| curve.iter().zip(&curves[0])) {
        assert!((one.hit_ratio() - other.hit_ratio()).abs() < 0.02);
    }
}

#[test]
fn a_resize_starts_it_again_and_one_that_fails_does_not() {
    let cache = tracking(MIB).build().unwrap();
    (0..5_000).for_each(|number| fetch(&cache, number % 2_000, 500));
    let before = cache.hit_ratio_curve();
    assert!(cache.resize(KIB).is_err());
    assert_eq!(cache.hit_ratio_curve(), before);

    cache.resize(8 * MIB).unwrap();
    cache.get("absent");
    let points = counts_by_mib(&cache);
    assert_eq!(points, [2, 4, 8, 16, 32].map(|mib| (mib, 0, 1)));
}

#[test]
fn its_memory_comes_out_of_the_capacity_and_the_least_that_an_error_names_is_enough() {
    let held = |builder: Builder| {
        let cache = builder.build().unwrap();
        insert_all(&cache, 0..30_000, 1_000);
        cache.stats().payload_bytes as usize
    };
    let taken = held(Cache::builder(16 * MIB).hash_seed(1)) - held(tracking(16 * MIB));
    assert!((850 * KIB..1_024 * KIB).contains(&taken), "{taken}");

    for policy in policies() {
        let error = tracking(8 * KIB)
            .policy(policy)
            .build()
            .unwrap_err()
            .to_string();
        let least = error.split("at least ").nth(1).unwrap().split(' ').next();
        let builder = tracking(least.unwrap().parse().unwrap()).policy(policy);
        let cache = builder.build().unwrap();
        (0..1_000).for_each(|number| fetch(&cache, number % 50, 1));
        assert!(cache.hit_ratio_curve()[4].hits >= cache.stats().hits);
    }
}

#[test]
fn threads_lose_no_read() {
    let cache = tracking(MIB).build().unwrap();
    std::thread::scope(|scope| {
        for seed in 0..4 {
            let (cache, mut rng) = (&cache, Rng::with_seed(seed));
            scope.spawn(move || {
                (0..20_000).for_each(|_| fetch(cache, skewed(&mut rng, 9_000), 300))
            });
        }
    });
    let curve = cache.hit_ratio_curve();
    assert!(
        curve
            .iter()
            .all(|point| point.hits + point.misses == 80_000)
    );
    assert!(curve[0].hits < curve[2].hits && curve[2].hits < curve[4].hits);
}

#[test]
fn a_cache_that_never_misses_still_has_a_curve_after_a_resize() {
    let cache = tracking(4 * MIB).build().unwrap();
    insert_all(&cache, 0..6_000, 500);
    cache.resize(5 * MIB).unwrap();
    (0..60_000).for_each(|turn| assert!(cache.get(key(turn % 6_000)).is_some()));
    let curve = cache.hit_ratio_curve();
    assert!(curve[0].hit_ratio() < 0.6 && curve[3].hit_ratio() > 0.99);
}

#[test]
fn keys_sampled_by_their_size_are_not_forgotten_in_a_scan() {
    let gain = |is_after_tiny_entries: bool| {
        let (cache, mut rng) = (tracking(4 * MIB).build().unwrap(), Rng::with_seed(1));
        insert_all(&cache, 0..300_000 * usize::from(is_after_tiny_entries), 0);
        cache.clear();
        for turn in 0..80_000 {
            fetch(&cache, rng.usize(..10_000), 1_000);
            (0..3).for_each(|nth| fetch(&cache, (1 << 20) + 3 * turn + nth, 1_000));
        }
        cache.hit_ratio_curve()[4].hit_ratio()
    };
    let (by_size, by_hash) = (gain(true), gain(false));
    assert!(
        by_hash > 0.15 && (by_size - by_hash).abs() < 0.03,
        "{by_size} {by_hash}"
    );
}
