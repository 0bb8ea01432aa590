//! Changes to the whole cache, made a segment at a time so that traffic goes on.

use std::sync::Arc;

use super::handle::Cache;
use crate::error::BuildError;
use crate::sampling::Sampler;
use crate::segment::Context;
use crate::shard::ShardState;
use crate::store::Record;
use crate::time::Time;

impl Cache {
    /// Removes each entry for which `f(key, value)` is false, and reclaims the expired ones.
    ///
    /// `f` runs under a segment's lock, and must not call this cache. It cannot see values that are
    /// still being [loaded](Self::get_or_load), so all loads are cancelled and store nothing.
    /// If the key is enough to decide, use [`remove_keys`](Self::remove_keys).
    ///
    /// ```
    /// # let cache = ringbin::Cache::new(1 << 20)?;
    /// cache.insert_many([("user:1", "Ada"), ("page:1", "home")])?;
    /// cache.retain(|key, _| !key.starts_with(b"user:"));
    /// assert_eq!(cache.len(), 1);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn retain(&self, mut f: impl FnMut(&[u8], &[u8]) -> bool) {
        let id = self.shards().id();
        self.sweep(|state, cx| {
            state.flights.cancel_if(|_| true);
            id.locked(|| {
                state.segment.retain(cx, |it| {
                    f(it.key, it.value) || self.forget(&state.sampler, it)
                })
            });
        });
    }

    /// Removes the entries whose keys `f` picks, and returns how many there were.
    ///
    /// It cancels the [loads](Self::get_or_load) of those keys, and no others. `f` runs under a segment's
    /// lock, and must not call this cache. It is asked about every key that is stored or being loaded, and
    /// so twice about one that is both.
    ///
    /// ```
    /// # let cache = ringbin::Cache::new(1 << 20)?;
    /// cache.insert_many([("a.sst:0", ""), ("a.sst:1", ""), ("b.sst:0", "")])?;
    /// assert_eq!(cache.remove_keys(|key| key.starts_with(b"a.sst:")), 2);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn remove_keys(&self, mut f: impl FnMut(&[u8]) -> bool) -> usize {
        let (id, mut removed) = (self.shards().id(), 0);
        self.sweep(|state, cx| {
            id.locked(|| {
                state.flights.cancel_if(&mut f);
                state.segment.retain(cx, |record| {
                    let goes = f(record.key);
                    removed += usize::from(goes);
                    !goes || self.forget(&state.sampler, record)
                })
            });
        });
        removed
    }

    /// Removes every entry. The memory goes back to the system, and the statistics stay.
    ///
    /// ```
    /// # let cache = ringbin::Cache::new(1 << 20)?;
    /// cache.insert("key", "value")?;
    /// cache.clear();
    /// assert!(cache.is_empty());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn clear(&self) {
        self.sweep(|state, cx| {
            state.flights.cancel_if(|_| true);
            state.pauses.prune(Time::NEVER);
            state.segment.clear(cx);
        });
        self.room().start_afresh(self.shards());
        (self.shards().sampler()).inspect(|it| it.on_clear(self.shards().clock()));
    }

    /// Reclaims every expired entry, and returns how many there were.
    ///
    /// Reads never find expired entries, and writes reclaim them as they go. Call this to free their
    /// space in a cache that gets no writes, or to have the listener told of them.
    ///
    /// It reads every record of each segment that has a deadline, with that segment locked. The
    /// space is reused, and does not go back to the system.
    ///
    /// ```
    /// # let cache = ringbin::Cache::new(1 << 20)?;
    /// cache.insert_with_ttl("key", "value", std::time::Duration::ZERO)?;
    /// assert_eq!((cache.len(), cache.purge_expired(), cache.len()), (1, 1, 0));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn purge_expired(&self) -> usize {
        let mut purged = 0;
        self.sweep(|ShardState { segment, .. }, cx| {
            if segment.store().has_deadlines() {
                purged += segment.retain(cx, |_| true);
            }
        });
        purged
    }

    /// Changes the capacity, while other threads go on using the cache.
    ///
    /// Shrinking evicts in the policy's order, and gives the memory back to the system. The number of
    /// segments does not change, nor does the memory that tracks reading threads (up to 16 KiB).
    /// [`max_entry_size`](Self::max_entry_size) follows the capacity, and entries above it are evicted.
    ///
    /// Segments move to a new mapping one by one, and each frees its old pages. So the call needs
    /// address space for both capacities, but memory only for the larger, plus a segment or a few
    /// megabytes. A listener is called at the end, so the evicted entries stay in memory until then.
    ///
    /// # Errors
    ///
    /// If the capacity is too small or too large for the segments, would not hold the builder's
    /// [`max_entry_size`](crate::Builder::max_entry_size), or cannot be mapped. Nothing changes.
    ///
    /// ```
    /// let cache = ringbin::Cache::new(1 << 20)?;
    /// cache.insert("key", "value")?;
    /// cache.resize(8 << 20)?;
    /// assert_eq!(cache.capacity(), 8 << 20);
    /// assert!(cache.contains_key("key"));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn resize(&self, capacity: usize) -> Result<(), BuildError> {
        self.shards();
        self.writer().resize(capacity)
    }

    /// Tells the miniatures that the program is removing an entry, which is therefore not to be kept.
    fn forget(&self, sampler: &Option<Arc<Sampler>>, record: Record) -> bool {
        let shards = &self.shared.shards;
        (sampler.as_ref()).inspect(|it| it.on_remove(record.hash(shards.hasher()), shards.clock()));
        false
    }

    #[track_caller]
    fn sweep(&self, change: impl FnMut(&mut ShardState, &mut Context)) {
        self.shards();
        self.writer().change_all(change);
    }
}

#[cfg(all(test, not(shuttle)))]
mod tests {
    use super::*;

    #[test]
    fn a_cleared_cache_is_as_if_it_had_never_had_a_large_value() {
        // Few segments, since each keeps a page, and a page may be 64 KiB.
        let cache = Cache::builder(4 << 20).segments(4).build().unwrap();
        for _ in 0..2 {
            (0..20_u8).for_each(|key| cache.insert([key], [0; 300_000]).unwrap());
            assert!(cache.room().bounds().is_shared() && cache.len() >= 10);
            cache.clear();
            let mut segments = cache.shards().all().iter().map(|shard| shard.lock.read());
            assert!(segments.all(|state| !state.segment.store().lends()));
            assert!(!cache.room().bounds().is_shared());
        }
    }
}
