//! Each policy does what it is known for, and its parameters are checked and survive as text.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use ringbin::{Builder, Cache, Policy};

use crate::traces;

/// The size of an entry, unless a test says otherwise.
const SIZE: usize = 100;

fn policy(name: &str) -> Policy {
    name.parse().unwrap()
}

/// One segment, and a clock that moves only when it is told to.
struct Subject {
    cache: Cache,
    millis: Arc<AtomicU64>,
}

impl Subject {
    fn new(name: &str, builder: Builder) -> Self {
        let millis = Arc::new(AtomicU64::new(0));
        let reading = millis.clone();
        let builder = builder.clock(move || Duration::from_millis(reading.load(Relaxed)));
        let builder = builder.policy(policy(name)).segments(1).hash_seed(1);
        let cache = builder.build().unwrap();
        Self { cache, millis }
    }

    fn of_entries(name: &str, entries: usize) -> Self {
        Self::new(name, Cache::builder(16 << 20).max_entries(entries))
    }

    /// One for each kind of limit, all holding between one and two thousand entries.
    fn under_each_limit(name: &str) -> [Self; 3] {
        [
            Self::of_entries(name, 1_500),
            Self::new(name, Cache::builder(16 << 20).max_payload(1_500 * SIZE)),
            Self::new(name, Cache::builder(256 << 10)),
        ]
    }

    fn wait(&self, millis: u64) {
        self.millis.fetch_add(millis, Relaxed);
    }

    /// Reads a key and inserts it on a miss. Says whether it hit.
    fn request(&self, key: u64, size: usize) -> bool {
        let key = key.to_le_bytes();
        let hit = self.cache.view(key, |_| ()).is_some();
        if !hit {
            self.cache.insert(key, vec![0; size - key.len()]).unwrap();
        }
        hit
    }

    /// Requests each key, and counts the hits.
    fn run(&self, keys: impl IntoIterator<Item = u64>) -> usize {
        let keys = keys.into_iter();
        keys.filter(|&key| self.request(key, SIZE)).count()
    }

    fn held(&self, keys: Range<u64>) -> usize {
        let held = keys.filter(|key| self.cache.contains_key(key.to_le_bytes()));
        held.count()
    }

    /// The hit ratio over a trace, in percent.
    fn replay(&self, trace: &str) -> f64 {
        self.run(traces::requests(trace).iter().map(|request| request.key));
        100.0 * self.cache.stats().hit_ratio()
    }
}

/// Keys that nothing else uses.
fn scan(number: u64, len: u64) -> Range<u64> {
    let start = (number + 1) << 32;
    start..start + len
}

#[test]
fn a_hot_set_outlasts_a_scan_that_flushes_lru() {
    const HOT: Range<u64> = 0..200;
    let survivors = |subject: &Subject| {
        for round in 0..20 {
            subject.run(HOT.chain(scan(round, 300)));
            subject.wait(1_000);
        }
        subject.run(scan(20, 10_000));
        subject.held(HOT)
    };
    for name in ["lru", "midpoint-lru", "2q", "lru-2", "lru-3", "lirs"] {
        let expected = if name == "lru" { 0 } else { HOT.count() };
        let found = Subject::under_each_limit(name).each_ref().map(survivors);
        assert_eq!(found, [expected; 3], "{name}");
    }
}

#[test]
fn an_eviction_asked_of_a_cache_that_is_all_but_empty_does_not_shrink_its_protected_share() {
    const HOT: Range<u64> = 0..200;
    for name in ["midpoint-lru:0.37:0s", "2q", "lru-2", "lirs"] {
        let survivors = |subject: &Subject, evicts: bool| {
            subject.run(scan(0, 10));
            // The same entry goes either way.
            assert!(match evicts {
                true => subject.cache.evict_one().is_some(),
                false => subject.cache.remove(scan(0, 10).start.to_le_bytes()),
            });
            subject.run(HOT.chain(HOT).chain(scan(1, 10_000)));
            subject.held(HOT)
        };
        let [with, without] = [true, false]
            .map(|evicts| Subject::under_each_limit(name).map(|each| survivors(&each, evicts)));
        assert_eq!(with, without, "{name}");
    }
}

#[test]
fn a_protected_share_grows_with_the_capacity() {
    // Several times what the cache could hold at first.
    const HOT: Range<u64> = 0..3_000;
    for name in ["midpoint-lru:0.37:0s", "lirs"] {
        let subject = Subject::new(name, Cache::builder(128 << 10));
        subject.run(scan(0, 2_000));
        subject.cache.resize(2 << 20).unwrap();
        subject.run(HOT.chain(HOT).chain(scan(1, 30_000)));
        assert_eq!(subject.held(HOT), HOT.count(), "{name}");
    }
}

#[test]
fn midpoint_lru_promotes_at_the_very_end_of_the_wait() {
    for (wait, survivors) in [(0, 0), (249, 0), (250, 10)] {
        let subject = Subject::of_entries("midpoint-lru:0.5:250ms", 100);
        subject.run(0..10);
        subject.wait(wait);
        subject.run((0..10).chain(scan(0, 100)));
        assert_eq!(subject.held(0..10), survivors, "after {wait} ms");
    }
}

