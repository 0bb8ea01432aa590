//! Loading without a closure: the lead of a flight, as a value that the caller owns.

use std::convert::Infallible;
use std::fmt;
use std::sync::Arc;

use bytes::Bytes;

use super::handle::Cache;
use super::iter::Entry;
use crate::flight::{Flight, Mode};
use crate::load::{Answer, Claim, Found, Leader, Loaded, Own, Purpose, block, claim};
use crate::store::{Hash, Key};
use crate::time::Time;

/// What [`Cache::lookup`] has found.
#[derive(Debug)]
#[must_use = "other callers wait while a guard is held, and dropping it abandons the load"]
pub enum Lookup<G = Guard> {
    /// The cache had the entry, or another caller has loaded it.
    Hit(Entry),
    /// The entry is due for a refresh, and this caller is to do that. All others get `Hit` meanwhile.
    Stale(Entry, G),
    /// This caller is to load the key. All others wait meanwhile.
    Miss(G),
}

/// The right to load one key, from [`Cache::lookup`]. It can be moved to another thread or task.
///
/// To drop it is to fail: a waiting caller gets a guard of its own, and a stale entry stays.
#[must_use = "dropping a guard abandons the load"]
pub struct Guard {
    cache: Cache,
    /// `None` once the load has ended.
    lead: Option<(Hash, Arc<Flight>, Purpose)>,
}

impl Cache {
    /// Reads `key`, and gives a [`Guard`] if this caller is to load it. It waits while another caller does.
    ///
    /// It counts as one hit or one miss, and shares loads with [`get_or_load`](Self::get_or_load) and its
    /// like, by the same rules. Do not look a key up while you hold its guard, since that waits for ever.
    ///
    /// ```
    /// use ringbin::Lookup;
    ///
    /// # let cache = ringbin::Cache::new(1 << 20)?;
    /// let page = match cache.lookup("/") {
    ///     Lookup::Hit(entry) => entry.value,
    ///     Lookup::Stale(_, guard) | Lookup::Miss(guard) => guard.insert("<h1>Home</h1>"),
    /// };
    /// assert_eq!(cache.get("/"), Some(page));
    /// # Ok::<(), ringbin::BuildError>(())
    /// ```
    pub fn lookup(&self, key: impl AsRef<[u8]>) -> Lookup {
        let key = key.as_ref();
        match self.read_entry(key, |_| true) {
            Ok(entry) => Lookup::Hit(entry),
            Err(found) => block(self.guard(key, found, Mode::Blocking, |_| true)),
        }
    }

    /// Like [`lookup`](Self::lookup), but it waits without blocking, on any runtime.
    ///
    /// ```
    /// # tokio::runtime::Builder::new_current_thread().build()?.block_on(async {
    /// # let cache = ringbin::Cache::new(1 << 20)?;
    /// if let ringbin::Lookup::Miss(guard) = cache.lookup_async("/").await {
    ///     tokio::spawn(async { guard.insert("<h1>Home</h1>") }).await?;
    /// }
    /// assert!(cache.contains_key("/"));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// # })?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub async fn lookup_async(&self, key: impl AsRef<[u8]>) -> Lookup {
        let key = key.as_ref();
        match self.read_entry(key, |_| true) {
            Ok(entry) => Lookup::Hit(entry),
            Err(found) => self.guard(key, found, Mode::Async, |_| true).await,
        }
    }

    /// A lookup's one counted read. A value that is not `usable` is a miss.
    #[inline]
    pub(crate) fn read_entry(
        &self,
        key: &[u8],
        usable: impl Fn(&[u8]) -> bool,
    ) -> Result<Entry, Found<Entry>> {
        let shards = self.shards();
        let key = shards.key(key);
        let read = shards.read_counting::<false, _>(key, |it| {
            Some((it.to_bytes(), it.due(), shards.refresh_time(it)))
        });
        let is_hit = read.as_ref().is_some_and(|(value, ..)| usable(value));
        shards.count_read(key, is_hit);
        let (value, due, refresh) = read.ok_or(Found::Nothing)?;
        if !is_hit {
            return Err(Found::Unusable(value));
        }
        let entry = self.entry(key.bytes, value, due);
        match shards.clock().if_past(refresh) {
            Some(since) => Err(Found::Ageing(entry, since)),
            None => Ok(entry),
        }
    }

    #[inline]
    fn entry(&self, key: &[u8], value: Bytes, due: Time) -> Entry {
        let now = (due != Time::NEVER).then(|| self.shards().clock().now());
        Entry {
            key: Bytes::copy_from_slice(key),
            value,
            ttl: now.and_then(|now| now.until(due)),
        }
    }

    /// The rest of a lookup that has `found` no fresh entry.
    pub(crate) async fn guard(
        &self,
        key: &[u8],
        mut found: Found<Entry>,
        mode: Mode,
        usable: impl Fn(&[u8]) -> bool,
    ) -> Lookup {
        let shards = &self.shared.shards;
        let decode = |value: Bytes| match usable(&value) {
            // One that was not stored has no time left.
            true => {
                let is_it = |stored: &[u8]| std::ptr::eq(stored, &*value) || stored == value;
                let due = shards.look_at(shards.key(key), None, |it, _| {
                    is_it(it.value).then(|| it.due())
                });
                Ok(self.entry(key, value, due.flatten().unwrap_or(Time::START)))
            }
            false => Err(value),
        };
        loop {
            match claim::<_, Own<Infallible>>(self.writer(), key, found, mode, &decode).await {
                Claim::Answered(Ok(Some(entry))) => return Lookup::Hit(entry),
                // Another caller's source has no such key, which a lookup has no way to say.
                Claim::Answered(Ok(None)) => found = Found::Nothing,
                Claim::Lead(mut leader, old) => {
                    shards.of(leader.key).loads.add();
                    let lead =
                        (leader.flight.take()).map(|it| (leader.key.hash, it, leader.purpose));
                    let cache = self.clone();
                    return match old {
                        Some(entry) => Lookup::Stale(entry, Guard { cache, lead }),
                        None => Lookup::Miss(Guard { cache, lead }),
                    };
                }
            }
        }
    }
}

