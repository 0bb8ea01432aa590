//! Typed reads through to a source.

use std::hash::Hash;
use std::pin::pin;
use std::sync::Arc;

use bytes::Bytes;
use serde::Serialize;

use super::bare;
use super::codec::Codec;
use super::scratch::Scratch;
use super::table::Typed;
use crate::flight::Mode;
use crate::load::{Answer, Found, Loaded, Value, block, load_one, read_before_load};
use crate::store::Record;

/// A value, and its bytes if it has just been loaded and has any.
struct Decoded<T>(T, Option<Loaded>);

impl<T> Value for Decoded<T> {
    fn answer(&self) -> Answer<'_> {
        self.1.as_ref().map_or(Answer::Void, Answer::Value)
    }
}

/// What a call that may have to load knows: its key and what is under it, unless the key cannot be
/// encoded.
type Miss<T> = Option<(Vec<u8>, Found<Decoded<T>>)>;

impl<Key: Serialize + Hash + Eq + ?Sized, T, C: Codec<T>> Typed<Key, T, C> {
    /// Returns the value of `key`, and calls `load` if the cache has no value that decodes. Loads
    /// follow the rules of [`Cache::get_or_load_shared`](crate::Cache::get_or_load_shared).
    ///
    /// A loaded value that the codec refuses is returned, and counted in
    /// [`rejections`](crate::Stats::rejections).
    ///
    /// # Errors
    ///
    /// If the load that this caller ran or waited for fails.
    ///
    /// ```
    /// # use std::io;
    /// let squares = ringbin::Cache::new(1 << 20)?.typed::<u32, u64>("squares");
    /// assert_eq!(squares.get_or_load(&12, || io::Result::Ok(Some(144)))?, Some(144));
    /// assert_eq!(squares.get(&12), Some(144));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn get_or_load<E: Send + Sync + 'static>(
        &self,
        key: &Key,
        load: impl FnOnce() -> Result<Option<T>, E>,
    ) -> Result<Option<T>, Arc<E>> {
        let load = |miss| block(self.load(miss, Mode::Blocking, async { load() }));
        self.cached(key).map(Some).or_else(load)
    }

    /// Like [`get_or_load`](Self::get_or_load), for a source that is async.
    ///
    /// # Errors
    ///
    /// If the load that this caller ran or waited for fails.
    pub async fn get_or_load_async<E: Send + Sync + 'static>(
        &self,
        key: &Key,
        load: impl Future<Output = Result<Option<T>, E>>,
    ) -> Result<Option<T>, Arc<E>> {
        match self.cached(key) {
            Ok(value) => Ok(Some(value)),
            Err(miss) => self.load(miss, Mode::Async, pin!(load)).await,
        }
    }

    #[inline]
    fn cached(&self, key: &Key) -> Result<T, Miss<T>> {
        Scratch::with(|scratch| {
            let bare = self.encode_key(key, &mut scratch.key).map_err(|_| None)?;
            let stored = bare::to_read(&self.cache, &scratch.key, bare);
            let copy = |record: Record| scratch.value.extend_from_slice(record.value);
            let found = match read_before_load(self.cache.shards(), stored, copy) {
                None => Found::Nothing,
                Some(((), ageing)) => match (self.decode_hit(&scratch.value), ageing) {
                    (Some(value), None) => return Ok(value),
                    // A load stores under the full key, so it cannot refresh this entry.
                    (Some(value), _) if stored.len() == bare => return Ok(value),
                    (Some(value), Some(deadline)) => Found::Ageing(Decoded(value, None), deadline),
                    (None, _) => Found::Unusable(Bytes::copy_from_slice(&scratch.value)),
                },
            };
            bare::remove(&self.cache, &scratch.key[..bare]);
            Err(Some((scratch.key.clone(), found)))
        })
    }

    async fn load<E: Send + Sync + 'static>(
        &self,
        miss: Miss<T>,
        mode: Mode,
        load: impl Future<Output = Result<Option<T>, E>>,
    ) -> Result<Option<T>, Arc<E>> {
        let Some((key, found)) = miss else {
            return Ok(load
                .await?
                .inspect(|_| self.cache.shards().counters().unencodable.add()));
        };
        let source = pin!(async { Ok(load.await?.map(|value| self.encoded(value))) });
        let decode = |bytes: Bytes| match self.codec.decode(&bytes) {
            Ok(value) => Ok(Decoded(value, None)),
            Err(_) => Err(bytes),
        };
        let loaded = load_one(self.cache.writer(), &key, found, mode, decode, source).await;
        loaded.map(|value| value.map(|Decoded(value, _)| value))
    }

    fn encoded(&self, value: T) -> Decoded<T> {
        let loaded = Scratch::with(|scratch| {
            let encoded = self.codec.encode(&value, &mut scratch.value);
            encoded
                .inspect_err(|_| self.cache.shards().counters().unencodable.add())
                .ok()?;
            Some(scratch.value.as_slice().into())
        });
        Decoded(value, loaded)
    }
}