#[test]
fn midpoint_lru_with_no_wait_reads_no_clock() {
    let builder = Cache::builder(1 << 20).clock(|| panic!("the clock was read"));
    let builder = builder.policy(policy("midpoint-lru:0.5:0s")).max_entries(4);
    let cache = builder.build().unwrap();
    for key in [0, 0, 1, 2, 3, 4, 5] {
        cache.insert([key], "").unwrap();
    }
    assert!(cache.contains_key([0]) && !cache.contains_key([1]));
}

/// Proves entries thrice the usual size, then scans with usual ones. Gives the share that the
/// proven ones keep: of the entries where those are limited, and otherwise of the payload.
fn protected_shares(name: &str) -> [f64; 3] {
    const KEYS: u64 = 6_000;
    let mut by_entries = [true, false, false].into_iter();
    Subject::under_each_limit(name).map(|subject| {
        for key in 0..KEYS {
            subject.request(key, 3 * SIZE);
            // 2Q wants a key back once it has been dropped, and the others a hit.
            let dropped = |old: &u64| subject.held(*old..old + 1) == 0;
            let again = match name {
                "2q" => (key.saturating_sub(1_600)..key).rev().find(dropped),
                _ => Some(key),
            };
            again.map(|key| subject.request(key, 3 * SIZE));
        }
        subject.run(scan(0, 5_000));
        let (held, stats) = (subject.held(0..KEYS), subject.cache.stats());
        match by_entries.next() {
            Some(true) => held as f64 / stats.entries as f64,
            _ => (held * 3 * SIZE) as f64 / stats.payload_bytes as f64,
        }
    })
}

#[test]
fn shares_are_of_whichever_limit_binds() {
    for (name, share) in [("midpoint-lru:0.37:0s", 0.63), ("2q", 0.75), ("lirs", 0.99)] {
        let found = protected_shares(name);
        let near = |found: &f64| (found - share).abs() < 0.005;
        assert!(found.iter().all(near), "{name}: {found:?}");
    }
}

#[test]
fn two_queue_remembers_half_as_many_keys_as_it_holds() {
    for (dropped_since, survivors) in [(49, 1), (50, 0)] {
        let subject = Subject::of_entries("2q", 100);
        subject.run((0..1).chain(scan(0, 100 + dropped_since)));
        assert_eq!(subject.run((0..1).chain(scan(1, 200))), 0);
        assert_eq!(subject.held(0..1), survivors);
    }
}

#[test]
fn an_eviction_is_remembered_but_a_removal_or_an_expiry_is_not() {
    const KEY: [u8; 8] = [0; 8];
    for name in ["2q", "lru-2", "lirs"] {
        for (exit, survivors) in [("eviction", 1), ("removal", 0), ("expiry", 0)] {
            let subject = Subject::of_entries(name, 100);
            subject.run(scan(0, 200).chain(0..1));
            match exit {
                "removal" => assert!(subject.cache.remove(KEY)),
                "expiry" => assert!(subject.cache.set_ttl(KEY, Some(Duration::ZERO))),
                _ => {}
            }
            // Just until the key has left, by whichever way.
            let gone = |&key: &u64| {
                subject.request(key, SIZE);
                subject.held(0..1) == 0
            };
            scan(1, 200).find(gone).unwrap();
            subject.run((0..1).chain(scan(2, 200)));
            assert_eq!(subject.held(0..1), survivors, "{name} after {exit}");
        }
    }
}

#[test]
fn lirs_keeps_most_of_a_loop_that_lru_misses_entirely() {
    let second_lap = |subject: &Subject| {
        (0..3).for_each(|_| _ = subject.run(0..3_000));
        subject.run(0..3_000) as f64 / subject.cache.len() as f64
    };
    let lru = Subject::under_each_limit("lru").each_ref().map(second_lap);
    let lirs = Subject::under_each_limit("lirs").each_ref().map(second_lap);
    assert_eq!(lru, [0.0; 3]);
    assert!(lirs.iter().all(|&share| share > 0.98), "{lirs:?}");
}

#[test]
fn sampled_lru_holds_more_entries_than_lru_in_the_same_memory() {
    let [sampled, exact] = ["sampled-lru", "lru"].map(|name| {
        let subject = Subject::new(name, Cache::builder(1 << 20));
        subject.run(0..20_000);
        subject.cache.len()
    });
    assert!(sampled > exact + exact / 25, "{sampled} against {exact}");
}

#[test]
fn more_samples_come_closer_to_lru() {
    let newest_held = ["sampled-lru:1", "sampled-lru", "sampled-lru:20"].map(|name| {
        let subject = Subject::of_entries(name, 1_000);
        subject.run(0..5_000);
        subject.held(4_000..5_000)
    });
    assert!(newest_held.is_sorted_by(|a, b| a < b), "{newest_held:?}");
    assert!(newest_held[2] > 950, "{newest_held:?}");
}

