//! A cache's options.

use std::fmt;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::Duration;

use super::handle::Cache;
use super::shared::{Options, Shared};
use crate::error::BuildError;
use crate::memory::Pages;
use crate::policy::Policy;
use crate::room::SizeOptions;
use crate::segment::RemovalCause;
use crate::store::Hasher;
use crate::time::Lifetimes;
use crate::write::Listener;

/// The options of a cache that is yet to be built, from [`Cache::builder`].
///
/// ```
/// use std::time::Duration;
/// use ringbin::Cache;
///
/// let cache = Cache::builder(256 << 20)
///     .max_entry_size(4 << 20)
///     .time_to_live(Duration::from_secs(600))
///     .build()?;
/// # Ok::<(), ringbin::BuildError>(())
/// ```
#[must_use = "a builder does nothing until `build` is called"]
pub struct Builder(Options);

impl Cache {
    /// A cache with the default options, which takes at most `capacity` bytes of memory.
    ///
    /// # Errors
    ///
    /// If the capacity is too small to work, or the system will not map it.
    ///
    /// ```
    /// let cache = ringbin::Cache::new(256 << 20)?;
    /// assert_eq!(cache.segments(), 256);
    /// # Ok::<(), ringbin::BuildError>(())
    /// ```
    pub fn new(capacity: usize) -> Result<Self, BuildError> {
        Self::builder(capacity).build()
    }

    /// A cache that is switched off, for a program whose cache is optional.
    ///
    /// Its capacity is 0, and it maps no memory. Every read misses, and every insert fails with
    /// [`TooLarge`](crate::InsertError::TooLarge). Loading calls run their loaders, and callers that ask
    /// for one key at the same time still share a load. [`resize`](Self::resize) returns an error.
    ///
    /// ```
    /// let cache = ringbin::Cache::disabled();
    /// assert_eq!(cache.get_or_insert_with("key", || "made"), "made");
    /// assert!(cache.insert("key", "value").is_err() && cache.is_empty());
    /// ```
    pub fn disabled() -> Self {
        // The smallest cache, which is less than a page, gives the loads a segment to be listed in.
        let mut builder = Self::builder(3 << 10);
        (builder.0.sizes.pages, builder.0.sizes.page) = (Pages::Unmapped, None);
        let cache = builder.build().expect("a few lines of memory");
        cache.room().bounds().disable();
        cache
    }

    /// Returns a builder for a cache that takes at most `capacity` bytes of memory.
    ///
    /// ```
    /// use ringbin::{Cache, Policy};
    ///
    /// let cache = Cache::builder(1 << 20).policy(Policy::Lru).max_entries(100).build()?;
    /// # Ok::<(), ringbin::BuildError>(())
    /// ```
    pub fn builder(capacity: usize) -> Builder {
        Builder(Options {
            capacity,
            policy: Policy::default(),
            sizes: SizeOptions::default(),
            lifetimes: Lifetimes::default(),
            hasher: Hasher::new(RandomState::new().hash_one(capacity)),
            clock: None,
            listener: None,
        })
    }
}

impl Builder {
    /// How to choose victims. The default is [`Policy::S3Fifo`].
    ///
    /// ```
    /// # use ringbin::{Cache, Policy};
    /// let cache = Cache::builder(1 << 20).policy(Policy::Lfu).build()?;
    /// # Ok::<(), ringbin::BuildError>(())
    /// ```
    pub fn policy(mut self, policy: Policy) -> Self {
        self.0.policy = policy;
        self
    }

    /// The number of segments, a power of two. A single segment gives one eviction order and one lock.
    ///
    /// The default is 256, halved until each segment has at least 256 KiB of memory, 1,024 of
    /// [`max_entries`](Self::max_entries) and 128 KiB of [`max_payload`](Self::max_payload), and can
    /// hold an entry of [`max_entry_size`](Self::max_entry_size). A segment is at most 4 GiB, and the
    /// default always gives enough segments to stay within that.
    ///
    /// ```
    /// let cache = ringbin::Cache::builder(64 << 20).segments(1).build()?;
    /// assert_eq!(cache.segments(), 1);
    /// # Ok::<(), ringbin::BuildError>(())
    /// ```
    pub fn segments(mut self, count: usize) -> Self {
        self.0.sizes.segments = Some(count);
        self
    }

