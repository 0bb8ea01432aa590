//! The source of truth, which knows nothing of the cache.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Context, Result};
use rusqlite::{Connection, OptionalExtension};
use serde::{Deserialize, Serialize};
use tokio::sync::Mutex;
use tokio::task::spawn_blocking;

/// How long a query waits for another connection's lock. Requests give up sooner.
const PATIENCE: Duration = Duration::from_secs(30);

#[derive(Serialize, Deserialize)]
pub struct Product {
    name: String,
    cents: u32,
}

#[derive(Clone)]
pub struct Database {
    /// `None` once closed.
    connection: Arc<Mutex<Option<Connection>>>,
    queries: Arc<AtomicU64>,
}

impl Database {
    pub fn open(path: &Path) -> Result<Self> {
        let connection = Connection::open(path)?;
        connection.busy_timeout(PATIENCE)?;
        let seeded = connection.execute_batch(include_str!("seed.sql"));
        seeded.with_context(|| format!("cannot set up {path:?}"))?;
        Ok(Self {
            connection: Arc::new(Mutex::new(Some(connection))),
            queries: Arc::default(),
        })
    }

    pub async fn product(&self, id: u32) -> Result<Option<Product>> {
        let sql = "SELECT name, cents FROM products WHERE id = ?";
        self.run(move |db| {
            let product = db.query_row(sql, [id], |row| {
                let (name, cents) = row.try_into()?;
                Ok(Product { name, cents })
            });
            product.optional()
        })
        .await
    }

    /// The id and the price of each product that exists.
    pub async fn prices(&self, ids: &[u32]) -> Result<Vec<(u32, u32)>> {
        let sql = "SELECT id, cents FROM products WHERE id IN (SELECT value FROM json_each(?))";
        let ids = serde_json::to_string(ids)?;
        self.run(|db| {
            db.prepare(sql)?
                .query_map([ids], |row| row.try_into())?
                .collect()
        })
        .await
    }

    /// `then` follows the write even if this future has been dropped meanwhile.
    pub async fn put(
        &self,
        id: u32,
        product: Product,
        then: impl FnOnce() + Send + 'static,
    ) -> Result<()> {
        let sql = "INSERT OR REPLACE INTO products VALUES (?, ?, ?)";
        self.run(move |db| {
            db.execute(sql, (id, product.name, product.cents))?;
            then();
            Ok(())
        })
        .await
    }

    /// Waits for the query under way, and refuses later ones.
    pub async fn close(&self) {
        self.connection.lock().await.take();
    }

    pub fn queries(&self) -> u64 {
        self.queries.load(Relaxed)
    }

    async fn run<T: Send + 'static>(
        &self,
        query: impl FnOnce(&Connection) -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<T> {
        // Callers queue here, where they can be cancelled, so a stall builds no backlog of queries.
        let connection = Arc::clone(&self.connection).lock_owned().await;
        self.queries.fetch_add(1, Relaxed);
        spawn_blocking(move || {
            let connection = connection.as_ref().context("the database is closed")?;
            Ok(query(connection)?)
        })
        .await?
    }
}
