//! Hashing a key, and starting to load what its call will touch while the lock is being taken.

use super::shard::{Hint, Key, Shard};
use super::state::Shared;

impl Shared {
    #[inline]
    pub fn segment_of(&self, key: Key) -> usize {
        key.hash.segment(self.shards.len())
    }

    /// The number of the home of a stored key.
    pub fn home_of(&self, key: &[u8]) -> usize {
        self.segment_of(self.hashed(key))
    }

    #[inline(always)]
    fn hashed<'a>(&self, bytes: &'a [u8]) -> Key<'a> {
        let hash = self.hasher.hash(bytes);
        Key { bytes, hash }
    }

    /// Hashes a key, and starts loading its buckets.
    #[inline(always)]
    pub fn key<'a>(&self, bytes: &'a [u8]) -> Key<'a> {
        let key = self.hashed(bytes);
        self.hint(key).get().prefetch_buckets(key.hash);
        key
    }

    /// The same for a batch. `as_ref` is the user's code, so all of these come before any lock.
    #[inline(always)]
    pub fn keys<'a, 'b>(
        &self,
        keys: &'a [impl AsRef<[u8]>],
        hashed: &'b mut [Key<'a>],
    ) -> &'b [Key<'a>] {
        for (hashed, key) in hashed.iter_mut().zip(keys) {
            *hashed = self.key(key.as_ref());
            self.prefetch_side_data(*hashed);
        }
        &hashed[..keys.len()]
    }

    /// Starts loading the side data that a hit would change.
    #[inline(always)]
    pub fn prefetch_side_data(&self, key: Key) {
        if !self.shared_reads {
            self.hint(key)
                .get()
                .prefetch_side_data(key.hash, self.extras);
        }
    }

    /// Like [`key`](Self::key), and also starts loading the rest of what an insert touches first.
    #[inline(always)]
    pub fn key_to_write<'a>(&self, bytes: &'a [u8]) -> Key<'a> {
        let key = self.key(bytes);
        self.hint(key).get().prefetch_ghosts(key.hash, self.extras);
        self.prefetch_side_data(key);
        self.shard(key).prefetch_all();
        key
    }

    #[inline]
    pub(super) fn hint(&self, key: Key) -> &Hint {
        &self.hints[key.hash.segment(self.hints.len())]
    }

    #[inline]
    pub fn shard(&self, key: Key) -> &Shard {
        &self.shards[self.segment_of(key)]
    }
}
