//! Reading.

use bytes::{BufMut, Bytes};

use super::handle::Cache;
use crate::shard::BATCH;
use crate::store::Key;

impl Cache {
    /// The value of `key`.
    ///
    /// The value is copied if the entry is 2 KiB or less. A larger entry's value is shared: the result
    /// points at the stored bytes, holds no lock, never changes, and can outlive the entry and the
    /// cache. Making it mutable copies it. Once the entry has left, it no longer counts towards the
    /// capacity.
    ///
    /// The copy of a small value is allocated only while this thread's last one of about that length is
    /// still held. [`get_into`](Self::get_into) and [`view`](Self::view) never allocate.
    ///
    /// ```
    /// # let cache = ringbin::Cache::new(1 << 20)?;
    /// cache.insert("key", "value")?;
    /// assert_eq!(cache.get("key").unwrap(), "value");
    /// assert_eq!(cache.get("other"), None);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[inline(always)]
    pub fn get(&self, key: impl AsRef<[u8]>) -> Option<Bytes> {
        let shards = self.shards();
        let key = shards.key(key.as_ref());
        shards.read(
            key,
            #[inline(always)]
            |hit| hit.to_bytes_in(Some),
        )
    }

    /// Appends the value of `key` to `out`, and gives its length.
    ///
    /// # Panics
    ///
    /// If `out` cannot grow and is too short for the value, as [`BufMut::put_slice`] does.
    ///
    /// ```
    /// # let cache = ringbin::Cache::new(1 << 20)?;
    /// cache.insert("name", "world")?;
    /// let mut out = b"hello ".to_vec();
    /// assert_eq!(cache.get_into("name", &mut out), Some(5));
    /// assert_eq!(out, b"hello world");
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn get_into(&self, key: impl AsRef<[u8]>, out: &mut impl BufMut) -> Option<usize> {
        self.view(key, |value| {
            let (len, room) = (value.len(), out.remaining_mut());
            assert!(
                len <= room,
                "a value of {len} bytes does not fit the {room} left in the buffer; pass one that \
                 grows, such as a Vec, or use view"
            );
            out.put_slice(value);
            len
        })
    }

    /// Passes the value of `key` to `f` in place, with no copy.
    ///
    /// `f` runs under the segment's lock, and must not call this cache.
    ///
    /// ```
    /// # let cache = ringbin::Cache::new(1 << 20)?;
    /// cache.insert("primes", [2, 3, 5])?;
    /// assert_eq!(cache.view("primes", |value| value.iter().sum::<u8>()), Some(10));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[inline(always)]
    pub fn view<R>(&self, key: impl AsRef<[u8]>, f: impl FnOnce(&[u8]) -> R) -> Option<R> {
        let shards = self.shards();
        let key = shards.key(key.as_ref());
        shards.read(
            key,
            #[inline(always)]
            |hit| Some(shards.id().locked(|| f(hit.value))),
        )
    }

    /// Reads many keys, several times faster than one by one, because their waits for memory overlap.
    ///
    /// `f` gets each key's position and its value, in order. It runs under a segment's lock, and
    /// must not call this cache. Until it returns, a writer of any segment may have to wait. Each
    /// read is atomic; the batch is not.
    ///
    /// ```
    /// # let cache = ringbin::Cache::new(1 << 20)?;
    /// cache.insert("b", "bee")?;
    /// let mut lengths = [None; 2];
    /// cache.get_many(&["a", "b"], |i, value| lengths[i] = value.map(<[u8]>::len));
    /// assert_eq!(lengths, [None, Some(3)]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn get_many<A: AsRef<[u8]>>(&self, keys: &[A], mut f: impl FnMut(usize, Option<&[u8]>)) {
        let shards = self.shards();
        let mut hashed = [Key::default(); BATCH];
        for (first, keys) in (0..).step_by(BATCH).zip(keys.chunks(BATCH)) {
            shards.read_batch(shards.keys(keys, &mut hashed), |at, record| {
                let value = record.map(|record| record.value);
                shards.id().locked(|| f(first + at, value));
            });
        }
    }

    /// Like [`get`](Self::get), but leaves the eviction order, idle time and statistics alone.
    ///
    /// ```
    /// # let cache = ringbin::Cache::new(1 << 20)?;
    /// cache.insert("key", "value")?;
    /// assert_eq!(cache.peek("key").unwrap(), "value");
    /// assert_eq!(cache.stats().hits, 0);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn peek(&self, key: impl AsRef<[u8]>) -> Option<Bytes> {
        let shards = self.shards();
        let key = shards.key(key.as_ref());
        shards.peek(key, |record, _| record.to_bytes())
    }

    /// Whether `key` is present. Leaves the eviction order, idle time and statistics alone.
    ///
    /// ```
    /// # let cache = ringbin::Cache::new(1 << 20)?;
    /// cache.insert("key", "")?;
    /// assert!(cache.contains_key("key"));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn contains_key(&self, key: impl AsRef<[u8]>) -> bool {
        let shards = self.shards();
        shards.peek(shards.key(key.as_ref()), |_, _| ()).is_some()
    }
}
