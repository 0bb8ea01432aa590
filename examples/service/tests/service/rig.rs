//! A running service, with its clocks and a second connection to its database.

use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use ringbin_service::{Config, Server, cache_builder};
use rusqlite::Connection;
use tempfile::TempDir;
use tokio::time;

use crate::client::{Answer, send};

pub const KETTLE: &str = r#"{"name":"Kettle","cents":2500}"#;
pub const CHEAP_KETTLE: &str = r#"{"name":"Kettle","cents":1999}"#;

pub const QUERIES: &str = "database_queries_total";
pub const CROWD: u64 = 50;

/// So long that only `skip` reaches it, however slow the machine.
pub const TIME_LIMIT: Duration = Duration::from_secs(3600);

pub struct Rig {
    /// Dropped first, so that a failed test leaves no query waiting for its lock.
    database: Connection,
    server: Server,
    clock: Arc<Mutex<Duration>>,
    folder: TempDir,
}

impl Rig {
    pub async fn start() -> Self {
        Self::start_in(TempDir::new().unwrap()).await
    }

    pub async fn start_in(folder: TempDir) -> Self {
        let clock = Arc::<Mutex<Duration>>::default();
        let now = Arc::clone(&clock);
        let cache = cache_builder().clock(move || *now.lock().unwrap());
        let config = Config {
            address: ([127, 0, 0, 1], 0).into(),
            folder: folder.path().into(),
            time_limit: TIME_LIMIT,
        };
        let server = Server::start(config, cache.build().unwrap()).await.unwrap();
        let database = Connection::open(folder.path().join("products.sqlite")).unwrap();
        Self {
            database,
            server,
            clock,
            folder,
        }
    }

    pub async fn stop(self) -> TempDir {
        self.server.stop().await.unwrap();
        self.folder
    }

    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    pub fn get(&self, path: &str) -> impl Future<Output = Answer> + use<> {
        send(self.server.address(), "GET", path, "")
    }

    pub fn put(&self, path: &str, body: &str) -> impl Future<Output = Answer> + use<> {
        send(self.server.address(), "PUT", path, body)
    }

    /// Many requests at once.
    pub fn crowd(&self, path: &str) -> Vec<impl Future<Output = Answer> + use<>> {
        (0..CROWD).map(|_| self.get(path)).collect()
    }

    /// Runs SQL behind the service's back. From `BEGIN EXCLUSIVE` to `COMMIT`, its queries stall.
    pub fn sql(&self, sql: &str) {
        self.database.execute_batch(sql).unwrap();
    }

    /// Moves the cache's clock, which otherwise stands still.
    pub fn age(&self, by: Duration) {
        *self.clock.lock().unwrap() += by;
    }

    /// Moves the clock that limits requests.
    pub async fn skip(&self, by: Duration) {
        time::pause();
        time::advance(by).await;
        time::resume();
    }

    pub async fn metric(&self, name: &str) -> u64 {
        let series = match name.starts_with("ringbin_") {
            true => format!("{name}{{cache=\"catalog\"}} "),
            false => format!("{name} "),
        };
        let page = self.get("/metrics").await.body;
        let value = page.lines().find_map(|line| line.strip_prefix(&series));
        let value = value.unwrap_or_else(|| panic!("no {series}in:\n{page}"));
        value.parse().unwrap()
    }

    /// Waits for a metric to have a value.
    pub async fn until(&self, name: &str, wanted: u64) {
        let start = Instant::now();
        loop {
            let value = self.metric(name).await;
            if value == wanted {
                return;
            }
            assert!(
                start.elapsed().as_secs() < 60,
                "{name} is {value}, not {wanted}"
            );
            time::sleep(Duration::from_millis(2)).await;
        }
    }
}
