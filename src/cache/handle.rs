//! The public handle, and what it tells of the cache as a whole.

use std::fmt;
use std::num::Wrapping;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;

use super::shared::Shared;
use crate::stats::Stats;

/// A cache of byte keys and byte values, in a fixed amount of memory.
///
/// Cloning it gives another handle to the same cache, and every method takes `&self`, so threads
/// share it as it is. An entry's *size* is the length of its key and value together. Either may
/// be empty.
///
/// Some methods run a closure under a segment's lock, and say so. Keep those closures short. A
/// call to the same cache from one panics; the cache stays usable after that or any other panic.
/// A call to *another* cache is allowed, but takes that cache's locks while holding this one's. If
/// two threads do so in opposite directions they can deadlock, so nest caches in one order only.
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
    /// Every method comes in through here.
    #[inline]
    #[track_caller]
    pub(super) fn enter(&self) -> &Shared {
        self.shared.id().enter();
        &self.shared
    }

    #[cfg(feature = "serde")]
    pub(crate) fn tally(&self) -> &crate::shard::Tally {
        &self.shared.tally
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
        let shared = self.enter();
        let usages = shared
            .shards
            .all()
            .iter()
            .map(|shard| shard.lock.read().segment.store().usage());
        let entries: usize = usages.map(|usage| usage.entries).sum();
        // A part of the limit may pass from a segment that has been counted to one that has not.
        entries.min(shared.ledger.planner.limits().entries)
    }

    /// Whether [`len`](Self::len) is zero.
    ///
    /// ```
    /// assert!(ringbin::Cache::new(1 << 20)?.is_empty());
    /// # Ok::<(), ringbin::BuildError>(())
    /// ```
    pub fn is_empty(&self) -> bool {
        let mut shards = self.enter().shards.all().iter();
        shards.all(|shard| shard.lock.read().segment.is_empty())
    }

    /// The bytes of memory that the cache may take: records, index, metadata and locks.
    ///
    /// ```
    /// assert_eq!(ringbin::Cache::new(1 << 20)?.capacity(), 1 << 20);
    /// # Ok::<(), ringbin::BuildError>(())
    /// ```
    pub fn capacity(&self) -> usize {
        self.enter().ledger.capacity()
    }

    /// The number of segments, each with its own lock and its own eviction order.
    ///
    /// ```
    /// assert_eq!(ringbin::Cache::new(1 << 20)?.segments(), 4);
    /// # Ok::<(), ringbin::BuildError>(())
    /// ```
    pub fn segments(&self) -> usize {
        self.enter().shards.all().len()
    }

    /// The size of the largest entry. This size always fits, and one byte more never does.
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
        self.enter().ledger.max_entry()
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
        let shared = self.enter();
        // First, so that each of these is among the hits that it is taken from.
        let undecodable = shared.tally.undecodable.get();
        let mut stats = Stats {
            hits: shared.shards.readers.reads(true).wrapping_sub(undecodable),
            misses: shared.shards.readers.reads(false).wrapping_add(undecodable),
            rejections: shared.tally.unencodable.get(),
            load_failures: shared.tally.load_failures.get(),
            refreshes: shared.tally.refreshes.get(),
            undecodable,
            ..Stats::default()
        };
        for shard in shared.shards.all().iter() {
            let state = shard.lock.read();
            let (counts, store) = (state.segment.counts, state.segment.store());
            let add = |total: &mut u64, Wrapping(count)| *total = total.wrapping_add(count);
            add(&mut stats.hits, Wrapping(shard.reads.get(true)));
            add(&mut stats.misses, Wrapping(shard.reads.get(false)));
            add(&mut stats.inserts, counts.inserts);
            add(&mut stats.replacements, counts.replacements);
            add(&mut stats.removals, counts.removals);
            add(&mut stats.evictions, counts.evictions);
            add(&mut stats.expirations, counts.expirations);
            add(&mut stats.rejections, counts.rejections);
            add(&mut stats.loads, Wrapping(shard.loads.get()));
            add(&mut stats.relocated_bytes, Wrapping(store.relocated()));
            stats.entries += store.usage().entries as u64;
            stats.payload_bytes += store.usage().payload as u64;
            stats.index_bytes += store.index().bytes() as u64;
        }
        // As in `len`.
        let limits = shared.ledger.planner.limits();
        stats.entries = stats.entries.min(limits.entries as u64);
        stats.payload_bytes = stats.payload_bytes.min(limits.payload as u64);
        stats
    }
}

/// Takes no lock, so that it is safe anywhere.
impl fmt::Debug for Cache {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cache")
            .field("capacity", &self.shared.ledger.capacity())
            .field("segments", &self.shared.shards.all().len())
            .field("policy", &self.shared.policy)
            .finish_non_exhaustive()
    }
}
