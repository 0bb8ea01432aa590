//! The public handle, and its calls.

use std::fmt;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::task::coop;

use super::command::Action;
use super::error::{Error, LoadError};
use super::remote::Remote;
use super::stats::NearStats;
use crate::{Cache, Loaded};

/// A [`Cache`] in front of a Redis or Valkey server, or a cluster of them.
///
/// The server holds the authoritative data, as plain string keys that any client can read and
/// write. A local hit makes no round trip.
///
/// - A caller reads its own writes at once. Anyone else's change shows as soon as the server's
///   invalidation arrives.
/// - A local copy never outlives the server's deadline for it, nor the connection that would have
///   invalidated it. If a server goes silent, its copies are dropped within 3 seconds, [by
///   default](super::Builder).
/// - While the server is unreachable, calls fail within 2 seconds, by default. They work again by
///   themselves once it is back. In a cluster, these rules apply separately to each node and its
///   keys.
///
/// Clones share one connection to each primary. Dropping the last clone closes the connections,
/// ends their tasks and empties the local cache. Those tasks run on the runtime that connected,
/// which must keep running.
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
    pub(super) remote: Arc<Remote>,
}

// A panic in a loader or a listener leaves it usable, as it does a `Cache`.
impl UnwindSafe for NearCache {}
impl RefUnwindSafe for NearCache {}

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
            None => Box::pin(self.remote.fetch(key)).await,
        }
    }

    /// The values of `keys`, in their order, with one round trip to each server that has any of
    /// those that are missing locally.
    ///
    /// # Errors
    ///
    /// Fails if [`get`](Self::get) would fail for any of the keys. Values that the other servers
    /// returned are still cached.
    ///
    /// ```no_run
    /// # async fn example(near: ringbin::redis::NearCache) -> Result<(), ringbin::redis::Error> {
    /// let names = near.get_many(&["user:7", "user:8"]).await?;
    /// assert_eq!(names.len(), 2);
    /// # Ok(()) }
    /// ```
    pub async fn get_many<A: AsRef<[u8]>>(&self, keys: &[A]) -> Result<Vec<Option<Bytes>>, Error> {
        coop::consume_budget().await;
        let keys: Vec<_> = keys.iter().map(A::as_ref).collect();
        let mut values = Vec::with_capacity(keys.len());
        (self.local).get_many(&keys, |_, value| {
            values.push(value.map(Bytes::copy_from_slice))
        });
        if values.contains(&None) {
            Box::pin(self.remote.fetch_many(&keys, &mut values)).await?;
        }
        Ok(values)
    }

    /// The value of `key` from the local cache, or else from the server, or else from `load`, whose
    /// answer is then stored on the server. Callers that miss the same key at the same time through
    /// this near cache share one load. The response timeout does not apply to the load.
    ///
    /// If any client writes the key during the load, that value wins and is returned. If the key is
    /// [removed](Self::remove) through this near cache during the load, the loaded value is
    /// returned but not stored. **The load cannot see a removal by another client**, so a value
    /// that was read from the source before such a removal may be stored after it. To limit how
    /// long that value can last, give it a lifetime with [`Loaded::with_ttl`].
    ///
    /// # Errors
    ///
    /// Fails if the server fails, or if this caller's own `load` does. If this caller was waiting
    /// for another caller's load and that load fails, it runs its own `load`.
    ///
    /// ```no_run
    /// # use {ringbin::{Loaded, redis::{LoadError, NearCache}}, std::{io, time::Duration}};
    /// # async fn example(near: NearCache) -> Result<(), LoadError<io::Error>> {
    /// let query = async { Ok(Some(Loaded::with_ttl("Ada", Duration::from_secs(600)))) };
    /// assert_eq!(near.get_or_load("user:7", query).await?.unwrap(), "Ada");
    /// # Ok(()) }
    /// ```
    pub async fn get_or_load<L: Into<Loaded>, E>(
        &self,
        key: impl AsRef<[u8]>,
        load: impl Future<Output = Result<Option<L>, E>>,
    ) -> Result<Option<Bytes>, LoadError<E>> {
        coop::consume_budget().await;
        let key = key.as_ref();
        if let Some(value) = self.local.get(key) {
            return Ok(Some(value));
        }
        let load = pin!(load);
        let load = async { load.await.map(|loaded| loaded.map(Into::into)) };
        Box::pin(self.remote.fill(key, load)).await
    }

    /// Sets `key` on the server, with no deadline. The next read fetches it from there.
    ///
    /// # Errors
    ///
    /// If the server refuses, or does not answer in time. [`Error::may_have_written`] says whether
    /// the write may have happened all the same. Either way no local copy is left.
    ///
    /// If the server refuses the value, as when it is full or the value is too large, the key's old
    /// value is out of date, so the call also tries to [remove](Self::remove) that from the server.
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
        self.set(key.as_ref(), value.as_ref(), None).await
    }

    /// Like [`insert`](Self::insert), for a key that the server expires after `ttl`.
    ///
    /// Any duration is accepted. It is rounded up to a whole millisecond, and zero removes the key.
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
        self.set(key.as_ref(), value.as_ref(), Some(ttl)).await
    }

    async fn set(&self, key: &[u8], value: &[u8], ttl: Option<Duration>) -> Result<(), Error> {
        let action = match ttl {
            Some(Duration::ZERO) => Action::Delete,
            ttl => Action::Set {
                value,
                ttl,
                only_if_absent: false,
            },
        };
        match self.remote.write(key, action).await {
            Err(error) if error.is_refusal() && self.remove(key).await.is_ok() => {
                Err(error.after_removal())
            }
            outcome => outcome.map(drop),
        }
    }

    /// Deletes `key` on the server, and says whether it was there.
    ///
    /// # Errors
    ///
    /// If the server refuses, or does not answer in time. Either way no local copy is left.
    ///
    /// ```no_run
    /// # async fn example(near: ringbin::redis::NearCache) -> Result<(), ringbin::redis::Error> {
    /// near.insert("user:7", "Ada").await?;
    /// assert!(near.remove("user:7").await?);
    /// # Ok(()) }
    /// ```
    pub async fn remove(&self, key: impl AsRef<[u8]>) -> Result<bool, Error> {
        self.remote.write(key.as_ref(), Action::Delete).await
    }

    /// Counts of the traffic between this near cache and its servers. The [local](Self::local)
    /// cache counts the hits and misses.
    ///
    /// ```no_run
    /// # fn example(near: ringbin::redis::NearCache) {
    /// println!("{} reads went to a server", near.stats().server_reads);
    /// # }
    /// ```
    pub fn stats(&self) -> NearStats {
        self.remote.router.copies().counters.read()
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
            .field(
                "server",
                &self.remote.router.endpoint().seeds_reporter().address,
            )
            .finish_non_exhaustive()
    }
}
