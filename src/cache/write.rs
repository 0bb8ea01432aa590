//! Writing and removing single entries.

use std::time::Duration;

use bytes::{Buf, Bytes};

use super::handle::Cache;
use super::iter::Entry;
use crate::error::InsertError;
use crate::segment::NeedsClock;
use crate::store::Key;
use crate::write::Update;

/// Entries that `insert_many` has in flight: half as many as for reads, since each loads more lines.
const BATCH: usize = 16;

impl Cache {
    /// Stores `value` under `key`, evicting other entries if it must.
    ///
    /// `Ok` means that it is stored: no policy refuses an entry.
    ///
    /// # Errors
    ///
    /// If the entry is larger than [`max_entry_size`](Self::max_entry_size). The key's old value is
    /// then out of date, so it is [removed](Self::remove) and its load is cancelled.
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
        self.store(key.as_ref(), value.as_ref(), None)
    }

    /// Like [`insert`](Self::insert), for a value in several pieces, such as a header chained to a body.
    ///
    /// A large value is copied once, if [`Buf::chunks_vectored`] shows all of it in up to 64 pieces, as it
    /// does for the types of `bytes`. Any other value is first joined in a buffer, of which each thread
    /// keeps up to 1 MiB for reuse. A `Buf` that ends sooner than it said gives a shorter value.
    ///
    /// # Errors
    ///
    /// As for [`insert`](Self::insert).
    ///
    /// ```
    /// use ringbin::bytes::Buf;
    ///
    /// # let cache = ringbin::Cache::new(1 << 20)?;
    /// cache.insert_buf("block", b"header ".chain(&b"body"[..]))?;
    /// assert_eq!(cache.get("block").unwrap(), "header body");
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn insert_buf(&self, key: impl AsRef<[u8]>, value: impl Buf) -> Result<(), InsertError> {
        let key = self.shards().key_to_write(key.as_ref());
        self.writer().insert_buf(key, &mut { value }, None)
    }

    /// The one copy of an insert's code. Each generic call would otherwise have its own.
    pub(super) fn store(
        &self,
        key: &[u8],
        value: &[u8],
        ttl: Option<Duration>,
    ) -> Result<(), InsertError> {
        let key = self.shards().key_to_write(key);
        self.writer().insert(key, value, ttl)
    }

    fn store_hashed(&self, key: Key, value: &[u8]) -> Result<(), InsertError> {
        self.writer().insert(key, value, None)
    }

    /// Stores many entries in order, faster than one by one, because their waits for memory overlap.
    ///
    /// It takes a few entries from the iterator before storing them. Each write is atomic; the batch is
    /// not.
    ///
    /// # Errors
    ///
    /// An entry that is too large is refused as by [`insert`](Self::insert), and the others are still
    /// stored. The error is that of the first.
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
        let shards = self.shards();
        let mut entries = entries.into_iter().fuse();
        let mut batch: [Option<(A, B)>; BATCH] = [const { None }; BATCH];
        let mut outcome = Ok(());
        loop {
            let mut hashed = [(Key::default(), &[][..]); BATCH];
            let mut count = 0;
            for (held, entry) in batch.iter_mut().zip(&mut entries) {
                let (key, value) = &*held.insert(entry);
                let (key, value) = (shards.key_to_write(key.as_ref()), value.as_ref());
                hashed[count] = (key, value);
                count += 1;
            }
            if count == 0 {
                return outcome;
            }
            for &(key, value) in &hashed[..count] {
                outcome = outcome.and(self.store_hashed(key, value));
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
        let key = self.shards().key_to_write(key.as_ref());
        self.writer().remove(key, |_| ()).is_some()
    }

    /// Removes `key` and returns its value, as one atomic step. It counts as neither a hit nor a miss.
    ///
    /// ```
    /// # let cache = ringbin::Cache::new(1 << 20)?;
    /// cache.insert("ticket", "abc")?;
    /// assert_eq!(cache.take("ticket").unwrap(), "abc");
    /// assert_eq!(cache.take("ticket"), None);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn take(&self, key: impl AsRef<[u8]>) -> Option<Bytes> {
        let key = self.shards().key_to_write(key.as_ref());
        self.writer().remove(key, |record| record.to_bytes())
    }

    /// Evicts the policy's next victim, and returns it. `None` means that the cache is empty.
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
        let shards = self.shards();
        shards.find_in_turn(|shard| {
            (self.writer()).change(shard, shards.clock().now_if_needed(), |state, cx| {
                let (segment, now) = (&mut state.segment, cx.now);
                if segment.lacks_time(now) {
                    return Err(NeedsClock);
                }
                Ok(segment.evict_one(cx, |record| Entry::new(record, now)))
            })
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
        let key = self.shards().key_to_write(key.as_ref());
        self.writer().update(key, f)
    }
}
