//! What a cache has done, and what it holds.

/// A cache's counts since it was built, from [`Cache::stats`](crate::Cache::stats).
///
/// Whenever no call is under way, `inserts == entries + removals + evictions + expirations`.
///
/// ```
/// let cache = ringbin::Cache::new(1 << 20)?;
/// cache.insert("key", "value")?;
/// let stats = cache.stats();
/// assert_eq!((stats.inserts, stats.entries, stats.payload_bytes), (1, 1, 8));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
#[non_exhaustive]
pub struct Stats {
    /// Reads that found their key.
    pub hits: u64,
    /// Reads that did not find their key.
    pub misses: u64,
    /// Writes of a key that was absent.
    pub inserts: u64,
    /// Writes of a key that was present.
    pub replacements: u64,
    /// Entries removed by key, by `retain` or by `clear`.
    pub removals: u64,
    /// Entries evicted to make room, or by `evict_one`.
    pub evictions: u64,
    /// Expired entries whose space has been reclaimed.
    pub expirations: u64,
    /// Entries refused as too large, and loaded values that could not be encoded.
    pub rejections: u64,
    /// Runs of a loader, whatever their outcome. A run that loads a batch of keys counts once.
    pub loads: u64,
    /// Entries held now, counting expired ones until their space is reclaimed.
    pub entries: u64,
    /// The sum of those entries' key and value lengths.
    pub payload_bytes: u64,
    /// The part of the capacity that is now index and policy metadata.
    pub index_bytes: u64,
    /// Bytes of live records copied within the cache, to reclaim space or to reorder them.
    pub relocated_bytes: u64,
    /// Loaders that gave an error, panicked or were dropped.
    pub load_failures: u64,
    /// [Refreshes](crate::Builder::refresh_ahead) begun, whatever their outcome.
    pub refreshes: u64,
    /// Typed reads that found a value but could not decode it. They also count as misses.
    pub undecodable: u64,
    /// About how much of the capacity the cache has touched and not given back. Huge pages can make more
    /// of it resident than that.
    pub resident_bytes: u64,
    /// The memory of large values that have left the cache, and that callers still hold.
    pub held_bytes: u64,
}

impl Stats {
    /// The share of reads that hit, from 0 to 1. It is 0 before any read.
    ///
    /// ```
    /// let cache = ringbin::Cache::new(1 << 20)?;
    /// cache.insert("here", "value")?;
    /// cache.get("here");
    /// cache.get("gone");
    /// assert_eq!(cache.stats().hit_ratio(), 0.5);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn hit_ratio(&self) -> f64 {
        hit_ratio(self.hits, self.misses)
    }
}

pub(crate) fn hit_ratio(hits: u64, misses: u64) -> f64 {
    let (hits, misses) = (hits as f64, misses as f64);
    hits / (hits + misses).max(1.0)
}
