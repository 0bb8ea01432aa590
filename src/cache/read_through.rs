//! A cache joined to its source.

use std::fmt;

use bytes::Bytes;

use super::handle::Cache;
use crate::load::Loader;

/// A cache and the one source that fills it, from [`Cache::with_loader`].
///
/// It is `Clone`, `Send` and `Sync` when the loader is. Clones share the cache and its ongoing loads.
///
/// ```
/// # use std::io;
/// let shout = |key: &[u8]| io::Result::Ok(Some(key.to_ascii_uppercase()));
/// let loud = ringbin::Cache::new(1 << 20)?.with_loader(shout);
///
/// std::thread::scope(|scope| {
///     for _ in 0..4 {
///         scope.spawn(|| assert_eq!(loud.get("hello").unwrap().unwrap(), "HELLO"));
///     }
/// });
/// assert_eq!(loud.cache().stats().loads, 1);
/// # Ok::<(), ringbin::BuildError>(())
/// ```
#[derive(Clone)]
pub struct ReadThrough<S> {
    cache: Cache,
    loader: S,
}

impl Cache {
    /// Joins this cache to a source, so that callers need not pass a loader with each read.
    ///
    /// A closure needs its argument's type written out, as `|key: &[u8]|`.
    ///
    /// ```
    /// let decimal = |key: &[u8]| str::from_utf8(key).map(|text| Some(format!("{text}.0")));
    /// let numbers = ringbin::Cache::new(1 << 20)?.with_loader(decimal);
    /// assert_eq!(numbers.get("7")?.unwrap(), "7.0");
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn with_loader<S: Loader>(self, loader: S) -> ReadThrough<S> {
        ReadThrough {
            cache: self,
            loader,
        }
    }
}

impl<S: Loader> ReadThrough<S> {
    /// The value of `key`, loaded on a miss by the rules of [`Cache::get_or_load`].
    ///
    /// # Errors
    ///
    /// If this caller ran the loader, and it failed.
    ///
    /// ```
    /// # use std::io;
    /// let source = |key: &[u8]| io::Result::Ok((key == b"known").then_some("value"));
    /// let through = ringbin::Cache::new(1 << 20)?.with_loader(source);
    /// assert_eq!(through.get("known")?.unwrap(), "value");
    /// assert_eq!(through.get("unknown")?, None);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>, S::Error> {
        let key = key.as_ref();
        self.cache.get_or_load(key, || self.loader.load(key))
    }

    /// The cache, for writes, removals and statistics.
    ///
    /// ```
    /// # use std::io;
    /// let source = |_: &[u8]| io::Result::Ok(Some("loaded"));
    /// let through = ringbin::Cache::new(1 << 20)?.with_loader(source);
    /// through.cache().insert("key", "written")?;
    /// assert_eq!(through.get("key")?.unwrap(), "written");
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn cache(&self) -> &Cache {
        &self.cache
    }
}

/// Leaves the loader out, because closures are not `Debug`.
impl<S> fmt::Debug for ReadThrough<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ReadThrough")
            .field("cache", &self.cache)
            .finish_non_exhaustive()
    }
}
