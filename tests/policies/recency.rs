//! The default policy never collapses where LRU works, and comes back when LRU does not.

use ringbin::{Cache, Policy};

use crate::generated;
use crate::loads::{Load, Sizes, TUNED, Traffic};

const MIB: usize = 1 << 20;

fn cache(policy: Policy, capacity: usize) -> Cache {
    let builder = Cache::builder(capacity).policy(policy).hash_seed(1);
    builder.build().unwrap()
}

/// The least percentage that the default must hit, where `hits` gives that of another policy.
fn least(load: Load, hits: impl Fn(Policy) -> f64) -> f64 {
    match load.1 {
        Traffic::Loop(_) | Traffic::Zipf(_) | Traffic::ScanBeside(_) => hits(Policy::Lirs) - 6.0,
        Traffic::Shifts(_) => hits(Policy::Lru) - 4.0,
        _ if load.inserts_on_a_miss() => hits(Policy::Lru) - 2.0,
        _ => hits(Policy::Lru) - 10.0,
    }
}

fn assert_holds_up(loads: &[Load]) {
    let mut failures = Vec::new();
    for (&load, sizes) in loads
        .iter()
        .flat_map(|load| Sizes::ALL.map(|it| (load, it)))
    {
        let hits = |policy| load.run(&cache(policy, sizes.capacity()), sizes);
        let (ours, least) = (hits(Policy::default()), least(load, hits));
        if ours < least {
            failures.push(format!(
                "{load:?}, {sizes:?}: {ours:.1}% is under {least:.1}%"
            ));
        }
    }
    assert!(failures.is_empty(), "{failures:#?}");
}

#[test]
fn the_default_holds_up_on_the_loads_that_it_was_tuned_on() {
    assert_holds_up(TUNED);
}

/// Takes `steps`, each of which gives its hits and reads, and counts all but the first third.
fn assert_nine_tenths_hit(steps: usize, step: impl FnMut(usize) -> (usize, usize)) {
    let counts: Vec<_> = (0..steps).map(step).collect();
    let (hits, reads) = (counts[steps / 3..].iter()).fold((0, 0), |a, b| (a.0 + b.0, a.1 + b.1));
    assert!(hits * 10 >= reads * 9, "{hits} of {reads}");
}

#[test]
fn values_that_are_read_once_a_while_after_they_were_written_hit() {
    let (cache, entries) = (cache(Policy::default(), 32 * MIB), 32 * MIB / 500);
    assert_nine_tenths_hit(6 * entries, |step| {
        cache.insert(step.to_le_bytes(), [0; 500]).unwrap();
        let earlier = step.wrapping_sub(entries * 15 / 100);
        (cache.get(earlier.to_le_bytes()).iter().count(), 1)
    });
}

#[test]
fn idle_large_values_give_way_to_batches_that_are_written_and_read_back() {
    let (cache, value) = (cache(Policy::default(), 32 * MIB), vec![0; 1_000_000]);
    (0..64_u8).for_each(|key| cache.insert([key], &value).unwrap());
    let batch = 32 * MIB * 4 / 10 / 16_000;
    assert_nine_tenths_hit(15, |step| {
        let keys = (step * batch..(step + 1) * batch).map(usize::to_le_bytes);
        (cache.insert_many(keys.clone().map(|key| (key, &value[..16_000])))).unwrap();
        (keys.filter_map(|key| cache.get(key)).count(), batch)
    });
}

/// The points by which the default is behind LRU.
fn deficit(load: &generated::Load) -> f64 {
    let hits = |policy| load.run(&load.cache(policy));
    hits(Policy::Lru) - hits(Policy::default())
}

#[test]
fn counters_tokens_rare_reads_and_loops_over_dead_values_hit() {
    for load in generated::ordinary() {
        let hits = load.run(&load.cache(Policy::default()));
        assert!(hits >= 88.0, "{load:?}: {hits:.1}%");
    }
}

#[test]
fn the_worst_loads_that_the_generator_has_found_are_near_lru() {
    // Large values that are rewritten, and rare lookups among many misses that no cache could avoid.
    for seed in [0, 31, 36, 60, 82, 108, 115, 119, 123, 129] {
        let load = generated::Load::generate(seed);
        let deficit = deficit(&load);
        assert!(deficit <= 12.0, "{load:?}: {deficit:.1} points behind");
    }
}

/// Where a lookup comes just before LRU would evict, a clock misses some. So a few loads are further behind.
#[test]
fn generated_loads_are_near_lru_and_none_collapses() {
    let loads = (1_000..1_050).map(generated::Load::generate);
    let mut deficits: Vec<_> = loads.map(|load| deficit(&load)).collect();
    deficits.sort_by(f64::total_cmp);
    assert!(
        deficits[44] <= 12.0 && deficits[49] <= 45.0,
        "{deficits:.1?}"
    );
}

#[test]
fn once_such_a_load_has_ended_a_loop_hits_nearly_as_in_a_fresh_cache() {
    use generated::{Call, Stream, play};
    let scan = Stream::Later(500, Call::GetOrLoad, u64::MAX, 0, 0.0);
    let loops = [1.5, 2.0, 4.0].map(|share| vec![Stream::Loop(500, share)]);
    for sequel in loops
        .into_iter()
        .chain([vec![Stream::Loop(500, 0.6), scan]])
    {
        for call in [Call::Get, Call::Update, Call::Take] {
            let [fresh, used] = [(); 2].map(|()| cache(Policy::default(), 4 * MIB));
            assert!(play(&used, &[Stream::Later(500, call, 2, 1, 0.3)], 0) > 95.0);
            let [fresh, used] = [fresh, used].map(|cache| play(&cache, &sequel, 1));
            assert!(
                used >= fresh - 3.0,
                "{call:?}, {sequel:?}: {used:.1}% to {fresh:.1}%"
            );
        }
    }
}

/// Conversations come back after a pause, beside popular keys. A main that is held shut hits `shut`.
#[test]
fn most_of_a_small_lead_of_lru_is_had() {
    for (popular, pause, shut) in [(0, 0.03, 39.8), (4, 0.1, 55.6)] {
        let [ours, lru] = [Policy::default(), Policy::Lru].map(|policy| {
            let (cache, mut rng) = (cache(policy, 4 * MIB), fastrand::Rng::with_seed(1));
            let entries = 4 * MIB / 620;
            let (mut planned, mut warm) = (vec![Vec::new(); 14 * entries], cache.stats());
            for step in 0..planned.len() {
                let again = step + (-(1.0 - rng.f64()).ln() * pause * entries as f64) as usize;
                if let Some(due) = planned.get_mut(again) {
                    due.push(step);
                }
                let mut keys = vec![step];
                keys.append(&mut planned[step]);
                keys.extend(
                    (0..popular).map(|_| !((3.0 * entries as f64).powf(rng.f64()) as usize)),
                );
                for key in keys {
                    cache.get_or_insert_with(key.to_le_bytes(), || [0; 600]);
                }
                if step == 6 * entries {
                    warm = cache.stats();
                }
            }
            let [hits, misses] = [
                cache.stats().hits - warm.hits,
                cache.stats().misses - warm.misses,
            ];
            100.0 * hits as f64 / (hits + misses) as f64
        });
        assert!((5.0..11.0).contains(&(lru - shut)), "LRU hits {lru:.1}%");
        assert!(ours - shut >= 0.6 * (lru - shut), "{ours:.1}% to {lru:.1}%");
    }
}