#[test]
fn sampled_lru_finds_victims_in_an_index_that_is_all_but_empty() {
    let subject = Subject::new("sampled-lru", Cache::builder(4 << 20));
    subject.run(0..20_000);
    (subject.cache).retain(|key, _| key[0] == 0 && key[1] % 16 == 0);
    let left = subject.cache.len();
    let evicted = std::iter::from_fn(|| subject.cache.evict_one()).count();
    assert_eq!((left, evicted), (5, 5));
}

#[test]
#[ignore = "needs RINGBIN_TRACES"]
fn lirs_beats_lru_by_25_points_on_a_looping_trace() {
    let [lirs, lru] = ["lirs", "lru"].map(|name| Subject::of_entries(name, 505).replay("lirs_gli"));
    assert!(lirs > lru + 25.0, "{lirs} against {lru}");
}

#[test]
#[ignore = "needs RINGBIN_TRACES"]
fn sampled_lru_is_within_a_point_of_lru_on_a_web_trace_in_fewer_bytes() {
    let [sampled, exact] = ["sampled-lru", "lru"].map(|name| {
        let subject = Subject::of_entries(name, 2_751);
        (subject.replay("web12"), subject.cache.stats().index_bytes)
    });
    let close = (sampled.0 - exact.0).abs() < 1.0;
    assert!(
        close && sampled.1 < exact.1,
        "{sampled:?} against {exact:?}"
    );
}

fn midpoint(old_share: f64, promote_after: Duration) -> Policy {
    Policy::MidpointLru {
        old_share,
        promote_after,
    }
}

#[test]
fn policies_have_their_documented_names() {
    let names = Policy::ALL.iter().map(Policy::to_string);
    assert_eq!(
        names.collect::<Vec<_>>().join(" "),
        "s3-fifo fifo lru lfu midpoint-lru sampled-lru 2q lru-2 lirs"
    );
    let (second, quarter) = (Duration::from_secs(1), Duration::from_millis(250));
    for (name, expected) in [
        ("midpoint-lru", midpoint(0.37, second)),
        ("midpoint-lru:0.5:250ms", midpoint(0.5, quarter)),
        ("sampled-lru", Policy::SampledLru { samples: 5 }),
        ("sampled-lru:10", Policy::SampledLru { samples: 10 }),
        ("lru-3", Policy::LruK { k: 3 }),
    ] {
        assert_eq!((policy(name), &*expected.to_string()), (expected, name));
    }
    assert_eq!(policy(" Midpoint-LRU:0.5\n"), midpoint(0.5, second));
}

#[test]
fn every_parameter_survives_as_text() {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut policies = vec![
        midpoint(f64::MIN_POSITIVE, Duration::MAX),
        midpoint(f64::INFINITY, Duration::ZERO),
    ];
    for n in 0..=u8::MAX {
        let unit = 10_u32.pow(rng.u32(..10));
        let wait = Duration::from_nanos(rng.u64(..100_000)) * unit;
        policies.push(midpoint(rng.f64(), wait));
        policies.extend([Policy::SampledLru { samples: n }, Policy::LruK { k: n }]);
    }
    for original in policies {
        let text = original.to_string();
        assert!(!text.contains(','), "{text} could not stand in a list");
        assert_eq!(policy(&text), original);
    }
}

#[test]
fn malformed_parameters_are_refused_with_the_right_form() {
    for text in [
        "",
        "lru-",
        "lru-k",
        "lru-256",
        "lru:2",
        "2q:0.25",
        "sampled-lru:",
        "sampled-lru:-1",
        "sampled-lru:5:5",
        "midpoint-lru:37%",
        "midpoint-lru:0.5:250",
        "midpoint-lru:0.5:ms",
        "midpoint-lru:0.5:1.5s",
        "midpoint-lru:0.5:1µs",
        "midpoint-lru:0.5:18446744073709551616s",
        "midpoint-lru:0.5:340282366920938463463374607431768211455h",
    ] {
        let message = text.parse::<Policy>().unwrap_err().to_string();
        assert!(message.contains(text) && message.contains("midpoint-lru:0.5:250ms"));
    }
}

#[test]
fn parameters_out_of_range_are_a_build_error_with_the_figure_and_the_remedy() {
    let build = |name| Cache::builder(1 << 20).policy(policy(name)).build();
    for (name, figure, remedy) in [
        ("midpoint-lru:0", "old_share of 0 ", "above 0 and below 1"),
        ("midpoint-lru:1", "old_share of 1 ", "above 0 and below 1"),
        ("midpoint-lru:-0.5", "of -0.5", "above 0 and below 1"),
        ("midpoint-lru:NaN", "of NaN", "above 0 and below 1"),
        ("sampled-lru:0", "0 samples", "from 1 to 255"),
        ("lru-0", "k of 0", "from 1 to 8"),
        ("lru-9", "k of 9", "from 1 to 8"),
    ] {
        let message = build(name).unwrap_err().to_string();
        assert!(
            message.contains(figure) && message.contains(remedy),
            "{message}"
        );
    }
    for name in ["midpoint-lru:0.001:0s", "sampled-lru:1", "lru-1", "lru-8"] {
        assert!(build(name).is_ok(), "{name}");
    }
}
