//! The loading calls for many keys.

use std::future::ready;

use bytes::Bytes;

use super::handle::Cache;
use crate::flight::Mode;
use crate::load::{Batch, Loaded, block};

impl Cache {
    /// The values of `keys`, in their order, with one call to `load` for those that are missing.
    ///
    /// `load` gets the distinct keys that are neither cached nor being loaded, and any that are due for
    /// a [refresh](crate::Builder::refresh_ahead). It returns `(key, value)` pairs in any order. A key
    /// that it leaves out is absent, and a key that it was not asked for is ignored. The call then
    /// waits for the keys that others are loading, and calls `load` again only for those whose load
    /// fails. Each key counts as a hit or a miss, and follows the rules of
    /// [`get_or_load`](Self::get_or_load).
    ///
    /// Batches do not share errors, so a source that is down gets one request for each waiting batch.
    ///
    /// # Errors
    ///
    /// If this caller's own `load` fails, unless it was asked only for refreshes.
    ///
    /// # Panics
    ///
    /// If `load` waits for one of the keys that it is loading.
    ///
    /// ```
    /// # use std::io;
    /// # let cache = ringbin::Cache::new(1 << 20)?;
    /// cache.insert("a", "cached")?;
    /// let values = cache.get_or_load_many(&["a", "b", "c"], |missing| {
    ///     assert_eq!(missing, ["b", "c"]);
    ///     io::Result::Ok([("b", "loaded")])
    /// })?;
    /// assert_eq!(values, [Some("cached".into()), Some("loaded".into()), None]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn get_or_load_many<A, B, L, I, E>(
        &self,
        keys: &[A],
        mut load: impl FnMut(Vec<Bytes>) -> Result<I, E>,
    ) -> Result<Vec<Option<Bytes>>, E>
    where
        A: AsRef<[u8]>,
        B: AsRef<[u8]>,
        L: Into<Loaded>,
        I: IntoIterator<Item = (B, L)>,
    {
        let batch = Batch::read(self.writer(), keys);
        block(batch.load(Mode::Blocking, |keys| ready(load(keys))))
    }

    /// Like [`get_or_load_many`](Self::get_or_load_many), for a source that is async.
    ///
    /// # Errors
    ///
    /// If this caller's own `load` fails, unless it was asked only for refreshes.
    ///
    /// ```
    /// # use std::io;
    /// # tokio::runtime::Builder::new_current_thread().build()?.block_on(async {
    /// # let cache = ringbin::Cache::new(1 << 20)?;
    /// async fn query(keys: Vec<ringbin::Bytes>) -> io::Result<Vec<(ringbin::Bytes, Vec<u8>)>> {
    ///     Ok(keys.into_iter().map(|key| (key.clone(), key.to_ascii_uppercase())).collect())
    /// }
    ///
    /// let values = cache.get_or_load_many_async(&["a", "b"], query).await?;
    /// assert_eq!(values, [Some("A".into()), Some("B".into())]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// # })?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub async fn get_or_load_many_async<A, B, L, I, E, F>(
        &self,
        keys: &[A],
        load: impl FnMut(Vec<Bytes>) -> F,
    ) -> Result<Vec<Option<Bytes>>, E>
    where
        A: AsRef<[u8]>,
        B: AsRef<[u8]>,
        L: Into<Loaded>,
        I: IntoIterator<Item = (B, L)>,
        F: Future<Output = Result<I, E>>,
    {
        let batch = Batch::read(self.writer(), keys);
        batch.load(Mode::Async, load).await
    }

    /// The rest of [`get_or_load_many_async`](Self::get_or_load_many_async), once a miss is counted
    /// for every key.
    #[cfg(feature = "redis")]
    pub(crate) async fn load_many_after_miss<I: IntoIterator<Item = (Bytes, Loaded)>, E, F>(
        &self,
        keys: &[&[u8]],
        load: impl FnMut(Vec<Bytes>) -> F,
    ) -> Result<Vec<Option<Bytes>>, E>
    where
        F: Future<Output = Result<I, E>>,
    {
        let batch = Batch::missed(self.writer(), keys);
        batch.load(Mode::Async, load).await
    }
}
