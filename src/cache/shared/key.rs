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

    /// Like [`key`](Self::key), and also starts loading what the policy knows of it. A read needs
    /// no ghost table, but an insert is apt to follow a miss, and here the wait is free.
    #[inline(always)]
    pub fn key_to_read<'a>(&self, bytes: &'a [u8]) -> Key<'a> {
        let key = self.hashed(bytes);
        self.hint(key).get().prefetch(key.hash, self.extras);
        self.prefetch_side_data(key);
        key
    }

    /// Like [`key`](Self::key), and also starts loading the rest of what
    /// [`prefetch_hit`](Self::prefetch_hit) reads.
    #[inline(always)]
    pub fn key_in_batch<'a>(&self, bytes: &'a [u8]) -> Key<'a> {
        let key = self.key(bytes);
        self.prefetch_side_data(key);
        self.shard(key).prefetch();
        key
    }

    /// Starts loading all that a hit on `key` would touch, unless that would mean waiting for the
    /// lock.
    #[inline(always)]
    pub fn prefetch_hit(&self, key: Key) {
        let state = self.shard(key).lock.try_read();
        // After unlocking, which would otherwise wait for the address to be translated.
        if let Some(record) = state.and_then(|state| state.segment.prefetch_hit(key.hash)) {
            record.prefetch();
        }
    }

    /// Starts loading the side data that a hit would change.
    #[inline(always)]
    fn prefetch_side_data(&self, key: Key) {
        if !self.shared_reads {
            self.hint(key)
                .get()
                .prefetch_side_data(key.hash, self.extras);
        }
    }

    /// Like [`key_to_read`](Self::key_to_read), for a key that may be inserted.
    #[inline(always)]
    pub fn key_to_write<'a>(&self, bytes: &'a [u8]) -> Key<'a> {
        let key = self.key_to_read(bytes);
        self.shard(key).prefetch_all();
        key
    }

    #[inline]
    fn hint(&self, key: Key) -> &Hint {
        &self.hints[key.hash.segment(self.hints.len())]
    }

    #[inline]
    pub fn shard(&self, key: Key) -> &Shard {
        &self.shards[self.segment_of(key)]
    }
}
