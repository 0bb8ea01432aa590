//! How often the default policy hits: on made-up loads that each need one of its rules, and on
//! real traces.

use std::ops::Range;

use fastrand::Rng;
use ringbin::{Builder, Cache, Policy};

use crate::traces;

const VALUE: [u8; 100] = [0; 100];
const ENTRY_SIZE: usize = size_of::<u64>() + VALUE.len();

/// Bytes for each entry with which a cache never runs out of memory.
const AMPLE: usize = 400;

/// The least capacity that has room for the miniatures by which the policy chooses.
const MEASURING: usize = 260 << 10;

fn builder(capacity: usize) -> Builder {
    Cache::builder(capacity).hash_seed(1).huge_pages(false)
}

/// A cache and the number of entries that it holds when full.
struct Subject {
    cache: Cache,
    entries: u64,
    name: String,
}

/// Caches of the default policy: small, large and split, and bound by each kind of limit.
fn subjects() -> impl Iterator<Item = Subject> {
    let shapes = [(200, 1), (2_400, 1), (4_096, 4)];
    shapes.into_iter().flat_map(|(entries, segments)| {
        let roomy = || builder(MEASURING + entries * AMPLE);
        let bounds = [
            ("entries", roomy().max_entries(entries)),
            ("payload", roomy().max_payload(entries * ENTRY_SIZE)),
            ("bytes", builder(entries * (ENTRY_SIZE + 16))),
        ];
        let subjects = bounds.map(|(bound, builder)| Subject {
            cache: builder.segments(segments).build().unwrap(),
            entries: entries as u64,
            name: format!("{entries} entries in {segments} segments, bound by {bound}"),
        });
        (subjects.into_iter()).filter(|it| it.cache.capacity() >= MEASURING)
    })
}

/// Reads each key and inserts it on a miss. Gives the percentage that hit.
fn replay(cache: &Cache, keys: impl IntoIterator<Item = u64>) -> f64 {
    let (mut hits, mut requests) = (0, 0);
    for key in keys.into_iter().map(u64::to_le_bytes) {
        requests += 1;
        match cache.view(key, |_| ()) {
            Some(()) => hits += 1,
            None => cache.insert(key, VALUE).unwrap(),
        }
    }
    100.0 * f64::from(hits) / f64::from(requests)
}

/// Asserts that, on the keys that `load` gives for a cache's size, the default policy is no more
/// than `margin` points behind an exact LRU of as many entries.
#[track_caller]
fn assert_near_lru(margin: f64, load: impl Fn(u64) -> Vec<u64>) {
    for subject in subjects() {
        let keys = load(subject.entries);
        let ours = replay(&subject.cache, keys.iter().copied());
        let entries = subject.cache.len();
        let lru = builder(entries * AMPLE).policy(Policy::Lru).segments(1);
        let lru = replay(&lru.max_entries(entries).build().unwrap(), keys);
        let name = subject.name;
        assert!(ours >= lru - margin, "{name}: {ours:.1}% to {lru:.1}%");
    }
}

/// `count` keys that no other `stretch` has.
fn fresh(stretch: u64, count: u64) -> Range<u64> {
    stretch << 32..(stretch << 32) + count
}

/// `count` random draws from `keys`.
fn uniform(keys: Range<u64>, count: u64) -> impl Iterator<Item = u64> {
    let mut rng = Rng::with_seed(keys.start);
    (0..count).map(move |_| rng.u64(keys.clone()))
}

#[test]
fn a_long_scan_leaves_the_working_set_in_place() {
    for subject in subjects() {
        let (cache, entries) = (&subject.cache, subject.entries);
        let hot = fresh(0, entries * 3 / 4);
        replay(cache, uniform(hot.clone(), 8 * entries));
        replay(cache, fresh(1, 50 * entries));
        let kept = replay(cache, hot);
        assert!(kept >= 90.0, "{}: {kept:.1}%", subject.name);
    }
}

#[test]
fn a_scan_is_resisted_straight_after_a_load_that_favoured_recency() {
    for subject in subjects() {
        let (cache, entries) = (&subject.cache, subject.entries);
        let hot = |phase| fresh(phase, entries / 2);
        for phase in 0..8 {
            replay(cache, uniform(hot(phase), 4 * entries));
        }
        replay(cache, fresh(8, 4 * entries));
        let kept = replay(cache, hot(7));
        assert!(kept >= 80.0, "{}: {kept:.1}%", subject.name);
    }
}

