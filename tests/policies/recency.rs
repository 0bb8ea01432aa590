//! The default policy never collapses where LRU works, and comes back when LRU does not.

use ringbin::{Cache, Policy};

use crate::loads::{HELD_OUT, Load, Sizes, TUNED, Traffic};

const MIB: usize = 1 << 20;

fn cache(policy: Policy, capacity: usize) -> Cache {
    let builder = Cache::builder(capacity).policy(policy).hash_seed(1);
    builder.build().unwrap()
}

/// The least percentage that the default must hit, where `hits` gives that of another policy.
fn least(load: Load, hits: impl Fn(Policy) -> f64) -> f64 {
    match load.1 {
        Traffic::Loop(_) | Traffic::Zipf(_) | Traffic::ScanBeside(_) => hits(Policy::Lirs) - 6.0,
        // The two weaknesses that the policies page names.
        Traffic::ReadSeldom(10, _) => hits(Policy::Lru) - 20.0,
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

#[test]
fn the_default_holds_up_on_loads_that_it_was_not_tuned_on() {
    assert_holds_up(HELD_OUT);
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
