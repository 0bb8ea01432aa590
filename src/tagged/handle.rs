//! The public calls.

use std::fmt;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::journal::{Journal, Watch};
use super::layout::{self, Kind, Prefix, Stamp, Tag, Token};
use crate::cache::{Cache, Entry, Guard, Lookup};
use crate::error::InsertError;
use crate::flight::Mode;
use crate::load::{Loaded, block};
use crate::write::{Intent, Update};

/// A namespace of a cache whose entries have tags, from [`Cache::tagged`].
///
/// [`invalidate`](Self::invalidate) ends every entry with a tag at once, however many there are. Tags count
/// within the capacity, and survive a snapshot. An entry takes 16 bytes for each of its tags, and 14 bytes and
/// the namespace's length more. Each tag is a small entry too, and if that is evicted, its entries are lost.
///
/// ```
/// let pages = ringbin::Cache::new(1 << 20)?.tagged("pages");
/// pages.insert("/kettle", "<h1>Kettle</h1>", &["product:7", "layout"])?;
/// pages.insert("/about", "<h1>About</h1>", &["layout"])?;
///
/// pages.invalidate("product:7");
/// assert!(pages.get("/kettle").is_none() && pages.get("/about").is_some());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct Tagged(Arc<Namespace>);

struct Namespace {
    journal: Arc<Journal>,
    prefix: Prefix,
}

/// A [`Guard`] whose value is stored with tags, from [`Tagged::lookup`].
#[must_use = "dropping a guard abandons the load"]
pub struct TagGuard {
    guard: Guard,
    watch: Watch,
    tagged: Tagged,
}

impl Cache {
    /// The entries of `namespace`, which can be invalidated by tag. Namespaces share the cache's memory,
    /// but neither keys nor tags.
    ///
    /// ```
    /// let cache = ringbin::Cache::new(1 << 20)?;
    /// cache.tagged("pages").insert("/", "home", &["layout"])?;
    /// assert_eq!(cache.tagged("pages").get("/").unwrap(), "home");
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn tagged(&self, namespace: &str) -> Tagged {
        let (journal, prefix) = (Journal::of(self), Prefix::new(namespace));
        Tagged(Arc::new(Namespace { journal, prefix }))
    }
}

impl Tagged {
    /// The value of `key`, unless one of its tags has been invalidated. It counts as one hit or one miss.
    pub fn get(&self, key: impl AsRef<[u8]>) -> Option<Bytes> {
        let shards = self.cache().shards();
        self.0.prefix.with_key(Kind::Entry, key.as_ref(), |key| {
            let key = shards.key(key);
            let stored = shards.read_counting::<false, _>(key, |record| record.to_bytes_in(Some));
            let stored = stored.filter(|stored| self.is_valid(stored));
            shards.count_read(key, stored.is_some());
            stored.map(value_of)
        })
    }

    /// Stores `value` with `tags`.
    ///
    /// It cannot know when you read the value from its source. So if a tag may have been invalidated since
    /// then, use [`lookup`](Self::lookup) first.
    ///
    /// # Errors
    ///
    /// As for [`Cache::insert`]. The size includes what the tags and the namespace take.
    pub fn insert<T: AsRef<[u8]>>(
        &self,
        key: impl AsRef<[u8]>,
        value: impl Into<Loaded>,
        tags: &[T],
    ) -> Result<(), InsertError> {
        let (loaded, writer) = (
            self.stamped(&value.into(), &sorted(tags)),
            self.cache().writer(),
        );
        self.0.prefix.with_key(Kind::Entry, key.as_ref(), |key| {
            let (key, reading) = (
                self.cache().shards().key_to_write(key),
                loaded.reading(writer),
            );
            let intent = |_: &mut _, now| Intent::Insert(loaded.life(writer, now));
            let outcome =
                writer.notifying(|it| writer.store(key, &loaded.value, reading, it, intent));
            writer.end_insert(key, loaded.value.len(), outcome)
        })
    }

    /// Like [`Cache::lookup`]. An entry with a tag that has been invalidated is a miss.
    ///
    /// ```
    /// # let pages = ringbin::Cache::new(1 << 20)?.tagged("pages");
    /// if let ringbin::Lookup::Miss(guard) = pages.lookup("/kettle") {
    ///     pages.invalidate("product:7"); // the price changes while the page is being made
    ///     guard.insert("the old price", &["product:7"]);
    /// }
    /// assert_eq!(pages.get("/kettle"), None);
    /// # Ok::<(), ringbin::BuildError>(())
    /// ```
    pub fn lookup(&self, key: impl AsRef<[u8]>) -> Lookup<TagGuard> {
        (self.0.prefix).with_key(Kind::Entry, key.as_ref(), |key| {
            block(self.look_up(key, Mode::Blocking))
        })
    }

    /// Like [`lookup`](Self::lookup), but it waits without blocking, on any runtime.
    pub async fn lookup_async(&self, key: impl AsRef<[u8]>) -> Lookup<TagGuard> {
        let key = self.0.prefix.key(Kind::Entry, key.as_ref());
        self.look_up(&key, Mode::Async).await
    }

    /// Removes `key` and cancels its load. Says whether it had a valid entry.
    pub fn remove(&self, key: impl AsRef<[u8]>) -> bool {
        let taken =
            (self.0.prefix).with_key(Kind::Entry, key.as_ref(), |key| self.cache().take(key));
        taken.is_some_and(|stored| self.is_valid(&stored))
    }

