//! Writing and removing single entries.

use std::panic::{self, AssertUnwindSafe};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;

use super::handle::Cache;
use super::iter::Entry;
use super::shared::Shared;
use super::writer::{Intent, Write};
use crate::error::InsertError;
use crate::segment::{Context, NeedsClock};
use crate::shard::Notifier;
use crate::store::{Key, Life};
use crate::time::Expiry;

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
        shared.insert(
            shared.shards.key_to_write(key.as_ref()),
            value.as_ref(),
            None,
        )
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
            let max = shared.ledger.max_entry();
            let mut hashed = [(Key::default(), &[][..]); BATCH];
            let mut count = 0;
            for (held, entry) in batch.iter_mut().zip(&mut entries) {
                let (key, value) = &*held.insert(entry);
                let (key, value) = (shared.shards.key_to_write(key.as_ref()), value.as_ref());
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
                shared.insert(key, value, None)?;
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
        let (key, reading) = (
            shared.shards.key(key.as_ref()),
            shared.clock.now_if_needed(),
        );
        let removed = shared.write(shared.shards.of(key), reading, |state, cx| {
            Shared::remove(state, key, cx)
        });
        shared.patrol(key, 0);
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
        let (shards, first) = (
            shared.shards.all().iter().enumerate(),
            shared.hand.load(Relaxed),
        );
        let mut turns = shards.clone().skip(first).chain(shards.take(first));
        turns.find_map(|(turn, shard)| {
            let victim = shared.write(shard, shared.clock.now_if_needed(), |state, cx| {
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
        let key = shared.shards.key_to_write(key.as_ref());
        // `f` runs once, so there is no second try: the time comes first.
        let now = shared.clock.now_for_one_try();
        let mut notifier = Notifier::reused(shared.listener.as_ref());
        let (removals, mut update) = (notifier.removals(), Update::Keep);
        let result = shared.update(key, f, &mut update, &mut Context { now, removals });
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
            shared.patrol(key, value.len());
        }
        result
    }
}

impl Shared {
    /// Leaves what `f` gives in `update`, since dropping that may run the user's code.
    fn update(
        &self,
        key: Key,
        f: impl FnOnce(Option<&[u8]>) -> Update,
        update: &mut Update,
        cx: &mut Context,
    ) -> Result<(), InsertError> {
        const HAS_TIME: &str = "a call that has the time";
        let shard = self.shards.of(key);
        let (turn, mut state) = shard.lock_after_update();
        cx.now = self.clock.refresh(cx.now);
        let old = state
            .segment
            .find(key, |_| cx.now)
            .expect(HAS_TIME)
            .map(|(_, old)| old);
        *update = self.id().locked(|| f(old.map(|old| old.value)));

        let fresh = |ttl| self.life(self.lifetimes.expiry(cx.now, ttl), cx.now);
        let (value, life) = match (&*update, old) {
            (Update::Keep, _) => return Ok(()),
            (Update::Remove, _) => {
                Self::remove(&mut state, key, cx).expect(HAS_TIME);
                self.ledger.settle(&self.shards, &mut state);
                return Ok(());
            }
            (Update::SetWithTtl(value, ttl), _) => (value, fresh(Some(*ttl))),
            (Update::Set(value), None) => (value, fresh(None)),
            (Update::Set(value), Some(old)) => {
                let (deadline, is_brief) = (old.expiry().deadline, old.is_brief());
                let life = Life::new(
                    Expiry {
                        deadline,
                        ..fresh(None).expiry
                    },
                    cx.now,
                );
                (value, Life { is_brief, ..life })
            }
        };
        let intent = Intent::Insert(life);
        let stored = self
            .store_now(&mut state, key, value, intent, cx)
            .expect(HAS_TIME);
        self.ledger.settle(&self.shards, &mut state);
        let Err(lack) = stored else { return Ok(()) };

        state.is_updating = true;
        drop(state);
        let mut write = Write::new(self, key, value, lack);
        write.turn = Some(turn);
        write.finish(&|_, _| intent, cx).map(drop)
    }
}
