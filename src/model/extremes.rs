//! States that the public API cannot bring about: equal hashes, and counters about to wrap.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::choices::Choices;
use super::op::Workload;
use crate::{Builder, Cache, Policy, Stats};

fn builder(policy: Policy, capacity: usize) -> Builder {
    Cache::builder(capacity).policy(policy).hash_seed(1)
}

#[test]
fn keys_with_equal_hashes_give_their_own_value_or_a_miss() {
    for &policy in Policy::ALL {
        let cache = builder(policy, 1 << 20).hash_mask(0).build().unwrap();
        for key in (0..100).chain(0..100) {
            cache.insert([key], [key; 3]).unwrap();
            let hits = (0..100).filter_map(|key| Some((key, cache.get([key])?)));
            let hits: Vec<_> = hits.collect();
            assert!(hits.iter().all(|(key, value)| value[..] == [*key; 3]));
            assert!(hits.iter().any(|hit| hit.0 == key) && hits.len() == cache.len());
            cache.check(0);
        }
        let held = cache.len();
        assert_eq!((0..100).filter(|&key| cache.remove([key])).count(), held);
    }
}

#[test]
fn an_expired_entry_that_gives_way_to_a_collision_is_not_called_evicted() {
    for &policy in Policy::ALL {
        let seconds = Arc::new(AtomicU64::new(0));
        let source = seconds.clone();
        let clock = move || Duration::from_secs(source.load(Relaxed));
        let cache = builder(policy, 1 << 20).hash_mask(0).clock(clock);
        let (cache, ttl) = (cache.build().unwrap(), Duration::from_secs(1));
        for key in 0..100 {
            cache.insert_with_ttl([key], "", ttl).unwrap();
        }
        let evictions = cache.stats().evictions;
        seconds.store(1, Relaxed);
        cache.insert("lasting", "").unwrap();
        let stats = cache.stats();
        assert_eq!(
            (stats.evictions, stats.expirations),
            (evictions, 100 - evictions)
        );
    }
}

#[test]
fn counters_cross_their_maximum_and_nothing_else_notices() {
    fn counts(s: Stats) -> [u64; 9] {
        let (reads, writes) = (
            [s.hits, s.misses],
            [s.inserts, s.replacements, s.rejections],
        );
        let rest = [s.removals, s.evictions, s.expirations, s.relocated_bytes];
        [&reads[..], &writes, &rest].concat().try_into().unwrap()
    }
    let mut bytes = vec![0; 20_000];
    fastrand::Rng::with_seed(1).fill(&mut bytes);
    for &policy in Policy::ALL {
        let build = || builder(policy, 8 << 10).clock(|| Duration::ZERO).build();
        let (fresh, worn) = (build().unwrap(), build().unwrap());
        worn.start_counts_at(u64::MAX - 2);
        let start = counts(worn.stats());

        let (mut choices, mut workload) = (Choices::new(&bytes), Workload::default());
        while choices.remain() {
            if choices.one_in(200) {
                workload.shift(&mut choices);
            }
            let op = workload.op(&mut choices, &fresh);
            assert_eq!(op.perform(&worn), op.perform(&fresh), "{policy}");
        }
        worn.check(0);
        let (end, gains) = (counts(worn.stats()), counts(fresh.stats()));
        for ((start, end), gain) in start.into_iter().zip(end).zip(gains) {
            assert_eq!(start.overflowing_add(gain), (end, true), "{policy}");
        }
    }
}
