//! Handing the statistics to the `metrics` crate.

use std::collections::BTreeMap;
use std::sync::Arc;

use metrics::{Label, Unit, counter, describe_counter, describe_gauge, gauge};
use parking_lot::Mutex;

use crate::cache::Cache;
use crate::sampling::SCALES;
use crate::stats::Stats;
use crate::store::Hash;
use crate::sync::CacheId;

impl Cache {
    /// Hands every figure of [`stats`](Self::stats), and the capacity, to the recorder of the
    /// [`metrics`] crate, with `name` as the label `cache`. The recorder must be for version 0.25
    /// of that crate, or it will see nothing.
    ///
    /// Call it before a scrape, or on a timer. It adds no cost to reads and writes. The running
    /// totals become counters such as `ringbin_hits_total`. The gauges are `ringbin_entries`,
    /// `ringbin_payload_bytes`, `ringbin_index_bytes` and `ringbin_capacity_bytes`.
    ///
    /// With [`track_curve`](crate::Builder::track_curve), each point of the
    /// [curve](Self::hit_ratio_curve) becomes `ringbin_curve_hits_total` and `ringbin_curve_misses_total`,
    /// with its multiple of the capacity as the label `scale`: `0.25`, `0.5`, `1`, `2` or `4`. These go on
    /// rising after a resize.
    ///
    /// A recorder's counters cannot fall. If another cache is reported under the same name, as when
    /// one is rebuilt, its totals are added to them. The gauges are those of the latest report.
    ///
    /// ```
    /// # let cache = ringbin::Cache::new(1 << 20)?;
    /// cache.report_metrics("sessions");
    /// # Ok::<(), ringbin::BuildError>(())
    /// ```
    pub fn report_metrics(&self, name: &str) {
        let identity = (self.shards().id(), self.shards().key(b"").hash);
        let history = Arc::clone(NAMES.lock().entry(name.to_owned()).or_default());
        // Held while the figures are read, so that reports cannot overtake each other.
        let mut history = history.lock();
        // With no `..`, so that a new field cannot be forgotten.
        let Stats {
            hits,
            misses,
            inserts,
            replacements,
            removals,
            evictions,
            expirations,
            rejections,
            loads,
            entries,
            payload_bytes,
            index_bytes,
            relocated_bytes,
            load_failures,
            refreshes,
            undecodable,
            resident_bytes,
            held_bytes,
        } = self.stats();
        #[rustfmt::skip]
        let figures = [
            ("ringbin_hits_total", hits, "Reads that found their key."),
            ("ringbin_misses_total", misses, "Reads that did not find their key."),
            ("ringbin_inserts_total", inserts, "Writes of a key that was absent."),
            ("ringbin_replacements_total", replacements, "Writes of a key that was present."),
            ("ringbin_removals_total", removals, "Entries removed by the program."),
            ("ringbin_evictions_total", evictions, "Entries evicted to make room."),
            ("ringbin_expirations_total", expirations, "Expired entries reclaimed."),
            ("ringbin_rejections_total", rejections, "Entries too large, or not encodable."),
            ("ringbin_loads_total", loads, "Loaders run, whatever their outcome."),
            ("ringbin_load_failures_total", load_failures, "Loaders that failed or were dropped."),
            ("ringbin_refreshes_total", refreshes, "Refreshes begun ahead of a deadline."),
            ("ringbin_undecodable_total", undecodable, "Typed reads whose value did not decode."),
            ("ringbin_relocated_bytes_total", relocated_bytes, "Bytes copied within the cache."),
            ("ringbin_entries", entries, "Entries held."),
            ("ringbin_payload_bytes", payload_bytes, "Bytes of the keys and values held."),
            ("ringbin_index_bytes", index_bytes, "Bytes of index and policy metadata."),
            ("ringbin_resident_bytes", resident_bytes, "Bytes touched and not given back."),
            ("ringbin_held_bytes", held_bytes, "Bytes of large values that only callers hold."),
            ("ringbin_capacity_bytes", self.capacity() as u64, "Bytes that the cache may take."),
        ];
        let totals = figures.iter().filter(|it| it.0.ends_with("_total"));
        let totals = totals.map(|&(name, value, _)| (name, value)).collect();
        let growth = history[0].record(Report { identity, totals });
        let labels = [Label::new("cache", name.to_owned())];
        for (name, value, help) in figures {
            // As Prometheus has it, a name says the kind and the unit.
            let unit = if name.contains("_bytes") {
                Unit::Bytes
            } else {
                Unit::Count
            };
            if name.ends_with("_total") {
                describe_counter!(name, unit, help);
                raise(name, &labels, value, growth.as_ref());
            } else {
                describe_gauge!(name, unit, help);
                gauge!(name, labels.iter()).set(value as f64);
            }
        }

        let points = self.hit_ratio_curve().into_iter().zip(SCALES);
        for ((point, scale), history) in points.zip(&mut history[1..]) {
            #[rustfmt::skip]
            let figures = [
                ("ringbin_curve_hits_total", point.hits, "Reads that would hit at this scale."),
                ("ringbin_curve_misses_total", point.misses, "Reads that would miss at this scale."),
            ];
            let totals = figures.map(|(name, value, _)| (name, value)).into();
            let growth = history.record(Report { identity, totals });
            let labels = [labels[0].clone(), Label::new("scale", scale.to_string())];
            for (name, value, help) in figures {
                describe_counter!(name, Unit::Count, help);
                raise(name, &labels, value, growth.as_ref());
            }
        }
    }
}

fn raise(name: &'static str, labels: &[Label], total: u64, growth: Option<&Totals>) {
    let counter = counter!(name, labels.iter());
    match growth {
        Some(growth) => counter.increment(growth[name]),
        None => counter.absolute(total),
    }
}

/// That of the statistics, and that of each point of the curve, since a resize starts only those again.
type Histories = [History; 1 + SCALES.len()];

/// It outlives the caches, as the recorder's counters do.
static NAMES: Mutex<BTreeMap<String, Arc<Mutex<Histories>>>> = Mutex::new(BTreeMap::new());

/// The caches that a name remembers. Nothing says when one is dropped, so the oldest is forgotten.
const MOST_CACHES: usize = 64;

type Totals = BTreeMap<&'static str, u64>;

struct Report {
    /// A new cache often has a dropped one's address, but its hash seed only if that is fixed.
    identity: (CacheId, Hash),
    totals: Totals,
}

impl Report {
    fn continues(&self, earlier: &Self) -> bool {
        // Hits alone can fall, when a value turns out not to decode.
        let kept_up = |(name, total): (&&str, &u64)| {
            *name == "ringbin_hits_total" || *total >= earlier.totals[name]
        };
        self.totals.iter().all(kept_up)
    }
}

/// The last report of each cache under one name, oldest first.
#[derive(Default)]
struct History(Vec<Report>);

impl History {
    /// How far the totals have grown since this cache's last report. It is `None` while the name has
    /// had only one cache, whose totals are then right even for a recorder that missed a report.
    fn record(&mut self, mut report: Report) -> Option<Totals> {
        let mut growth = report.totals.clone();
        let last = self.0.iter().rposition(|it| it.identity == report.identity);
        if let Some(at) = last.filter(|&at| report.continues(&self.0[at])) {
            for (name, before) in self.0.remove(at).totals {
                let total = report.totals[name].max(before);
                growth.insert(name, total - before);
                report.totals.insert(name, total);
            }
        } else if self.0.len() == MOST_CACHES {
            self.0.remove(0);
        }
        self.0.push(report);
        (self.0.len() > 1).then_some(growth)
    }
}
