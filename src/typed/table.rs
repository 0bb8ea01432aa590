//! The typed handle, and its reads and writes.

use std::fmt;
use std::hash::Hash;
use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::codec::{Codec, MessagePack};
use super::error::TypedError;
use super::scratch::Scratch;
use super::{bare, key};
use crate::cache::Cache;

/// One namespace of a cache, with keys of `Key` and values of `T`, from [`Cache::typed`].
///
/// Values are stored as bytes, so each read decodes a new one.
///
/// Two keys share an entry only if they show the same both to `Serialize` and to `Hash`. So with a derived
/// `Hash`, keys that are not equal never do, whatever `Serialize` leaves out. A `Hash` of your own must
/// cover what `Serialize` does not, and must be the same in the next run if you use snapshots. Keys that are
/// equal must also serialise alike, so store a key that ignores case in one case.
///
/// ```
/// use serde::{Deserialize, Serialize};
///
/// #[derive(Serialize, Deserialize)]
/// struct User {
///     name: String,
/// }
///
/// let users = ringbin::Cache::new(1 << 20)?.typed::<u64, User>("users");
/// users.insert(&7, &User { name: "Ada".into() })?;
/// assert_eq!(users.get(&7).unwrap().name, "Ada");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Typed<Key: ?Sized, T, C = MessagePack> {
    pub(super) cache: Cache,
    prefix: Arc<[u8]>,
    pub(super) codec: C,
    /// It holds neither, so it is `Send` and `Sync` whatever they are.
    types: PhantomData<fn(&Key) -> T>,
}

impl Cache {
    /// A typed view of the entries in `namespace`.
    ///
    /// Namespaces share the cache's memory, options and statistics, and never share a key. Their
    /// keys start with the byte `0xff`, which never occurs in UTF-8, so they cannot collide with
    /// plain text keys either.
    ///
    /// ```
    /// # let cache = ringbin::Cache::new(1 << 20)?;
    /// let (ages, towns) = (cache.typed::<str, u8>("age"), cache.typed::<str, String>("town"));
    /// ages.insert("Ada", &36)?;
    /// assert_eq!((ages.get("Ada"), towns.get("Ada")), (Some(36), None));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn typed<Key: Serialize + Hash + Eq + ?Sized, T: Serialize + DeserializeOwned>(
        &self,
        namespace: &str,
    ) -> Typed<Key, T> {
        Typed {
            cache: self.clone(),
            prefix: key::prefix(namespace).into(),
            codec: MessagePack,
            types: PhantomData,
        }
    }
}

impl<Key: Serialize + Hash + Eq + ?Sized, T, C: Codec<T>> Typed<Key, T, C> {
    /// The same namespace, with values in another encoding: [`Postcard`](crate::Postcard), or your
    /// own [`Codec`].
    pub fn with_codec<D: Codec<T>>(self, codec: D) -> Typed<Key, T, D> {
        Typed {
            cache: self.cache,
            prefix: self.prefix,
            codec,
            types: PhantomData,
        }
    }

    /// Returns the value of `key`. A value that does not decode is a miss, and is counted in
    /// [`undecodable`](crate::Stats::undecodable).
    pub fn get(&self, key: &Key) -> Option<T> {
        Scratch::with(|scratch| {
            let bare = self.encode_key(key, &mut scratch.key).ok()?;
            let key = bare::to_read(&self.cache, &scratch.key, bare);
            self.cache.get_into(key, &mut scratch.value)?;
            self.decode_hit(&scratch.value)
        })
    }

    /// Stores `value` under `key`.
    ///
    /// # Errors
    ///
    /// Fails if the key or the value cannot be encoded, if the value [would not come back the
    /// same](MessagePack#what-is-refused), or if the entry is too large. The key is then
    /// [removed](Self::remove), since its old value is out of date.
    pub fn insert(&self, key: &Key, value: &T) -> Result<(), TypedError> {
        self.write(key, value, None)
    }

    /// Like [`insert`](Self::insert), for an entry that expires after `ttl`.
    ///
    /// # Errors
    ///
    /// As for `insert`.
    pub fn insert_with_ttl(&self, key: &Key, value: &T, ttl: Duration) -> Result<(), TypedError> {
        self.write(key, value, Some(ttl))
    }

    /// Removes `key`, and says whether it was present.
    pub fn remove(&self, key: &Key) -> bool {
        Scratch::with(|scratch| {
            self.encode_key(key, &mut scratch.key).is_ok_and(|bare| {
                bare::remove(&self.cache, &scratch.key[..bare]) | self.cache.remove(&scratch.key)
            })
        })
    }

    /// Removes this namespace's entries, and cancels its loads in progress, so that their values
    /// are not stored. This scans every key in the cache.
    pub fn clear(&self) {
        self.cache.remove_keys(|key| key.starts_with(&self.prefix));
    }

    /// The cache that all the namespaces share.
    pub fn cache(&self) -> &Cache {
        &self.cache
    }

    fn write(&self, key: &Key, value: &T, ttl: Option<Duration>) -> Result<(), TypedError> {
        Scratch::with(|scratch| {
            let bare = self.encode_key(key, &mut scratch.key)?;
            bare::remove(&self.cache, &scratch.key[..bare]);
            if let Err(cause) = self.codec.encode(value, &mut scratch.value) {
                self.cache.remove(&scratch.key);
                return Err(TypedError::Value(cause));
            }
            Ok(match ttl {
                Some(ttl) => self
                    .cache
                    .insert_with_ttl(&scratch.key, &scratch.value, ttl),
                None => self.cache.insert(&scratch.key, &scratch.value),
            }?)
        })
    }

    /// Gives the length of the [bare] key.
    #[inline]
    pub(super) fn encode_key(&self, key: &Key, out: &mut Vec<u8>) -> Result<usize, TypedError> {
        out.extend_from_slice(&self.prefix);
        key::encode(key, out).map_err(|cause| TypedError::Key(cause.into()))
    }

    /// Decodes what a read has counted as a hit, or else makes that a miss.
    #[inline]
    pub(super) fn decode_hit(&self, bytes: &[u8]) -> Option<T> {
        let decoded = self.codec.decode(bytes);
        decoded
            .inspect_err(|_| self.cache.shards().counters().undecodable.add())
            .ok()
    }
}

impl<Key: ?Sized, T, C: Clone> Clone for Typed<Key, T, C> {
    fn clone(&self) -> Self {
        Self {
            cache: self.cache.clone(),
            prefix: Arc::clone(&self.prefix),
            codec: self.codec.clone(),
            types: PhantomData,
        }
    }
}

impl<Key: ?Sized, T, C> fmt::Debug for Typed<Key, T, C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Typed")
            .field("cache", &self.cache)
            .field("prefix", &format_args!("{}", self.prefix.escape_ascii()))
            .finish_non_exhaustive()
    }
}
