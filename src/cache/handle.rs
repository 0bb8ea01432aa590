//! The public handle, and what it tells of the cache as a whole.

use std::fmt;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;

use super::shared::Shared;
use crate::room::Room;
use crate::sampling::CurvePoint;
use crate::shard::Shards;
use crate::stats::Stats;
use crate::write::Writer;

/// A cache of byte keys and byte values, in a fixed amount of memory.
///
/// Cloning it gives another handle to the same cache. Every method takes `&self`, so threads can share
/// it directly. An entry's *size* is the length of its key and value together. Either may be empty.
///
/// Some methods run a closure under a segment's lock, and say so. Keep those closures short. If one
/// calls the same cache, that call panics. The cache stays usable after any panic. A closure may call
/// *another* cache, but it then takes that cache's locks while holding this one's. If two threads do so
/// in opposite directions they can deadlock, so nest caches in one order only.
///
/// ```
/// let cache = ringbin::Cache::new(64 << 20)?;
///
/// let writer = cache.clone();
/// std::thread::spawn(move || writer.insert("user:7", "Ada")).join().unwrap()?;
///
/// assert_eq!(cache.get("user:7").unwrap(), "Ada");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct Cache {
    pub(super) shared: Arc<Shared>,
}

// The user's code runs only while the cache is consistent.
impl UnwindSafe for Cache {}
impl RefUnwindSafe for Cache {}

impl Cache {
    /// Every public method comes in through here, so that a call from a locked closure panics.
    #[inline]
    #[track_caller]
    pub(crate) fn shards(&self) -> &Shards {
        self.shared.shards.id().enter();
        &self.shared.shards
    }

    #[track_caller]
    pub(super) fn room(&self) -> &Room {
        self.shards();
        &self.shared.room
    }

    /// For a call that has been through [`shards`](Self::shards).
    #[inline(always)]
    pub(crate) fn writer(&self) -> Writer<'_> {
        let shared = &*self.shared;
        Writer::new(&shared.shards, &shared.room, &shared.listener)
    }

    /// The number of entries, counting expired ones until their space is reclaimed.
    ///
    /// ```
    /// # let cache = ringbin::Cache::new(1 << 20)?;
    /// cache.insert("key", "old")?;
    /// cache.insert("key", "new")?;
    /// assert_eq!(cache.len(), 1);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn len(&self) -> usize {
        let shards = self.shards().all().iter();
        let usages = shards.map(|shard| shard.lock.read().segment.store().usage());
        let entries: usize = usages.map(|usage| usage.entries).sum();
        // A part of the limit may pass from a segment that has been counted to one that has not.
        entries.min(self.room().limits().entries)
    }

    /// Whether [`len`](Self::len) is zero.
    ///
    /// ```
    /// assert!(ringbin::Cache::new(1 << 20)?.is_empty());
    /// # Ok::<(), ringbin::BuildError>(())
    /// ```
    pub fn is_empty(&self) -> bool {
        let mut shards = self.shards().all().iter();
        shards.all(|shard| shard.lock.read().segment.is_empty())
    }

    /// The bytes of memory that the cache may take: records, index, metadata and locks.
    ///
    /// ```
    /// assert_eq!(ringbin::Cache::new(1 << 20)?.capacity(), 1 << 20);
    /// # Ok::<(), ringbin::BuildError>(())
    /// ```
    pub fn capacity(&self) -> usize {
        self.room().bounds().capacity()
    }

    /// The number of segments, each with its own lock and its own eviction order.
    ///
    /// ```
    /// assert_eq!(ringbin::Cache::new(1 << 20)?.segments(), 4);
    /// # Ok::<(), ringbin::BuildError>(())
    /// ```
    pub fn segments(&self) -> usize {
        self.shards().all().len()
    }

    /// The largest size that an entry may have. This size always fits, and one byte more never does.
    ///
    /// It is an eighth of the capacity by default, or 1,000 MiB if that is less;
    /// [`Builder::max_entry_size`](crate::Builder::max_entry_size) raises it.
    ///
    /// ```
    /// # let cache = ringbin::Cache::new(1 << 20)?;
    /// let value = vec![0; cache.max_entry_size()];
    /// assert!(cache.insert("", &value).is_ok());
    /// assert!(cache.insert("k", &value).is_err());
    /// # Ok::<(), ringbin::BuildError>(())
    /// ```
    pub fn max_entry_size(&self) -> usize {
        self.room().bounds().max_entry()
    }

    /// The counts so far, summed one segment at a time.
    ///
    /// ```
    /// # let cache = ringbin::Cache::new(1 << 20)?;
    /// cache.get("absent");
    /// assert_eq!(cache.stats().misses, 1);
    /// # Ok::<(), ringbin::BuildError>(())
    /// ```
    pub fn stats(&self) -> Stats {
        let mut stats = self.shards().stats(self.room().taken());
        stats.held_bytes = self.room().held() as u64;
        // As in `len`.
        let limits = self.room().limits();
        stats.index_bytes = stats.index_bytes.min(self.capacity() as u64);
        stats.entries = stats.entries.min(limits.entries as u64);
        stats.payload_bytes = stats.payload_bytes.min(limits.payload as u64);
        stats
    }

    /// What caches of a quarter, half, once, twice and four times this capacity would have counted, in
    /// that order. It is empty unless the cache was built with
    /// [`track_curve`](crate::Builder::track_curve).
    ///
    /// Each point is for a cache with the same options, and covers the reads since this one was built or
    /// last resized. The middle point is exact. The others are estimated from a sample of the keys and
    /// scaled up, so every point's counts add up to all the reads. No count ever falls between resizes, so
    /// you can subtract an earlier curve. Believe a curve, or the difference of two, once it covers at
    /// least as many reads as the cache holds entries.
    ///
    /// ```
    /// let cache = ringbin::Cache::builder(4 << 20).track_curve(true).build()?;
    /// // Six megabytes, read ten times over.
    /// for key in (0..60_000_u32).map(|n| (n % 6_000).to_le_bytes()) {
    ///     cache.get_or_insert_with(key, || [0; 1_000]);
    /// }
    /// let curve = cache.hit_ratio_curve();
    /// assert!(curve[2].hit_ratio() < 0.65 && curve[3].hit_ratio() > 0.8);
    /// # Ok::<(), ringbin::BuildError>(())
    /// ```
    pub fn hit_ratio_curve(&self) -> Vec<CurvePoint> {
        let shards = self.shards();
        (shards.sampler()).map_or(Vec::new(), |it| it.points(|| shards.reads()))
    }
}

/// Takes no lock, so that it is safe anywhere.
impl fmt::Debug for Cache {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cache")
            .field("capacity", &self.shared.room.bounds().capacity())
            .field("segments", &self.shared.shards.all().len())
            .field("policy", &self.shared.room.policy())
            .finish_non_exhaustive()
    }
}
