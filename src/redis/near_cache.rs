//! The public handle, and its calls.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use redis::{Cmd, FromRedisValue, cmd};
use tokio::task::coop;

use super::error::Error;
use super::link::Link;
use crate::Cache;

/// The server adds a lifetime to its clock, and refuses a sum that overflows 63 bits.
const MAX_TTL_MILLIS: u64 = 1 << 62;

/// A [`Cache`] in front of a Redis or Valkey server, or a cluster of them.
///
/// The server holds the truth, as plain string keys that any client can read and write. A local hit
/// makes no round trip.
///
/// - A caller reads its own writes at once. Anyone else's change shows as soon as the server's
///   invalidation arrives.
/// - A local copy never outlives the server's deadline for it, nor the connection that would have
///   invalidated it. A silent server is given up within 3 seconds, [by default](super::Builder).
/// - While the server is unreachable, calls fail within 2 seconds, by default. They work again by
///   themselves once it is back.
///
/// Clones share one connection. Dropping the last closes it, ends its tasks and empties the local
/// cache. Those tasks run on the runtime that connected, which must keep running.
///
/// ```no_run
/// use ringbin::{Cache, redis::NearCache};
///
/// # async fn example() -> Result<(), Box<dyn std::error::Error>> {
/// let near = NearCache::connect(Cache::new(256 << 20)?, "redis://127.0.0.1").await?;
/// near.insert("user:7", "Ada").await?;
/// near.get("user:7").await?; // asks the server
/// near.get("user:7").await?; // does not, until someone changes the key
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct NearCache {
    pub(super) local: Cache,
    pub(super) link: Arc<Link>,
}

impl NearCache {
    /// The value of `key`, from the local cache or else from the server.
    ///
    /// Concurrent misses on a key share one request. Absence is not cached, and a value too large
    /// for the local cache is returned without being kept.
    ///
    /// # Errors
    ///
    /// On a miss, if the server does not answer in time, or the key is not a string.
    ///
    /// ```no_run
    /// # async fn example(near: ringbin::redis::NearCache) -> Result<(), ringbin::redis::Error> {
    /// if let Some(name) = near.get("user:7").await? {
    ///     println!("{name:?}");
    /// }
    /// # Ok(()) }
    /// ```
    pub async fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>, Error> {
        // A loop of hits would otherwise never yield, and starve the task that invalidates them.
        coop::consume_budget().await;
        let key = key.as_ref();
        match self.local.get(key) {
            Some(value) => Ok(Some(value)),
            // Boxed, so that a hit's future is small.
            None => Box::pin(self.load(key)).await,
        }
    }

    async fn load(&self, key: &[u8]) -> Result<Option<Bytes>, Error> {
        let load = self.local.load_after_miss(key, self.link.fetch(key));
        self.link.in_time(load).await
    }

    /// Sets `key` on the server, with no deadline. The next read fetches it from there.
    ///
    /// # Errors
    ///
    /// If the server refuses, or does not answer in time. Without an answer, the write may have
    /// happened or may yet.
    ///
    /// ```no_run
    /// # async fn example(near: ringbin::redis::NearCache) -> Result<(), ringbin::redis::Error> {
    /// near.insert("user:7", "Ada").await?;
    /// assert_eq!(near.get("user:7").await?.unwrap(), "Ada");
    /// # Ok(()) }
    /// ```
    pub async fn insert(
        &self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
    ) -> Result<(), Error> {
        let (key, value) = (key.as_ref(), value.as_ref());
        self.write(key, cmd("SET").arg(key).arg(value)).await
    }

    /// Like [`insert`](Self::insert), for a key that the server expires after `ttl`.
    ///
    /// Any duration will do: it is rounded up to a millisecond, and zero removes the key.
    ///
    /// # Errors
    ///
    /// As for [`insert`](Self::insert).
    ///
    /// ```no_run
    /// # use std::time::Duration;
    /// # async fn example(near: ringbin::redis::NearCache) -> Result<(), ringbin::redis::Error> {
    /// near.insert_with_ttl("token", "abc", Duration::from_secs(3600)).await?;
    /// # Ok(()) }
    /// ```
    pub async fn insert_with_ttl(
        &self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        ttl: Duration,
    ) -> Result<(), Error> {
        let (key, value) = (key.as_ref(), value.as_ref());
        let millis = ttl
            .as_nanos()
            .div_ceil(1_000_000)
            .min(MAX_TTL_MILLIS.into()) as u64;
        if millis == 0 {
            return self.remove(key).await.map(drop);
        }
        self.write(key, cmd("SET").arg(key).arg(value).arg("PX").arg(millis))
            .await
    }

    /// Deletes `key` on the server, and says whether it was there.
    ///
    /// # Errors
    ///
    /// As for [`insert`](Self::insert).
    ///
    /// ```no_run
    /// # async fn example(near: ringbin::redis::NearCache) -> Result<(), ringbin::redis::Error> {
    /// near.insert("user:7", "Ada").await?;
    /// assert!(near.remove("user:7").await?);
    /// # Ok(()) }
    /// ```
    pub async fn remove(&self, key: impl AsRef<[u8]>) -> Result<bool, Error> {
        let key = key.as_ref();
        self.write(key, cmd("DEL").arg(key)).await
    }

    /// A write ends the server's tracking of the key, so the written value is not kept.
    async fn write<T: FromRedisValue>(&self, key: &[u8], command: &Cmd) -> Result<T, Error> {
        let outcome = self.link.in_time(self.link.send(command)).await;
        // The server's own invalidation may come after its reply, which is too late for the
        // caller's next read. It does cover a write whose future is dropped before this line.
        self.local.remove(key);
        outcome
    }

    /// The local cache, for its statistics, or to resize it or drop copies from it.
    ///
    /// Do not write to it: the server would know nothing of the value, and never invalidate it.
    ///
    /// ```no_run
    /// # fn example(near: ringbin::redis::NearCache) {
    /// println!("{:.0}% of reads stayed local", 100.0 * near.local().stats().hit_ratio());
    /// # }
    /// ```
    pub fn local(&self) -> &Cache {
        &self.local
    }
}

impl fmt::Debug for NearCache {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("NearCache")
            .field("local", &self.local)
            .field("server", &self.link.address())
            .finish_non_exhaustive()
    }
}
