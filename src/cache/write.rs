//! Writing and removing single entries.

use std::panic::{self, AssertUnwindSafe};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;

use super::handle::Cache;
use super::iter::Entry;
use super::shared::{Key, Notifier, ShardState, Shared};
use crate::error::InsertError;
use crate::segment::{Context, NeedsClock};
use crate::store::{NewRecord, Time};

/// Entries that `insert_many` has in flight. Each loads more lines than a read does.
const BATCH: usize = 16;

/// What [`Cache::update`] should do with an entry.
///
/// ```
/// use ringbin::{Cache, Update};
///
/// let cache = Cache::new(1 << 20)?;
/// let set_if_absent = |old: Option<&[u8]>| match old {
///     Some(_) => Update::Keep,
///     None => Update::Set("first".into()),
/// };
/// cache.update("key", set_if_absent)?;
/// assert_eq!(cache.get("key").unwrap(), "first");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Update {
    /// Change nothing.
    Keep,
    /// Remove the entry, if there is one.
    Remove,
    /// Store this value. An existing entry keeps its deadline; a new one gets the default.
    Set(Bytes),
    /// Store this value, to expire this long after the call began. A cache that has never had a
    /// deadline reads no clock beforehand, so its first one runs from when the closure returns.
    SetWithTtl(Bytes, Duration),
}

impl Cache {
    /// Stores `value` under `key`, evicting other entries if it must.
    ///
    /// `Ok` means that it is stored: no policy refuses an entry.
    ///
    /// # Errors
    ///
    /// If the entry is larger than [`max_entry_size`](Self::max_entry_size). Nothing changes.
    ///
    /// ```
    /// # let cache = ringbin::Cache::new(1 << 20)?;
    /// cache.insert("name", "Ada")?;
    /// cache.insert(7_u64.to_le_bytes(), vec![0; 100])?;
    /// assert_eq!(cache.len(), 2);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn insert(
        &self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
    ) -> Result<(), InsertError> {
        let shared = self.enter();
        shared.write_value(shared.key_to_write(key.as_ref()), value.as_ref(), None)
    }

    /// Stores many entries in order, faster than one by one, since their memory loads overlap.
    ///
    /// It takes a few entries from the iterator ahead of storing them, but none beyond one that
    /// it refuses. Each write is atomic; the batch is not.
    ///
    /// # Errors
    ///
    /// It stops at the first entry that is too large. Those before it are stored.
    ///
    /// ```
    /// # let cache = ringbin::Cache::new(1 << 20)?;
    /// cache.insert_many((0..100_u32).map(|n| (n.to_le_bytes(), n.to_string())))?;
    /// assert_eq!(cache.len(), 100);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn insert_many<A: AsRef<[u8]>, B: AsRef<[u8]>>(
        &self,
        entries: impl IntoIterator<Item = (A, B)>,
    ) -> Result<(), InsertError> {
        let shared = self.enter();
        let mut entries = entries.into_iter().fuse();
        let mut batch: [Option<(A, B)>; BATCH] = [const { None }; BATCH];
        loop {
            let max = shared.max_entry();
            let mut hashed = [(Key::default(), &[][..]); BATCH];
            let mut count = 0;
            for (held, entry) in batch.iter_mut().zip(&mut entries) {
                let (key, value) = &*held.insert(entry);
                let (key, value) = (shared.key_to_write(key.as_ref()), value.as_ref());
                hashed[count] = (key, value);
                count += 1;
                if key.bytes.len() + value.len() > max {
                    break;
                }
            }
            if count == 0 {
                return Ok(());
            }
            for &(key, value) in &hashed[..count] {
                shared.write_value(key, value, None)?;
            }
        }
    }

    /// Removes `key`, and says whether it was present.
    ///
    /// ```
    /// # let cache = ringbin::Cache::new(1 << 20)?;
    /// cache.insert("key", "value")?;
    /// assert!(cache.remove("key"));
    /// assert!(!cache.remove("key"));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn remove(&self, key: impl AsRef<[u8]>) -> bool {
        let shared = self.enter();
        let (key, reading) = (shared.key(key.as_ref()), shared.time_if_needed());
        let removed = shared.write(shared.shard(key), reading, |home, cx| {
            shared.remove(home, key, cx)
        });
        shared.reclaim_elsewhere(key, 0);
        removed
    }

    /// Evicts the policy's next victim, and gives it. `None` means that the cache is empty.
    ///
    /// Segments take turns, each giving its own next victim.
    ///
    /// ```
    /// use ringbin::{Cache, Policy};
    ///
    /// let cache = Cache::builder(1 << 20).policy(Policy::Fifo).segments(1).build()?;
    /// cache.insert_many([("first", "1"), ("second", "2")])?;
    /// assert_eq!(cache.evict_one().unwrap().key, "first");
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn evict_one(&self) -> Option<Entry> {
        let shared = self.enter();
        let (shards, first) = (shared.all_shards().enumerate(), shared.hand.load(Relaxed));
        let mut turns = shards.clone().skip(first).chain(shards.take(first));
        turns.find_map(|(turn, shard)| {
            let victim = shared.write(shard, shared.time_if_needed(), |state, cx| {
                let (segment, now) = (&mut state.segment, cx.now);
                if segment.lacks_time(now) {
                    return Err(NeedsClock);
                }
                Ok(segment.evict_one(cx, |record| Entry::new(record, now)))
            })?;
            shared.hand.store(turn + 1, Relaxed);
            Some(victim)
        })
    }

    /// Reads the value of `key` and changes it, as one atomic step.
    ///
    /// `f` runs under the segment's lock, and must not call this cache. The read counts as neither
    /// a hit nor a miss, and [`Update::Keep`] leaves the eviction order and idle time alone.
    ///
    /// # Errors
    ///
    /// If the new entry is too large. The old one stays.
    ///
    /// ```
    /// use ringbin::{Cache, Update};
    ///
    /// let cache = Cache::new(1 << 20)?;
    /// for _ in 0..3 {
    ///     cache.update("visits", |old| Update::Set(vec![old.map_or(0, |n| n[0]) + 1].into()))?;
    /// }
    /// assert_eq!(cache.get("visits").unwrap()[..], [3]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn update(
        &self,
        key: impl AsRef<[u8]>,
        f: impl FnOnce(Option<&[u8]>) -> Update,
    ) -> Result<(), InsertError> {
        let shared = self.enter();
        let key = shared.key_to_write(key.as_ref());
        // `f` runs once, so there is no second try: the time comes first.
        let reading = shared.time_if_needed().max(shared.clock.now_if_started());
        let (mut f, mut update) = (Some(f), Update::Keep);
        let mut notifier = Notifier::reused(shared.listener.as_ref());
        let home = shared.shard(key);
        let result = shared.write_unreported(home, reading, notifier.removals(), |state, cx| {
            let f = f.take().expect("one try, which has the time");
            let old = shared.find(state, key, cx.now, |old| {
                update = shared.id().locked(|| f(old.map(|record| record.value)));
                old.map(|record| (record.expiry().deadline, record.is_brief()))
            })?;
            shared.apply(state, key, old, &update, cx)
        });
        // A cache's first deadline starts the clock, and must not wait for the listener to do so.
        let started = panic::catch_unwind(AssertUnwindSafe(|| {
            if let Update::SetWithTtl(..) = update {
                shared.clock.start();
            }
        }));
        notifier.deliver();
        notifier.put_back();
        started.unwrap_or_else(|payload| panic::resume_unwind(payload));
        if let (Ok(()), Update::Set(value) | Update::SetWithTtl(value, _)) = (result, &update) {
            shared.reclaim_elsewhere(key, value.len());
        }
        result
    }
}

