//! Setting and reading single entries' deadlines.

use std::time::Duration;

use super::handle::Cache;
use crate::error::InsertError;

impl Cache {
    /// Like [`insert`](Self::insert), for an entry that expires after `ttl`.
    ///
    /// `ttl` overrides the default [time to live](crate::Builder::time_to_live). Any duration is
    /// allowed, and is rounded up to a millisecond. With zero, the entry expires at once.
    ///
    /// # Errors
    ///
    /// If the entry is too large. Nothing changes.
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
        let key = self.shards().key_to_write(key.as_ref());
        self.store(key, value.as_ref(), Some(ttl))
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
            let place = state.segment.find(key, |_| cx.now)?.map(|(place, _)| place);
            if let Some(place) = place {
                (state.segment).set_deadline(key.hash, place, cx.now.after_any(ttl), cx);
            }
            // It wins over a refresh. And to expire a key at once is to remove it, present or not.
            if place.is_some() || ttl == Some(Duration::ZERO) {
                state.flights.cancel(key.bytes);
            }
            Ok(place.is_some())
        })
    }
}
