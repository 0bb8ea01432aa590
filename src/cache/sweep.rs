//! Changes to the whole cache, made a segment at a time so that traffic goes on.

use std::panic::{self, AssertUnwindSafe};

use super::handle::Cache;
use super::shared::{Class, Notifier, Shard, ShardState, Shared};
use crate::error::BuildError;
use crate::segment::Context;
use crate::store::{Record, Time};

impl Cache {
    /// Removes each entry for which `f(key, value)` is false, and reclaims the expired ones.
    ///
    /// `f` runs under a segment's lock, and must not call this cache. It cannot judge values that
    /// are still being [loaded](Self::get_or_load), so none of those is stored.
    ///
    /// ```
    /// # let cache = ringbin::Cache::new(1 << 20)?;
    /// cache.insert_many([("user:1", "Ada"), ("page:1", "home")])?;
    /// cache.retain(|key, _| !key.starts_with(b"user:"));
    /// assert_eq!(cache.len(), 1);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn retain(&self, f: impl FnMut(&[u8], &[u8]) -> bool) {
        self.retain_among(|_| true, f);
    }

    /// Removes the keys that `picks`, and cancels their loads.
    #[cfg(any(feature = "redis", feature = "serde"))]
    pub(crate) fn remove_keys(&self, picks: impl Fn(&[u8]) -> bool) {
        self.retain_among(picks, |_, _| false);
    }

    fn retain_among(&self, picks: impl Fn(&[u8]) -> bool, mut f: impl FnMut(&[u8], &[u8]) -> bool) {
        let shared = self.enter();
        let mut keeps = |it: Record| !picks(it.key) || f(it.key, it.value);
        shared.sweep(shared.shards.iter(), |home, cx| {
            home.flights.cancel_if(&picks);
            shared.id().locked(|| {
                home.segment.retain(cx, &mut keeps);
                shared.retain_away(home, cx, &mut keeps);
            });
        });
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
        let shared = self.enter();
        shared.sweep(shared.all_shards(), |state, cx| {
            if state.id.class == Class::Small {
                state.flights.cancel_if(|_| true);
                state.pauses.prune(Time::NEVER);
                shared.retain_away(state, cx, |_| false);
                state.segment.clear(cx);
            } else if state.segment.is_empty() {
                // Otherwise it has been written since its homes were cleared.
                state.segment.clear(cx);
            }
        });
    }

    /// Reclaims every expired entry, and gives their number.
    ///
    /// Expired entries are absent without this, and writes reclaim them as they go. Call it to free
    /// the space of a cache that is not being written, or for the listener to hear of them.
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
        let shared = self.enter();
        shared.sweep(shared.all_shards(), |ShardState { segment, .. }, cx| {
            if segment.store().has_deadlines() {
                purged += segment.retain(cx, |_| true);
            }
        });
        purged
    }

    /// Changes the capacity, while other threads go on using the cache.
    ///
    /// A shrink evicts by policy, and gives the memory back to the system. The number of segments
    /// stays, and so do the readers' slots, which take up to 16 KiB.
    /// [`max_entry_size`](Self::max_entry_size) follows the capacity, and entries above the new
    /// size are evicted.
    ///
    /// Segments move to a new mapping one by one, each freeing its old pages. So it needs address
    /// space for both capacities, but memory only for the larger and a segment or a few megabytes
    /// more. A listener is told at the end, from a copy of what was evicted.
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
        let shared = self.enter();
        // The clock and the listener may resize too, so neither runs while its mutex is held.
        let now = shared.clock.now_if_started();
        let mut notifier = Notifier::fresh(shared.listener.as_ref());
        let removals = notifier.removals();
        shared.resize(capacity, &mut Context { now, removals })?;
        notifier.deliver();
        Ok(())
    }
}

impl Shared {
    /// Removes the entries of `home`'s keys in the other classes that `keep` refuses. Taken home by
    /// home, no key can slip past by changing its class.
    fn retain_away(
        &self,
        home: &ShardState,
        cx: &mut Context,
        mut keep: impl FnMut(Record) -> bool,
    ) {
        let number = home.id.number as usize;
        for shard in self.serving(number) {
            let stays = |record: Record| self.home_of(record.key) != number || keep(record);
            self.with_locked(shard, |state| state.segment.retain(cx, stays));
        }
    }

    /// Runs `change` on each of `shards` in turn, with the time, and tells the listener after each.
    fn sweep<'a>(
        &self,
        shards: impl Iterator<Item = &'a Shard>,
        mut change: impl FnMut(&mut ShardState, &mut Context),
    ) {
        let mut notifier = Notifier::fresh(self.listener.as_ref());
        for shard in shards {
            let reading = self.clock.now_if_started();
            // What left before a panic has left, and the listener must still hear of it.
            let outcome =
                self.write_unreported(shard, reading, notifier.removals(), |state, cx| {
                    Ok(panic::catch_unwind(AssertUnwindSafe(|| change(state, cx))))
                });
            notifier.deliver();
            outcome.unwrap_or_else(|payload| panic::resume_unwind(payload));
        }
    }
}
