//! What a recorder is handed.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use metrics::atomics::AtomicU64;
use metrics::{Counter, Gauge, Histogram, Key, KeyName, Metadata, Recorder, SharedString, Unit};
use ringbin::Cache;

#[derive(Default)]
struct Registry {
    /// By name, then by the label `cache`.
    cells: Mutex<BTreeMap<(String, String), Arc<AtomicU64>>>,
    /// The kind and the unit of each name.
    described: Mutex<BTreeMap<String, (&'static str, Option<Unit>)>>,
}

impl Registry {
    fn cell(&self, key: &Key) -> Arc<AtomicU64> {
        let labels: Vec<_> = key.labels().map(|it| (it.key(), it.value())).collect();
        let cache = match labels[..] {
            [("cache", cache)] => cache.into(),
            [("cache", cache), ("scale", scale)] => format!("{cache} at {scale}"),
            _ => panic!("other labels: {labels:?}"),
        };
        let key = (key.name().into(), cache);
        Arc::clone(self.cells.lock().unwrap().entry(key).or_default())
    }

    fn describe(&self, name: KeyName, kind: &'static str, unit: Option<Unit>, help: &str) {
        assert!(!help.is_empty());
        let mut described = self.described.lock().unwrap();
        described.insert(name.as_str().into(), (kind, unit));
    }

    fn figures(&self, cache: &str) -> BTreeMap<String, u64> {
        let (cells, described) = (self.cells.lock().unwrap(), self.described.lock().unwrap());
        let cells = cells.iter().filter(|((_, label), _)| label == cache);
        let read = |name: &String, bits| match described[name].0 {
            "gauge" => f64::from_bits(bits) as u64,
            _ => bits,
        };
        cells
            .map(|((name, _), cell)| (name.clone(), read(name, cell.load(SeqCst))))
            .collect()
    }
}

impl Recorder for Registry {
    fn describe_counter(&self, name: KeyName, unit: Option<Unit>, help: SharedString) {
        self.describe(name, "counter", unit, &help);
    }

    fn describe_gauge(&self, name: KeyName, unit: Option<Unit>, help: SharedString) {
        self.describe(name, "gauge", unit, &help);
    }

    fn describe_histogram(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}

    fn register_counter(&self, key: &Key, _: &Metadata) -> Counter {
        Counter::from_arc(self.cell(key))
    }

    fn register_gauge(&self, key: &Key, _: &Metadata) -> Gauge {
        Gauge::from_arc(self.cell(key))
    }