    /// Makes sure that entries of this size fit. By default, an entry of up to an eighth of the capacity
    /// does. For a larger one, the cache uses fewer and larger segments.
    ///
    /// `bytes` may be up to 40% of a capacity between 32 KiB and 4 GiB, and up to 1,000 MiB in a larger
    /// cache. Larger entries may fit too: [`Cache::max_entry_size`] gives the exact bound.
    ///
    /// ```
    /// let cache = ringbin::Cache::builder(64 << 20).max_entry_size(5 << 20).build()?;
    /// cache.insert("film", vec![0; 5_000_000])?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn max_entry_size(mut self, bytes: usize) -> Self {
        self.0.sizes.max_entry_size = Some(bytes);
        self
    }

    /// Also limits the number of entries. This limit evicts nothing until 99% of it is in use.
    ///
    /// ```
    /// let cache = ringbin::Cache::builder(1 << 20).max_entries(2).build()?;
    /// cache.insert_many([("a", ""), ("b", ""), ("c", "")])?;
    /// assert_eq!(cache.len(), 2);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn max_entries(mut self, count: usize) -> Self {
        self.0.sizes.max_entries = Some(count);
        self
    }

    /// Also limits the total length of keys and values. This limit evicts nothing until 99% is in use.
    ///
    /// ```
    /// let cache = ringbin::Cache::builder(1 << 20).max_payload(10).build()?;
    /// cache.insert_many([("a", "12345"), ("b", "12345")])?;
    /// assert_eq!(cache.stats().payload_bytes, 6);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn max_payload(mut self, bytes: usize) -> Self {
        self.0.sizes.max_payload = Some(bytes);
        self
    }

    /// Evicts in batches. An insert that would exceed [`max_entries`](Self::max_entries) or
    /// [`max_payload`](Self::max_payload) evicts until its segment, with the new entry, uses at most
    /// `share` of the segment's part of that limit. `share` is above 0 and at most 1. The default is 1.
    ///
    /// ```
    /// let cache = ringbin::Cache::builder(1 << 20).max_entries(10).evict_to(0.5).build()?;
    /// cache.insert_many((0..11).map(|n| ([n], "")))?;
    /// assert_eq!(cache.len(), 5);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn evict_to(mut self, share: f64) -> Self {
        self.0.sizes.evict_to = share;
        self
    }

    /// Calls `f(key, value, cause)` once for each entry that leaves.
    ///
    /// It runs on the thread whose call displaced the entry, after the lock is released and before
    /// that call returns, so it may use the cache. Dropping the cache reports nothing.
    ///
    /// Listeners nest only four deep. What the calls of the deepest remove is reported later, but before
    /// the outermost call returns. So a listener cannot overflow the stack, but one that inserts a new key
    /// on each eviction starts a chain that may never end.
    ///
    /// ```
    /// let (sender, removals) = std::sync::mpsc::channel();
    /// let cache = ringbin::Cache::builder(1 << 20)
    ///     .on_removal(move |key, _value, cause| sender.send((key.to_vec(), cause)).unwrap())
    ///     .build()?;
    /// cache.insert("key", "value")?;
    /// cache.remove("key");
    /// assert_eq!(removals.try_recv()?, (b"key".to_vec(), ringbin::RemovalCause::Removed));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn on_removal(
        mut self,
        f: impl Fn(&[u8], &[u8], RemovalCause) + Send + Sync + 'static,
    ) -> Self {
        self.0.listener = Some(Listener::new(Arc::new(f), self.0.capacity));
        self
    }

    /// Entries expire this long after they are written, unless the write gives its own time to live.
    ///
    /// ```
    /// # use std::time::Duration;
    /// let minute = Duration::from_secs(60);
    /// let cache = ringbin::Cache::builder(1 << 20).time_to_live(minute).build()?;
    /// cache.insert("key", "value")?;
    /// assert!(cache.ttl("key").flatten().is_some_and(|left| left <= minute));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn time_to_live(mut self, ttl: Duration) -> Self {
        self.0.lifetimes.to_live = Some(ttl);
        self
    }

    /// Entries expire this long after their latest hit or write, if no deadline comes first.
    ///
    /// A hit then writes to the record, so readers of a segment take its lock one at a time. Under the
    /// default policy and FIFO, they still share it for a key that is read many times in a millisecond.
    /// On Linux such a key's deadline may lag by a tick of the system's coarse clock, which is 1 to 10 ms.
    ///
    /// ```
    /// # use std::time::Duration;
    /// let minute = Duration::from_secs(60);
    /// let cache = ringbin::Cache::builder(1 << 20).time_to_idle(minute).build()?;
    /// cache.insert_with_ttl("key", "value", 10 * minute)?;
    /// assert!(cache.ttl("key").flatten().is_some_and(|left| left <= minute));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn time_to_idle(mut self, tti: Duration) -> Self {
        self.0.lifetimes.to_idle = Some(tti);
        self
    }

    /// Reloads an entry in use before it expires, so that its callers do not all wait for a load.
    ///
    /// The first loading call to hit an entry within `window` of its deadline runs its loader, and
    /// the new value replaces the old. Other callers get the old value meanwhile. No thread is used.
    ///
    /// - If the refresh fails, its caller also gets the old value, and the key waits at least a tenth
    ///   of `window` for its next try. While 256 keys of a segment are waiting, its other keys wait too.
    /// - If the loader returns `Ok(None)` or a value that cannot be stored, the entry is removed. A
    ///   write of the key during the refresh cancels the refresh.
    /// - A [time to idle](Self::time_to_idle) causes no refresh. An entry whose deadline is already
    ///   within `window` when it is written is not refreshed either, and takes up to 11 more bytes. So
    ///   keep `window` well under your lifetimes.
    ///
    /// ```
    /// # use std::time::Duration;
    /// let cache = ringbin::Cache::builder(64 << 20)
    ///     .time_to_live(Duration::from_secs(60))
    ///     .refresh_ahead(Duration::from_secs(10))
    ///     .build()?;
    /// # Ok::<(), ringbin::BuildError>(())
    /// ```
    pub fn refresh_ahead(mut self, window: Duration) -> Self {
        self.0.lifetimes.refresh_window = Some(window);
        self
    }

    /// Sets the clock. `now` returns the time since any fixed origin. The default clock is monotonic,
    /// and on Linux and macOS it includes the time that the machine is suspended.
    ///
    /// If `now` steps back, the cache's time stands still until `now` catches up. No expired entry
    /// comes back, but nothing expires meanwhile, even if it is written after the step. So avoid the
    /// wall clock.
    ///
    /// `now` is called with no lock held. It is not called for expiry until the cache has had a
    /// deadline. After that, a read calls it if its entry has a deadline, and a write if its segment
    /// has any.
    ///
    /// ```
    /// use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
    /// use std::time::Duration;
    ///
    /// static SECONDS: AtomicU64 = AtomicU64::new(0);
    /// let cache = ringbin::Cache::builder(1 << 20)
    ///     .clock(|| Duration::from_secs(SECONDS.load(Relaxed)))
    ///     .build()?;
    /// cache.insert_with_ttl("key", "value", Duration::from_secs(5))?;
    /// SECONDS.store(5, Relaxed);
    /// assert_eq!(cache.get("key"), None);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn clock(mut self, now: impl Fn() -> Duration + Send + Sync + 'static) -> Self {
        self.0.clock = Some(Box::new(now));
        self
    }

    /// Fixes the seed of the hash, so that runs are repeatable. By default it is random for each cache.
    ///
    /// ```
    /// let order = || {
    ///     let cache = ringbin::Cache::builder(64 << 20).hash_seed(7).build().unwrap();
    ///     cache.insert_many((0..50).map(|n| ([n], ""))).unwrap();
    ///     cache.iter().collect::<Vec<_>>()
    /// };
    /// assert_eq!(order(), order());
    /// ```
    pub fn hash_seed(mut self, seed: u64) -> Self {
        self.0.hasher = Hasher::new(seed);
        self
    }

    /// Keeps only these bits of each hash, to force collisions.
    #[cfg(any(test, fuzzing))]
    pub(crate) fn hash_mask(mut self, mask: u64) -> Self {
        self.0.hasher.mask = mask;
        self
    }

    /// Sends entries above `largest_inline` to the heap, and lends memory in pages of a few lines.
    #[cfg(any(test, fuzzing))]
    pub(crate) fn miniature(mut self, largest_inline: usize) -> Self {
        self.0.sizes.page = Some(4 * crate::store::LINE);
        self.0.sizes.largest_inline = largest_inline;
        self
    }

    /// Whether to ask for huge pages, where the system has them.
    ///
    /// They make a large cache faster, but become resident megabytes at a time. By default each
    /// segment asks for them once it is well used.
    ///
    /// ```
    /// let cache = ringbin::Cache::builder(64 << 20).huge_pages(false).build()?;
    /// # Ok::<(), ringbin::BuildError>(())
    /// ```
    pub fn huge_pages(mut self, on: bool) -> Self {
        self.0.sizes.pages = if on { Pages::Huge } else { Pages::Small };
        self
    }

    /// Whether to estimate, while the cache runs, how often it would hit with more or less memory. It is
    /// off by default. [`Cache::hit_ratio_curve`] gives the answer.
    ///
    /// It takes an eighth of the capacity, but at least 52 KiB and at most 1 MiB. It also follows about
    /// two thousand of the cached keys, and a call for one of those takes several times as long, under a
    /// lock that they share. That is a few percent of the time in a cache of half a million entries, and
    /// much more in one of a few thousand.
    ///
    /// ```
    /// let cache = ringbin::Cache::builder(64 << 20).track_curve(true).build()?;
    /// assert_eq!(cache.hit_ratio_curve().len(), 5);
    /// # Ok::<(), ringbin::BuildError>(())
    /// ```
    pub fn track_curve(mut self, on: bool) -> Self {
        self.0.sizes.tracks_curve = on;
        self
    }

    /// Builds the cache. Its memory is reserved now, and touched only as it fills.
    ///
    /// # Errors
    ///
    /// If the capacity is too small or cannot be mapped, a limit is zero, a share is out of range,
    /// or the options contradict each other.
    ///
    /// ```
    /// use ringbin::Cache;
    ///
    /// assert!(Cache::builder(1 << 20).build().is_ok());
    /// assert!(Cache::builder(1 << 20).max_entry_size(1 << 20).build().is_err());
    /// ```
    pub fn build(self) -> Result<Cache, BuildError> {
        let shared = Arc::new(Shared::new(self.0)?);
        Ok(Cache { shared })
    }
}

impl fmt::Debug for Builder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder")
            .field("capacity", &self.0.capacity)
            .field("policy", &self.0.policy)
            .field("sizes", &self.0.sizes)
            .field("lifetimes", &self.0.lifetimes)
            .finish_non_exhaustive()
    }
}
