//! The loading calls for one key.
//!
//! The user's future is pinned at once. Each layer that took it by value would hold a copy.

use std::convert::Infallible;
use std::pin::pin;
use std::sync::Arc;

use bytes::Bytes;

use super::handle::Cache;
use crate::flight::Mode;
use crate::load::{Failure, Found, Loaded, Own, block, load_one, read_before_load};

impl Cache {
    /// The value of `key`, from `load` if the cache does not have it.
    ///
    /// Callers that miss the same key at once share one load, whether they block or are async.
    /// Each call counts as one hit or one miss. No lock is held while `load` runs, so it may use
    /// the cache and load other keys.
    ///
    /// - `Ok(None)` goes to every caller that is waiting, and is not cached.
    /// - A write or removal of the key cancels the load, as do [`clear`](Self::clear) and
    ///   [`retain`](Self::retain). The loaded value still goes to the callers already waiting, but it
    ///   is not stored, and later callers do not wait for it.
    /// - A value that is too large is returned, not stored, and counted in
    ///   [`rejections`](crate::Stats::rejections).
    ///
    /// # Errors
    ///
    /// If this caller's own `load` fails. If the load that it waits for fails or panics, a waiting
    /// caller runs its own. [`get_or_load_shared`](Self::get_or_load_shared) shares the error instead.
    ///
    /// # Panics
    ///
    /// If `load` asks for the key that it is loading, or completes a cycle of blocking loads that wait
    /// for each other. Either would otherwise wait for ever.
    ///
    /// ```
    /// # use std::io;
    /// # let cache = ringbin::Cache::new(1 << 20)?;
    /// let query = || io::Result::Ok(Some("Ada"));
    /// assert_eq!(cache.get_or_load("user:7", query)?.unwrap(), "Ada");
    /// assert_eq!(cache.get_or_load("user:7", query)?.unwrap(), "Ada");
    /// assert_eq!(cache.stats().loads, 1);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn get_or_load<L: Into<Loaded>, E>(
        &self,
        key: impl AsRef<[u8]>,
        load: impl FnOnce() -> Result<Option<L>, E>,
    ) -> Result<Option<Bytes>, E> {
        let key = key.as_ref();
        self.cached(key).map(Some).or_else(|found| {
            let load = async { load().map_err(Own) };
            block(self.load_bytes(key, found, Mode::Blocking, load)).map_err(|Own(error)| error)
        })
    }

    /// Like [`get_or_load`](Self::get_or_load), for a source that is async.
    ///
    /// It needs no particular runtime, and is `Send` when its arguments are. `load` is polled only
    /// if this caller has to load. The future may be dropped at any point: if it was loading, the
    /// waiter that came last takes over with its own `load`.
    ///
    /// If that waiter is a future that nobody polls, another waiter takes over after half a second.
    ///
    /// # Errors
    ///
    /// If this caller's own `load` fails.
    ///
    /// # Panics
    ///
    /// If `load` itself awaits the key that it is loading.
    ///
    /// ```
    /// # use std::io;
    /// # tokio::runtime::Builder::new_current_thread().build()?.block_on(async {
    /// # let cache = ringbin::Cache::new(1 << 20)?;
    /// async fn query(id: u32) -> io::Result<Option<String>> {
    ///     Ok(Some(format!("user {id}")))
    /// }
    ///
    /// assert_eq!(cache.get_or_load_async("user:7", query(7)).await?.unwrap(), "user 7");
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// # })?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub async fn get_or_load_async<L: Into<Loaded>, E>(
        &self,
        key: impl AsRef<[u8]>,
        load: impl Future<Output = Result<Option<L>, E>>,
    ) -> Result<Option<Bytes>, E> {
        let key = key.as_ref();
        match self.cached(key) {
            Ok(value) => Ok(Some(value)),
            Err(found) => {
                let load = pin!(load);
                let load = async { load.await.map_err(Own) };
                let loaded = self.load_bytes(key, found, Mode::Async, load).await;
                loaded.map_err(|Own(error)| error)
            }
        }
    }

    /// Like [`get_or_load`](Self::get_or_load), but a failed load's error goes to every waiting caller
    /// that made this call with the same `E`. So a source that is down gets one request from them all.
    ///
    /// # Errors
    ///
    /// If the load that this caller ran or waited for fails. The error is not cached.
    ///
    /// ```
    /// # use std::io;
    /// # let cache = ringbin::Cache::new(1 << 20)?;
    /// let query = || Err::<Option<String>, _>(io::Error::other("the database is down"));
    /// let error = cache.get_or_load_shared("user:7", query).unwrap_err();
    /// assert_eq!(error.to_string(), "the database is down");
    /// assert_eq!(cache.stats().load_failures, 1);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn get_or_load_shared<L: Into<Loaded>, E: Send + Sync + 'static>(
        &self,
        key: impl AsRef<[u8]>,
        load: impl FnOnce() -> Result<Option<L>, E>,
    ) -> Result<Option<Bytes>, Arc<E>> {
        let key = key.as_ref();
        self.cached(key).map(Some).or_else(|found| {
            let load = async { load().map_err(Arc::new) };
            block(self.load_bytes(key, found, Mode::Blocking, load))
        })
    }

    /// Like [`get_or_load_shared`](Self::get_or_load_shared), for a source that is async.
    ///
    /// # Errors
    ///
    /// If the load that this caller ran or waited for fails.
    ///
    /// ```
    /// # use std::io;
    /// # tokio::runtime::Builder::new_current_thread().build()?.block_on(async {
    /// # let cache = ringbin::Cache::new(1 << 20)?;
    /// let query = async { io::Result::Ok(Some("Ada")) };
    /// assert_eq!(cache.get_or_load_shared_async("user:7", query).await?.unwrap(), "Ada");
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// # })?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub async fn get_or_load_shared_async<L: Into<Loaded>, E: Send + Sync + 'static>(
        &self,
        key: impl AsRef<[u8]>,
        load: impl Future<Output = Result<Option<L>, E>>,
    ) -> Result<Option<Bytes>, Arc<E>> {
        let key = key.as_ref();
        match self.cached(key) {
            Ok(value) => Ok(Some(value)),
            Err(found) => {
                let load = pin!(load);
                let load = async { load.await.map_err(Arc::new) };
                self.load_bytes(key, found, Mode::Async, load).await
            }
        }
    }

    /// Like [`get_or_load`](Self::get_or_load), for a source that always has a value.
    ///
    /// ```
    /// # let cache = ringbin::Cache::new(1 << 20)?;
    /// assert_eq!(cache.get_or_insert_with("page", || "first"), "first");
    /// assert_eq!(cache.get_or_insert_with("page", || "second"), "first");
    /// # Ok::<(), ringbin::BuildError>(())
    /// ```
    pub fn get_or_insert_with<L: Into<Loaded>>(
        &self,
        key: impl AsRef<[u8]>,
        make: impl FnOnce() -> L,
    ) -> Bytes {
        let key = key.as_ref();
        match self.cached(key) {
            Ok(value) => value,
            Err(found) => block(self.make_bytes(key, found, Mode::Blocking, async { make() })),
        }
    }

    /// Like [`get_or_insert_with`](Self::get_or_insert_with), for a source that is async.
    ///
    /// ```
    /// # tokio::runtime::Builder::new_current_thread().build()?.block_on(async {
    /// # let cache = ringbin::Cache::new(1 << 20)?;
    /// assert_eq!(cache.get_or_insert_with_async("page", async { "home" }).await, "home");
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// # })?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub async fn get_or_insert_with_async<L: Into<Loaded>>(
        &self,
        key: impl AsRef<[u8]>,
        make: impl Future<Output = L>,
    ) -> Bytes {
        let key = key.as_ref();
        match self.cached(key) {
            Ok(value) => value,
            Err(found) => self.make_bytes(key, found, Mode::Async, pin!(make)).await,
        }
    }

    /// The rest of an async loading call, once a miss is counted.
    #[cfg(feature = "redis")]
    pub(crate) async fn load_after_miss<L: Into<Loaded>, E: Failure>(
        &self,
        key: &[u8],
        load: impl Future<Output = Result<Option<L>, E>>,
    ) -> Result<Option<Bytes>, E> {
        (self.load_bytes(key, Found::Nothing, Mode::Async, pin!(load))).await
    }

    /// The value of `key`, unless the call may have to load.
    #[inline(always)]
    fn cached(&self, key: &[u8]) -> Result<Bytes, Found<Loaded>> {
        match read_before_load(
            self.shards(),
            key,
            #[inline(always)]
            |record| record.to_bytes(),
        ) {
            Some((value, None)) => Ok(value),
            Some((value, Some(deadline))) => Err(Found::Ageing(value.into(), deadline)),
            None => Err(Found::Nothing),
        }
    }

    async fn load_bytes<L: Into<Loaded>, E: Failure>(
        &self,
        key: &[u8],
        found: Found<Loaded>,
        mode: Mode,
        load: impl Future<Output = Result<Option<L>, E>>,
    ) -> Result<Option<Bytes>, E> {
        let source = pin!(async { Ok(load.await?.map(Into::into)) });
        let loaded = load_one(
            self.writer(),
            key,
            found,
            mode,
            |bytes| Ok(bytes.into()),
            source,
        );
        Ok(loaded.await?.map(|loaded| loaded.value))
    }

    async fn make_bytes<L: Into<Loaded>>(
        &self,
        key: &[u8],
        mut found: Found<Loaded>,
        mode: Mode,
        make: impl Future<Output = L>,
    ) -> Bytes {
        let mut source = pin!(async { Ok::<_, Own<Infallible>>(Some(make.await)) });
        loop {
            match self.load_bytes(key, found, mode, source.as_mut()).await {
                Ok(Some(value)) => return value,
                // That was another caller's answer.
                Ok(None) => found = Found::Nothing,
            }
        }
    }
}

