//! Work and memory grow no faster than the entries do, up to 8 GiB and to the largest segment.
//!
//! ```sh
//! cargo test --release --test long scale -- --ignored --nocapture
//! ```
//!
//! It asserts on counts of work and of bytes. The thread's processor time is only printed.

use std::fs;
use std::time::Duration;

use ringbin::{Builder, Cache};

use crate::common::*;
use crate::{resident, take_turn};

const GIB: usize = 1 << 30;

/// Values are of 64 to 127 bytes.
const SHORTEST: usize = 64;

/// Inserts between two looks at the statistics.
const STEP: usize = 4_096;

/// For the stack, the heap's own growth and a huge page at either end of a mapping.
const NOISE: usize = 5 * MIB;

fn processor_time() -> Duration {
    let text = fs::read_to_string("/proc/thread-self/schedstat").unwrap();
    Duration::from_nanos(text.split(' ').next().unwrap().parse().unwrap())
}

fn value(number: usize) -> Vec<u8> {
    sealed(number, 0, SHORTEST + number * 7 % SHORTEST)
}

/// The cost of filling a cache and then replacing a quarter of it, for each entry that it holds.
#[derive(Debug)]
struct Cost {
    memory: f64,
    copied: f64,
    /// Times that an entry's index was rebuilt. Counted only where there is one segment.
    reindexed: f64,
}

fn fill(builder: Builder) -> Cost {
    // Resets the high-water mark.
    fs::write("/proc/self/clear_refs", "5").unwrap();
    let baseline = resident::now().unwrap();
    let above_baseline = |bytes: Option<u64>| bytes.unwrap().saturating_sub(baseline) as usize;
    let (start, cache) = (processor_time(), builder.build().unwrap());
    let (mut stats, mut reindexed) = (cache.stats(), 0);
    let (mut clock, mut longest) = (start, Duration::ZERO);
    while stats.evictions <= stats.entries / 4 {
        let numbers = (stats.inserts as usize..).take(STEP);
        numbers.for_each(|number| cache.insert(key(number), value(number)).unwrap());
        let before = std::mem::replace(&mut stats, cache.stats());
        if cache.segments() == 1 && stats.index_bytes != before.index_bytes {
            reindexed += stats.entries;
        }
        let before = std::mem::replace(&mut clock, processor_time());
        longest = longest.max(clock - before);
    }

    let (capacity, segments) = (cache.capacity(), cache.segments());
    let [held, peak] = [resident::now(), resident::peak()].map(above_baseline);
    let scratch = stats.index_bytes as usize / segments;
    assert!(held <= capacity + NOISE && peak <= capacity + scratch + NOISE);
    let sample = (0..stats.inserts as usize).step_by(101);
    let found = sample.filter_map(|number| cache.view(key(number), |v| verify(&key(number), v)));
    assert!(found.count().abs_diff(cache.len() / 101) < cache.len() / 1_000);

    let each = |total: u64| total as f64 / stats.entries as f64;
    let cost = Cost {
        memory: each(held as u64),
        copied: each(stats.relocated_bytes),
        reindexed: each(reindexed),
    };
    println!(
        "{:>5} MiB in {segments:>3}: {:>8} entries, {} ns an insert, peak {} MiB, \
         longest {STEP} inserts {longest:.0?}, {cost:.1?}",
        capacity / MIB,
        stats.entries,
        (clock - start).as_nanos() / u128::from(stats.inserts),
        peak / MIB,
    );
    cost
}

fn largest_segment() -> usize {
    let builds = |&capacity: &usize| Cache::builder(capacity).segments(1).build();
    let capacities: Vec<_> = (4 * GIB - MIB..4 * GIB + MIB).collect();
    let refused = capacities.partition_point(|capacity| builds(capacity).is_ok());
    assert!((1..capacities.len()).contains(&refused));
    capacities[refused - 1]
}

#[test]
#[ignore = "fills 8 GiB of memory"]
fn an_entry_costs_no_more_in_a_huge_cache_or_in_the_largest_segment() {
    let _turn = take_turn();
    for (segments, largest) in [(256, 8 * GIB), (1, largest_segment())] {
        let [small, middling, large] = [largest / 64, largest / 8, largest]
            .map(|capacity| fill(Cache::builder(capacity).hash_seed(1).segments(segments)));
        for cost in [middling, large] {
            assert!(cost.memory <= small.memory * 1.02);
            assert!(cost.copied <= small.copied * 1.25 + 1.0);
            // An index grows fourfold, so the last rebuild may come at any fullness.
            assert!(cost.reindexed <= 2.0);
        }
    }
}
