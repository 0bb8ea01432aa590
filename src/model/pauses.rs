//! No insert does work that grows with its segment, while the cache fills or its entries change size.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::{Cache, Policy};

const MIB: usize = 1 << 20;

/// The most that any one insert did.
#[derive(Debug, Default)]
struct Work {
    copied: u64,
    evicted: u64,
    rehashed_buckets: usize,
}

fn worst_insert(policy: Policy, capacity: usize) -> Work {
    let builder = Cache::builder(capacity).policy(policy).segments(1);
    let cache = builder.hash_seed(1).huge_pages(false).build().unwrap();
    let (mut worst, mut keys) = (Work::default(), (0..).map(usize::to_le_bytes));
    let (mut before, mut unhashed, value) = (cache.stats(), 0, [0; 20_000]);
    for len in [100, 30, 20_000, 200] {
        for (turn, key) in keys
            .by_ref()
            .take(capacity / 4 * 5 / (len + 22))
            .enumerate()
        {
            cache.insert(key, &value[..len]).unwrap();
            // So that the policies which protect what is read take the new size in too.
            (0..turn % 3).for_each(|_| cache.insert(key, &value[..len]).unwrap());
            let (after, left) = (cache.stats(), cache.unhashed());
            worst.copied = worst
                .copied
                .max(after.relocated_bytes - before.relocated_bytes);
            worst.evicted = worst.evicted.max(after.evictions - before.evictions);
            worst.rehashed_buckets = worst
                .rehashed_buckets
                .max(usize::saturating_sub(unhashed, left));
            (before, unhashed) = (after, left);
        }
        cache.check(0);
    }
    worst
}

#[test]
fn an_insert_does_no_more_work_in_a_segment_ten_times_the_size() {
    for &policy in Policy::ALL {
        // Only a slot policy has dead records to gather, and it may copy 64 bytes for each that it frees.
        let most_copied = if policy == Policy::S3Fifo {
            MIB / 2
        } else {
            5 * MIB / 2
        };
        for capacity in [MIB, 10 * MIB] {
            let work = worst_insert(policy, capacity);
            let is_bounded = work.copied <= most_copied as u64 && work.evicted <= 4_000;
            let is_stepwise = (1..=2_048).contains(&work.rehashed_buckets);
            assert!(
                is_bounded && is_stepwise,
                "{policy} in {capacity}: {work:?}"
            );
        }
    }
}

#[test]
fn deadlines_stay_exact_as_the_base_of_their_stamps_moves_a_few_buckets_at_a_time() {
    const DAY: u64 = 86_400;
    let seconds = Arc::new(AtomicU64::new(0));
    let reading = seconds.clone();
    let builder = Cache::builder(MIB).segments(1).hash_seed(1);
    let cache = builder
        .clock(move || Duration::from_secs(reading.load(Relaxed)))
        .build()
        .unwrap();
    let life = |key: u64| Duration::from_secs(DAY * (1 + key % 36));
    for key in 0..10_000_u64 {
        cache
            .insert_with_ttl(key.to_le_bytes(), "", life(key))
            .unwrap();
    }
    for day in [7, 13, 14, 30, 35, 60, 200] {
        seconds.store(day * DAY, Relaxed);
        cache.insert_with_ttl("new", "", life(35)).unwrap();
        assert_eq!(cache.ttl("new"), Some(Some(life(35))));
        for key in 0..10_000_u64 {
            let left = life(key).checked_sub(Duration::from_secs(day * DAY));
            assert_eq!(
                cache.ttl(key.to_le_bytes()),
                left.filter(|it| !it.is_zero()).map(Some)
            );
        }
        cache.check(0);
    }
}