impl Guard {
    /// Stores `value`, gives it to the callers that are waiting, and returns it. A large value comes back as
    /// the stored bytes, so that your own buffer is freed.
    ///
    /// It is not stored if it is too large, or if the key has been written or removed since the lookup.
    ///
    /// ```
    /// # let cache = ringbin::Cache::new(1 << 20)?;
    /// if let ringbin::Lookup::Miss(guard) = cache.lookup("key") {
    ///     assert_eq!(guard.insert("value"), "value");
    /// }
    /// # Ok::<(), ringbin::BuildError>(())
    /// ```
    pub fn insert(mut self, value: impl Into<Loaded>) -> Bytes {
        let loaded = value.into();
        let stored = self.end(|leader| leader.answer(Answer::Value(&loaded)));
        stored.flatten().unwrap_or(loaded.value)
    }

    /// Stores nothing and shares nothing, as for a private response, and removes a stale entry.
    ///
    /// Each waiting caller at once loads for itself, and nobody waits for those loads. It is no failure.
    ///
    /// ```
    /// # let cache = ringbin::Cache::new(1 << 20)?;
    /// if let ringbin::Lookup::Miss(guard) = cache.lookup("/account") {
    ///     guard.pass();
    /// }
    /// assert_eq!((cache.len(), cache.stats().load_failures), (0, 0));
    /// # Ok::<(), ringbin::BuildError>(())
    /// ```
    pub fn pass(mut self) {
        self.end(|leader| leader.answer(Answer::Private));
    }

    /// Has the waiting callers start again, since what it has loaded is out of date.
    pub(crate) fn disband(mut self) {
        self.end(|leader| leader.answer(Answer::Void));
    }

    fn end<R>(&mut self, end: impl FnOnce(Leader) -> R) -> Option<R> {
        let (hash, flight, purpose) = self.lead.take()?;
        let key = Key {
            bytes: &flight.key,
            hash,
        };
        Some(end(Leader::new(
            self.cache.writer(),
            key,
            Arc::clone(&flight),
            purpose,
        )))
    }
}

impl Drop for Guard {
    fn drop(&mut self) {
        if self.end(|leader| Leader::abandon(&mut [leader])).is_some() {
            self.cache.shared.shards.counters().load_failures.add();
        }
    }
}

impl fmt::Debug for Guard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let key = self.lead.as_ref().map(|(_, flight, _)| &flight.key);
        f.debug_struct("Guard")
            .field("key", &key.unwrap_or(&Bytes::new()))
            .finish_non_exhaustive()
    }
}
