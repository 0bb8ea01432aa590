//! Miniatures stay sound through any calls, at any capacity, while their sample shrinks.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::{Cache, Policy};

#[test]
fn miniatures_stay_sound_and_counts_only_grow_through_random_calls() {
    let (mut rng, bytes) = (fastrand::Rng::with_seed(1), vec![0; 40_000]);
    let policies = Policy::ALL.iter().copied().chain([Policy::LruK { k: 8 }]);
    for (policy, round) in policies.flat_map(|policy| (0..4).map(move |round| (policy, round))) {
        let (now, millis) = (Arc::new(AtomicU64::new(0)), Duration::from_millis);
        let (clock, capacity) = (Arc::clone(&now), rng.usize(60 << 10..1 << 20));
        let builder = Cache::builder(capacity).policy(policy).hash_seed(round);
        let builder = match round {
            0 => builder.max_entries(rng.usize(1..3_000)).evict_to(0.7),
            1 => builder.max_payload(rng.usize(1..capacity)).evict_to(0.9),
            2 => builder.time_to_idle(millis(5_000)),
            _ => builder,
        };
        let builder = builder.clock(move || millis(clock.load(Relaxed)));
        let cache = builder.track_curve(true).build().unwrap();
        let mut last = cache.hit_ratio_curve();
        for longest in [40_000, 300, 2, 3_000, 30].repeat(2) {
            for _ in 0..2_000 {
                let key = (rng.u32(..20_000) >> rng.u8(..8)).to_le_bytes();
                let value = &bytes[..rng.usize(..longest) >> rng.u8(..4)];
                let ttl = millis(rng.u64(..8_000) << (24 * u8::from(rng.u8(..50) == 0)));
                now.fetch_add(1, Relaxed);
                match rng.u16(..1_000) {
                    0 => cache.retain(|key, _| key[0] % 4 > 0),
                    1..50 => _ = cache.remove(key),
                    50..100 => _ = cache.set_ttl(key, rng.bool().then_some(ttl)),
                    100..200 => _ = cache.insert_with_ttl(key, value, ttl),
                    200..400 => _ = cache.insert(key, value),
                    400..500 => _ = cache.get(key),
                    _ => _ = cache.get_or_insert_with(key, || value),
                }
            }
            cache.check(0);
            let curve = cache.hit_ratio_curve();
            for (new, old) in curve.iter().zip(&last) {
                assert!(new.hits >= old.hits && new.misses >= old.misses);
                assert_eq!(new.hits + new.misses, curve[2].hits + curve[2].misses);
            }
            match rng.u8(..8) {
                0 => cache.clear(),
                1 => _ = cache.resize(rng.usize(60 << 10..1 << 20)),
                _ => {}
            }
            last = cache.hit_ratio_curve();
        }
    }
}