impl Shared {
    pub fn write_value(
        &self,
        key: Key,
        value: &[u8],
        ttl: Option<Duration>,
    ) -> Result<(), InsertError> {
        let reading = self.reading_for(ttl);
        self.write(self.shard(key), reading, |state, cx| {
            self.insert(state, key, value, self.lifetimes.expiry(cx.now, ttl), cx)
        })?;
        self.reclaim_elsewhere(key, value.len());
        Ok(())
    }

    /// Carries out `update` on an entry that is absent, or whose `old` life has this deadline and
    /// is brief or not.
    fn apply(
        &self,
        state: &mut ShardState,
        key: Key,
        old: Option<(Time, bool)>,
        update: &Update,
        cx: &mut Context,
    ) -> Result<Result<(), InsertError>, NeedsClock> {
        match update {
            Update::Keep => Ok(Ok(())),
            Update::Remove => self.remove(state, key, cx).map(|_| Ok(())),
            Update::Set(value) => {
                let mut expiry = self.lifetimes.expiry(cx.now, None);
                let Some((deadline, is_brief)) = old else {
                    return self.insert(state, key, value, expiry, cx);
                };
                expiry.deadline = deadline;
                let new = NewRecord::new(key.bytes, value, expiry, cx.now);
                self.insert_record(state, key, &NewRecord { is_brief, ..new }, cx)
            }
            Update::SetWithTtl(value, ttl) => {
                let expiry = self.lifetimes.expiry(cx.now, Some(*ttl));
                self.insert(state, key, value, expiry, cx)
            }
        }
    }
}
