//! All the shards: finding a key's, and starting to load what its call will touch.

use std::collections::TryReserveError;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use super::counters::Counters;
use super::hint::Hint;
use super::state::{Shard, ShardState};
use crate::policy::{Admission, Requirements};
use crate::sampling::{Lookup, Sampler};
use crate::segment::Segment;
use crate::store::{Extras, Hash, Hasher, IndexAddress, Key, Offset, Record};
use crate::sync::{CacheId, Readers};
use crate::time::{Clock, Lifetimes, Source, Time};

/// A thread gets a reader's slot for each this many bytes of capacity, which keeps the slots under
/// a five-hundredth of it, up to so many threads.
const BYTES_PER_READER: usize = if cfg!(any(test, fuzzing)) {
    16 << 10
} else {
    64 << 10
};
const MOST_READERS: usize = 128;

pub struct Shards {
    shards: Vec<Shard>,
    hints: Vec<Hint>,
    pub(super) readers: Arc<Readers>,
    hasher: Hasher,
    pub admission: Arc<Admission>,
    pub(super) extras: Extras,
    /// Whether readers can share a lock.
    pub(super) shared_reads: bool,
    /// Whether they can while no idle deadline has to move.
    pub(super) shares_when_quiet: bool,
    clock: Clock,
    lifetimes: Lifetimes,
    counters: Counters,
    /// The shard that is first in [`find_in_turn`](Self::find_in_turn).
    turn: AtomicUsize,
}

impl Shards {
    /// The memory that each takes beside its segment's.
    pub const EACH: usize = size_of::<Shard>() + size_of::<Hint>();

    /// A table with no shards yet.
    pub fn new(
        capacity: usize,
        requirements: Requirements,
        hasher: Hasher,
        lifetimes: Lifetimes,
        clock: Option<Source>,
    ) -> Result<Self, TryReserveError> {
        let shared_reads = requirements.shared_reads && lifetimes.to_idle.is_none();
        let slots = (capacity / BYTES_PER_READER).min(MOST_READERS);
        Ok(Self {
            shards: Vec::new(),
            hints: Vec::new(),
            readers: Arc::new(Readers::new(if requirements.shared_reads {
                slots
            } else {
                0
            })?),
            hasher,
            admission: Arc::default(),
            extras: requirements.extras,
            shared_reads,
            shares_when_quiet: requirements.shared_reads && !shared_reads,
            clock: Clock::new(clock, requirements.timed || lifetimes.any()),
            lifetimes,
            counters: Counters::default(),
            turn: AtomicUsize::new(0),
        })
    }

    /// Makes a shard of each of `segments`, whose number is a power of two.
    pub fn fill(
        &mut self,
        segments: impl ExactSizeIterator<Item = Result<Segment, TryReserveError>>,
    ) -> Result<(), TryReserveError> {
        self.shards.try_reserve_exact(segments.len())?;
        self.hints.try_reserve_exact(segments.len())?;
        for (number, segment) in segments.enumerate() {
            let (segment, hint) = (segment?, Hint::default());
            hint.follow(&segment);
            self.hints.push(hint);
            (self.shards).push(Shard::new(number, segment, &self.readers));
        }
        Ok(())
    }

    #[inline]
    pub fn id(&self) -> CacheId {
        CacheId::of(self)
    }

    #[inline]
    pub fn clock(&self) -> &Clock {
        &self.clock
    }

    #[inline]
    pub fn lifetimes(&self) -> &Lifetimes {
        &self.lifetimes
    }

    /// When a record is due for a refresh, which may be never.
    #[inline(always)]
    pub fn refresh_time(&self, record: Record) -> Time {
        match (record.refresh().own(), self.lifetimes.refresh_window) {
            (Some(own), _) => own,
            (None, Some(_)) => self.lifetimes.refresh_time(record.expiry().deadline),
            (None, None) => Time::NEVER,
        }
    }

    /// Tells the miniatures of a call to a locked shard, if there are any.
    #[inline(always)]
    pub fn track(&self, state: &ShardState, tell: impl FnOnce(&Sampler, &Clock)) {
        if let Some(sampler) = &state.sampler {
            tell(sampler, &self.clock);
        }
    }

