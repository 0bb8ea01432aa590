//! Going through the entries, from a copy of one segment at a time.

use std::fmt;
use std::iter::FusedIterator;
use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;

use super::copy::SegmentCopy;
use super::handle::Cache;
use crate::store::Record;
use crate::time::Time;

/// An entry as it was when it was read.
///
/// ```
/// # let cache = ringbin::Cache::new(1 << 20)?;
/// cache.insert("key", "value")?;
/// let entry = cache.iter().next().unwrap();
/// assert!(entry.key == "key" && entry.value == "value" && entry.ttl.is_none());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Entry {
    /// Its key.
    pub key: Bytes,
    /// Its value.
    pub value: Bytes,
    /// How long it had left, if it expires.
    pub ttl: Option<Duration>,
}

impl Entry {
    pub(super) fn new(record: Record, now: Time) -> Self {
        Self {
            key: Bytes::copy_from_slice(record.key),
            value: record.to_bytes(),
            ttl: now.until(record.due()),
        }
    }
}

/// An iterator over a cache's entries, from [`Cache::iter`].
///
/// ```
/// # let cache = ringbin::Cache::new(1 << 20)?;
/// cache.insert_many([("a", "1"), ("b", "22")])?;
/// let entries: ringbin::Iter = cache.iter();
/// assert_eq!(entries.map(|entry| entry.value.len()).sum::<usize>(), 3);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Iter {
    cache: Cache,
    /// The segments that have yet to be copied.
    segments: Range<usize>,
    copy: SegmentCopy,
    has_values: bool,
}

/// An iterator over a cache's keys, from [`Cache::keys`].
///
/// ```
/// # let cache = ringbin::Cache::new(1 << 20)?;
/// let mut keys: ringbin::Keys = cache.keys();
/// assert_eq!(keys.next(), None);
/// # Ok::<(), ringbin::BuildError>(())
/// ```
#[derive(Debug)]
pub struct Keys(Iter);

impl Iterator for Keys {
    type Item = Bytes;

    fn next(&mut self) -> Option<Bytes> {
        self.0.next().map(|entry| entry.key)
    }
}

impl FusedIterator for Keys {}

impl Cache {
    /// Iterates over the entries, leaving the eviction order, idle times and statistics alone.
    ///
    /// It copies one segment at a time, sharing its large values, and holds no lock between entries,
    /// so the loop may use the cache. An entry that is present and unchanged throughout appears
    /// exactly once; one that changes appears at most once, perhaps as it was before. Under `Fifo`,
    /// `Lru` and `Lfu`, each segment comes in eviction order, the next victim first.
    ///
    /// ```
    /// use ringbin::{Cache, Policy};
    ///
    /// let cache = Cache::builder(1 << 20).policy(Policy::Lru).segments(1).build()?;
    /// cache.insert_many([("a", ""), ("b", "")])?;
    /// cache.get("a");
    /// assert!(cache.iter().map(|entry| entry.key).eq(["b", "a"]));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn iter(&self) -> Iter {
        Iter {
            segments: 0..self.segments(),
            cache: self.clone(),
            copy: SegmentCopy::default(),
            has_values: true,
        }
    }

    /// Like [`iter`](Self::iter), but yields only the keys, and reads no value.
    ///
    /// ```
    /// # let cache = ringbin::Cache::new(1 << 20)?;
    /// cache.insert("key", "value")?;
    /// assert!(cache.keys().eq(["key"]));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn keys(&self) -> Keys {
        Keys(Iter {
            has_values: false,
            ..self.iter()
        })
    }
}

impl Iterator for Iter {
    type Item = Entry;

    fn next(&mut self) -> Option<Entry> {
        let shards = self.cache.shards();
        loop {
            let Some(record) = self.copy.records.pop() else {
                let (number, records) = (self.segments.next()?, &mut self.copy.records);
                if !self.has_values {
                    records.clear();
                    let segment = &shards.all()[number].lock.read().segment;
                    segment.coldest_first(|record, _| records.push_key(record));
                    continue;
                }
                let copied = self.cache.copy_segment(number, &mut self.copy);
                copied.expect("no memory for a copy of one segment");
                continue;
            };
            let now = record.is_timed().then(|| shards.clock().now());
            let now = now.unwrap_or(Time::UNREAD);
            if !record.is_expired(now) {
                return Some(Entry::new(record, now));
            }
            // Only its idle time has run out, and hits since the copy may have restarted that.
            if now < record.expiry().deadline
                && let Some(entry) = shards.look_at(shards.key(record.key), None, Entry::new)
            {
                return Some(entry);
            }
        }
    }
}

impl FusedIterator for Iter {}

impl IntoIterator for &Cache {
    type Item = Entry;
    type IntoIter = Iter;

    fn into_iter(self) -> Iter {
        self.iter()
    }
}

impl fmt::Debug for Iter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Iter")
            .field("segments_left", &self.segments.len())
            .finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The default policy's readers share the lock with a copy, and mark entries while it is made.
    #[test]
    fn reads_during_a_copy_repeat_no_entry() {
        let cache = Cache::builder(1 << 20).segments(1).build().unwrap();
        cache.insert_many((0..100).map(|n| ([n], ""))).unwrap();
        let mut visits = 0;
        (cache.shards().all()[0].lock.read().segment).coldest_first(|record, _| {
            visits += 1;
            cache.get(record.key);
        });
        assert_eq!(visits, 100);
    }
}
