//! The figures for Prometheus, gathered at each scrape so that other requests pay nothing.

use std::sync::Arc;

use metrics::{counter, describe_counter, with_local_recorder};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusRecorder};
use ringbin::Cache;

use crate::database::Database;

#[derive(Clone)]
pub struct Monitor {
    /// Not the global one, so that servers in one process, as in the tests, count apart.
    recorder: Arc<PrometheusRecorder>,
    cache: Cache,
    database: Database,
}

impl Monitor {
    pub fn new(cache: Cache, database: Database) -> Self {
        let recorder = Arc::new(PrometheusBuilder::new().build_recorder());
        Self {
            recorder,
            cache,
            database,
        }
    }

    pub fn render(&self) -> String {
        with_local_recorder(&*self.recorder, || {
            self.cache.report_metrics("catalog");
            describe_counter!("database_queries_total", "Statements sent to SQLite.");
            counter!("database_queries_total").absolute(self.database.queries());
        });
        self.recorder.handle().render()
    }
}