    #[inline(always)]
    pub fn track_lookup(
        &self,
        state: &ShardState,
        kind: Lookup,
        hash: Hash,
        found: Option<(Offset, Record)>,
    ) {
        if let Some(sampler) = &state.sampler {
            sampler.on_lookup(kind, hash, state.segment.store(), found, &self.clock);
        }
    }

    pub fn sampler(&self) -> Option<Arc<Sampler>> {
        self.shards[0].lock.read().sampler.clone()
    }

    /// Gives all the shards other miniatures, or none.
    pub fn set_sampler(&self, new: Option<Arc<Sampler>>) {
        if let Some(new) = &new {
            let (old, to_idle) = (self.sampler(), self.lifetimes.to_idle);
            new.follow(old.as_deref(), &self.admission, self.reads(), to_idle);
        }
        (self.shards.iter()).for_each(|shard| shard.lock.write().sampler.clone_from(&new));
        if new.is_none() {
            // With nothing to measure by, main stays open, where it is never far behind LRU.
            self.admission.set_rate(1.0);
        }
    }

    pub fn counters(&self) -> &Counters {
        &self.counters
    }

    /// The memory of the readers' slots.
    pub fn reader_bytes(&self) -> usize {
        self.readers.bytes()
    }

    /// Tries the shards until one gives something. The next call begins with the one after that.
    pub fn find_in_turn<T>(&self, mut find: impl FnMut(&Shard) -> Option<T>) -> Option<T> {
        let (first, count) = (self.turn.load(Relaxed), self.shards.len());
        (first..first + count).find_map(|turn| {
            find(&self.shards[turn % count]).inspect(|_| self.turn.store(turn % count + 1, Relaxed))
        })
    }

    #[inline]
    pub fn all(&self) -> &[Shard] {
        &self.shards
    }

    #[inline]
    pub fn number_of(&self, key: Key) -> usize {
        key.hash.segment(self.shards.len())
    }

    #[inline]
    pub fn of(&self, key: Key) -> &Shard {
        &self.shards[self.number_of(key)]
    }

    #[inline]
    pub fn hasher(&self) -> Hasher {
        self.hasher
    }

    #[inline(always)]
    pub fn key<'a>(&self, bytes: &'a [u8]) -> Key<'a> {
        let hash = self.hasher.hash(bytes);
        Key { bytes, hash }
    }

    /// Starts loading what a read would, before it has the lock.
    #[inline(always)]
    pub(super) fn prefetch_to_read(&self, hash: Hash) {
        let index = self.hint(hash).get();
        index.prefetch_buckets(hash);
        self.prefetch_side_data(index, hash);
    }

    /// Hashes a batch, and starts loading its buckets. `as_ref` is the user's code, so all of these come before any lock.
    #[inline(always)]
    pub fn keys<'a, 'b>(
        &self,
        keys: &'a [impl AsRef<[u8]>],
        hashed: &'b mut [Key<'a>],
    ) -> &'b [Key<'a>] {
        for (hashed, key) in hashed.iter_mut().zip(keys) {
            *hashed = self.key(key.as_ref());
            self.prefetch_to_read(hashed.hash);
        }
        &hashed[..keys.len()]
    }

    /// Like [`key`](Self::key), and also starts loading the rest of what an insert touches first.
    #[inline(always)]
    pub fn key_to_write<'a>(&self, bytes: &'a [u8]) -> Key<'a> {
        let key = self.key(bytes);
        let index = self.hint(key.hash).get();
        index.prefetch(key.hash, self.extras);
        index.prefetch_other_tags(key.hash);
        self.prefetch_side_data(index, key.hash);
        self.of(key).prefetch_to_write();
        key
    }

    /// Starts loading the side data that a hit would change.
    #[inline(always)]
    fn prefetch_side_data(&self, index: IndexAddress, hash: Hash) {
        if self.extras.side > 0 {
            index.prefetch_side_data(hash, self.extras);
        }
    }

    /// No entry of shard `number` expired before this, when it was last written.
    #[inline]
    pub fn earliest_in(&self, number: usize) -> Time {
        self.hints[number].earliest()
    }

    /// Brings a shard's hint up to date, after a change.
    #[inline(always)]
    pub fn follow(&self, state: &ShardState) {
        self.hints[state.number as usize].follow(&state.segment);
    }

    #[inline]
    fn hint(&self, hash: Hash) -> &Hint {
        &self.hints[hash.segment(self.hints.len())]
    }
}