#[cfg(all(test, not(shuttle)))]
mod tests {
    use std::future::pending;
    use std::task::{Context, Waker};

    use super::*;

    #[test]
    fn loads_that_have_ended_hold_no_memory() {
        let cache = Cache::builder(1 << 20).segments(1).build().unwrap();
        let begin = |n: u32| {
            let never = pending::<Result<Option<Bytes>, ()>>();
            let mut load = Box::pin(cache.get_or_load_async(n.to_le_bytes(), never));
            let context = &mut Context::from_waker(Waker::noop());
            assert!(load.as_mut().poll(context).is_pending());
            load
        };
        let mut loads: Vec<_> = (0..100_000).map(begin).collect();
        assert!(cache.room_for_flights() >= 100_000);
        loads.truncate(1);
        assert!(
            cache.room_for_flights() < 16,
            "one slow load pins the burst's table"
        );
        loads.clear();
        assert_eq!(cache.room_for_flights(), 0);

        let too_large = Bytes::from(vec![0; 1 << 20]);
        for answer in [Ok(Some("".into())), Ok(Some(too_large)), Ok(None), Err(())] {
            cache.clear();
            assert_eq!(cache.get_or_load("key", || answer.clone()), answer);
            assert_eq!(cache.room_for_flights(), 0);
        }
    }
}
