//! The cache in front of the database. Start reading here.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Error, Result};
use ringbin::{Builder, Bytes, Cache, Typed};

use crate::database::{Database, Product};

/// The longest that a change made behind the service's back can go unseen.
pub const LIFETIME: Duration = Duration::from_secs(300);
/// This near its deadline, one caller reloads an entry while the others get the old value.
pub const REFRESH_WINDOW: Duration = Duration::from_secs(60);

const PRICE_PREFIX: &str = "price:";

pub fn cache_builder() -> Builder {
    Cache::builder(16 << 20)
        .time_to_live(LIFETIME)
        .refresh_ahead(REFRESH_WINDOW)
        .track_curve(true)
}

#[derive(Clone)]
pub struct Catalog {
    cache: Cache,
    products: Typed<u32, Product>,
    database: Database,
}

impl Catalog {
    pub fn new(cache: Cache, database: Database) -> Self {
        let products = cache.typed("product");
        Self {
            cache,
            products,
            database,
        }
    }

    /// Concurrent callers share one query, and its error too: hence the `Arc`.
    pub async fn product(&self, id: u32) -> Result<Option<Product>, Arc<Error>> {
        let load = self.database.product(id);
        self.products.get_or_load_async(&id, load).await
    }

    /// Each price as ready-made JSON, with one query for all that are not cached.
    /// Batches work on raw keys and bytes, which share the cache with the typed entries.
    /// They share values but not errors: after a failure, each waiting caller tries for itself.
    pub async fn prices(&self, ids: &[u32]) -> Result<Vec<Option<Bytes>>> {
        let keys: Vec<_> = ids.iter().copied().map(price_key).collect();
        let load = |missing| self.load_prices(missing);
        self.cache.get_or_load_many_async(&keys, load).await
    }

    async fn load_prices(&self, keys: Vec<Bytes>) -> Result<Vec<(String, String)>> {
        let ids: Vec<_> = keys.iter().map(price_id).collect::<Result<_>>()?;
        let rows = self.database.prices(&ids).await?;
        let entry = |(id, cents): (u32, u32)| (price_key(id), cents.to_string());
        Ok(rows.into_iter().map(entry).collect())
    }

    /// The write comes first, or a read in between would cache the old row again. A load that is
    /// under way does no such harm: a removal keeps its value from being stored.
    pub async fn put(&self, id: u32, product: Product) -> Result<()> {
        let this = self.clone();
        let invalidate = move || {
            this.products.remove(&id);
            this.cache.remove(price_key(id));
        };
        self.database.put(id, product, invalidate).await
    }
}

fn price_key(id: u32) -> String {
    format!("{PRICE_PREFIX}{id}")
}

fn price_id(key: &Bytes) -> Result<u32> {
    Ok(str::from_utf8(&key[PRICE_PREFIX.len()..])?.parse()?)
}