    fn register_histogram(&self, _: &Key, _: &Metadata) -> Histogram {
        Histogram::noop()
    }
}

/// The fields of `Stats`, from its `Debug` form, so that a new one is checked too.
fn expected(cache: &Cache) -> BTreeMap<String, u64> {
    let stats = format!(
        "{:#?}\ncapacity_bytes: {},",
        cache.stats(),
        cache.capacity()
    );
    let fields = stats
        .lines()
        .filter_map(|line| line.trim().split_once(": "));
    let figure = |(field, value): (&str, &str)| {
        let is_gauge = [
            "entries",
            "payload_bytes",
            "index_bytes",
            "resident_bytes",
            "held_bytes",
            "capacity_bytes",
        ]
        .contains(&field);
        let suffix = if is_gauge { "" } else { "_total" };
        (
            format!("ringbin_{field}{suffix}"),
            value.trim_end_matches(',').parse().unwrap(),
        )
    };
    fields.map(figure).collect()
}

#[test]
fn every_figure_is_reported_under_its_caches_name_and_follows_the_cache() {
    let registry = Registry::default();
    let [busy, idle] = [1 << 20, 2 << 20].map(|capacity| Cache::new(capacity).unwrap());
    for round in 1..=2 {
        for n in 0..30_000_u32 {
            let key = (n % 20_000).to_le_bytes();
            let _ = busy.get_or_load(key, || {
                if n % 7 == 0 {
                    Err(())
                } else {
                    Ok(Some([0; 100]))
                }
            });
            busy.get(key);
        }
        if round == 2 {
            busy.clear();
        }
        metrics::with_local_recorder(&registry, || {
            busy.report_metrics("busy");
            idle.report_metrics("idle");
        });
        assert_eq!(registry.figures("busy"), expected(&busy));
        assert_eq!(registry.figures("idle"), expected(&idle));
    }
    let described = registry.described.lock().unwrap();
    assert_eq!(described.len(), 19);
    assert_eq!(
        described["ringbin_hits_total"],
        ("counter", Some(Unit::Count))
    );
    assert_eq!(
        described["ringbin_relocated_bytes_total"],
        ("counter", Some(Unit::Bytes))
    );
    assert_eq!(
        described["ringbin_capacity_bytes"],
        ("gauge", Some(Unit::Bytes))
    );
}

#[test]
fn the_rarer_counts_are_each_reported_under_their_own_name() {
    let (second, seconds) = (Duration::from_secs(1), Arc::new(AtomicU64::new(0)));
    let now = Arc::clone(&seconds);
    let builder = Cache::builder(1 << 20).hash_seed(1).refresh_ahead(second);
    let builder = builder.clock(move || Duration::from_secs(now.load(SeqCst)));
    let cache = builder.build().unwrap();
    for n in 0..7 {
        cache.insert_with_ttl([n], "old", 2 * second).unwrap();
    }
    seconds.store(1, SeqCst);
    (0..2).for_each(|n| _ = cache.get_or_insert_with([n], || "new"));
    cache.insert([0], "newer").unwrap();
    seconds.store(2, SeqCst);
    cache.purge_expired();
    assert!(cache.insert("large", vec![0; 1 << 20]).is_err());
    #[cfg(feature = "serde")]
    {
        cache.typed::<u8, bool>("flags").insert(&0, &true).unwrap();
        let changed = cache.typed::<u8, String>("flags");
        (0..4).for_each(|_| assert_eq!(changed.get(&0), None));
    }

    let registry = Registry::default();
    metrics::with_local_recorder(&registry, || cache.report_metrics("rare"));
    let figures = registry.figures("rare");
    assert_eq!(figures, expected(&cache));
    // No two are equal, so none can pass for another.
    let counts = ["rejections", "refreshes", "replacements", "expirations"];
    let counts = counts.map(|name| figures[&format!("ringbin_{name}_total")]);
    assert_eq!(counts, [1, 2, 3, 5]);
}

fn miss_and_report(registry: &Registry, cache: &Cache, name: &str, misses: u64) -> u64 {
    (0..misses).for_each(|_| _ = cache.get("absent"));
    metrics::with_local_recorder(registry, || cache.report_metrics(name));
    registry.figures(name)["ringbin_misses_total"]
}

#[test]
fn counters_follow_a_cache_that_is_rebuilt_under_the_same_name() {
    let (registry, mut total) = (Registry::default(), 0);
    for (mebibytes, misses) in [(1, 100), (2, 3), (1, 500), (1, 2)] {
        let cache = Cache::new(mebibytes << 20).unwrap();
        for misses in [misses, 0, 1] {
            total += misses;
            assert_eq!(miss_and_report(&registry, &cache, "rebuilt", misses), total);
        }
        let capacity = registry.figures("rebuilt")["ringbin_capacity_bytes"];
        assert_eq!(capacity, cache.capacity() as u64);
    }
}

#[test]
fn an_old_cache_and_its_replacement_are_each_counted_once_while_both_live() {
    let registry = Registry::default();
    let [old, new] = [(); 2].map(|()| Cache::new(1 << 20).unwrap());
    assert_eq!(miss_and_report(&registry, &old, "both", 10), 10);
    assert_eq!(miss_and_report(&registry, &new, "both", 20), 30);
    assert_eq!(miss_and_report(&registry, &old.clone(), "both", 1), 31);
    assert_eq!(miss_and_report(&registry, &new, "both", 1), 32);
    assert_eq!(miss_and_report(&registry, &new, "alias", 0), 21);
}

#[test]
fn a_rebuilt_cache_with_a_fixed_seed_is_known_by_its_lower_totals() {
    let registry = Registry::default();
    for (misses, total) in [(100, 100), (3, 103), (2, 105)] {
        let cache = Cache::builder(1 << 20).hash_seed(1).build().unwrap();
        assert_eq!(miss_and_report(&registry, &cache, "seeded", misses), total);
    }
}

#[test]
fn the_curve_is_reported_by_scale_and_goes_on_rising_after_a_resize() {
    let registry = Registry::default();
    let cache = Cache::builder(1 << 20).track_curve(true).build().unwrap();
    let mut totals = [[0; 2]; 5];
    for (reads, capacity) in [(9_000, 2 << 20), (500, 1 << 20)] {
        for n in 0..reads {
            cache.get_or_insert_with(u32::to_le_bytes(n % 3_000), || [0; 500]);
        }
        metrics::with_local_recorder(&registry, || cache.report_metrics("curved"));
        let points = cache.hit_ratio_curve().into_iter().zip(&mut totals);
        for ((point, total), scale) in points.zip(["0.25", "0.5", "1", "2", "4"]) {
            *total = [total[0] + point.hits, total[1] + point.misses];
            let figures = registry.figures(&format!("curved at {scale}"));
            let names = ["ringbin_curve_hits_total", "ringbin_curve_misses_total"];
            assert_eq!(names.map(|name| figures[name]), *total);
        }
        assert_eq!(registry.figures("curved"), expected(&cache));
        cache.resize(capacity).unwrap();
    }
    assert!(totals[0][0] < totals[4][0]);
}