#[test]
fn a_loop_larger_than_the_cache_keeps_a_part_of_itself() {
    for turnovers in [2, 3, 5] {
        for subject in subjects() {
            let keys = fresh(0, turnovers * subject.entries);
            replay(&subject.cache, keys.clone());
            let hits = replay(&subject.cache, (0..5).flat_map(|_| keys.clone()));
            // No policy keeps more than a cacheful, and LRU keeps nothing.
            let best = 100.0 / turnovers as f64;
            assert!(hits >= 0.7 * best, "{}: {hits:.1}%", subject.name);
        }
    }
}

#[test]
fn entries_that_nobody_reads_soon_give_way() {
    for subject in subjects() {
        let (cache, entries) = (&subject.cache, subject.entries);
        replay(cache, fresh(0, 2 * entries));
        let mut keys = uniform(fresh(1, entries * 9 / 10), 6 * entries);
        let mut next = |count| replay(cache, keys.by_ref().take(count * entries as usize));
        let (_, early, late) = (next(1), next(2), next(3));
        // Were each key to miss twice before main took it, the early figure would be under 70.
        let name = subject.name;
        assert!(early >= 72.0, "{name}: {early:.1}% early on");
        assert!(late >= 97.0, "{name}: {late:.1}% in the end");
    }
}

#[test]
fn a_working_set_that_keeps_changing_is_followed_nearly_as_by_lru() {
    assert_near_lru(7.0, |entries| {
        let phase = |phase| uniform(fresh(phase, entries * 3 / 4), 5 * entries);
        (0..8).flat_map(phase).collect()
    });
}

#[test]
fn keys_that_fade_with_age_hit_nearly_as_under_lru() {
    assert_near_lru(5.0, |entries| {
        let mut rng = Rng::with_seed(1);
        let mut age = || (-(1.0 - rng.f64()).ln() * 0.3 * entries as f64) as u64;
        let requests = 0..40 * entries;
        requests.map(|at| (at / 4).wrapping_sub(age())).collect()
    });
}

#[test]
fn keys_read_once_more_after_probation_has_ended_hit_nearly_as_under_lru() {
    assert_near_lru(7.0, |entries| {
        let pair = |key| [key + entries / 4, key];
        (0..20 * entries).flat_map(pair).collect()
    });
}

#[test]
fn steady_popularity_hits_well_above_lru() {
    assert_near_lru(-4.0, |entries| {
        // Zipf with an exponent of 1, over twenty times the cache.
        let mut rng = Rng::with_seed(1);
        let key = |_| (20.0 * entries as f64).powf(rng.f64()) as u64;
        (0..40 * entries).map(key).collect()
    });
}

#[test]
fn a_cache_too_small_to_measure_stays_near_lru() {
    for entries in [200, 1_500] {
        let pairs = (0..20 * entries).flat_map(|key| [key + entries / 4, key]);
        let phases = (0..8).flat_map(|phase| uniform(fresh(phase, entries * 3 / 4), 5 * entries));
        for keys in [pairs.collect::<Vec<_>>(), phases.collect()] {
            let [ours, lru] = [Policy::default(), Policy::Lru].map(|policy| {
                let cache = builder(entries as usize * (ENTRY_SIZE + 40)).policy(policy);
                replay(&cache.build().unwrap(), keys.iter().copied())
            });
            assert!(ours >= lru - 7.0, "{entries}: {ours:.1}% to {lru:.1}%");
        }
    }
}

#[test]
#[ignore = "needs RINGBIN_TRACES"]
fn the_mean_over_real_traces_is_two_points_above_quick_cache() {
    let rows = traces::table("hit_ratios");
    let mut lead = 0.0;
    for row in &rows {
        let (trace, entries) = (row.text("trace"), row.get::<usize>("entries"));
        let cache = builder(MEASURING + entries * AMPLE)
            .max_entries(entries)
            .build();
        let keys = traces::requests(trace)
            .into_iter()
            .map(|request| request.key);
        let ours = replay(&cache.unwrap(), keys);
        let [lru, peer] = ["lru", "quick_cache"].map(|column| row.get::<f64>(column));
        println!("{trace} at {entries}: {ours:.2}, quick_cache {peer:.2}, LRU {lru:.2}");
        assert!(ours > lru - 1.0, "{trace} is a point behind LRU");
        lead += (ours - peer) / rows.len() as f64;
    }
    println!("mean lead over quick_cache: {lead:.2}");
    assert!(lead >= 2.0);
}
