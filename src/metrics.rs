//! Handing the statistics to the `metrics` crate.

use metrics::{Label, Unit, counter, describe_counter, describe_gauge, gauge};

use crate::cache::Cache;
use crate::stats::Stats;

impl Cache {
    /// Hands every figure of [`stats`](Self::stats), and the capacity, to the recorder of the
    /// [`metrics`] crate, with `name` as the label `cache`. The recorder must be for version 0.25
    /// of that crate, or it will see nothing.
    ///
    /// Call it before a scrape, or on a timer. It adds no cost to reads and writes. The running
    /// totals become counters such as `ringbin_hits_total`. The gauges are `ringbin_entries`,
    /// `ringbin_payload_bytes`, `ringbin_index_bytes` and `ringbin_capacity_bytes`.
    ///
    /// ```
    /// # let cache = ringbin::Cache::new(1 << 20)?;
    /// cache.report_metrics("sessions");
    /// # Ok::<(), ringbin::BuildError>(())
    /// ```
    pub fn report_metrics(&self, name: &str) {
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
            ("ringbin_capacity_bytes", self.capacity() as u64, "Bytes that the cache may take."),
        ];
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
                counter!(name, labels.iter()).absolute(value);
            } else {
                describe_gauge!(name, unit, help);
                gauge!(name, labels.iter()).set(value as f64);
            }
        }
    }
}