    /// Ends every entry of this namespace that has `tag`, and keeps loads that have begun from storing or
    /// sharing a value with it. Its cost does not depend on the number of entries.
    ///
    /// The entries keep their memory, and count in [`len`](Cache::len), until they are evicted or replaced.
    /// A tag that the cache does not have leaves no mark, so [restore](Cache::restore) before you invalidate.
    pub fn invalidate(&self, tag: impl AsRef<[u8]>) {
        let tag = layout::tag(tag.as_ref());
        // First, so that a load which has not seen this has the token that is about to go.
        self.0.journal.record(self.in_journal(tag));
        // A removal would let a restore bring the old token back.
        self.renew(tag, true);
    }

    /// The cache, for statistics, snapshots and other entries.
    pub fn cache(&self) -> &Cache {
        &self.0.journal.cache
    }

    async fn look_up(&self, key: &[u8], mode: Mode) -> Lookup<TagGuard> {
        let is_valid = |stored: &[u8]| self.is_valid(stored);
        let found = match self.cache().read_entry(key, is_valid) {
            Ok(entry) => Lookup::Hit(entry),
            Err(found) => self.cache().guard(key, found, mode, is_valid).await,
        };
        let bare = |entry: Entry| Entry {
            key: entry.key.slice(self.0.prefix.len()..),
            value: value_of(entry.value),
            ..entry
        };
        let watched = |guard| TagGuard {
            guard,
            watch: self.0.journal.begin_load(),
            tagged: self.clone(),
        };
        match found {
            Lookup::Hit(entry) => Lookup::Hit(bare(entry)),
            // The caller may store it again, so it must be valid now that invalidations are watched.
            Lookup::Stale(entry, guard) => match (watched(guard), is_valid(&entry.value)) {
                (guard, true) => Lookup::Stale(bare(entry), guard),
                (guard, false) => Lookup::Miss(guard),
            },
            Lookup::Miss(guard) => Lookup::Miss(watched(guard)),
        }
    }

    fn is_valid(&self, stored: &[u8]) -> bool {
        let is_current = |&[tag, token]: &Stamp| self.token(tag) == Some(token);
        layout::split(stored).is_some_and(|(_, stamps)| stamps.iter().all(is_current))
    }

    /// It is a use of the token, so that the policy keeps that as long as its entries.
    #[inline(always)]
    fn token(&self, tag: Tag) -> Option<Token> {
        let shards = self.cache().shards();
        let stored = self.0.prefix.with_key(Kind::Token, &tag, |key| {
            shards.read_counting::<false, _>(shards.key(key), |it| it.value.try_into().ok())
        });
        // A disabled cache still shares loads. There any invalidation ends every tag.
        stored.or_else(|| {
            (self.cache().capacity() == 0).then(|| self.0.journal.count().to_le_bytes())
        })
    }

    /// Gives a tag a new token if it `has_one`, or else if it has none. Returns its token.
    fn renew(&self, tag: Tag, has_one: bool) -> Token {
        let mut token = RandomState::new().hash_one(tag).to_le_bytes();
        let (new, lifetimes) = (
            Bytes::copy_from_slice(&token),
            self.cache().shards().lifetimes(),
        );
        let update = |old: Option<&[u8]>| match old.and_then(|it| it.try_into().ok()) {
            old if old.is_some() != has_one => {
                token = old.unwrap_or(token);
                Update::Keep
            }
            // It must outlive its entries.
            _ if lifetimes.to_live.is_some() => Update::SetWithTtl(new, Duration::MAX),
            _ => Update::Set(new),
        };
        // In a cache too small for it, no entry with the tag is valid.
        _ = (self.0.prefix).with_key(Kind::Token, &tag, |key| self.cache().update(key, update));
        token
    }

    fn stamped(&self, loaded: &Loaded, tags: &[Tag]) -> Loaded {
        let stamp = |&tag: &Tag| {
            [
                tag,
                self.token(tag).unwrap_or_else(|| self.renew(tag, false)),
            ]
        };
        let stamps: Vec<_> = tags.iter().map(stamp).collect();
        let mut stamped = loaded.clone();
        stamped.value = layout::join(&loaded.value, &stamps).into();
        stamped
    }

    /// All namespaces share the journal.
    fn in_journal(&self, tag: Tag) -> Tag {
        self.0.prefix.with_key(Kind::Token, &tag, layout::tag)
    }
}

impl TagGuard {
    /// Like [`Guard::insert`]. If one of `tags` has been invalidated since the lookup, the value goes to this
    /// caller alone, and a waiting caller loads it again.
    pub fn insert<T: AsRef<[u8]>>(self, value: impl Into<Loaded>, tags: &[T]) -> Bytes {
        let (loaded, mut tags) = (value.into(), sorted(tags));
        // The tokens come first. An invalidation that the journal lacks has then yet to replace them.
        let stamped = self.tagged.stamped(&loaded, &tags);
        tags.iter_mut()
            .for_each(|tag| *tag = self.tagged.in_journal(*tag));
        tags.sort_unstable();
        if self.watch.is_clear(&tags) {
            return value_of(self.guard.insert(stamped));
        }
        self.guard.disband();
        loaded.value
    }

    /// As [`Guard::pass`].
    pub fn pass(self) {
        self.guard.pass();
    }
}

fn sorted(tags: &[impl AsRef<[u8]>]) -> Vec<Tag> {
    let mut tags: Vec<_> = tags.iter().map(|it| layout::tag(it.as_ref())).collect();
    tags.sort_unstable();
    tags.dedup();
    tags
}

#[inline]
fn value_of(mut stored: Bytes) -> Bytes {
    stored.truncate(layout::split(&stored).map_or(0, |(len, _)| len));
    stored
}

impl fmt::Debug for Tagged {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Tagged")
            .field("cache", self.cache())
            .finish_non_exhaustive()
    }
}

impl fmt::Debug for TagGuard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("TagGuard").field(&self.guard).finish()
    }
}
