//! Setting and reading single entries' deadlines.

use std::time::Duration;

use bytes::Buf;

use super::handle::Cache;
use super::iter::Entry;
use crate::error::InsertError;
use crate::sampling::Lookup;
use crate::store::Record;

impl Cache {
    /// Like [`insert`](Self::insert), for an entry that expires after `ttl`.
    ///
    /// `ttl` overrides the default [time to live](crate::Builder::time_to_live). Any duration is
    /// allowed, and is rounded up to a millisecond. With zero, the entry expires at once.
    ///
    /// # Errors
    ///
    /// As for [`insert`](Self::insert).
    ///
    /// ```
    /// # use std::time::Duration;
    /// # let cache = ringbin::Cache::new(1 << 20)?;
    /// cache.insert_with_ttl("token", "abc", Duration::from_secs(3600))?;
    /// cache.insert_with_ttl("spent", "xyz", Duration::ZERO)?;
    /// assert!(cache.contains_key("token") && !cache.contains_key("spent"));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn insert_with_ttl(
        &self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        ttl: Duration,
    ) -> Result<(), InsertError> {
        self.store(key.as_ref(), value.as_ref(), Some(ttl))
    }

    /// Like [`insert_buf`](Self::insert_buf), for an entry that expires after `ttl`.
    ///
    /// # Errors
    ///
    /// As for [`insert`](Self::insert).
    ///
    /// ```
    /// # use {ringbin::bytes::Buf, std::time::Duration};
    /// # let cache = ringbin::Cache::new(1 << 20)?;
    /// cache.insert_buf_with_ttl("page", b"200 ".chain(&b"OK"[..]), Duration::from_secs(60))?;
    /// assert!(cache.ttl("page").flatten().is_some());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn insert_buf_with_ttl(
        &self,
        key: impl AsRef<[u8]>,
        value: impl Buf,
        ttl: Duration,
    ) -> Result<(), InsertError> {
        let key = self.shards().key_to_write(key.as_ref());
        self.writer().insert_buf(key, &mut { value }, Some(ttl))
    }

    /// Like [`get`](Self::get), but also returns how long the entry has left, as of the same instant.
    ///
    /// ```
    /// # use std::time::Duration;
    /// let cache = ringbin::Cache::builder(1 << 20).clock(|| Duration::ZERO).build()?;
    /// cache.insert_with_ttl("token", "abc", Duration::from_secs(5))?;
    /// let entry = cache.get_entry("token").unwrap();
    /// assert!(entry.value == "abc" && entry.ttl == Some(Duration::from_secs(5)));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn get_entry(&self, key: impl AsRef<[u8]>) -> Option<Entry> {
        let shards = self.shards();
        let (key, now) = (shards.key(key.as_ref()), shards.clock().now_for_one_try());
        shards.read_locked::<true, _>(key.bytes, key.hash, &mut { now }, |hit| {
            // Another thread may have moved the time on since the entry was found to be live.
            let last = |record: Record| record.due().before(Duration::from_millis(1));
            hit.map(|record| Entry::new(record, shards.clock().refresh(now).min(last(record))))
        })
    }

    /// How long `key` has left if it is not used again: `None` if it is absent, and `Some(None)`
    /// if it never expires. This call leaves the eviction order, idle time and statistics alone.
    ///
    /// ```
    /// # use std::time::Duration;
    /// let cache = ringbin::Cache::builder(1 << 20).clock(|| Duration::ZERO).build()?;
    /// cache.insert("lasting", "")?;
    /// cache.insert_with_ttl("passing", "", Duration::from_secs(5))?;
    /// assert_eq!(cache.ttl("absent"), None);
    /// assert_eq!(cache.ttl("lasting"), Some(None));
    /// assert_eq!(cache.ttl("passing"), Some(Some(Duration::from_secs(5))));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn ttl(&self, key: impl AsRef<[u8]>) -> Option<Option<Duration>> {
        let shards = self.shards();
        let key = shards.key(key.as_ref());
        shards.peek(key, |record, now| now.until(record.due()))
    }

    /// Makes `key` expire after `ttl`, or removes its deadline if `None`. Returns whether it was
    /// present.
    ///
    /// A [time to idle](crate::Builder::time_to_idle) still applies, and is not restarted. Adding a
    /// deadline to an entry that had none takes four bytes, so a full cache may evict another entry.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # let cache = ringbin::Cache::new(1 << 20)?;
    /// cache.insert_with_ttl("key", "value", Duration::from_secs(60))?;
    /// assert!(cache.set_ttl("key", None));
    /// assert_eq!(cache.ttl("key"), Some(None));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn set_ttl(&self, key: impl AsRef<[u8]>, ttl: Option<Duration>) -> bool {
        let shards = self.shards();
        let key = shards.key(key.as_ref());
        let reading = shards.clock().now_for(ttl);
        self.writer().widen_to_rewrite(key);
        self.writer().change(shards.of(key), reading, |state, cx| {
            let found = state.segment.find(key, cx.now)?;
            let place = found.map(|(place, _)| place);
            shards.track_lookup(
                state,
                Lookup::Change,
                key.hash,
                found.map(|(place, it)| (place.at, it)),
            );
            if let Some(place) = place {
                (state.segment).set_deadline(key.hash, place, cx.now.after_any(ttl), cx);
            }
            shards.track(state, |it, clock| {
                it.on_set_deadline(key.hash, cx.now.after_any(ttl), clock)
            });
            // It wins over a refresh. And to expire a key at once is to remove it, present or not.
            if place.is_some() || ttl == Some(Duration::ZERO) {
                state.flights.cancel(key.bytes);
            }
            Ok(place.is_some())
        })
    }
}
